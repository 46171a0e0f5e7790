"""The particle filter over a whole series."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array, Tick
from .._estimators import means as _tracking
from .._estimators import reliability as trust
from .._estimators.base import Estimator, check_callable
from .._filtering.step import Step
from .._filtering.weights import normalize
from .._inputs import series as _inputs
from .._inputs.faults import Fault, check_output, spread_constant
from .._kernels.transition import Context
from .._results.estimate import FilterResult
from .._results.flags import Flag
from .._results.readings import Reading, likelihood_reading
from ..models._protocol import check_model, optional_method
from . import loop as _run
from .loop import Carry


class _Record(NamedTuple):
    filtered: Reading
    log_likelihood: Reading
    predicted: Reading | None
    ess: Array
    resampled: Any

    def readings(self) -> dict[str, Reading]:
        return {name: x for name, x in self._asdict().items() if isinstance(x, Reading)}


@dataclass(frozen=True)
class _Filtering:
    estimator: Estimator | None
    function: Callable[[Array], Array] | None
    predicted: bool

    def steps(self, length: int) -> int:
        return length

    def record(self, context: Context, carry: Carry, step: Step, t: Any) -> _Record:
        backend, estimator, tracked = context.backend, self.estimator, carry.tracked
        x, weights = carry.cloud
        values = prior = before = None
        if self.function is not None:
            values = spread_constant(backend, self.function(x), x.shape[:1])
            values = check_output(backend, values, "function", t, x.shape[:1], vector=True)
        h = x if values is None else values
        if self.predicted:
            prior = normalize(backend, step.prior, t, Fault.PROPOSAL, Fault.NO_FIT)[0]
        if estimator is None or tracked is None:
            now = _tracking.bare(backend, h, weights.value)
            if prior is not None:
                before = _tracking.bare(backend, h, prior.value)
            likelihood = Reading(carry.log_likelihood.value, math.nan, None, int(Flag.ABSENT))
        else:
            now = _tracking.filtered(context, estimator, tracked, values)
            if prior is not None:
                before = _tracking.predicted(context, estimator, tracked, h, prior)
            flags = trust.cumulative_flags(backend, tracked.trust)
            variance = tracked.trust.variance
            likelihood = likelihood_reading(backend, carry.log_likelihood.value, variance, flags)
        return _Record(now, likelihood, before, weights.ess, step.resampled)

    def conclude(
        self, context: Context, records: Any, length: int, tick: Tick
    ) -> tuple[dict[str, Reading], Any]:
        stacked = context.backend.stack(records)
        return stacked.readings(), (context.backend.cast(stacked.ess), stacked.resampled)


def checked_report(
    model: Any, proposal: Any, function: Any, estimator: Any, resampling: str, predicted: bool
) -> _Filtering:
    check_model(model, proposal)
    check_callable("function", function)
    if estimator is not None:
        has_density = optional_method(model, "log_transition") is not None
        estimator = _inputs.checked_estimator(estimator, has_density, resampling)
    return _Filtering(estimator, function, bool(predicted))


def make_result(estimates: dict[str, Any], ess: Array, resampled: Array) -> FilterResult:
    both = estimates["filtered"], estimates["log_likelihood"]
    return FilterResult(*both, estimates.get("predicted"), ess, resampled)


def particle_filter(
    model: Any,
    observations: Any,
    n_particles: int,
    *,
    function: Callable[[Array], Array] | None = None,
    estimator: Any = "auto",
    proposal: Any = None,
    resampling: str = "multinomial",
    ess_threshold: float = 0.5,
    predicted: bool = False,
    rng: Any = None,
    progress: bool = False,
) -> FilterResult:
    """Run a particle filter, and estimate its Monte Carlo error from the same run.

    Parameters
    ----------
    model : object
        Anything with the methods of `smcvar.models.Model`.
    observations : array, list or pandas object
        Time is the first axis, and a step that is all NaN is missing. An array's library,
        device and floating dtype become those of the run.
    n_particles : int
        N, at least 2.
    function : callable, optional
        The test function, from states to shape ``(n,)`` or ``(n, k)``. The identity by default.
    estimator : "auto", estimator or None
        "auto" is `Sweep` if the model has ``log_transition`` and resampling is multinomial,
        and otherwise `Genealogy`. None gives no error bars. The choice never changes the values.
    proposal : object, optional
        For a guided filter, ``sample(rng, t, x_prev, y)`` and ``log_density(t, x_prev, x, y)``.
        For an auxiliary one, ``log_look_ahead(t, x_prev, y)``. To guide the first step too,
        ``sample_initial(rng, n, y)`` and ``log_initial(x, y)``.
    resampling : {"multinomial", "systematic", "stratified", "residual"}
        The scheme.
    ess_threshold : float
        Resample when the effective sample size is below this share of N; always if it is 1.
    predicted : bool
        Also estimate the mean before each observation.
    rng : int, generator, key or None
        A NumPy ``Generator`` gives the same draws on every array library.
    progress : bool
        Show a tqdm bar.

    Warns
    -----
    ReliabilityWarning
        Once, if any error bar is not to be trusted.
    """
    settings = _inputs.checked_filter(n_particles, resampling, ess_threshold)
    report = checked_report(model, proposal, function, estimator, resampling, predicted)
    estimates, rest = _run.run(observations, settings, report, model, proposal, rng, progress)
    return make_result(estimates, *rest)
