"""The reports of the two smoothers. Each hands its steps to the method that suits the state."""

from dataclasses import dataclass
from typing import Any

from .._backend import Counter, Predicate
from .._checks.audit import Reliance
from .._estimators.pairs import PairState
from .._estimators.quantiles import Levels, check_levels
from .._filtering.step import Step
from .._inputs.settings import check_memory
from .._kernels.transition import Context, Move
from .._results.flags import Flag
from .._smoothing.choice import KernelChoice
from .._smoothing.factored_marginals import FactoredMarginals, backward_pass
from .._smoothing.functionals import Marginal
from .._smoothing.marginals import Summary, marginal_reading
from .._smoothing.online import OnlineSmoother, OnlineState
from .._smoothing.sampled_marginals import SampledForward, SampledMarginals
from .._smoothing.sums import assess_sum, no_sum_troubles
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
        paths = getattr(state, "paths", state)
        return (paths.flags & int(Flag.RETRY)) != 0 if isinstance(paths, PairState) else None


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
        state, record = method.start(context, step.cloud)
        return Followed(state=state, record=record, fault=0)

    def advance(
        self, context: Context, state: Any, step: Step, t: Counter, move: Move | None
    ) -> Followed:
        method = self._method(isinstance(state, SampledForward))
        return Followed(*method.advance(context, state, move))

    def conclude(self, context: Context, run: Finished) -> Conclusion:
        if isinstance(run.last, SampledForward):
            method = self._method(True)
            found, fault = method.backward(context, run.last, run.records, run.tick, run.replay)
        else:
            found, fault = backward_pass(context, run.records, self.summary, run.tick), 0
        return Conclusion({NAME: marginal_reading(context.backend, context.n, found)}, fault=fault)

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
        state, record = self.smoother.start(context, step.cloud)
        return Followed(state=state, record=record, fault=0)

    def advance(
        self, context: Context, state: OnlineState, step: Step, t: Counter, move: Move | None
    ) -> Followed:
        assert move is not None
        return Followed(*self.smoother.advance(context, state, move))

    def conclude(self, context: Context, run: Finished) -> Conclusion:
        backend = context.backend
        troubles = no_sum_troubles(backend, run.first.total.value)
        return Conclusion(
            {
                NAME: assess_sum(
                    backend, troubles, backend.control.stack(run.records), run.first.like
                )[1]
            }
        )
