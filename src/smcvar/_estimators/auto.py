"""Choose the variance estimator that a run or a tracker uses."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from .._filtering.resampling import Scheme
from .._kernels.transition import Reliance
from .._warnings import warn
from .base import Estimator
from .genealogy import Genealogy
from .sweep import Sweep

EstimatorOption: TypeAlias = Estimator | Literal["auto"]

# "auto" takes the fewest draws that keep the variance's own relative error under 0.3 on the
# paper's model. With resampling at every step and N = 1000, that error is 0.38 with one draw and
# 0.27 with two or three, and one draw gets there at about N = 3000. With a threshold of 0.5 the
# generations are few, and one draw has 0.20 at N = 1000.
_AUTO_DRAWS = 2
_ONE_DRAW_FROM = 5000
_SPARING_THRESHOLD = 0.5
_ONE_DRAW_FROM_IF_SPARING = 1000


@dataclass(frozen=True)
class _GuardedSweep(Sweep):
    """This `Sweep` falls back on genealogy tracing if the transition density is found wrong."""

    @property
    def _reliance(self) -> Reliance:
        return Reliance.UNTIL_REFUTED


@dataclass(frozen=True)
class Choice:
    """A choice holds an estimator for small N and one for large N, as a tracker learns N late."""

    small: Estimator
    large: Estimator
    checks_density: bool
    """If true, `log_transition` is checked. "auto" checks it even when it does not use it."""

    def at(self, n: int, ess_threshold: float = 1.0) -> Estimator:
        """Return the estimator for N particles. By default, assume resampling at every step."""
        sparing = ess_threshold <= _SPARING_THRESHOLD
        enough = _ONE_DRAW_FROM_IF_SPARING if sparing else _ONE_DRAW_FROM
        return (self.large if n >= enough else self.small)._resolve()


def checked_choice(estimator: object, has_density: bool, scheme: Scheme) -> Choice:
    """Return what ``estimator=`` asks for, and raise if it does not suit the filter."""
    if isinstance(estimator, str) and estimator == "auto":
        can_sweep = has_density and scheme.independent
        return Choice(
            small=_GuardedSweep(_AUTO_DRAWS) if can_sweep else Genealogy(),
            large=Genealogy(),
            checks_density=has_density,
        )
    if not isinstance(estimator, Estimator):
        error = ValueError if isinstance(estimator, str) else TypeError
        raise error(
            f"Unknown estimator {estimator!r}. Use 'auto', or an instance of Sweep, Backward, "
            "Paris, TermByTerm or Genealogy, such as smcvar.Sweep()."
        )
    if estimator._needs_density:
        check_backward_sampling(repr(estimator), has_density, scheme)
    return Choice(small=estimator, large=estimator, checks_density=estimator._needs_density)


def check_backward_sampling(name: str, has_density: bool, scheme: Scheme) -> None:
    """Raise if there is no transition density, and warn if ancestors are not independent draws.

    The backward kernel needs the density, and its theory needs multinomial resampling.
    """
    if not has_density:
        raise TypeError(
            f"{name} needs the transition density, but there is no log_transition. "
            "Supply it, or use Genealogy()."
        )
    if not scheme.independent:
        warn(
            f"{name} assumes multinomial resampling, and overstates the variance under "
            f"{scheme.name} resampling. Use estimator='auto' or resampling='multinomial'."
        )
