"""Laws of counts, in Loader's (2000) saddle-point form, which keeps its digits at large counts."""

import math

from .._backend import Array, Backend, on_one_backend, quietly
from ._shared import at_most_huge, binomial_peak, log_binomial, log_poisson, within


def _is_no_count(backend: Backend, y: Array) -> Array:
    """Mark the numbers that are negative, fractional or infinite. NaN is not marked."""
    return (y < 0) | (y > backend.xp.floor(y)) | (y == math.inf)


def _is_count(backend: Backend, n: Array) -> Array:
    return (n >= 0) & (n - backend.xp.floor(n) == 0)


@quietly
def poisson(y: Array, mean: Array) -> Array:
    """Return the log-probability of a Poisson count.

    Parameters
    ----------
    y : number or array
        The count.
    mean : number or array
        It is at least 0.

    Returns
    -------
    array
        In the joint shape of the arguments.

    Examples
    --------
    >>> smcvar.log_density.poisson(3, [0.0, 2.5]).round(2)
    array([ -inf, -1.54])
    """
    backend, (y, mean) = on_one_backend(y, mean)
    return within(backend, log_poisson(backend, y, mean), _is_no_count(backend, y), mean >= 0)


@quietly
def binomial(y: Array, n: Array, p: Array) -> Array:
    """Return the log-probability of y successes in n independent trials.

    Parameters
    ----------
    y : number or array
        The count.
    n, p : number or array
        The whole number of trials, and the probability of a success.

    Returns
    -------
    array
        In the joint shape of the arguments.

    Examples
    --------
    >>> smcvar.log_density.binomial(3, [2, 10], 0.3).round(2)
    array([ -inf, -1.32])
    """
    backend, (y, n, p) = on_one_backend(y, n, p)
    values, is_outside = log_binomial(backend, y, n - y, p, 1 - p), _is_no_count(backend, y)
    is_valid = _is_count(backend, n) & ((p >= 0) & (p <= 1))
    return within(backend, values, is_outside | (y > n), is_valid)


@quietly
def negative_binomial(y: Array, mean: Array, size: Array) -> Array:
    """Return the log-probability of a count whose variance is ``mean + mean**2 / size``.

    Parameters
    ----------
    y : number or array
        The count.
    mean : number or array
        It is at least 0.
    size : number or array
        It is positive, and is the `dispersion` of `Random.negative_binomial`. An infinite size
        gives Poisson's law.

    Returns
    -------
    array
        In the joint shape of the arguments.

    Examples
    --------
    >>> smcvar.log_density.negative_binomial([0, 20], 4.0, 2.0).round(2)
    array([-2.2 , -7.26])
    """
    backend, (y, mean, size) = on_one_backend(y, mean, size)
    size = at_most_huge(backend, size)
    values = log_binomial(backend, size, y, 1 / (1 + mean / size), 1 / (1 + size / mean))
    values = values - backend.xp.log1p(y / size)
    return within(backend, values, _is_no_count(backend, y), (mean >= 0) & (size > 0))


@quietly
def beta_binomial(y: Array, n: Array, a: Array, b: Array) -> Array:
    """Return the log-probability of a binomial count whose p is drawn from a beta law.

    Parameters
    ----------
    y : number or array
        The count.
    n : number or array
        The whole number of trials.
    a, b : number or array
        The beta law's parameters, which are positive.

    Returns
    -------
    array
        In the joint shape of the arguments.

    Examples
    --------
    >>> smcvar.log_density.beta_binomial([0, 3], 10, 2.0, 5.0).round(2)
    array([-2.08, -1.8 ])
    """
    backend, (y, n, a, b) = on_one_backend(y, n, a, b)
    # By Bayes' rule it is likelihood × prior / posterior at any p. The posterior's mean is best.
    later_a, later_b = a + y, b + (n - y)
    p, q = later_a / (later_a + later_b), later_b / (later_a + later_b)
    values = log_binomial(backend, y, n - y, p, q) + log_binomial(backend, a, b, p, q)
    values = values - binomial_peak(backend, later_a, later_b)
    values = values + backend.xp.log(a / (a + b) * b / (p * later_b))
    is_valid = _is_count(backend, n) & (a > 0) & (b > 0)
    return within(backend, values, _is_no_count(backend, y) | (y > n), is_valid)
