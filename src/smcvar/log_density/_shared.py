"""The Poisson and binomial probabilities at real counts, from which the other laws follow."""

import math

from .._backend import Array, Backend, binomial_log_ratio, is_moderate, peak, xlog_ratio, xlogy


def within(backend: Backend, values: Array, is_outside: Array, is_valid: Array) -> Array:
    """Put −inf where y is outside the support, and NaN where the parameters are not valid."""
    return backend.xp.where(is_valid, backend.xp.where(is_outside, -math.inf, values), math.nan)


def at_most_huge(backend: Backend, x: Array) -> Array:
    """Cap a parameter where its law cannot be told from the limit, so that it may be infinite."""
    return backend.at_most(x, backend.eps**-2)


def log_poisson(backend: Backend, k: Array, mean: Array) -> Array:
    """Return log(meanᵏ exp(−mean) / k!), for any real k ≥ 0."""
    # An infinite mean must not give inf − inf. NumPy 1 would widen float32 for the very largest.
    finite = backend.at_most(mean, float(backend.xp.finfo(backend.dtype).max) / 2)
    if is_moderate(backend, k):
        return xlogy(backend, k, finite) - mean - backend.tuned.log_gamma(k + 1)
    gap = mean - k
    return xlog_ratio(backend, k, finite, gap) - gap + peak(backend, k)


def binomial_peak(backend: Backend, a: Array, b: Array) -> Array:
    """Return the highest value of `log_binomial`, which it has at p = a / (a + b)."""
    return peak(backend, a) + peak(backend, b) - peak(backend, a + b)


def log_binomial(backend: Backend, a: Array, b: Array, p: Array, q: Array) -> Array:
    """Return log(pᵃ qᵇ (a + b)! / (a! b!)), for any real a, b ≥ 0. The caller gives q = 1 − p."""
    if is_moderate(backend, a + b):
        log_gamma = backend.tuned.log_gamma
        log_choose = log_gamma(a + b + 1) - log_gamma(a + 1) - log_gamma(b + 1)
        return xlogy(backend, a, p) + xlogy(backend, b, q) + log_choose
    return binomial_log_ratio(backend, a, b, p, q) + binomial_peak(backend, a, b)
