"""Error bars for a filter loop that the user already has."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

from .._backend import Array, backend_of
from .._checks.audit import Reliance
from .._inputs import states
from .._results.estimate import Estimate
from .._results.readings import warn_of_verdict, warn_once
from .._smoothing.functionals import Additive, Marginal
from .follower import Follower, TrackerState
from .foreign import Position, Update
from .smoothing import SmoothingFollower, SmoothingState

S = TypeVar("S", TrackerState, SmoothingState)
T = TypeVar("T")


class _Stateful(Generic[S]):
    """Holds the state of a follower, whose steps are pure, and warns once."""

    def __init__(self, follower: Any, rng: Any) -> None:
        self._follower, self._rng = follower, rng
        self._state: S | None = None
        self._warned: frozenset[bool] = frozenset()
        self._verdict = 0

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
        particles : array of shape (n, ...), or a dict of such arrays
            The new particles.
        log_weights : array of shape (n,)
            Their whole current weights, on any scale: not only this step's increment.
        ancestors : array of int, optional
            The index of each particle's parent. None at the first step, and at a step without
            resampling.
        predictor_log_weights : array, optional
            The weights before the observation. Only a guided or auxiliary filter that asks for
            ``target="predictor"`` needs to give them.
        resampling_log_weights : array, optional
            The weights from which the ancestors were drawn. An auxiliary filter must give
            them, since the tracker checks the ancestors against them.
        """
        update = Update(
            particles=particles,
            log_weights=log_weights,
            ancestors=ancestors,
            predictor_log_weights=predictor_log_weights,
            resampling_log_weights=resampling_log_weights,
        )
        if self._state is not None:
            state = self._follower.update(self._state, update)
            self._warn_of_findings(state.position)
            self._state = state
        elif ancestors is None:
            self._state = self._follower.start(update, self._rng)
        else:
            raise ValueError("At step 0, ancestors must be None: the first particles have none.")

    def _warn_of_findings(self, position: Position) -> None:
        verdict = position.audit.verdict
        known = isinstance(verdict, int) or backend_of(verdict).readable(verdict)
        if known and int(verdict) != self._verdict:
            relied = self._follower.reliance(position) is Reliance.FULL
            warn_of_verdict(int(verdict), relied, states.row_names(position.cloud.particles))
            self._verdict = int(verdict)

    def _current(self) -> S:
        if self._state is None:
            raise ValueError("There is nothing to estimate yet. Call update first.")
        return self._state

    def _checked(self, name: str, result: T, flags: Array) -> T:
        some = states.parts(flags)[0]
        if backend_of(some).readable(some):
            state = self._current()
            part = partial(self._follower.stuck_part, state)
            self._warned = warn_once({name: flags}, part, state.position.t, self._warned)
        return result


class Tracker(_Stateful[TrackerState]):
    """Error bars for your own filter loop: call `update` at each step, and then `estimate`.

    It holds no autograd graph. It warns once of unreliable steps, and once of each slip that it
    finds in the loop. Pickling is for passing it between processes that run one version of smcvar,
    not for storing it.

    Parameters
    ----------
    estimator : "auto" or estimator
        As for `particle_filter` with resampling at every step.
    log_transition : callable, optional
        The model's ``log_transition(t, x_prev, x)``, even if the filter uses a proposal.
    resampling : {"multinomial", "systematic", "stratified", "residual"}
        The scheme that the loop uses.
    rng : int, generator, key or None
        For the estimator's own draws.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=5000)
    >>> tracker = smcvar.Tracker()
    >>> tracker.update(x, -((1.0 - x) ** 2) / 2)
    >>> print(f"{tracker.estimate().value:.1f} ± {tracker.estimate().std_error:.2f}")
    0.5 ± 0.01
    """

    def __init__(
        self,
        estimator: Any = "auto",
        *,
        log_transition: Callable[[Any, Array, Array], Array] | None = None,
        resampling: str = "multinomial",
        rng: Any = None,
    ) -> None:
        super().__init__(Follower.checked(estimator, log_transition, resampling, pure=False), rng)

    def estimate(self, values: Any = None, *, target: str = "filter") -> Estimate:
        """The weighted mean of `values`, with its error. Asking changes no later answer.

        Parameters
        ----------
        values : array of shape (n, ...), dict of such arrays, or Quantiles, optional
            The test function at the current particles; by default the particles themselves.
        target : {"filter", "predictor", "unnormalized"}
            "predictor" uses the weights before the observation. "unnormalized" is γ(h), the
            filter mean times the likelihood, with value and error relative to the likelihood.

        Returns
        -------
        Estimate
            With no axis of time.
        """
        self._state = self._follower.caught_up(self._current())
        return self._checked(f"the {target}", *self._follower.estimate(self._state, values, target))

    def log_likelihood(self, value: Any) -> Estimate:
        """Your loop's running total of the log-likelihood, or of the log-evidence, with its error.

        The tracker cannot work the value out itself, since it takes weights on any scale.

        Parameters
        ----------
        value : number or 0-d array
            The total, up to and with the last update.

        Returns
        -------
        Estimate
            The value, with its standard error and its flag.
        """
        self._state = self._follower.caught_up(self._current())
        return self._checked(
            "the log-likelihood", *self._follower.log_likelihood(self._state, value)
        )

    def log_likelihood_variance(self) -> Array:
        """The variance of the log-likelihood so far.

        Returns
        -------
        0-d array
            It is not multiplied by N.
        """
        self._state = self._follower.caught_up(self._current())
        both = self._follower.log_likelihood_variance(self._state)
        return self._checked("the log-likelihood", *both)


class SmoothingTracker(_Stateful[SmoothingState]):
    """`smooth_online` for your own filter loop. It is updated like a `Tracker`.

    Parameters
    ----------
    functional : Marginal or Additive
        What to smooth.
    log_transition : callable, optional
        The model's ``log_transition(t, x_prev, x)``. Without it, the paths are the genealogy's.
    rank, normalize, draws
        As for `smooth_online`.
    resampling, rng
        As for `Tracker`.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=5000)
    >>> tracker = smcvar.SmoothingTracker(smcvar.Marginal(0))
    >>> tracker.update(x, -((1.0 - x) ** 2) / 2)
    >>> print(f"{tracker.estimate().value:.1f}")
    0.5
    """

    def __init__(
        self,
        functional: Marginal | Additive,
        *,
        log_transition: Callable[[Any, Array, Array], Array] | None = None,
        rank: int | str | None = "auto",
        normalize: bool = True,
        resampling: str = "multinomial",
        rng: Any = None,
        draws: int = 3,
    ) -> None:
        follower = SmoothingFollower.checked(
            functional,
            log_transition=log_transition,
            rank=rank,
            normalize=normalize,
            draws=draws,
            resampling=resampling,
        )
        super().__init__(follower, rng)

    def estimate(self) -> Estimate:
        """The smoothed mean of the functional, given the observations so far.

        Returns
        -------
        Estimate
            With no axis of time.
        """
        return self._checked("the smoothed mean", *self._follower.estimate(self._current()))
