"""One step of a bootstrap, guided or auxiliary particle filter.

A step resamples if the effective sample size is low, moves each particle, and weights it. A
guided filter moves by a proposal q in place of the transition m, and corrects by m / q. An
auxiliary one also tilts the resampling by a look-ahead, and divides that out afterwards.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array, Backend, Key, Random
from .._inputs.faults import Fault, check_output, require
from ..models._protocol import optional_method
from .resampling import offspring_noise, resample
from .weights import Cloud, Weights, equal_weights, normalize, reweight


class Step(NamedTuple):
    cloud: Cloud
    prior: Array
    """Log-weights before the observation, on the scale that makes them sum to about 1."""
    ancestors: Array | None
    """None if it is known that there was no resampling."""
    resampled: Any
    noise: Any
    increment: Array
    """The logarithm of the estimate of p(y | earlier observations)."""
    fault: Any


@dataclass(frozen=True)
class Filter:
    backend: Backend
    model: Any
    proposal: Any
    n: int
    resampling: str
    ess_threshold: float

    def start(self, key: Key, y: Array, observed: Any) -> Step:
        backend, model, n = self.backend, self.model, self.n
        rng = Random._from_key(key, backend)
        fault = self._check(y, 0)
        prior = equal_weights(backend, n).log

        def blind() -> tuple[Array, Array, Any]:
            x = model.sample_initial(rng, n)
            return check_output(backend, x, "model.sample_initial", 0, (n,), vector=True), prior, 0

        def guided() -> tuple[Array, Array, Any]:
            x = self.proposal.sample_initial(rng, n, y)
            x = check_output(backend, x, "proposal.sample_initial", 0, (n,), vector=True)
            target = self._log("model.log_initial", 0, model.log_initial(x))
            own = self._log("proposal.log_initial", 0, self.proposal.log_initial(x, y))
            return x, *self._correct(0, prior, target - own)

        guide = observed if optional_method(self.proposal, "sample_initial") else False
        x, prior, moving = backend.cond(guide, guided, blind)
        cloud, increment, weighing = self._weigh(0, x, prior, self._suit(y, x), observed)
        return Step(cloud, prior, None, False, None, increment, fault | moving | weighing)

    def advance(self, key: Key, t: Any, previous: Cloud, y: Array, observed: Any) -> Step:
        backend = self.backend
        rng = Random._from_key(key, backend)
        y = self._suit(y, previous.particles)
        fault = self._check(y, t)
        resampled, ancestors, parents, prior, noise, choosing = self._choose(
            rng, t, previous, y, observed
        )
        x, prior, moving = self._move(rng, t, parents, prior, y, observed)
        cloud, increment, weighing = self._weigh(t, x, prior, y, observed)
        fault = fault | choosing | moving | weighing
        return Step(cloud, prior, ancestors, resampled, noise, increment, fault)

    def _suit(self, y: Array, x: Array) -> Array:
        """A model with a scalar state sees a column of observations as scalars."""
        return y[0, ...] if x.ndim == 1 and tuple(y.shape) == (1,) else y

    def _check(self, y: Array, t: Any) -> Any:
        xp = self.backend.xp
        infinite = xp.isinf(y)
        return require(
            self.backend, ~(xp.any(infinite) if y.ndim else infinite), Fault.OBSERVATION, t
        )

    def _log(self, name: str, t: Any, values: Array) -> Array:
        return self.backend.cast(check_output(self.backend, values, name, t, (self.n,)))

    def _choose(
        self, rng: Random, t: Any, previous: Cloud, y: Array, observed: Any
    ) -> tuple[Any, ...]:
        """Decide whether to resample, and find each particle's parent and starting weight."""
        backend, n = self.backend, self.n
        x, weights = previous
        selection: Weights = weights
        ahead = tilt = None
        fault = 0
        if look_ahead := optional_method(self.proposal, "log_look_ahead"):
            ahead = backend.cond(
                observed,
                lambda: self._log("proposal.log_look_ahead", t, look_ahead(t, x, y)),
                lambda: backend.zeros((n,)),
            )
            tilted = reweight(backend, weights.log, ahead)
            selection, tilt, fault = normalize(
                backend, tilted, t, Fault.LOOK_AHEAD, Fault.LOOK_AHEAD
            )
        if self.ess_threshold in (0, 1):
            resampled = self.ess_threshold == 1
        else:
            resampled = backend.decide(selection.ess < self.ess_threshold * n)

        def draw() -> tuple[Any, ...]:
            ancestors = resample(backend, rng, self.resampling, selection.value)
            prior = backend.full((n,), -math.log(n))
            if ahead is not None:
                prior = prior + (tilt - backend.take(ahead, ancestors))
            noise = offspring_noise(backend, self.resampling, selection.value, ancestors)
            return ancestors, backend.take(x, ancestors), prior, noise

        def keep() -> tuple[Any, ...]:
            if not backend.staged:
                return None, x, weights.log, None
            noise = offspring_noise(backend, self.resampling, weights.value, None)
            return backend.arange(n), x, weights.log, noise

        return resampled, *backend.cond(resampled, draw, keep), fault

    def _move(
        self, rng: Random, t: Any, parents: Array, prior: Array, y: Array, observed: Any
    ) -> tuple[Array, Array, Any]:
        backend, model = self.backend, self.model

        def checked(name: str, x: Array) -> Array:
            x = check_output(backend, x, name, t, tuple(parents.shape))
            if backend.is_real(x) and not backend.is_real(parents):
                raise TypeError(
                    f"{name} returned floats, but the initial states are integers. "
                    "Make sample_initial return floats too."
                )
            return backend.cast(x, parents.dtype)

        # The samplers get a copy, which they may overwrite.
        def blind() -> tuple[Array, Array, Any]:
            x = model.sample_transition(rng, t, backend.copy(parents))
            return checked("model.sample_transition", x), prior, 0

        def guided() -> tuple[Array, Array, Any]:
            x = checked("proposal.sample", self.proposal.sample(rng, t, backend.copy(parents), y))
            target = self._log("model.log_transition", t, model.log_transition(t, parents, x))
            own = self._log("proposal.log_density", t, self.proposal.log_density(t, parents, x, y))
            return x, *self._correct(t, prior, target - own)

        guide = observed if optional_method(self.proposal, "sample") else False
        return backend.cond(guide, guided, blind)

    def _correct(self, t: Any, prior: Array, log_ratio: Array) -> tuple[Array, Any]:
        prior = reweight(self.backend, prior, log_ratio)
        sound = self.backend.xp.all(prior < math.inf)
        return prior, require(self.backend, sound, Fault.PROPOSAL, t)

    def _weigh(
        self, t: Any, x: Array, prior: Array, y: Array, observed: Any
    ) -> tuple[Cloud, Array, Any]:
        backend = self.backend

        def weighted() -> Array:
            fit = self._log("model.log_observation", t, self.model.log_observation(t, x, y))
            return reweight(backend, prior, fit)

        log_weights = backend.cond(observed, weighted, lambda: prior)
        weights, increment, fault = normalize(
            backend, log_weights, t, Fault.MODEL_WEIGHTS, Fault.NO_FIT
        )
        return Cloud(x, weights), backend.scalar(backend.select(observed, increment, 0.0)), fault
