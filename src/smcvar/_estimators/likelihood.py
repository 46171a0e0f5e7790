"""The variance of the log-likelihood, from the walk of the weights.

The F of the weights, less what resampling alone adds, is the variance that the last λ
generations give the log-likelihood. No lag is long enough for all of it, since a sum never
forgets. But what a generation adds does settle: its *gain* is the change in F from the end of
the generation before it, its *origin*, when both are taken back to the same ancestors. The
variance is the sum of the gains.
"""

from typing import NamedTuple

from .._backend import Array, Backend
from .lags import Rule


class Gains(NamedTuple):
    """What the steps read so far hand on to the next block."""

    profiles: Array
    """F of the weights at two steps: the origin of the last step, and the last step itself."""
    depths: Array
    """The lags up to which those two are known."""
    closed: Array
    """The sum of the gains of the generations that are over."""
    open: Array
    """The gain so far of the present one."""


def no_gains(backend: Backend, rule: Rule) -> Gains:
    """Before the first step."""
    return Gains(
        profiles=backend.zeros((2, rule.cap + 1)),
        depths=backend.zeros((2,), backend.index),
        closed=backend.zeros(()),
        open=backend.zeros(()),
    )


def add_gains(
    backend: Backend,
    rule: Rule,
    n: int,
    earlier: Gains,
    *,
    profiles: Array,
    depths: Array,
    resampled: Array,
    noise: Array | None,
) -> tuple[Gains, Array]:
    """The variance at each step of a block, whose `profiles` are known up to `depths`.

    `noise` is the F of the offspring noise that began each step's generation, or None under
    multinomial resampling. Like `profiles`, it has shape (lags, steps).
    """
    xp, tuned, lags = backend.xp, backend.tuned, rule.cap + 1
    steps = backend.arange(depths.shape[0])
    all_profiles = xp.concat([earlier.profiles, xp.matrix_transpose(profiles)])
    all_depths = xp.concat([earlier.depths, depths])
    origins = tuned.cumulative_max((steps + 1) * backend.cast(resampled, backend.index))
    lag = xp.minimum(depths, backend.take(all_depths, origins) + 1)
    lag_before = backend.at_least(lag - 1, 0)
    before = backend.take(xp.reshape(all_profiles, (-1,)), origins * lags + lag_before)
    if noise is not None:
        before = before + backend.pick(noise, lag_before)
    else:
        # Families that have merged already cannot merge again. With several draws, merged
        # paths part again, and there is no such discount.
        before = before + (1 - before if rule.draws == 1 else 1) / n
    gains = backend.pick(profiles, lag) - xp.where(lag > 0, before, 1 / n)
    ended = xp.where(resampled, xp.concat([earlier.open[None], gains[:-1]]), 0.0)
    closed = earlier.closed + tuned.cumulative_sum(ended)
    kept = xp.concat([origins[-1:], steps[-1:] + 2])
    later = Gains(
        profiles=backend.take(all_profiles, kept),
        depths=backend.take(all_depths, kept),
        closed=closed[-1],
        open=gains[-1],
    )
    # Every generation adds variance, so the total is at least the newest one's share.
    return later, xp.maximum(closed + gains, backend.at_least(profiles[0, :] - 1 / n, 0.0))
