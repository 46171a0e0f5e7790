"""Draws from a discrete law, in integer arithmetic.

A floating cumulative sum drifts in float32, and a parallel one is not even monotone. An
integer one is exact on every device, so an index is always in range and never one of zero
weight. Weights are rounded to 2⁻⁵², or to 2⁻³⁰ where there is no int64.
"""

from ._arrays import Array
from ._base import Backend


def integer_weights(backend: Backend, weights: Array) -> Array:
    """Convert normalised weights to integer masses."""
    wide = backend.wide_integer
    scale = 2.0**52 if wide == backend.xp.int64 else 2.0**30
    return backend.cast(weights * scale + 0.5, wide)


def invert(backend: Backend, masses: Array, uniforms: Array, *, strata: bool = False) -> Array:
    """Apply the inverse distribution function to uniforms in [0, 1].

    With `strata`, the i-th uniform is a position inside the i-th of N equal strata.
    """
    xp, wide = backend.xp, backend.wide_integer
    n = masses.shape[0]
    cumulative = backend.tuned.cumulative_sum(masses)
    total = cumulative[-1]
    span = total // n if strata else total
    targets = xp.minimum(backend.cast(uniforms * backend.cast(span), wide), span - 1)
    if strata:
        slots = backend.arange(n, wide)
        spare = backend.cast(slots) * (backend.cast(total - span * n) / n)
        targets = xp.minimum(targets + slots * span + backend.cast(spare, wide), total - 1)
    # The bound matters only after a fault, when the weights are NaN.
    found = backend.cast(backend.tuned.search(cumulative, targets), backend.index)
    return backend.at_most(found, n - 1)
