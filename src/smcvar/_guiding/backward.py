"""The guide that would be exact for a `LocalModel`: a backward information filter.

Let the later observations give the states of a step the twist −½ uᵀ P u + pᵀ u. With the step's own
potential that is [A | a] = [P + H | p + h]. Noise of the covariance C blurs it to

    [Ω | ω] = (I + A C)⁻¹ [A | a]

and so, for C = R + G Gᵀ, the step before has P = Fᵀ Ω F and p = Fᵀ (ω − Ω c). Only that is done
step by step. For C = R, the draws ε given the parent z are normal, with the covariance
S = (I + Gᵀ Ω G)⁻¹ and the mean S Gᵀ (ω − Ω (c + F z)).
"""

from functools import partial

from .._backend import Array, Backend, Counter
from .matrices import root_of_inverse, solved, times
from .regression import LocalModel
from .steering import Guide


def _blurred(backend: Backend, twist: Array, covariance: Array) -> Array:
    d = covariance.shape[-1]
    return solved(backend, backend.eye(d) + times(backend, twist[..., :d], covariance), twist)


def _looked_ahead(backend: Backend, is_one_step: bool, local: LocalModel) -> tuple[Array, ...]:
    """Return each step's [P | p], [H | h], R + G Gᵀ, and c for parents less their centre."""
    xp, product, transposed = backend.xp, partial(times, backend), backend.xp.matrix_transpose
    d, own = local.F.shape[-1], xp.concat([local.H, local.h], axis=-1)
    c = local.c + product(local.F, xp.concat([local.centre[:1, ...], local.centre[:-1, ...]]))
    # [Ω | ω] times this is [Ω F | ω − Ω c].
    last_row = xp.zeros_like(own[..., :1, :]) + backend.eye(d + 1)[d, :]
    affine = xp.concat([xp.concat([local.F, -c], axis=-1), last_row], axis=-2)
    noise = local.R + product(local.G, transposed(local.G))
    steps, none = (own, noise, transposed(local.F), affine), xp.zeros_like(own[0, ...])

    def before(later: Array, own: Array, noise: Array, left: Array, right: Array) -> Array:
        return product(left, _blurred(backend, own + later, noise) @ right)

    def step(later: Array, t: Counter) -> tuple[Array, Array]:
        return before(later, *[backend.row(x, t) for x in steps]), later

    if is_one_step:
        return xp.concat([before(none, *steps)[1:, ...], none[None, ...]]), own, noise, c
    return backend.control.repeat(step, none, own.shape[0], reverse=True)[1], own, noise, c


def guide_for(backend: Backend, is_one_step: bool, local: LocalModel) -> Guide:
    """Return the guide by all the later observations, or by each step's own alone."""
    xp, product, transposed = backend.xp, partial(times, backend), backend.xp.matrix_transpose
    (d, k), (twists, own, _, c) = local.G.shape[-2:], _looked_ahead(backend, is_one_step, local)
    seen = _blurred(backend, own if is_one_step else own + twists, local.R)
    seen = product(transposed(local.G), seen)
    root = root_of_inverse(backend, backend.eye(k) + product(seen[..., :d], local.G))
    mean = product(root, product(transposed(root), seen))
    offset, gain = mean[..., d:] - product(mean[..., :d], c), -product(mean[..., :d], local.F)
    centre = local.centre + xp.zeros_like(c)
    return Guide(centre, twists[..., :d] / 2, twists[..., d:], offset, gain, root)


def smoothed_means(backend: Backend, local: LocalModel) -> Array:
    """Return the mean of each u given all the data. From m = c + F z it is m + C (ω − Ω m)."""
    d, product = local.F.shape[-1], partial(times, backend)
    twists, own, noise, c = _looked_ahead(backend, False, local)
    pull = product(noise, _blurred(backend, own + twists, noise))
    kept = backend.eye(d) - pull[..., :d]
    gain, offset = product(kept, local.F), product(kept, c) + pull[..., d:]

    def step(z: Array, t: Counter) -> tuple[Array, Array]:
        u = backend.row(offset, t) + product(backend.row(gain, t), z)
        return u, u

    return backend.control.repeat(step, backend.xp.zeros_like(c[0, ...]), c.shape[0])[1]
