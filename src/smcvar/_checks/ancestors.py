"""The check that someone else's loop drew its ancestors from the weights that it showed us.

With c the offspring counts of n independent draws from W, and Sₖ = Σ Wᵏ,

    Σ (c − n W)²   has mean n (1 − S₂) and variance 2 n (n − 1) (S₂ − 2 S₃ + S₂²) + 4 n (S₃ − S₂²),
    Σ (c − n W) W  has mean 0 and variance n (S₃ − S₂²).

Other weights make the first too large, and other schemes make it small. The second has mean 0
under every scheme. A waste-free sampler (Dau and Chopin, 2022) repeats each of fewer draws, so the
counts are first divided by their common factor.
"""

import math
from typing import TypeAlias

from .._backend import Array, Backend, Flags
from .._filtering.weights import Weights
from .._inputs import states
from .._kernels.transition import Context, Move
from .._results.flags import MIN_PARTICLES, Flag
from .evidence import Tally, excess

_LEAST_DRAWS = 10  # among fewer families, a common factor may be chance
_UNRELATED = 4.0  # standard errors within which a correlation counts as none
_VISIBLE = 8.0  # standard errors by which the weights' memory would have shown, had there been any

OffspringTally: TypeAlias = Tally
"""The sum of Σ (c − n W)² over resamplings, each scaled to mean 0 and variance 1."""


def empty_tally(backend: Backend) -> OffspringTally:
    return Tally(*[backend.zeros(())] * 3)


def repeats(backend: Backend, counts: Array) -> Array:
    """Return how many offspring each draw had, which is more than one in a waste-free sampler."""
    xp, n = backend.xp, counts.shape[0]
    if backend.surely(lambda: xp.any(counts == 1)):
        return backend.full((), 1)
    least = xp.min(xp.where(counts > 0, counts, n))
    is_factor = xp.all(counts % least == 0) & (least * _LEAST_DRAWS <= n)
    return backend.cast(xp.where(is_factor, least, 1))


def add_resampling(
    context: Context, tally: OffspringTally, weights: Weights, ancestors: Array
) -> tuple[OffspringTally, Flags]:
    """Return the tally with one more resampling, and flags for whatever it shows to be wrong."""
    backend, w = context.backend, weights.value
    xp, dot = backend.xp, backend.tuned.dot
    counts = backend.tuned.offspring(ancestors)
    factor = repeats(backend, counts)
    n = context.n / factor
    gaps = backend.cast(counts) / factor - n * w
    s2, top = 1 / weights.ess, xp.max(w)
    skew = backend.at_least(dot((w - s2) ** 2, w), 0.0)  # S₃ − S₂², without the cancellation
    deviation = xp.sqrt(2 * n * (n - 1) * (s2 - s2 * s2 - 2 * skew) + 4 * n * skew)
    # 0, …, N − 1 stands for no resampling, and a few particles are flagged for what they are.
    resampled = xp.any(ancestors != backend.arange(context.n))
    counted = resampled & (weights.ess > MIN_PARTICLES) & (n > 1)
    tally = OffspringTally(
        total=tally.total + xp.where(counted, (dot(gaps, gaps) - n * (1 - s2)) / deviation, 0.0),
        variance=tally.variance + backend.cast(counted),
        largest=xp.maximum(tally.largest, xp.where(counted, 6 * (n * top + 1) / deviation, 0.0)),
    )
    uneven = (tally.total > 0) & (excess(backend, *tally) > 1)
    biased = counted & (excess(backend, dot(gaps, w - s2), n * skew, top) > 1)
    # A sum of squares has a light lower tail, so there the variance alone is enough.
    even = (tally.total < 0) & (excess(backend, tally.total, tally.variance, 0.0) > 1)
    found = backend.flag(uneven | biased, Flag.OTHER_WEIGHTS)
    return tally, found | backend.flag(even & context.scheme.independent, Flag.OTHER_SCHEME)


def looks_shuffled(context: Context, move: Move) -> Array:
    """Say whether a step that claims no resampling has forgotten both its states and its weights.

    States may be independent from one step to the next, but then the new log-weights are the old
    ones plus something independent, and must be correlated with them.
    """
    backend, xp = context.backend, context.backend.xp
    alive = (move.before.weights.value > 0) & (move.weights > 0)
    share = backend.cast(alive) / xp.sum(backend.cast(alive))

    def centred(rows: Array) -> Array:
        return rows - backend.tuned.dot(rows, share)[:, None]

    def features(x: Array, log_weights: Array) -> tuple[Array, Array]:
        rows = centred(states.as_rows(backend, x))
        rows = centred(xp.concat([xp.where(alive, log_weights, 0.0)[None, :], rows, xp.abs(rows)]))
        return rows, backend.tuned.dot(rows * rows, share)

    old, old_spread = features(move.previous, move.before.weights.log)
    new, new_spread = features(move.particles, move.after.weights.log)
    noise = old_spread * new_spread * backend.tuned.dot(share, share)
    unrelated = xp.all(backend.tuned.dot(old * new, share) ** 2 <= _UNRELATED**2 * noise)
    return unrelated & (old_spread[0] ** 2 > _VISIBLE**2 * noise[0])


def looks_like_weights(backend: Backend, log_weights: Array) -> Array:
    """Say whether the values are unequal, not negative and sum to 1, as logarithms rarely do."""
    xp, low = backend.xp, backend.xp.min(log_weights)
    sums_to_one = xp.abs(xp.sum(log_weights) - 1) < math.sqrt(backend.eps)
    return (low >= 0) & (low < xp.max(log_weights)) & sums_to_one
