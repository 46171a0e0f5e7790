"""The two halves of Loader's (2000) saddle-point form of a Poisson probability.

The textbook's k log m − m − log k! is a small difference of terms as large as k log k, and in
float32 has no digit left at k = 10⁶. Here it is

    peak(k) + xlog_ratio(k, m) − (m − k),

in which those terms have cancelled on paper. The binomial, gamma and beta laws, and those made from
them, are ratios of such probabilities, with real numbers for k.
"""

import math

from ._arrays import Array
from ._base import Backend

LOG_TWO_PI = math.log(2 * math.pi)
_LARGE = 20  # from here on, four terms of Stirling's series are exact to rounding
_MODERATE = 1e5  # below this, float64 keeps ten decimals of k log k


def is_moderate(backend: Backend, k: Array) -> bool:
    """Say whether the textbook's terms are known to be small enough, which saves half the work."""
    return backend.itemsize == 8 and backend.surely(lambda: backend.xp.all(k < _MODERATE))


def xlogy(backend: Backend, k: Array, x: Array) -> Array:
    """Return k log x, which is 0 at k = 0."""
    return k * backend.xp.log(x + backend.cast(k == 0))


def stirling_peak(backend: Backend, k: Array) -> Array:
    """Return `peak(k)` by Stirling's series, which has eleven digits at k = 8."""
    r = 1 / (k * k)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / k
    return -0.5 * (LOG_TWO_PI + backend.xp.log(k)) - series


def peak(backend: Backend, k: Array) -> Array:
    """Return k log k − k − log Γ(k + 1), the log-probability of k when the mean is k."""
    if backend.surely(lambda: backend.xp.all(k > _LARGE)):
        return stirling_peak(backend, k)
    direct = xlogy(backend, k, k) - k - backend.tuned.log_gamma(k + 1)
    if is_moderate(backend, k):
        return direct
    return backend.xp.where(k > _LARGE, stirling_peak(backend, k), direct)


def xlog_ratio(backend: Backend, k: Array, mean: Array, gap: Array) -> Array:
    """Return k log(mean / k), which is 0 at k = 0. The caller knows `gap`, mean − k, precisely."""
    xp, share = backend.xp, gap / k
    far = xp.log(mean) - xp.log(k)
    return xp.where(k == 0, 0.0, k * xp.where(xp.abs(share) < 0.5, xp.log1p(share), far))


def binomial_log_ratio(backend: Backend, a: Array, b: Array, p: Array, q: Array) -> Array:
    """Return the log of pᵃ qᵇ over its highest value, where p + q = 1.

    The two gaps are opposite, so the error of rounding them cancels.
    """
    total, gap = a + b, p * b - q * a
    return xlog_ratio(backend, a, total * p, gap) + xlog_ratio(backend, b, total * q, -gap)
