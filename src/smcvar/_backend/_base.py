"""The backend for any conforming namespace. A library's own backend overrides what it can beat."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from types import ModuleType
from typing import Any

import array_api_compat as compat
import numpy as np

from ._control import Array, Control, map_tree

__all__ = ["Array", "Backend"]

_BLOCK_BYTES = 2**19  # a few blocks of this size fit in a core's cache
_ASSUMED_MEMORY = 2**34  # where the system does not say


class Backend(Control):
    """An array library, a device and a floating dtype."""

    def __init__(self, xp: ModuleType, device: Any, dtype: Any) -> None:
        self.xp = xp
        self.device = device
        self.dtype = dtype
        self.name = xp.__name__.removeprefix("array_api_compat.").partition(".")[0]
        info = xp.finfo(dtype)
        self.eps = float(info.eps)
        self.itemsize = int(info.bits) // 8
        self._constants: dict[tuple[Any, int], Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        from ._choose import backend_of

        return backend_of, (self.zeros(()),)

    def running(self) -> AbstractContextManager[Any]:
        """The context of every computation. Non-finite values are checked for, not warned of."""
        return np.errstate(all="ignore")

    def interpreted(self) -> "Backend":
        """The same backend with Python control flow."""
        return self

    def compiled(self) -> "Backend":
        """The same backend with compiled control flow, if the library has that."""
        return self

    def memory(self) -> int:
        """The bytes that the device has in all."""
        try:
            return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        except (AttributeError, ValueError, OSError):
            return _ASSUMED_MEMORY

    def is_real(self, x: Array) -> bool:
        return x.dtype == self.dtype or self.xp.isdtype(x.dtype, "real floating")

    @cached_property
    def _dtypes(self) -> dict[str, Any]:
        return self.xp.__array_namespace_info__().dtypes(device=self.device)

    @cached_property
    def index(self) -> Any:
        """The dtype of indices and flags."""
        return self.wide_integer

    @cached_property
    def wide_integer(self) -> Any:
        return self._dtypes.get("int64", self.xp.int32)

    @cached_property
    def wide_float(self) -> Any:
        return self._dtypes.get("float64", self.xp.float32)

    def holds(self, x: Any) -> bool:
        """Whether x is an array of this library on this device."""
        return (
            compat.is_array_api_obj(x)
            and compat.array_namespace(x) is self.xp
            and compat.device(x) == self.device
        )

    def describe(self) -> str:
        return f"{self.name} on {self.device}"

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        """x on this device, in the run's floating dtype unless told another."""
        dtype = self.dtype if dtype is None else dtype
        if self.holds(x):
            return self.xp.astype(x, dtype, copy=False)
        return self.xp.asarray(x, dtype=dtype, device=self.device)

    def cast(self, x: Array, dtype: Any = None) -> Array:
        """As `asarray`, for an array that is known to be here already."""
        dtype = self.dtype if dtype is None else dtype
        return x if x.dtype == dtype else self.xp.astype(x, dtype)

    def constant(self, table: Callable[[int], Any], size: int) -> Array:
        """`table(size)`, computed and sent to the device only once."""
        if (table, size) not in self._constants:
            self._constants[table, size] = self.asarray(table(size))
        return self._constants[table, size]

    def detach(self, x: Array) -> Array:
        return x

    def copy(self, x: Array) -> Array:
        return self.xp.asarray(x, copy=True)

    def to_host(self, x: Array) -> Any:
        return np.from_dlpack(x)

    def zeros(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        dtype = self.dtype if dtype is None else dtype
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def full(self, shape: tuple[int, ...], value: float, dtype: Any = None) -> Array:
        dtype = self.dtype if dtype is None else dtype
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def arange(self, n: int, dtype: Any = None) -> Array:
        return self.xp.arange(n, dtype=self.index if dtype is None else dtype, device=self.device)

    def eye(self, n: int) -> Array:
        return self.xp.eye(n, dtype=self.dtype, device=self.device)

    def scalar(self, x: Any) -> Array:
        """A counter, flag or predicate as an array, if it is still a Python scalar."""
        if isinstance(x, bool):
            return self.full((), x, self.xp.bool)
        if isinstance(x, int):
            return self.full((), x, self.index)
        return self.full((), x) if type(x) is float else x

    def as_arrays(self, tree: Any) -> Any:
        """Python scalars become arrays, so that compiled branches and rounds agree in type."""
        return map_tree(self.scalar, tree)

    def real(self, counter: Any) -> Any:
        """A counter or predicate as a number that does not promote the run's dtype."""
        return float(counter) if isinstance(counter, int) else self.cast(counter)

    def flag(self, predicate: Any, bits: int) -> Any:
        """`bits` where the predicate holds, and 0 elsewhere."""
        if isinstance(predicate, bool):
            return int(bits) if predicate else 0
        return self.cast(predicate, self.index) * int(bits)

    def select(self, predicate: Any, if_true: Any, if_false: Any) -> Any:
        """`where`, for a predicate that may be a Python bool."""
        if isinstance(predicate, bool):
            return if_true if predicate else if_false
        return self.xp.where(predicate, self.scalar(if_true), self.scalar(if_false))

    def stack(self, records: Any) -> Any:
        """Turn the records of a scan into one record of arrays with time first."""
        return map_tree(lambda *xs: self.xp.stack([self.scalar(x) for x in xs]), *records)

    def at_least(self, x: Array, bound: float) -> Array:
        return self.xp.where(x < bound, bound, x)

    def at_most(self, x: Array, bound: float) -> Array:
        return self.xp.where(x > bound, bound, x)

    def take(self, x: Array, indices: Array, axis: int = 0) -> Array:
        """Gather with a vector of indices that are known to be in range."""
        return self.xp.take(x, indices, axis=axis)

    def row(self, x: Array, i: Any) -> Array:
        """x[i], where i may be an array, without waiting for the device."""
        if isinstance(i, int):
            return x[i, ...]
        return self.take(x, self.xp.reshape(i, (1,)))[0, ...]

    def set_row(self, owned: Array, i: Any, value: Array) -> Array:
        """Replace a row. This and the next three may overwrite the argument `owned`."""
        owned[i, ...] = value
        return owned

    def set_diagonal(self, owned: Array, diagonal: Array) -> Array:
        return self.xp.where(self.eye(owned.shape[-1]) > 0, diagonal[..., None], owned)

    def floored_exp(self, owned: Array, floor: float) -> Array:
        return self.xp.exp(self.at_least(owned, floor))

    def divide_by_nonzero(self, x: Array, owned: Array) -> Array:
        """x / owned, with a tiny number standing in for an exact zero."""
        owned += 1e-30
        return x / owned

    def inner(self, a: Array, b: Array, axis: int = -1) -> Array:
        """The sum of a * b over the last or the second last axis."""
        return self.xp.sum(a * b, axis=axis)

    def dot(self, rows: Array, vector: Array) -> Array:
        """A vector, or a few long rows, times a vector."""
        return rows @ vector

    def sum_squares(self, rows: Array, factors: Array | None = None) -> Array:
        """Σᵢ factors[i] rows[k, i]² for each k. The factors may be integers."""
        return self.inner(rows, rows) if factors is None else (rows * rows) @ self.cast(factors)

    def join_rows(self, first: Array, rest: Array, columns: Array | None = None) -> Array:
        """A vector above some rows, or those columns of them, laid out for `scatter_mean`."""
        rows = self.xp.concat([first[None, :], rest])
        return rows if columns is None else self.take(rows, columns, axis=1)

    def row_products(self, a: Array, b: Array) -> Array:
        """a bᵀ."""
        return a @ self.xp.matrix_transpose(b)

    def symmetric_product(self, a: Array, b: Array) -> Array:
        """a bᵀ, when it is known to be symmetric."""
        return self.row_products(a, b)

    def scatter_mean(self, indices: Array, rows: Array) -> Array:
        """Send each rows[k, i] to the places indices[:, i] of row k, in equal shares."""
        xp = self.xp
        draws, n = indices.shape
        flat = self.cast(xp.reshape(indices, (-1,)), self.index)
        order = xp.argsort(flat)
        running = xp.cumulative_sum(self.take(rows, order % n, 1), axis=1, include_initial=True)
        edges = self.take(running, xp.searchsorted(self.take(flat, order), self.arange(n + 1)), 1)
        return (edges[:, 1:] - edges[:, :-1]) / draws

    def plan_scatters(self, chain: Sequence[Array]) -> Sequence[tuple[Array, int, Any]]:
        """Faster forms of consecutive `scatter_mean`s that will be used often, if there are any.

        Each is the columns that can be other than zero; how many of them, at the front, have
        equal indices; and a function from rows on those columns to rows on the next one's. The
        last gives rows on all columns.
        """
        return ()

    def search(self, cumulative: Array, targets: Array) -> Array:
        """For each target, the count of entries that do not exceed it. Both are integers."""
        return self.xp.searchsorted(cumulative, targets, side="right")

    def by_blocks(self, rows: Callable[[slice], Array], count: int, width: int) -> Array:
        """`rows(slice(0, count))`, computed in pieces that stay in the cache.

        One row takes `width` floats of working space.
        """
        size = self.block_size(width)
        if size >= count:
            return rows(slice(0, count))
        first = rows(slice(0, size))
        out = self.xp.empty((count, *first.shape[1:]), dtype=first.dtype, device=self.device)
        out[:size, ...] = first
        for start in range(size, count, size):
            block = slice(start, min(start + size, count))
            out[block, ...] = rows(block)
        return out

    def block_size(self, width: int) -> int:
        return max(8, (_BLOCK_BYTES if self.on_host else 2**27) // (width * self.itemsize))

    def cholesky(self, matrix: Array) -> tuple[Array, Array]:
        """The lower factor and its inverse, without waiting for the device where possible."""
        factor = self.xp.linalg.cholesky(matrix)
        return factor, self.xp.linalg.inv(factor)

    def log_gamma(self, x: Array) -> Array:
        """log Γ(x) for x > 0: Stirling's series, after shifting the argument up by 10."""
        xp = self.xp
        z = x + 10.0
        r = 1.0 / (z * z)
        series = 1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))
        shift = xp.sum(xp.log(x[..., None] + self.arange(10, self.dtype)), axis=-1)
        return (z - 0.5) * xp.log(z) - z + 0.5 * math.log(2 * math.pi) + series / z - shift
