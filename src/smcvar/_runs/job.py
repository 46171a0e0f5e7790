"""A filter and its report, taken one step on.

The steps are pure, so one piece of code serves a Python loop, a stream and a compiled scan.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from .._backend import Array, Backend, Counter, Flags, Key, Predicate
from .._checks.audit import Audit, Reliance, audited, start_audit
from .._filtering.filter import Filter, FilterSettings
from .._filtering.weights import Cloud, made_finite
from .._inputs.controls import Rows
from .._kernels.transition import Context, Move
from ..models._controls import with_inputs
from ..models._guard import guarded_model
from ..models._parameters import bind, is_data
from ..models._protocol import optional_method
from .report import Report


class ModelData(NamedTuple):
    """A model and a proposal that enter a compiled program as data; None for those that cannot."""

    model: Any
    proposal: Any


def reliance_of(report: Report, proposal: Any) -> Reliance:
    """How a run depends on `log_transition`. A guided filter's weights contain it."""
    return Reliance.FULL if optional_method(proposal, "sample") else report.reliance


@dataclass(frozen=True, kw_only=True)
class Job:
    """The settings of a run. A compiled program is made for each different one."""

    backend: Backend
    settings: FilterSettings
    report: Report
    model: Any
    proposal: Any
    takers: tuple[str, ...]
    """The methods that get inputs."""
    ragged: bool
    """Whether observations differ in shape."""
    attempt: int | None = 0
    """As in `Context`."""

    def reliance(self, data: ModelData) -> Reliance:
        """How the results depend on `log_transition`."""
        return reliance_of(self.report, self.proposal if data.proposal is None else data.proposal)

    def split(self) -> tuple[Self, ModelData]:
        """Take out built-in models. They enter as data, so new parameters need no new program."""
        parts = {"model": self.model, "proposal": self.proposal}
        data = {name: bind(self.backend, x) for name, x in parts.items() if is_data(type(x))}
        job = replace(self, **dict.fromkeys(data, None))  # type: ignore[arg-type]
        return job, ModelData(model=data.get("model"), proposal=data.get("proposal"))


class Carry(NamedTuple):
    """What one step hands to the next."""

    cloud: Cloud
    finite: Cloud | None
    """The cloud as the report saw it, if it needs moves."""
    state: Any
    """The report's."""
    audit: Audit


class Outcome(NamedTuple):
    """All that a step leaves."""

    carry: Carry
    record: Any
    """The report's."""
    ancestors: Array | None
    fault: Flags


class Stepper:
    """The parts of a job, put together with its data and its random streams."""

    def __init__(
        self, job: Job, data: ModelData, key: Key, inputs: Rows | None, block: int, length: int = 0
    ) -> None:
        def ready(role: str, built_in: Any, users: Any) -> Any:
            owner = with_inputs(built_in or users, role, job.takers, inputs)
            return owner if built_in or users is None else guarded_model(job.backend, owner, role)

        model, proposal = (
            ready("model", data.model, job.model),
            ready("proposal", data.proposal, job.proposal),
        )
        self.backend, self.report = job.backend, job.report
        self.filter = Filter(job.backend, model, proposal, job.settings, job.ragged)
        self.context = Context(
            backend=job.backend,
            n=job.settings.n,
            log_transition=optional_method(model, "log_transition"),
            log_bound=optional_method(model, "log_transition_bound"),
            inputs=inputs,
            scheme=job.settings.scheme,
            attempt=job.attempt,
            block=block,
            length=length,
            # A built-in model's density is its sampler's by construction.
            checks_density=job.report.checks_density and data.model is None,
            bootstrap=not (self.filter.is_guided or self.filter.look_ahead),
            sorted_ancestors=True,
        )
        # Separate streams, so that nothing else changes the particles. Number 2 is `simulate`'s.
        self.filter_key, self.report_key, self.audit_key = key.fold(0), key.fold(1), key.fold(3)

    def start(self, y: Any, observed: Predicate) -> Outcome:
        """Step 0."""
        self.report.refuse_early(self.context)
        step = self.filter.start(self.filter_key.fold(0), y, observed)
        cloud, finite, fault = step.cloud, None, 0
        if self.report.needs_moves:
            finite, fault = made_finite(self.backend, cloud, 0)
            step = step._replace(cloud=finite)
        followed = self.report.start(self.context, step)
        return Outcome(
            carry=Carry(
                cloud=cloud,
                finite=finite,
                state=followed.state,
                audit=start_audit(self.context, cloud.particles),
            ),
            record=followed.record,
            ancestors=None,
            fault=step.fault | fault | followed.fault,
        )

    def advance(self, carry: Carry, t: Counter, y: Any, observed: Predicate) -> Outcome:
        """Any later step."""
        step = self.filter.advance(self.filter_key.fold(t), t, carry.cloud, y, observed)
        cloud, finite, move, fault, audit = step.cloud, None, None, 0, carry.audit
        if carry.finite is not None:
            finite, fault = made_finite(self.backend, cloud, t)
            step = step if finite is cloud else step._replace(cloud=finite)
            move = Move(
                t=t,
                before=carry.finite,
                after=finite,
                resampling=step.resampling,
                key=self.report_key.fold(t),
            )
            audit = audited(self.context, audit, move, step.prior, self.audit_key)
            if audit.density is not None:
                move.density_refuted = audit.refutes_density
        followed = self.report.advance(self.context, carry.state, step, t, move)
        return Outcome(
            carry=Carry(cloud=cloud, finite=finite, state=followed.state, audit=audit),
            record=followed.record,
            ancestors=step.resampling.ancestors,
            fault=step.fault | fault | followed.fault,
        )
