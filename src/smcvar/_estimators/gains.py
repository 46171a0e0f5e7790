"""Estimate the variance of the log-likelihood by walking the weights back through the parents.

F(λ) is the sum of squares at lag λ that `walk` defines.
The F of the weights, less what resampling alone adds, is the variance that the last λ
generations give the log-likelihood. No lag is long enough for all of it, since a sum never
forgets. But what a generation adds does settle: its *gain* is the change in F from the end of
the generation before it, its *origin*, when both are taken back to the same ancestors. The
variance is the sum of the gains.
"""

from typing import NamedTuple

from .._backend import Array, Backend, Predicate
from .._kernels.transition import Context
from .base import is_plain_step
from .lags import Rule
from .leverage import corrected_gains, degrees_of_freedom


class Depths(NamedTuple):
    """The F of each step's weights, as far back as it has been walked."""

    profiles: Array
    """Shape (lags, steps)."""
    depths: Array
    """The greatest lag at which each step's F is known."""


class Gains(NamedTuple):
    """The running sum of gains, and the profiles that the next gain is measured from.

    Each field is a block of one step.
    """

    origin: Depths
    last: Depths
    closed: Array
    """The sum of the finished generations' gains, and the variance of that sum."""
    open: Array
    """The same for the present generation, so far."""


def no_gains(backend: Backend, rule: Rule) -> Gains:
    nothing = Depths(backend.zeros((rule.cap + 1, 1)), backend.zeros((1,), backend.index))
    zero = backend.zeros((1, 2))
    return Gains(origin=nothing, last=nothing, closed=zero, open=zero)


def _origins(backend: Backend, earlier: Gains, block: Depths, resampled: Array) -> Depths:
    """Return, for each step of a block, the weights' F at the end of the generation before."""
    xp = backend.xp
    steps = backend.arange(resampled.shape[0]) + 1
    places = backend.tuned.cumulative_max(steps * backend.cast(resampled, backend.index))
    parts = zip(earlier.origin, earlier.last, block, strict=True)
    joined = (xp.concat(x, axis=-1) for x in parts)
    return Depths(*(backend.take(x, places, axis=x.ndim - 1) for x in joined))


def _last(block: Depths) -> Depths:
    return Depths(profiles=block.profiles[:, -1:], depths=block.depths[-1:])


def add_gains(
    context: Context,
    rule: Rule,
    earlier: Gains,
    traced: Predicate,
    block: Depths,
    resampled: Array,
    even: Array | None,
    noise: Array | None,
) -> tuple[Gains, Array, Array | None]:
    """Return the new gains, and the log-likelihood's variance and degrees of freedom at each step.

    The degrees of freedom are None if the lag is fixed.

    `traced` says whether the walk followed the ancestors alone. `noise` is the F of the offspring
    noise that began each step's generation, laid out like the profiles, or None under multinomial
    resampling. A waste-free sampler makes so few draws that their luck would swamp a gain.
    So there the gain is measured from `even`, the F of the equal weights after the resampling.
    """
    backend, xp, n = context.backend, context.backend.xp, context.n
    unchanged = is_plain_step(backend, resampled)
    origins = earlier.origin if unchanged else _origins(backend, earlier, block, resampled)
    lag = xp.minimum(block.depths, origins.depths + 1)
    lag_before = backend.at_least(lag - 1, 0)
    before = backend.pick(origins.profiles, lag_before)
    if noise is not None:
        before = before + backend.pick(noise, lag_before)
    else:
        # Families that have merged already cannot merge again. With several draws, merged
        # paths part again, and there is no such discount.
        before = before + (1 - before * backend.real(traced)) / n
    gains = backend.pick(block.profiles, lag) - xp.where(lag > 0, before, 1 / n)
    crowding = None
    if even is not None and not backend.surely(lambda: not xp.any(even)):
        crowding = xp.where(lag > 0, backend.pick(even, lag_before), 0.0)
        own = (backend.pick(block.profiles, lag) - crowding) / (1 - backend.at_most(crowding, 0.5))
        gains = xp.where(crowding > 0, own, gains)
    if rule.adaptive:
        both = corrected_gains(backend, gains, crowding)
    else:
        both = xp.stack([gains, 0 * gains], axis=1)
    closed = earlier.closed
    if not unchanged:
        ended = xp.where(resampled[:, None], xp.concat([earlier.open, both[:-1, :]]), 0.0)
        closed = closed + backend.tuned.cumulative_sum(ended)
    later = Gains(_last(origins), _last(block), closed=closed[-1:, :], open=both[-1:, :])
    totals = closed + both
    # Every generation adds variance, so the total is at least the newest one's share.
    variance = xp.maximum(totals[:, 0], backend.at_least(block.profiles[0, :] - 1 / n, 0.0))
    if not rule.adaptive:
        return later, variance, None
    return later, variance, degrees_of_freedom(backend, variance, totals[:, 1])
