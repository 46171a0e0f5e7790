"""The reports of the two smoothers. Each hands its steps to the method that suits the state."""

from dataclasses import dataclass
from typing import Any

from .._backend import Counter, Predicate
from .._checks.audit import Reliance
from .._estimators.forgetting import is_stuck, start_watch
from .._estimators.pairwise import PairState
from .._estimators.quantiles import Levels, check_levels
from .._filtering.filter import Step
from .._inputs import states
from .._inputs.settings import check_memory
from .._kernels.transition import Context, Move
from .._results.flags import Flag
from .._smoothing.factored_marginals import FactoredMarginals, backward_pass
from .._smoothing.functionals import Marginal
from .._smoothing.kernel_choice import KernelChoice
from .._smoothing.marginals import Summary, marginal_reading
from .._smoothing.online import OnlineSmoother
from .._smoothing.sampled_marginals import SampledForward, SampledMarginals
from .._smoothing.sum_flags import assess_sum, no_sum_troubles
from .._smoothing.watching import looked
from .report import Conclusion, Finished, Followed, Report

NAME = "the smoothed mean"


@dataclass(frozen=True)
class _Smoothing(Report):
    kernel: KernelChoice

    @property
    def checks_density(self) -> bool:
        return not self.kernel.traces

    @property
    def reliance(self) -> Reliance:
        return self.kernel.reliance

    @property
    def chooses_rank(self) -> bool:
        return self.kernel.forward._chooses_rank

    def refuse_early(self, context: Context) -> None:
        self.kernel.forward._refuse_early(context, context.n)

    def will_be_repeated(self, state: Any) -> Predicate | None:
        paths = getattr(state[0], "paths", state[0])
        return (paths.flags & int(Flag.RETRY)) != 0 if isinstance(paths, PairState) else None

    def _started(self, context: Context, step: Step, state: Any, record: Any) -> Followed:
        watch = start_watch(context.backend, states.width(step.cloud.particles))
        return Followed((state, watch), (record, is_stuck(context.backend, watch)), 0)

    def _followed(self, context: Context, method: Any, both: Any, move: Move | None) -> Followed:
        assert move is not None
        state, watch = both
        watch = looked(context, self.kernel, getattr(state, "paths", state), watch, move)
        state, record, fault = method.advance(context, state, move)
        return Followed((state, watch), (record, is_stuck(context.backend, watch)), fault)


@dataclass(frozen=True)
class AllMarginals(_Smoothing):
    """That of `smooth`."""

    summary: Summary

    def steps(self, length: int) -> int:
        return 2 * length - 1  # there and back

    def levels_of(self, name: str) -> Levels | None:
        return self.summary.levels

    def refuse_early(self, context: Context) -> None:
        super().refuse_early(context)
        n, length = context.n, context.length
        work = f"Smoothing {length} steps with N = {n} particles"
        cure = "Use fewer particles, or smooth_online, whose memory does not grow."
        check_memory(context.backend, 4 * n * length, work, "their ancestors alone", cure)
        if self.summary.levels is not None:
            check_levels(context.backend, self.summary.levels, n, length)

    def start(self, context: Context, step: Step) -> Followed:
        method = self._method(self.kernel.samples(context, step.cloud.particles))
        return self._started(context, step, *method.start(context, step.cloud))

    def advance(
        self, context: Context, state: Any, step: Step, t: Counter, move: Move | None
    ) -> Followed:
        method = self._method(isinstance(state[0], SampledForward))
        return self._followed(context, method, state, move)

    def conclude(self, context: Context, run: Finished) -> Conclusion:
        backend, (last, watch) = context.backend, run.last
        records, stuck = backend.control.unzip(run.records)
        if isinstance(last, SampledForward):
            method = self._method(True)
            found, fault = method.backward(context, last, records, run.tick, run.replay)
        else:
            found, fault = backward_pass(context, records, self.summary, run.tick), 0
        reading = marginal_reading(backend, context.n, found, backend.control.stack(stuck))
        return Conclusion({NAME: reading}, fault=fault, watch=watch)

    def _method(self, samples: bool) -> Any:
        if samples:
            return SampledMarginals(self.summary, self.kernel.rule)
        return FactoredMarginals(self.kernel.forward)


@dataclass(frozen=True)
class OneSum(_Smoothing):
    """That of `smooth_online`."""

    smoother: OnlineSmoother

    def takers(self, given: bool) -> list[str]:
        return self.smoother.functional._takers(given)

    def steps(self, length: int) -> int:
        functional = self.smoother.functional
        if isinstance(functional, Marginal) and functional.at >= length:
            raise ValueError(
                f"The marginal is at step {functional.at}, but the observations have only {length} "
                "steps. Steps count from 0."
            )
        return length

    def start(self, context: Context, step: Step) -> Followed:
        return self._started(context, step, *self.smoother.start(context, step.cloud))

    def advance(
        self, context: Context, state: Any, step: Step, t: Counter, move: Move | None
    ) -> Followed:
        return self._followed(context, self.smoother, state, move)

    def conclude(self, context: Context, run: Finished) -> Conclusion:
        backend, (last, watch) = context.backend, run.last
        troubles = no_sum_troubles(backend, context.n, last.total.value)
        steps, stuck = backend.control.stack(run.records)
        reading = assess_sum(backend, troubles, steps, stuck, last.like)[1]
        return Conclusion({NAME: reading}, watch=watch)
