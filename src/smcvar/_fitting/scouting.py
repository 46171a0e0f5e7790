"""Finds the scale of each parameter, by how far it must move by itself for the likelihood to fall.

Steps grow until the likelihood falls, or shrink until it does not, and the gap is then halved. So
nothing here depends on a parameter's units or origin.
"""

import math
from typing import NamedTuple

from .._backend import Array
from .design import round_size
from .search import WIDEST_LOG, Search
from .surface import xp

VAGUE_LOG = 0.5  # a standard error in a logarithm, from which an end of the interval may be open
_FALL = 2.0  # a quadratic falls by this much in two standard errors
_REPEATS = 3  # of the run at the start, whose own variance is far too low if the start is poor
_MOST_PASSES = 14  # enough for steps to grow or shrink by 10¹⁵, and then be halved
_FARTHEST = 1e15  # times the first step: any further, and a parameter's own value is rounded away
_FARTHEST_LOG = 32.0  # a factor of 10¹⁴
_HILL = 1.5  # in a logarithm; a hill beside a shelf is wider than this, so it is not stepped over
_SHELF = 16.0  # in a logarithm; what is level for so long is level for good
_SEARCHED = 3  # rounds of runs near the top's height; a search that only passes by leaves fewer
_WORTHWHILE = 0.05  # a gain that would move a profile's end by about 1% of its distance
_SLIGHT = 0.015  # a gain that is worth a few more rounds, where runs have next to no noise
_ROOM = 1e4  # times a parameter's own scale: the frame gets so wide only along a ridge


class Bracket(NamedTuple):
    """Distances from the centre, with a row for each parameter and columns for down and up."""

    level: Array
    """The furthest at which the likelihood had not fallen."""
    fallen: Array
    """The nearest at which it had, which is infinite if it never did."""


def _bracket(search: Search, first: Array, noise: float, most_runs: int, is_start: bool) -> Bracket:
    """Bracket the distances at which the likelihood falls, beginning with steps of `first`.

    At the start, only the longer side of each parameter matters, and only roughly.
    """
    current, is_log = search.current, search.is_bounded[:, None]
    farthest = xp.where(
        is_log, first[:, None] if is_start else _FARTHEST_LOG, _FARTHEST * first[:, None]
    )
    step = xp.stack([first, first], axis=1)
    level, fallen, is_open = 0 * step, step + math.inf, step > 0
    for number in range(_MOST_PASSES):
        rays = list(zip(*is_open.nonzero(), strict=True))
        if not 0 < len(rays) <= most_runs:
            break
        most_runs, axes = most_runs - len(rays), xp.eye(first.shape[0])
        runs = search.run_at([search.centre + (2 * k - 1) * step[j, k] * axes[j] for j, k in rays])
        for ray, run in zip(rays, runs, strict=True):
            # A run that is far noisier than the centre's has left the top too.
            spread = math.sqrt(noise + min(run.variance, 4 * noise + 1)) if run else 0.0
            has_fallen = run is None or current.value - run.value > _FALL + 2.5 * spread
            (fallen if has_fallen else level)[ray] = step[ray]
        is_open = (level < farthest) & (fallen > (4.5 if is_start else 2.5) * level)
        if is_start:
            is_open &= fallen > level[:, ::-1]
        else:
            is_open |= is_log & (fallen - level > _HILL) & (fallen < math.inf)
        factor = 4.0 ** xp.where(is_log & (fallen == math.inf), 1, min(max(number, 1), 4))
        middle = xp.sqrt(level * xp.minimum(fallen, farthest))
        step = xp.where(level > 0, middle, fallen / factor)
        step = xp.where(fallen < math.inf, step, xp.minimum(level * factor, farthest))
    return Bracket(level, fallen)


def scout(search: Search, most_runs: int) -> None:
    """Give a search a frame that reaches the top, or else one that is a standard error wide."""
    current, is_bounded, sizes = search.current, search.is_bounded, xp.abs(search.centre)
    # The first steps are short enough for most models to accept their points.
    first = xp.where(is_bounded, 0.75, xp.where(sizes > 0, 0.3 * sizes, 0.3))
    noise = current.variance
    if current.is_noisy and most_runs > _REPEATS:
        runs = [current, *filter(None, search.run_at([search.centre] * _REPEATS))]
        noise, most_runs = max(noise, xp.var([x.value for x in runs])), most_runs - _REPEATS
    level, fallen = _bracket(search, first, noise, most_runs, is_start=True)
    # A side that never falls says nothing of the scale, unless the steps were kept short.
    ends = xp.where(level > 0, xp.sqrt(level * xp.minimum(fallen, _FARTHEST * level)), fallen)
    ends = xp.where(fallen < math.inf, ends, first[:, None] * is_bounded[:, None])
    is_idle = xp.max(ends, axis=1) == 0
    scales = xp.where(is_idle, first, xp.max(ends, axis=1)) / 3
    widest = xp.where(is_bounded, WIDEST_LOG, scales * xp.where(is_idle, 4.0, _ROOM))
    search.reframe(xp.diag(scales), widest)


def survey(search: Search, most_runs: int) -> Bracket:
    """Look far along each parameter, from a centre around which the likelihood seems flat."""
    first = xp.where(search.is_bounded, 1.0, 2 * search.own_widths())
    return _bracket(search, first, search.current.variance, most_runs, is_start=False)


def shelf_end(search: Search, bracket: Bracket) -> tuple[int, Array] | None:
    """Find a parameter that is on a long shelf, and return it with the point where that ends.

    A hill there may show only when the other parameters move too, unless they already have.
    """
    level, fallen = bracket
    is_shelf = (fallen[:, ::-1] > _SHELF) & (fallen < math.inf) & (level > _HILL)
    for j, k in zip(*(is_shelf & search.is_bounded[:, None]).nonzero(), strict=True):
        end = search.centre + (2 * k - 1) * level[j, k] * (xp.arange(len(search.centre)) == j)
        high = [x for x in search.runs if x.value > search.current.value - _FALL and not x.is_noisy]
        if sum(abs(x.point[j] - end[j]) < _HILL for x in high) < _SEARCHED * round_size(len(end)):
            return int(j), end
    return None


def leaves_bound(search: Search, distances: Array) -> bool:
    """Look so far along each vague parameter, go on from any higher run, and say if there was one.

    Next to a bound the likelihood is level in the logarithm, so no slope leads to a hill beyond.
    """
    steps = xp.diag(distances)[(distances != 0) & (search.own_widths() > VAGUE_LOG)]
    points = [
        search.centre + share * step
        for step in steps
        for share in xp.linspace(1, 0, math.ceil(xp.max(xp.abs(step)) / _HILL), endpoint=False)
    ]
    runs = [x for x in search.run_at(points) if x] if points else []
    best = max(runs, key=lambda x: x.value - math.sqrt(x.variance), default=None)
    # One standard error is enough, since a lucky run only costs the rounds that lead back.
    if best is None or best.value - math.sqrt(best.variance) < search.surface.level + _WORTHWHILE:
        return False
    search.jump(best)
    search.reframe(search.frame / 2, search.widest)  # a hill is narrower than a shelf
    return True


def finds_hill(search: Search, bracket: Bracket, most_runs: int) -> bool:
    """Go on from any slightly higher run, of a survey or between its steps, and say if it did.

    Only guided runs are calm enough to show a hill that rises so little from its shelf.
    """
    # From the far end of a shelf, the next survey could not see that the parameter has any effect.
    if search.escape(_SLIGHT, tie=_SLIGHT / 2):
        return True
    ends = xp.where(bracket.fallen < math.inf, bracket.level, 0.0) * search.is_bounded[:, None]
    distances = xp.where(ends[:, 1] > ends[:, 0], ends[:, 1], -ends[:, 0])
    return xp.sum(xp.ceil(abs(distances) / _HILL)) <= most_runs and leaves_bound(search, distances)


def is_cramped(search: Search, bracket: Bracket) -> bool:
    """Say whether a parameter has a scale after all, for which the frame had no room."""
    farther = xp.max(bracket.fallen, axis=1)
    return bool(xp.any(~search.is_bounded & (search.widest < farther) & (farther < math.inf)))
