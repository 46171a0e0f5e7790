"""From what a step measured to an `Estimate`, and to the warning that goes with it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import Array, Backend, Flags, map_tree, named_leaves, subscripts, to_host
from .._warnings import warn
from .estimate import FIELDS, Estimate
from .findings import explain
from .flags import EXPLANATIONS, MIN_PARTICLES, Flag

_MAX_LIKELIHOOD_VARIANCE = 4.0  # the bias is half the variance, and here equals the standard error


class Reading(NamedTuple):
    """Arrays, or dicts of them, of one form. The checks that need no state wait for the end."""

    value: Array
    variance: Array
    flags: Array
    spread: Array | None = None
    """The variance of one draw, for a mean that should be much more precise than that.
    None where the degrees of freedom count the ancestors, and so say the same better."""
    degrees_of_freedom: Array | None = None


def without_error(backend: Backend, value: Array) -> Reading:
    """The reading of a value for which no estimator ran."""
    flags = map_tree(lambda x: backend.full(tuple(x.shape), int(Flag.ABSENT), backend.index), value)
    variance = map_tree(lambda x: backend.full(tuple(x.shape), math.nan), value)
    return Reading(value=value, variance=variance, flags=flags)


def likelihood_reading(
    backend: Backend, value: Array, variance: Array, flags: Flags, degrees: Array | None
) -> Reading:
    """The reading of a log-likelihood, which has a bias as well as a variance."""
    # With equal weights the variance is a difference of equal numbers.
    if not backend.all_finite(backend.xp.sqrt(variance)):
        variance = backend.xp.where((variance < 0) & (variance > -4 * backend.eps), 0.0, variance)
    biased = backend.flag(variance > _MAX_LIKELIHOOD_VARIANCE, Flag.BIASED)
    return Reading(value=value, variance=variance, flags=flags | biased, degrees_of_freedom=degrees)


def finish(
    backend: Backend, reading: Reading, n: int, fault: Flags, common: Flags, levels: Any = None
) -> tuple[Estimate, Array]:
    """The estimate and its flags.

    `fault`, and the flags that are `common` to all results, are one number or one for each step.
    `levels` are those of quantiles.
    """
    xp, levels = backend.xp, levels if isinstance(levels, tuple) else None
    if isinstance(reading.value, dict):
        parts = {
            key: finish(backend, Reading(*(x and x[key] for x in reading)), n, fault, common)
            for key in reading.value
        }
        fields = ({key: getattr(x[0], name) for key, x in parts.items()} for name in FIELDS)
        return Estimate(*fields, _levels=levels), {key: x[1] for key, x in parts.items()}
    value, variance = backend.asarray(reading.value), backend.asarray(reading.variance)
    flags = backend.asarray(backend.scalar(reading.flags), backend.index)
    if not backend.all_finite(value + xp.sqrt(variance)):
        rounding = (variance < 0) & (variance > -((backend.eps * value) ** 2))
        variance = xp.where(rounding, 0.0, variance)
        flags = flags | backend.flag(variance < 0, Flag.NEGATIVE)
        finite = xp.isfinite(value) & xp.isfinite(variance)
        flags = flags | backend.flag(~finite, Flag.NOT_FINITE)
    if backend.itemsize == 4:
        coarse = (variance > 0) & (xp.sqrt(variance) < backend.eps / 2 * xp.abs(value))
        flags = flags | backend.flag(coarse, Flag.ROUNDING)
    if reading.spread is not None:
        flags = flags | backend.flag(variance * MIN_PARTICLES > reading.spread, Flag.IMPRECISE)
    flags = flags | (common if isinstance(common, int) else _by_step(backend, common, value))
    if not backend.on_host:
        failed = _by_step(backend, backend.scalar(fault != 0), value)
        value, variance = (xp.where(failed, math.nan, x) for x in (value, variance))
        flags = flags | backend.flag(failed, Flag.FAULT)
    degrees = reading.degrees_of_freedom
    estimate = Estimate(
        value=value,
        std_error=backend.asarray(xp.sqrt(variance)),
        asymptotic_variance=backend.asarray(n * variance),
        reliable=backend.asarray(flags == 0, xp.bool),
        degrees_of_freedom=backend.full(tuple(value.shape), math.inf)
        if degrees is None
        else backend.asarray(degrees),
        _levels=levels,
    )
    return estimate, flags


def _by_step(backend: Backend, x: Array, like: Array) -> Array:
    """One number, or one for each step, made to broadcast against values with time first."""
    return backend.xp.reshape(x, (*x.shape, *[1] * (like.ndim - x.ndim)))


def warn_of_verdict(verdict: int, relied_on_density: bool, components: list[str]) -> None:
    """Say what the checks have found, if anything."""
    if verdict:
        warn(explain(verdict, relied_on_density, components))


def asks_for_retry(flags: dict[str, Array]) -> bool:
    """Whether a run should be repeated at a higher rank."""
    return any((to_host(bits) & int(Flag.RETRY)).any() for _, bits in named_leaves(flags))


def complaint(flags: dict[str, Array], stuck_part: Callable[[], str], t: int | None = None) -> str:
    """The warning about the first flagged step, or "". Flags have time first, unless `t` is given.

    A part that never forgets needs its own cure, so it is named even if another cause came first.
    """
    found, is_stuck = [], False
    for (whole, *part), array in named_leaves(flags):
        bits, name = to_host(array), whole + subscripts(tuple(part))
        if not bits.any():
            continue
        bits = bits.reshape(len(bits) if t is None else 1, -1)
        bits = bits * ((bits & int(Flag.ABSENT | Flag.FINDING)) == 0)
        (steps,) = bits.any(axis=1).nonzero()
        if len(steps):
            causes = [int(b) & -int(b) for b in bits[steps[0]] if b]
            found.append((int(steps[0]), min(causes), name, len(steps), len(bits)))
            is_stuck |= ((bits & -bits) == Flag.STUCK).any()
    if not found:
        return ""
    first, cause, name, count, length = min(found)
    extent = f"at {count} of {length} steps, first at step {first}" if t is None else f"at step {t}"
    text = EXPLANATIONS[Flag(cause)]
    if is_stuck and cause != Flag.STUCK:
        text += f" Also, {EXPLANATIONS[Flag.STUCK]}"
    return f"The error bar of {name} is unreliable {extent}: {text.format(part=stuck_part())}"


def warn_once(
    flags: dict[str, Array], stuck_part: Callable[[], str], t: int, warned: frozenset[bool]
) -> frozenset[bool]:
    """Warn of a stream's first flagged step, and again of the first at which a part is stuck."""
    if True in warned or not (text := complaint(flags, stuck_part, t)):
        return warned
    names_part = stuck_part() in text
    if names_part not in warned:
        warn(text)
    return warned | {names_part}
