"""What a kernel is built from, and its exact rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array, Backend, Key
from .._inputs.faults import Fault, check_output, require


@dataclass(frozen=True)
class Context:
    """What stays the same throughout a run."""

    backend: Backend
    log_transition: Callable[[Any, Array, Array], Array] | None
    log_bound: Callable[[Any], Any] | None = None
    attempt: int | None = None
    """How many times this run has been restarted to get a higher rank; None if it cannot be."""


class Move(NamedTuple):
    """The passage from the previous cloud to the present one. Weights are normalised."""

    t: Any
    key: Key
    previous: Array
    previous_log_weights: Array
    previous_weights: Array
    particles: Array
    weights: Array
    ancestors: Array
    resampled: Any
    noise: Array | None
    """offspring / N − W for each parent, unless resampling was multinomial."""


def log_density(context: Context, t: Any, parents: Array, children: Array, shape: Any) -> Array:
    """Call the user's `log_transition`, which must give `shape`."""
    assert context.log_transition is not None
    backend = context.backend
    try:
        values = context.log_transition(t, parents, children)
    except (ValueError, TypeError, RuntimeError, IndexError) as error:
        error.add_note("log_transition is asked about any two states: return -inf, do not raise.")
        if len(shape) == 1:
            raise
        raise ValueError(
            f"At step {t if isinstance(t, int) else '1 or later'}, log_transition failed on "
            f"arguments of shapes {tuple(parents.shape)} and {tuple(children.shape)}. It must "
            f"broadcast them to {shape}: index components as x[..., j], and sum with axis=-1."
        ) from error
    return backend.detach(backend.cast(check_output(backend, values, "log_transition", t, shape)))


def own_density(context: Context, move: Move) -> tuple[Array, Any]:
    """log m(ancestor, particle), and a fault if a particle that has weight could not be there."""
    backend, xp = context.backend, context.backend.xp
    parents = backend.take(move.previous, move.ancestors)
    values = log_density(context, move.t, parents, move.particles, tuple(move.weights.shape))
    if backend.surely(lambda: xp.isfinite(xp.sum(values))):
        return values, 0
    possible = xp.all(xp.isfinite(values) | (move.weights == 0))
    return values, require(backend, possible, Fault.TRANSITION, move.t)


def backward_rows(context: Context, move: Move, points: Array) -> tuple[Array, Array]:
    """The rows of the kernel at any points, and the logarithms of their normalising sums.

    A point that no particle can reach gets a uniform row and a very negative logarithm.
    """
    backend, xp = context.backend, context.backend.xp
    shape = (points.shape[0], move.previous.shape[0])
    log_weights = move.previous_log_weights
    scores = log_weights + log_density(
        context, move.t, move.previous[None, ...], points[:, None, ...], shape
    )
    top: Any = xp.max(scores, axis=1) if backend.on_host else None
    if top is None or not backend.surely(lambda: xp.all(top < math.inf)):
        scores = xp.where(log_weights == -math.inf, log_weights, scores)
        top = xp.max(scores, axis=1)
    top = backend.at_least(top, -1e30)
    scores -= top[:, None]
    # The floor is far below rounding. It keeps slow subnormal numbers out of the products.
    rows = backend.floored_exp(scores, -30.0 if backend.itemsize == 4 else -100.0)
    total = xp.sum(rows, axis=1)
    rows *= (1 / total)[:, None]
    return rows, top + xp.log(total)


def particle_rows(context: Context, move: Move, chosen: Any) -> Array:
    """Exact rows for a slice or an index vector of the new particles."""
    backend, xp = context.backend, context.backend.xp
    points, weights = (
        x[chosen, ...] if isinstance(chosen, slice) else backend.take(x, chosen)
        for x in (move.particles, move.weights)
    )
    rows, log_sums = backward_rows(context, move, points)
    if backend.surely(lambda: xp.isfinite(xp.sum(log_sums))):
        return rows
    # The density may be undefined at a particle without weight. Any law serves as its row.
    unused = xp.isnan(log_sums) & (weights == 0)
    return xp.where(unused[:, None], move.previous_weights, rows)
