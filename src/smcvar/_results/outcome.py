"""Ends a run, a stream or a tracker: readings become estimates, and flags become warnings."""

import math
from typing import NamedTuple

from .._backend import (
    Array,
    Backend,
    Flags,
    is_readable,
    map_tree,
    named_leaves,
    subscripts,
    to_host,
)
from .._inputs import states
from .._inputs.states import States
from .._warnings import warn
from .estimate import FIELDS, Estimate
from .flags import EXPLANATIONS, FINDINGS, MAX_LIKELIHOOD_VARIANCE, MIN_PARTICLES, Flag
from .labels import STEPS

_TOLD_ONCE = int(Flag.ABSENT)  # among the flags that were warned of, it stands for any other cause


class Reading(NamedTuple):
    """A reading is what an estimator says of a value. Its fields are arrays or dicts of them."""

    value: Array
    variance: Array
    flags: Array
    spread: Array | None = None
    """The spread is the variance of one draw, for a mean that should be much more precise.

    It is None where the degrees of freedom count the ancestors, and so say the same better.
    """
    degrees_of_freedom: Array | None = None

    def in_form(self, backend: Backend, like: States) -> "Reading":
        """Reshape the last axis, which has an entry for each row, into the form of `like`."""
        return map_tree(lambda x: states.from_rows(backend, x, like), self)


def without_error(backend: Backend, value: Array) -> Reading:
    """Make the reading of a value for which no estimator ran."""
    flags = map_tree(lambda x: backend.full(tuple(x.shape), int(Flag.ABSENT), backend.index), value)
    variance = map_tree(lambda x: backend.full(tuple(x.shape), math.nan), value)
    return Reading(value=value, variance=variance, flags=flags)


def likelihood_reading(
    backend: Backend, value: Array, variance: Array, flags: Flags, degrees: Array | None
) -> Reading:
    """Make the reading of a log-likelihood, which has a bias as well as a variance."""
    # With equal weights the variance is a difference of equal numbers.
    if not backend.all_finite(backend.xp.sqrt(variance)):
        variance = backend.xp.where((variance < 0) & (variance > -4 * backend.eps), 0.0, variance)
    biased = backend.flag(variance > MAX_LIKELIHOOD_VARIANCE, Flag.BIASED)
    return Reading(value=value, variance=variance, flags=flags | biased, degrees_of_freedom=degrees)


class Diagnosis(NamedTuple):
    """A diagnosis is what has been found wrong with a whole run, and where in the state."""

    particles: States
    """The particles only serve to name the components, so any states will do."""
    faults: Flags
    """The faults have an entry for each step, or are one number for a single step."""
    findings: Flags = 0
    """The findings are the flags that the checks had raised by the last step."""
    spoiled: Flags = 0
    """Some findings spoil the results. They are given for each step, or once for all."""
    misfit: Flags = 0
    """The misfit is the index of the component that speaks most against `log_transition`."""
    stuck_for: Array | None = None
    """Each entry counts the steps for which one component of the state has been stuck."""


class Outcome(NamedTuple):
    """An outcome has the estimates by name, and their flags by the words that a warning uses."""

    estimates: dict[str, Estimate]
    flags: dict[str, Array]
    diagnosis: Diagnosis
    extra: tuple[Array, ...] = ()
    """Any further arrays depend on the kind of run, such as a filter's effective sample sizes."""

    @property
    def only(self) -> Estimate:
        """Return the estimate of an outcome that has just one."""
        (estimate,) = self.estimates.values()
        return estimate


def conclude(
    backend: Backend,
    n: int,
    readings: dict[str, Reading],
    diagnosis: Diagnosis,
    levels: float | tuple[float, ...] | None = None,
    extra: tuple[Array, ...] = (),
) -> Outcome:
    """Turn readings into estimates. With `levels`, all but a log-likelihood are of quantiles."""
    estimates, flags, failed = {}, {}, None
    if not backend.on_host:  # a fault has not been raised, and spoils every later step too
        faults = backend.scalar(diagnosis.faults)
        failed = (backend.tuned.cumulative_max(faults) if faults.ndim else faults) != 0
    for name, reading in readings.items():
        own = levels if isinstance(levels, tuple) and name != "log_likelihood" else None
        *fields, bits = _finished(backend, n, reading, failed, diagnosis.spoiled)
        estimates[name], flags[_in_words(name, levels)] = Estimate(*fields, _levels=own), bits
    if backend.control.staged:  # a program would hand the particles back only for their names
        diagnosis = diagnosis._replace(particles=states.none_of(backend, diagnosis.particles))
    return Outcome(estimates, flags, diagnosis, extra)


def _in_words(name: str, levels: object) -> str:
    """Name a quantity in a warning. A word such as "filtered" describes a mean or a quantile."""
    if name == "log_likelihood":
        return "the log-likelihood"
    return name if " " in name else f"the {name} {'mean' if levels is None else 'quantile'}"


def _finished(
    backend: Backend, n: int, reading: Reading, failed: Array | None, spoiled: Flags
) -> list[Array]:
    """Return the fields of an `Estimate`, and then its flags."""
    xp = backend.xp
    if isinstance(reading.value, dict):
        parts = {
            key: _finished(backend, n, Reading(*(x and x[key] for x in reading)), failed, spoiled)
            for key in reading.value
        }
        return [{key: x[i] for key, x in parts.items()} for i in range(len(FIELDS) + 1)]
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
    flags = flags | (spoiled if isinstance(spoiled, int) else _by_step(backend, spoiled, value))
    if failed is not None:
        failed = _by_step(backend, failed, value)
        value, variance = (xp.where(failed, math.nan, x) for x in (value, variance))
        flags = flags | backend.flag(failed, Flag.FAULT)
    degrees = reading.degrees_of_freedom
    if degrees is None:
        degrees = backend.full(tuple(value.shape), math.inf)
    errors = backend.asarray(xp.sqrt(variance)), backend.asarray(n * variance)
    return [value, *errors, backend.asarray(flags == 0, xp.bool), backend.asarray(degrees), flags]


def _by_step(backend: Backend, x: Array, like: Array) -> Array:
    """Make one number, or one for each step, broadcast against values with time first."""
    return backend.xp.reshape(x, (*x.shape, *[1] * (like.ndim - x.ndim)))


def finding(diagnosis: Diagnosis) -> str:
    """Explain the first problem that the checks have found, or return "" if there is none."""
    if not (found := int(diagnosis.findings)):
        return ""
    first, names = Flag(found & -found), states.row_names(diagnosis.particles)
    text = EXPLANATIONS[first].format(part=names[int(diagnosis.misfit)])
    if not to_host(diagnosis.spoiled).reshape(-1)[-1]:
        return f"{text} The error bars trace the genealogy instead, and do not use it."
    return f"The results are unreliable: {text}"


def complaint(outcome: Outcome, t: int | None = None) -> tuple[str, int]:
    """Describe the first flagged step, if any. Flags have time first, unless `t` is given.

    A part that never forgets needs a cure of its own, so it is named even if another cause came
    first. The flag for that is returned with the text.
    """
    found, stuck = [], 0
    for (whole, *part), array in named_leaves(outcome.flags):
        if not (bits := to_host(array)).any():
            continue
        name = f"{whole} {subscripts(tuple(part))}".strip()
        bits = bits.reshape(len(bits) if t is None else 1, -1)
        causes = (bits & -bits) * ((bits & int(Flag.ABSENT | FINDINGS)) == 0)
        (steps,) = causes.any(axis=1).nonzero()
        if len(steps):
            cause = min(int(x) for x in causes[steps[0]] if x)
            found.append((int(steps[0]), cause, name, len(steps), len(bits)))
            stuck |= int(Flag.STUCK) * bool((causes == Flag.STUCK).any())
    if not found:
        return "", 0
    first, cause, name, count, length = min(found)
    step = (next(iter(outcome.estimates.values()))._times or STEPS).step(first)
    extent = f"at {count} of {length} steps, first at {step}" if t is None else f"at step {t}"
    text = EXPLANATIONS[Flag(cause)]
    if stuck:
        longest = int(to_host(outcome.diagnosis.stuck_for).argmax())
        text = text if cause == stuck else f"{text} Also, {EXPLANATIONS[Flag.STUCK]}"
        text = text.format(part=states.row_names(outcome.diagnosis.particles)[longest])
    return f"The error bar of {name} is unreliable {extent}: {text}", stuck


def warn_of_findings(diagnosis: Diagnosis, told: int = 0) -> int:
    """Warn of any findings that are not among the flags `told`, and return all told so far."""
    if not is_readable(diagnosis.findings) or not int(diagnosis.findings) & ~told:
        return told
    warn(finding(diagnosis))
    return told | int(diagnosis.findings)


def warn_of(outcome: Outcome, t: int | None = None, told: int = 0) -> int:
    """Warn of findings and flagged steps not yet `told`, and return all the flags told so far.

    A stream gives its step as t.
    """
    told = warn_of_findings(outcome.diagnosis, told)
    if told & int(Flag.STUCK) or not is_readable(next(named_leaves(outcome.flags))[1]):
        return told
    text, stuck = complaint(outcome, t)
    if text and (stuck or not told & _TOLD_ONCE):
        warn(text)
    return told | stuck | _TOLD_ONCE * bool(text)
