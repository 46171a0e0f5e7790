"""Weighted particles."""

import math
from typing import Any, NamedTuple

from .._backend import Array, Backend
from .._inputs.faults import Fault, require


class Weights(NamedTuple):
    """Normalised weights, their logarithms, and the effective sample size."""

    log: Array
    value: Array
    ess: Array


class Cloud(NamedTuple):
    particles: Array
    weights: Weights


def equal_weights(backend: Backend, n: int) -> Weights:
    return Weights(backend.full((n,), -math.log(n)), backend.full((n,), 1 / n), backend.full((), n))


def normalize(
    backend: Backend, log_weights: Array, t: Any, invalid: Fault, empty: Fault
) -> tuple[Weights, Array, Any]:
    """The weights, the logarithm of the sum that they had, and any fault."""
    xp = backend.xp
    top = xp.max(log_weights)
    valid = top < math.inf
    if not backend.on_host:  # not every device's maximum propagates NaN
        valid = valid & ~xp.any(xp.isnan(log_weights))
    fault = require(backend, valid, invalid, t) | require(backend, top != -math.inf, empty, t)
    log = log_weights - top
    value = xp.exp(log)
    total = xp.sum(value)
    log_total = xp.log(total)
    value *= 1 / total
    log -= log_total
    return Weights(log, value, 1 / backend.dot(value, value)), top + log_total, fault


def reweight(backend: Backend, log_weights: Array, log_factors: Array) -> Array:
    """Multiply weights. A zero weight stays zero, whatever its particle has become."""
    xp = backend.xp
    product = log_weights + log_factors
    if backend.surely(lambda: xp.max(product) < math.inf):
        return product
    return xp.where(log_weights == -math.inf, log_weights, product)


def tidy(backend: Backend, cloud: Cloud, t: Any) -> tuple[Cloud, Any]:
    """Stand a particle that has weight in for non-finite ones, which must have no weight."""
    xp, x = backend.xp, cloud.particles
    if not backend.is_real(x) or backend.surely(lambda: xp.isfinite(xp.sum(x))):
        return cloud, 0
    finite = xp.isfinite(x)
    sound = finite if x.ndim == 1 else xp.all(finite, axis=1)
    fault = require(backend, xp.all(sound | (cloud.weights.value == 0)), Fault.STATE, t)
    last = xp.max(xp.where(cloud.weights.value > 0, backend.arange(x.shape[0]), 0))
    return Cloud(xp.where(finite, x, backend.row(x, last)), cloud.weights), fault


def as_rows(backend: Backend, values: Array) -> Array:
    """Values of shape (n,) or (n, k) as floats of shape (k, n), the layout of the estimators."""
    values = backend.cast(values)
    return values[None, :] if values.ndim == 1 else backend.xp.matrix_transpose(values)


def centre(backend: Backend, rows: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean of each row, and the rows with their zero-weight entries made harmless."""
    xp = backend.xp
    mean = backend.dot(rows, weights) if backend.on_host else None
    if mean is None or not backend.surely(lambda: xp.all(xp.isfinite(mean))):
        rows = xp.where(weights != 0, rows, 0.0)
        mean = backend.dot(rows, weights)
    # The second pass makes the mean of a constant exact, and keeps the digits of a far cloud.
    return mean + backend.dot(rows - mean[:, None], weights), rows
