"""Quantiles of Student's t, for degrees of freedom that are arrays of any library."""

from .._backend import Array, Backend, student_series


def student_factor(backend: Backend, level: float, degrees: Array) -> Array:
    """Return an interval's half-width in standard errors. Fewer degrees than 1 count as 1.

    The logarithm is a smooth function of 1 / degrees, so a Chebyshev series gives it without
    leaving the device. This is Clenshaw's recurrence.
    """
    z = 2 / backend.at_least(degrees, 1.0) - 1
    first, *rest = student_series(level)
    later = now = 0 * z
    for coefficient in reversed(rest):
        later, now = now, coefficient + 2 * z * now - later
    return backend.xp.exp(first + z * now - later)
