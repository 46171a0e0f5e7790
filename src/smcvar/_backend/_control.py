"""Control flow, as plain Python. A compiling backend overrides all of it.

Code written against these methods runs unchanged in an interpreter loop and inside a
compiled scan. A predicate or a counter is a Python scalar in the first and a traced array
in the second.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

Array: TypeAlias = Any
Tick: TypeAlias = Callable[[], object] | None
"""Moves a progress bar on."""
T = TypeVar("T")


def map_tree(function: Callable[..., Any], *trees: Any) -> Any:
    """Apply a function to the matching leaves of nested tuples. None has no leaves."""
    first = trees[0]
    if first is None:
        return None
    if not isinstance(first, tuple):
        return function(*trees)
    children = [map_tree(function, *group) for group in zip(*trees, strict=True)]
    return type(first)(*children) if hasattr(first, "_fields") else tuple(children)


class Control:
    """Branches, loops and the containers that they carry."""

    staged = False
    """Whether the code is being compiled, so that shapes are fixed and values unknown."""

    on_host = False
    """Whether a value can be read without waiting for a device."""

    def readable(self, x: Array) -> bool:
        """Whether x has values at all: a tracer or a meta tensor has none."""
        return True

    def is_traced(self, tree: Any) -> bool:
        """Whether the caller is itself being compiled or vectorised, with these inputs."""
        return False

    def decide(self, predicate: Array) -> Any:
        """Turn a 0-d array into a predicate for `cond`. This waits for the device."""
        return bool(predicate)

    def surely(self, predicate: Callable[[], Array]) -> bool:
        """True if the predicate holds and finding out is cheap. It guards shortcuts."""
        return self.on_host and bool(predicate())

    def cond(self, predicate: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        return if_true() if predicate else if_false()

    def lesser(self, a: Any, b: Any) -> Any:
        """The smaller of two counters."""
        return min(a, b)

    def while_loop(self, proceed: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
        while proceed(carry):
            carry = body(carry)
        return carry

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
        """Run `step(carry, t)` for every t but the first, whose record is `first`.

        Returns the last carry and the records in order of time, for `record` or `stack`. Going
        forward, compiled code stops once `give_up(carry)` holds, and repeats `first` from there.
        """
        records = [first]
        for t in range(length - 2, -1, -1) if reverse else range(1, length):
            carry, record = step(carry, t)
            records.append(record)
            if tick is not None:
                tick()
        return carry, records[::-1] if reverse else records

    def record(self, records: Any, t: Any) -> Any:
        return records[t]

    def unzip(self, records: Any) -> Any:
        """From records that are tuples to a tuple of records."""
        return tuple(zip(*records, strict=True))

    def compile(self, function: Callable[..., T], *static: Any) -> Callable[..., T]:
        """Bind the leading arguments, which are settings, and compile where that is possible."""
        return lambda *arguments: function(*static, *arguments)

    def new_history(self, blank: Callable[[], Any], capacity: int) -> Any:
        """A window over the last `capacity` entries, each shaped like `blank()`."""
        return ()

    def push(
        self, history: Any, make: Callable[[], tuple[Any, Any]], when: Any, capacity: int
    ) -> tuple[Any, Any]:
        """If `when`, call `make() -> (entry, fault)` and add the entry. Returns the fault too."""
        if not when:
            return history, 0
        entry, fault = make()
        return (entry, *history)[:capacity], fault

    def recall(self, history: Any, age: Any) -> Any:
        """The entry that was pushed `age` pushes ago."""
        return history[age]
