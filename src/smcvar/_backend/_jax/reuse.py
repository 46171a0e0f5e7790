"""When a program that JAX has compiled can safely be used again."""

import dataclasses
import inspect
from enum import Enum
from types import FunctionType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Arrays
from .._snapshot import is_library


def cache_key(setting: Any) -> tuple[object, ...] | None:
    """Return a key shared only by settings that act alike, or None if the behaviour may change.

    A function counts by its code, so a lambda that is written in a call is the same at each call.
    """
    if isinstance(setting, None | str | int | float | Enum | Arrays):
        return type(setting), setting
    is_ours = (getattr(setting, "__module__", None) or "").partition(".")[0] == "smcvar"
    if (
        is_ours
        and isinstance(setting, type | FunctionType)
        and not getattr(setting, "__closure__", 0)
    ):
        return (setting,)
    if isinstance(setting, tuple) or (is_ours and dataclasses.is_dataclass(setting)):
        parts = [*map(cache_key, setting if isinstance(setting, tuple) else vars(setting).values())]
        return None if None in parts else (type(setting), *parts)
    if any(setting is getattr(home, getattr(setting, "__name__", ""), 0) for home in (jnp, jax.nn)):
        return (setting,)
    if not isinstance(setting, FunctionType):
        return None
    seen = inspect.getclosurevars(setting)
    outside = [*seen.globals.items(), *seen.nonlocals.items()]
    nested = any(map(inspect.iscode, setting.__code__.co_consts))
    simple = not (nested or setting.__defaults__ or setting.__kwdefaults__)
    closed = all(isinstance(x, ModuleType) and is_library(x.__name__) for _, x in outside)
    return (setting.__code__, *outside) if simple and closed else None


def same_constant(a: Any, b: Any) -> bool:
    """Say whether two traces captured the same value. A tracer or a key is taken to be the same.

    Their values cannot be compared.
    """
    if a is b or isinstance(a, jax.core.Tracer) or jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
        return True
    return np.asarray(a).tobytes() == np.asarray(b).tobytes()
