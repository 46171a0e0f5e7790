"""Reads a confidence interval off a noisy profile log-likelihood.

The root of twice the fall from the top is nearly linear in the parameter's coordinate, so it is
the root that is smoothed and interpolated.
"""

import math

from .._backend import Array
from .surface import xp

_NEAR_TOP = 1.2  # a fall; up to there a parabola suits a hill, and a shelf too
_NEAR_END = 0.9  # in the root, which takes in two or three points


def _top(positions: Array, values: Array, errors: Array) -> float:
    """Return the profile's greatest value, without the luck that its highest point has had."""
    best = int(xp.argmax(values))
    near = values > values[best] - _NEAR_TOP
    if xp.sum(near) <= 3:
        return float(values[best])
    x, weights = positions[near] - positions[best], 1 / xp.maximum(errors[near], 1e-3)
    x = x / xp.max(xp.abs(x))
    smoothed = xp.max(xp.polyval(xp.polyfit(x, values[near], 2, w=weights), x))
    return float(min(max(smoothed, values[best] - 2 * errors[best]), values[best] + errors[best]))


def _end(positions: Array, roots: Array, z: float) -> float | None:
    """Return where the roots last pass z, or None if they end below it."""
    last = int((roots <= z).nonzero()[0][-1])
    if last + 1 == len(roots):
        return None
    if roots[last + 1] == math.inf:  # a run that failed says only that the edge lies before it
        return float(positions[last + 1])
    steps = xp.arange(len(roots)) - last
    near = (xp.abs(roots - z) < _NEAR_END) & (xp.abs(steps - 0.5) < 2) | (steps == 0) | (steps == 1)
    x = (positions[near] - positions[last]) / (positions[last + 1] - positions[last])
    slope, level = xp.polyfit(x, roots[near], 1)
    share = min(max((z - level) / slope, -0.25), 1.25) if slope > 0 else 0.5
    return float(positions[last] + share * (positions[last + 1] - positions[last]))


def interval(
    positions: Array, values: Array, variances: Array, z: float
) -> tuple[float, float | None, float | None]:
    """Return the cutoff, and the outermost positions at which the profile falls to it, if any."""
    known = xp.isfinite(values)
    if not known.any():
        return math.nan, None, None
    top = _top(positions[known], values[known], xp.sqrt(variances[known]))
    roots = xp.sqrt(2 * xp.where(known, xp.maximum(top - values, 0.0), math.inf))
    # The top and an end each have an error, which adds to the root's unit variance. Ionides and
    # others (2017) widen the cutoff in the same way.
    z *= math.sqrt(1 + float(xp.median(variances[known])) / (z * z))
    z = max(z, float(xp.min(roots)))
    return top - z * z / 2, _end(positions[::-1], roots[::-1], z), _end(positions, roots, z)
