"""Continuous laws. Those with gamma functions use the saddle-point form, for float32's sake."""

import math

from .._backend import (
    LOG_TWO_PI,
    Array,
    Backend,
    check_lengths,
    on_one_backend,
    peak,
    quietly,
    regular_root,
)
from ._gaussian import factored_noise, log_noise
from ._shared import at_most_huge, log_binomial, log_poisson, within


@quietly
def normal(y: Array, mean: Array = 0.0, sd: Array = 1.0) -> Array:
    """Return the log-density of the normal law.

    Parameters
    ----------
    y : number or array
        The observation.
    mean, sd : number or array
        The mean, and the standard deviation, which is positive.

    Returns
    -------
    array
        In the joint shape of the arguments.

    Examples
    --------
    >>> smcvar.log_density.normal(1.0, [0.0, 1.0], 2.0).round(2)
    array([-1.74, -1.61])
    """
    backend, (y, mean, sd) = on_one_backend(y, mean, sd)
    # An sd of 0 gives inf − inf, and a negative one has no logarithm. Both are NaN.
    white = (y - mean) * (0.5**0.5 / sd)
    return -0.5 * LOG_TWO_PI - backend.xp.log(sd) - white * white


@quietly
def lognormal(y: Array, mean: Array = 0.0, sd: Array = 1.0) -> Array:
    """Return the log-density of the law whose logarithm is normal.

    Parameters
    ----------
    y : number or array
        The observation.
    mean, sd : number or array
        The mean and the standard deviation of log y, as for NumPy's draws.

    Returns
    -------
    array
        In the joint shape of the arguments.

    Examples
    --------
    >>> smcvar.log_density.lognormal([0.0, 2.0], 0.5, 1.0).round(2)
    array([ -inf, -1.63])
    """
    backend, (y, mean, sd) = on_one_backend(y, mean, sd)
    log = backend.xp.log(y)
    return within(backend, normal(log, mean, sd) - log, y <= 0, (sd > 0) & (mean == mean))


@quietly
def student_t(y: Array, degrees: Array, loc: Array = 0.0, scale: Array = 1.0) -> Array:
    """Return the log-density of ``loc + scale * T``, where T has Student's law.

    Parameters
    ----------
    y : number or array
        The observation.
    degrees : number or array
        The degrees of freedom, which are positive. Infinitely many give the normal law.
    loc, scale : number or array
        The centre, and the scale, which is positive.

    Returns
    -------
    array
        In the joint shape of the arguments.

    Examples
    --------
    >>> smcvar.log_density.student_t([0.0, 10.0], 4).round(2)
    array([-0.98, -9.13])
    """
    backend, (y, degrees, loc, scale) = on_one_backend(y, degrees, loc, scale)
    xp, half, white = backend.xp, at_most_huge(backend, degrees) / 2, (y - loc) / scale
    # This is log(Γ(half + ½) / (Γ(half) √half)), which tends to 0.
    excess = (half - 0.5) * xp.log1p(0.5 / half) - 0.5
    excess = excess + peak(backend, half) - peak(backend, half + 0.5)
    top = xp.where((half > 0) & (scale > 0), excess - 0.5 * LOG_TWO_PI - xp.log(scale), math.nan)
    return top - (half + 0.5) * xp.log1p(white * white / (2 * half))


@quietly
def gamma(y: Array, shape: Array, scale: Array = 1.0) -> Array:
    """Return the log-density of the gamma law whose mean is ``shape * scale``.

    Parameters
    ----------
    y : number or array
        The observation.
    shape, scale : number or array
        Both are positive. The shape is what `Random.gamma` calls the concentration.

    Returns
    -------
    array
        In the joint shape of the arguments.

    Examples
    --------
    >>> smcvar.log_density.gamma([-1.0, 3.0], 2.0, 1.5).round(2)
    array([ -inf, -1.71])
    """
    backend, (y, shape, scale) = on_one_backend(y, shape, scale)
    xp = backend.xp
    values = log_poisson(backend, shape, y / scale) + (xp.log(shape) - xp.log(y))
    values = xp.where(y == 0, _at_edge(backend, shape, 1 / scale), values)
    return within(backend, values, y < 0, (shape > 0) & (scale > 0))


@quietly
def beta(y: Array, a: Array, b: Array) -> Array:
    """Return the log-density of the beta law whose mean is ``a / (a + b)``.

    Parameters
    ----------
    y : number or array
        The observation.
    a, b : number or array
        Both are positive.

    Returns
    -------
    array
        In the joint shape of the arguments.

    Examples
    --------
    >>> smcvar.log_density.beta([0.2, 1.0], 2.0, 5.0).round(2)
    array([ 0.9, -inf])
    """
    backend, (y, a, b) = on_one_backend(y, a, b)
    xp, rest = backend.xp, 1 - y
    values = log_binomial(backend, a, b, y, rest) + (xp.log(a / (a + b) * b) - xp.log(y * rest))
    values = xp.where(y == 0, _at_edge(backend, a, b), values)
    values = xp.where(y == 1, _at_edge(backend, b, a), values)
    return within(backend, values, (y < 0) | (y > 1), (a > 0) & (b > 0))


def _at_edge(backend: Backend, shape: Array, height: Array) -> Array:
    """Return the limit of log(height × distance^(shape − 1)) as the distance falls to 0."""
    return backend.xp.where(shape == 1, backend.xp.log(height), (1 - shape) * math.inf)


@quietly
def multivariate_normal(y: Array, mean: Array, covariance: Array) -> Array:
    """Return the log-density of the normal law of a vector.

    Parameters
    ----------
    y, mean : array of shape (..., d)
        The observation and the mean. One number stands for a constant vector.
    covariance : array of shape (..., d, d)
        It is symmetric and positive definite.

    Returns
    -------
    array
        In the joint shape of the leading axes.

    Examples
    --------
    >>> covariance = [[1.0, 0.5], [0.5, 2.0]]
    >>> smcvar.log_density.multivariate_normal([0, 1], [[0, 0], [0, 1]], covariance).round(2)
    array([-2.4 , -2.12])
    """
    backend, (y, mean, covariance) = on_one_backend(y, mean, covariance)
    check_lengths(covariance, y=y, mean=mean)
    xp, noise = backend.xp, factored_noise(backend, covariance, *regular_root(backend, covariance))
    y, mean = (x if x.ndim else xp.broadcast_to(x, covariance.shape[-1:]) for x in (y, mean))
    return xp.where(xp.isfinite(noise.peak), log_noise(backend, noise, y, mean), math.nan)
