"""Average each step's cloud in a backward pass, and flag the smoothed means at its end."""

from .._backend import Array, Backend, Counter
from .._estimators import reliability
from .._estimators.means import Means, Summary, mean_estimate, weighted_means
from .._estimators.shared_error import lindley
from .._filtering.weights import Weights
from .._inputs.settings import check_memory
from .._inputs.states import States
from .._kernels.transition import Context
from .._results.flags import MIN_PARTICLES, Flag
from .._results.outcome import VarianceEstimate
from .diagnostics import FilterDiagnostics
from .terms import unless_unused


def check_room(context: Context, bytes_a_step: int, what: str) -> None:
    """Refuse a series of which the forward pass cannot keep so much."""
    work = f"Smoothing {context.length} steps with N = {context.n} particles"
    cure = "Use fewer particles, or smooth_online, whose memory does not grow."
    check_memory(context.backend, context.length * bytes_a_step, work, what, cure)


def smoothed_means(
    backend: Backend, summary: Summary, x: States, w: Array, t: Counter
) -> tuple[Means, Array, Array]:
    """Return the means of step t under the smoothing weights w, their rows v, and h − w·h."""
    weights = Weights(log=None, value=w, ess=1 / backend.tuned.dot(w, w))
    rows, around = summary.rows(backend, x, weights, t)
    means, v = weighted_means(backend, weights, rows, around, published=False)
    return means, v, unless_unused(backend, rows, lambda: w == 0) - means.value[:, None]


def _reaching_back(backend: Backend, stuck: Array) -> Array:
    """Extend each stretch of flagged steps back by its own length, which is the part's memory."""
    xp, highest, steps = backend.xp, backend.tuned.cumulative_max, backend.arange(stuck.shape[0])
    lasted = steps - highest(xp.where(~stuck, steps, -1))
    reach = xp.where(~stuck, steps + 1, steps + 1 - 2 * lasted)
    return -xp.flip(highest(-xp.flip(reach))) <= steps


def marginal_estimate(
    backend: Backend, n: int, means: Means, diagnostics: FilterDiagnostics, like: States
) -> VarianceEstimate:
    """Flag each step near which the filter's weights degenerated, or with few paths left."""
    xp, zero = backend.xp, backend.zeros(())
    steps = reliability.degeneracy_terms(
        backend, n, zero + n, diagnostics.ess, diagnostics.resampled
    )
    earlier = lindley(backend, zero, *steps)
    later = xp.flip(lindley(backend, zero, *map(xp.flip, steps)))
    level = xp.maximum(earlier, xp.concat([later[1:], zero[None]]))
    stuck, outrun, few = (
        (diagnostics.flags & int(x)) != 0 for x in (Flag.STUCK, Flag.OUTRUN, Flag.FEW_PARTICLES)
    )
    # Every step depends on the last cloud through a part that has never been free again.
    stuck = _reaching_back(backend, stuck) | (stuck[-1] & (level[-1] <= 0))
    flags = backend.flag((level > 0) | few, Flag.FEW_PARTICLES) | backend.flag(stuck, Flag.STUCK)
    flags = flags | backend.flag(_reaching_back(backend, outrun), Flag.OUTRUN)
    flags = flags | backend.flag(means.ess < MIN_PARTICLES, Flag.PATHS)
    return mean_estimate(backend, means, flags).in_form(backend, like)
