"""Detect sample impoverishment in parts of the state that never forget, such as coefficients.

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
from .._kernels.transition import Context
from .._results.flags import MIN_PARTICLES, Flag
from .base import shifted
from .means import Means
from .shared_error import SharedError, no_shared_error, shared_error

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
    """What the steps so far have shown of each component of the state."""

    spread: Array
    """The variance V under the weights, at the last step."""
    settled: Array
    """V at the last step at which the worth was not low."""
    widest: Array
    """The greatest V so far."""
    worth: Array
    """V / F at the last step."""
    was_low: Array
    owed: Array
    """The greatest V at which the worth has been low. A stuck one must regain a share of it."""
    stuck: Array
    """1 or 0."""
    lasted: Array
    """The number of steps spent stuck, in all."""
    shared: SharedError
    flags: Array
    """The flags that all this gives a mean at the last step."""


def no_impoverishment(backend: Backend, components: int) -> Impoverishment:
    """Return the state before the first step."""
    zero, none = backend.zeros((components,)), backend.zeros((components,), backend.index)
    shared, flags = no_shared_error(backend, components), backend.zeros((), backend.index)
    return Impoverishment(zero, zero, zero, zero, none > 0, zero, none, none, shared, flags)


def is_varying(backend: Backend, mean: Array, spread: Array) -> Array:
    """Say whether a component differs among the particles by more than rounding."""
    return spread > (_ROUNDING * backend.eps * mean) ** 2


def least_worth(backend: Backend, ess: Array) -> Array:
    """Return the number of independent draws below which a cloud's worth counts as low."""
    return backend.at_most(ess / _INHERITED, _LEAST_WORTH)


def is_at_risk(backend: Backend, state: Impoverishment, ess: Array) -> Array:
    """Say whether any flag stands, or a component may get stuck within a few generations."""
    near = _NEAR * least_worth(backend, ess)
    return (state.flags != 0) | backend.xp.any(state.worth < near)


def update_impoverishment(
    context: Context, state: Impoverishment, own: Means, resampled: Array, widens: bool = True
) -> tuple[Impoverishment, Array, Array]:
    """Return the state after a block, each step's flags, and whether it was far outrun.

    `own` are the means of the particles themselves, with their variances F and with time first. An
    estimator `widens` its intervals if it has degrees of freedom.
    """
    assert own.variance is not None
    backend, variance = context.backend, own.variance.value
    varies = is_varying(backend, own.value, own.spread)
    worth = backend.xp.where(varies & (variance > 0), own.spread / variance, math.inf)
    shared, flags, is_far = shared_error(backend, context.n, state.shared, own, worth, resampled)
    state, stuck = _stuck(backend, state, own, varies, resampled, widens)
    flags = flags | backend.flag(stuck, Flag.STUCK)
    return state._replace(worth=worth[-1, :], shared=shared, flags=flags[-1]), flags, is_far


def _stuck(
    backend: Backend,
    state: Impoverishment,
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
    is_ample = varies & (means.spread > strictness * _LEAST_WORTH * variance) & (state.stuck == 0)
    if backend.surely(lambda: xp.all(is_ample & (ess >= _COLLAPSED)[:, None])):
        widest = xp.maximum(state.widest, highest(means.spread)[-1, :])
        last = means.spread[-1, :]
        later = state._replace(spread=last, settled=last, widest=widest, was_low=~is_ample[-1, :])
        return later, ~is_ample[:, 0]

    spread = xp.where(varies, means.spread, 0.0)
    widest = xp.maximum(state.widest, highest(spread))
    before = shifted(backend, state.spread, spread)
    least = strictness * least_worth(backend, ess)[:, None]
    is_low = spread < least * variance
    stays_low = is_low & shifted(backend, state.was_low, is_low)
    few = varies & (stays_low | (ess < _COLLAPSED)[:, None])
    lost = ~varies & resampled[:, None] & (before > 0) & (before < _DWINDLED * widest)
    rises = few | lost
    # V is noisy when the worth is low, and a V that is too large could never be regained. So the
    # least counts, of two steps and of the last one at which it was well known.
    steps = backend.arange(ess.shape[0])[:, None] + 1
    known = xp.concat([state.settled[None, :], spread])
    settled = xp.take_along_axis(known, highest(xp.where(is_low, 0, steps)), axis=0)
    least_spread = xp.minimum(xp.minimum(spread, before), settled)
    owed = xp.maximum(state.owed, highest(xp.where(few | is_low, least_spread, 0.0)))
    falls = (spread > MIN_PARTICLES * variance) & (spread > _REGROWN * owed)
    # The latest event decides. So number the events by step, with odd numbers for the rises.
    numbers = 2 * steps + backend.flag(rises, 1)
    stuck = highest(xp.where(rises | falls, numbers, state.stuck)) % 2
    lasted = state.lasted + xp.sum(stuck, axis=0, dtype=backend.index)
    later = state._replace(
        spread=spread[-1, :],
        settled=settled[-1, :],
        widest=widest[-1, :],
        was_low=is_low[-1, :],
        owed=owed[-1, :],
        stuck=stuck[-1, :],
        lasted=lasted,
    )
    return later, xp.any(stuck > 0, axis=1)
