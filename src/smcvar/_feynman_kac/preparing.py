"""Gives the methods of a model and a proposal their inputs u, and their guards."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, TypeAlias

from .._backend import Backend
from .._inputs.controls import Rows, supplied, takes_inputs
from ..models._parameters import is_data
from ..models._protocol import SIGNATURES, optional_method
from .guard import guarded

Owners: TypeAlias = dict[str, Any]
"""A filter's "model" and its "proposal", which may be None."""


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


def prepared(
    backend: Backend,
    owner: Any,
    role: str,
    takers: tuple[str, ...],
    inputs: Rows | None,
    guard: bool = True,
) -> Any:
    """Return the methods of a model or a proposal, each with only its usual arguments."""
    is_trusted = not guard or is_data(type(owner))
    if owner is None or (is_trusted and not any(x.startswith(f"{role}.") for x in takers)):
        return owner
    methods = {}
    for name, usual in SIGNATURES[role].items():
        if method := optional_method(owner, name):
            holder = owner
            if inputs is not None and f"{role}.{name}" in takers:
                method = supplied(method, inputs, usual.index("t") if "t" in usual else None)
                holder = SimpleNamespace(**{name: method})
            methods[name] = method if is_trusted else guarded(backend, holder, role, name)
    return SimpleNamespace(**methods)
