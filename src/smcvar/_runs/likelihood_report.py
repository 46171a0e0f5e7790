"""The cheapest report that has an error bar: the whole log-likelihood, and nothing else."""

from dataclasses import dataclass

from .._backend import Array, Counter, Flags
from .._estimators.windows import Windows, likelihood_variance, resampled, start_windows
from .._filtering.filter import Step
from .._kernels.transition import Context
from .._results.outcome import Diagnosis, Outcome
from .job import Report
from .loop import Loop


@dataclass(frozen=True)
class LikelihoodReport(Report):
    """Its outcome has no estimates, and its extra is the log-likelihood and its variance."""

    def outcome(self, context: Context, loop: Loop) -> Outcome:
        backend, first = context.backend, loop.start()

        def read(
            state: tuple[Windows, Step], step: Step, t: Counter
        ) -> tuple[tuple[Windows, Step], Flags]:
            windows, weights = state[0], state[1].cloud.weights.value
            windows = backend.control.cond(
                step.resampling.happened,
                lambda: resampled(backend, windows, weights, step.resampling),
                lambda: windows,
            )
            return (windows, step), step.fault

        started = (start_windows(backend, context.n), first), first.fault
        (windows, last), faults = loop.by_steps(first, started, read)
        faults = backend.control.stack(faults) | loop.infinite
        total: Array = backend.xp.where(
            backend.xp.any(faults != 0), backend.xp.nan, last.log_likelihood.value
        )
        variance = likelihood_variance(backend, windows, last.cloud.weights.value)
        return Outcome({}, {}, Diagnosis(last.cloud.particles, faults), (total, variance))
