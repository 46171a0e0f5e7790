"""The observation of the step before, for the methods that have a parameter y_prev.

It is an input like u, which is made from the data: floats, with NaN at step 0 and after a gap.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .._backend import Array, Backend, backend_of, map_tree, to_host
from . import states
from .faults import Fault
from .series import is_ragged

NAN_CURE = (
    "y_prev is NaN at step 0 and after a gap. Make the model handle that, as with "
    "nan_to_num(y_prev)"
)


def unknown(backend: Backend, like: Any) -> Any:
    """Return NaN in the form of an observation."""
    return map_tree(lambda x: backend.full(tuple(x.shape), math.nan), like)


def lagged(backend: Backend, ys: Any, observed: Any) -> Any:
    """Return the series one step later. `observed` marks the rows that are data, or is None."""
    if is_ragged(ys):
        gap = backend.full((), math.nan)
        return [gap if y is None else map_tree(backend.cast, y) for y in (None, *ys[:-1])]
    xp, mask = backend.xp, None if observed is None else backend.asarray(observed, backend.xp.bool)

    def later(x: Array) -> Array:
        x = backend.cast(x)
        if mask is not None:
            x = xp.where(xp.reshape(mask, (*mask.shape, *[1] * (x.ndim - mask.ndim))), x, math.nan)
        return xp.concat([unknown(backend, x[:1, ...]), x[:-1, ...]])

    return map_tree(later, ys)


def has_nan(y: Any) -> bool:
    """Say whether some part of an observation is known to be missing."""
    return any(backend_of(x).readable(x) and to_host(x != x).any() for x in states.parts(y))


@contextmanager
def blaming_previous(is_missing: Callable[[int], bool]) -> Iterator[None]:
    """Add to a fault that its step had no y_prev, if `is_missing(step)`."""
    try:
        yield
    except ValueError as error:
        fault, step = getattr(error, "fault", None), getattr(error, "step", None)
        is_models = isinstance(fault, Fault) and fault is not Fault.OBSERVATION
        if is_models and step is not None and is_missing(step):
            error.args = (f"{NAN_CURE}. If it does, the cause is this: {error}",)
        raise
