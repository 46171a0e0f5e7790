"""Smoothed means with error bars: every marginal at once, or one functional online."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._backend import Array, Backend, Tick
from .._estimators import reliability as trust
from .._estimators.base import check_callable
from .._estimators.means import Tracked
from .._filtering.step import Step
from .._inputs import series as _inputs
from .._kernels.transition import Context
from .._results.estimate import Estimate
from .._results.flags import Flag
from .._results.readings import Reading
from .._smoothing.forward import Forward
from .._smoothing.functionals import Additive, Marginal
from .._smoothing.marginals import Kept, backward_pass
from .._smoothing.online import OnlineSmoother
from ..models._protocol import check_model, require_methods
from . import loop as _run
from .loop import Carry

_NAME = "the smoothed mean"


@dataclass(frozen=True)
class _AllMarginals:
    estimator: Forward
    function: Callable[[Array], Array] | None

    def steps(self, length: int) -> int:
        return 2 * length - 1  # there and back

    def record(self, context: Context, carry: Carry, step: Step, t: Any) -> Kept:
        assert carry.tracked is not None
        (x, weights), paths = carry.tracked.cloud, carry.tracked.state
        core = None if paths.basis is None else paths.overlap.core
        flags = paths.flags | trust.present_flags(context.backend, carry.tracked.trust.scar)
        return Kept(
            x, weights.log, weights.ess, step.resampled, paths.birth, core, paths.added,
            paths.common, flags,
        )  # fmt: skip

    def conclude(
        self, context: Context, records: Any, length: int, tick: Tick
    ) -> tuple[dict[str, Reading], Any]:
        found, vector = backward_pass(context, records, length, self.function, tick)
        return {_NAME: Reading(*(x if vector else x[:, 0] for x in found[:4]))}, None


@dataclass(frozen=True)
class _Online:
    estimator: OnlineSmoother

    def steps(self, length: int) -> int:
        functional = self.estimator.functional
        if isinstance(functional, Marginal) and functional.at >= length:
            raise ValueError(
                f"The marginal is at step {functional.at}, but the observations have only {length} "
                "steps. Steps count from 0."
            )
        return length

    def record(self, context: Context, carry: Carry, step: Step, t: Any) -> Reading:
        assert carry.tracked is not None
        return smoothed_reading(context.backend, self.estimator, carry.tracked)

    def conclude(
        self, context: Context, records: Any, length: int, tick: Tick
    ) -> tuple[dict[str, Reading], Any]:
        return {_NAME: context.backend.stack(records)}, None


def checked_smoother(functional: Any, rank: Any, normalize: bool) -> OnlineSmoother:
    if not isinstance(functional, Marginal | Additive):
        raise TypeError(
            f"functional must be smcvar.Marginal(at) or smcvar.Additive(term), got {functional!r}."
        )
    return OnlineSmoother(functional, Forward(rank, bool(normalize)))


def smoothed_reading(backend: Backend, smoother: Any, tracked: Tracked) -> Reading:
    state = tracked.state
    value, variance = state.total.value, state.trust.variance
    if isinstance(smoother.functional, Marginal):
        waiting = (state.flags & int(Flag.ABSENT)) != 0
        value, variance = (backend.xp.where(waiting, math.nan, x) for x in (value, variance))
    return Reading(value, variance, None, state.flags)


def _smoothed(
    report: Any,
    model: Any,
    observations: Any,
    n_particles: int,
    proposal: Any,
    resampling: str,
    ess_threshold: float,
    rng: Any,
    progress: bool,
) -> Estimate:
    settings = _inputs.checked_filter(n_particles, resampling, ess_threshold)
    check_model(model, proposal)
    require_methods(model, "model", ("log_transition",), ", which smoothing needs")
    _inputs.checked_estimator(report.estimator, True, resampling)
    return _run.run(observations, settings, report, model, proposal, rng, progress)[0][_NAME]


def smooth(
    model: Any,
    observations: Any,
    n_particles: int,
    *,
    function: Callable[[Array], Array] | None = None,
    rank: int | str | None = "auto",
    proposal: Any = None,
    resampling: str = "multinomial",
    ess_threshold: float = 0.5,
    rng: Any = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the mean of ``function(X[t])`` given all the observations, for every t.

    This is FFBS. Its variance estimator is ours, and is measured, not proved. It keeps three
    numbers for each particle and step. `rank` is as for `Backward`, so vector and integer states
    cost N³ a step. The other parameters are those of `particle_filter`.
    """
    check_callable("function", function)
    report = _AllMarginals(Forward(rank, mixed=False), function)
    options = proposal, resampling, ess_threshold, rng, progress
    return _smoothed(report, model, observations, n_particles, *options)


def smooth_online(
    model: Any,
    observations: Any,
    n_particles: int,
    functional: Marginal | Additive,
    *,
    rank: int | str | None = "auto",
    normalize: bool = True,
    proposal: Any = None,
    resampling: str = "multinomial",
    ess_threshold: float = 0.5,
    rng: Any = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the mean of a functional of the path, given the observations up to each step.

    This is forward-only FFBS, whose memory does not grow with time. With ``rank=None,
    normalize=False`` the variance estimator is the published one. `rank` and `normalize` are as
    for `Backward`, and the other parameters are those of `particle_filter`.
    """
    report = _Online(checked_smoother(functional, rank, normalize))
    options = proposal, resampling, ess_threshold, rng, progress
    return _smoothed(report, model, observations, n_particles, *options)
