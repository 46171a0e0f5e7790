"""Gives the methods of a model and a proposal their inputs u and y_prev, and their guards."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeAlias

from .._backend import Backend, Random, map_tree
from .._inputs import states
from .._inputs.controls import (
    Rows,
    Suppliers,
    further_parameter,
    supplied,
    suppliers_of,
    takes_inputs,
)
from .._inputs.series import is_ragged, matched_column
from .._inputs.series_batch import SeriesBatch
from ..models._parameters import is_data
from ..models._protocol import SIGNATURES, optional_method
from .forecasting import check_vectors
from .guard import guarded
from .model import Bootstrap

Owners: TypeAlias = dict[str, Any]
"""A filter's "model" and its "proposal", which may be None."""
_PREVIOUS = ":y_prev"


def checked_takers(
    given: bool, model: Any, proposal: Any = None, others: Sequence[str] = (), unused: str = ""
) -> tuple[str, ...]:
    """Return the names of the methods that take inputs, such as "model.log_observation".

    A method that takes y_prev is listed as "model.log_observation:y_prev".

    Raise if inputs are needed but not `given`, or given but not taken. `others` are any further
    functions that take them, and the model's method `unused` is never called.
    """
    found = list(others)
    for role, owner in (("model", model), ("proposal", proposal)):
        # A built-in model knows whether it uses u. A user's subclass may have its own use for it.
        controlled = getattr(owner, "_is_controlled", None) if is_data(type(owner)) else None
        if controlled and not given:
            raise TypeError(
                "The model has a control_matrix, so it needs inputs=, a row for each step."
            )
        for name, usual in SIGNATURES[role].items():
            method = None if controlled is False or name == unused else optional_method(owner, name)
            if method and takes_inputs(method, len(usual), f"{role}.{name}", given):
                found.append(f"{role}.{name}")
    if given and not found:
        raise TypeError(
            "inputs were given, but nothing takes them. Give a method a parameter named u, as in "
            "sample_transition(self, rng, t, x_prev, u), or LinearGaussian a control_matrix."
        )
    return (*found, *asks_for_previous(model, proposal, unused))


def asks_for_previous(model: Any, proposal: Any = None, unused: str = "") -> tuple[str, ...]:
    """Return the entries of `checked_takers` for the methods that take y_prev."""
    return tuple(
        f"{role}.{name}{_PREVIOUS}"
        for role, owner in (("model", model), ("proposal", proposal))
        for name, usual in SIGNATURES[role].items()
        if name != unused
        and (method := optional_method(owner, name))
        and further_parameter(method, len(usual), "y_prev")
    )


def takes_previous(takers: tuple[str, ...], start: str = "") -> bool:
    """Say whether any method whose name has this `start` takes y_prev."""
    return any(x.startswith(start) and x.endswith(_PREVIOUS) for x in takers)


def _with_previous(method: Callable[..., Any], rows: Rows, usual: tuple[str, ...]) -> Any:
    def call(*given: Any, **named: Any) -> Any:
        y_prev = rows(given[usual.index("t")] if "t" in usual else 0)
        y_prev = matched_column(y_prev, given[usual.index("x")]) if "x" in usual else y_prev
        return method(*given, y_prev=y_prev, **named)

    return call


def prepared(
    backend: Backend,
    owner: Any,
    role: str,
    takers: tuple[str, ...],
    inputs: Suppliers,
    guard: bool = True,
) -> Any:
    """Return the methods of a model or a proposal, each with only its usual arguments."""
    is_trusted = not guard or is_data(type(owner))
    if owner is None or (is_trusted and not any(x.startswith(f"{role}.") for x in takers)):
        return owner
    methods = {}
    for name, usual in SIGNATURES[role].items():
        if method := optional_method(owner, name):
            own = method
            if f"{role}.{name}{_PREVIOUS}" in takers:
                method = _with_previous(method, inputs["y_prev"], usual)
            if "u" in inputs and f"{role}.{name}" in takers:
                method = supplied(method, inputs["u"], usual.index("t") if "t" in usual else None)
            holder = owner if method is own else SimpleNamespace(**{name: method})
            methods[name] = method if is_trusted else guarded(backend, holder, role, name)
    return SimpleNamespace(**methods)


def check_forecasts(model: Any, backend: Backend, data: SeriesBatch) -> None:
    """Raise unless a model takes vectors as y_prev for each particle. The data must go on ahead."""
    seen = data.seen.nonzero()[0].tolist()
    if is_ragged(data.ys) or not seen:
        return
    y = map_tree(backend.cast, states.row(backend, data.ys, seen[-1]))
    if any(math.prod(x.shape) > 1 for x in states.parts(y)):
        takers = checked_takers(data.us is not None, model)
        fed = partial(fed_model, backend, model, takers, suppliers_of(backend, {"u": data.us}))
        with backend.running():
            check_vectors(fed, Random(0, like=backend.zeros(())), data.length - 1, y)


def fed_model(
    backend: Backend, model: Any, takers: tuple[str, ...], inputs: Suppliers, n: int, y_prev: Any
) -> Bootstrap:
    """Return the blind model of n particles that gets this y_prev, in place of the data's."""
    inputs = inputs | {"y_prev": lambda t: states.copy(backend, y_prev)}
    return Bootstrap(backend, prepared(backend, model, "model", takers, inputs), None, n)
