"""Follow a filter that someone else runs: check its arrays, and take the shared steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array, Backend, Key, backend_of, from_container, key_backend, make_key
from .._estimators import means as _tracking
from .._estimators import reliability as trust
from .._estimators.base import Estimator, check_callable, check_name
from .._estimators.means import Tracked
from .._filtering.resampling import SCHEMES, offspring_noise
from .._filtering.weights import Cloud, Weights, equal_weights, normalize
from .._inputs import series as _inputs
from .._inputs.faults import Fault, check_output, raise_fault, require
from .._kernels.transition import Context, Move, own_density
from .._results.estimate import Estimate
from .._results.readings import Reading, finish, likelihood_reading

_IDENTITY_IS_NO_DRAW_FROM = 32
"""From this N, multinomial resampling returns 0, …, N − 1 with a probability below 10⁻¹²."""


class TrackerState(NamedTuple):
    t: Any
    key: Key
    tracked: Tracked
    predictor: Weights
    fault: Any


@dataclass(frozen=True)
class Follower:
    estimator: Estimator
    log_transition: Callable[[Any, Array, Array], Array] | None
    resampling: str
    pure: bool
    """Whether a state must keep its shapes, to be the carry of a compiled loop."""

    @classmethod
    def checked(
        cls, estimator: Any, log_transition: Any, resampling: Any, pure: bool
    ) -> "Follower":
        check_name("resampling", resampling, SCHEMES)
        check_callable("log_transition", log_transition)
        estimator = _inputs.checked_estimator(estimator, log_transition is not None, resampling)
        return cls(estimator, log_transition, resampling, pure)

    def _context(self, like: Array) -> Context:
        backend = backend_of(like)
        if backend.staged and not self.pure:
            raise TypeError("A tracker cannot be updated inside jit or scan. Use PureTracker.")
        return Context(backend.compiled() if self.pure else backend, self.log_transition)

    def context(self, state: TrackerState) -> Context:
        return self._context(state.predictor.value)

    def start(self, particles: Any, log_weights: Any, predictor: Any, rng: Any) -> TrackerState:
        given = from_container(particles, "particles"), from_container(log_weights, "log_weights")
        typed = [array for array, plain in given if not plain]
        home = backend_of(*typed[:1]) if typed else key_backend(rng)
        home = backend_of(home.zeros((), home.index), *filter(home.holds, typed))
        context = self._context(home.zeros(()))
        backend, shape = context.backend, tuple(given[0][0].shape)
        if len(shape) not in (1, 2) or shape[0] < 2 or 0 in shape:
            raise ValueError(f"particles must have shape (n,) or (n, d) with n ≥ 2, got {shape}.")
        with backend.running():
            x = _array(backend, particles, "particles", 0, shape)
            weights, fault = _weights(backend, log_weights, "log_weights", 0, shape[0])
            prior = equal_weights(backend, shape[0])
            if predictor is not None:
                prior, more = _weights(backend, predictor, "predictor_log_weights", 0, shape[0])
                fault = fault | more
            tracked, more = _tracking.start(
                context, self.estimator, Cloud(backend.copy(x), weights)
            )
        key = make_key(rng, backend)[0]
        return _committed(backend, TrackerState(0, key, tracked, prior, fault | more))

    def update(
        self,
        state: TrackerState,
        particles: Any,
        log_weights: Any,
        ancestors: Any,
        resampled: Any,
        predictor: Any,
        selection: Any,
    ) -> TrackerState:
        context, t = self.context(state), state.t + 1
        backend, (previous, before) = context.backend, state.tracked.cloud
        n = previous.shape[0]
        with backend.running():
            x = _array(backend, particles, "particles", t, tuple(previous.shape))
            if backend.is_real(previous):
                x = backend.cast(x)
            elif backend.is_real(x):
                raise TypeError(f"At step {t}, particles are floats, but they were integers.")
            x = backend.copy(backend.cast(x, previous.dtype))
            weights, fault = _weights(backend, log_weights, "log_weights", t, n)
            noise = None
            if ancestors is None:
                resampled = False
            else:
                ancestors, more = _ancestors(backend, ancestors, t, n)
                fault = fault | more
                resampled = self._resampled(backend, ancestors, resampled)
                source = before
                if selection is not None:
                    source, more = _weights(backend, selection, "resampling_log_weights", t, n)
                    fault = fault | more
                noise = offspring_noise(backend, self.resampling, source.value, ancestors)
                if resampled is False and self.estimator._needs_density:
                    arrays = previous, before.log, before.value, x, weights.value, ancestors
                    fault = (
                        fault | own_density(context, Move(t, state.key, *arrays, False, None))[1]
                    )
            if predictor is None:
                prior = backend.cond(resampled, lambda: equal_weights(backend, n), lambda: before)
            else:
                prior, more = _weights(backend, predictor, "predictor_log_weights", t, n)
                fault = fault | more
            tracked, more = _tracking.update(
                context, self.estimator, state.tracked, Cloud(x, weights), key=state.key.fold(t),
                t=t, ancestors=ancestors, resampled=resampled, noise=noise,
            )  # fmt: skip
            fault = backend.select(state.fault != 0, state.fault, fault | more)
        return _committed(backend, TrackerState(t, state.key, tracked, prior, fault))

    def _resampled(self, backend: Backend, ancestors: Array, told: Any) -> Any:
        n = ancestors.shape[0]
        if told is not None:
            return told if isinstance(told, bool) else backend.decide(told)
        if self.resampling != "multinomial" or n < _IDENTITY_IS_NO_DRAW_FROM:
            return True
        if not backend.staged and not backend.readable(ancestors):
            return True
        return backend.decide(backend.xp.any(ancestors != backend.arange(n)))

    def estimate(self, state: TrackerState, values: Any, target: str) -> tuple[Estimate, Array]:
        check_name("target", target, ("filter", "predictor", "unnormalized"))
        context, tracked = self.context(state), state.tracked
        backend, h = context.backend, tracked.cloud.particles
        with backend.running():
            if values is not None:
                h = values = _array(backend, values, "values", state.t, h.shape[:1], vector=True)
            if target == "filter":
                reading = _tracking.filtered(context, self.estimator, tracked, values)
            elif target == "predictor":
                reading = _tracking.predicted(context, self.estimator, tracked, h, state.predictor)
            else:
                reading = _tracking.unnormalized(context, self.estimator, tracked, h)
        return self.finish(state, reading)

    def log_likelihood_variance(self, state: TrackerState) -> tuple[Array, Array]:
        backend, known = self.context(state).backend, state.tracked.trust
        flags = trust.cumulative_flags(backend, known)
        reading = likelihood_reading(backend, known.variance, known.variance, flags)
        estimate, flags = self.finish(state, reading)
        return estimate.value, flags

    def finish(self, state: TrackerState, reading: Reading) -> tuple[Estimate, Array]:
        backend = self.context(state).backend
        with backend.running():
            reading = reading._replace(value=backend.copy(reading.value))
            return finish(backend, reading, state.predictor.value.shape[0], state.fault)


def _committed(backend: Backend, state: TrackerState) -> TrackerState:
    fault = backend.scalar(state.fault)
    if backend.readable(fault) and fault:
        raise_fault(int(fault), int(state.t))
    return backend.as_arrays(state) if backend.staged else state


def _array(
    backend: Backend, x: Any, name: str, t: Any, shape: tuple[int, ...], vector: bool = False
) -> Array:
    array, plain = from_container(x, f"At step {t}, {name}")
    if backend_of(array).is_real(array):
        dtype = backend.dtype
    else:
        dtype = backend.index if plain else array.dtype
    array = _inputs.adopt(backend, array, plain, name, t, dtype)
    if array.ndim and array.shape[0] != shape[0]:
        raise ValueError(
            f"At step {t}, {name} has shape {tuple(array.shape)}, but there are N = {shape[0]} "
            "particles. Pass one entry for each, and keep N the same at every step."
        )
    return check_output(backend, array, name, t, tuple(shape), vector=vector)


def _weights(backend: Backend, log_weights: Any, name: str, t: Any, n: int) -> tuple[Weights, Any]:
    array = backend.cast(_array(backend, log_weights, name, t, (n,)))
    weights, _, fault = normalize(backend, array, t, Fault.WEIGHTS, Fault.ZERO_WEIGHTS)
    return weights, fault


def _ancestors(backend: Backend, ancestors: Any, t: Any, n: int) -> tuple[Array, Any]:
    xp, array = backend.xp, _array(backend, ancestors, "ancestors", t, (n,))
    if not xp.isdtype(array.dtype, "integral"):
        raise TypeError(f"At step {t}, ancestors must be integer indices, got {array.dtype}.")
    array = backend.cast(array, backend.index)
    fault = require(backend, xp.all((array >= 0) & (array < n)), Fault.ANCESTORS, t)
    return backend.at_most(backend.at_least(array, 0), n - 1), fault  # a safe copy
