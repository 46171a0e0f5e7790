"""The pure steps that follow a filter with an estimator. Every run and tracker uses them."""

import math
from typing import Any, NamedTuple

from .._backend import Array, Backend, Key
from .._filtering.weights import Cloud, Weights, as_rows, centre, tidy
from .._kernels.transition import Context, Move
from .._results.flags import Flag
from .._results.readings import Reading
from . import reliability as trust
from .base import Estimator, Forms


class Tracked(NamedTuple):
    cloud: Cloud
    state: Any
    """The estimator's."""
    trust: trust.Trust
    scar_before: Array
    """The scar as it was before this step's observation."""
    particles: Reading
    """The filter mean of the particles themselves, which comes with the log-likelihood."""


class Centred(NamedTuple):
    mean: Array
    weighted: Array
    spread: Array


def centred(backend: Backend, values: Array, weights: Array) -> Centred:
    mean, rows = centre(backend, as_rows(backend, values), weights)
    rows = rows - mean[:, None]
    weighted = rows * weights
    return Centred(mean, weighted, backend.inner(weighted, rows))


def shaped(backend: Backend, reading: Reading, like: Array) -> Reading:
    """A reading with one entry for each row, in the shape of one of the values `like`."""
    flags = backend.zeros(tuple(reading.value.shape), backend.index) | reading.flags
    parts = reading._replace(flags=flags)
    return parts if like.ndim > 1 else Reading(*(x if x is None else x[0] for x in parts))


def start(context: Context, estimator: Estimator, cloud: Cloud) -> tuple[Tracked, Any]:
    backend = context.backend
    cloud, fault = tidy(backend, cloud, 0)
    state = estimator._start(context, cloud.particles)
    n = cloud.particles.shape[0]
    return _observe(context, estimator, cloud, state, trust.start(backend), n), fault


def update(
    context: Context,
    estimator: Estimator,
    tracked: Tracked,
    cloud: Cloud,
    *,
    key: Key,
    t: Any,
    ancestors: Array | None,
    resampled: Any,
    noise: Any,
) -> tuple[Tracked, Any]:
    backend = context.backend
    cloud, fault = tidy(backend, cloud, t)
    previous, before = tracked.cloud
    move = Move(
        t, key, previous, before.log, before.value, cloud.particles, cloud.weights.value,
        ancestors, resampled, noise,
    )  # fmt: skip
    state, moving = estimator._update(context, tracked.state, move)
    ess = backend.select(resampled, float(previous.shape[0]), before.ess)
    seen, n = tracked.particles, previous.shape[0]
    known = backend.cond(
        resampled,
        lambda: trust.note_resampling(
            backend, tracked.trust, seen.variance, seen.spread, before.ess, n
        ),
        lambda: tracked.trust,
    )
    return _observe(context, estimator, cloud, state, known, ess), fault | moving


def _observe(
    context: Context, estimator: Estimator, cloud: Cloud, state: Any, old: trust.Trust, ess: Any
) -> Tracked:
    backend, weights = context.backend, cloud.weights
    h = centred(backend, cloud.particles, weights.value)
    state, forms = estimator._observe(context, state, weights.value, h.weighted)
    new = trust.update(backend, old, ess, weights.ess, forms.likelihood, forms.likelihood_flags)
    reading = _reading(backend, h, forms, new.scar, cloud.particles)
    return Tracked(cloud, state, new, old.scar, reading)


def _reading(backend: Backend, h: Centred, forms: Forms, scar: Array, like: Array) -> Reading:
    flags = forms.flags | trust.present_flags(backend, scar)
    return shaped(backend, Reading(h.mean, forms.variance, h.spread, flags), like)


def filtered(
    context: Context, estimator: Estimator, tracked: Tracked, values: Array | None
) -> Reading:
    if values is None:
        return tracked.particles
    return _mean(context, estimator, tracked, values, tracked.cloud.weights, tracked.trust.scar)


def predicted(
    context: Context, estimator: Estimator, tracked: Tracked, values: Array, weights: Weights
) -> Reading:
    backend = context.backend
    scar = backend.xp.maximum(tracked.scar_before, trust.wound(backend, weights.ess))
    return _mean(context, estimator, tracked, values, weights, scar)


def _mean(
    context: Context,
    estimator: Estimator,
    tracked: Tracked,
    values: Array,
    weights: Weights,
    scar: Array,
) -> Reading:
    h = centred(context.backend, values, weights.value)
    forms = estimator._forms(context, tracked.state, weights.value, h.weighted, False)
    return _reading(context.backend, h, forms, scar, values)


def unnormalized(
    context: Context, estimator: Estimator, tracked: Tracked, values: Array
) -> Reading:
    """γ(h) / γ(1) with γ(1) held fixed: the error of the mean and of the likelihood together."""
    backend, weights = context.backend, tracked.cloud.weights.value
    h = centred(backend, values, weights)
    forms = estimator._forms(context, tracked.state, weights, h.weighted, True)
    assert forms.cross is not None
    variance = forms.variance + h.mean * (2 * forms.cross + h.mean * forms.likelihood)
    flags = forms.flags | trust.present_flags(backend, tracked.trust.scar)
    flags = flags | trust.cumulative_flags(backend, tracked.trust)
    return shaped(backend, Reading(h.mean, variance, None, flags), values)


def bare(backend: Backend, values: Array, weights: Array) -> Reading:
    """A mean without an error bar."""
    mean = centre(backend, as_rows(backend, values), weights)[0]
    unknown = backend.full(tuple(mean.shape), math.nan)
    return shaped(backend, Reading(mean, unknown, None, int(Flag.ABSENT)), values)
