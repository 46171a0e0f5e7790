"""The tracker as pure functions, for a compiled loop."""

from typing import Any

from .._backend import Array
from .._estimators.auto import EstimatorOption
from .._inputs.settings import SchemeName
from .._kernels.transition import LogTransition
from .._results.estimate import Estimate
from .core import Target, TrackerCore, TrackerState
from .foreign import Update


class PureTracker:
    """A `Tracker` with explicit state, for use inside ``jax.lax.scan``, ``jit`` or ``vmap``.

    The state is an opaque tree of arrays whose shapes never change. Nothing here warns, so look
    at ``reliable``. Compiled code cannot raise either: after a step that `Tracker` would have
    refused, results are NaN.

    Parameters
    ----------
    estimator, log_transition, resampling
        As for `Tracker`.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=5000)
    >>> tracker = smcvar.PureTracker()
    >>> state = tracker.init(x, -((1.0 - x) ** 2) / 2, rng=0)
    >>> print(f"{tracker.estimate(state).value:.1f}")
    0.5
    """

    def __init__(
        self,
        estimator: EstimatorOption = "auto",
        *,
        log_transition: LogTransition | None = None,
        resampling: SchemeName = "multinomial",
    ) -> None:
        self._core = TrackerCore(estimator, log_transition, resampling, pure=True)

    def init(
        self,
        particles: Any,
        log_weights: Any,
        *,
        rng: Any = None,
        predictor_log_weights: Any = None,
    ) -> TrackerState:
        """Return the state after the first step.

        Parameters
        ----------
        particles, log_weights, predictor_log_weights
            As for `Tracker.update`.
        rng : int, generator, key or None
            For the estimator's own draws.

        Returns
        -------
        object
            The state.
        """
        update = Update(particles, log_weights, predictor_log_weights=predictor_log_weights)
        return self._core.start(update, rng)

    def update(
        self,
        state: TrackerState,
        particles: Any,
        log_weights: Any,
        ancestors: Any = None,
        *,
        resampled: Any = None,
        predictor_log_weights: Any = None,
        resampling_log_weights: Any = None,
    ) -> TrackerState:
        """Return the state after a further step; see `Tracker.update`.

        A compiled loop that resamples only sometimes cannot pass None as `ancestors`. It passes
        ``0, …, N − 1`` at such a step, and a boolean array as `resampled`.

        Parameters
        ----------
        state : object
            From `init` or `update`.
        particles, log_weights, ancestors, predictor_log_weights, resampling_log_weights
            As for `Tracker.update`.
        resampled : bool or 0-d array, optional
            Whether this step began by resampling.

        Returns
        -------
        object
            The new state.
        """
        weights = predictor_log_weights, resampling_log_weights
        update = Update(particles, log_weights, ancestors, resampled, *weights)
        return self._core.update(state, update)

    def estimate(
        self, state: TrackerState, values: Any = None, *, target: Target = "filter"
    ) -> Estimate:
        """Estimate a weighted mean, with its error.

        Parameters
        ----------
        state : object
            From `init` or `update`.
        values, target
            As for `Tracker.estimate`.

        Returns
        -------
        Estimate
            With no axis of time.
        """
        return self._core.estimate(state, values, target).only

    def log_likelihood(self, state: TrackerState, value: Any) -> Estimate:
        """Return the loop's own log-likelihood, with its error.

        Parameters
        ----------
        state : object
            From `init` or `update`.
        value : number or 0-d array
            The total so far.

        Returns
        -------
        Estimate
            With no axis of time.
        """
        return self._core.log_likelihood(state, value).only

    def log_likelihood_variance(self, state: TrackerState) -> Array:
        """Estimate the variance of the log-likelihood so far.

        Parameters
        ----------
        state : object
            From `init` or `update`.

        Returns
        -------
        0-d array
            It is not multiplied by N.
        """
        return self._core.likelihood_variance(state).only.value
