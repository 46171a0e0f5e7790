"""When a sum that should be near zero is too far from it."""

from .._backend import Array, Backend

# Chance passes the test with a probability of about 2 e⁻²¹, or 10⁻⁹. That leaves room for
# thousands of sums, each looked at a hundred times in a run.
_LOG_ODDS = 21.0


def excess(backend: Backend, total: Array, variance: Array, largest: Array | float) -> Array:
    """Above 1 if Bernstein's inequality rules the total out, for terms no larger than `largest`.

    With many small terms this asks for 6.5 standard deviations, and with a few large ones more.
    """
    bound = 2 * _LOG_ODDS * (variance + largest * backend.xp.abs(total) / 3)
    return backend.xp.where(bound > 0, total * total / bound, 0.0)
