"""Takes the steps of a bootstrap, guided or auxiliary particle filter. It estimates no errors.

A step resamples if the effective sample size is low, moves each particle, and weights it. With
multinomial resampling at every step, that is the paper's filter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from .._backend import Array, Backend, Counter, Flags, Predicate, Random, Streams
from .._feynman_kac.model import Moves, Unweighted, check_particles
from .._inputs import states
from .._inputs.controls import Rows
from .._inputs.faults import Fault, require
from .._inputs.functions import Sources
from .._inputs.settings import checked_integer, checked_threshold
from .._inputs.states import States
from .resampling import NO_RESAMPLING, Resampling, Scheme, checked_scheme
from .running_sum import RunningSum
from .weights import Cloud, Weights, normalize

_FUNCTIONS_STREAM = 2**31 - 1  # the filter folds its key with the steps, and none is so late


@dataclass(frozen=True)
class FilterSettings:
    """Holds the options of a filter, apart from its model and proposal."""

    n: int
    scheme: Scheme
    ess_threshold: float


def checked_settings(n_particles: int, resampling: str, ess_threshold: float) -> FilterSettings:
    """Make the settings from the arguments of a public function."""
    return FilterSettings(
        scheme=checked_scheme(resampling),
        ess_threshold=checked_threshold(ess_threshold),
        n=checked_integer("n_particles", n_particles, 2),
    )


class Step(NamedTuple):
    """A step of the filter leaves this record, from which the next one starts."""

    cloud: Cloud
    prior: Array
    """The prior log-weights precede the observation. Their weights sum to about 1."""
    resampling: Resampling
    log_likelihood: RunningSum
    fault: Flags


class Filter(Moves):
    """A filter takes steps. Apart from its random streams, all that changes is in the `Step`."""

    def __init__(
        self,
        backend: Backend,
        model: Any,
        proposal: Any,
        settings: FilterSettings,
        streams: Streams,
        ragged: bool,
    ) -> None:
        super().__init__(backend, model, proposal, settings.n)
        self.scheme, self.threshold = settings.scheme, settings.ess_threshold
        self.streams, self.ragged = streams, ragged

    def start(self, y: Any, observed: Predicate) -> Step:
        """Draw the first particles, and weight them by y if it was `observed`."""
        backend = self.backend
        check_particles(backend, self.n)
        equal, zero = backend.full((self.n,), -math.log(self.n)), backend.zeros(())
        drawn = self._first(self.streams.at(0), equal, y, observed)
        y = self._suited(y, drawn[0])
        resampling = NO_RESAMPLING
        if backend.control.staged and self.threshold > 0:  # it must have the form of later steps'
            resampling = self._kept(drawn)[0]
        return self._weigh(0, drawn, resampling, RunningSum(zero, zero), y, observed)

    def advance(self, previous: Step, t: Counter, y: Any, observed: Predicate) -> Step:
        """Resample if need be, move to step t, and weight."""
        rng, y = self.streams.at(t), self._suited(y, previous.cloud.particles)
        resampling, parents = self._select(rng, t, previous.cloud, y, observed)
        drawn = self._move(rng, t, parents, y, observed)
        return self._weigh(t, drawn, resampling, previous.log_likelihood, y, observed)

    def replay(
        self,
        t: Counter,
        x: States,
        resampled: Predicate,
        ancestors: Callable[[], Array],
        y: Any,
        observed: Predicate,
    ) -> States:
        """Draw the particles of step t again, given those before it and how they were resampled."""
        backend, rng = self.backend, self.streams.at(t)

        def draw() -> States:
            self.scheme.uniforms(rng, self.n)  # to leave the stream where the move found it
            return states.gather(backend, x, ancestors())

        if self.threshold in (0, 1):
            resampled = self.threshold == 1
        parents = backend.control.cond(resampled, draw, lambda: x)
        unweighted = (parents, backend.full((self.n,), -math.inf), 0)  # none is checked
        return self._move(rng, t, unweighted, self._suited(y, x), observed)[0]

    def sources(self, observation: Callable[[Counter], Any], inputs: Rows | None) -> Sources:
        """Return what a test function may ask for. Its draws are apart from the filter's."""
        backend = self.backend
        streams = Streams(self.streams.key.fold(_FUNCTIONS_STREAM), backend, pure=True)
        return Sources(
            inputs, lambda t, x: states.copy(backend, self._suited(observation(t), x)), streams
        )

    def _select(
        self, rng: Random, t: Counter, previous: Cloud, y: Any, observed: Predicate
    ) -> tuple[Resampling, Unweighted]:
        """Decide whether to resample, and find each particle's parent and starting weight."""
        control, (x, weights) = self.backend.control, previous
        selection, tilt, fault = weights, None, 0
        if self.look_ahead is not None:
            selection, tilt, fault = self._looked_ahead(t, previous, y, observed)
        if self.threshold in (0, 1):
            needed = self.threshold == 1
        else:
            needed = control.decide(selection.ess < self.threshold * self.n)
        kept = x, weights.log, fault
        if needed is False:
            return NO_RESAMPLING, kept
        return control.cond(
            needed,
            partial(self._resampled, rng, kept, selection.value, tilt),
            partial(self._kept, kept),
        )

    def _resampled(
        self, rng: Random, parents: Unweighted, weights: Array, tilt: Array | None
    ) -> tuple[Resampling, Unweighted]:
        backend, scheme, (x, _, fault) = self.backend, self.scheme, parents
        ancestors = scheme.ancestors(backend, weights, scheme.uniforms(rng, self.n))
        prior = backend.full((self.n,), -math.log(self.n))
        if tilt is not None:
            prior = prior - backend.take(tilt, ancestors)
        resampling = Resampling(True, ancestors, scheme.noise(backend, weights, ancestors))
        return resampling, (states.gather(backend, x, ancestors), prior, fault)

    def _kept(self, parents: Unweighted) -> tuple[Resampling, Unweighted]:
        """Make each particle its own parent, since compiled code cannot leave the parents out."""
        noise = None if self.scheme.independent else self.backend.zeros((self.n,))
        return Resampling(False, self.backend.arange(self.n), noise), parents

    def _looked_ahead(
        self, t: Counter, previous: Cloud, y: Any, observed: Predicate
    ) -> tuple[Weights, Array, Flags]:
        """Return the weights to resample from, the log-factor that tilted them, and any fault."""
        backend, (x, weights) = self.backend, previous
        ahead = self._ahead(t, x, y, observed)
        tilted, log_total, fault = normalize(
            backend, weights.log + ahead, t, Fault.LOOK_AHEAD, Fault.LOOK_AHEAD, weights.log
        )
        return tilted, ahead - log_total, fault

    def _spoiled(self, t: Counter, drawn: Unweighted, invalid: Array | None) -> Unweighted:
        if invalid is None:
            return drawn
        x, prior, earlier = drawn
        is_sound = ~self.backend.xp.any(invalid & (prior > -math.inf))
        return x, prior, earlier | require(self.backend, is_sound, Fault.CATEGORICAL, t)

    def _corrected(self, t: Counter, proposed: Unweighted, log_ratio: Array) -> Unweighted:
        x, prior, earlier = super()._corrected(t, proposed, log_ratio)
        fault = require(self.backend, self.backend.xp.all(prior < math.inf), Fault.PROPOSAL, t)
        return x, prior, earlier | fault

    def _weigh(
        self,
        t: Counter,
        drawn: Unweighted,
        resampling: Resampling,
        total: RunningSum,
        y: Any,
        observed: Predicate,
    ) -> Step:
        backend, (x, prior, earlier) = self.backend, drawn
        log_weights = backend.control.cond(observed, self._fitted, lambda *_: prior, t, x, prior, y)
        weights, increment, fault = normalize(
            backend, log_weights, t, Fault.MODEL_WEIGHTS, Fault.NO_FIT, prior, y
        )
        if observed is not True:
            increment = backend.scalar(backend.control.select(observed, increment, 0.0))
        return Step(Cloud(x, weights), prior, resampling, total.plus(increment), earlier | fault)

    def _suited(self, y: Any, x: States) -> Any:
        """Return an observation of shape (1,) as a scalar, if the model's state is a scalar too."""
        is_column = not self.ragged and getattr(y, "shape", None) == (1,)
        return y[0, ...] if is_column and states.is_flat(x) else y
