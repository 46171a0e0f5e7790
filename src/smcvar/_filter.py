"""The particle filter, over a whole series or one observation at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from . import _inputs, _run, _tracking
from ._backend import Array, Backend, Fault, Key, check_output, make_key, raise_fault
from ._estimators import trust
from ._estimators.base import Estimator
from ._estimators.flags import Flag
from ._filtering.step import Step
from ._filtering.weights import normalize
from ._kernels.transition import Context
from ._optional import need
from ._readings import Reading, finish, likelihood_reading, warn_if_unreliable
from ._results import FilterResult
from ._run import Carry, Job
from .models._protocol import check_model, optional_method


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

    def record(self, context: Context, carry: Carry, step: Step, t: Any) -> _Record:
        backend, estimator, tracked = context.backend, self.estimator, carry.tracked
        x, weights = carry.cloud
        values = prior = before = None
        if self.function is not None:
            values = check_output(
                backend, self.function(x), "function", t, x.shape[:1], vector=True
            )
        h = x if values is None else values
        if self.predicted:
            prior = normalize(backend, step.prior, t, Fault.PROPOSAL, Fault.NO_FIT)[0]
        if estimator is None or tracked is None:
            now = _tracking.bare(backend, h, weights.value)
            if prior is not None:
                before = _tracking.bare(backend, h, prior.value)
            likelihood = Reading(carry.log_likelihood, math.nan, None, int(Flag.ABSENT))
        else:
            now = _tracking.filtered(context, estimator, tracked, values)
            if prior is not None:
                before = _tracking.predicted(context, estimator, tracked, h, prior)
            flags = trust.cumulative_flags(backend, tracked.trust)
            variance = tracked.trust.variance
            likelihood = likelihood_reading(backend, carry.log_likelihood, variance, flags)
        return _Record(now, likelihood, before, weights.ess, step.resampled)

    def conclude(
        self, context: Context, records: Any, length: int
    ) -> tuple[dict[str, Reading], Any]:
        stacked = context.backend.stack(records)
        return stacked.readings(), (context.backend.cast(stacked.ess), stacked.resampled)


def _report(
    model: Any, proposal: Any, function: Any, estimator: Any, resampling: str, predicted: bool
) -> _Filtering:
    check_model(model, proposal)
    if function is not None and not callable(function):
        raise TypeError(f"function must be callable or None, got {function!r}.")
    if estimator is not None:
        has_density = optional_method(model, "log_transition") is not None
        estimator = _inputs.checked_estimator(estimator, has_density, resampling)
    return _Filtering(estimator, function, bool(predicted))


def _result(estimates: dict[str, Any], ess: Array, resampled: Array) -> FilterResult:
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
    report = _report(model, proposal, function, estimator, resampling, predicted)
    estimates, rest = _run.run(observations, settings, report, model, proposal, rng, progress)
    return _result(estimates, *rest)


def _one_step(job: Job, observed: bool, data: Any, key: Key, carry: Any, t: Any, y: Array) -> Any:
    backend = job.backend
    if carry is None:
        carry, step, record = _run.first_step(job, data, key, y, observed)
    else:
        t = backend.cast(t, backend.index) if backend.staged else t
        carry, step, record = _run.next_step(job, data, key, carry, t, y, observed)
    record = backend.as_arrays(record)
    results = {
        name: finish(backend, x, job.n, carry.fault) for name, x in record.readings().items()
    }
    rest = backend.asarray(record.ess), backend.asarray(record.resampled, backend.xp.bool)
    return backend.as_arrays(carry) if backend.staged else carry, step.ancestors, results, rest


class _Stream(NamedTuple):
    """All that a step changes, so that one assignment commits it."""

    t: int = 0
    home: Backend | None = None
    carry: Carry | None = None
    ancestors: Array | None = None
    warned: bool = False


class ParticleFilter:
    """`particle_filter`, one observation at a time, in constant memory.

    It takes the same options, and gives the same numbers for the same `rng`. The first
    observation decides the array library; if that is a plain number, `rng` does. A step that
    raises, or is interrupted, leaves the filter as it was. Pickling is for passing a filter
    between processes that run one version of smcvar, not for storing it.
    """

    def __init__(
        self,
        model: Any,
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
    ) -> None:
        self._settings = _inputs.checked_filter(n_particles, resampling, ess_threshold)
        self._report = _report(model, proposal, function, estimator, resampling, predicted)
        self._model, self._proposal, self._rng = model, proposal, rng
        self._stream = _Stream()
        self._keys: dict[str, tuple[Key, bool]] = {}
        self._programs: dict[tuple[Backend, bool], Any] = {}
        self._bar = need("tqdm.auto", "progress=True").tqdm(unit="step") if progress else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_programs": {}, "_bar": None}

    def _program(self, home: Backend, observed: bool) -> Any:
        if home.name not in self._keys:
            key, backend = make_key(self._rng, home)
            self._keys[home.name] = key, backend.staged
        key, staged = self._keys[home.name]
        if (home, observed) not in self._programs:
            backend = home.compiled() if staged else home
            job = Job(backend, *self._settings, self._report, self._model, self._proposal)
            job, data = replace(job, attempt=1).split()
            self._programs[home, observed] = backend.compile(_one_step, job, observed), data
        return *self._programs[home, observed], key

    def step(self, y: Any) -> FilterResult:
        """Take one observation. NaN or None is a missing one."""
        t, home, carry, _, warned = self._stream
        y, home = _inputs.observation(y, home, self._rng, t)
        with home.running():
            readable = home.readable(y)
            observed = not readable or bool(_inputs.is_observed(home, y[None, ...])[0])
            program, data, key = self._program(home, observed)
            carry, ancestors, results, rest = program(data, key, carry, t, y)
            if readable and carry.fault:
                raise_fault(int(carry.fault), t)
            if readable and not warned:
                warned = warn_if_unreliable({name: x[1] for name, x in results.items()}, t)
        result = _result({name: x[0] for name, x in results.items()}, *rest)
        if readable and not result.resampled:
            ancestors = None
        self._stream = _Stream(t + 1, home, carry, ancestors, warned)
        if self._bar is not None:
            self._bar.update()
        return result

    def _copy(self, part: Callable[[Carry], Array | None]) -> Array | None:
        _, home, carry, _, _ = self._stream
        x = None if carry is None else part(carry)
        return None if x is None or home is None else home.copy(x)

    @property
    def particles(self) -> Array | None:
        """A copy of the particles; None before the first step."""
        return self._copy(lambda carry: carry.cloud.particles)

    @property
    def log_weights(self) -> Array | None:
        """The logarithms of their normalised weights."""
        return self._copy(lambda carry: carry.cloud.weights.log)

    @property
    def ancestors(self) -> Array | None:
        """The index of each particle's parent, or None if the last step did not resample."""
        return self._copy(lambda _: self._stream.ancestors)
