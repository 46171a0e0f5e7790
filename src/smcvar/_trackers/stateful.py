"""Error bars for a filter loop that the user already has."""

from collections.abc import Callable
from typing import Any

from .._backend import Array
from .._results.estimate import Estimate
from .._results.readings import warn_if_unreliable
from .._runs.smoothers import checked_smoother, smoothed_reading
from .._smoothing.functionals import Additive, Marginal
from .follower import Follower, TrackerState


class _Stateful:
    def __init__(self, follower: Follower, rng: Any) -> None:
        self._follower, self._rng = follower, rng
        self._state: TrackerState | None = None
        self._warned = False

    def update(
        self,
        particles: Any,
        log_weights: Any,
        ancestors: Any = None,
        *,
        predictor_log_weights: Any = None,
        resampling_log_weights: Any = None,
    ) -> None:
        """Take one step of the filter, after it has been weighted. Call it at every step.

        The arrays are copied. An update that raises leaves the tracker as it was.

        Parameters
        ----------
        particles : array, shape (n,) or (n, d)
            The new particles.
        log_weights : array, shape (n,)
            Their whole current weights, on any scale: not only this step's increment.
        ancestors : array of int, optional
            The index of each particle's parent. None at the first step, and at a step without
            resampling.
        predictor_log_weights : array, optional
            The weights before the observation. Only a guided or auxiliary filter that asks for
            ``target="predictor"`` needs to give them.
        resampling_log_weights : array, optional
            The weights from which the ancestors were drawn. Only an auxiliary filter whose
            scheme is not multinomial needs to give them, for the log-likelihood's variance.
        """
        follower, predictor = self._follower, predictor_log_weights
        if self._state is not None:
            self._state = follower.update(
                self._state, particles, log_weights, ancestors, None, predictor,
                resampling_log_weights,
            )  # fmt: skip
        elif ancestors is None:
            self._state = follower.start(particles, log_weights, predictor, self._rng)
        else:
            raise ValueError("At step 0, ancestors must be None: the first particles have none.")

    def _current(self) -> TrackerState:
        if self._state is None:
            raise ValueError("There is nothing to estimate yet. Call update first.")
        return self._state

    def _checked(self, name: str, result: Any, flags: Array) -> Any:
        state = self._current()
        if not self._warned and self._follower.context(state).backend.readable(flags):
            self._warned = warn_if_unreliable({name: flags}, state.t)
        return result


class Tracker(_Stateful):
    """Error bars for your own filter loop: call `update` at each step, and then `estimate`.

    It holds no autograd graph, and gives at most one `ReliabilityWarning`. Pickling is for
    passing it between processes that run one version of smcvar, not for storing it.

    Parameters
    ----------
    estimator : "auto" or estimator
        As for `particle_filter`.
    log_transition : callable, optional
        The model's ``log_transition(t, x_prev, x)``, even if the filter uses a proposal.
    resampling : {"multinomial", "systematic", "stratified", "residual"}
        The scheme that the loop uses.
    rng : int, generator, key or None
        For the estimator's own draws.
    """

    def __init__(
        self,
        estimator: Any = "auto",
        *,
        log_transition: Callable[[Any, Array, Array], Array] | None = None,
        resampling: str = "multinomial",
        rng: Any = None,
    ) -> None:
        super().__init__(Follower.checked(estimator, log_transition, resampling, False), rng)

    def estimate(self, values: Any = None, *, target: str = "filter") -> Estimate:
        """The weighted mean of `values`, with its error. This changes nothing in the tracker.

        Parameters
        ----------
        values : array, shape (n,) or (n, k), optional
            The test function at the current particles; by default the particles themselves.
        target : {"filter", "predictor", "unnormalized"}
            "predictor" uses the weights before the observation. "unnormalized" is γ(h), the
            filter mean times the likelihood, with value and error relative to the likelihood.
        """
        return self._checked(
            f"the {target}", *self._follower.estimate(self._current(), values, target)
        )

    def log_likelihood_variance(self) -> Array:
        """The variance of the log-likelihood so far, as a 0-d array. It is not multiplied by N."""
        both = self._follower.log_likelihood_variance(self._current())
        return self._checked("the log-likelihood", *both)


class SmoothingTracker(_Stateful):
    """`smooth_online` for your own filter loop. It is updated like a `Tracker`.

    Parameters
    ----------
    functional : Marginal or Additive
        What to smooth.
    log_transition : callable
        The model's ``log_transition(t, x_prev, x)``.
    rank, normalize
        As for `smooth_online`.
    resampling, rng
        As for `Tracker`.
    """

    def __init__(
        self,
        functional: Marginal | Additive,
        *,
        log_transition: Callable[[Any, Array, Array], Array],
        rank: int | str | None = "auto",
        normalize: bool = True,
        resampling: str = "multinomial",
        rng: Any = None,
    ) -> None:
        smoother = checked_smoother(functional, rank, normalize)
        super().__init__(Follower.checked(smoother, log_transition, resampling, False), rng)

    def estimate(self) -> Estimate:
        """The smoothed mean of the functional, given the observations so far."""
        state, follower = self._current(), self._follower
        backend = follower.context(state).backend
        reading = smoothed_reading(backend, follower.estimator, state.tracked)
        return self._checked("the smoothed mean", *self._follower.finish(state, reading))
