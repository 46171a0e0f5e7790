"""Apply the HC2 leverage correction, and find Satterthwaite's degrees of freedom.

Both come from regression, and matter when few particles carry a variance.

A heavy particle pulls the mean towards itself, so its own term v² comes out too small. As for a
robust standard error (MacKinnon and White, 1985), each term is divided by 1 − W, its *leverage*
taken off. And a sum of a few terms a is noisy: it is worth about (Σ a)² / Σ a² degrees of freedom
(Satterthwaite, 1946), which call for Student's t.

Both are worked out exactly for the particles' own terms. Doing so for every ancestor's would
triple the cost of the walk. So the older generations enter through their *crowding*, Σ w² over the
ancestors, which the walk of the weights gives anyway.
"""

import math
from typing import NamedTuple

from .._backend import Array, Backend
from .._filtering.weights import Weights

_GREATEST_LEVERAGE = 0.7  # beyond it one particle is the estimate, and the step is flagged
# For normal errors of one size Σ a² / (Σ a)² is 3 / n, where 2 / n is right: the terms' own noise
# counts twice. Uneven terms come nearer to 1, and this lies between.
_DEGREES_PER_TERM = 1.5
# Families' weights are about exponential, and a term goes with the square of the weight. So the
# terms' mean leverage is Σ w³ / Σ w², which is 1.5 times the crowding.
_LEVERAGE_PER_CROWDING = 1.5
# Likewise their 1 / ν lies between 1.3 times the crowding, if the terms go with the weights, and
# 6 times, if with their squares.
_NOISE_PER_CROWDING = 3.0
# This factor gives 1 / ν for a generation's gain in the log-likelihood's variance. The tail of the
# weights decides it, which is why it is far larger. It was set in 4 and 8 dimensions.
_NOISE_PER_GAIN = 20.0
# This power lies between the jackknife's 2 and the regression's 1; see `corrected_gains`. With 2,
# bars in four dimensions are a fifth too wide.
_GAIN_POWER = 1.5
_GREATEST_GAIN_LEVERAGE = 0.5  # with that power, this has about the effect of the bound above


class Leverage(NamedTuple):
    """Sums over the particles' own terms, with an entry for each of the rows v."""

    plain: Array
    """Σ v²."""
    total: Array
    """Σ a, for the corrected terms a = v² / (1 − W)."""
    norm: Array
    """√(Σ a²)."""


def own_leverage(backend: Backend, v: Array, weights: Weights) -> Leverage:
    """Return the sums for the leverage correction, given the rows v = W (h − W·h)."""
    xp, inner, terms = backend.xp, backend.tuned.inner, v * v
    rest = 1.0 - weights.value
    if not backend.surely(lambda: xp.min(weights.ess) * _GREATEST_LEVERAGE**2 > 1):  # W² ≤ 1 / ESS
        rest = backend.at_least(rest, 1 - _GREATEST_LEVERAGE)
    terms /= rest[..., None, :]
    total = xp.sum(terms, axis=-1)
    if backend.itemsize == 4:  # fourth powers would leave the range of float32
        terms /= total[..., None]
        return Leverage(inner(v, v), total, xp.sqrt(inner(terms, terms)) * total)
    return Leverage(inner(v, v), total, xp.sqrt(inner(terms, terms)))


def corrected(
    backend: Backend, variance: Array, own: Leverage, crowding: Array | None
) -> tuple[Array, Array]:
    """Return the variance corrected for leverage, and its degrees of freedom.

    A constant keeps its variance of 0, which is known exactly.

    `crowding` is that of the ancestors at the chosen lag, less that of the particles. It is None
    if the estimator does not count its ancestors.
    """
    xp, varies = backend.xp, own.total > 0
    factor, noise = own.total / own.plain, (own.norm / own.total) ** 2 / _DEGREES_PER_TERM
    if crowding is not None:
        older = backend.at_least(crowding, 0.0)
        factor = factor / (1 - backend.at_most(_LEVERAGE_PER_CROWDING * older, _GREATEST_LEVERAGE))
        noise = noise + _NOISE_PER_CROWDING * older
    degrees = backend.at_least(1 / xp.where(varies, noise, 0.0), 1.0)
    return xp.where(varies, variance * factor, variance), degrees


def degrees_of_freedom(backend: Backend, variance: Array, noise: Array) -> Array:
    """Return Satterthwaite's degrees of freedom of a variance, whose own variance is `noise`."""
    degrees = backend.xp.where(noise > 0, 2 * variance * variance / noise, math.inf)
    return backend.at_least(degrees, 1.0)


def corrected_gains(backend: Backend, gains: Array, crowding: Array | None) -> Array:
    """Return two columns: each generation's gain corrected for leverage, and its variance.

    A gain is a sum of squared shares of the weight, so its root is at least the largest share w.
    A jackknife would divide that share's term by (1 − w)², and a regression by 1 − w.

    `crowding` is the Σ w² of a waste-free sampler's families. A gain holds twice the sum of their
    shares times their changes, whose variance is then about 4 × gain × crowding².
    """
    xp, size = backend.xp, backend.at_least(gains, 0.0)
    gains = gains / (1 - backend.at_most(xp.sqrt(size), _GREATEST_GAIN_LEVERAGE)) ** _GAIN_POWER
    noise = 2 * gains * gains * backend.at_most(_NOISE_PER_GAIN * size, 1.0)
    if crowding is not None:
        noise = noise + 4 * xp.abs(gains) * crowding**2
    return xp.matrix_transpose(backend.stack((gains, noise)))


def corrected_sum_gains(backend: Backend, gains: Array, crowding: Array) -> tuple[Array, Array]:
    """Return a smoothed sum's gains corrected for leverage, and their variances.

    `crowding` is the greatest Σ w² that the sum's walk met.
    """
    share = backend.at_most(_LEVERAGE_PER_CROWDING * crowding, _GREATEST_GAIN_LEVERAGE)
    gains = gains / (1 - share) ** _GAIN_POWER
    return gains, 2 * gains * gains * backend.at_most(_NOISE_PER_GAIN * crowding, 1.0)
