"""The particle filter, one observation at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from .._backend import Array, Backend, Key, make_key
from .._inputs import series as _inputs
from .._inputs.faults import raise_fault
from .._results.estimate import FilterResult
from .._results.optional import need
from .._results.readings import finish, warn_if_unreliable
from . import loop as _run
from .batch import checked_report, make_result
from .loop import Carry, Job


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
        self._report = checked_report(model, proposal, function, estimator, resampling, predicted)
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
            job, data = replace(job, attempt=None).split()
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
        result = make_result({name: x[0] for name, x in results.items()}, *rest)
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
