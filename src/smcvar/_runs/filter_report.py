"""The report of a filter: its means and its log-likelihood, with their errors.

A step only takes the weighted means and hands their flows to the estimator. The variances come
a block at a time, and the flags for the whole series at once. A stream is a series of one step.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array, Backend, Counter, Predicate, map_tree
from .._checks.audit import Reliance
from .._estimators import reliability
from .._estimators.auto import checked_choice
from .._estimators.base import Estimator, EstimatorState, Note
from .._estimators.forgetting import Watch, start_watch, stuck_flags, watched
from .._estimators.means import form_of, make_flows, mean_reading, plain_values, weighted_means
from .._estimators.quantiles import Levels, check_levels, checked_function
from .._estimators.reliability import LikelihoodRecord
from .._filtering.filter import FilterSettings, Step
from .._filtering.running_sum import RunningSum
from .._filtering.weights import Weights, normalize
from .._inputs import states
from .._inputs.faults import Fault
from .._inputs.functions import evaluate
from .._inputs.states import States, TestFunction
from .._kernels.transition import Context, Move
from .._results.estimate import Estimate, FilterResult
from .._results.flags import Flag
from .._results.readings import Reading, likelihood_reading, without_error
from ..models._protocol import check_model, optional_method
from .report import Conclusion, Finished, Followed, Report


class FilterState(NamedTuple):
    """What a filter's report carries from step to step."""

    log_likelihood: RunningSum
    estimator: EstimatorState
    like: States
    """No values of the test function, in its form."""


class Measured(NamedTuple):
    """The means under one set of weights."""

    means: tuple[Any, ...]
    """The `Means` of each thing averaged, the test function last. Without an estimator, values."""
    note: Note
    """After `read`, the estimator's variances."""
    ess: Array


class FilterRecord(NamedTuple):
    """A step's results."""

    filtered: Measured
    """Of the particles too, which set the lag of the log-likelihood. One walk serves both."""
    predicted: Measured | None
    log_likelihood: Array
    resampled: Predicate


class Troubles(NamedTuple):
    """What the flags of later steps need to know about earlier ones."""

    ess: Array
    degeneracy: Array
    likelihood: LikelihoodRecord
    watch: Watch


@dataclass(frozen=True, kw_only=True)
class FilterReport(Report):
    """The options of `particle_filter` that do not bear on the particles."""

    estimator: Estimator | None
    function: TestFunction | None
    levels: Levels | None
    predicted: bool
    wants_check: bool

    @property
    def checks_density(self) -> bool:
        return self.wants_check

    @property
    def reliance(self) -> Reliance:
        return Reliance.NONE if self.estimator is None else self.estimator._reliance

    @property
    def needs_moves(self) -> bool:
        return self.estimator is not None

    @property
    def chooses_rank(self) -> bool:
        return self.estimator is not None and self.estimator._chooses_rank

    def refuse_early(self, context: Context) -> None:
        if self.estimator is not None:
            self.estimator._refuse_early(context, context.n)
            if self.levels is not None:
                check_levels(context.backend, self.levels, context.n, context.length)

    def block_size(self, n: int) -> int | None:
        return None if self.estimator is None else self.estimator._block_size(n)

    def levels_of(self, name: str) -> Levels | None:
        return None if name == "log_likelihood" else self.levels

    def will_be_repeated(self, state: FilterState) -> Predicate:
        return (state.estimator.flags & int(Flag.RETRY)) != 0

    def start(self, context: Context, step: Step) -> Followed:
        backend, x = context.backend, step.cloud.particles
        own = None if self.estimator is None else self.estimator._start(context, x)
        total = RunningSum(value=step.increment, lost=backend.zeros(()))
        values = evaluate(backend, self.function, x, 0)
        own, record = self._record(context, own, step, 0, values, total)
        state = FilterState(
            log_likelihood=total, estimator=own, like=form_of(backend, values, self.levels)
        )
        return Followed(state=state, record=record, fault=0)

    def advance(
        self, context: Context, state: FilterState, step: Step, t: Counter, move: Move | None
    ) -> Followed:
        own, fault = state.estimator, 0
        if self.estimator is not None and move is not None:
            own, fault = self.estimator._update(context, own, move)
        total = state.log_likelihood.plus(step.increment)
        values = evaluate(context.backend, self.function, step.cloud.particles, t, like=state.like)
        own, record = self._record(context, own, step, t, values, total)
        state = FilterState(log_likelihood=total, estimator=own, like=state.like)
        return Followed(state=state, record=record, fault=fault)

    def _record(
        self,
        context: Context,
        own: EstimatorState,
        step: Step,
        t: Counter,
        values: States,
        total: RunningSum,
    ) -> tuple[EstimatorState, FilterRecord]:
        predicted = None
        if self.predicted:
            prior = normalize(context.backend, step.prior, t, Fault.PROPOSAL, Fault.NO_FIT)[0]
            predicted = self._measure(context, own, prior, values)[1]
        is_own = self.function is None and self.levels is None
        both = self.estimator is not None and not is_own
        averaged = (step.cloud.particles, values) if both else (values,)
        own, filtered = self._measure(context, own, step.cloud.weights, *averaged)
        return own, FilterRecord(
            filtered=filtered,
            predicted=predicted,
            log_likelihood=total.value,
            resampled=step.resampling.happened,
        )

    def _measure(
        self, context: Context, own: EstimatorState, weights: Weights, *averaged: States
    ) -> tuple[EstimatorState, Measured]:
        backend, w = context.backend, weights.value
        if self.estimator is None:
            mean = plain_values(backend, averaged[0], weights, self.levels)
            return own, Measured(means=(mean,), note=None, ess=weights.ess)
        # Only the test function's variance is reported, so only it needs the leverage.
        *others, values = averaged
        both = [weighted_means(backend, h, weights, published=True) for h in others]
        both.append(
            weighted_means(backend, values, weights, self.estimator._published, self.levels)
        )
        means, v, _ = zip(*both, strict=True)
        own, note = self.estimator._note(context, own, make_flows(backend, w, *v))
        return own, Measured(means=means, note=note, ess=weights.ess)

    def read(
        self, context: Context, state: FilterState, records: FilterRecord
    ) -> tuple[FilterState, FilterRecord]:
        if self.estimator is None:
            return state, records
        filtered, predicted = records.filtered, records.predicted
        k = filtered.means[0].value.shape[1]
        own, found = self.estimator._read(
            context, state.estimator, filtered.note, records.resampled, k
        )
        if predicted is not None:
            aside = self.estimator._read_aside(context, state.estimator, predicted.note)
            too_short = (found.likelihood.flags & int(Flag.LAG))[:, None]  # for the predictor too
            aside = aside._replace(flags=aside.flags | too_short)
            predicted = predicted._replace(note=found._replace(means=aside))
        records = records._replace(filtered=filtered._replace(note=found), predicted=predicted)
        return state._replace(estimator=own), records

    def conclude(self, context: Context, run: Finished) -> Conclusion:
        records = run.records
        if self.block_size(context.n) is None:
            records = context.backend.control.stack(records)
        return self.assess(context, run.first, no_troubles(context, run.particles), records)[1]

    def assess(
        self, context: Context, state: FilterState, earlier: Troubles, records: FilterRecord
    ) -> tuple[Troubles, Conclusion]:
        """The readings of a stretch of steps that have been read."""
        backend, xp, n = context.backend, context.backend.xp, context.n
        filtered, predicted, total, resampled = records
        ess, like = backend.cast(filtered.ess), state.like
        if self.estimator is None:
            readings = {
                name: without_error(backend, states.from_rows(backend, measured.means[0], like))
                for name, measured in (("filtered", filtered), ("predicted", predicted))
                if measured is not None
            }
            readings["log_likelihood"] = without_error(backend, total)
            return earlier, Conclusion(readings, extra=(ess, resampled), watch=earlier.watch)

        previous = reliability.shifted(backend, earlier.ess, ess)
        ess_before, judged = (
            xp.where(resampled, float(n), previous),
            reliability.sustained_ess(backend, previous, ess),
        )
        level = reliability.degeneracy(backend, earlier.degeneracy, ess_before, ess, judged)
        spread, likelihood = filtered.means[0].spread, filtered.note.likelihood
        own = filtered.note.means.value[:, : spread.shape[1]]
        watch, stuck = watched(backend, earlier.watch, filtered.means[0], own, ess, resampled)
        stuck = stuck_flags(backend, stuck, level)
        degenerate = reliability.degeneracy_flags(backend, level) | stuck
        readings = {"filtered": _reading(backend, filtered, degenerate, like)}
        if predicted is not None:
            before = xp.maximum(
                reliability.shifted(backend, earlier.degeneracy, level),
                reliability.degeneracy_of(backend, predicted.ess),
            )
            readings["predicted"] = _reading(
                backend, predicted, reliability.degeneracy_flags(backend, before) | stuck, like
            )

        harm = reliability.harm_flags(backend, level, likelihood.degrees is not None)
        record, flags = reliability.likelihood_flags(
            backend,
            earlier.likelihood,
            likelihood._replace(flags=likelihood.flags | harm),
            fatal=reliability.fatal_flags(backend, ess),
            next_noise=reliability.merging_noise(backend, own, spread, ess, n),
            resampled=resampled,
        )
        readings["log_likelihood"] = likelihood_reading(
            backend, total, likelihood.value, flags | stuck, likelihood.degrees
        )
        later = Troubles(ess=ess[-1], degeneracy=level[-1], likelihood=record, watch=watch)
        return later, Conclusion(readings=readings, extra=(ess, resampled), watch=watch)


def _reading(backend: Backend, measured: Measured, flags: Array, like: States) -> Reading:
    """That of the test function, which has the last columns of the variances."""
    means = measured.means[-1]
    variance = map_tree(lambda x: x[:, -means.value.shape[1] :], measured.note.means)
    return mean_reading(backend, means, variance, flags, like)


def no_troubles(context: Context, particles: States) -> Troubles:
    """Before the first step."""
    backend = context.backend
    return Troubles(
        ess=backend.full((), context.n),
        degeneracy=backend.zeros(()),
        likelihood=reliability.clean_likelihood_record(backend),
        watch=start_watch(backend, states.width(particles)),
    )


def checked_report(
    settings: FilterSettings,
    *,
    model: Any,
    proposal: Any,
    function: Any,
    estimator: object,
    predicted: bool,
) -> FilterReport:
    """The report, from the arguments of a public function."""
    check_model(model, proposal)
    function, levels = checked_function(function)
    chosen, wants_check = None, False
    if estimator is not None:
        has_density = optional_method(model, "log_transition") is not None
        choice = checked_choice(estimator, has_density, settings.scheme)
        chosen, wants_check = choice.at(settings.n, settings.ess_threshold), choice.checks_density
    return FilterReport(
        estimator=chosen,
        function=function,
        levels=levels,
        predicted=bool(predicted),
        wants_check=wants_check,
    )


def make_result(estimates: dict[str, Estimate], ess: Array, resampled: Array) -> FilterResult:
    """From the estimates and the extra of a filter's report."""
    return FilterResult(
        filtered=estimates["filtered"],
        log_likelihood=estimates["log_likelihood"],
        predicted=estimates.get("predicted"),
        ess=ess,
        resampled=resampled,
    )
