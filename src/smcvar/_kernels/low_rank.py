"""The backward kernel of a scalar state, interpolated between a few exact rows.

A row of B is a smooth function of where the new particle is. So B ≈ basisᵀ rows, with exact
rows at r nodes and the barycentric weights of each particle as the basis.

Plain Chebyshev points crowd at the ends of the cloud, where there are few particles. So the
nodes are Chebyshev points in z = stretch(s), where s runs from −1 to 1 across the cloud, and
that moves some towards the middle.
"""

import math
from functools import cache
from typing import Any

from .._backend import Array, Backend
from .transition import Move

_PROBES = 256
_ENOUGH_NODES = 8


def _stretch(s: Any) -> Any:
    """Close to sin(1.2 s) / sin(1.2), but cheap enough for a compiler to repeat in each row."""
    square = s * s
    return s * (1.2875 - square * (0.308 - square * 0.0205))


def _unstretch(z: float) -> float:
    low, high = -1.0, 1.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if _stretch(middle) < z else (low, middle)
    return low


@cache
def _tables(rank: int) -> tuple[tuple[float, ...], ...]:
    """The nodes in z and in s, and their barycentric weights."""
    angles = [math.pi * (j + 0.5) / rank for j in range(rank)]
    return (
        tuple(math.cos(a) for a in angles),
        tuple(_unstretch(math.cos(a)) for a in angles),
        tuple((-1) ** j * math.sin(a) for j, a in enumerate(angles)),
    )


def _span(backend: Backend, particles: Array) -> tuple[Array, Array]:
    low, high = backend.xp.min(particles), backend.xp.max(particles)
    return (low + high) / 2, (high - low) / 2


def make_nodes(backend: Backend, particles: Array, rank: int) -> Array:
    """The points at which rows are exact, shaped like particles."""
    middle, radius = _span(backend, particles)
    nodes = middle + radius * backend.constant(_tables(rank)[1])
    return backend.xp.reshape(nodes, (rank, *particles.shape[1:]))


def make_basis(backend: Backend, particles: Array, rank: int) -> Array:
    """The (rank, N) interpolation weights. Each column sums to 1."""
    xp = backend.xp
    nodes, _, weights = map(backend.constant, _tables(rank))
    middle, radius = _span(backend, particles)
    scale = 1 / backend.at_least(radius, 1e-35)
    z = _stretch((xp.reshape(particles, (-1,)) - middle) * scale)
    gaps = z - nodes[:, None]
    gaps = backend.nonzero(gaps)  # a particle exactly on a node takes that node's row
    basis = weights[:, None] / gaps
    basis *= 1 / xp.sum(basis, axis=0)
    return basis


def row_error(
    backend: Backend, move: Move, basis: Array, rows: Array, log_sums: Array, own: Array
) -> Array:
    """Estimate the mean L¹ distance between the interpolated rows and the exact ones.

    A particle's ancestor is a draw from its exact row, so the relative error of that one
    entry is an unbiased sample of the row's distance. The entry needs only the density `own`
    and the row's normalising sum, whose logarithm is interpolated too. That makes it cheap
    enough to probe hundreds of particles at every step.
    """
    xp = backend.xp
    probes = slice(None, None, max(1, own.shape[0] // _PROBES))
    ancestors, weights, basis = move.ancestors[probes], move.weights[probes], basis[:, probes]
    found = backend.inner(basis, backend.take(rows, ancestors, axis=1), axis=-2)
    log_exact = backend.take(move.previous_log_weights, ancestors) + own[probes] - log_sums @ basis
    errors = xp.abs(found * xp.exp(-log_exact) - 1)
    errors = xp.where(errors < 2, errors, 2.0)  # NaN counts as the worst
    # Later observations may favour a particle that is light now, so the light ones count too.
    importance = weights + backend.cast(weights > 0) / own.shape[0]
    return (errors @ importance) / xp.sum(importance)


def amplification(backend: Backend, basis: Array, weights: Array) -> Array:
    """Errors change sign at each node, so they cancel only if the weight spans several nodes."""
    shares = basis @ weights
    return backend.at_most(backend.at_least(_ENOUGH_NODES * (shares @ shares), 1.0), 5.0) ** 2
