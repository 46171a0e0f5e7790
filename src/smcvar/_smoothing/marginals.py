"""What a backward pass takes of each step's cloud, and the reading that it ends with."""

from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array, Backend, Counter
from .._estimators import reliability
from .._estimators.base import Variance
from .._estimators.forgetting import stuck_flags
from .._estimators.means import Averaged, Means, form_of, mean_reading, weighted_means
from .._estimators.quantiles import Levels
from .._filtering.weights import Weights
from .._inputs.functions import evaluate
from .._inputs.states import States, TestFunction
from .._results.flags import MIN_PARTICLES, Flag
from .._results.readings import Reading


@dataclass(frozen=True)
class Summary:
    """The mean of a function, or its quantiles."""

    function: TestFunction | None
    levels: Levels | None

    def averaged(self, backend: Backend, x: States, weights: Array, t: Counter) -> Averaged:
        """Under the smoothing weights of step t."""
        values = evaluate(backend, self.function, x, t)
        smoothing = Weights(log=None, value=weights, ess=1 / backend.tuned.dot(weights, weights))
        return weighted_means(backend, values, smoothing, False, self.levels)

    def form(self, backend: Backend, x: States, t: Counter) -> States:
        """No values, in the form that a step's estimate takes."""
        return form_of(backend, evaluate(backend, self.function, x, t), self.levels)


class Marginals(NamedTuple):
    """What a backward pass found, with time first."""

    means: Means
    variance: Variance
    crowding: Array
    """Σ w² of the smoothing weights."""
    ess: Array
    """Of the filter."""
    resampled: Array
    like: States


def _reaching_back(backend: Backend, stuck: Array) -> Array:
    """Extend each stretch of flagged steps back by its own length, which is the part's memory."""
    xp, highest, steps = backend.xp, backend.tuned.cumulative_max, backend.arange(stuck.shape[0])
    lasted = steps - highest(xp.where(~stuck, steps, -1))
    reach = xp.where(~stuck, steps + 1, steps + 1 - 2 * lasted)
    return -xp.flip(highest(-xp.flip(reach))) <= steps


def marginal_reading(backend: Backend, n: int, found: Marginals, stuck: Array) -> Reading:
    """With a flag wherever the filter degenerated nearby, on either side, or few paths are left."""
    xp, ess, zero = backend.xp, found.ess, backend.zeros(())
    previous = reliability.shifted(backend, zero + n, ess)
    before = xp.where(found.resampled, float(n), previous)
    steps = before, ess, reliability.sustained_ess(backend, previous, ess)
    earlier = reliability.degeneracy(backend, zero, *steps)
    later = xp.flip(reliability.degeneracy(backend, zero, *map(xp.flip, steps)))
    level = xp.maximum(earlier, xp.concat([later[1:], zero[None]]))
    flags = reliability.degeneracy_flags(backend, level)
    flags = flags | stuck_flags(backend, _reaching_back(backend, stuck), level)
    flags = flags | backend.flag(found.crowding > 1 / MIN_PARTICLES, Flag.PATHS)
    return mean_reading(backend, found.means, found.variance, flags, found.like)
