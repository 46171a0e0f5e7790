"""The watch for parts that never forget, as a smoother keeps it.

A smoother has no other use for the variance of the filter's mean, so it looks only now and then.
"""

from .._backend import map_tree
from .._estimators.forgetting import Watch, watched
from .._estimators.means import make_flows, weighted_means
from .._estimators.pairwise import PairState
from .._estimators.walk import ParentGraph
from .._kernels.transition import Context, Move
from .._results.flags import MIN_PARTICLES
from .kernel_choice import KernelChoice

_EVERY = 4  # generations; without a collapse of the weights, a cloud's worth changes more slowly


def looked(
    context: Context, kernel: KernelChoice, paths: ParentGraph | PairState, watch: Watch, move: Move
) -> Watch:
    """The watch after a look, if one is due, at the generation that this move ends."""
    backend, control, (x, weights) = context.backend, context.backend.control, move.before
    if move.resampling.happened is False or not (control.staged or backend.readable(weights.ess)):
        return watch

    def look() -> Watch:
        means, v, _ = weighted_means(backend, x, weights, published=True)
        flows = make_flows(backend, weights.value, v)
        if isinstance(paths, PairState):
            variance = kernel.forward._measure(context, paths, flows).value[None, :]
        else:
            lags = paths.profiles(context, kernel.rule, flows[None, ...], None, v.shape[0])[2]
            variance = lags.variance
        means, ess = map_tree(lambda one: one[None, ...], (means, weights.ess))
        return watched(backend, watch, means, variance, ess, ess > 0)[0]

    is_due = paths.generation % _EVERY == 0
    if control.staged or backend.on_host:  # elsewhere, asking would make the device wait
        is_due = is_due | control.decide(weights.ess < MIN_PARTICLES)
    return control.cond(move.resampling.happened & is_due, look, lambda: watch)
