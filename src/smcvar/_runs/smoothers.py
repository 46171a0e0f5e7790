"""Smoothed means with error bars: every marginal at once, or one functional online."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array, Counter, Flags, Predicate, Records, Tick
from .._estimators import reliability
from .._estimators.choice import check_backward_sampling
from .._estimators.pairs import PairState
from .._filtering.step import FilterSettings, Step, checked_settings
from .._inputs.settings import check_callable
from .._inputs.states import TestFunction
from .._kernels.transition import Context, Move
from .._results.estimate import Estimate
from .._results.flags import Flag
from .._smoothing.forward import Forward
from .._smoothing.functionals import Additive, Marginal
from .._smoothing.marginals import ForwardStep, backward_pass
from .._smoothing.online import (
    OnlineSmoother,
    OnlineState,
    assess_sum,
    checked_smoother,
    no_sum_troubles,
)
from ..models._protocol import check_model, require_methods
from .loop import run
from .report import Conclusion, Followed, Report

_NAME = "the smoothed mean"


class _ForwardState(NamedTuple):
    paths: PairState
    degeneracy: Array


@dataclass(frozen=True)
class _Smoothing(Report):
    """What the two smoothers' reports share: a forward pass of pair matrices."""

    forward: Forward

    @property
    def chooses_rank(self) -> bool:
        return self.forward._chooses_rank

    def refuse_early(self, context: Context) -> None:
        self.forward._refuse_early(context, context.n)

    def will_be_repeated(self, state: _ForwardState | OnlineState) -> Predicate:
        return (state.paths.flags & int(Flag.RETRY)) != 0


@dataclass(frozen=True)
class _AllMarginals(_Smoothing):
    function: TestFunction | None

    def steps(self, length: int) -> int:
        return 2 * length - 1  # there and back

    def start(self, context: Context, step: Step) -> Followed:
        paths = self.forward._start(context, step.cloud.particles)
        state = _ForwardState(paths=paths, degeneracy=context.backend.zeros(()))
        return self._keep(context, state, step, float(context.n), 0)

    def advance(
        self, context: Context, state: _ForwardState, step: Step, t: Counter, move: Move | None
    ) -> Followed:
        assert move is not None
        paths, fault = self.forward._update(context, state.paths, move)
        ess = move.ess_before(context)
        return self._keep(context, state._replace(paths=paths), step, ess, fault)

    def _keep(
        self,
        context: Context,
        state: _ForwardState,
        step: Step,
        ess_before: Array | float,
        fault: Flags,
    ) -> Followed:
        backend, (x, weights) = context.backend, step.cloud
        paths, flags = self.forward._weigh(backend, state.paths, weights.value)
        level = reliability.next_degeneracy(backend, state.degeneracy, ess_before, weights.ess)
        record = ForwardStep(
            particles=x,
            log_weights=weights.log,
            ess=weights.ess,
            resampled=step.resampling.happened,
            birth=paths.birth,
            core=None if paths.basis is None else paths.overlap.core,
            added=paths.added,
            common=paths.common,
            flags=flags | reliability.degeneracy_flags(backend, level),
        )
        return Followed(
            state=_ForwardState(paths=paths, degeneracy=level), record=record, fault=fault
        )

    def conclude(
        self, context: Context, first: _ForwardState, records: Records, length: int, tick: Tick
    ) -> Conclusion:
        return Conclusion({_NAME: backward_pass(context, records, length, self.function, tick)})


@dataclass(frozen=True)
class _Online(_Smoothing):
    smoother: OnlineSmoother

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
        state, record, fault = self.smoother.advance(context, state, move)
        return Followed(state=state, record=record, fault=fault)

    def conclude(
        self, context: Context, first: OnlineState, records: Records, length: int, tick: Tick
    ) -> Conclusion:
        backend = context.backend
        troubles = no_sum_troubles(backend, first.total.value)
        return Conclusion({_NAME: assess_sum(backend, troubles, backend.control.stack(records))[1]})


def _smoothed(report: _Smoothing, model: Any, settings: FilterSettings, **options: Any) -> Estimate:
    check_model(model, options["proposal"])
    require_methods(
        model,
        "model",
        ("log_transition",),
        ", which smoothing needs. A model whose noise is singular has none",
    )
    check_backward_sampling(repr(report.forward), True, settings.scheme)
    return run(report, model=model, settings=settings, **options)[0][_NAME]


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
    report = _AllMarginals(forward=Forward(rank, mixed=False), function=function)
    settings = checked_settings(n_particles, resampling, ess_threshold)
    return _smoothed(
        report,
        model,
        settings,
        observations=observations,
        proposal=proposal,
        rng=rng,
        progress=progress,
    )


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
    smoother = checked_smoother(functional, rank, normalize)
    report = _Online(forward=smoother.forward, smoother=smoother)
    settings = checked_settings(n_particles, resampling, ess_threshold)
    return _smoothed(
        report,
        model,
        settings,
        observations=observations,
        proposal=proposal,
        rng=rng,
        progress=progress,
    )
