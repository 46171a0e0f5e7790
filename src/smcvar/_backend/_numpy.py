"""NumPy, and its random draws, which can serve every other library too."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple

import array_api_compat.numpy as xp
import numpy as np

from . import _numpy_scatter
from ._base import Array, Backend
from ._random import Draws, mix

_SYMMETRIC_BLOCK = 384
_GUIDED_SEARCH_FROM = 2000
_PLAN_FROM = 5000
_ONE_THREAD = 8192
_ONE_THREAD_PRODUCT = 260_000
_SHORTEST_PIECE = 100


@cache
def _keep_temporaries_on_the_heap() -> None:
    # glibc hands freed memory back to the system until it has seen a block this large
    # freed. Until then each temporary of a step is paged in anew, which doubles its cost.
    np.empty(2**25 - 2**16, dtype=np.uint8)


def _dots(a: Array, b: Array) -> Array:
    # BLAS shares a long dot product among threads. That gains little, and when the other cores
    # are busy it makes a step ten times slower. So go in pieces that are too short to share.
    whole = a.shape[-1] // _ONE_THREAD * _ONE_THREAD
    total = (a[..., None, whole:] @ b[..., whole:, None])[..., 0, 0]
    if not whole:
        return total
    a = a[..., :whole].reshape(*a.shape[:-1], -1, 1, _ONE_THREAD)
    b = b[..., :whole].reshape(*b.shape[:-1], -1, _ONE_THREAD, 1)
    return total + (a @ b).sum(axis=(-3, -2, -1))


class NumpyBackend(Backend):
    on_host = True

    def __init__(self, dtype: Any) -> None:
        super().__init__(xp, "cpu", np.dtype(dtype))

    def running(self) -> AbstractContextManager[Any]:
        _keep_temporaries_on_the_heap()
        return super().running()

    def holds(self, x: Any) -> bool:
        return isinstance(x, np.ndarray | np.generic)

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        return np.asarray(x, self.dtype if dtype is None else dtype)

    def copy(self, x: Array) -> Array:
        return x.copy()

    def to_host(self, x: Array) -> Any:
        return np.asarray(x)

    def flag(self, predicate: Any, bits: int) -> Any:
        return predicate * int(bits)

    def zeros(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        return np.zeros(shape, self.dtype if dtype is None else dtype)

    def at_least(self, x: Array, bound: float) -> Array:
        return np.maximum(x, bound)

    def at_most(self, x: Array, bound: float) -> Array:
        return np.minimum(x, bound)

    def take(self, x: Array, indices: Array, axis: int = 0) -> Array:
        return x.take(indices, axis, mode="wrap")  # the mode with the cheapest bounds check

    def set_diagonal(self, owned: Array, diagonal: Array) -> Array:
        np.einsum("...ii->...i", owned)[...] = diagonal
        return owned

    def floored_exp(self, owned: Array, floor: float) -> Array:
        return np.exp(np.maximum(owned, floor, out=owned), out=owned)

    def divide_by_nonzero(self, x: Array, owned: Array) -> Array:
        owned += 1e-30
        return np.divide(x, owned, out=owned)

    def inner(self, a: Array, b: Array, axis: int = -1) -> Array:
        if axis == -1 and a.shape[-1] > _ONE_THREAD:
            return _dots(a, b)
        return np.einsum("...i,...i->..." if axis == -1 else "...ij,...ij->...j", a, b)

    def sum_squares(self, rows: Array, factors: Array | None = None) -> Array:
        return _dots(rows, rows) if factors is None else self.dot(rows * rows, self.cast(factors))

    def dot(self, rows: Array, vector: Array) -> Array:
        return rows @ vector if rows.size <= _ONE_THREAD else _dots(rows, vector)

    def join_rows(self, first: Array, rest: Array, columns: Array | None = None) -> Array:
        if len(rest) != 1:
            return np.ascontiguousarray(super().join_rows(first, rest, columns))
        pairs = np.empty((len(first), 2), self.dtype)
        pairs[:, 0], pairs[:, 1] = first, rest[0]
        return (pairs if columns is None else self.take(pairs, columns)).T

    def row_products(self, a: Array, b: Array) -> Array:
        # As in `_dots`. Threads would also pull the rows out of this core's cache.
        n, size = a.shape[-1], _ONE_THREAD_PRODUCT // (a.shape[-2] * b.shape[-2])
        if not _SHORTEST_PIECE <= size < n:
            return super().row_products(a, b)
        whole = n // size * size
        left, right = (
            x[..., :whole].reshape(*x.shape[:-1], -1, size).swapaxes(-3, -2) for x in (a, b)
        )
        rest = super().row_products(a[..., whole:], b[..., whole:])
        return (left @ right.swapaxes(-2, -1)).sum(axis=-3) + rest

    def symmetric_product(self, a: Array, b: Array) -> Array:
        n = a.shape[-2]
        if a.ndim > 2 or b.ndim > 2 or n < 2 * _SYMMETRIC_BLOCK:
            return super().symmetric_product(a, b)
        out = np.empty((n, n), self.dtype)
        for start in range(0, n, _SYMMETRIC_BLOCK):
            stop = start + _SYMMETRIC_BLOCK
            np.matmul(a[start:stop], b[start:].T, out=out[start:stop, start:])
            out[stop:, start:stop] = out[start:stop, stop:].T
        return out

    def scatter_mean(self, indices: Array, rows: Array) -> Array:
        return _numpy_scatter.scatter_mean(indices, rows)

    def plan_scatters(self, chain: Sequence[Array]) -> Sequence[tuple[Array, int, Any]]:
        return _numpy_scatter.plan(chain) if chain and chain[0].shape[1] >= _PLAN_FROM else ()

    def search(self, cumulative: Array, targets: Array) -> Array:
        n = cumulative.shape[0]
        if n < _GUIDED_SEARCH_FROM or not cumulative[-1] > 0:
            return cumulative.searchsorted(targets, "right")
        # A guide table: start each search at the first entry of its bucket. Two probes
        # settle most targets, and a binary search takes the rest.
        shift = max(int(cumulative[-1]).bit_length() - n.bit_length() - 1, 0)
        guide = np.bincount((cumulative >> shift) + 1).cumsum()
        found = guide.take(targets >> shift, mode="clip")
        found += cumulative.take(found, mode="clip") <= targets
        (rest,) = (cumulative.take(found, mode="clip") <= targets).nonzero()
        found[rest] = cumulative.searchsorted(targets[rest], "right")
        return found

    def log_gamma(self, x: Array) -> Array:
        if x.size == 1 and x > 0:
            return np.full(x.shape, math.lgamma(x.item()), self.dtype)
        return super().log_gamma(x)


class NumpyKey(NamedTuple):
    seed: int

    def fold(self, number: Any) -> "NumpyKey":
        return NumpyKey(mix(self.seed, int(number)))

    def draws(self, backend: Backend) -> Draws:
        return _NumpyDraws(np.random.Generator(np.random.SFC64(self.seed)), backend)


class _NumpyDraws(Draws):
    """Draws in float64 on the host, so that every library and dtype sees the same numbers."""

    def __init__(self, generator: Any, backend: Backend) -> None:
        self.generator = generator
        self.backend = backend

    def native(self) -> Any:
        return self.generator

    def normal(self, shape: tuple[int, ...]) -> Array:
        return self.backend.asarray(self.generator.standard_normal(shape))

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return self.backend.asarray(self.generator.random(shape))

    def exchangeable_uniform(self, n: int) -> Array:
        spacings = self.generator.standard_exponential(n + 1).cumsum()
        return self.backend.asarray(spacings[:-1] / spacings[-1])

    def gamma(self, concentration: Array) -> Array:
        return self.backend.asarray(self.generator.standard_gamma(self._host(concentration)))

    def poisson(self, rate: Array) -> Array:
        return self.backend.asarray(self.generator.poisson(self._host(rate)))

    def binomial(self, count: Array, probability: Array) -> Array:
        trials = self._host(count).astype(np.int64)
        return self.backend.asarray(self.generator.binomial(trials, self._host(probability)))

    def _host(self, x: Array) -> Any:
        return self.backend.to_host(x)
