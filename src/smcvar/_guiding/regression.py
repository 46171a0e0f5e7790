"""Two weighted regressions for each step of a pilot, made for many steps at once.

With u and z the states and their parents, each less its step's mean, and ε the draws:

    u ≈ c + F z + G ε, with the residual covariance R        log g ≈ −½ uᵀ H u + hᵀ u

Both are exact for a linear Gaussian model. Arrays of points have the particles last.
"""

from typing import NamedTuple

from .._backend import Array, Backend, map_tree
from .pilot import PilotRecord, tempered

_ROUNDING = 16  # spacings of the floats, by which equal values may come to differ
# A fit of log g with larger residuals than this is scaled down in proportion. Without that, the
# guides of a bearing and of a squared state grow narrower with each round.
_TRUSTED_RESIDUAL = 0.3
_BLOCK = 2**21  # numbers among the regressors of the steps that are fitted together


class LocalModel(NamedTuple):
    """The linear Gaussian model that is nearest to the user's, with time first."""

    centre: Array
    c: Array
    F: Array
    G: Array
    R: Array
    H: Array
    h: Array


def coefficients(d: int, k: int) -> int:
    """Count the unknowns of the larger regression, for d components and k draws."""
    return 1 + d + max(k, d * (d + 1) // 2)


def _whitened(backend: Backend, eps: float, x: Array, w: Array) -> tuple[Array, Array, Array]:
    """Return the mean of x, a matrix A, and A (x − mean), whose rows are white or else zero."""
    xp = backend.xp
    mean = xp.sum(x * w, axis=-1, keepdims=True)
    x = x - mean
    covariance = (x * w) @ xp.matrix_transpose(x)
    variance = xp.linalg.diagonal(covariance)[..., None]
    scale = xp.where(variance > (_ROUNDING * eps * mean) ** 2, 1 / xp.sqrt(variance), 0.0)
    values, vectors = xp.linalg.eigh(covariance * scale * xp.matrix_transpose(scale))
    # A direction is dropped once it would cost the answer two thirds of its digits.
    inverse = xp.where(values > eps ** (2 / 3), 1 / xp.sqrt(values), 0.0)
    whitener = inverse[..., None] * xp.matrix_transpose(vectors * scale)
    return mean, whitener, whitener @ x


def _regress(backend: Backend, eps: float, x: Array, y: Array, w: Array) -> tuple[Array, ...]:
    """Return the slopes, the intercepts and the residuals of the rows y on the rows x."""
    xp, (mean, whitener, white) = backend.xp, _whitened(backend, eps, x, w)
    level = xp.sum(y * w, axis=-1, keepdims=True)
    slopes = ((y - level) * w) @ xp.matrix_transpose(white)
    own = slopes @ whitener
    return own, level - own @ mean, y - level - slopes @ white


def _potential(backend: Backend, eps: float, x: Array, log_g: Array, w: Array) -> tuple[Array, ...]:
    """Return the centre, H and h. H is made positive semi-definite, so that the twist is proper."""
    xp, d = backend.xp, x.shape[1]
    centre, whitener, v = _whitened(backend, eps, x, w)
    products = [v[:, i : i + 1, :] * v[:, i:, :] for i in range(d)]
    slopes = _regress(backend, eps, xp.concat([v, *products], axis=1), log_g, w)[0][:, 0, d:]
    places = [
        min(i, j) * (2 * d - min(i, j) - 1) // 2 + max(i, j) for i in range(d) for j in range(d)
    ]
    second = backend.take(slopes, backend.asarray(places, backend.index), axis=1)
    values, vectors = xp.linalg.eigh(xp.reshape(second, (-1, d, d)) * -(1 + backend.eye(d)))
    curvature = (vectors * backend.at_least(values, 0.0)[:, None, :]) @ xp.matrix_transpose(vectors)
    rest = log_g + xp.sum(v * (curvature @ v), axis=1, keepdims=True) / 2
    slope, _, residuals = _regress(backend, eps, v, rest, w)
    trust = backend.at_most(
        _TRUSTED_RESIDUAL / xp.sqrt((residuals * w) @ xp.matrix_transpose(residuals)), 1.0
    )
    return (
        centre,
        trust * xp.matrix_transpose(whitener) @ curvature @ whitener,
        trust * xp.matrix_transpose(slope @ whitener),
    )


def local_model(backend: Backend, eps: float, record: PilotRecord) -> LocalModel:
    """Fit every step, in the floats of `backend`. The pilot's own had the spacing `eps`."""
    xp, (length, d, n) = backend.xp, record.particles.shape
    size = max(_BLOCK // (n * coefficients(d, record.noises.shape[1])), 1)

    def fitted(steps: slice) -> LocalModel:
        *points, log_g, log_w = map_tree(lambda x: backend.cast(x[steps, ...]), record)
        w = xp.exp(tempered(backend, log_w))[:, None, :]
        w = w / xp.sum(w, axis=-1, keepdims=True)
        z, noises, x, log_g = (
            xp.where((w > 0) & xp.isfinite(x), x, 0.0) for x in (*points, log_g[:, None, :])
        )
        centre, curvature, slope = _potential(backend, eps, x, log_g, w)
        slopes, c, residuals = _regress(backend, eps, xp.concat([z, noises], axis=1), x - centre, w)
        dynamics = (
            slopes[..., :d],
            slopes[..., d:],
            (residuals * w) @ xp.matrix_transpose(residuals),
        )
        return LocalModel(centre, c, *dynamics, curvature, slope)

    blocks = [slice(start, min(start + size, length)) for start in range(0, length, size)]
    found = backend.control.join(list(map(fitted, blocks)))
    before = xp.concat([found.centre[:1, ...], found.centre[:-1, ...]])
    return found._replace(c=found.c + found.F @ before)
