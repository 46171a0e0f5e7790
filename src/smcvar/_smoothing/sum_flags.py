"""What an online smoother finds at each step, and the flags that it gets over time."""

import math
from typing import NamedTuple

from .._backend import Array, Backend, Flags, Predicate, map_tree
from .._estimators import reliability
from .._estimators.base import Variance
from .._estimators.forgetting import stuck_flags
from .._estimators.reliability import SumRecord
from .._inputs.states import States, from_rows
from .._results.flags import Flag
from .._results.readings import Reading

_GREATEST_BIAS = 0.5  # in standard errors; a 95% interval then still covers 92%


class SmoothedSum(NamedTuple):
    """A step's result, before the troubles of earlier steps are counted. Arrays have rows."""

    value: Array
    variance: Array
    bias: Array | None
    """Minus the covariance with the log-likelihood. None for a marginal, whose bias stays small."""
    degrees: Array | None
    flags: Flags
    """These apply to the whole sum so far."""
    own_flags: Flags
    """And these only to what this step added."""
    ess: Array
    ess_before: Array | float
    waiting: Predicate
    """Whether the step of a `Marginal` is still to come."""


class SumTroubles(NamedTuple):
    """What the flags of later steps need to know about earlier ones."""

    ess: Array
    degeneracy: Array
    record: SumRecord


def no_sum_troubles(backend: Backend, n: int, value: Array) -> SumTroubles:
    """Before the first step of a sum that is shaped like `value`."""
    record = reliability.clean_record(backend, tuple(value.shape))
    return SumTroubles(ess=backend.full((), n), degeneracy=backend.zeros(()), record=record)


def assess_sum(
    backend: Backend, earlier: SumTroubles, steps: SmoothedSum, stuck: Array, like: States
) -> tuple[SumTroubles, Reading]:
    """The reading of a stretch of steps, stacked with time first, in the form of `like`."""
    xp, shape = backend.xp, tuple(steps.value.shape)

    def each(x: Array) -> Array:
        return xp.broadcast_to(x[:, None], shape)

    previous = reliability.shifted(backend, earlier.ess, steps.ess)
    judged = reliability.sustained_ess(backend, previous, steps.ess)
    level = reliability.degeneracy(backend, earlier.degeneracy, steps.ess_before, steps.ess, judged)
    own = reliability.degeneracy_flags(backend, level) | steps.own_flags
    record, flags = reliability.sum_flags(
        backend,
        earlier.record,
        Variance(value=steps.variance, flags=each(own)),
        each(xp.where(steps.waiting, 0, reliability.fatal_flags(backend, steps.ess))),
    )
    value, variance = (xp.where(each(steps.waiting), math.nan, x) for x in steps[:2])
    flags = flags | each(
        steps.flags | stuck_flags(backend, stuck, level) | backend.flag(steps.waiting, Flag.ABSENT)
    )
    if steps.bias is not None:
        biased = (xp.abs(steps.bias) > _GREATEST_BIAS * xp.sqrt(variance)) & (variance > 0)
        flags = flags | backend.flag(biased, Flag.BIASED_SUM)
    reading = Reading(value=value, variance=variance, flags=flags, degrees_of_freedom=steps.degrees)
    reading = map_tree(lambda x: from_rows(backend, x, like), reading)
    return SumTroubles(ess=steps.ess[-1], degeneracy=level[-1], record=record), reading
