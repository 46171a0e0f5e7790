"""Checks of the options that a user sets. Each error says what would do instead."""

import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, Literal, TypeAlias

from .._backend import Backend

SchemeName: TypeAlias = Literal["multinomial", "systematic", "stratified", "residual"]
RankOption: TypeAlias = int | Literal["auto"] | None

_SURELY_FITS = 10**6  # bytes; a small step is not worth asking the system about


def checked_integer(name: str, value: Any, least: int, others: str = "") -> int:
    """Return `value` as an int, and raise unless it is an integer of at least `least`.

    `others` lists, for the message, what else the caller accepts.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        error = ValueError if isinstance(value, str | float) else TypeError
        raise error(f"{name} must be {others}an integer of at least {least}, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be {others}an integer of at least {least}, got {value}.")
    return int(value)


def refuse_result(name: str, value: object) -> None:
    """Raise if the result of an analysis stands where a model belongs."""
    cures = {
        "Fit": "Its attribute model is the fitted model, as in smcvar.predict(fit.model, y).",
        "Posterior": "Call its predict(ahead) for a forecast, or its paths(n) for the states.",
    }
    kind = type(value)
    if kind.__name__ in cures and kind.__module__.startswith("smcvar"):
        raise TypeError(f"{name} cannot be a {kind.__name__}. {cures[kind.__name__]}")


def check_callable(name: str, value: object, optional: bool = True) -> None:
    """Raise unless the value can be called, or is None and `optional`."""
    refuse_result(name, value)
    if type(value).__name__ == "Quantiles":
        raise TypeError(
            f"{name} cannot be Quantiles here. Filters, trackers and smcvar.smooth take them."
        )
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"{name} must be callable{' or None' if optional else ''}, got {value!r}.")


def check_name(name: str, value: object, known: Collection[str]) -> None:
    """Raise unless the value is one of the known strings."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, known))}.")


def checked_rank(rank: object) -> int | str | None:
    """Return a valid rank: a number of interpolation nodes, "auto", or None for a dense kernel."""
    if rank is None or (isinstance(rank, str) and rank == "auto"):
        return rank
    return checked_integer("rank", rank, 2, "'auto', None or ")


def checked_threshold(ess_threshold: object) -> float:
    """Return a valid share of N, below which the effective sample size triggers resampling."""
    if not isinstance(ess_threshold, numbers.Real) or not 0 <= float(ess_threshold) <= 1:
        raise ValueError(f"ess_threshold must be a share of N, 0 to 1, got {ess_threshold!r}.")
    return float(ess_threshold)


def checked_tolerance(tolerance: object) -> float:
    """Return a valid ratio of a Monte Carlo error to a statistical one."""
    if not isinstance(tolerance, numbers.Real) or not 0 < float(tolerance) < math.inf:
        raise ValueError(f"tolerance must be a positive number, such as 0.1, got {tolerance!r}.")
    return float(tolerance)


def check_memory(backend: Backend, needed: float, work: str, purpose: str, cure: str) -> None:
    """Refuse work whose `needed` bytes the device does not have, before any is allocated.

    Every size that a user can set is checked here. `work` names the settings, and `needed` is on
    the low side, so that nothing is refused that could have run.
    """
    if needed > _SURELY_FITS and needed > (memory := backend.memory()):
        raise ValueError(
            f"{work} would need about {needed / 1e9:,.0f} GB of memory for {purpose}, and the "
            f"device has {memory / 1e9:,.0f} GB. {cure}"
        )


def check_options(function: str, options: Iterable[str], known: type) -> None:
    """Refuse any option that is not a field of the typed dict `known`."""
    names = known.__annotations__
    if unknown := [name for name in options if name not in names]:
        raise TypeError(
            f"{function} has no option {unknown[0]!r}. It passes on {', '.join(names)}."
        )
