"""Tasks on an executor, with the cures that JAX, PyTorch and Dask need between processes."""

import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import array_api_compat as compat

from ._snapshot import Snapshot

T = TypeVar("T")


def run_tasks(
    function: Callable[..., T],
    tasks: Iterable[dict[str, Any]],
    executor: Executor | None,
    on_error: Callable[[int, Exception], T] | None = None,
) -> Generator[T, None, None]:
    """Yield ``function(**task)`` for each task in order, computed here if there is no executor.

    A task's exception is raised, unless `on_error` is given, which gets the task's number and the
    exception, and returns a stand-in for the result. A killed worker's exception is a
    `BrokenExecutor`. Tasks that have not started are cancelled when the iteration ends.
    """
    futures: deque[Future[Any]] = deque()
    try:
        if executor is None:
            calls = (partial(function, **task) for task in tasks)
        else:
            context = getattr(executor, "_mp_context", None)
            caller = _Caller(forks=context is not None and context.get_start_method() == "fork")
            dumps = _pickler(executor)
            sent = partial(_by_value, dumps, dumps(function)) if dumps else function
            for task in tasks:
                if caller.forks and not futures:
                    _refuse_jax((function, task))
                keywords = {"task": dumps(task)} if dumps else task
                futures.append(executor.submit(partial(_work, caller, sent, keywords)))
            calls = (partial(_fetch, futures.popleft(), bool(dumps)) for _ in range(len(futures)))
        for i, call in enumerate(calls):
            try:
                result = call()
            except Exception as error:
                if on_error is None:
                    raise
                result = on_error(i, error)
            yield result
    finally:
        for future in futures:
            future.cancel()


class _Caller:
    """What a worker must know of its caller: JAX's precision, and whether it forks."""

    def __init__(self, forks: bool) -> None:
        jax = sys.modules.get("jax")
        self.x64 = None if jax is None else bool(jax.config.jax_enable_x64)
        self.forks, self.process = forks, os.getpid()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Set JAX's precision in another process, before any array that follows is unpickled."""
        vars(self).update(state)
        if self.x64 is None or self.process == os.getpid():
            return
        if jax := sys.modules.get("jax"):
            jax.config.update("jax_enable_x64", self.x64)
        else:  # the function may never need JAX, which is slow to import
            os.environ["JAX_ENABLE_X64"] = str(int(self.x64))


def _refuse_jax(work: object) -> None:
    """Raise if work that is meant for a forked process holds a JAX array."""
    if sys.modules.get("jax") and any(map(compat.is_jax_array, Snapshot(work).leaves)):
        raise ValueError(
            "executor starts its workers by forking, and JAX hangs in a forked process. Use "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )


def _work(caller: _Caller, function: Callable[..., T], task: dict[str, Any]) -> T:
    """Do one task in a worker, with the caller's JAX precision."""
    jax, torch, precision = sys.modules.get("jax"), sys.modules.get("torch"), nullcontext()
    if torch and caller.forks:
        torch.set_num_threads(1)  # more would wait for ever on threads that the fork left behind
    if jax and caller.x64 not in (None, jax.config.jax_enable_x64):  # it may hold for one thread
        precision = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(caller.x64)
    with precision:
        return function(**task)


def _pickler(executor: Executor) -> Callable[[object], bytes] | None:
    """Return a function to pickle tasks and results, if the executor would pack arrays badly.

    A process pool would share each tensor through a file descriptor. Dask would unpack JAX's arrays
    in threads of its own, which may lack the caller's precision.
    """
    if type(executor).__module__.startswith("distributed."):
        return sys.modules["cloudpickle"].dumps
    return pickle.dumps if isinstance(executor, ProcessPoolExecutor) else None


def _by_value(dumps: Callable[[object], bytes], function: bytes, task: bytes) -> bytes:
    """Unpickle a function and its keywords, call it, and pickle the result."""
    return dumps(pickle.loads(function)(**pickle.loads(task)))


def _fetch(future: Future[Any], by_value: bool) -> Any:
    """Wait for a task's result. A killed worker raises `BrokenExecutor` on any executor."""
    try:
        return pickle.loads(future.result()) if by_value else future.result()
    except Exception as error:
        if type(error).__name__ == "KilledWorker":  # Dask's
            raise BrokenExecutor(str(error)) from error
        raise
