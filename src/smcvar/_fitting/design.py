"""Chooses where to run the filter next, by a greedy Bayesian A-optimal design.

Near points see the slope through much noise, and far ones mistake higher terms for it. The surface
knows both errors, so the points are chosen one at a time from random candidates, each to lower the
posterior variance of the slope and the curvature as much as it can. Chaloner and Verdinelli (1995)
review such designs.
"""

from .._backend import Array, Random
from .surface import Surface, on_diagonal, xp

_NEAREST, _FURTHEST = 0.5, 2.4  # in standard errors, once the search is near the top
_CANDIDATES = 4  # opposite pairs, for each point that is wanted
_MOST_PAIRS = 400  # with many parameters, one random direction is about as good as another
_CURVATURE_WEIGHT = 0.25  # the curvature is wanted to a fifth, and the slope to a tenth


def round_size(p: int) -> int:
    """Return a round's number of runs, enough for the slope and some of the p² curvatures."""
    return 2 * (p + 1) + p * p // 4


def open_share(z: Array, refused: Array) -> Array:
    """Return the share of the way to each point that stays clear of all refused points."""
    if not refused.shape[0]:
        return xp.ones(z.shape[0])
    passed = xp.max(z @ refused.T / (xp.sum(refused * refused, axis=1) + 1e-12), axis=1)
    # Stop well short of a refused point, since the edge may lie anywhere before it.
    return 0.7 / xp.maximum(passed, 0.7)


def next_points(
    surface: Surface, count: int, noise: float, refused: Array, random: Random
) -> Array:
    """Choose `count` points for runs of variance `noise`, away from the `refused` points."""
    p, pairs = surface.prior.p, min(max(_CANDIDATES * count, 40), _MOST_PAIRS)
    z = random.normal((pairs, p))
    z *= random.uniform(_NEAREST, _FURTHEST, (pairs, 1)) / xp.linalg.vector_norm(z, axis=1)[:, None]
    z = xp.concat([z, -z])
    z *= open_share(z, refused)[:, None]
    coefficients, points = surface.roots(z)
    across, variances = coefficients.T @ points, xp.sum(points * points, axis=0)
    errors = noise + surface.prior.remainder(z)
    wanted = xp.where(on_diagonal(p), 1.0, 2 / p) * _CURVATURE_WEIGHT
    wanted = xp.concat([xp.zeros(1), xp.ones(p), wanted])
    chosen, cholesky = [], xp.zeros((count, z.shape[0]))
    for k in range(count):
        totals = xp.abs(variances) + errors
        i = int(xp.argmax(wanted @ (across * across) / totals))
        chosen.append(i)
        # The chosen run's covariance with each candidate, given the earlier choices, is a row of a
        # pivoted Cholesky factor.
        pivot = xp.sqrt(totals[i])
        cholesky[k] = (points[:, i] @ points - cholesky[:k, i] @ cholesky[:k]) / pivot
        across -= across[:, i, None] / pivot * cholesky[k]
        variances -= cholesky[k] ** 2
    return z[chosen]
