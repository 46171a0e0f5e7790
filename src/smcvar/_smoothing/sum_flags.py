"""Flag an online smoother's results, in view of the trouble at earlier steps."""

import math
from typing import NamedTuple

from .._backend import Array, Backend, Flags, Predicate, map_tree
from .._estimators import reliability
from .._estimators.reliability import FlagState
from .._inputs.states import States, from_rows
from .._results.flags import Flag
from .._results.outcome import VarianceEstimate
from .watching import FilterDiagnostics

_GREATEST_BIAS = 0.5  # in standard errors; a 95% interval then still covers 92%


class SmoothedSum(NamedTuple):
    """A step's result has an entry for each component, and does not yet count earlier troubles."""

    value: Array
    variance: Array
    bias: Array | None
    """The bias is minus the covariance with the log-likelihood. A marginal's is small, so None."""
    degrees: Array | None
    flags: Flags
    """These flags apply to the whole sum so far."""
    own_flags: Flags
    """These flags apply only to what this step added."""
    is_skewed: Array
    waiting: Predicate
    """This is true while the step of a `Marginal` is still to come."""


def sum_estimate(
    backend: Backend,
    n: int,
    earlier: FlagState,
    steps: SmoothedSum,
    course: FilterDiagnostics,
    like: States,
) -> tuple[VarianceEstimate, FlagState]:
    """Make the reading of some steps, stacked with time first, in the form of `like`."""
    xp, shape = backend.xp, tuple(steps.value.shape)

    def each(x: Array) -> Array:
        return xp.broadcast_to(x[:, None], shape)

    later, level = reliability.degeneracy(backend, n, earlier, course.ess, course.resampled)
    of_means = reliability.step_flags(backend, level) | course.flags
    own = each((of_means & ~int(Flag.STUCK)) | steps.own_flags)
    fatal = backend.flag(reliability.is_fatal(course.ess) & ~steps.waiting, Flag.FEW_PARTICLES)
    later, flags = reliability.sum_flags(backend, later, steps.variance, own, each(fatal))
    flags = flags | each(reliability.while_stuck(backend, of_means))
    flags = flags | backend.flag(steps.is_skewed, Flag.SKEWED)
    value, variance = (xp.where(each(steps.waiting), math.nan, x) for x in steps[:2])
    flags = flags | each(steps.flags | backend.flag(steps.waiting, Flag.ABSENT))
    if steps.bias is not None:
        biased = (xp.abs(steps.bias) > _GREATEST_BIAS * xp.sqrt(variance)) & (variance > 0)
        flags = flags | backend.flag(biased, Flag.BIASED_SUM)
    reading = VarianceEstimate(
        value=value, variance=variance, flags=flags, degrees_of_freedom=steps.degrees
    )
    return map_tree(lambda x: from_rows(backend, x, like), reading), later
