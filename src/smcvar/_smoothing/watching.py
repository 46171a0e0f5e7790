"""Watch, during smoothing, for parts of the state that never forget and for shared errors.

A smoother has no other use for the variance of the filter's mean, so it measures that only now and
then, and in between takes the cloud's worth to be unchanged.
"""

from typing import NamedTuple

from .._backend import Array, Predicate
from .._estimators.base import Variance
from .._estimators.forgetting import Impoverishment, is_at_risk, watched
from .._estimators.means import make_flows, weighted_means
from .._estimators.pairwise import PairState
from .._estimators.shared_error import shared_error
from .._estimators.walk import ParentGraph
from .._filtering.weights import Weights
from .._inputs import states
from .._kernels.transition import Context, Move
from .._results.flags import MIN_PARTICLES
from .kernel_choice import KernelChoice

_EVERY = 4  # generations; without a collapse of the weights, a cloud's worth changes more slowly


class FilterDiagnostics(NamedTuple):
    """The course of the filter is all that a smoother's flags need to know of it, for each step."""

    ess: Array
    resampled: Predicate
    flags: Array
    """The flags of the filter's mean, as far as they come from the `Impoverishment`."""


def looked(
    context: Context,
    kernel: KernelChoice,
    paths: ParentGraph | PairState,
    watch: Impoverishment,
    move: Move,
) -> Impoverishment:
    """Return the watch after looking at any generation that this move ends."""
    backend, control, (x, weights) = context.backend, context.backend.control, move.before
    if move.resampling.happened is False or not (control.staged or backend.readable(weights.ess)):
        return watch

    def look() -> Impoverishment:
        block, rows = (
            Weights(None, weights.value[None, :], weights.ess[None]),
            states.as_rows(backend, x),
        )
        means, v = weighted_means(backend, block, rows[None, ...], reported=False, own=True)

        def measured() -> Impoverishment:
            flows = make_flows(backend, block, v)
            if isinstance(paths, PairState):
                variance = kernel.forward._measure(context, paths, flows).value
            else:
                variance = paths.profiles(context, kernel.rule, flows, None, v.shape[1])[2].variance
            own = means._replace(variance=Variance(variance, None))
            return watched(backend, context.n, watch, own, block.ess > 0)[0]

        def assumed() -> Impoverishment:
            shared = shared_error(
                backend, context.n, watch.shared, means, watch.worth, block.ess > 0
            )
            return watch._replace(shared=shared[0])

        return control.cond(is_due, measured, assumed)

    # The first observations are the most informative, and thin a constant part fastest.
    is_due = (paths.generation % _EVERY == 0) | (paths.generation < _EVERY)
    if control.staged or backend.on_host:  # elsewhere, asking would make the device wait
        at_risk = is_at_risk(backend, watch, weights.ess)
        is_due = is_due | control.decide((weights.ess < MIN_PARTICLES) | at_risk)
    return control.cond(move.resampling.happened, look, lambda: watch)
