"""Weighted particles."""

import math
from typing import NamedTuple

from .._backend import Array, Backend, Counter, Flags
from .._inputs import states
from .._inputs.faults import Fault, require
from .._inputs.states import States


class Weights(NamedTuple):
    """Normalised weights W."""

    log: Array
    value: Array
    ess: Array
    """The effective sample size, 1 / Σ W²."""


class Cloud(NamedTuple):
    """The filter's approximation at one step."""

    particles: States
    weights: Weights


def equal_weights(backend: Backend, n: int) -> Weights:
    """The weights just after resampling."""
    return Weights(
        log=backend.full((n,), -math.log(n)),
        value=backend.full((n,), 1 / n),
        ess=backend.full((), n),
    )


def normalize(
    backend: Backend,
    log_weights: Array,
    t: Counter,
    invalid: Fault,
    empty: Fault,
    earlier: Array | None = None,
) -> tuple[Weights, Array, Flags]:
    """The weights, the logarithm of the sum that they had, and any fault.

    The fault is `invalid` for a NaN or +inf, and `empty` if every weight is zero. Give the
    `earlier` log-weights, if these are an update of them.
    """
    xp = backend.xp
    top, fault = xp.max(log_weights) if backend.on_host else None, 0
    if top is None or not backend.all_finite(top):
        if earlier is not None:
            log_weights = keep_zeros(backend, earlier, log_weights)
        top = xp.max(log_weights)
        # Not every device's maximum propagates NaN.
        valid = (top < math.inf) & ~xp.any(xp.isnan(log_weights))
        fault = require(backend, valid, invalid, t) | require(backend, top != -math.inf, empty, t)
    log = log_weights - top
    value = xp.exp(log)
    total = xp.sum(value)
    log_total = xp.log(total)
    value *= 1 / total
    log -= log_total
    weights = Weights(log=log, value=value, ess=1 / backend.tuned.dot(value, value))
    return weights, top + log_total, fault


def keep_zeros(backend: Backend, earlier: Array, log_weights: Array) -> Array:
    """A weight that was zero `earlier` stays zero, whatever its particle has become."""
    return backend.xp.where(earlier == -math.inf, earlier, log_weights)


def made_finite(backend: Backend, cloud: Cloud, t: Counter) -> tuple[Cloud, Flags]:
    """The cloud as an estimator wants it: with finite states even where there is no weight."""
    x, fault = states.made_finite(backend, cloud.particles, cloud.weights.value, t)
    return (cloud if x is cloud.particles else Cloud(x, cloud.weights)), fault


def weighted_mean(backend: Backend, rows: Array, weights: Array) -> tuple[Array, Array]:
    """The mean of each row, and the rows with any non-finite entries that lack weight zeroed."""
    dot = backend.tuned.dot
    mean = dot(rows, weights) if backend.on_host else None
    if mean is None or not backend.all_finite(mean):
        rows = backend.xp.where(weights != 0, rows, 0.0)
        mean = dot(rows, weights)
    # The second pass makes the mean of a constant exact, and keeps the digits of a far cloud.
    return mean + dot(rows - mean[:, None], weights), rows


def centre(backend: Backend, rows: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean of each row, and the rows less their means."""
    mean, rows = weighted_mean(backend, rows, weights)
    return mean, rows - mean[:, None]
