"""Choose the online smoother that suits the state."""

from .._inputs.states import States
from .._kernels.transition import Context
from .factored_sums import FactoredSums
from .functionals import Additive, Marginal
from .kernel_choice import KernelChoice
from .sampled_sums import SampledSums


def check_functional(functional: object) -> None:
    """Refuse anything that cannot be smoothed online."""
    if not isinstance(functional, Marginal | Additive):
        raise TypeError(
            f"functional must be smcvar.Marginal(at) or smcvar.Additive(term), got {functional!r}."
        )


def online_method(
    context: Context, functional: Marginal | Additive, kernel: KernelChoice, particles: States
) -> SampledSums | FactoredSums:
    """Return the smoother to use: PaRIS on a sampled kernel, and otherwise forward-only FFBS."""
    if kernel.samples(context, particles):
        return SampledSums(functional, kernel.rule)
    return FactoredSums(functional, kernel)
