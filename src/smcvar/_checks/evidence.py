"""Test whether a sum that should be near zero is too far from it to be chance."""

import math

from .._backend import Array, Backend

# Chance passes the test with a probability below 2 e⁻¹⁵. The bound is loose by a factor of about
# 15, so a run that looks a hundred times has a false alarm a few times in a million.
_LOG_ODDS = 15.0


def excess(
    backend: Backend, total: Array, variance: Array, largest: Array | float, sums: int = 3
) -> Array:
    """Return a ratio that is above 1 if Bernstein's inequality rules the total out.

    No term may exceed `largest`. With many small terms this asks for about 6 standard deviations.
    It asks for more with a few large ones, or if the total is one of many `sums` that are tested
    together.
    """
    bound = 2 * (_LOG_ODDS + math.log(sums)) * (variance + largest * backend.xp.abs(total) / 3)
    return backend.xp.where(bound > 0, total * total / bound, 0.0)
