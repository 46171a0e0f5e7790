"""Decide when to check that someone else's loop did what it told the tracker."""

from typing import NamedTuple

from .._backend import Array, Backend, Counter, Flags, Predicate
from .._checks import ancestors
from .._checks.audit import is_due
from .._filtering.weights import Weights
from .._kernels.transition import Context, Move
from .._results.flags import Flag

_RISE = 1.1  # without resampling the effective sample size seldom rises by this much
_SHUFFLES = 2  # one could be a coincidence of the observations


class LoopTally(NamedTuple):
    """The evidence so far about how the loop resamples."""

    offspring: ancestors.OffspringTally
    resamplings: Counter
    shuffles: Counter
    """The steps that claimed no resampling, but looked as if there had been one."""


def start_loop_tally(backend: Backend) -> LoopTally:
    return LoopTally(offspring=ancestors.empty_tally(backend), resamplings=0, shuffles=0)


def check_loop(
    context: Context, tally: LoopTally, move: Move, log_weights: Array, selection: Weights | None
) -> tuple[LoopTally, Flags]:
    """Return the tally after a move, and flags for whatever the checks found wrong.

    `log_weights` are as the loop gave them. `selection` is what the ancestors should have been
    drawn from, or None if that is not known.
    """
    backend, control = context.backend, context.backend.control
    if not control.staged and not backend.readable(log_weights):
        return tally, 0

    def resampled() -> tuple[LoopTally, Flags]:
        def checked() -> tuple[ancestors.OffspringTally, Flags]:
            assert selection is not None
            return ancestors.add_resampling(context, tally.offspring, selection, move.ancestors)

        count = tally.resamplings + 1
        due = selection is not None and is_due(count)
        offspring, found = control.cond(due, checked, lambda: (tally.offspring, 0))
        return tally._replace(offspring=offspring, resamplings=count), found

    def not_resampled() -> tuple[LoopTally, Flags]:
        def shuffled() -> Predicate:
            return control.decide(ancestors.looks_shuffled(context, move))

        rose = control.decide(move.after.weights.ess > _RISE * move.before.weights.ess)
        count = tally.shuffles + control.cond(rose, shuffled, lambda: False)
        return tally._replace(shuffles=count), backend.flag(count >= _SHUFFLES, Flag.LOST_ANCESTORS)

    def not_logs() -> Flags:
        return backend.flag(ancestors.looks_like_weights(backend, log_weights), Flag.NOT_LOGS)

    later, found = control.cond(move.resampling.happened, resampled, not_resampled)
    return later, found | control.cond(is_due(move.t), not_logs, lambda: 0)
