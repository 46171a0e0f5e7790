"""Pass the inputs u to those methods of a model and a proposal that take them."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from .._inputs.controls import Rows, supplied, takes_inputs
from ..models._parameters import is_data
from ..models._protocol import SIGNATURES, optional_method


def checked_takers(
    given: bool, model: Any, proposal: Any = None, others: Sequence[str] = (), unused: str = ""
) -> tuple[str, ...]:
    """Return the names of the methods that take inputs, such as "model.log_observation".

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
    return tuple(found)


def with_inputs(owner: Any, role: str, takers: tuple[str, ...], rows: Rows | None) -> Any:
    """Return an object with the owner's methods, whose inputs u are already supplied."""
    if rows is None or owner is None:
        return owner
    methods = {name: optional_method(owner, name) for name in SIGNATURES[role]}
    for name, usual in SIGNATURES[role].items():
        if (method := methods[name]) and f"{role}.{name}" in takers:
            methods[name] = supplied(method, rows, usual.index("t") if "t" in usual else None)
    return SimpleNamespace(**methods)
