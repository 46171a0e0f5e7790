"""What a model and a proposal must provide. Neither needs a base class."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from .._backend import Array, Counter, Random
from .._inputs.settings import refuse_result
from .._inputs.states import States


class Model(Protocol):
    """A state-space model is any object with these three methods.

    States are an array of shape ``(n, ...)``, or a dict of such arrays, each of its own dtype. Time
    counts from 0, and the first observation belongs to the initial state. Any method may have a
    further parameter ``u``, for its step's row of ``inputs=``, and ``y_prev``, for the observation
    of the step before, which is NaN at step 0 and after a gap. These methods are optional:

    - ``log_transition(t, x_prev, x)``, for the backward estimators, smoothing and proposals.
      It broadcasts: ``(1, n, ...)`` with ``(m, 1, ...)`` gives ``(m, n)``.
    - ``sample_observation(rng, t, x)``, for `smcvar.predict` and `smcvar.simulate`.
    - ``log_initial(x)``, for a proposal that guides the first step, and for `smcvar.exact`.
    - ``log_transition_bound(t)``, for rejection draws in `smcvar.Paris`.
    """

    # A type checker takes `*u, **named` for any further parameters, or none.
    def sample_initial(self, rng: Random, n: int, /, *u: Any, **named: Any) -> States:
        """Draw n states at time 0."""

    def sample_transition(
        self, rng: Random, t: Counter, x_prev: States, /, *u: Any, **named: Any
    ) -> States:
        """Draw one state at time t for each state at time t − 1."""

    def log_observation(self, t: Counter, x: States, y: Any, /, *u: Any, **named: Any) -> Array:
        """Return the log-density of the observation y given each state, of shape ``(n,)``."""


class _GuidedProposal(Protocol):
    def sample(
        self, rng: Random, t: Counter, x_prev: States, y: Any, /, *u: Any, **named: Any
    ) -> States: ...

    def log_density(
        self, t: Counter, x_prev: States, x: States, y: Any, /, *u: Any, **named: Any
    ) -> Array: ...


class _AuxiliaryProposal(Protocol):
    def log_look_ahead(
        self, t: Counter, x_prev: States, y: Any, /, *u: Any, **named: Any
    ) -> Array: ...


Proposal: TypeAlias = _GuidedProposal | _AuxiliaryProposal
"""A proposal is any object with the methods of a guided filter, of an auxiliary one, or of both.

- A guided filter has ``sample(rng, t, x_prev, y)`` and ``log_density(t, x_prev, x, y)``. To guide
  the first step too, it adds ``sample_initial(rng, n, y)`` and ``log_initial(x, y)``.
- An auxiliary filter has ``log_look_ahead(t, x_prev, y)``.
"""

SIGNATURES: dict[str, dict[str, tuple[str, ...]]] = {
    "model": {
        "sample_initial": ("rng", "n"),
        "sample_transition": ("rng", "t", "x"),
        "sample_observation": ("rng", "t", "x"),
        "log_initial": ("x",),
        "log_transition": ("t", "x", "x"),
        "log_transition_bound": ("t",),
        "log_observation": ("t", "x", "y"),
    },
    "proposal": {
        "sample_initial": ("rng", "n", "y"),
        "sample": ("rng", "t", "x", "y"),
        "log_initial": ("x", "y"),
        "log_density": ("t", "x", "x", "y"),
        "log_look_ahead": ("t", "x", "y"),
    },
}
"""The kinds of arguments that each method takes before any inputs, where "x" stands for states."""


def optional_method(owner: Any, name: str) -> Callable[..., Any] | None:
    """Return the owner's method of this name, or None if it has none."""
    method = getattr(owner, name, None)
    return method if callable(method) else None


def require_methods(owner: Any, role: str, names: tuple[str, ...], reason: str = "") -> None:
    """Raise unless the owner is an instance with all these methods. `reason` ends the message."""
    refuse_result(role, owner)
    if isinstance(owner, type):
        raise TypeError(f"{role} must be an instance: write {owner.__name__}(), with the brackets.")
    if missing := [name for name in names if not optional_method(owner, name)]:
        raise TypeError(f"The {role} has no method {' or '.join(missing)}{reason}.")


def check_model(model: Any, proposal: Any) -> None:
    """Raise unless the model and any proposal have the methods that their filter needs."""
    require_methods(model, "model", ("sample_initial", "sample_transition", "log_observation"))
    if proposal is None:
        return
    reason = ", which a guided filter needs"
    if optional_method(proposal, "sample") or not optional_method(proposal, "log_look_ahead"):
        require_methods(proposal, "proposal", ("sample", "log_density"), reason)
        require_methods(model, "model", ("log_transition",), reason)
    if optional_method(proposal, "sample_initial"):
        reason = ", which a proposal with sample_initial needs"
        require_methods(proposal, "proposal", ("log_initial",), reason)
        require_methods(model, "model", ("log_initial",), reason)
