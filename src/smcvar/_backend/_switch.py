"""Holds a process-wide setting for as long as a run in any thread needs it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock


class Switch:
    """The first run to start changes the setting, and the last to finish puts it back."""

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        """Take a function that changes the setting, and returns a function to undo the change."""
        self._change, self._lock, self._runs = change, Lock(), 0

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the setting changed for the length of one run."""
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
