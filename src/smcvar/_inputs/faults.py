"""Refuses a step, whether or not its values can be looked at yet.

On the host a fault is raised where it is found. On a device or in compiled code it is carried
along as a bit, and raised once the loop is over.
"""

from collections.abc import Sequence
from enum import IntFlag, auto
from typing import Any, NoReturn

from .._backend import (
    Array,
    Backend,
    Counter,
    Flags,
    Shape,
    backend_of,
    is_array,
    is_readable,
    to_host,
)


class Fault(IntFlag):
    """Faults are listed as a step meets them, so that the lowest bit is the cause."""

    OBSERVATION = auto()
    ANCESTORS = auto()
    LOOK_AHEAD = auto()
    CATEGORICAL = auto()
    NOT_WHOLE = auto()
    STATE = auto()
    PROPOSAL = auto()
    PARTLY_MISSING = auto()
    MODEL_WEIGHTS = auto()
    NO_FIT = auto()
    WEIGHTS = auto()
    ZERO_WEIGHTS = auto()
    NO_DENSITY = auto()
    TRANSITION = auto()
    BOUND = auto()
    NOT_REPEATABLE = auto()


_MESSAGES = {
    Fault.OBSERVATION: "the observation is infinite. Use NaN for a missing observation.",
    Fault.ANCESTORS: "ancestors are out of range. They must be indices from 0 to N - 1.",
    Fault.LOOK_AHEAD: (
        "proposal.log_look_ahead returned NaN, +inf, or -inf for every particle. It must be "
        "finite wherever the observation is possible."
    ),
    Fault.CATEGORICAL: (
        "rng.categorical got weights that are negative, not finite or all 0. If they are "
        "logarithms, subtract the largest and take exp."
    ),
    Fault.NOT_WHOLE: (
        "the new states are floats that are not whole numbers, or too large to be exact, but the "
        "initial states are integers. Make those floats too."
    ),
    Fault.STATE: (
        "a particle that has weight is NaN or infinite. Check sample_initial, sample_transition "
        "and any proposal or inputs, or give such particles a log-weight of -inf."
    ),
    Fault.PROPOSAL: (
        "the model's log-density minus the proposal's is NaN or +inf at a proposed particle. "
        "The proposal's log-density must be finite wherever it samples, and any weights for "
        "rng.categorical must be valid."
    ),
    Fault.PARTLY_MISSING: (
        "y holds a NaN, and model.log_observation returned NaN. A row is skipped only if all of it "
        "is missing, so the model must leave out the parts of y that are NaN."
    ),
    Fault.MODEL_WEIGHTS: (
        "model.log_observation returned NaN or +inf, so the weights are undefined. It must "
        "return finite values, or -inf where the observation is impossible. A density is NaN where "
        "a parameter is outside its range, such as a negative mean or a probability above 1. "
        "Invalid weights for rng.categorical have the same effect."
    ),
    Fault.NO_FIT: (
        "every weight is zero: model.log_observation is -inf for all particles that had weight. "
        "Check the observation, or use more particles, a guided proposal or heavier tails."
    ),
    Fault.WEIGHTS: "log_weights hold NaN or +inf. They must be finite, or -inf for zero weight.",
    Fault.ZERO_WEIGHTS: (
        "every weight is zero: all log_weights are -inf. At least one must be finite."
    ),
    Fault.NO_DENSITY: (
        "log_transition is NaN or +inf for a move that was made. A move without noise, such as one "
        "over no time, has no density: return 0 where x is the state that it leads to and -inf "
        "elsewhere, or leave log_transition out."
    ),
    Fault.TRANSITION: (
        "log_transition is -inf between a particle and its own ancestor. It must be "
        "the log-density of the move that was made: check the ancestors, and the order of its "
        "arguments (t, x_prev, x)."
    ),
    Fault.BOUND: (
        "log_transition exceeds the bound given for rejection sampling. Raise log_bound, or use "
        "sampler='mcmc'."
    ),
    Fault.NOT_REPEATABLE: (
        "the model gave other states when a stretch of the run was drawn again, as smooth does to "
        "save memory. Take all of its noise from its argument rng, or from rng.native."
    ),
}


def at_step(t: Counter) -> str:
    """Return "At step t" to begin a message. A compiled loop cannot tell its later steps apart.

    It is traced once, for all steps after the first.
    """
    return f"At step {t}" if isinstance(t, int) else "At step 1 or later"


def part_bit(number: int | None) -> int:
    """Return the bit by which a fault names a part of the state, or 0 if an int32 has none."""
    return 0 if number is None or len(Fault) + number > 30 else 1 << (len(Fault) + number)


def fault_message(fault: Fault, t: int, where: str = "") -> str:
    """Say what went wrong at step t, and how to mend it."""
    return f"{at_step(t)}{where}, {_MESSAGES[fault]}"


def _raise(bits: int, t: int, parts: Sequence[str] = ()) -> NoReturn:
    """Raise the error of the lowest bit, with any of these names of `parts` that it points to."""
    named = [name for number, name in enumerate(parts) if bits & part_bit(number)]
    where = f" in part {named[0]}" if named and bits & -bits == Fault.NOT_WHOLE else ""
    error = ValueError(fault_message(Fault(bits & -bits), t, where))
    vars(error).update(fault=Fault(bits & -bits), step=t)  # for whoever adds a cure
    raise error


def raise_first(faults: Flags, t: Counter = 0, parts: Sequence[str] = ()) -> None:
    """Raise the earliest of the faults, if any can be read. They belong to the steps from t on."""
    if faults if isinstance(faults, int) else is_readable(faults):
        bits = to_host(faults).reshape(-1)
        if bits.any():
            first = int((bits != 0).argmax())
            _raise(int(bits[first]), int(t) + first, parts)


def refuse(backend: Backend, faults: Flags, t: Counter) -> Flags:
    """Raise the first of the faults on the host. Elsewhere return them, to be raised later."""
    if backend.on_host:
        raise_first(faults, t)
    return 0 if backend.on_host else faults


def require(backend: Backend, holds: Array, fault: int, t: Counter) -> Flags:
    """Raise the fault unless the 0-d array `holds`, or return it as bits to be raised later."""
    return 0 if backend.on_host and holds else refuse(backend, backend.flag(~holds, fault), t)


def check_output(
    backend: Backend,
    x: Any,
    name: str,
    t: Counter,
    shape: Shape,
    *,
    vector: bool = False,
    constant: bool = False,
) -> Array:
    """Check an array that came from the user, and give floats the run's dtype.

    With `vector`, more axes may follow `shape`. With `constant`, a plain number will do, and
    holds for every particle.
    """
    if not backend.holds(x):
        if constant and type(x) in (bool, int, float):
            return backend.full(shape, x)
        if not is_array(x):
            found = type(x).__name__
            raise TypeError(f"{at_step(t)}, {name} gave a {found}, not an array of shape {shape}.")
        if type(x).__module__.startswith("dask"):
            raise TypeError(f"{at_step(t)}, {name} gave a Dask array. Return its .compute().")
        raise TypeError(
            f"{at_step(t)}, {name} gave {backend_of(x).describe()}, but the run is "
            f"{backend.describe()}, as its data are. Use one library and one device throughout."
        )
    actual = tuple(x.shape)
    if actual != shape and not (vector and actual[: len(shape)] == shape and all(actual)):
        wanted = f"{shape} or that with more axes" if vector else f"{shape}"
        raise ValueError(
            f"{at_step(t)}, {name} has shape {actual}, but must have shape {wanted}. "
            "Look for an axis that is missing, left over, or broadcast by accident."
        )
    if x.dtype == backend.dtype:
        return x
    if getattr(x.dtype, "names", None):
        raise TypeError(
            f"{at_step(t)}, {name} gave a structured array. Give a dict of arrays instead, or a "
            "plain array of shape (n, d) with a column for each field."
        )
    if backend.xp.isdtype(x.dtype, "complex floating"):
        raise TypeError(f"{at_step(t)}, {name} is complex, but must be real.")
    return backend.cast(x) if backend.is_real(x) else x
