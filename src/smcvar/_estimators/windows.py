"""Estimate the variance of the whole log-likelihood, at the cost of one gather a resampling.

Lee and Whiteley's estimate from some *origin* on is −log(1 − Σ w²), for the weights w of the
families that begin there, less what resampling alone would give. It fails once few families are
left. So the origin moves on in strides. Each stride adds what the estimate gained during it, as
seen from the origin one stride earlier. That is a fixed lag of one to two strides, with no flags.
"""

import math
from typing import NamedTuple

from .._backend import Array, Backend, Counter
from .._filtering.resampling import Resampling

_STRIDE = 16  # resamplings; the adaptive lag of `Genealogy` seldom passes 16 to 32


class Windows(NamedTuple):
    """Two windows hold the families from the last two origins. In a pair, the older comes first."""

    eve: Array
    """Each particle descends from this ancestor at the newer origin."""
    link: Array
    """Each particle of the newer origin descends from this ancestor at the older one."""
    log_apart: Array
    """Resampling alone keeps two given lines apart with this pair of log-probabilities."""
    closed: Array
    """The strides before the older origin have added this much variance."""
    age: Counter
    """The filter has resampled this many times since the newer origin."""


def start_windows(backend: Backend, n: int) -> Windows:
    """Return the windows at the first step, which serves as both origins."""
    own = backend.arange(n)
    apart = backend.full((2,), math.log1p(-1 / n))
    return Windows(eve=own, link=own, log_apart=apart, closed=backend.zeros(()), age=0)


def _squares(backend: Backend, windows: Windows, values: Array) -> Array:
    """Return, for each origin, the sum of the families' squared totals of the values."""
    tuned, n = backend.tuned, values.shape[0]
    newer = tuned.scatter_add(windows.eve, values[None, :], n)
    totals = backend.xp.concat([tuned.scatter_add(windows.link, newer, n), newer])
    return tuned.inner(totals, totals)


def _variances(backend: Backend, windows: Windows, weights: Array) -> Array:
    # With one family left, the bound makes this log N, which is large enough to tell.
    merged = backend.at_most(_squares(backend, windows, weights), 1 - 1 / weights.shape[0])
    return windows.log_apart - backend.xp.log1p(-merged)


def resampled(
    backend: Backend, windows: Windows, weights: Array, resampling: Resampling
) -> Windows:
    """Return the windows after a resampling from these weights."""
    xp, n = backend.xp, weights.shape[0]
    if resampling.noise is None:
        log_apart = windows.log_apart + math.log1p(-1 / n)
    else:
        share = _squares(backend, windows, resampling.noise) * xp.exp(-windows.log_apart)
        log_apart = windows.log_apart + xp.log1p(-backend.at_most(share, 0.5))
    eve = backend.take(windows.eve, resampling.ancestors)

    def moved_on() -> Windows:
        both = _variances(backend, windows, weights)
        return Windows(
            eve=backend.arange(n),
            link=eve,
            log_apart=xp.concat([log_apart[1:], backend.full((1,), math.log1p(-1 / n))]),
            closed=windows.closed + both[0] - both[1],
            age=0,
        )

    return backend.control.cond(
        windows.age + 1 == _STRIDE,
        moved_on,
        lambda: windows._replace(eve=eve, log_apart=log_apart, age=windows.age + 1),
    )


def likelihood_variance(backend: Backend, windows: Windows, weights: Array) -> Array:
    """Return the variance of the log-likelihood of all steps so far, given the present weights."""
    return windows.closed + _variances(backend, windows, weights)[0]
