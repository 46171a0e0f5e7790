"""JAX: operation by operation, or staged into one compiled program."""

import dataclasses
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, partial
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import _jax_indexing
from ._base import Array, Backend
from ._control import Tick

T = TypeVar("T")
_TREES: set[type] = set()


def register_tree(cls: type) -> None:
    """Let instances pass through jit and vmap. Attributes named in `_static` are not traced."""
    if cls in _TREES:
        return
    static = getattr(cls, "_static", ())

    def flatten(instance: Any) -> tuple[Any, Any]:
        fields = vars(instance)
        names = tuple(sorted(name for name in fields if name not in static))
        return [fields[name] for name in names], (names, tuple(fields[name] for name in static))

    def unflatten(layout: Any, children: Any) -> Any:
        instance: Any = object.__new__(cls)
        names, values = layout
        vars(instance).update(zip(names + static, (*children, *values), strict=True))
        return instance

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    _TREES.add(cls)


def is_tracer(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


class JaxBackend(Backend):
    """Python control flow over JAX arrays."""

    def __init__(self, device: Any, dtype: Any, x64: bool) -> None:
        super().__init__(jnp, device, jnp.dtype(dtype))
        self.x64 = x64
        self.index = jnp.dtype("int32")
        self.wide_integer = jnp.dtype("int64" if x64 else "int32")
        self.wide_float = jnp.dtype("float64" if x64 else "float32")

    def running(self) -> AbstractContextManager[Any]:
        return jax.default_matmul_precision("highest")  # no TF32 on a GPU

    def interpreted(self) -> Backend:
        return make_backend(self.device, self.dtype, self.x64, False)

    def compiled(self) -> Backend:
        return make_backend(self.device, self.dtype, self.x64, True)

    def readable(self, x: Array) -> bool:
        return not is_tracer(x)

    def memory(self) -> int:
        statistics = (self.device or jax.devices()[0]).memory_stats() or {}
        return statistics.get("bytes_limit") or super().memory()

    def holds(self, x: Any) -> bool:
        return isinstance(x, jax.Array)  # JAX itself moves, or refuses, an array from elsewhere

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        dtype = self.dtype if dtype is None else dtype
        return jnp.asarray(x, dtype, device=None if is_tracer(x) else self.device)

    def constant(self, table: Callable[[int], Any], size: int) -> Array:
        if (table, size) not in self._constants:  # kept on the host, so that no tracer is kept
            self._constants[table, size] = np.asarray(table(size), self.dtype)
        return jnp.asarray(self._constants[table, size])

    def detach(self, x: Array) -> Array:
        return lax.stop_gradient(x) if is_tracer(x) else x

    def copy(self, x: Array) -> Array:
        return x if is_tracer(x) else jnp.array(x)  # the original may be donated

    def to_host(self, x: Array) -> Any:
        return np.asarray(x)

    def stack(self, records: Any) -> Any:
        def join(*xs: Any) -> Array:
            # A concatenation compiles in a time that grows with the number of its operands.
            pieces = [jnp.stack(xs[start : start + 64]) for start in range(0, len(xs), 64)]
            return jnp.concatenate(pieces)

        return jax.tree.map(join, *(jax.tree.map(self.scalar, record) for record in records))

    def at_least(self, x: Array, bound: float) -> Array:
        return jnp.maximum(x, bound)

    def at_most(self, x: Array, bound: float) -> Array:
        return jnp.minimum(x, bound)

    def take(self, x: Array, indices: Array, axis: int = 0) -> Array:
        return jnp.take(x, indices, axis=axis, mode="clip")

    def row(self, x: Array, i: Any) -> Array:
        return lax.dynamic_index_in_dim(x, i, keepdims=False)

    def set_row(self, owned: Array, i: Any, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(owned, jnp.asarray(value, owned.dtype), i, 0)

    def divide_by_nonzero(self, x: Array, owned: Array) -> Array:
        return x / jnp.where(owned == 0, 1e-30, owned)  # the compiler may regroup an addition

    def scatter_mean(self, indices: Array, rows: Array) -> Array:
        return _jax_indexing.scatter_mean(indices, rows)

    def search(self, cumulative: Array, targets: Array) -> Array:
        return _jax_indexing.search(cumulative, targets)

    def by_blocks(self, rows: Callable[[slice], Array], count: int, width: int) -> Array:
        return rows(slice(0, count))

    def log_gamma(self, x: Array) -> Array:
        return lax.lgamma(x)


class StagedBackend(JaxBackend):
    """The control flow of `jax.lax`."""

    staged = True

    def __init__(self, device: Any, dtype: Any, x64: bool) -> None:
        super().__init__(None, dtype, x64)  # a compiled program runs where its inputs are

    def is_traced(self, tree: Any) -> bool:
        return any(map(is_tracer, [*jax.tree.leaves(tree), jnp.zeros(()) + 0]))

    def unzip(self, records: Any) -> Any:
        return records

    def decide(self, predicate: Array) -> Any:
        return predicate

    def cond(self, predicate: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        if isinstance(predicate, bool):
            return super().cond(predicate, if_true, if_false)
        return lax.cond(
            predicate, lambda: self.as_arrays(if_true()), lambda: self.as_arrays(if_false())
        )

    def lesser(self, a: Any, b: Any) -> Any:
        return jnp.minimum(self.scalar(a), b)

    def while_loop(self, proceed: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
        return lax.while_loop(proceed, lambda c: self.as_arrays(body(c)), self.as_arrays(carry))

    def scan(
        self,
        step: Callable[[T, Any], tuple[T, Any]],
        carry: T,
        first: Any,
        length: int,
        *,
        reverse: bool = False,
        tick: Tick = None,
        give_up: Callable[[T], Any] | None = None,
    ) -> tuple[T, Any]:
        def body(both: Any, t: Array) -> tuple[Any, None]:
            state, record = self.as_arrays(step(both[0], t))
            if tick is not None:
                jax.debug.callback(lambda _: tick(), t)
            return (state, jax.tree.map(lambda a, x: self.set_row(a, t, x), both[1], record)), None

        records = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (length, *x.shape)), self.as_arrays(first)
        )
        if length == 1:
            return carry, records
        if give_up is not None:
            return self.while_loop(
                lambda now: (now[1] < length) & ~give_up(now[0][0]),
                lambda now: (body(*now)[0], now[1] + 1),
                ((carry, records), 1),
            )[0]
        times = self.arange(length - 1) + (0 if reverse else 1)
        return lax.scan(body, (self.as_arrays(carry), records), times, reverse=reverse)[0]

    def record(self, records: Any, t: Any) -> Any:
        return jax.tree.map(lambda x: self.row(x, t), records)

    def stack(self, records: Any) -> Any:
        return records

    def compile(self, function: Callable[..., T], *static: Any) -> Callable[..., T]:
        # Anything whose behaviour could have changed since the last call is traced anew.
        if all(map(_is_fixed, static)):
            return partial(_compiled(function, len(static)), *static)
        return jax.jit(partial(function, *static))

    def new_history(self, blank: Callable[[], Any], capacity: int) -> Any:
        # A ring with a spare slot. Writing to it whether or not there is a new entry keeps
        # the ring out of the conditional, which would copy it.
        ring = jax.tree.map(lambda x: jnp.zeros((capacity + 1, *x.shape), x.dtype), blank())
        return ring, self.scalar(0)

    def push(
        self, history: Any, make: Callable[[], tuple[Any, Any]], when: Any, capacity: int
    ) -> tuple[Any, Any]:
        ring, free = history
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), ring)
        entry, fault = self.cond(when, make, lambda: (blank, 0))
        ring = jax.tree.map(lambda a, x: self.set_row(a, free, x), ring, entry)
        return (ring, (free + when) % (capacity + 1)), fault

    def recall(self, history: Any, age: Any) -> Any:
        ring, free = history
        return jax.tree.map(lambda x: self.row(x, (free - 1 - age) % len(x)), ring)


@cache
def make_backend(device: Any, dtype: Any, x64: bool, staged: bool) -> Backend:
    if staged and device is not None:
        return make_backend(None, dtype, x64, True)
    return (StagedBackend if staged else JaxBackend)(device, dtype, x64)


def backend_of(x: Array, dtype: Any) -> Backend:
    x64 = bool(jax.config.jax_enable_x64)
    if dtype is None:
        dtype = jnp.dtype("float64" if x64 else "float32")
    if is_tracer(x):
        return make_backend(None, dtype, x64, True)
    return make_backend(x.device if len(x.devices()) == 1 else None, dtype, x64, False)


@cache
def _compiled(function: Callable[..., T], n_static: int) -> Callable[..., T]:
    return jax.jit(function, static_argnums=range(n_static))


def _is_fixed(setting: Any) -> bool:
    """Whether a setting is sure to mean the same when it is next seen."""
    if isinstance(setting, None | str | int | float | Backend | ModuleType):
        return True
    origin = (getattr(setting, "__module__", None) or "").partition(".")[0]
    if origin == "smcvar" and dataclasses.is_dataclass(setting):
        return all(_is_fixed(value) for value in vars(setting).values())
    if origin == "jax" and not hasattr(setting, "lower"):
        return callable(setting)
    if not isinstance(setting, FunctionType):
        return False
    seen = inspect.getclosurevars(setting)
    outside = [*seen.nonlocals.values(), *seen.globals.values()]
    nested = any(map(inspect.iscode, setting.__code__.co_consts))
    simple = not (nested or setting.__defaults__ or setting.__kwdefaults__)
    return simple and all(isinstance(value, ModuleType) for value in outside)
