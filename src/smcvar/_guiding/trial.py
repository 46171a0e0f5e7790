"""Learns guides in rounds, and keeps the best only if it beats the blind filter.

A guide that is too narrow looks calm and is wrong, so none is judged by the variance that it
reports. Each runs a few replicates in lockstep instead. The likelihood is unbiased, so a mean
log-likelihood that lies δ below the best one betrays a variance of at least 2 δ.

What is found is logged, at the level INFO of the logger "smcvar".
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from .._backend import HOST, Backend, Key, Tick, as_refusal, backend_of, to_host
from .._batching.batched import BatchLayout, at_once
from .._batching.choice import LOG
from .._batching.paths import run_lockstep
from .._filtering.filter import FilterSettings
from .._inputs.controls import rows_of
from .._inputs.series_batch import SeriesBatch
from ..models._parameters import bind, is_data
from .backward import guide_for
from .pilot import census, pilot
from .regression import coefficients, local_model
from .steering import Guide, Twisted, blank_guide

MOST_COMPONENTS, MOST_DRAWS = 20, 200
"""The largest state and step to guide. The fit of log g costs the sixth power of the first."""
_MOST_STORED = 2**27  # numbers in a pilot's record, which is a gigabyte
_CENSUS_N = 211  # a prime, so that no other axis of a draw is likely to be as long
_PILOT_N = 200, 2000
# Particles for each unknown of the two regressions. Counts leave the first one much noise.
_PER_SLOPE, _PER_COEFFICIENT = 40, 8
_REPLICATES, _TRIAL_N = 16, 128  # the variance is then known to a third, in about a pilot's time
_COST = 2.0  # of a guided step, in blind ones
_MOST_ROUNDS = 8
_PROGRESS = 0.5  # a round that does not halve the variance has gained nothing beyond noise
_AMPLE = 0.1  # from a loss this small, one such round ends the search. Otherwise it takes two
_SMALL = 0.01  # from a loss this small, a second round is the last: N = 1000 has an error of 0.025
_NEGLIGIBLE = 1e-10  # a variance that leaves nothing to improve
_OVERCONFIDENT = 5.0  # times the reported variance; 16 right replicates never spread so much


class Candidate(NamedTuple):
    """A filter on trial, and the mean and variance of its log-likelihoods."""

    guide: Guide | None
    mean: float
    variance: float

    def loss(self, rivals: list["Candidate"]) -> float:
        """Return the variance that is seen or betrayed, times the cost."""
        shortfall = max(
            x.mean - self.mean - 3 * math.sqrt((x.variance + self.variance) / _REPLICATES)
            for x in rivals
        )
        loss = max(self.variance, 2 * shortfall) * (1.0 if self.guide is None else _COST)
        return loss if math.isfinite(self.variance) else math.inf


def _task(
    task: Callable[..., Any],
    static: tuple[Backend, FilterSettings, tuple[str, ...]],
    fixed: Any,
    owners: Any,
    data: SeriesBatch,
    *rest: Any,
) -> Any:
    """Make the Feynman–Kac model, and hand it to a task. This is the unit that gets compiled."""
    layout, owners = BatchLayout(*static, _REPLICATES, data), {"model": fixed} | owners
    if task is run_lockstep:
        return run_lockstep(at_once(layout, owners), *rest)[0]
    return task(layout.model(owners, rows_of(layout.backend, data.us)), data, *rest)


class Learner:
    """The pilots and the trials for one model on one series."""

    def __init__(
        self, layout: BatchLayout, model: Any, key: Key, is_one_step: bool, tick: Tick
    ) -> None:
        self._tick = tick
        self._layout, self._key, self._is_one_step, self._runs = layout, key, is_one_step, 0
        is_built_in = is_data(type(model))  # it then enters as data, as in an ordinary run
        self._fixed = None if is_built_in else model
        self._owners = {"model": bind(layout.backend, model)} if is_built_in else {}
        self._programs: dict[object, Callable[..., Any]] = {}

    def _run(self, task: Callable[..., Any], n: int, guide: Guide | None, *rest: Any) -> Any:
        layout, kind = self._layout, None if guide is None else Twisted
        if (task, kind) not in self._programs:
            settings = replace(layout.settings, n=n, kind=kind)
            static = layout.backend, settings, layout.takers
            self._programs[task, kind] = layout.backend.control.compile(
                _task, task, static, self._fixed
            )
        self._runs += 1
        if self._tick is not None:
            self._tick()
        owners, key = self._owners | {"proposal": guide}, self._key.fold(self._runs)
        return self._programs[task, kind](owners, layout.data, key, *rest)

    def _tried(self, guide: Guide | None) -> Candidate:
        found = self._run(run_lockstep, min(self._layout.settings.n, _TRIAL_N), guide)
        values, reported, flags = (
            to_host(x).astype(float) for x in (found.value, found.variance, found.flags)
        )
        if not HOST.xp.isfinite(values).all():
            return Candidate(guide, -math.inf, math.inf)
        variance, rounding = values.var(ddof=1), (100 * self._layout.backend.eps * values[0]) ** 2
        is_calm = variance > _OVERCONFIDENT * abs(reported.mean()) + max(rounding, _NEGLIGIBLE)
        is_deceptive = guide is not None and is_calm and (flags == 0).mean() > 0.5
        return Candidate(guide, values.mean(), math.inf if is_deceptive else variance)

    def _improved(self, guide: Guide, n: int, threshold: float) -> Guide:
        backend = self._layout.backend
        wide = backend_of(backend.zeros((), backend.wide_float))
        wide = wide.compiled() if backend.control.staged else wide
        record, log_psi = self._run(pilot, n, guide, backend.full((), threshold))
        if self._is_one_step:
            record = record._replace(log_weights=record.log_weights - log_psi)
        with wide.on_one_thread():
            found = wide.control.compile(_fitted, wide, backend.eps, self._is_one_step)(record)
        return bind(backend, found)

    def _rounds(self, candidates: list[Candidate], guide: Guide, n: int, threshold: float) -> None:
        """Add the guides that follow from a first pilot with this threshold."""
        own: list[Candidate] = []
        idle = 0
        while idle < 2 and len(own) < _MOST_ROUNDS:
            try:
                guide = self._improved(guide, n, 0.5 if own else threshold)
                own.append(self._tried(guide))
            except Exception as error:
                LOG.info("A pilot failed: %s", as_refusal(error))
                break
            *earlier, now = (x.loss(own) for x in own)
            idle = 0 if now < _PROGRESS * min(earlier, default=math.inf) else idle + 1
            is_settled = earlier and (now < _SMALL or (idle and min(earlier) < _AMPLE))
            if now < _NEGLIGIBLE or is_settled:
                break
        candidates += own

    def best(self) -> tuple[Guide | None, str]:
        """Return the guide to use, if any, and the reason."""
        backend, length = self._layout.backend, self._layout.data.length
        draws, is_mixed, is_kept = map(to_host, self._run(census, _CENSUS_N, None))
        d, k = is_kept.shape[1], int(draws.max())
        n = max(_PER_SLOPE * (1 + d + k), _PER_COEFFICIENT * coefficients(d, k), _PILOT_N[0])
        n = min(n, _PILOT_N[1])
        if is_mixed.any():
            return None, f"at step {is_mixed.argmax()}, one particle's draws move another"
        if k == 0:
            return None, "the model makes no normal, gamma or count draw for each particle"
        if d > MOST_COMPONENTS or k > MOST_DRAWS or length * n * (2 * d + k) > _MOST_STORED:
            return None, f"{length} steps of {d} components and {k} draws are too large"
        candidates = [self._tried(None)]
        # Resampling soon leaves a constant part no spread to regress on. So also start without it.
        for threshold in (0.5, 0.0) if is_kept.all(axis=0).any() else (0.5,):
            self._rounds(candidates, blank_guide(backend, length, d, k), n, threshold)
        blind, *_ = losses = [x.loss(candidates) for x in candidates]
        least = min(losses[1:], default=math.inf)
        reason = f"its variance times its cost is {least:.2g}, and the blind filter's {blind:.2g}"
        return candidates[losses.index(min(losses))].guide, reason


def _fitted(backend: Backend, eps: float, is_one_step: bool, record: Any) -> Guide:
    return guide_for(backend, is_one_step, local_model(backend, eps, record))
