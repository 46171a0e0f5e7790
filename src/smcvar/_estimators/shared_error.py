"""Errors that all the particles share, which no lag can see, and how long they last.

One arises when the weights collapse. Another arises when the data *outrun* the cloud, as after a
level shift: each generation's weights pull it the same way, until the filtering law lies where its
ancestors had no particle. The effective sample size (ESS) can stay high throughout.

Within a generation, let the weights move a component's mean by d of its unweighted standard
deviations, and take away the share K of its variance. Under the model, d has mean 0 and variance K.
So Page's (1954) CUSUM of ±d − c K stays small, and passes h with a probability of about
exp(−2 c h). It climbs for as long as the pull would hold the cloud c deviations from where it was.
We take c = ½ √log N, half of the distance that leaves one effective particle of N.

A shared error then shrinks as the model forgets. A generation adds about V / ESS to the Monte Carlo
variance F of a mean, so F is that of F × ESS / V generations, and that is the component's memory.
"""

import math
from typing import NamedTuple

from .._backend import Array, Backend
from .._results.flags import MIN_PARTICLES, Flag
from .base import is_plain_step, shifted
from .means import Means, Weighting

# An error of the size of the posterior's spread, or more, must shrink by about e⁶ to drop below an
# ordinary Monte Carlo error.
GREATEST_LEVEL = 6.0
# A mean is flagged once the CUSUM passes this many times c, which is 2 at N = 2000. From 3, over 1%
# of the steps after a slow level shift are missed. Right models pass it now and then, so the flag
# lasts long only near twice as much.
_OUTRUN = 1.45
# A cloud that has lost the filtering law was worth under 100 draws, at any N up to 10⁵. One that
# kept up with a crash in the markets, and whose errors were right, was worth over 450.
_AMPLE_WORTH = 300.0
_SMALLEST_CLOUD = 1000  # for c. A smaller one's errors come from its size, and have other flags
_FAR_OUTRUN = 2.25  # with it, about 1% of the runs of a right model are flagged for good


class SharedError(NamedTuple):
    """What the steps so far hand on. The last axis has the components of the state."""

    level: Array
    """The e-folds by which a collapse's error, and that of being outrun, have yet to shrink."""
    closed: Array
    """The CUSUMs upward and downward, at the end of the last generation."""
    cusum: Array
    """The same, at the last step."""
    ess: Array
    renewed: Array
    """V / (F × ESS) at the last step. The next field adds it up over the finished generations."""
    renewed_in_all: Array
    generations: Array


def no_shared_error(backend: Backend, components: int) -> SharedError:
    both, each = backend.zeros((2, components)), backend.zeros((components,))
    return SharedError(both, both, both, backend.full((), 1), each, each, backend.zeros(()))


def degeneracy_of(backend: Backend, ess: Array) -> Array:
    """Return a level that is positive if the ESS is too low, and greater the lower it is."""
    return GREATEST_LEVEL * (1 - backend.xp.log(ess) / math.log(MIN_PARTICLES))


def lindley(backend: Backend, level: Array, raised: Array, fall: Array) -> Array:
    """Solve Lindley's recursion, level ← max(level − fall, raised), as one running maximum."""
    if raised.shape[0] == 1:
        return backend.xp.maximum(level - fall, raised)
    clock = backend.tuned.cumulative_sum(fall)
    return backend.xp.maximum(backend.tuned.cumulative_max(raised + clock), level) - clock


def _reach(n: int) -> float:
    return math.sqrt(math.log(max(n, _SMALLEST_CLOUD))) / 2


def pulls(backend: Backend, n: int, weighting: Weighting, spread: Array, renewed: Array) -> Array:
    """Return the terms of the CUSUMs upward and downward, on an axis before the last.

    `renewed` is about the share of a component that a generation forgets.
    """
    xp, plain = backend.xp, weighting.spread
    varies = (plain > 0) & (plain < math.inf)
    d = xp.where(varies, weighting.shift / xp.sqrt(plain), 0.0)
    share = xp.where(varies & (spread < plain), 1 - spread / plain, 0.0)
    # A proposal or a tempering may pull one way for ever, which is harmless if little is
    # remembered. The powers leave the test as keen as it was where the memory is long.
    lost = xp.min(xp.where(varies & (renewed < 1), renewed, 1.0), axis=-1, keepdims=True) ** 2
    d, share = d * (1 - lost**4), xp.maximum(share, lost)
    # One generation alone is judged by its ESS. So a jump to a rare mode does not count as a run.
    d = d[..., None, :]
    return backend.at_most(
        xp.concat([d, -d], axis=-2) - _reach(n) * share[..., None, :], _OUTRUN * _reach(n)
    )


def is_far_outrun(backend: Backend, n: int, cusum: Array, generations: Array) -> Array:
    """Say whether the log-likelihood is spoilt. The limit allows for a long run's many chances."""
    return cusum > _FAR_OUTRUN + backend.xp.log1p(generations) / (2 * _reach(n))


def shared_error(
    backend: Backend, n: int, earlier: SharedError, own: Means, worth: Array, resampled: Array
) -> tuple[SharedError, Array, Array]:
    """Return the record after a block, each step's flags, and whether it was far outrun.

    `own` are the means of the particles themselves, and `worth` is V / F.
    """
    assert own.weighting is not None
    xp, ess, begins = backend.xp, own.ess, resampled[:, None, None]
    renewed = backend.at_most(worth / ess[:, None], 1.0)
    terms = pulls(backend, n, own.weighting, own.spread, renewed)
    ends = shifted(backend, earlier.renewed, renewed)
    closed, total, count = (
        x[None, ...] for x in (earlier.closed, earlier.renewed_in_all, earlier.generations)
    )
    if not is_plain_step(backend, resampled):
        ended = xp.where(begins, shifted(backend, earlier.cusum - earlier.closed, terms), 0.0)
        closed = lindley(backend, earlier.closed, 0 * ended, -ended)
        count = count + backend.tuned.cumulative_sum(backend.cast(resampled))
        total = total + backend.tuned.cumulative_sum(xp.where(begins[:, 0, :], ends, 0.0))
    cusum, limit = closed + terms, _OUTRUN * _reach(n)
    last = [x[-1, ...] for x in (closed, cusum, ess, renewed, total, count)]
    later = SharedError(earlier.level, *last)
    is_sound = (cusum <= limit) & (ess > MIN_PARTICLES)[:, None, None]
    if backend.surely(lambda: xp.all(is_sound & (later.level == 0))):
        none = backend.zeros(tuple(ess.shape), backend.index)
        return later, none, none > 0
    # F cannot see past a collapse, and so makes the memory look short just then. So the average
    # bounds it. So does the information, as even resampling keeps F low while nothing is forgotten.
    information = xp.abs(xp.log(n / shifted(backend, earlier.ess, ess)))[:, None]
    forgotten = xp.minimum(xp.minimum(ends, total / count[:, None]), information)
    fall, highest = xp.where(begins, forgotten[:, None, :], 0.0), xp.max(cusum, axis=(1, 2))
    highest = xp.where(xp.any(worth < _AMPLE_WORTH, axis=-1), highest, 0.0)
    outrun = backend.at_most(highest / limit - 1, 1.0) ** 3
    raised = xp.stack([degeneracy_of(backend, ess), GREATEST_LEVEL * outrun], axis=1)
    level = lindley(backend, earlier.level, backend.at_least(raised, 0.0)[..., None], fall)
    lasts = xp.any(level > 0, axis=-1)
    flags = backend.flag(lasts[:, 0], Flag.FEW_PARTICLES) | backend.flag(lasts[:, 1], Flag.OUTRUN)
    return later._replace(level=level[-1, ...]), flags, is_far_outrun(backend, n, highest, count)
