"""A block of the filter's steps, laid out for array operations over all of them at once."""

from collections.abc import Callable
from typing import TypeVar

from .._backend import Counter, Predicate, Records
from .._checks.audit import Audit, examined, is_due
from .._filtering.weights import Cloud, Weights, normalize
from .._inputs import states
from .._inputs.faults import Fault, refuse
from .._kernels.transition import Context, Move

T = TypeVar("T")


class Block:
    """A block holds the steps from `start` on. Its arrays have time first."""

    def __init__(self, context: Context, steps: Records, start: Counter, before: Cloud) -> None:
        """`before` is the cloud of the step before the first."""
        backend, control = context.backend, context.backend.control
        self._context, self._steps, self._before, self.start = context, steps, before, start
        clouds, _, resamplings, totals, faults = control.unzip(steps)
        particles, weights = control.unzip(clouds)
        _, values, ess = control.unzip(weights)
        self.particles = control.stack(particles)
        self.weights = Weights(None, control.stack(values), backend.cast(control.stack(ess)))
        self.resampled = control.unzip(resamplings)[0]
        """These records say which steps began a generation."""
        self.log_likelihood = control.stack(control.unzip(totals)[0])
        self.faults = control.stack(faults)
        self.size = self.faults.shape[0]

    def make_finite(self) -> None:
        """Refuse states that are not finite. Those without weight are replaced instead."""
        backend = self._context.backend
        self.particles, faults = states.made_finite(backend, self.particles, self.weights.value)
        self.faults = self.faults | refuse(backend, faults, self.start)

    def time(self, i: Counter) -> Counter:
        """Return the number of step i. Compiled code fills its last block with the last step."""
        t, length = self.start + i, self._context.length
        return self._context.backend.control.lesser(t, length - 1) if length else t

    def cloud(self, i: Counter) -> Cloud:
        """Return the cloud of step i."""
        backend = self._context.backend
        weights = backend.control.record(self._steps, i).cloud.weights
        return Cloud(states.row(backend, self.particles, i), weights)

    def move(self, i: Counter, density_refuted: Predicate = False) -> Move:
        """Return the move to step i."""
        control = self._context.backend.control
        before = control.cond(i == 0, lambda: self._before, lambda: self.cloud(i - 1))
        resampling = control.record(self._steps, i).resampling
        return Move(self.time(i), before, self.cloud(i), resampling, density_refuted)

    def each(self, function: Callable[[Counter], T]) -> T:
        """Stack `function(i)` for every step i. It is for what cannot be done for all at once."""
        repeat = self._context.backend.control.repeat
        return repeat(lambda _, i: (None, function(i)), None, self.size)[1]

    def predictor(self) -> Weights:
        """Return the weights that the particles had before each observation."""
        backend = self._context.backend

        def weights(i: Counter) -> Weights:
            prior = backend.control.record(self._steps, i).prior
            return normalize(backend, prior, self.time(i), Fault.PROPOSAL, Fault.NO_FIT)[0]

        return self.each(weights)

    def audited(self, audit: Audit) -> Audit:
        """Make the checks that are due within the block."""
        control = self._context.backend.control

        def examine(audit: Audit, i: Counter) -> Audit:
            prior = control.record(self._steps, i).prior
            return examined(self._context, audit, self.move(i), prior)

        def step(audit: Audit, i: Counter) -> tuple[Audit, None]:
            return control.cond(is_due(self.start + i), examine, lambda *_: audit, audit, i), None

        return control.repeat(step, audit, self.size)[0]
