"""A process-wide setting, such as the precision of products, shared by runs in many threads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock, get_ident


class Switch:
    """The first run to start changes the setting, and the last to finish puts it back."""

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        """Take a function that changes the setting, and returns a function to undo the change."""
        self._change, self._lock = change, Lock()
        self._holders: list[int] = []  # the thread of each run

    def is_held_here(self) -> bool:
        """Say whether this thread holds the setting, so that no other can put it back."""
        return get_ident() in self._holders

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the setting changed for the length of one run."""
        thread = get_ident()
        with self._lock:
            if not self._holders:
                self._undo = self._change()
            self._holders.append(thread)
        try:
            yield
        finally:
            with self._lock:
                self._holders.remove(thread)
                if not self._holders:
                    self._undo()
