"""Follow someone else's filter with an estimator, as pure steps.

An update measures nothing: a mean is walked only when it is asked for. The log-likelihood's
variance needs just the last step of each generation. Those are noted, and read a block at a
time, or sooner if the variance is asked for.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

from .._backend import Array, Flags, Predicate, from_container, map_tree
from .._checks.audit import Reliance
from .._estimators import reliability
from .._estimators.auto import Choice, checked_choice
from .._estimators.base import Estimator, EstimatorState, Note, Variance
from .._estimators.forgetting import Watch, is_stuck, start_watch, stuck_flags, stuck_part, watched
from .._estimators.means import Means, form_of, make_flows, mean_reading, weighted_means
from .._estimators.quantiles import Quantiles
from .._estimators.reliability import LikelihoodRecord
from .._filtering.resampling import checked_scheme
from .._inputs import states
from .._inputs.functions import evaluate
from .._inputs.series import placed
from .._inputs.settings import check_callable, check_name
from .._kernels.transition import Context, LogTransition, Move
from .._results.estimate import Estimate
from .._results.readings import likelihood_reading
from .foreign import ForeignLoop, Position, Update, checked_values, committed, finished, with_fault


class _Generation(NamedTuple):
    """The troubles of a generation's steps, taken together."""

    resampled: Predicate
    """False only for the first."""
    degeneracy: Array
    """The highest level."""
    fatal: Flags


class _Noted(NamedTuple):
    """A generation, at its last step."""

    note: Note
    generation: _Generation
    means: Means
    ess: Array


class _Ledger(NamedTuple):
    """The estimator, and what it has yet to read."""

    estimator: EstimatorState
    unread: tuple[_Noted, ...]
    record: LikelihoodRecord
    watch: Watch


class TrackerState(NamedTuple):
    """All that a tracker remembers."""

    position: Position
    ledger: _Ledger
    generation: _Generation
    degeneracy: Array
    degeneracy_before: Array
    """As it was before this step's observation."""


@dataclass(frozen=True)
class Follower:
    """The settings of a tracker, and its steps."""

    loop: ForeignLoop
    choice: Choice

    @classmethod
    def checked(
        cls, estimator: object, log_transition: LogTransition | None, resampling: str, pure: bool
    ) -> Self:
        """From the arguments of a public class."""
        scheme = checked_scheme(resampling)
        check_callable("log_transition", log_transition)
        choice = checked_choice(estimator, log_transition is not None, scheme)
        loop = ForeignLoop(
            log_transition=log_transition,
            scheme=scheme,
            checks_density=choice.checks_density,
            pure=pure,
        )
        return cls(loop=loop, choice=choice)

    def reliance(self, position: Position) -> Reliance:
        """How the results depend on `log_transition`."""
        return self._tools(position)[1]._reliance

    def stuck_part(self, state: TrackerState) -> str:
        """For a warning, the name of the component that has been stuck longest, up to this step."""
        context, estimator = self._tools(state.position)
        with context.backend.running():
            watch = _read(context, estimator, _note(context, estimator, state))[0].watch
        return stuck_part(watch, state.position.cloud.particles)

    def _tools(self, position: Position) -> tuple[Context, Estimator]:
        weights = position.cloud.weights.value
        estimator = self.choice.at(weights.shape[0])
        block = None if self.loop.pure else estimator._block_size(weights.shape[0])
        return self.loop.context(position.cloud, block or 1), estimator

    def start(self, update: Update, rng: object) -> TrackerState:
        """The state after the first step."""
        position = self.loop.start(update, rng)
        context, estimator = self._tools(position)
        backend = context.backend
        with backend.running():
            ledger = _Ledger(
                estimator=estimator._start(context, position.cloud.particles),
                unread=(),
                record=reliability.clean_likelihood_record(backend),
                watch=start_watch(backend, states.width(position.cloud.particles)),
            )
            first = _Generation(resampled=False, degeneracy=backend.zeros(()), fatal=0)
            return _weighed(context, position, ledger, first, backend.zeros(()), None)

    def update(self, state: TrackerState, update: Update) -> TrackerState:
        """The state after a later one."""
        context, estimator = self._tools(state.position)
        backend = context.backend

        def closed() -> tuple[_Ledger, _Generation]:
            ledger = _note(context, estimator, state)
            if len(ledger.unread) >= backend.control.records_that_fit(
                ledger.unread[0], context.block
            ):
                ledger = _read(context, estimator, ledger)[0]
            return ledger, _Generation(resampled=True, degeneracy=backend.zeros(()), fatal=0)

        with backend.running():
            position, move = self.loop.advance(
                context, state.position, update, estimator._needs_density
            )
            ledger, generation = backend.control.cond(
                move.resampling.happened, closed, lambda: (state.ledger, state.generation)
            )
            own, fault = estimator._update(context, ledger.estimator, move)
            position, ledger = with_fault(backend, position, fault), ledger._replace(estimator=own)
            return _weighed(context, position, ledger, generation, state.degeneracy, move)

    def estimate(self, state: TrackerState, values: object, target: str) -> tuple[Estimate, Array]:
        """A weighted mean, and its flags."""
        check_name("target", target, ("filter", "predictor", "unnormalized"))
        position, own = state.position, state.ledger.estimator
        context, estimator = self._tools(position)
        backend, (h, weights), level = context.backend, position.cloud, state.degeneracy
        with backend.running():
            levels = None
            if isinstance(values, Quantiles):
                if target == "unnormalized":
                    raise ValueError("Quantiles have the target 'filter' or 'predictor'.")
                h, levels = evaluate(backend, values.function, h, position.t), values.levels
            elif values is not None:
                h = checked_values(backend, values, "values", position.t, context.n)
            if target == "predictor":
                weights = position.predictor
                now = reliability.degeneracy_of(backend, weights.ess)
                level = backend.xp.maximum(state.degeneracy_before, now)
            means, v, _ = weighted_means(backend, h, weights, estimator._published, levels)
            flows = make_flows(backend, weights.value, v)
            variance = estimator._measure(context, own, flows)
            flags = backend.scalar(reliability.degeneracy_flags(backend, level))
            flags = flags | stuck_flags(backend, is_stuck(backend, state.ledger.watch), level)
            reading = mean_reading(backend, means, variance, flags, form_of(backend, h, levels))
            if target == "unnormalized":
                # γ(h) / γ(1) with γ(1) held fixed: the errors of mean and likelihood together.
                likelihood = _likelihood(context, estimator, state)
                cross = states.from_rows(backend, estimator._covariances(context, own, flows), h)
                reading = reading._replace(
                    variance=map_tree(
                        lambda own, mean, both: own + mean * (2 * both + mean * likelihood.value),
                        reading.variance,
                        reading.value,
                        cross,
                    ),
                    flags=map_tree(lambda own: own | likelihood.flags, reading.flags),
                    spread=None,
                )
            return finished(context, position, reading, estimator._reliance, levels)

    def caught_up(self, state: TrackerState) -> TrackerState:
        """The same state with every note read, so that no later question walks them again."""
        if not state.ledger.unread:
            return state
        context, estimator = self._tools(state.position)
        with context.backend.running():
            return state._replace(ledger=_read(context, estimator, state.ledger)[0])

    def log_likelihood(self, state: TrackerState, value: object) -> tuple[Estimate, Array]:
        """The loop's own total, with its error, and its flags."""
        context, estimator = self._tools(state.position)
        backend, (array, plain) = context.backend, from_container(value, "value")
        if array.ndim:
            raise ValueError(
                f"value must be one number, the total so far, got shape {tuple(array.shape)}."
            )
        with backend.running():
            total = placed(backend, array, plain, "value", state.position.t, backend.dtype)
            found = _likelihood(context, estimator, state)
            reading = likelihood_reading(backend, total, found.value, found.flags, found.degrees)
            return finished(context, state.position, reading, estimator._reliance)

    def log_likelihood_variance(self, state: TrackerState) -> tuple[Array, Array]:
        """The variance so far, and its flags."""
        context, estimator = self._tools(state.position)
        with context.backend.running():
            value, flags = _likelihood(context, estimator, state)[:2]
            reading = likelihood_reading(context.backend, value, value, flags, None)
            estimate, flags = finished(context, state.position, reading, estimator._reliance)
        return estimate.value, flags


def _weighed(
    context: Context,
    position: Position,
    ledger: _Ledger,
    generation: _Generation,
    degeneracy: Array,
    move: Move | None,
) -> TrackerState:
    """Count a step's weights among the troubles, and commit it."""
    backend, ess = context.backend, position.cloud.weights.ess
    previous = ess_before = float(context.n)
    if move is not None:
        previous, ess_before = move.before.weights.ess, move.ess_before(context)
    judged = reliability.sustained_ess(backend, previous, ess)
    level = reliability.next_degeneracy(backend, degeneracy, ess_before, ess, judged)
    if not backend.surely(lambda: level <= 0):
        generation = _Generation(
            resampled=generation.resampled,
            degeneracy=backend.xp.maximum(generation.degeneracy, level),
            fatal=generation.fatal | reliability.fatal_flags(backend, ess),
        )
    state = TrackerState(
        position=position,
        ledger=ledger,
        generation=generation,
        degeneracy=level,
        degeneracy_before=degeneracy,
    )
    return committed(backend, position, state)


def _note(context: Context, estimator: Estimator, state: TrackerState) -> _Ledger:
    """The ledger as it is if the present generation ends here."""
    backend, (x, weights), ledger = context.backend, state.position.cloud, state.ledger
    means, v, _ = weighted_means(backend, x, weights, published=True)
    own, note = estimator._note(context, ledger.estimator, make_flows(backend, weights.value, v))
    noted = _Noted(note=note, generation=state.generation, means=means, ess=weights.ess)
    return ledger._replace(estimator=own, unread=(*ledger.unread, noted))


def _read(context: Context, estimator: Estimator, ledger: _Ledger) -> tuple[_Ledger, Variance]:
    """Read every note. The variance is the log-likelihood's, as of the last."""
    backend = context.backend
    notes, generations, particles, ess = backend.control.stack(list(ledger.unread))
    spread = particles.spread
    own, (means, likelihood) = estimator._read(
        context, ledger.estimator, notes, generations.resampled, spread.shape[1]
    )
    watch, stuck = watched(
        backend, ledger.watch, particles, means.value, ess, generations.resampled
    )
    stuck = stuck_flags(backend, stuck, generations.degeneracy)
    harm = reliability.harm_flags(backend, generations.degeneracy, likelihood.degrees is not None)
    record, flags = reliability.likelihood_flags(
        backend,
        ledger.record,
        likelihood._replace(flags=likelihood.flags | harm),
        fatal=generations.fatal,
        next_noise=reliability.merging_noise(backend, means.value, spread, ess, context.n),
        resampled=generations.resampled,
    )
    last = Variance(
        value=likelihood.value[-1],
        flags=flags[-1] | stuck[-1],
        degrees=map_tree(lambda x: x[-1], likelihood.degrees),
    )
    return _Ledger(estimator=own, unread=(), record=record, watch=watch), last


def _likelihood(context: Context, estimator: Estimator, state: TrackerState) -> Variance:
    return _read(context, estimator, _note(context, estimator, state))[1]
