"""Traces a profile likelihood: hold one parameter, and search over the others, step after step.

Each search starts where the last two ended up pointing, and with their frame, so it is short. The
root of twice the fall from the top is nearly linear in the held coordinate. So that sets the
steps.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple, Self

from .._backend import Array, Random, mix
from .._batching.problem import Problem
from .._inputs.parameters import Layout, checked_values
from .._likelihoods.ledger import open_ledger
from .._likelihoods.likelihoods import Evaluation
from .._likelihoods.units import Units
from .._results.estimate import Estimate
from .._results.labels import Times
from .._results.profile import Profile
from .._warnings import warn
from .coordinates import Coordinate
from .design import round_size
from .interval import interval
from .runner import Runner
from .scouting import leaves_bound
from .search import MOST_GROWTH, Search, corrected
from .surface import xp

_VARIANCE = 0.05  # of a run; each end is then off by about 2% of the interval's width
_STEP = 0.7  # in the root, and so in standard errors
_LONGEST_STEP = 1.4  # in the root; after a longer one the others may have lost their way
_RIDGE_STEP, _LONGEST_LOG_STEP = 0.5, 2.0  # in a logarithm or logit
_SHORTEST_LINE = 0.45  # of the next step, which is at most twice the last
_HALVINGS = 5  # of a step that is too long; it is then taken to have met a cliff or an edge
_BEYOND = 1.1  # below the cutoff, so that the last point is surely outside
_OPEN_LOG, _OPEN = 7.0, 1e3  # past the fit's own path, a level stretch this long counts as open
_MOST_VALUES = 30  # each way
_MOST_ROUNDS = 8  # at one value, where one or two are usual
_SETTLED_GAIN = 0.3  # the step takes nearly all of such a gain, and the surface knows the rest
_REPEATS = 4  # runs at each value, if there is nothing to search over


class _Point(NamedTuple):
    """A point of the profile is where the search over the other parameters ended."""

    centre: Array
    value: float
    variance: float
    is_settled: bool
    frame: Array
    n: int


class _Held:
    """Gives a search the log-likelihood as a function of all the coordinates but one."""

    def __init__(self, runner: Runner, j: int, position: float) -> None:
        self._runner, self._j, self._position = runner, j, position

    def whole(self, others: Array) -> Array:
        return xp.concat([others[: self._j], xp.asarray([self._position]), others[self._j :]])

    def __call__(self, points: Sequence[Array], n: int) -> list[Evaluation]:
        return self._runner(list(map(self.whole, points)), n)

    def inherited(self) -> list[tuple[Array, Evaluation, int]]:
        return []


@dataclass(frozen=True, kw_only=True)
class Profiler:
    """A profiler is what a fit keeps in order to trace profiles later."""

    problem: Problem
    units: Units
    layout: Layout
    coordinates: list[Coordinate]
    start: Array
    top: _Point
    widest: Array

    @classmethod
    def after(cls, search: Search, runner: Runner) -> Self:
        """Keep the end of a search, and the N at which its runs are as noisy as a profile wants."""
        likelihoods, here = runner.ledger.likelihoods, search.here
        least = likelihoods.problem.settings.n
        n = int(min(max(search.n * here.variance / _VARIANCE, least), search.most_n))
        return cls(
            problem=likelihoods.problem,
            units=likelihoods.units,
            layout=runner.ledger.layout,
            coordinates=runner.coordinates,
            start=search.start,
            top=_Point(search.centre, here.value, here.variance, True, search.frame, n),
            widest=search.widest,
        )

    def __call__(self, j: int, level: float, values: Any, **options: Any) -> Profile:
        """Trace the profile of coordinate j. The options are those of `open_ledger`."""
        held, z = self.coordinates[j], -NormalDist().inv_cdf((1 - level) / 2)
        given = None if values is None else _checked_positions(held, values)
        usual = round_size(len(self.coordinates)) // 4
        with open_ledger(
            "profile", self.problem, self.units, self.layout, usual=usual, **options
        ) as ledger:
            tracer = _ProfileTracer(self, Runner(ledger, self.coordinates), j)
            for sign in 1, -1:
                if given is None:
                    tracer.march(sign, z * z / 2 + _BEYOND)
                else:
                    ahead = [u for u in given if (u > self.top.centre[j]) == (sign > 0)]
                    tracer.visit(sorted(ahead, reverse=sign < 0))
        points = sorted(tracer.points, key=lambda x: x.centre[j])
        curve = xp.asarray([(x.centre[j], x.value, x.variance) for x in points]).T
        unit = 1.0 if held.is_bounded else float(xp.ptp(curve[0])) / 6 or 1.0  # a standard error
        cutoff, *ends = interval(curve[0], curve[1], curve[2], z, unit)
        shown = points if given is None else [x for x in points if x is not tracer.points[0]]
        rows = xp.asarray([Runner(ledger, self.coordinates).values(x.centre) for x in shown])
        if given is not None:
            rows[:, j] = [given[u] for u in sorted(given)]
        self._warn(held, points, j)
        return Profile(
            values=rows[:, j],
            log_likelihood=self._estimate(shown, rows[:, j]),
            parameters={k: x for k, x in self.layout.split(rows).items() if k != held.name},
            interval=(
                held.low if ends[0] is None else held.value(ends[0]),
                held.high if ends[1] is None else held.value(ends[1]),
            ),
            _name=held.name,
            _level=level,
            _cutoff=cutoff,
            _others={x.name: rows[:, k] for k, x in enumerate(self.coordinates) if k != j},
            _n_runs=ledger.count,
        )

    def _estimate(self, points: list[_Point], values: Array) -> Estimate:
        backend = self.layout.backend
        return Estimate(
            value=backend.asarray([x.value for x in points]),
            std_error=backend.asarray([math.sqrt(x.variance) for x in points]),
            asymptotic_variance=backend.asarray([x.n * x.variance for x in points]),
            reliable=backend.asarray([x.is_settled for x in points], backend.xp.bool),
            _times=Times(values, are_points=True),
        )

    def _warn(self, held: Coordinate, points: list[_Point], j: int) -> None:
        def place(x: _Point) -> str:
            return f"{held.name} = {held.value(x.centre[j]):.6g}"

        best = max(
            (x for x in points if math.isfinite(x.value)), key=lambda x: x.value, default=self.top
        )
        if best.value - self.top.value > 0.5 + 3 * math.sqrt(best.variance + self.top.variance):
            warn(
                f"The fit was not at the top: at {place(best)} the log-likelihood is higher by "
                f"{best.value - self.top.value:.2g}. Fit again from the profile's best point."
            )
        if unsure := [x for x in points if not x.is_settled]:
            warn(
                f"The profile is unreliable at {len(unsure)} of {len(points)} values, first at "
                f"{place(unsure[0])}: the runs failed or were too noisy there, or the other "
                "parameters did not settle. The interval may be too short. Raise n_particles in "
                "the fit, or give values that lie closer together."
            )


def _checked_positions(held: Coordinate, values: Any) -> dict[float, float]:
    """Return each of the values by its coordinate."""
    given = checked_values(
        {held.name: values if hasattr(values, "shape") else list(values)}, "values"
    )
    numbers = given[held.name].reshape(-1).tolist()
    if outside := [x for x in numbers if not held.low < x < held.high]:
        raise ValueError(
            f"values must lie strictly inside the bounds {held[1:]}, got {outside[0]}."
        )
    return {held.position(x): x for x in numbers}


def _settles(search: Search) -> bool:
    """Do a round, and say whether the search is then on a top whose level it knows."""
    if search.advance(2 * round_size(search.centre.shape[0])) > _SETTLED_GAIN:
        return False
    search.settle()
    noise = max(search.here.variance, _VARIANCE)
    # One round has hardly more runs than the quadratic has terms, so it may know next to nothing.
    return search.surface.level_variance < noise / 2 < 0.5


class _ProfileTracer:
    """Finds the points of one profile. The first is at the fit's own value."""

    def __init__(self, profiler: Profiler, runner: Runner, j: int) -> None:
        self._profiler, self._runner, self._j, top = profiler, runner, j, profiler.top
        self._random, self._is_log = (
            Random(mix(runner.ledger.seed, 1)),
            runner.coordinates[j].is_bounded,
        )
        self._free = xp.arange(top.centre.shape[0]) != j
        shape = top.frame @ top.frame.T
        self._error, self._slope = math.sqrt(shape[j, j]), shape[j] / shape[j, j]
        # With coordinate j held, the others' frame is the whole one's section through its centre.
        along = xp.linalg.svd(top.frame[j : j + 1])[2][1:].T
        self.points = [self._best(top.centre, top._replace(frame=top.frame[self._free] @ along))]

    def _best(self, guess: Array, last: _Point) -> _Point:
        """Search over the free coordinates, from a guess and with the last point's frame and N."""
        held, start, n = _Held(self._runner, self._j, guess[self._j]), guess[self._free], last.n
        most_n = MOST_GROWTH * self._profiler.problem.settings.n
        (first,) = held([start], n)
        if first.refusal:
            return _Point(guess, first.value, math.nan, False, last.frame, n)
        if first.variance > 4 * _VARIANCE:
            n = min(2 * n if first.variance < 8 * _VARIANCE else 4 * n, most_n)
        if not start.shape[0]:
            runs = [corrected(start, x, n) for x in held([start] * _REPEATS, n) if not x.refusal]
            runs = runs or [corrected(start, first, n)]
            value, variance = (float(xp.mean(x)) for x in list(zip(*runs, strict=True))[1:3])
            return _Point(guess, value, variance / len(runs), variance < 1, last.frame, n)
        is_bounded = xp.asarray([x.is_bounded for x in self._runner.coordinates])[self._free]
        search = Search(held, is_bounded, start, first, last.n, self._random)
        search.n = n
        search.reframe(last.frame, self._profiler.widest[self._free])
        is_settled = any(_settles(search) for _ in range(_MOST_ROUNDS))
        if leaves_bound(search, self._inward(search.centre)):
            is_settled = any(_settles(search) for _ in range(_MOST_ROUNDS))
        surface = search.surface
        return _Point(
            held.whole(search.centre),
            surface.level,
            surface.level_variance,
            is_settled,
            search.frame,
            n,
        )

    def _inward(self, centre: Array) -> Array:
        """Return how far to look for a hill along each free coordinate, away from its bound."""
        free = itertools.compress(self._runner.coordinates, self._free)
        signs = xp.asarray([x.inward(u) for x, u in zip(free, centre, strict=True)])
        back = signs * (self._profiler.start[self._free] - centre)
        return signs * xp.maximum(back, _OPEN_LOG)

    def _at(self, position: float, path: list[_Point]) -> _Point:
        """Find the profile's point at a position, by going on in the line of a path."""
        j, slope, last = self._j, self._slope, path[-1]
        for earlier in path[:-1]:  # a short line would magnify the errors of its ends
            moved = last.centre - earlier.centre
            if abs(moved[j]) >= _SHORTEST_LINE * abs(position - last.centre[j]) > 0:
                slope = moved / moved[j]
        guess = last.centre + (position - last.centre[j]) * slope
        guess[j] = position
        return self._best(guess, last)

    def _root(self, point: _Point) -> float:
        top = max(
            x.value for x in (*self.points, point) if x.value == x.value or x is self.points[0]
        )
        return math.sqrt(2 * (top - point.value)) if point.value == point.value else math.inf

    def visit(self, positions: list[float]) -> None:
        """Find the points at these positions, which lead away from the fit."""
        path = self.points[:1]
        for position in positions:
            self.points.append(self._at(position, path))
            path += [x for x in self.points[-1:] if math.isfinite(x.value)]

    def march(self, sign: int, depth: float) -> None:
        """Go one way, until the profile has fallen by `depth` or has been level for long."""
        j, path, halvings = self._j, self.points[:1], 0
        origin, step = path[0].centre[j], _STEP * self._error
        step = min(step, _RIDGE_STEP) if self._is_log else step
        # A fit may have walked far out along a ridge, whose other end lies back where it started.
        farthest = max(sign * (self._profiler.start[j] - origin), 0.0)
        farthest += _OPEN_LOG if self._is_log else _OPEN * step
        while len(path) <= _MOST_VALUES and abs(path[-1].centre[j] - origin) < farthest:
            point = self._at(path[-1].centre[j] + sign * step, path)
            change = self._root(point) - self._root(path[-1])
            if (change > _LONGEST_STEP or not point.is_settled) and halvings < _HALVINGS:
                step, halvings = step / 2, halvings + 1
                continue
            self.points.append(point)
            if self._root(point) ** 2 > 2 * depth:
                return
            path.append(point)
            step *= min(2.0, _STEP / max(change, 1e-9))
            step = min(step, _LONGEST_LOG_STEP) if self._is_log else step
