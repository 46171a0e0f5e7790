"""Lists, pandas objects and masked arrays on the way in, and NumPy arrays on the way out."""

import sys
from collections.abc import Sequence
from typing import Any

import array_api_compat as compat
import numpy as np

from ._arrays import Array
from ._choose import backend_of, is_array


def to_host(x: object) -> Array:
    """Any library's array as a NumPy array, for printing, tables and plots."""
    return backend_of(x).to_host(x) if is_array(x) else np.asarray(x)


def from_scalars(x: Any, name: str) -> Array:
    """Nested Python numbers as a NumPy array of the dtype that they suggest."""
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular, but its rows differ in shape.") from error
    return _numeric(array, name)


def from_container(x: Any, name: str) -> tuple[Array, bool]:
    """x as an array with NaN for its gaps, and whether x itself named no array library."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and hasattr(x, "to_numpy") and type(x).__module__.startswith("pandas"):
        return _numeric(x.to_numpy(), name), True
    if isinstance(x, np.ma.MaskedArray):
        data = _numeric(x.data, name)
        return np.where(np.ma.getmaskarray(x), np.nan, backend_of(data).asarray(data)), (
            x is np.ma.masked
        )
    if isinstance(x, np.ndarray | np.generic):
        return _numeric(np.asarray(x), name), isinstance(x, np.generic) and x.dtype != np.float32
    if is_array(x):
        if compat.array_namespace(x).isdtype(x.dtype, "complex floating"):
            raise TypeError(f"{name} must be real numbers, got dtype {x.dtype}.")
        return x, False
    if isinstance(x, list | tuple) and x:
        return _from_rows(x, name)
    return from_scalars(x, name), True


def _from_rows(rows: Sequence[object], name: str) -> tuple[Array, bool]:
    """Stack a list whose items may be numbers, gaps, lists or arrays."""
    if all(type(row) in (int, float) for row in rows):
        return from_scalars(rows, name), True
    parts = [from_container(row, name) for row in rows]
    typed = [array for array, plain in parts if not plain]
    backend = backend_of(*(typed or [array for array, _ in parts]))
    shape = max((tuple(array.shape) for array, _ in parts), key=len)
    arrays = []
    for array, plain in parts:
        if plain and array.ndim == 0 and np.isnan(array):  # a gap stands for a whole row
            array = np.full(shape, np.nan)
        if tuple(array.shape) != shape:
            raise ValueError(f"{name} must be rectangular, but its rows differ in shape.")
        arrays.append(backend.asarray(array))
    return backend.xp.stack(arrays), not typed


def _numeric(array: Array, name: str) -> Array:
    """A NumPy array of real numbers in the machine's byte order, with NaN for None and pd.NA."""
    if array.dtype.kind in "biuf":
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.kind != "O":
        kind = "text" if array.dtype.kind in "SUT" else f"dtype {array.dtype}"
        raise TypeError(f"{name} must be real numbers, got {kind}. Convert them first.")
    missing = getattr(sys.modules.get("pandas"), "NA", None)

    def number(value: Any) -> float:
        if value is None or value is missing:
            return np.nan
        if isinstance(value, str | bytes) or not hasattr(value, "__float__"):
            raise TypeError(f"{name} must be real numbers, got {value!r}. Convert them first.")
        return float(value)

    return np.array([number(value) for value in array.flat], float).reshape(array.shape)
