"""The estimator that sums one unbiased term for each generation."""

from dataclasses import dataclass

from .._backend import Array, Backend
from .._kernels.pair import bilinear
from .._kernels.rank import Rank
from .._kernels.sampled import SampledKernel
from .._kernels.transition import Context, Move
from .backward import Backward
from .base import Forms, check_name, checked_rank
from .pairs import Made, Pairwise, State
from .paris import Paris


@dataclass(frozen=True)
class TermByTerm(Pairwise):
    """The term-by-term estimator, as published: unbiased for γ at any N.

    It costs about twice its kernel's disjoint estimator. It goes negative, and is flagged,
    once the number of resamplings is a few times N.

    Parameters
    ----------
    kernel : {"backward", "paris", "genealogy"}
        The exact backward kernel, three direct draws from each of its rows, or the ancestors.
    rank : "auto", int or None
        As for `Backward`. Only the "backward" kernel uses it.
    """

    kernel: str = "backward"
    rank: int | str | None = "auto"

    def __post_init__(self) -> None:
        check_name("kernel", self.kernel, ("backward", "paris", "genealogy"))
        object.__setattr__(self, "rank", checked_rank(self.rank))

    @property
    def _needs_density(self) -> bool:
        return self.kernel != "genealogy"

    @property
    def _keeps_meetings(self) -> bool:
        return True

    def _first_rank(self, context: Context, particles: Array) -> Rank:
        if self.kernel != "backward":
            return None
        return Backward(self.rank)._first_rank(context, particles)

    def _kernel(self, context: Context, state: State, move: Move) -> Made:
        if self.kernel == "genealogy":
            return Made(SampledKernel(move.ancestors[None, :]), 0)
        source = Backward(self.rank) if self.kernel == "backward" else Paris(sampler="direct")
        return source._kernel(context, state, move)

    def _scale(
        self, backend: Backend, state: State, rows: Array, forms: Forms, common: Array
    ) -> Forms:
        # cⁿ uᵀ (S − (n + 1) / (N − 1) T) v, where uᵀ T v = z (Σu Σv − uᵀ E v).
        assert state.meetings is not None
        n = rows.shape[1]
        factor = backend.xp.exp(state.log_scale) * (1 - 1 / n)
        share = (backend.real(state.count) + 1) / (n - 1)
        squares = bilinear(backend, state.basis, state.meetings, rows, rows)
        cross = None
        if forms.cross is not None:
            products = bilinear(backend, state.basis, state.meetings, rows[:1, :], rows[1:, :])
            cross = factor * (products + share * forms.cross)
        return forms._replace(
            variance=factor * (squares[1:] + share * forms.variance),
            cross=cross,
            likelihood=factor * (squares[0] - share * (1 - common)),
        )
