"""Runs a chunk under guides, and again where they fail, without biasing the likelihood.

To keep a run if it looks sound, and repeat it if not, would select on its luck. So each filter is
run as two independent halves, and each half is kept or replaced by what the *other* one shows. The
kept half owes nothing to that choice, so it is unbiased, and so is the mean of the two.

There are three tries: the guide from replaying the pilot, a guide from pilots of the filter's own,
and none. If no try looks sound, the highest is taken, since a poor filter is nearly always too low.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

from .._backend import HOST, Array, Flags, map_tree, mix
from .._batching.lockstep import LockstepResult
from .._estimators.reliability import is_fatal
from .._guiding.pilot import Pilot, PilotPoints
from .._guiding.replay import replayed_guides
from .._guiding.steering import Guide, blank_guide
from .._guiding.trial import SplitRun
from .._inputs.series import length_of
from .._inputs.series_batch import SeriesBatch
from .._results.flags import MAX_LIKELIHOOD_VARIANCE
from .chunk import Chunk, ChunkResult, Row

xp = HOST.xp

_WORSE = 5.0  # times the variance at the pilot's point; up to there no other guide would do better
_COLLAPSED = 1.2  # an ESS at which the variance is about log N, however far off the run is
_OWN_PILOT = 3  # times the points that are replayed, for tempered weights leave a third of them
_NARROWER = 8  # a program for the filters that failed has this share of the rows
# Among hundreds of filters, some resample at nearly every step, and that costs as much as the step.
# So the ESS is tested only as often as the log-weights gain this variance. It halves at about 0.7.
_PERIODS, _UNTESTED = (8, 4, 2), 0.1
_DISCORD = 5.0  # standard errors between the halves, which shows that those errors are too small


class Lesson(NamedTuple):
    """What a pilot at one point has taught, for the filters at all points."""

    points: PilotPoints
    thresholds: tuple[float, ...]
    """Of the ESS, in each round of pilots that it took. A point's own pilots repeat them."""
    variance: float
    """N times the variance of a unit's guided filter, at that point."""
    movable: Array | None
    """See `replayed_guides`."""

    @property
    def size(self) -> int:
        """Count the numbers that are held for each step of a filter, while its guide is fitted."""
        d, k = self.points.design.centre.shape[2], self.points.noises.shape[-1]
        return 4 * (1 + d + k) * (d + k)

    def part(self, first: int, data: SeriesBatch) -> "Lesson":
        """Return the lesson for a chunk's data, whose units begin at the `first`."""
        steps, units = length_of(data.ys), 1 if data.lengths is None else len(data.lengths)
        own = slice(min(steps, self.points.noises.shape[0])), slice(first, first + units), ...
        return self._replace(points=map_tree(itemgetter(own), self.points))


def _replayed(chunk: Chunk, lesson: Lesson, rows: list[Row], seed: int) -> Guide:
    backend, points = chunk.problem.backend, lesson.points
    units = backend.asarray([j for _, j in rows], backend.index)
    return chunk.call(
        rows, seed, replayed_guides, points.noises.shape[2], points, units, lesson.movable
    )


def _own(chunk: Chunk, lesson: Lesson, rows: list[Row], seed: int) -> Guide:
    backend, (*_, kept, k) = chunk.problem.backend, lesson.points.noises.shape
    d = lesson.points.design.centre.shape[2]
    guide = blank_guide(backend, length_of(chunk.data.ys), len(rows), d, k)
    for number, threshold in enumerate(lesson.thresholds):
        given = guide, backend.full((), threshold)
        guide = chunk.call(rows, mix(seed, number), Pilot(), _OWN_PILOT * kept, *given)[0]
    return guide


def _period(chunk: Chunk, lesson: Lesson) -> int:
    """Return the steps between tests of the ESS, for guides that are as good as the pilot's."""
    each = lesson.variance / length_of(chunk.data.ys)
    periods = _PERIODS if chunk.problem.settings.ess_threshold < 1 else ()
    return next((x for x in periods if x * each < _UNTESTED), 1)


def run_guided(chunk: Chunk, lesson: Lesson, n: int, seed: int, power: float) -> ChunkResult:
    """Run every row with n particles, or one more. The likelihoods will be raised to a `power`."""
    half, rows, width = max(-(-n // 2), 2), chunk.rows, chunk.width

    def is_sound(x: LockstepResult) -> Array:
        """Say where the variance can be believed, so that an analysis can allow for it."""
        is_known = (power * x.variance <= MAX_LIKELIHOOD_VARIANCE) & ~is_fatal(x.least_ess)
        is_usual = (x.variance <= _WORSE * lesson.variance / half) & (x.least_ess > _COLLAPSED)
        return (x.value > -math.inf) & (is_known | is_usual)

    def halves(
        guides: Callable[..., Guide] | None, rows: list[Row], seed: int
    ) -> tuple[LockstepResult, Flags]:
        guide = guides and guides(chunk.on_data(), lesson, rows, mix(seed, 2))
        task = SplitRun(2, _period(chunk, lesson) if guides is _replayed else 1)
        return chunk.call(rows, seed, task, 2 * half, guide)

    best = chunk.filtered([], halves, seed, width, 2)[0]
    rank, paths = xp.full(best.shape[1:], -math.inf), []
    for number, guides in enumerate([_replayed, _own, None]):
        table, traced = chunk.filtered(rows, partial(halves, guides), mix(seed, -number), width, 2)
        own, other = LockstepResult(*table), LockstepResult(*table[..., ::-1])
        score = xp.where(other.value > -math.inf, other.value, -math.inf)
        score[is_sound(other)] = math.inf
        is_valid = ~xp.isnan(own.value)  # NaN is no estimate, so nothing is selected by dropping it
        is_taken = is_valid & (rank < math.inf) & (score >= rank) | xp.isnan(best[0])
        best[:, is_taken], rank = table[:, is_taken], xp.where(is_taken & is_valid, score, rank)
        paths += [([x if x and is_taken[x] else None for x in at], one) for at, one in traced]
        if number == 0:
            served = (rank == math.inf).mean(axis=2)
        rows, width = [x for x in rows if rank[x].min() < math.inf], -(-chunk.width // _NARROWER)
    return chunk.result(_joined(LockstepResult(*best), chunk.problem.backend.eps), paths, served)


def _joined(halves: LockstepResult, eps: float) -> Array:
    """Return the table of the mean of each two likelihoods."""
    with HOST.running():
        first, second = xp.moveaxis(halves.value, -1, 0)
        value = xp.logaddexp(first, second) - math.log(2)
        # The relative variance of a likelihood is exp(variance) − 1, and that is what halves.
        each = xp.where(halves.value > -math.inf, halves.variance, 0.0)
        variance = xp.log1p(xp.expm1(each).sum(axis=-1) / 4)
        variance = xp.where(variance < math.inf, variance, each.max(axis=-1))
        seen = xp.minimum((first - second) ** 2 / 4, 2 * MAX_LIKELIHOOD_VARIANCE)
        is_discordant = (first - second) ** 2 > _DISCORD**2 * abs(each.sum(axis=-1))
        variance = xp.where(is_discordant, xp.fmax(variance, seen), variance)
        # An exact guide leaves only rounding, which may fall on either side of 0.
        rounding = xp.minimum(abs(eps * value), 1.0) ** 2
        variance = xp.where(variance > -eps, xp.maximum(abs(variance), rounding), variance)
    flags = xp.bitwise_or.reduce(xp.nan_to_num(halves.flags).astype(int), axis=-1)
    errors = variance, xp.nansum(halves.noise, axis=-1) / 16, flags, halves.least_ess.min(axis=-1)
    is_second = xp.isnan(second) & ~xp.isnan(first)
    fault, step = (xp.where(is_second, x[..., 1], x[..., 0]) for x in halves[5:7])
    return xp.stack([value, *errors, xp.where(xp.isfinite(value), 0, fault), step])
