"""The disjoint estimator on a sampled backward kernel: the PaRIS branch of Algorithm 1."""

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from .._inputs.settings import check_memory, check_name, checked_integer
from .._inputs.states import States
from .._kernels.rank import StepKernel
from .._kernels.sampled import SampledKernel, direct_draws, metropolis_draws, rejection_draws
from .._kernels.transition import Context, Move
from .pairwise import PairState, Pairwise

_BYTES_A_DRAW = 32  # a uniform, a proposal, its density and the parent that is kept


@dataclass(frozen=True)
class Paris(Pairwise):
    """Estimate variances with the PaRIS version of `Backward`, at ``draws`` N² a step.

    It suits any state space. With direct or rejection draws and ``normalize=False`` it is published
    and proved, as equation (4.33) of Janati, Le Corff and Petetin. The Metropolis draws and the
    normalisation are ours, and are measured, not proved.

    Parameters
    ----------
    draws : int
        The number M of draws from each row of the backward kernel, at least 2.
    sampler : {"mcmc", "direct", "rejection"}
        "mcmc" takes Metropolis steps from the ancestor, and "direct" evaluates each whole
        row. "rejection" tries 32 times, and then draws directly.
    normalize : bool
        Divide by the probability that two backward paths never meet, as `Backward` does.
    log_bound : float, optional
        For "rejection", an upper bound on ``log_transition``. By default the model's
        ``log_transition_bound(t)`` is used, which every built-in model has.

    Examples
    --------
    >>> model, y = smcvar.models.LinearGaussian(0.9), [0.3, 1.1, None, 0.8]
    >>> result = smcvar.particle_filter(model, y, 900, estimator=smcvar.Paris(), rng=0)
    >>> round(float(result.filtered.std_error[-1]), 2)
    0.03
    """

    draws: int = 3
    sampler: Literal["mcmc", "direct", "rejection"] = "mcmc"
    normalize: bool = True
    _: KW_ONLY
    log_bound: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", checked_integer("draws", self.draws, 2))
        check_name("sampler", self.sampler, ("mcmc", "direct", "rejection"))
        if self.log_bound is not None:
            bound: object = self.log_bound
            if not isinstance(bound, numbers.Real) or not math.isfinite(bound):
                raise ValueError(f"log_bound must be a finite number, got {bound!r}.")
            object.__setattr__(self, "log_bound", float(bound))

    def _start(self, context: Context, particles: States) -> PairState:
        if self.sampler == "rejection" and self.log_bound is None and context.log_bound is None:
            raise ValueError(
                "sampler='rejection' needs a bound on log_transition. Pass log_bound to Paris, "
                "give the model a log_transition_bound(t) method, or use sampler='mcmc'."
            )
        needed = _BYTES_A_DRAW * self.draws * context.n
        work = f"draws={self.draws} with N = {context.n} particles"
        check_memory(context.backend, needed, work, "their parents", "Use fewer draws.")
        return super()._start(context, particles)

    def _kernel(self, context: Context, state: PairState, move: Move) -> StepKernel:
        if self.sampler == "rejection":
            bound = self.log_bound
            if bound is None and context.log_bound is not None:
                bound = context.log_bound(move.t)
            indices, fault = rejection_draws(context, move, self.draws, bound)
        else:
            sampler = direct_draws if self.sampler == "direct" else metropolis_draws
            indices, fault = sampler(context, move, self.draws)
        return StepKernel(kernel=SampledKernel(indices), fault=fault)
