"""Follow someone else's filter with an estimator, as pure steps.

An update measures nothing: a mean is walked only when it is asked for. The log-likelihood's
variance needs just the last step of each generation. Those are noted, and read a block at a
time, or sooner if the variance is asked for.
"""

from typing import Literal, NamedTuple, TypeAlias

from .._backend import Array, Backend, Predicate, from_container, map_tree
from .._estimators import reliability
from .._estimators.auto import EstimatorOption, checked_choice
from .._estimators.base import Estimator, EstimatorState, Note, Variance, steps_that_fit
from .._estimators.forgetting import standing_flags
from .._estimators.means import Means, checked_summary, make_flows, mean_estimate, weighted_means
from .._estimators.quantiles import Quantiles
from .._estimators.reliability import FlagState
from .._estimators.shared_error import degeneracy_of
from .._filtering.weights import Weights
from .._inputs import states
from .._inputs.series import placed
from .._inputs.settings import check_name
from .._kernels.transition import Context, LogTransition
from .._results.outcome import Outcome, likelihood_estimate
from .foreign import ForeignLoop, LoopState, Update, checked_values, committed, concluded

Target: TypeAlias = Literal["filter", "predictor", "unnormalized"]


class _GenerationDegeneracy(NamedTuple):
    """Summarises the weight degeneracy of the steps between resamplings, as a block of one."""

    resampled: Array
    """Every generation but the first began by resampling."""
    level: Array
    """The level is the highest degeneracy of the weights at any of the steps."""
    fatal: Array


class TrackerState(NamedTuple):
    """Holds all that a tracker remembers between steps."""

    position: LoopState
    estimator: EstimatorState
    unread: tuple[tuple[Note, Means, _GenerationDegeneracy], ...]
    """Each finished generation waits here to be read, with the means of its last step."""
    troubles: FlagState
    generation: _GenerationDegeneracy
    level_before: Array
    """The weights had this level of degeneracy before the present step's observation."""


class TrackerCore:
    """A follower holds the settings of a tracker, and computes each of its states from the last."""

    def __init__(
        self,
        estimator: EstimatorOption,
        log_transition: LogTransition | None,
        resampling: str,
        pure: bool,
    ) -> None:
        self._loop = ForeignLoop(log_transition, resampling, pure)
        self._choice = checked_choice(estimator, log_transition is not None, self._loop.scheme)
        self._made: tuple[object, Context, Estimator] | None = None

    def tools(self, position: LoopState) -> tuple[Context, Estimator]:
        """Return the context and the estimator. Only a pure tracker has to make them anew."""
        if self._made is not None and self._made[0] is position.key:
            return self._made[1:]
        weights, loop = position.cloud.weights.value, self._loop
        estimator = self._choice.at(weights.shape[0])
        block = 1 if loop.pure else estimator._block_size(loop.backend(weights), weights.shape[0])
        context = loop.context(position, self._choice.checks_density, estimator._reliance, block)
        self._made = None if loop.pure else (position.key, context, estimator)
        return context, estimator

    def start(self, update: Update, rng: object) -> TrackerState:
        """Return the state after the first step."""
        position = self._loop.start(update, rng, self._choice.checks_density)
        (context, estimator), x = self.tools(position), position.cloud.particles
        backend = context.backend
        with backend.running():
            troubles, first = reliability.start_flags(backend, x), _new_generation(backend, False)
            own = estimator._start(context, x)
            state = TrackerState(position, own, (), troubles, first, troubles.degeneracy)
            return _weighed(context, state, False)

    def update(self, state: TrackerState, update: Update) -> TrackerState:
        """Return the state after a later step."""
        context, estimator = self.tools(state.position)
        backend = context.backend

        def closed() -> TrackerState:
            later = _noted(context, estimator, state)
            if len(later.unread) >= steps_that_fit(context, state.position.cloud.particles):
                later = _read(context, estimator, later)[0]
            return later._replace(generation=_new_generation(backend, True))

        with backend.running():
            position, move = self._loop.advance(
                context, state.position, update, estimator._needs_density
            )
            later = backend.control.cond(move.resampling.happened, closed, lambda: state)
            own, fault = estimator._update(context, later.estimator, move)
            later = later._replace(position=position.failing(backend, fault), estimator=own)
            return _weighed(context, later, move.resampling.happened)

    def caught_up(self, state: TrackerState) -> TrackerState:
        """Return the state with every note read, so that later estimates do not read them again."""
        if not state.unread:
            return state
        context, estimator = self.tools(state.position)
        with context.backend.running():
            return _read(context, estimator, state)[0]

    def estimate(self, state: TrackerState, values: object, target: Target) -> Outcome:
        """Estimate a weighted mean."""
        check_name("target", target, ("filter", "predictor", "unnormalized"))
        (context, estimator), position = self.tools(state.position), state.position
        backend, (x, weights), level = context.backend, position.cloud, state.troubles.degeneracy
        summary = checked_summary(values if isinstance(values, Quantiles) else None)
        if summary.levels is not None and target == "unnormalized":
            raise ValueError("Quantiles have the target 'filter' or 'predictor'.")
        with backend.running():
            if values is not None and summary.levels is None:
                x = checked_values(backend, values, "values", position.t, context.n)
            if target == "predictor":
                weights = position.predictor
                now = degeneracy_of(backend, weights.ess)
                level = backend.xp.maximum(state.level_before, now)
            rows, like = (
                summary.rows(backend, x, weights, position.t),
                summary.form(backend, x, position.t),
            )
            means, v = weighted_means(backend, weights, *rows, published=estimator._published)
            flows = make_flows(backend, weights, v)[None, ...]
            variance = map_tree(
                lambda x: x[0, :], estimator._measure(context, state.estimator, flows)
            )
            flags = reliability.step_flags(backend, level) | standing_flags(
                backend, state.troubles.watch
            )
            means = means._replace(variance=variance)
            reading = mean_estimate(backend, means, backend.scalar(flags)).in_form(backend, like)
            if target == "unnormalized":
                # γ(h) / γ(1) with γ(1) held fixed: the errors of mean and likelihood together.
                cross = estimator._covariances(context, state.estimator, flows)[0, :]
                state, total = _read(context, estimator, _noted(context, estimator, state))
                reading = reading._replace(
                    variance=map_tree(
                        lambda own, mean, both: own + mean * (2 * both + mean * total.value),
                        reading.variance,
                        reading.value,
                        states.from_rows(backend, cross, like),
                    ),
                    flags=map_tree(lambda own: own | total.flags, reading.flags),
                    spread=None,
                )
            watch = state.troubles.watch
            return concluded(context, position, watch, target, reading, summary.levels)

    def log_likelihood(self, state: TrackerState, value: object) -> Outcome:
        """Return the loop's own total of the log-likelihood, with its Monte Carlo error."""
        backend = self.tools(state.position)[0].backend
        return self.likelihood_variance(state, _checked_total(backend, value, state.position.t))

    def likelihood_variance(self, state: TrackerState, total: Array = None) -> Outcome:
        """Estimate the log-likelihood's variance. Without a `total`, it is the value too."""
        (context, estimator), position = self.tools(state.position), state.position
        with context.backend.running():
            state, (variance, flags, _, degrees) = _read(
                context, estimator, _noted(context, estimator, state)
            )
            value = variance if total is None else total
            reading = likelihood_estimate(context.backend, value, variance, flags, degrees)
            return concluded(context, position, state.troubles.watch, "the log-likelihood", reading)


def _checked_total(backend: Backend, value: object, t: int) -> Array:
    array, plain = from_container(value, "value")
    if array.ndim:
        shape = tuple(array.shape)
        raise ValueError(f"value must be one number, the total so far, got shape {shape}.")
    return placed(backend, array, plain, "value", t, backend.dtype)


def _new_generation(backend: Backend, resampled: bool) -> _GenerationDegeneracy:
    level = backend.zeros((1,))
    return _GenerationDegeneracy(backend.full((1,), resampled, backend.xp.bool), level, level > 0)


def _weighed(context: Context, state: TrackerState, resampled: Predicate) -> TrackerState:
    """Record the degeneracy of a step's weights, and return the state unless it has a fault."""
    backend, (began, highest, fatal) = context.backend, state.generation
    ess = backend.cast(state.position.cloud.weights.ess[None])
    troubles, level = reliability.degeneracy(
        backend, context.n, state.troubles, ess, backend.stack((resampled,))
    )
    if not backend.surely(lambda: level[0] <= 0):
        highest, fatal = backend.xp.maximum(highest, level), fatal | reliability.is_fatal(ess)
    later = state._replace(
        troubles=troubles,
        generation=_GenerationDegeneracy(began, highest, fatal),
        level_before=state.troubles.degeneracy,
    )
    return committed(backend, state.position, later)


def _noted(context: Context, estimator: Estimator, state: TrackerState) -> TrackerState:
    """Return the state with the present generation noted, as if it ended at this step."""
    backend, (x, weights) = context.backend, state.position.cloud
    weights = Weights(None, weights.value[None, :], weights.ess[None])
    means, v = weighted_means(
        backend, weights, states.as_rows(backend, x)[None, ...], reported=False, own=True
    )
    own, note = estimator._note(context, state.estimator, make_flows(backend, weights, v))
    return state._replace(estimator=own, unread=(*state.unread, (note, means, state.generation)))


def _read(
    context: Context, estimator: Estimator, state: TrackerState
) -> tuple[TrackerState, Variance]:
    """Read every note, and return the state and the log-likelihood's variance at the last one."""
    backend = context.backend
    notes, means, (resampled, level, fatal) = backend.control.join(state.unread)
    k = means.value.shape[1]
    own, variance, likelihood = estimator._read(context, state.estimator, notes, resampled, k)
    troubles, likelihood, _ = reliability.likelihood_flags(
        backend,
        context.n,
        state.troubles,
        means._replace(variance=variance),
        likelihood,
        level=level,
        fatal=fatal,
        resampled=resampled,
    )
    later = state._replace(estimator=own, unread=(), troubles=troubles)
    return later, map_tree(lambda x: x[-1], likelihood)
