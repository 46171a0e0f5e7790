"""A smoother's forward pass keeps the pair matrices of `Backward`."""

from dataclasses import dataclass
from typing import ClassVar

from .._backend import Backend
from .._estimators.backward import Backward
from .._inputs.states import States
from .._kernels.rank import Ranks, choose_ranks, refuse_if_too_large
from .._kernels.transition import Context

# A smoother's values depend on the kernel too, and not only its error bars. So the tolerance is
# tightened: by much where that merely raises the rank, and by less where it can only give a flag.
_STRICTNESS = 20.0
_FIXED_RANK_STRICTNESS = 4.0


@dataclass(frozen=True, repr=False)
class Forward(Backward):
    """This `Backward` checks its kernel more strictly, and keeps S for the published smoother."""

    CURE: ClassVar[str] = "Use fewer particles, or rank='auto' with normalize=True."

    def __repr__(self) -> str:
        return "Smoothing"

    @property
    def _keeps_meetings(self) -> bool:
        return not self.normalize

    @property
    def may_sample(self) -> bool:
        """Say whether the user has left the choice of kernel to us, so that it may be sampled."""
        return self.rank == "auto" and self.normalize

    def _ranks(self, context: Context, particles: States) -> Ranks:
        strictness = _STRICTNESS if self.rank == "auto" else _FIXED_RANK_STRICTNESS
        return choose_ranks(context, self.rank, particles, strictness, self.may_sample)

    def _refuse_if_too_large(self, backend: Backend, n: int) -> None:
        refuse_if_too_large(backend, n, 8, "Smoothing on the dense kernel", self.CURE)
