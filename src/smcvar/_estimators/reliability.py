"""A memory of past trouble, shared by all estimators.

When the weights degenerate, the cloud is left in the wrong place, and it stays there for some
steps after its effective sample size (ESS) has recovered. So a low ESS raises a level of
*degeneracy*, which falls again as later observations take over. The clock is the information
that they bring, measured by the fall in log ESS: a unit of it shrinks an old error about e-fold.

A sum over time, such as the log-likelihood, never forgets. It is flagged while the flagged steps
make up a fair share of its variance, and for good after the weight has gone to a particle or two.

Its variance is also a small difference between how fast families merge and how fast resampling
alone would merge them. When families last long, the noise in that difference can swamp it.

The functions here take a block of steps with time first, and what the steps before it left.
"""

import math
from typing import NamedTuple

from .._backend import Array, Backend, Flags, Shape
from .._results.flags import MIN_PARTICLES, Flag
from .base import Variance

# The degeneracy at an ESS of 1. The error is then of the size of the posterior's spread or more,
# and must shrink by about e⁶ to drop below an ordinary Monte Carlo error.
_GREATEST_DEGENERACY = 6.0
_SUSTAINED_MARGIN = 1.25  # in 20 dimensions, less lets through steps of which over a tenth miss
# An ESS of 10. Above it the log-likelihood's own degrees of freedom widen its interval enough.
_HARMS_LIKELIHOOD = 1.4
_FATAL_ESS = 3.0  # the likelihood of such a step can be off by any amount
_FLAGGED_SHARE = 0.25  # if that share is wrong by a factor 2, the standard error is off by a tenth
_NOISY_SHARE = 0.3  # a variance with this relative error still gives intervals that cover 93%
_HARMLESS_NOISE = 0.003  # a standard error of 0.05 in a log-likelihood, which changes no decision


def degeneracy_of(backend: Backend, ess: Array) -> Array:
    """Positive if the effective sample size is too low, and greater the lower it is."""
    return _GREATEST_DEGENERACY * (1 - backend.xp.log(ess) / math.log(MIN_PARTICLES))


def sustained_ess(backend: Backend, previous: Array | float, ess: Array) -> Array:
    """The effective sample size to judge a step by, given that of the step before.

    Where the weights are always very uneven, a fair ESS only means that the heavy particles were
    not drawn this time. So a step must also pass on the geometric mean of the two.
    """
    return backend.xp.minimum(ess, backend.xp.sqrt(previous * ess) / _SUSTAINED_MARGIN)


def _information(backend: Backend, ess_before: Array | float, ess: Array) -> Array:
    return backend.at_least(backend.xp.log(ess_before / ess), 0.0)


def next_degeneracy(
    backend: Backend,
    level: Array,
    ess_before: Array | float,
    ess: Array,
    judged: Array | None = None,
) -> Array:
    """The level after one observation, which took the effective sample size down to `ess`.

    `judged` is the `sustained_ess`, if that is to be used.
    """
    relaxed = level - _information(backend, ess_before, ess)
    return backend.xp.maximum(relaxed, degeneracy_of(backend, ess if judged is None else judged))


def degeneracy(
    backend: Backend, level: Array, ess_before: Array, ess: Array, judged: Array | None = None
) -> Array:
    """`next_degeneracy` through a block. Adding the clock makes it a running maximum."""
    if ess.shape[0] == 1:
        return next_degeneracy(backend, level, ess_before, ess, judged)
    clock = backend.tuned.cumulative_sum(_information(backend, ess_before, ess))
    highest = backend.tuned.cumulative_max(
        degeneracy_of(backend, ess if judged is None else judged) + clock
    )
    return backend.xp.maximum(highest, level) - clock


def degeneracy_flags(backend: Backend, level: Array) -> Flags:
    """The flag of a mean that is taken at this level."""
    return backend.flag(level > 0, Flag.FEW_PARTICLES)


def harm_flags(backend: Backend, level: Array, has_degrees: bool) -> Flags:
    """The flag of the log-likelihood's increment at this level."""
    return backend.flag(level > (_HARMS_LIKELIHOOD if has_degrees else 0), Flag.FEW_PARTICLES)


def fatal_flags(backend: Backend, ess: Array) -> Flags:
    """The flag that a step leaves on every sum over time, for good."""
    return backend.flag(ess < _FATAL_ESS, Flag.FEW_PARTICLES)


class SumRecord(NamedTuple):
    """The troubles so far of a sum over time, in the shape of the sum."""

    variance: Array
    flagged: Array
    """The part of the variance that came from flagged steps."""
    causes: Array
    """The flags of those steps."""
    permanent: Array


def clean_record(backend: Backend, shape: Shape = ()) -> SumRecord:
    """Before the first step."""
    zero, none = backend.zeros(shape), backend.zeros(shape, backend.index)
    return SumRecord(variance=zero, flagged=zero, causes=none, permanent=none)


def sum_flags(
    backend: Backend, record: SumRecord, variance: Variance, fatal: Array
) -> tuple[SumRecord, Array]:
    """The flags of a sum, from its variance and from the flags of each step by itself."""
    xp, value, flags = backend.xp, variance.value, variance.flags
    if backend.surely(lambda: not xp.any(flags | fatal | record.causes | record.permanent)):
        return record._replace(variance=value[-1, ...]), flags
    added = xp.abs(value - shifted(backend, record.variance, value)) * backend.cast(flags != 0)
    flagged = record.flagged + backend.tuned.cumulative_sum(added)
    causes = record.causes | _cumulative_or(backend, flags)
    permanent = record.permanent | backend.tuned.cumulative_max(fatal)
    later = SumRecord(
        variance=value[-1, ...],
        flagged=flagged[-1, ...],
        causes=causes[-1, ...],
        permanent=permanent[-1, ...],
    )
    return later, permanent | causes * backend.flag(flagged > _FLAGGED_SHARE * xp.abs(value), 1)


def shifted(backend: Backend, earlier: Array, block: Array) -> Array:
    """For each step of a block, the value at the step before."""
    if block.shape[0] == 1:
        return earlier[None, ...]
    return backend.xp.concat([earlier[None, ...], block[:-1, ...]])


def _cumulative_or(backend: Backend, flags: Array) -> Array:
    if flags.shape[0] == 1:
        return flags
    bits = flags[..., None] & 2 ** backend.arange(len(Flag))
    return backend.xp.sum(backend.tuned.cumulative_max(bits), axis=-1, dtype=backend.index)


class LikelihoodRecord(NamedTuple):
    """The troubles so far of the log-likelihood."""

    sum: SumRecord
    noise: Array
    """Roughly, the variance of its estimated variance."""
    next_noise: Array
    """What a resampling after the last step would add to that."""


def clean_likelihood_record(backend: Backend) -> LikelihoodRecord:
    """Before the first step."""
    zero = backend.zeros(())
    return LikelihoodRecord(sum=clean_record(backend), noise=zero, next_noise=zero)


def merging_noise(backend: Backend, variance: Array, spread: Array, ess: Array, n: int) -> Array:
    """The noise that resampling after each step would add to the log-likelihood's variance.

    The variance of the mean state over its spread, both of shape (steps, components), is the
    share of the weight that a family has. Equal weights hold no information, and add none.
    """
    xp = backend.xp
    share = xp.max(xp.where(spread > xp.abs(variance), variance / spread, 0.0), axis=1)
    return xp.where(ess < n * (1 - 100 * backend.eps), share * share * (2 / n), 0.0)


def likelihood_flags(
    backend: Backend,
    record: LikelihoodRecord,
    variance: Variance,
    *,
    fatal: Array,
    next_noise: Array,
    resampled: Array,
) -> tuple[LikelihoodRecord, Array]:
    """As `sum_flags`, with a flag for noise too."""
    later, flags = sum_flags(backend, record.sum, variance, fatal)
    added = shifted(backend, record.next_noise, next_noise) * backend.cast(resampled)
    noise = record.noise + backend.tuned.cumulative_sum(added)
    noisy = noise > (_NOISY_SHARE * variance.value) ** 2 + _HARMLESS_NOISE**2
    return (
        LikelihoodRecord(sum=later, noise=noise[-1], next_noise=next_noise[-1]),
        flags | backend.flag(noisy, Flag.NOISY),
    )
