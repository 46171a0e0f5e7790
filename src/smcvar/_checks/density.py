"""Is `log_transition` the density of the sampler?

Take a particle x, its parent a, and another parent j drawn from the previous weights. If m is the
true density then, given x and the unordered pair, j is the real parent with probability

    q = m(j, x) / (m(a, x) + m(j, x)).

So any feature s that changes sign when a and j are exchanged gives a sum Σ W q s with mean zero
and variance about Σ W² q (1 − q) s². For each component, the features ask which of the two parents
is the larger, the further from the mean, and the nearer to x. Each is also multiplied by the side
of the mean on which each component of x lies.

A density that leaves out a part of the state takes j for as likely as a, though a is always the
nearer in that part. Swapped arguments favour parents on one side or in the tails.
"""

from typing import NamedTuple

from .._backend import Array, Backend, Key, Random
from .._inputs import states
from .._kernels.transition import Context, Move, log_density
from .._results.flags import MIN_PARTICLES
from .evidence import excess

PROBES = 1024
"""The particles looked at in one step: a bounded cost, and enough to settle gross errors."""

# The sum over its variance estimates the error in the log-odds. A guided filter's uneven weights
# leave a small one, which a long run would in the end make significant.
_LEAST_ERROR = 0.15


class DensityTally(NamedTuple):
    """The sums so far, with a column for each feature of each component."""

    totals: Array
    """Row 0 is for the features alone, and row 1 + c for their products with component c's side."""
    variances: Array
    largest: Array


def empty_tally(backend: Backend, components: int) -> DensityTally:
    """Before the first step."""
    return DensityTally(
        totals=backend.zeros((1 + components, 3 * components)),
        variances=backend.zeros((3 * components,)),
        largest=backend.zeros(()),
    )


def probes(n: int) -> slice:
    """About `PROBES` particles, spread evenly over the families."""
    return slice(None, None, max(1, n // PROBES))


def add_step(context: Context, tally: DensityTally, move: Move, key: Key) -> DensityTally:
    """The tally with one more step, whether or not that resampled."""
    backend, xp, chosen = context.backend, context.backend.xp, probes(context.n)
    own = (backend.arange(context.n) if move.ancestors is None else move.ancestors)[chosen]
    shape = tuple(own.shape)
    other = Random._from_key(key, backend).categorical(move.before.weights.value, shape)
    children = states.gather(backend, move.particles, chosen)
    parents = [states.gather(backend, move.previous, indices) for indices in (own, other)]
    logs = [log_density(context, move.t, one, children, shape) for one in parents]
    q = 1 / (1 + xp.exp(logs[0] - logs[1]))

    # A step counts for as many particles as it has effective ones, and with too few for nothing.
    weights, q = (xp.where(q == q, x, 0.0) for x in (move.weights[chosen], q))
    total, square = xp.sum(weights), backend.tuned.dot(weights, weights)
    weights = xp.where(total * total > MIN_PARTICLES * square, weights * (total / square), 0.0)

    x, a, j = (states.as_rows(backend, one) for one in (children, *parents))
    middle = xp.mean(j, axis=1, keepdims=True)
    features = xp.sign(
        xp.concat([a - j, xp.abs(a - middle) - xp.abs(j - middle), xp.abs(x - a) - xp.abs(x - j)])
    )
    terms = weights * q
    sided = xp.concat([terms[None, :], terms * xp.sign(x - middle)])
    return DensityTally(
        totals=tally.totals + backend.tuned.row_products(sided, features),
        variances=tally.variances + backend.tuned.dot(xp.abs(features), terms * (weights - terms)),
        largest=xp.maximum(tally.largest, xp.max(weights)),
    )


def judge(backend: Backend, tally: DensityTally) -> tuple[Array, Array]:
    """Whether the density is refuted, and the component that speaks most against it."""
    xp, totals = backend.xp, backend.xp.max(backend.xp.abs(tally.totals), axis=0)
    found = excess(backend, totals, tally.variances, tally.largest)
    found = xp.where(totals > _LEAST_ERROR * tally.variances, found, 0.0)
    component = backend.cast(xp.argmax(found), backend.index) % (tally.totals.shape[0] - 1)
    return xp.max(found) > 1, component
