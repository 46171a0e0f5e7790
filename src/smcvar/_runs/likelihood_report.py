"""The cheapest report that has an error bar: the whole log-likelihood, and nothing else."""

from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array, Counter
from .._estimators.windows import Windows, likelihood_variance, resampled, start_windows
from .._filtering.filter import Step
from .._filtering.running_sum import RunningSum
from .._kernels.transition import Context, Move
from .._results.readings import without_error
from .report import Conclusion, Finished, Followed, Report

NAME = "log_likelihood"


class _State(NamedTuple):
    total: RunningSum
    windows: Windows
    weights: Array


@dataclass(frozen=True)
class LikelihoodReport(Report):
    """Its reading is the running total. Its extra is the last step's variance."""

    @property
    def needs_moves(self) -> bool:
        return False

    @property
    def checks_density(self) -> bool:
        return False

    def start(self, context: Context, step: Step) -> Followed:
        state = _State(
            total=RunningSum(value=step.increment, lost=context.backend.zeros(())),
            windows=start_windows(context.backend, context.n),
            weights=step.cloud.weights.value,
        )
        return Followed(state=state, record=step.increment, fault=0)

    def advance(
        self, context: Context, state: _State, step: Step, t: Counter, move: Move | None
    ) -> Followed:
        windows = context.backend.control.cond(
            step.resampling.happened,
            lambda: resampled(context.backend, state.windows, state.weights, step.resampling),
            lambda: state.windows,
        )
        total = state.total.plus(step.increment)
        state = _State(total=total, windows=windows, weights=step.cloud.weights.value)
        return Followed(state=state, record=total.value, fault=0)

    def conclude(self, context: Context, run: Finished) -> Conclusion:
        backend = context.backend
        return Conclusion(
            readings={NAME: without_error(backend, backend.control.stack(run.records))},
            extra=likelihood_variance(backend, run.last.windows, run.last.weights),
        )
