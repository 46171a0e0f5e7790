"""The guide that would be exact for a `LocalModel`: a backward information filter.

Let the later observations give the states of a step the twist −½ uᵀ P u + pᵀ u. Then

    Ω = (I + (P + H) R)⁻¹ (P + H)        ω = (I + (P + H) R)⁻¹ (p + h)        S = (I + Gᵀ Ω G)⁻¹

and given its parent z, ε is normal with the mean S Gᵀ (ω − Ω (c + F z)) and the covariance S. With
J = I − Ω G S Gᵀ, the step before has P = Fᵀ J Ω F and p = Fᵀ J (ω − Ω c).
"""

from .._backend import Array, Backend, Counter, Tree, map_tree
from .regression import LocalModel
from .steering import Guide


def _conditioned(
    backend: Backend, local: LocalModel, later: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    """Return P and p of the step before, and the offset, the gain and the covariance of ε."""
    xp, (_, c, transition, loading, residual, curvature, slope) = backend.xp, local
    (d, k), curvature = loading.shape[-2:], curvature + later[0]
    both = xp.concat([curvature, slope + later[1]], axis=-1)
    both = xp.linalg.solve(backend.eye(d) + curvature @ residual, both)
    omega = both[..., :d]
    # The gradient of the twist at the mean of u, as a matrix that acts on z with a 1 appended.
    gradient = xp.concat([-omega @ transition, both[..., d:] - omega @ c], axis=-1)
    covariance = xp.linalg.inv(backend.eye(k) + xp.matrix_transpose(loading) @ omega @ loading)
    mean = covariance @ xp.matrix_transpose(loading) @ gradient
    before = xp.matrix_transpose(transition) @ (gradient - omega @ loading @ mean)
    twist = -(before[..., :d] + xp.matrix_transpose(before[..., :d])) / 2, before[..., d:]
    return twist, (mean[..., d], mean[..., :d], covariance)


def guide_for(backend: Backend, is_one_step: bool, local: LocalModel) -> Guide:
    """Return the guide by all the later observations, or by each step's own alone."""
    xp, control = backend.xp, backend.control
    none = xp.zeros_like(local.H[0, ...]), xp.zeros_like(local.h[0, ...])

    def step(later: tuple[Array, Array], t: Counter) -> tuple[tuple[Array, Array], Tree]:
        found = _conditioned(backend, map_tree(lambda x: backend.row(x, t), local), later)
        return found[0], found

    if is_one_step:
        twists, (offset, gain, covariance) = _conditioned(backend, local, none)
    else:
        found = control.repeat(step, none, local.c.shape[0], reverse=True)[1]
        twists, (offset, gain, covariance) = found
    curvature, slope = map_tree(
        lambda x, end: xp.concat([x[1:, ...], end[None, ...]]), twists, none
    )
    root = xp.linalg.cholesky((covariance + xp.matrix_transpose(covariance)) / 2)
    return Guide(local.centre[..., 0], curvature, slope[..., 0], offset, gain, root)
