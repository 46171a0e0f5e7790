"""Draws from mixtures of Student's laws, evaluates them, and fits them to weighted points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._backend import HOST, Array, Random

xp = HOST.xp

_DEGREES = 5  # the tails are then heavier than those of any posterior under a normal prior
_PIECE = 2**17  # numbers at a time, which stay in the cache
_EM_ROUNDS = 8  # a proposal need only be roughly right
_FLATTEST = 1e-12  # the least eigenvalue of a correlation matrix that is safe to factor


class Component(NamedTuple):
    """A multivariate Student's law, with its share of a mixture."""

    share: float
    centre: Array
    scatter: Array


def log_sum(logs: Array, axis: int = -1) -> Array:
    """Return the log of the sum of the exponentials."""
    top = xp.max(logs, axis=axis, keepdims=True)
    return xp.log(xp.sum(xp.exp(logs - top), axis=axis)) + xp.squeeze(top, axis)


class Mixture:
    """The proposal of one round. The components' shares need not add up to 1."""

    def __init__(self, components: Sequence[Component]) -> None:
        shares, self._centres, scatters = map(xp.asarray, zip(*components, strict=True))
        d = self._centres.shape[1]
        self._shares = shares / xp.sum(shares)
        jittered = scatters * (1 + _FLATTEST * d * xp.eye(d)) + 1e-30 * xp.eye(d)
        self._roots = xp.linalg.cholesky(jittered)
        whiteners = xp.linalg.inv(self._roots)
        # One product then whitens a point for every component.
        self._whiteners = whiteners.reshape(-1, d).T
        self._shifts = (whiteners @ self._centres[..., None]).reshape(-1)
        volumes = xp.sum(xp.log(xp.linalg.diagonal(self._roots)), axis=1)
        constant = math.lgamma((_DEGREES + d) / 2) - math.lgamma(_DEGREES / 2)
        log_scale = d * math.log(_DEGREES * math.pi) / 2
        self._peaks = xp.log(self._shares) - volumes + constant - log_scale

    def draw(self, count: int, random: Random) -> Array:
        chosen, d = random.categorical(self._shares, count), self._centres.shape[1]
        stretch = xp.sqrt(_DEGREES / 2 / random.gamma(_DEGREES / 2, count))[:, None]
        normal = (self._roots[chosen] @ random.normal((count, d, 1)))[..., 0]
        return self._centres[chosen] + stretch * normal

    def log_terms(self, z: Array) -> Array:
        """Return the log of each component's share times its density, with a row for each point."""
        white = (z @ self._whiteners - self._shifts).reshape(len(z), -1, z.shape[1])
        squares = xp.einsum("ijk,ijk->ij", white, white)
        return self._peaks - (_DEGREES + z.shape[1]) / 2 * xp.log(1 + squares / _DEGREES)

    def log_density(self, z: Array) -> Array:
        """Sum the terms a few points at a time, so that they stay in the cache."""
        size = _PIECE // self._shifts.shape[0]
        return xp.concat([log_sum(self.log_terms(z[i : i + size])) for i in range(0, len(z), size)])


def moments(z: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted mean and covariance of the points."""
    mean = weights @ z / xp.sum(weights)
    return mean, ((z - mean).T * weights) @ (z - mean) / xp.sum(weights)


def whitened(z: Array, scatter: Array) -> Array:
    """Return the points in coordinates in which this scatter is the identity."""
    return z @ Mixture([Component(1.0, 0 * z[0], scatter)])._whiteners


def fit_mixture(
    z: Array, weights: Array, count: int, covariance: Array, random: Random
) -> list[Component]:
    """Fit up to `count` components by EM. The weights add up to the points' effective number.

    Each component's scatter is shrunk towards a small copy of the overall `covariance`, with the
    weight of one point. So none can collapse.
    """
    white, nearest = whitened(z, covariance), xp.full(len(z), 1e6)
    labels = xp.zeros(len(z), dtype=int)
    for k in range(count):  # the seeds are those of k-means++
        seed = white[random.categorical(weights * nearest + 1e-300)]
        distances = xp.sum((white - seed) ** 2, axis=1)
        labels, nearest = xp.where(distances < nearest, k, labels), xp.minimum(distances, nearest)
    memberships = labels[:, None] == xp.arange(count)
    for _ in range(_EM_ROUNDS if count > 1 else 1):
        components = []
        for own in (memberships * weights[:, None]).T:
            if (total := float(xp.sum(own))) > 1e-3:
                centre, scatter = moments(z, own)
                shrunk = (total * scatter + covariance / count**2) / (total + 1)
                components.append(Component(total / float(xp.sum(weights)), centre, shrunk))
        terms = Mixture(components).log_terms(z)
        memberships = xp.exp(terms - log_sum(terms)[:, None])
    return components
