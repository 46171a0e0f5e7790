"""Runs a series with whatever the user has left to the library: the guide, N, or both."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import count
from typing import Any

from .._backend import Backend, is_readable, make_key, named_leaves, to_host
from .._batching.batched import BatchLayout, at_once, under
from .._feynman_kac.preparing import Owners, checked_takers
from .._filtering.filter import FilterSettings
from .._guiding.steering import Steered, Twisted
from .._guiding.trial import Learner
from .._inputs.faults import Fault
from .._inputs.series import length_of, series
from .._inputs.series_batch import SeriesBatch, aligned
from .._results.optional import progress_bar
from .._results.outcome import Outcome, warn_of
from ..models._parameters import bind, is_data
from ..models._protocol import Model
from .job import Report, run
from .sizing import chosen_n, described, excess_of

_TRIAL_N = 128  # the most particles of a replicate; a trial then takes about as long as a pilot
_LEARNING_STREAM = 3  # a run folds its key with 0 and 1, and a simulation with 2


def checked_guide(guide: object, proposal: object, obstacle: str = "") -> bool | None:
    """Return ``guide=``, with None only if one may still be learnt, which an `obstacle` bars."""
    if guide not in (None, True, False):
        raise TypeError(f"guide must be True, False or None, got {guide!r}.")
    obstacle = "proposal=" if proposal is not None else obstacle
    if guide and obstacle:
        raise ValueError(
            f"A learnt guide does not work with {obstacle}. Leave out it or guide=True."
        )
    return None if guide is None and not obstacle else bool(guide)


def learnt(
    report: Report,
    settings: FilterSettings,
    model: Model,
    observations: Any,
    inputs: Any,
    rng: Any,
    progress: bool = False,
    *,
    is_one_step: bool,
) -> tuple[FilterSettings, Any]:
    """Return the settings and the proposal under a guide, or as they are if none helps.

    A filter's means must not lean on later data, so its guide looks `is_one_step` ahead.
    """
    ys, home, _ = series(observations, rng)
    given = inputs is not None
    takers = checked_takers(given, model, None, report.takers(given), report.unused)
    key, backend = make_key(rng, home)
    with backend.running(), progress_bar(progress, None, "pilot") as tick:
        ys, us, seen = aligned(home, ys, inputs, report.ahead)
        if backend.control.is_traced((key, ys, us)):
            raise TypeError("A guide cannot be learnt inside jit. Leave guide= out there.")
        data = SeriesBatch(ys, us, to_host(seen), None, length_of(ys))
        data = data.first(settings.forecast_from) if settings.forecast_from else data
        numbers = count(1)
        # A built-in model enters as data, as in an ordinary run.
        fixed, owners = (
            (None, {"model": bind(backend, model)}) if is_data(type(model)) else (model, {})
        )

        @cache
        def program(task: Callable[..., Any], n: int) -> Callable[..., Any]:
            static = backend, replace(settings, n=n, forecast_from=None), takers
            return backend.control.compile(_task, task, static, fixed)

        def run_task(task: Callable[..., Any], n: int, *arguments: Any) -> Any:
            if tick is not None:
                tick()
            own = key.fold(_LEARNING_STREAM).fold(next(numbers))
            return program(task, n)(owners, data, own, *arguments)

        found = Learner(run_task, backend, min(settings.n, _TRIAL_N), is_one_step).best()
    if found is None:
        return settings, None
    return replace(settings, kind=Steered if is_one_step else Twisted), found.guide


def _task(
    task: Callable[..., Any],
    static: tuple[Backend, FilterSettings, tuple[str, ...]],
    fixed: Any,
    owners: Owners,
    data: SeriesBatch,
    *rest: Any,
) -> Any:
    """Do a task on one model and its series. This is what gets compiled."""
    layout, owners = BatchLayout(*static, 1, data), {"model": fixed, "proposal": None} | owners
    return task(lambda kind, guide: at_once(layout.of_kind(kind), under(owners, guide)), *rest)


def run_as_asked(
    report_for: Callable[[FilterSettings], Report],
    settings: FilterSettings,
    model: Model,
    proposal: Any,
    *given: Any,
    tolerance: float | None,
    guide: bool | None,
    is_one_step: bool = True,
) -> Outcome:
    """Learn any guide, choose N if there is a `tolerance`, run, and warn of the flags.

    `given` are the observations, the inputs, `rng` and `progress`.
    """
    if tolerance is None and not guide:
        outcome = run(report_for(settings), settings, model, proposal, *given)
        warn_of(outcome)
        return outcome
    report, numbers = report_for(settings), count(1)

    def learn() -> bool:
        nonlocal settings, proposal
        settings, proposal = learnt(report, settings, model, *given, is_one_step=is_one_step)
        return proposal is not None

    def at(n: int, pilot: int = 0) -> Outcome:
        own = replace(settings, n=n)
        return run(report_for(own), own, model, proposal, *given, pilot=pilot)

    def excess(tolerance: float, n: int) -> float:
        try:
            found = at(n, next(numbers))
        except ValueError as error:
            if getattr(error, "fault", None) is not Fault.NO_FIT:
                raise
            return math.inf  # with more particles, some may fit
        if not all(is_readable(x) for _, x in named_leaves(found.flags)):
            raise TypeError("N cannot be chosen inside jit. Give n_particles there.")
        return excess_of(found, tolerance)

    n = settings.n
    if guide:
        learn()
    if tolerance is not None:
        if getattr(report, "estimator", True) is None:
            raise TypeError(
                "Without an estimator there is no error to choose N by. Give n_particles."
            )
        steps = length_of(series(given[0], given[2]).values) + report.ahead
        n = chosen_n(partial(excess, tolerance), learn if guide is None else None, steps)
    outcome = at(n)
    warn_of(outcome)
    method = described(n, settings.kind is not None, proposal is not None)
    estimates = {name: replace(x, _method=method) for name, x in outcome.estimates.items()}
    return outcome._replace(estimates=estimates)
