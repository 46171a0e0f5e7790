"""Observations, from whatever holds them to floats on the run's backend."""

from typing import Any, NamedTuple

from .._backend import (
    Array,
    Backend,
    Counter,
    DType,
    Flags,
    backend_of,
    from_container,
    key_backend,
)
from .faults import Fault, raise_fault


class Series(NamedTuple):
    """A whole record of observations."""

    values: Array
    """Floats with time first, and NaN in the gaps."""
    backend: Backend
    """That of the values, and so of the run."""
    labels: Any
    """The index of a pandas object, or None."""


def series(observations: Any, rng: object = None) -> Series:
    """Convert the observations. If they name no array library, `rng` may."""
    array, plain = from_container(observations, "observations")
    if array.ndim == 0 or 0 in array.shape:
        raise ValueError(
            "observations must have time as their first axis and must not be empty, got shape "
            f"{tuple(array.shape)}."
        )
    backend = key_backend(rng) if plain else backend_of(array)
    from_pandas = type(observations).__module__.startswith("pandas")
    return Series(
        values=backend.asarray(array if plain else backend.detach(array)),
        backend=backend,
        labels=getattr(observations, "index", None) if from_pandas else None,
    )


def observation(y: object, backend: Backend | None, rng: object, t: int) -> tuple[Array, Backend]:
    """One observation of a stream, on the backend that the first one chose."""
    array, plain = from_container(y, f"At step {t}, the observation")
    if 0 in array.shape:
        raise ValueError(f"At step {t}, the observation is empty. Use NaN for a missing one.")
    backend = backend or (key_backend(rng) if plain else backend_of(array))
    return adopt(backend, array, plain, "the observation", t, backend.dtype), backend


def adopt(
    backend: Backend, array: Array, plain: bool, name: str, t: Counter, dtype: DType
) -> Array:
    """Move plain numbers to the backend, and refuse an array that lives elsewhere."""
    if plain:
        return backend.asarray(array, dtype)
    if not backend.holds(array):
        raise TypeError(
            f"At step {t}, {name} is {backend_of(array).describe()}, but the run is "
            f"{backend.describe()}. Use arrays of one library and one device throughout."
        )
    return backend.asarray(backend.detach(array), dtype)


def is_observed(backend: Backend, rows: Array) -> Array:
    """For each row, whether any of it is there."""
    xp = backend.xp
    return ~xp.all(xp.isnan(xp.reshape(rows, (rows.shape[0], -1))), axis=1)


def refuse_infinite(backend: Backend, rows: Array, first: Counter = 0) -> Flags:
    """A fault for each row that holds an infinity. The first row is that of step `first`."""
    if backend.all_finite(rows):
        return 0
    xp = backend.xp
    infinite = xp.any(xp.isinf(xp.reshape(rows, (rows.shape[0], -1))), axis=1)
    if backend.surely(lambda: xp.any(infinite)):
        raise_fault(Fault.OBSERVATION, first + int(backend.to_host(infinite).argmax()))
    return backend.flag(infinite, Fault.OBSERVATION)
