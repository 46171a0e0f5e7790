"""Reads a confidence interval off a noisy profile log-likelihood.

The profile is nearly a parabola, and the root of twice its fall from the top nearly a line, in some
power of the distance from a bound. Far from the bound that is the logarithm, in which the positions
are given. Next to it, it is the distance or its square, and in the logarithm a parabola would put
the top too high and a chord the end too near. So each fit chooses its own Box–Cox power.
"""

import math

from .._backend import Array
from .surface import xp

_NEAR_TOP = 1.2  # a fall; up to there a parabola suits a hill, and a shelf too
_NEAR_END = 1.4  # in the root, which takes in about four points
_POWERS = xp.linspace(-2, 2, 33)  # a scale enters by its square; an upper bound changes the sign
_LEAST_ERROR = 0.01  # of a value, since no curve is exactly of the fitted form


def _smoothed(x: Array, y: Array, errors: Array, degree: int, at: Array) -> Array:
    """Fit a polynomial in a Box–Cox transform of exp(x), and return its values at some x."""
    fits = []
    for power in _POWERS if len(x) > degree + 1 else [0.0]:
        both = xp.concat([x, at]) - (x.max() if power > 0 else x.min())
        both = xp.expm1(xp.minimum(power * both, 50.0)) if power else both
        terms = xp.vander(both / xp.ptp(both[: len(x)]), degree + 1)
        curve = terms @ xp.linalg.lstsq(terms[: len(x)] / errors[:, None], y / errors, None)[0]
        misfit = xp.sum(((curve[: len(x)] - y) / errors) ** 2)
        # A normal prior on the power keeps noise alone from bending the curve much.
        fits.append((misfit + (power / _POWERS[-1]) ** 2, curve[len(x) :]))
    return min(fits, key=lambda fit: fit[0])[1]


def _top(positions: Array, values: Array, errors: Array) -> float:
    """Return the profile's greatest value, without the luck that its highest point has had."""
    best = int(xp.argmax(values))
    near = values > values[best] - _NEAR_TOP
    if xp.sum(near) <= 3:
        return float(values[best])
    x = positions[near]
    smoothed = xp.max(_smoothed(x, values[near] - values[best], errors[near], 2, x))
    return float(values[best] + min(max(smoothed, -2 * errors[best]), errors[best]))


def _end(positions: Array, roots: Array, errors: Array, z: float) -> float | None:
    """Return where the roots last pass z, or None if they end below it."""
    last = int((roots <= z).nonzero()[0][-1])
    if last + 1 == len(roots):
        return None
    if roots[last + 1] == math.inf:  # a run that failed says only that the edge lies before it
        return float(positions[last + 1])
    steps = xp.arange(len(roots)) - last
    near = (xp.abs(roots - z) < _NEAR_END) & (xp.abs(steps - 0.5) < 2) | (steps == 0) | (steps == 1)
    at = positions[last] + xp.linspace(-0.25, 1.25, 61) * (positions[last + 1] - positions[last])
    errors = errors[near] / xp.maximum(roots[near], 0.5)
    curve = _smoothed(positions[near], roots[near], errors, 1, at)
    return float(xp.interp(z, curve, at) if curve[-1] > curve[0] else xp.mean(at))


def interval(
    positions: Array, values: Array, variances: Array, z: float, unit: float = 1.0
) -> tuple[float, float | None, float | None]:
    """Return the cutoff, and the outermost positions at which the profile falls to it, if any.

    Positions that are not logarithms need a `unit`, over which the curve may bend as much.
    """
    known = xp.isfinite(values)
    if not known.any():
        return math.nan, None, None
    x, errors = positions / unit, xp.maximum(xp.sqrt(variances), _LEAST_ERROR)
    top = _top(x[known], values[known], errors[known])
    roots = xp.sqrt(2 * xp.where(known, xp.maximum(top - values, 0.0), math.inf))
    # The top and an end each have an error, which adds to the root's unit variance. Ionides and
    # others (2017) widen the cutoff in the same way.
    z *= math.sqrt(1 + float(xp.median(variances[known])) / (z * z))
    z = max(z, float(xp.min(roots)))
    low, high = (_end(x[::k], roots[::k], errors[::k], z) for k in (-1, 1))
    return top - z * z / 2, low and unit * low, high and unit * high
