"""A result keeps the user's functions, and must still pickle if they are lambdas."""

import pickle
from contextlib import suppress
from typing import Any


class MaybePickled:
    """An object that is dropped if it cannot be pickled, without harm to whatever holds it."""

    def __init__(self, thing: Any, pickled: bytes | None = None) -> None:
        self._thing, self._pickled = thing, pickled

    def get(self, method: str) -> Any:
        """Return the object, or raise if it was lost, for the `method` that needs it."""
        if self._thing is None and self._pickled is not None:
            with suppress(Exception):  # this process may lack a function that it names
                self._thing = pickle.loads(self._pickled)
        if self._thing is None:
            raise ValueError(
                "This result has been pickled, and its make_model or proposal could not be. Call "
                f"{method}() before pickling, or define them at the top level of a module."
            )
        return self._thing

    def __reduce__(self) -> tuple[Any, ...]:
        with suppress(Exception):  # it may hold a lambda
            return MaybePickled, (None, self._pickled or pickle.dumps(self._thing))
        return MaybePickled, (None,)

    def __deepcopy__(self, memo: object) -> "MaybePickled":
        return self
