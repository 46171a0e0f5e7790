"""Sending a function to other processes, and its result back, whatever arrays they hold."""

import os
import pickle
import sys
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from typing import Any, NamedTuple

import array_api_compat as compat

from ._snapshot import Snapshot


class _Precision:
    """JAX's `jax_enable_x64`. Unpickling sets it, before any array that follows is rebuilt."""

    def __init__(self) -> None:
        jax = sys.modules.get("jax")
        self.x64 = None if jax is None else bool(jax.config.jax_enable_x64)

    def __reduce__(self) -> tuple[Any, ...]:
        return _set_precision, (self.x64, os.getpid())


def _set_precision(x64: bool | None, sender: int) -> None:
    if x64 is None or sender == os.getpid():
        return
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_enable_x64", x64)
    else:  # the function may never need JAX, which is slow to import
        os.environ["JAX_ENABLE_X64"] = str(int(x64))


class _Pickled(NamedTuple):
    """A result by value. A process pool would share each tensor through a file descriptor."""

    data: bytes


def _call(
    precision: object, function: Callable[..., Any] | _Pickled, options: dict[str, Any]
) -> Any:
    if isinstance(function, _Pickled):
        return _Pickled(pickle.dumps(pickle.loads(function.data)(**options)))
    return function(**options)


def submitter(executor: Executor, function: Callable[..., Any]) -> Callable[..., Future[Any]]:
    """A function that submits `function` with given keywords. Read its futures with `result_of`."""
    sent: Callable[..., Any] | _Pickled = function
    if isinstance(executor, ProcessPoolExecutor):
        context = getattr(executor, "_mp_context", None)
        forks = context is not None and context.get_start_method() == "fork"
        if forks and any(map(compat.is_jax_array, Snapshot(function).leaves)):
            raise ValueError(
                "executor starts its workers by forking, and JAX hangs in a forked process. Use "
                "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
            )
        sent = _Pickled(pickle.dumps(function))
    precision = _Precision()
    return lambda **options: executor.submit(_call, precision, sent, options)


def result_of(future: Future[Any]) -> Any:
    """What the submitted function returned. Raises what it raised."""
    result = future.result()
    return pickle.loads(result.data) if isinstance(result, _Pickled) else result
