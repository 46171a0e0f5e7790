"""The particle filter, one observation at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

from .._backend import Array, Backend, Counter, Flags, Key, Snapshot, make_key, map_tree
from .._checks.audit import Reliance, verdict_flags
from .._estimators.forgetting import stuck_part
from .._filtering.filter import checked_settings
from .._inputs import states
from .._inputs.controls import checked_row, pointing_to_inputs, rows_of
from .._inputs.faults import raise_fault
from .._inputs.series import is_missing, observation, refuse_infinite_step
from .._results.estimate import Estimate, FilterResult
from .._results.optional import need
from .._results.readings import Reading, finish, warn_of_verdict, warn_once
from ..models._controls import checked_takers
from .filter_report import FilterReport, Troubles, checked_report, make_result, no_troubles
from .job import Carry, Job, ModelData, Stepper, reliance_of


class _Memory(NamedTuple):
    """The arrays that a stream keeps between steps."""

    carry: Carry
    troubles: Troubles
    fault: Flags
    """The first one so far. Only a stream inside someone's compiled code goes on after it."""


class _Answer(NamedTuple):
    memory: _Memory
    ancestors: Array | None
    estimates: dict[str, Estimate]
    flags: dict[str, Array]
    ess: Array
    resampled: Array


def _one_step(
    job: Job,
    observed: bool,
    data: ModelData,
    key: Key,
    memory: _Memory | None,
    t: Counter,
    y: Any,
    inputs: Any,
) -> _Answer:
    """Take a step, and read it as a block of one."""
    backend, control, report = job.backend, job.backend.control, job.report
    assert isinstance(report, FilterReport)
    stepper = Stepper(job, data, key, rows_of(backend, inputs, stream=True), block=1)
    fault = refuse_infinite_step(backend, y, t)
    if memory is None:
        outcome = stepper.start(y, observed)
        troubles = no_troubles(stepper.context, outcome.carry.cloud.particles)
        fault = fault | outcome.fault
    else:
        t = t if isinstance(t, int) else backend.cast(t, backend.index)
        outcome, troubles = stepper.advance(memory.carry, t, y, observed), memory.troubles
        fault = control.select(memory.fault != 0, memory.fault, fault | outcome.fault)
    block = control.stack([outcome.record])
    state, block = report.read(stepper.context, outcome.carry.state, block)
    troubles, (readings, (ess, resampled), *_) = report.assess(
        stepper.context, state, troubles, block
    )

    verdict = outcome.carry.audit.verdict
    common = verdict_flags(backend, job.reliance(data), verdict, verdict)

    def finished(name: str, reading: Reading) -> tuple[Estimate, Array]:
        return finish(
            backend,
            map_tree(lambda x: x[0, ...], reading),
            job.settings.n,
            fault,
            common,
            report.levels_of(name),
        )

    both = {name: finished(name, reading) for name, reading in readings.items()}
    memory = _Memory(carry=outcome.carry._replace(state=state), troubles=troubles, fault=fault)
    return _Answer(
        memory=control.carried(memory),
        ancestors=outcome.ancestors,
        estimates={name: x[0] for name, x in both.items()},
        flags={name: x[1] for name, x in both.items()},
        ess=ess[0, ...],
        resampled=resampled[0, ...],
    )


class _Stream(NamedTuple):
    """All that a step changes, so that one assignment commits it."""

    t: int = 0
    home: Backend | None = None
    memory: _Memory | None = None
    ancestors: Array | None = None
    warned: frozenset[bool] = frozenset()
    verdict: int = 0
    """The one that has been warned of."""
    ragged: bool = False
    """Whether some observation has had a length other than 1, so that they are no column."""


class _Variant(NamedTuple):
    """What a step's program depends on, besides the settings."""

    home: Backend
    observed: bool
    ragged: bool
    has_inputs: bool


class ParticleFilter:
    """`particle_filter`, one observation at a time, in constant memory.

    It takes the same options, and gives the same numbers for the same `rng`. The first
    observation decides the array library; if that is a plain number, `rng` does. A step that
    raises, or is interrupted, leaves the filter as it was. Pickling is for passing a filter
    between processes that run one version of smcvar, not for storing it.

    Parameters
    ----------
    model, n_particles, function, estimator, proposal, resampling, ess_threshold, predicted, rng
        As for `particle_filter`.
    progress : bool
        Count the steps in a tqdm bar.

    Examples
    --------
    >>> model, y = smcvar.models.LinearGaussian(0.9), [0.3, 1.1, None, 0.8]
    >>> stream = smcvar.ParticleFilter(model, 5000, rng=0)
    >>> [round(float(stream.step(one).filtered.value), 1) for one in y[1:]]
    [0.6, 0.5, 0.7]
    """

    def __init__(
        self,
        model: Any,
        n_particles: int,
        *,
        function: Any = None,
        estimator: Any = "auto",
        proposal: Any = None,
        resampling: str = "multinomial",
        ess_threshold: float = 0.5,
        predicted: bool = False,
        rng: Any = None,
        progress: bool = False,
    ) -> None:
        self._settings = checked_settings(n_particles, resampling, ess_threshold)
        self._report = checked_report(
            self._settings,
            model=model,
            proposal=proposal,
            function=function,
            estimator=estimator,
            predicted=predicted,
        )
        self._model, self._proposal, self._rng = model, proposal, rng
        self._stream = _Stream()
        self._keys: dict[str, tuple[Key, bool]] = {}
        self._programs: dict[_Variant, Callable[..., _Answer]] = {}
        self._read: Snapshot | None = None
        self._bar = need("tqdm.auto", "progress=True").tqdm(unit="step") if progress else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_programs": {}, "_read": None, "_bar": None}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        home, memory = self._stream.home, self._stream.memory
        if home is not None:  # compiled steps update a history in place, so twins cannot share it
            memory = home.compiled().control.with_own_histories(memory)
            twin._stream = self._stream._replace(memory=memory)
        return twin

    def _snapshot(self) -> Snapshot:
        return Snapshot((self._model, self._proposal, self._report.function))

    def _forget_stale_programs(self) -> None:
        """A compiled step has the values that the model had, and the user may have changed them."""
        if self._read is not None and not self._read.matches(self._snapshot()):
            self._programs, self._read = {}, None

    def _remember_what_was_read(self, home: Backend) -> None:
        # Only after the step, since tracing a model may itself change it.
        if self._keys[home.name][1]:
            self._read = self._snapshot()

    def _program(self, variant: _Variant) -> Callable[..., _Answer]:
        """`_one_step` with its settings, data and key. Each is made when it is first needed."""
        home, observed, ragged, given = variant
        if home.name not in self._keys:
            key, backend = make_key(self._rng, home)
            self._keys[home.name] = key, backend is not home
        if variant not in self._programs:
            key, compiles = self._keys[home.name]
            backend = home.compiled() if compiles else home
            job, data = Job(
                backend=backend,
                settings=self._settings,
                report=self._report,
                model=self._model,
                proposal=self._proposal,
                takers=checked_takers(
                    given, self._model, self._proposal, unused="sample_observation"
                ),
                ragged=ragged,
                attempt=None,
            ).split()
            program = backend.control.compile_step(_one_step, job, observed)
            self._programs[variant] = partial(program, data, key)
        return self._programs[variant]

    def step(self, y: Any, *, inputs: Any = None) -> FilterResult:
        """Take one observation, and this step's row of any inputs.

        NaN or None is a missing observation. An empty one is evidence, and goes to the model.

        Parameters
        ----------
        y : number, array, dict or None
            The observation.
        inputs : number, array or dict, optional
            What the methods with a parameter ``u`` get at this step.

        Returns
        -------
        FilterResult
            Of this step alone, with no axis of time.
        """
        t, home, memory, _, warned, known, ragged = self._stream
        y, home = observation(y, home, self._rng, t)
        u, shape = checked_row(inputs, home, t), getattr(y, "shape", ())
        with home.running(), pointing_to_inputs(u, t):
            readable = all(map(home.readable, states.parts(y)))
            ragged = ragged or (len(shape) > 0 and tuple(shape) != (1,))
            variant = _Variant(home, not (readable and is_missing(home, y)), ragged, u is not None)
            self._forget_stale_programs()
            try:
                answer = self._program(variant)(memory, t, y, u)
            except (TypeError, IndexError):
                if ragged or not shape:
                    raise
                # It went to the model as a scalar, but may be a scan that holds one point.
                answer, ragged = self._program(variant._replace(ragged=True))(memory, t, y, u), True
            self._remember_what_was_read(home)
            x = answer.memory.carry.cloud.particles
            readable = readable and home.readable(answer.ess)
            if readable and answer.memory.fault:
                raise_fault(int(answer.memory.fault), t, states.part_names(x))
            verdict = int(answer.memory.carry.audit.verdict) if readable else known
            if verdict != known:
                relied = reliance_of(self._report, self._proposal) is Reliance.FULL
                warn_of_verdict(verdict, relied, states.row_names(x))
            if readable:
                part = partial(stuck_part, answer.memory.troubles.watch, x)
                warned = warn_once(answer.flags, part, t, warned)
        ancestors = None if readable and not answer.resampled else answer.ancestors
        self._stream = _Stream(
            t=t + 1,
            home=home,
            memory=answer.memory,
            ancestors=ancestors,
            warned=warned,
            verdict=verdict,
            ragged=ragged,
        )
        if self._bar is not None:
            self._bar.update()
        return make_result(answer.estimates, answer.ess, answer.resampled)

    @property
    def particles(self) -> Any:
        """A copy of the particles; None before the first step."""
        home, memory = self._stream.home, self._stream.memory
        if home is None or memory is None:
            return None
        return states.copy(home, memory.carry.cloud.particles)

    @property
    def log_weights(self) -> Array | None:
        """The logarithms of the particles' normalised weights."""
        home, memory = self._stream.home, self._stream.memory
        return None if home is None or memory is None else home.copy(memory.carry.cloud.weights.log)

    @property
    def ancestors(self) -> Array | None:
        """The index of each particle's parent, or None if the last step did not resample."""
        home, ancestors = self._stream.home, self._stream.ancestors
        return None if home is None or ancestors is None else home.copy(ancestors)
