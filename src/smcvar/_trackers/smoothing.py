"""Follow someone else's filter with an online smoother, as pure steps."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from .._backend import Array, Backend, map_tree
from .._checks.audit import Reliance
from .._estimators.forgetting import Watch, is_stuck, start_watch, stuck_part
from .._filtering.resampling import checked_scheme
from .._inputs import states
from .._inputs.settings import check_callable
from .._kernels.transition import LogTransition
from .._results.estimate import Estimate
from .._results.readings import Reading
from .._smoothing.functionals import Additive, Marginal
from .._smoothing.kernel_choice import checked_kernel
from .._smoothing.online import OnlineSmoother, OnlineState
from .._smoothing.sum_flags import SmoothedSum, SumTroubles, assess_sum, no_sum_troubles
from .._smoothing.watching import looked
from .foreign import ForeignLoop, Position, Update, committed, finished, with_fault


class SmoothingState(NamedTuple):
    """All that a smoothing tracker remembers."""

    position: Position
    smoother: OnlineState
    troubles: SumTroubles
    found: SmoothedSum
    reading: Reading
    watch: Watch


@dataclass(frozen=True)
class SmoothingFollower:
    """The settings of a smoothing tracker, and its steps."""

    loop: ForeignLoop
    smoother: OnlineSmoother

    @classmethod
    def checked(
        cls,
        functional: Marginal | Additive,
        *,
        log_transition: LogTransition | None,
        rank: int | str | None,
        normalize: bool,
        draws: int,
        resampling: str,
    ) -> Self:
        """From the arguments of the public class."""
        scheme = checked_scheme(resampling)
        check_callable("log_transition", log_transition)
        kernel = checked_kernel(rank, normalize, draws, log_transition is not None, scheme)
        loop = ForeignLoop(
            log_transition=log_transition,
            scheme=scheme,
            checks_density=not kernel.traces,
            pure=False,
        )
        return cls(loop=loop, smoother=OnlineSmoother(functional, kernel))

    def reliance(self, position: Position) -> Reliance:
        """How the results depend on `log_transition`."""
        return self.smoother.kernel.reliance

    def stuck_part(self, state: SmoothingState) -> str:
        """For a warning, the name of the component that has been stuck longest."""
        return stuck_part(state.watch, state.position.cloud.particles)

    def start(self, update: Update, rng: object) -> SmoothingState:
        """The state after the first step."""
        position = self.loop.start(update, rng)
        context = self.loop.context(position.cloud)
        with context.backend.running():
            own, found = self.smoother.start(context, position.cloud)
            troubles = no_sum_troubles(context.backend, context.n, found.value)
            watch = start_watch(context.backend, states.width(position.cloud.particles))
            return _assessed(context.backend, position, own, troubles, found, watch)

    def update(self, state: SmoothingState, update: Update) -> SmoothingState:
        """The state after a later one."""
        context = self.loop.context(state.position.cloud)
        with context.backend.running():
            position, move = self.loop.advance(
                context, state.position, update, self.loop.checks_density
            )
            watch = looked(context, self.smoother.kernel, state.smoother.paths, state.watch, move)
            own, found, fault = self.smoother.advance_or_sample(
                context, state.smoother, state.found, move
            )
            position = with_fault(context.backend, position, fault)
            return _assessed(context.backend, position, own, state.troubles, found, watch)

    def estimate(self, state: SmoothingState) -> tuple[Estimate, Array]:
        """The smoothed mean, and its flags."""
        context = self.loop.context(state.position.cloud)
        with context.backend.running():
            return finished(context, state.position, state.reading, self.reliance(state.position))


def _assessed(
    backend: Backend,
    position: Position,
    own: OnlineState,
    troubles: SumTroubles,
    found: SmoothedSum,
    watch: Watch,
) -> SmoothingState:
    steps, stuck = backend.control.stack([(found, is_stuck(backend, watch))])
    troubles, reading = assess_sum(backend, troubles, steps, stuck, own.like)
    reading = map_tree(lambda x: x[0, ...], reading)
    state = SmoothingState(
        position=position,
        smoother=own,
        troubles=troubles,
        found=found,
        reading=reading,
        watch=watch,
    )
    return committed(backend, position, state)
