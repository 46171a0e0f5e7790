"""Parameters of the built-in models: Python floats, arrays of any library, or JAX tracers."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

from .._backend import Array, Backend, backend_of, from_container, is_array, map_tree, register_tree

LOG_TWO_PI = math.log(2 * math.pi)


class BuiltIn:
    """A model whose attributes are all numbers, so that a compiled run takes it as data."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if is_data(cls):
            register_tree(cls)
        return super().__new__(cls)

    def _set(self, **values: Any) -> None:
        vars(self).update(values)


def is_data(cls: type) -> bool:
    """A user's subclass may hold anything, so only our own classes count."""
    return issubclass(cls, BuiltIn) and cls.__module__.startswith("smcvar.")


def place(backend: Backend, tree: Any) -> Any:
    """Numbers on the backend's device and in its dtype. Python floats suit any."""

    def one(x: Any) -> Any:
        if isinstance(x, BuiltIn):
            return bind(backend, x)
        if type(x) is float or not is_array(x):
            return x
        source = backend_of(x)
        return backend.asarray(x if source.name == backend.name else source.to_host(x))

    return map_tree(one, tree)


def bind(backend: Backend, model: Any) -> Any:
    """A built-in model with its parameters in place, so that no step has to move them."""
    if not is_data(type(model)):
        return model
    bound = copy.copy(model)
    bound._set(**{name: place(backend, value) for name, value in vars(model).items()})
    return bound


def parameter(name: str, value: Any) -> Any:
    """A Python float for a known scalar, and otherwise a floating array of our own."""
    array = from_container(value, name)[0]
    backend = backend_of(array)
    array = backend.copy(
        backend.asarray(array if backend.control.staged else backend.detach(array))
    )
    demand(name, array, "finite", backend.xp.isfinite)
    return float(array) if array.ndim == 0 and backend.readable(array) else array


def demand(name: str, value: Any, what: str, test: Callable[[Any], Any]) -> None:
    """Check a parameter, unless it is traced."""
    holds = test(value)
    if not isinstance(holds, bool):
        backend = backend_of(holds)
        holds = not backend.readable(holds) or bool(backend.xp.all(holds))
    if not holds:
        raise ValueError(f"{name} must be {what}, got {value}.")


def scalars(model: BuiltIn, *positive: str) -> None:
    """Convert and check a model whose parameters are all scalars."""
    for name, value in list(vars(model).items()):
        value = parameter(name, value)
        if getattr(value, "ndim", 0):
            raise ValueError(f"{name} must be a single number, got shape {tuple(value.shape)}.")
        if name in positive:
            demand(name, value, "positive", lambda x: x > 0)
        model._set(**{name: value})


def log(x: Any) -> Any:
    return math.log(x) if type(x) is float else backend_of(x).xp.log(x)


def normal_peak(scale: Any) -> Any:
    """The largest value of a normal log-density."""
    return -0.5 * LOG_TWO_PI - log(scale)


def normal_log_density(x: Array, mean: Any, scale: Any) -> Array:
    values = x - mean
    values *= values
    values *= -0.5 / scale**2
    values += normal_peak(scale)
    return values


def one_number(model: Any, backend: Backend, y: Any) -> Array:
    """An observation that must be a scalar, perhaps from a column of shape (T, 1)."""
    y = backend.asarray(y)
    if math.prod(y.shape) != 1:
        raise ValueError(
            f"{type(model).__name__} observes one number a step, but the observations have "
            f"shape {tuple(y.shape)} a step. Pass an array of shape (T,)."
        )
    return backend.xp.reshape(y, ()) if y.ndim else y
