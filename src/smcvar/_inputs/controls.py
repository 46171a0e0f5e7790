"""Inputs: controls, covariates and time gaps, with a row for each step.

A method or a term asks for them by having a parameter named u, after its usual ones.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from .._backend import Array, Backend, Counter, from_container, named_leaves, subscripts
from . import states
from .guard import copies
from .series import own_dtype, placed
from .times import as_cells, as_columns

Rows: TypeAlias = Callable[[Counter], Any]
"""Gives the inputs of a step."""


def checked_inputs(inputs: Any, length: int, backend: Backend) -> Any:
    """An array or a dict of arrays on the backend, with `length` rows. None stays None."""
    found = _converted(as_columns(inputs), backend, 0)
    for path, part in named_leaves({} if found is None else found):
        if part.ndim == 0 or part.shape[0] != length:
            raise ValueError(
                f"inputs{subscripts(path)} must have a row for each of the {length} steps, but has "
                f"shape {tuple(part.shape)}. Row t goes with observation t and with the transition "
                "to it, so give a first row even if nothing uses it."
            )
    return found


def checked_row(inputs: Any, backend: Backend, t: int) -> Any:
    """The same for one step of a stream."""
    return _converted(as_cells(inputs), backend, t)


def _converted(inputs: Any, backend: Backend, t: int) -> Any:
    def part(x: Any, name: str) -> Array:
        array, plain = from_container(x, name)
        # Like a model's parameters, and unlike its states, inputs may come from the host.
        plain = plain or type(array).__module__ == "numpy"
        return placed(backend, array, plain, name, t, own_dtype(backend, array, plain))

    return None if inputs is None else states.map_named(part, inputs, "inputs", t)


def rows_of(backend: Backend, inputs: Any, stream: bool = False) -> Rows | None:
    """From checked inputs. Those of a `stream` are the present step's, the only one asked about."""
    if inputs is None:
        return None
    return lambda t: copies(backend, (inputs if stream else states.row(backend, inputs, t),))[0]


def takes_inputs(function: Callable[..., Any], usual: int, name: str, given: bool) -> bool:
    """Whether a function has a parameter u beyond its `usual` ones. Raises if it goes unfilled."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some compiled functions have no signature
        return False
    for place, parameter in enumerate(parameters):
        if parameter.name == "u" and (place >= usual or parameter.kind is parameter.KEYWORD_ONLY):
            if not given and parameter.default is parameter.empty:
                raise TypeError(
                    f"{name} has a parameter u, so it needs inputs=, a row for each step."
                )
            return given
    return False


def supplied(function: Callable[..., Any], rows: Rows, time: int | None) -> Callable[..., Any]:
    """The function, given the inputs of the step in argument number `time`, or of step 0."""
    return lambda *arguments: function(*arguments, u=rows(0 if time is None else arguments[time]))


@contextmanager
def pointing_to_inputs(inputs: Any, t: int | None = None) -> Iterator[None]:
    """Add the likely cure to JAX's error for a list or a NumPy array that is indexed by t."""
    try:
        yield
    except TypeError as error:
        if type(error).__name__ in ("TracerArrayConversionError", "TracerIntegerConversionError"):
            hint = "If this looks up a covariate by t, pass it as inputs=, and take a parameter u."
            error.args = (f"{hint} {error}",)
        raise
