"""A setting of the whole process, held for as long as any thread's run needs it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock


class Switch:
    """The first run to start changes the setting, and the last to finish puts it back."""

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        """`change()` makes the change, and returns what undoes it."""
        self._change, self._lock, self._runs = change, Lock(), 0

    @contextmanager
    def held(self) -> Iterator[None]:
        """The context of one run."""
        with self._lock:
            if self._runs == 0:
                self._undo = self._change()
            self._runs += 1
        try:
            yield
        finally:
            with self._lock:
                self._runs -= 1
                if self._runs == 0:
                    self._undo()
