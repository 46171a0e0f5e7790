"""Ends a run, a stream or a tracker: readings become estimates, and flags become warnings."""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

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
from .flags import (
    CONSTANT_CURE,
    EXPLANATIONS,
    FINDINGS,
    MAX_LIKELIHOOD_VARIANCE,
    MIN_PARTICLES,
    MOVING_CURE,
    Flag,
)
from .labels import STEPS

# More particles do not cure these, so each is explained even if another cause came first.
_OWN_CURES = Flag.OUTRUN, Flag.STUCK, Flag.SKEWED
_NAMED_PARTS = 4  # further quantities get their steps in a warning, and the rest only their names

Told: TypeAlias = frozenset[str]
"""The names of the quantities and the flags that a stream or a tracker has already warned of."""


class VarianceEstimate(NamedTuple):
    """A reading is what an estimator says of a value. Its fields are arrays or dicts of them."""

    value: Array
    variance: Array
    flags: Array
    spread: Array | None = None
    """The spread is the variance of one draw, for a mean that should be much more precise.

    It is None where the degrees of freedom count the ancestors, and so say the same better.
    """
    degrees_of_freedom: Array | None = None

    def in_form(self, backend: Backend, like: States) -> "VarianceEstimate":
        """Reshape the last axis, which has an entry for each row, into the form of `like`."""
        return map_tree(lambda x: states.from_rows(backend, x, like), self)


def without_error(backend: Backend, value: Array) -> VarianceEstimate:
    """Make the reading of a value for which no estimator ran."""
    flags = map_tree(lambda x: backend.full(tuple(x.shape), int(Flag.ABSENT), backend.index), value)
    variance = map_tree(lambda x: backend.full(tuple(x.shape), math.nan), value)
    return VarianceEstimate(value=value, variance=variance, flags=flags)


def likelihood_estimate(
    backend: Backend, value: Array, variance: Array, flags: Flags, degrees: Array | None
) -> VarianceEstimate:
    """Make the reading of a log-likelihood, which has a bias as well as a variance."""
    # With equal weights the variance is a difference of equal numbers.
    if not backend.all_finite(backend.xp.sqrt(variance)):
        variance = backend.xp.where((variance < 0) & (variance > -4 * backend.eps), 0.0, variance)
    biased = backend.flag(variance > MAX_LIKELIHOOD_VARIANCE, Flag.BIASED)
    return VarianceEstimate(
        value=value, variance=variance, flags=flags | biased, degrees_of_freedom=degrees
    )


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
    is_constant: Array | None = None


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
    readings: dict[str, VarianceEstimate],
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
    backend: Backend, n: int, reading: VarianceEstimate, failed: Array | None, spoiled: Flags
) -> list[Array]:
    """Return the fields of an `Estimate`, and then its flags."""
    xp = backend.xp
    if isinstance(reading.value, dict):
        parts = {
            key: _finished(
                backend, n, VarianceEstimate(*(x and x[key] for x in reading)), failed, spoiled
            )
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


def _first_causes(bits: Array) -> Iterator[tuple[Flag, Array]]:
    """Yield a quantity's first cause, and any with a cure of its own, with the steps they flag."""
    bits = bits * ((bits & int(Flag.ABSENT | FINDINGS)) == 0)
    causes, (steps,) = bits & -bits, bits.any(axis=1).nonzero()
    if len(steps):
        first = Flag(min(int(x) for x in causes[steps[0]] if x))
        yield first, steps
        for cause in _OWN_CURES:
            if cause != first and len(own := (causes == cause).any(axis=1).nonzero()[0]):
                yield cause, own


def _explanation(cause: Flag, diagnosis: Diagnosis) -> str:
    if cause != Flag.STUCK:
        return EXPLANATIONS[cause]
    longest = int(to_host(diagnosis.stuck_for).argmax())
    cure = CONSTANT_CURE if to_host(diagnosis.is_constant)[longest] else MOVING_CURE
    return EXPLANATIONS[cause].format(
        part=states.row_names(diagnosis.particles)[longest], cure=cure
    )


def complaint(outcome: Outcome, t: int | None = None, told: Told = frozenset()) -> tuple[str, Told]:
    """Name each flagged quantity, in a paragraph for each cause, and return all that is told now.

    Flags have time first, unless `t` is given.
    """
    times, news = next(iter(outcome.estimates.values()))._times or STEPS, set()
    clauses: dict[Flag, list[tuple[str, str]]] = {}
    for (whole, *part), array in named_leaves(outcome.flags):
        if not (bits := to_host(array)).any():
            continue
        bits = bits.reshape(len(bits) if t is None else 1, -1)
        for cause, steps in _first_causes(bits):
            if whole in told and (cause not in _OWN_CURES or cause.name in told):
                continue
            news |= {whole, str(cause.name)}
            extent = f"at {len(steps)} of {len(bits)} steps, first at {times.step(int(steps[0]))}"
            name = f"{whole} {subscripts(tuple(part))}".strip()
            clauses.setdefault(cause, []).append((name, extent if t is None else f"at step {t}"))
    texts = []
    for cause, ((name, extent), *others) in clauses.items():
        also = "".join(f", and that of {x} {where}" for x, where in others[:_NAMED_PARTS])
        also += "".join(f", and that of {x}" for x, _ in others[_NAMED_PARTS:])
        reason = _explanation(cause, outcome.diagnosis)
        texts.append(f"The error bar of {name} is unreliable {extent}{also}: {reason}")
    return "\n".join(texts), told | news


def warn_of_findings(diagnosis: Diagnosis, told: Told = frozenset()) -> Told:
    """Warn of any findings that have not been `told`, and return all that has been told now."""
    if not is_readable(diagnosis.findings):
        return told
    if found := {str(x.name) for x in Flag(int(diagnosis.findings))} - told:
        warn(finding(diagnosis))
    return told | found


def warn_of(outcome: Outcome, t: int | None = None, told: Told = frozenset()) -> Told:
    """Warn of findings and flagged quantities not yet `told`, and return all that has been now.

    A stream gives its step as t.
    """
    told = warn_of_findings(outcome.diagnosis, told)
    if is_readable(next(named_leaves(outcome.flags))[1]):
        text, told = complaint(outcome, t, told)
        if text:
            warn(text)
    return told
