"""Drive a filter and its estimator through the observations.

The steps here are pure, so one piece of code serves a Python loop, a stream and a compiled scan.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

from .._backend import Array, Backend, Key, Tick, make_key, to_host
from .._estimators import means as _tracking
from .._estimators.base import Estimator
from .._estimators.means import Tracked
from .._estimators.sums import RunningSum
from .._filtering.step import Filter, Step
from .._filtering.weights import Cloud
from .._inputs import series as _inputs
from .._inputs.faults import raise_fault
from .._kernels.transition import Context
from .._results.estimate import Estimate
from .._results.flags import Flag
from .._results.optional import progress_bar
from .._results.readings import Reading, asks_for_retry, finish, warn_if_unreliable
from ..models._parameters import bind, is_data
from ..models._protocol import optional_method


class Carry(NamedTuple):
    cloud: Cloud
    tracked: Tracked | None
    log_likelihood: RunningSum
    fault: Any
    """The first one so far."""


class Report(Protocol):
    """What a kind of run keeps from each step, and makes of that at the end."""

    @property
    def estimator(self) -> Estimator | None: ...

    def steps(self, length: int) -> int:
        """The steps of work for a series of this length. Raises if the length will not do."""

    def record(self, context: Context, carry: Carry, step: Step, t: Any) -> Any: ...

    def conclude(
        self, context: Context, records: Any, length: int, tick: Tick
    ) -> tuple[dict[str, Reading], Any]:
        """Readings by name with time first, and anything else that the run returns."""


@dataclass(frozen=True)
class Job:
    """The settings of a run. A compiled program is made for each different one."""

    backend: Backend
    n: int
    resampling: str
    ess_threshold: float
    report: Report
    model: Any
    proposal: Any
    attempt: int | None = 0

    @property
    def may_give_up(self) -> bool:
        """Whether a compiled attempt stops where its rank fails, to be run again at the next."""
        estimator = self.report.estimator
        chooses = estimator is not None and estimator._chooses_rank
        return chooses and self.backend.staged and self.attempt is not None

    def split(self) -> tuple["Job", tuple[Any, Any]]:
        """Take out built-in models. They enter as data, so new parameters need no new program."""
        parts = {"model": self.model, "proposal": self.proposal}
        data = {name: bind(self.backend, x) for name, x in parts.items() if is_data(type(x))}
        job = replace(self, **dict.fromkeys(data, None))  # type: ignore[arg-type]
        return job, (data.get("model"), data.get("proposal"))

    def join(self, data: tuple[Any, Any]) -> tuple[Filter, Context]:
        model = self.model if data[0] is None else data[0]
        proposal = self.proposal if data[1] is None else data[1]
        densities = (optional_method(model, m) for m in ("log_transition", "log_transition_bound"))
        return (
            Filter(self.backend, model, proposal, self.n, self.resampling, self.ess_threshold),
            Context(self.backend, next(densities), next(densities), self.attempt),
        )


def first_step(
    job: Job, data: tuple[Any, Any], key: Key, y: Array, observed: Any
) -> tuple[Carry, Step, Any]:
    (filter_, context), estimator = job.join(data), job.report.estimator
    if estimator is not None:
        estimator._refuse_early(context, job.n)
    step = filter_.start(key.fold(0).fold(0), y, observed)
    tracked, fault = None, 0
    if estimator is not None:
        tracked, fault = _tracking.start(context, estimator, step.cloud)
    total = RunningSum(step.increment, job.backend.zeros(()))
    carry = Carry(step.cloud, tracked, total, step.fault | fault)
    return carry, step, job.report.record(context, carry, step, 0)


def next_step(
    job: Job, data: tuple[Any, Any], key: Key, carry: Carry, t: Any, y: Array, observed: Any
) -> tuple[Carry, Step, Any]:
    (filter_, context), estimator = job.join(data), job.report.estimator
    step = filter_.advance(key.fold(0).fold(t), t, carry.cloud, y, observed)
    tracked, fault = None, 0
    if estimator is not None and carry.tracked is not None:
        tracked, fault = _tracking.update(
            context, estimator, carry.tracked, step.cloud, key=key.fold(1).fold(t), t=t,
            ancestors=step.ancestors, resampled=step.resampled, noise=step.noise,
        )  # fmt: skip
    fault = job.backend.select(carry.fault != 0, carry.fault, step.fault | fault)
    carry = Carry(step.cloud, tracked, carry.log_likelihood.plus(step.increment), fault)
    return carry, step, job.report.record(context, carry, step, t)


def _will_be_repeated(backend: Backend, carry: Carry) -> Any:
    assert carry.tracked is not None
    failed = (carry.tracked.particles.flags & int(Flag.RETRY)) != 0
    return backend.xp.any(failed) & (carry.fault == 0)


def _whole(
    job: Job, tick: Tick, data: Any, key: Key, ys: Array, observed: Any
) -> tuple[dict[str, tuple[Estimate, Array]], Any, Array]:
    backend, length = job.backend, ys.shape[0]

    def inputs(t: Any) -> tuple[Array, Any]:
        return backend.row(ys, t), True if observed is None else observed[t]

    def advance(carry: Carry, t: Any) -> tuple[Carry, Any]:
        carry, _, record = next_step(job, data, key, carry, t, *inputs(t))
        return carry, (record, carry.fault)

    carry, _, record = first_step(job, data, key, *inputs(0))
    if tick is not None:
        tick()
    give_up = partial(_will_be_repeated, backend) if job.may_give_up else None
    both = backend.scan(advance, carry, (record, carry.fault), length, tick=tick, give_up=give_up)[
        1
    ]
    records, faults = backend.unzip(both)
    faults = backend.stack(faults)
    readings, rest = job.report.conclude(job.join(data)[1], records, length, tick)
    return {name: finish(backend, x, job.n, faults) for name, x in readings.items()}, rest, faults


def run(
    observations: Any,
    settings: tuple[int, str, float],
    report: Report,
    model: Any,
    proposal: Any,
    rng: Any,
    progress: bool,
) -> tuple[dict[str, Estimate], Any]:
    """Run to the end, raise any fault, and warn of any unreliable step."""
    ys, home, times = _inputs.series(observations, rng)
    steps = report.steps(ys.shape[0])
    key, backend = make_key(rng, home)
    job, data = Job(backend, *settings, report, model, proposal).split()
    if backend.is_traced((key, ys, data)):
        job = replace(job, attempt=None)
    with backend.running():
        observed = _observed(backend, ys)
        while True:
            with progress_bar(progress, steps, "step") as tick:
                results, rest, faults = backend.compile(_whole, job, tick)(data, key, ys, observed)
                found = to_host(faults) if backend.readable(faults) else None
            if job.may_give_up and backend.is_traced((results, faults)):
                job = replace(job, attempt=None)  # a tracer came in through the user's own model
                continue
            if found is None:
                break
            if found[-1]:
                raise_fault(int(found[-1]), int((found != 0).argmax()))
            flags = {name: bits for name, (_, bits) in results.items()}
            if job.attempt is None or not asks_for_retry(flags):
                warn_if_unreliable(flags)
                break
            job = replace(job, attempt=job.attempt + 1)
    return {name: replace(x, _times=times) for name, (x, _) in results.items()}, rest


def _observed(backend: Backend, ys: Array) -> Any:
    """Which steps have an observation, or None if all do. This waits for the device once."""
    mask = _inputs.is_observed(backend, ys)
    if not backend.readable(mask):
        return mask if backend.staged else None
    known = to_host(mask).tolist()
    if all(known):
        return None
    return mask if backend.staged else known
