"""Drive a filter and its report through a whole series."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from .._backend import (
    Array,
    Counter,
    Flags,
    Key,
    Predicate,
    Tick,
    make_key,
    to_host,
)
from .._checks.audit import Reliance, verdict_flags
from .._estimators.forgetting import stuck_part
from .._filtering.filter import FilterSettings
from .._inputs import states
from .._inputs.controls import checked_inputs, pointing_to_inputs, rows_of
from .._inputs.faults import raise_first
from .._inputs.series import is_observed, is_ragged, length_of, refuse_infinite, series, step_of
from .._inputs.states import States
from .._inputs.times import time_problem
from .._results.estimate import Estimate
from .._results.findings import explain
from .._results.labels import STEPS, Times
from .._results.optional import progress_bar
from .._results.readings import asks_for_retry, complaint, finish
from .._warnings import warn
from ..models._controls import checked_takers
from .job import Carry, Job, ModelData, Stepper
from .report import Finished, Report


class _Attempt(NamedTuple):
    estimates: dict[str, Estimate]
    flags: dict[str, Array]
    extra: Any
    faults: Array
    verdict: Array
    watch: Any
    form: States
    """No particles, to name their parts by."""


class _Logged(NamedTuple):
    """What the loop keeps of a step."""

    record: Any
    fault: Flags
    verdict: Flags


def run(
    report: Report,
    *,
    model: Any,
    observations: Any,
    settings: FilterSettings,
    proposal: Any,
    rng: Any,
    progress: bool,
    inputs: Any,
    tell: Callable[[str], object] = warn,
) -> tuple[dict[str, Estimate], Any]:
    """Run to the end, raise any fault, and warn of any unreliable step.

    Returns the report's readings as estimates, and its extra. Warnings go to `tell`.
    """
    ys, home, labels = series(observations, rng)
    given = inputs is not None
    takers = checked_takers(given, model, proposal, report.takers(given), "sample_observation")
    us, steps = checked_inputs(inputs, length_of(ys), home), report.steps(length_of(ys))
    if problem := time_problem(observations, inputs):
        warn(problem)
    key, backend = make_key(rng, home)
    control = backend.control
    if control.staged and is_ragged(ys):
        raise ValueError(
            "The observations differ in shape from step to step, which JAX cannot compile. Pad "
            "them to one length, and pass a dict such as {'points': padded, 'count': counts}, so "
            "that the model can leave the padding out. A None among dicts needs every part to be "
            "a float."
        )
    job, data = Job(
        backend=backend,
        settings=settings,
        report=report,
        model=model,
        proposal=proposal,
        takers=takers,
        ragged=is_ragged(ys),
    ).split()
    if control.is_traced((key, ys, us, data)):
        job = replace(job, attempt=None)
    with backend.running(), pointing_to_inputs(us):
        observed = control.schedule(is_observed(backend, ys))
        while True:
            with progress_bar(progress, steps, "step") as tick:
                done = control.compile(_whole, job, tick)(data, key, ys, us, observed)
                faults = to_host(done.faults) if backend.readable(done.faults) else None
            if _may_be_repeated(job) and control.is_traced(done):
                job = replace(job, attempt=None)  # a tracer came in through the user's own model
                continue
            if faults is None:
                break
            raise_first(faults, states.part_names(done.form))
            if job.attempt is None or not _may_be_repeated(job) or not asks_for_retry(done.flags):
                if verdict := int(to_host(done.verdict)):
                    relied = job.reliance(data) is Reliance.FULL
                    tell(explain(verdict, relied, states.row_names(done.form)))
                part = partial(stuck_part, done.watch, done.form)
                if text := complaint(done.flags, part):
                    tell(text)
                break
            job = replace(job, attempt=job.attempt + 1)
    times = STEPS if labels is None else Times(labels)
    return {name: replace(x, _times=times) for name, x in done.estimates.items()}, done.extra


def _may_be_repeated(job: Job) -> bool:
    return job.report.chooses_rank and job.attempt is not None


def _whole(
    job: Job,
    tick: Tick,
    data: ModelData,
    key: Key,
    ys: Any,
    inputs: Any,
    observed: Sequence[Predicate] | None,
) -> _Attempt:
    """One attempt, with no look at the values: this is what gets compiled."""
    backend, control, report, length = job.backend, job.backend.control, job.report, length_of(ys)
    infinite = refuse_infinite(backend, ys)
    block = report.block_size(job.settings.n)
    stepper = Stepper(job, data, key, rows_of(backend, inputs), block or 1, length)

    def advance(carry: Carry, t: Counter) -> tuple[Carry, _Logged]:
        outcome = stepper.advance(
            carry, t, step_of(backend, ys, t), observed is None or observed[t]
        )
        return outcome.carry, _Logged(outcome.record, outcome.fault, outcome.carry.audit.verdict)

    def read(carry: Carry, logged: _Logged) -> tuple[Carry, _Logged]:
        state, kept = report.read(stepper.context, carry.state, logged.record)
        return carry._replace(state=state), logged._replace(record=kept)

    def replay(t: Counter, x: States, resampling: Any) -> States:
        y, seen = step_of(backend, ys, t), observed is None or observed[t]
        return stepper.filter.replay(stepper.filter_key.fold(t), t, x, resampling, y, seen)

    def give_up(carry: Carry) -> Predicate:
        return report.will_be_repeated(carry.state)

    first = stepper.start(step_of(backend, ys, 0), observed is None or observed[0])
    if tick is not None:
        tick()
    logged = _Logged(record=first.record, fault=first.fault, verdict=0)
    last = None
    if block is None:
        may_stop = _may_be_repeated(job) and give_up(first.carry) is not None
        carry, both = control.scan(
            advance, first.carry, logged, length, tick=tick, give_up=give_up if may_stop else None
        )
        last = carry.state
        records, *others = control.unzip(both)
        faults, verdicts = map(control.stack, others)
    else:
        size = control.records_that_fit(first.record, block)
        records, faults, verdicts = control.scan_blocks(
            advance, read, first.carry, logged, length, size=size, tick=tick
        )
    readings, extra, fault, watch = report.conclude(
        stepper.context,
        Finished(
            first=first.carry.state,
            last=last,
            records=records,
            tick=tick,
            replay=replay,
            particles=first.carry.cloud.particles,
        ),
    )
    faults, verdict = faults | infinite | fault, verdicts[-1]
    spoiled = backend.tuned.cumulative_max(faults)  # a fault spoils every later step too
    common = verdict_flags(backend, job.reliance(data), verdict, verdicts)
    both = {
        name: finish(backend, x, job.settings.n, spoiled, common, report.levels_of(name))
        for name, x in readings.items()
    }
    return _Attempt(
        estimates={name: x[0] for name, x in both.items()},
        flags={name: x[1] for name, x in both.items()},
        extra=extra,
        faults=faults,
        verdict=verdict,
        watch=watch,
        form=states.none_of(backend, first.carry.cloud.particles),
    )
