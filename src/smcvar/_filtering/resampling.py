"""Resampling schemes. Each gives particle i, on average, N W[i] offspring."""

from typing import Any

from .._backend import Array, Backend, Random, integer_weights, invert

SCHEMES = ("multinomial", "systematic", "stratified", "residual")


def resample(backend: Backend, rng: Random, scheme: str, weights: Array) -> Array:
    """Draw N ancestors."""
    n = weights.shape[0]
    if scheme == "multinomial":
        uniforms = rng._draws.exchangeable_uniform(n)
    else:
        uniforms = rng.uniform(() if scheme == "systematic" else (n,))
    return ancestors_from(backend, scheme, weights, uniforms)


def ancestors_from(backend: Backend, scheme: str, weights: Array, uniforms: Array) -> Array:
    """The ancestors that the uniforms select: one uniform if systematic, and otherwise N."""
    masses = integer_weights(backend, weights)
    if scheme == "residual":
        return _residual(backend, masses, uniforms)
    return invert(backend, masses, uniforms, strata=scheme != "multinomial")


def _residual(backend: Backend, masses: Array, uniforms: Array) -> Array:
    xp, wide, n = backend.xp, backend.wide_integer, masses.shape[0]
    share = backend.at_least(xp.sum(masses, dtype=wide) // n, 1)
    certain = masses // share
    filled = xp.cumulative_sum(certain, dtype=wide)
    slots = backend.arange(n, wide)
    copies = backend.cast(backend.search(filled, slots), backend.index)
    drawn = invert(backend, masses - certain * share, uniforms)
    return backend.at_most(xp.where(slots < filled[-1], copies, drawn), n - 1)


def offspring_noise(backend: Backend, scheme: str, weights: Array, ancestors: Array | None) -> Any:
    """offspring / N − W, for each parent; zeros if there was no resampling.

    This noise makes families unequal without being an error in the likelihood, so the lagged
    estimators take it off. It is None for multinomial resampling, whose effect is known.
    """
    n = weights.shape[0]
    if scheme == "multinomial":
        return None
    if ancestors is None:
        return backend.zeros((n,))
    return backend.scatter_mean(ancestors[None, :], backend.full((1, n), 1 / n))[0, :] - weights
