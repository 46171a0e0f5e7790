"""Choose the backward kernel that a smoother works on."""

from dataclasses import dataclass

from .._estimators.auto import check_backward_sampling
from .._estimators.lags import Rule
from .._estimators.sweep import Sweep
from .._filtering.resampling import Scheme
from .._inputs import states
from .._inputs.settings import RankOption, checked_integer
from .._inputs.states import States
from .._kernels.transition import Context, Reliance
from .forward import Forward


@dataclass(frozen=True, kw_only=True)
class KernelChoice:
    """A kernel choice holds what ``rank=``, ``normalize=`` and ``draws=`` asked for."""

    forward: Forward
    """These settings apply to a dense or low-rank kernel."""
    rule: Rule
    """These settings apply to a sampled kernel, and to the walk through it."""

    @property
    def traces(self) -> bool:
        """Say whether the backward paths are simply the ancestral lines."""
        return self.forward.may_sample and self.rule.draws == 1

    @property
    def reliance(self) -> Reliance:
        """Say how the results depend on `log_transition`."""
        return Reliance.NONE if self.traces else Reliance.FULL

    def samples(self, context: Context, particles: States) -> bool:
        """Say whether this attempt at a run uses sampled kernels."""
        if not self.forward.may_sample:
            return False
        if self.traces or not states.is_scalar(context.backend, particles):
            return True
        return not context.scheme.independent or not self.forward._ranks(context, particles).now


def checked_kernel(
    rank: RankOption, normalize: bool, draws: int, has_density: bool, scheme: Scheme
) -> KernelChoice:
    """Check a smoother's arguments, and return the choice of kernel that they make."""
    forward, draws = Forward(rank, bool(normalize)), checked_integer("draws", draws, 1)
    if not forward.may_sample:
        if not has_density:
            raise TypeError(
                f"Smoothing with rank={rank!r} and normalize={normalize!r} needs the transition "
                "density, but there is no log_transition. Supply it, or use their defaults."
            )
        check_backward_sampling(repr(forward), True, scheme)
    draws = draws if has_density else 1
    rule = Rule(
        draws=draws, cap=Sweep.max_lag, adaptive=True, even=draws > 1 and not scheme.independent
    )
    return KernelChoice(forward=forward, rule=rule)
