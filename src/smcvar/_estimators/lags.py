"""Choose how far back to look, given the variance at every lag.

F(λ) is the variance that the last λ generations give a mean. It grows with λ until the model
has forgotten, and beyond that more lag only adds noise. So the adaptive rule finds the first lag,
the *plateau*, from which F gains under 1% in half as many lags again, plus two. It reports the
largest F up to the end of that stretch, the *reach*.
"""

from typing import NamedTuple

from .._backend import Array, Backend
from .._inputs.settings import check_memory
from .._kernels.transition import Context
from .._results.flags import Flag
from .base import Variance, shifted

_PLATEAU_GROWTH = 1.01  # far below the noise of the estimate, so stopping there costs nothing
# Growth over the last third of the lags that shows the cap to be too short. Noise seldom
# reaches this, and what a smaller growth leaves out is within the estimate's error.
_STILL_GROWING = 1.1
# The same over the second half of a fixed lag. If the gains fall geometrically, a fifth of the
# variance is then still missing.
_FIXED_LAG_GROWING = 1.45
_MIN_ANCESTORS = 3  # the flows sum to zero, so two families give a single degree of freedom
_TABLES = 12  # numbers for each lag and step, while the lag of a scalar state is chosen


class Rule(NamedTuple):
    """How many parents a lagged estimator draws, and how far back it looks."""

    draws: int
    """The possible parents of each particle, the paper's M."""
    cap: int
    """The greatest lag."""
    adaptive: bool
    """Whether to stop at the plateau, or go on to the cap."""
    even: bool = False
    """Whether to allow for offspring counts that are more even than independent draws."""


def check_rule(context: Context, rule: Rule, bytes_a_particle: float) -> None:
    """Refuse settings for which a graph of parents and its tables of lags have no room."""
    backend, steps = context.backend, min(context.block, context.length or context.block)
    tables = _TABLES * (rule.cap + 1) * steps * backend.itemsize
    work = f"n_particles={context.n}, with draws={rule.draws} and a lag or max_lag of {rule.cap},"
    needed = context.n * bytes_a_particle + tables
    check_memory(backend, needed, work, "the graph of parents", "Lower the largest of these.")


class Profiles(NamedTuple):
    """The variance F at every lag from 0 to the cap, for a block of steps."""

    values: Array
    """Shape (lags, steps, flows). Flow 0 is the weights."""
    crowding: Array
    """Σ w² over the ancestors, of shape (lags, steps), is one over their effective number."""


class Lags(NamedTuple):
    """The rule's choice for each step and each of the rows v."""

    plateau: Array
    reach: Array
    variance: Array
    earlier: Array
    """The largest F at lags well short of the cap tells whether F was still growing there."""


def _reaches(cap: int) -> list[int]:
    return [min(lag + lag // 2 + 2, cap) for lag in range(cap + 1)]


def choose_lags(backend: Backend, rule: Rule, values: Array) -> Lags:
    """Apply the rule to profiles of shape (lags, steps, rows).

    Nothing past a row's reach affects it, so a walk need only be right up to there.
    """
    xp, cap = backend.xp, rule.cap
    peak = backend.tuned.cumulative_max(values)
    if not rule.adaptive:
        lag = backend.full(tuple(values.shape[1:]), cap, backend.index)
        return Lags(plateau=lag, reach=lag, variance=values[cap, ...], earlier=peak[cap // 2, ...])
    reaches = backend.constant(_reaches, cap, backend.index)
    ahead = backend.take(peak, reaches)
    level = backend.cast(ahead <= _PLATEAU_GROWTH * peak, xp.int8)
    plateau = backend.cast(xp.argmax(level, axis=0), backend.index)
    reach = xp.reshape(backend.take(reaches, xp.reshape(plateau, (-1,))), plateau.shape)
    return Lags(plateau, reach, backend.pick(ahead, plateau), earlier=peak[2 * cap // 3, ...])


def flagged_variance(
    backend: Backend, rule: Rule, lags: Lags, crowding: Array, generations: Array
) -> Variance:
    """Return the chosen variances, flagged if the cap cut them short or few ancestors remain."""
    xp = backend.xp
    growth = _STILL_GROWING if rule.adaptive else _FIXED_LAG_GROWING
    growing = lags.variance > growth * lags.earlier
    flags = backend.flag(growing & (generations > rule.cap)[:, None], Flag.LAG)
    steps = generations.shape[0]
    places = xp.reshape(lags.plateau * steps + backend.arange(steps)[:, None], (-1,))
    chosen = xp.reshape(backend.take(xp.reshape(crowding, (-1,)), places), lags.plateau.shape)
    if not rule.adaptive:  # otherwise the degrees of freedom widen the interval
        flags = flags | backend.flag(chosen > 1 / _MIN_ANCESTORS, Flag.COLLAPSE)
    return Variance(value=lags.variance, flags=flags, crowding=chosen - crowding[0, :, None])


class Cuts(NamedTuple):
    """The generations at which the cap on the lag last cut a variance short."""

    last: Array
    repeated: Array
    """The last cut that followed another within a cap of generations. A lone one may be noise."""


def no_cuts(backend: Backend, rule: Rule) -> Cuts:
    """Return cuts that are too long ago to count."""
    long_ago = backend.full((1,), -rule.cap - 1, backend.index)
    return Cuts(last=long_ago, repeated=long_ago)


def later_cuts(
    backend: Backend, rule: Rule, flags: Array, generations: Array, earlier: Cuts
) -> Cuts:
    """Return the cuts as they stand at each step of a block, given those before it."""
    xp, highest = backend.xp, backend.tuned.cumulative_max
    cut = xp.any((flags & int(Flag.LAG)) != 0, axis=1)
    last = highest(xp.where(cut, generations, earlier.last))
    since = generations - shifted(backend, earlier.last[0], last)
    again = cut & (since > 0) & (since <= rule.cap)
    return Cuts(last=last, repeated=highest(xp.where(again, generations, earlier.repeated)))


def lasting_cut(
    backend: Backend, rule: Rule, found: Variance, cuts: Cuts, generations: Array
) -> Variance:
    """Flag the steps within a cap of generations after a repeated cut.

    A model's memory changes slowly. Where it is too long for the cap, F looks level only by
    chance, and those are the very steps whose estimate is too low.
    """
    recent = backend.flag((generations - cuts.repeated <= rule.cap)[:, None], Flag.LAG)
    return found._replace(flags=found.flags | recent)
