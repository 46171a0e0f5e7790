"""An online smoother, on whichever kernel suits the state."""

from dataclasses import dataclass
from typing import TypeAlias

from .._backend import Flags
from .._filtering.weights import Cloud
from .._kernels.transition import Context, Move
from .._results.flags import Flag
from .factored_sums import FactoredSums, FactoredSumState
from .functionals import Additive, Marginal
from .kernel_choice import KernelChoice
from .sampled_sums import SampledSums, SampledSumState
from .sum_flags import SmoothedSum

OnlineState: TypeAlias = FactoredSumState | SampledSumState


@dataclass(frozen=True)
class OnlineSmoother:
    """Its pure steps."""

    functional: Marginal | Additive
    kernel: KernelChoice

    def __post_init__(self) -> None:
        given: object = self.functional
        if not isinstance(given, Marginal | Additive):
            raise TypeError(
                f"functional must be smcvar.Marginal(at) or smcvar.Additive(term), got {given!r}."
            )

    def _sampled(self, context: Context) -> SampledSums:
        return SampledSums(self.functional._given(context.inputs), self.kernel.rule)

    def _factored(self, context: Context) -> FactoredSums:
        return FactoredSums(self.functional._given(context.inputs), self.kernel.forward)

    def start(self, context: Context, cloud: Cloud) -> tuple[OnlineState, SmoothedSum]:
        """Take in the first cloud."""
        if self.kernel.samples(context, cloud.particles):
            return self._sampled(context).start(context, cloud)
        return self._factored(context).start(context, cloud)

    def advance(
        self, context: Context, state: OnlineState, move: Move
    ) -> tuple[OnlineState, SmoothedSum, Flags]:
        """Take in a move. Any fault comes last."""
        if isinstance(state, SampledSumState):
            return self._sampled(context).advance(context, state, move)
        return self._factored(context).advance(context, state, move)

    def advance_or_sample(
        self, context: Context, state: OnlineState, last: SmoothedSum, move: Move
    ) -> tuple[OnlineState, SmoothedSum, Flags]:
        """The same, for a loop that cannot be run again: a failed interpolation is not kept."""
        later, found, fault = self.advance(context, state, move)
        if isinstance(state, SampledSumState) or not self.kernel.forward.may_sample:
            return later, found, fault
        backend = context.backend
        failed = backend.scalar((found.flags & int(Flag.INTERPOLATION)) != 0)
        if not (backend.readable(failed) and failed):
            return later, found, fault
        sums = state.moments.mean + state.moments.pending
        taken = self._sampled(context).take_over(
            context, move.before, sums, state.total, state.like, last
        )
        return self._sampled(context).advance(context, taken, move)
