"""Wraps a user's model or proposal so that it is safe to call.

Its methods may overwrite their arguments, hand back a buffer that they will use again, or draw
from a generator that compiling would freeze. None of that may pass for a right answer.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

from .._backend import Array, Backend, Random
from .._inputs.faults import at_step
from .._inputs.states import States, copy, lend, parts, shapes
from ..models._protocol import optional_method

_SAMPLERS = ("sample_initial", "sample_transition", "sample", "sample_observation")
_DENSITIES = (
    "log_initial",
    "log_transition",
    "log_density",
    "log_look_ahead",
    "log_transition_bound",
)
_WATCHED_STEPS = 2  # a method that writes to the state does so from the start


def guarded_model(backend: Backend, owner: Any, role: str) -> Any:
    """Return an object with guarded versions of the owner's methods.

    `role` is "model" or "proposal", for the messages.
    """
    guards = dict.fromkeys(_SAMPLERS, _sample) | dict.fromkeys(_DENSITIES, _log_density)
    methods = {
        name: partial(guard, backend, owner, role, name)
        for name, guard in (guards | {"log_observation": _log_observation}).items()
        if optional_method(owner, name)
    }
    return SimpleNamespace(**methods)


def _log_density(backend: Backend, owner: Any, role: str, name: str, *arguments: Any) -> Array:
    return lend(backend, getattr(owner, name), *arguments)


def _sample(backend: Backend, owner: Any, role: str, name: str, *arguments: Any) -> States:
    method, (rng, *rest) = getattr(owner, name), arguments

    def again() -> States:
        return lend(backend, method, Random._from_key(rng._key, backend), *rest)

    if name != "sample_initial" and not backend.control.traces_alike(again):
        raise TypeError(
            f"At step 1 or later, {role}.{name} does something different each time that it is "
            "called with the same arguments, as with noise from np.random. JAX calls it once to "
            "compile it, so every step would get the same noise. Draw from its argument rng, or "
            "rng.native."
        )
    return copy(backend, lend(backend, partial(method, rng), *rest))


def _log_observation(backend: Backend, owner: Any, role: str, name: str, *arguments: Any) -> Array:
    t, x, y = arguments
    lent = copy(backend, x)
    try:
        values = owner.log_observation(t, lent, copy(backend, y))
    except (IndexError, TypeError, ValueError, RuntimeError) as error:
        note = f"{at_step(t)}, model.log_observation got a y of shape {shapes(y)}: one step's row."
        if isinstance(error, IndexError | TypeError) and not isinstance(y, dict):
            note = (
                f"{at_step(t)}, model.log_observation failed, perhaps by indexing y by name. y is "
                f"a plain row of shape {shapes(y)}, even if the observations are a table. A dict "
                "of columns gives names: pass dict(table)."
            )
        error.add_note(note)
        raise
    # The method may have meant the change to last, and a copy would quietly drop it.
    if backend.on_host and t < _WATCHED_STEPS and _changed(backend, x, lent):
        raise ValueError(
            f"At step {t}, model.log_observation changed the states x in place. Write x = x - y, "
            "and not x -= y. A change that is meant to last belongs in sample_transition."
        )
    return values


def _changed(backend: Backend, x: States, lent: States) -> bool:
    if shapes(x) != shapes(lent):
        return True
    pairs = zip(parts(x), parts(lent), strict=True)
    return any(backend.xp.any((one != other) & (one == one)) for one, other in pairs)
