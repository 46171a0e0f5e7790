"""Defines the two smoothers' reports. Each hands its steps to the method that suits the state."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

from .._backend import Counter, Flags, Predicate, Records, Tree
from .._checks.audit import Audit, audited, diagnose, start_audit
from .._estimators.forgetting import Impoverishment, no_impoverishment, standing_flags
from .._estimators.means import Summary
from .._estimators.pairwise import PairState
from .._estimators.quantiles import check_levels
from .._estimators.reliability import start_flags
from .._filtering.filter import Step
from .._filtering.weights import Cloud, made_finite
from .._inputs import states
from .._inputs.functions import Sources, function_takers
from .._inputs.settings import check_memory
from .._kernels.transition import Context, Move
from .._results.flags import Flag
from .._results.outcome import Outcome, conclude
from .._smoothing.factored_marginals import FactoredMarginals
from .._smoothing.factored_sums import FactoredSums
from .._smoothing.functionals import Additive, Marginal
from .._smoothing.kernel_choice import KernelChoice
from .._smoothing.marginals import marginal_estimate
from .._smoothing.online import online_method
from .._smoothing.sampled_marginals import SampledMarginals
from .._smoothing.sampled_sums import SampledSums
from .._smoothing.sum_flags import sum_estimate
from .._smoothing.watching import FilterDiagnostics, looked
from .job import Report
from .loop import Loop

_Method: TypeAlias = FactoredMarginals | SampledMarginals | FactoredSums | SampledSums


class _ForwardCarry(NamedTuple):
    """Holds what the forward pass carries from step to step."""

    state: Tree
    """The smoothing method keeps its own state here."""
    cloud: Cloud
    audit: Audit
    watch: Impoverishment


@dataclass(frozen=True, kw_only=True)
class _Smoothing(Report):
    kernel: KernelChoice

    def _forward(
        self, context: Context, loop: Loop, first: Step, method: _Method
    ) -> tuple[_ForwardCarry, Records, FilterDiagnostics, Flags]:
        """Return the last carry, the method's records, the filter's course and its faults."""
        backend, control = context.backend, context.backend.control

        def paths(carry: _ForwardCarry) -> Tree:
            return getattr(carry.state, "paths", carry.state)

        def kept(
            carry: _ForwardCarry, step: Step, record: object, fault: Flags
        ) -> tuple[_ForwardCarry, Tree]:
            flags = standing_flags(backend, carry.watch)
            course = FilterDiagnostics(step.cloud.weights.ess, step.resampling.happened, flags)
            return carry, (record, course, step.fault | fault)

        def read(carry: _ForwardCarry, step: Step, t: Counter) -> tuple[_ForwardCarry, Tree]:
            cloud, fault = made_finite(backend, step.cloud, t)
            move = Move(t, carry.cloud, cloud, step.resampling)
            audit = audited(context, carry.audit, move, step.prior)
            watch = looked(context, self.kernel, paths(carry), carry.watch, move)
            state, record, more = method.advance(context, carry.state, move)
            return kept(_ForwardCarry(state, cloud, audit, watch), step, record, fault | more)

        def will_be_repeated(carry: _ForwardCarry) -> Predicate:
            return (paths(carry).flags & int(Flag.RETRY)) != 0

        cloud, fault = made_finite(backend, first.cloud, 0)
        (state, record), x = method.start(context, cloud), cloud.particles
        carry = _ForwardCarry(
            state,
            cloud,
            start_audit(backend, x, context.checks_density),
            no_impoverishment(backend, states.width(x)),
        )
        may_stop = context.attempt is not None and isinstance(paths(carry), PairState)
        started = kept(carry, first, record, fault)
        carry, both = loop.by_steps(first, started, read, will_be_repeated if may_stop else None)
        records, course, faults = control.unzip(both)
        return carry, records, control.stack(course), control.stack(faults) | loop.infinite


@dataclass(frozen=True, kw_only=True)
class AllMarginals(_Smoothing):
    """Computes the result of `smooth`: the smoothed marginal at every step."""

    summary: Summary

    def takers(self, given: bool) -> list[str]:
        return function_takers(self.summary.function, given)

    def given(self, sources: Sources) -> Self:
        return replace(self, summary=self.summary.given(sources))

    def steps(self, length: int) -> int:
        return 2 * length - 1  # there and back

    def outcome(self, context: Context, loop: Loop) -> Outcome:
        backend, n, length, kernel = context.backend, context.n, context.length, self.kernel
        kernel.forward._refuse_early(context)
        work = f"Smoothing {length} steps with N = {n} particles"
        cure = "Use fewer particles, or smooth_online, whose memory does not grow."
        check_memory(backend, 4 * n * length, work, "their ancestors alone", cure)
        check_levels(backend, self.summary.levels, n, length)
        first, summary = loop.start(), self.summary
        method: SampledMarginals | FactoredMarginals = FactoredMarginals(summary, kernel.forward)
        if kernel.samples(context, first.cloud.particles):
            method = SampledMarginals(summary, kernel.rule, loop.replay)
        last, records, course, faults = self._forward(context, loop, first, method)
        loop.filter.streams.rewind(None)  # the last stretch, too, is replayed from its start
        means, fault = method.backward(context, last.state, records, loop.tick)
        x = last.cloud.particles
        reading = marginal_estimate(backend, n, means, course, summary.form(backend, x, length - 1))
        diagnosis = diagnose(context, last.audit, x, faults | fault, last.watch.lasted)
        return conclude(backend, n, {"smoothed": reading}, diagnosis, self.summary.levels)


@dataclass(frozen=True, kw_only=True)
class OneSum(_Smoothing):
    """Computes the result of `smooth_online`: one smoothed functional, updated at each step."""

    functional: Marginal | Additive

    def takers(self, given: bool) -> list[str]:
        return self.functional._takers(given)

    def given(self, sources: Sources) -> Self:
        return replace(self, functional=self.functional._given(sources))

    def steps(self, length: int) -> int:
        if isinstance(self.functional, Marginal) and self.functional.at >= length:
            raise ValueError(
                f"The marginal is at step {self.functional.at}, but the observations have only "
                f"{length} steps. Steps count from 0."
            )
        return length

    def outcome(self, context: Context, loop: Loop) -> Outcome:
        self.kernel.forward._refuse_early(context)
        backend, first = context.backend, loop.start()
        x = first.cloud.particles
        method = online_method(context, self.functional, self.kernel, x)
        last, records, course, faults = self._forward(context, loop, first, method)
        steps = backend.control.stack(records)
        troubles = start_flags(backend, x, tuple(steps.value.shape[1:]))
        reading = sum_estimate(backend, context.n, troubles, steps, course, last.state.like)[0]
        diagnosis = diagnose(context, last.audit, x, faults, last.watch.lasted)
        return conclude(backend, context.n, {self.functional._name: reading}, diagnosis)
