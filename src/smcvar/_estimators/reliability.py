"""A memory of past trouble, shared by all estimators.

When the weights collapse, the cloud is left in the wrong place, and it stays there for some
steps after its effective sample size has recovered. So a collapse leaves a scar, which heals
as later observations take over. The clock is the information that they bring, measured by
the fall in log ESS: about one unit of it shrinks an old error by a factor e.

A sum over time, such as the log-likelihood, never forgets. It is doubted while the flagged
steps make up a fair share of its variance, and for good after a collapse to a particle or two.

Its variance is also a small difference between how fast families merge and how fast resampling
alone would merge them. When families last long, the noise in that difference can swamp it.
"""

import math
from typing import Any, NamedTuple

from .._backend import Array, Backend
from .._results.flags import MIN_PARTICLES, Flag

_DEEPEST_SCAR = 6.0
_FATAL_ESS = 3.0
_DOUBTFUL_SHARE = 0.25
_NOISY_SHARE = 0.3
_HARMLESS_NOISE = 0.003


class Trust(NamedTuple):
    scar: Array
    lost: Any
    """Flags that stay on every sum over time."""
    doubt: Array
    """The part of the log-likelihood's variance that came from flagged steps."""
    doubts: Any
    """The flags of those steps."""
    variance: Array
    noise: Array
    """Roughly, the variance of that estimated variance."""


def start(backend: Backend) -> Trust:
    zero = backend.zeros(())
    return Trust(zero, 0, zero, 0, zero, zero)


def wound(backend: Backend, ess: Array) -> Array:
    """Positive if the effective sample size is too low, and deeper the lower it is."""
    return _DEEPEST_SCAR * (1 - backend.xp.log(ess) / math.log(MIN_PARTICLES))


def heal(backend: Backend, scar: Array, ess_before: Any, ess: Array) -> Array:
    """The scar after an observation that took the effective sample size from one to the other."""
    information = backend.at_least(backend.xp.log(ess_before / ess), 0.0)
    return backend.xp.maximum(scar - information, wound(backend, ess))


def update(
    backend: Backend, trust: Trust, ess_before: Any, ess: Array, variance: Array, flags: Any
) -> Trust:
    """Take in a step, after which the sum has this variance and these flags of its own."""
    scar = heal(backend, trust.scar, ess_before, ess)
    flags = present_flags(backend, scar) | flags
    added = backend.xp.abs(variance - trust.variance) * backend.real(flags != 0)
    lost = trust.lost | backend.flag(ess < _FATAL_ESS, Flag.FEW_PARTICLES)
    return Trust(scar, lost, trust.doubt + added, trust.doubts | flags, variance, trust.noise)


def note_resampling(
    backend: Backend, trust: Trust, variance: Array, spread: Array, ess: Array, n: int
) -> Trust:
    """The variance of the mean state, over its spread, is the share that a family has."""
    xp = backend.xp
    share = xp.max(xp.where(spread > xp.abs(variance), variance / spread, 0.0))
    informed = ess < n * (1 - 100 * backend.eps)
    return trust._replace(noise=trust.noise + xp.where(informed, share * share * (2 / n), 0.0))


def present_flags(backend: Backend, scar: Array) -> Any:
    return backend.flag(scar > 0, Flag.FEW_PARTICLES)


def cumulative_flags(backend: Backend, trust: Trust) -> Any:
    doubtful = trust.doubt > _DOUBTFUL_SHARE * backend.xp.abs(trust.variance)
    noisy = trust.noise > (_NOISY_SHARE * trust.variance) ** 2 + _HARMLESS_NOISE**2
    return trust.lost | backend.flag(doubtful, 1) * trust.doubts | backend.flag(noisy, Flag.NOISY)


def precision_flags(backend: Backend, variance: Array, spread: Array) -> Array:
    """Flag a mean that is no better than one of a few independent draws with variance `spread`."""
    return backend.flag(variance * MIN_PARTICLES > spread, Flag.IMPRECISE)
