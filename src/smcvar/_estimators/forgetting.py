"""Watch for parts of the state that never forget, such as regression coefficients.

Resampling thins the values of such a part until one family is left. From then on every estimator
sees no error, in that part or in anything that depends on it. But the loss can be seen coming. If
V is a component's variance under the weights, and F is the Monte Carlo variance of its mean, then
the cloud is worth V / F independent draws of it.

A component is *stuck* once that worth has been low for two steps in a row, or the last of its
spread is thinned away. It is free again when its worth is high and its spread has grown back.
"""

import math
from typing import NamedTuple

from .._backend import Array, Backend
from .._results.flags import MIN_PARTICLES, Flag
from .base import shifted
from .means import Means
from .shared_error import SharedError, level_flags, no_shared_error, shared_error

# On linear Gaussian models with constant parts, 5% of the intervals miss above this worth, 7% at 6
# to 10, and over 14% below that.
_LEAST_WORTH = 12.0
# A model that forgets has a worth of a good share of the ESS. So a low worth is put down to the
# past, and not to this step's weights, only if the ESS is this many times as large.
_INHERITED = 15.0
# Some estimators' intervals do not widen as the ancestors thin out. It then takes this many times
# the worth to keep the misses as low.
_UNWIDENED = 3.0
_NEAR = 4.0  # times the least worth; a resampling seldom does more than halve the worth
_COLLAPSED = 5.0  # with a lower ESS one particle has most of the weight, and hides its own error
# A little jitter soon gives one family a high worth again, within a spread that is far too small.
_REGROWN = 0.5
# Thinning takes a spread away by degrees. If it goes at once, the model or the data have fixed it.
_DWINDLED = 0.05
_ROUNDING = 16  # in spacings of the floats; equal states may come to differ by a few of them


class Impoverishment(NamedTuple):
    """The watch remembers what earlier steps have shown about each component of the state."""

    spread: Array
    """The component had this variance V under the weights at the last step."""
    settled: Array
    """It had this variance V at the last step at which its worth was not low."""
    widest: Array
    """Its variance V has never been greater than this."""
    worth: Array
    """The cloud was worth this many independent draws of it at the last step."""
    was_low: Array
    """This is true if the cloud was worth few independent draws at the last step."""
    owed: Array
    """The greatest V at which its worth has been low sets how far a stuck one must grow back."""
    stuck: Array
    """The entry is 1 for a component that is stuck, and otherwise 0."""
    lasted: Array
    """The component has been stuck for this many steps in all."""
    shared: SharedError


def no_impoverishment(backend: Backend, components: int) -> Impoverishment:
    """Return a watch that has seen no step yet."""
    zero, none = backend.zeros((components,)), backend.zeros((components,), backend.index)
    shared = no_shared_error(backend, components)
    return Impoverishment(zero, zero, zero, zero, none > 0, zero, none, none, shared)


def is_varying(backend: Backend, mean: Array, spread: Array) -> Array:
    """Say whether a component differs among the particles by more than rounding."""
    return spread > (_ROUNDING * backend.eps * mean) ** 2


def least_worth(backend: Backend, ess: Array) -> Array:
    """Return the number of independent draws below which a cloud's worth counts as low."""
    return backend.at_most(ess / _INHERITED, _LEAST_WORTH)


def standing_flags(backend: Backend, watch: Impoverishment) -> Array:
    """Return the flags of a mean at the last step that was looked at."""
    stuck = backend.flag(backend.xp.any(watch.stuck > 0), Flag.STUCK)
    return stuck | level_flags(backend, watch.shared.level)


def is_at_risk(backend: Backend, watch: Impoverishment, ess: Array) -> Array:
    """Say whether any flag stands, or a component may get stuck within a few generations."""
    near = _NEAR * least_worth(backend, ess)
    return (standing_flags(backend, watch) != 0) | backend.xp.any(watch.worth < near)


def watched(
    backend: Backend,
    n: int,
    watch: Impoverishment,
    own: Means,
    resampled: Array,
    widens: bool = True,
) -> tuple[Impoverishment, Array, Array]:
    """Return the watch after a block, each step's flags, and whether it was far outrun.

    `own` are the means of the particles themselves, with their variances F and with time first. An
    estimator `widens` its intervals if it has degrees of freedom.
    """
    assert own.variance is not None
    varies = is_varying(backend, own.value, own.spread)
    worth = backend.xp.where(
        varies & (own.variance.value > 0), own.spread / own.variance.value, math.inf
    )
    shared, flags, is_far = shared_error(backend, n, watch.shared, own, worth, resampled)
    watch, stuck = _stuck(backend, watch, own, varies, resampled, widens)
    later = watch._replace(worth=worth[-1, :], shared=shared)
    return later, flags | backend.flag(stuck, Flag.STUCK), is_far


def _stuck(
    backend: Backend,
    watch: Impoverishment,
    means: Means,
    varies: Array,
    resampled: Array,
    widens: bool,
) -> tuple[Impoverishment, Array]:
    assert means.variance is not None
    assert means.spread is not None
    variance, ess = means.variance.value, means.ess
    strictness = 1.0 if widens else _UNWIDENED
    xp, highest = backend.xp, backend.tuned.cumulative_max
    is_ample = varies & (means.spread > strictness * _LEAST_WORTH * variance) & (watch.stuck == 0)
    if backend.surely(lambda: xp.all(is_ample) and xp.min(ess) >= _COLLAPSED):
        widest = xp.maximum(watch.widest, highest(means.spread)[-1, :])
        last = means.spread[-1, :]
        later = watch._replace(spread=last, settled=last, widest=widest, was_low=~is_ample[-1, :])
        return later, ~is_ample[:, 0]

    spread = xp.where(varies, means.spread, 0.0)
    widest = xp.maximum(watch.widest, highest(spread))
    before = shifted(backend, watch.spread, spread)
    least = strictness * least_worth(backend, ess)[:, None]
    is_low = spread < least * variance
    stays_low = is_low & shifted(backend, watch.was_low, is_low)
    few = varies & (stays_low | (ess < _COLLAPSED)[:, None])
    lost = ~varies & resampled[:, None] & (before > 0) & (before < _DWINDLED * widest)
    rises = few | lost
    # V is noisy when the worth is low, and a V that is too large could never be regained. So the
    # least counts, of two steps and of the last one at which it was well known.
    steps = backend.arange(ess.shape[0])[:, None] + 1
    known = xp.concat([watch.settled[None, :], spread])
    settled = xp.take_along_axis(known, highest(xp.where(is_low, 0, steps)), axis=0)
    least_spread = xp.minimum(xp.minimum(spread, before), settled)
    owed = xp.maximum(watch.owed, highest(xp.where(few | is_low, least_spread, 0.0)))
    falls = (spread > MIN_PARTICLES * variance) & (spread > _REGROWN * owed)
    # The latest event decides. So number the events by step, with odd numbers for the rises.
    numbers = 2 * steps + backend.flag(rises, 1)
    stuck = highest(xp.where(rises | falls, numbers, watch.stuck)) % 2
    lasted = watch.lasted + xp.sum(stuck, axis=0, dtype=backend.index)
    later = watch._replace(
        spread=spread[-1, :],
        settled=settled[-1, :],
        widest=widest[-1, :],
        was_low=is_low[-1, :],
        owed=owed[-1, :],
        stuck=stuck[-1, :],
        lasted=lasted,
    )
    return later, xp.any(stuck > 0, axis=1)
