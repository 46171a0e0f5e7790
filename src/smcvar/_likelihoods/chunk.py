"""Runs the filters of one chunk, in this process or in a worker: each point on each unit.

An exception does not say which filter raised it. So the filters are then run again in two halves,
and so on, until those that are to blame stand alone. That also serves if memory runs out, which is
raised only when it does so for one filter.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from .._backend import HOST, Flags, Key, Random, as_refusal, make_key, mix, to_host
from .._batching.batched import Call, Cloud, Owners, at_once, filtered, interface_of, row_by_row
from .._batching.compiled import run_compiled
from .._batching.lockstep import LockstepResult
from .._batching.probe import compared
from .._batching.problem import Problem
from .._batching.stacking import Batching, Point, merged
from .._filtering.filter import FilterSettings
from .._inputs.faults import Fault, fault_message, raise_first
from .._inputs.series import is_ragged
from .._inputs.series_batch import SeriesBatch
from .._inputs.states import States
from .._runs.job import RAGGED

FEWEST_MERGED = 4  # filters; with fewer, calling each costs no more than stacking their numbers


class ChunkResult(NamedTuple):
    """A chunk's results are on the host, with a row for each point and a column for each unit."""

    totals: LockstepResult
    refusals: dict[tuple[int, int], str]
    """For each filter that has no value, this says why."""
    compiled_alone: bool
    paths: list[tuple[list[int], States]]
    """Filters that trace give the trajectories of some points, which stay on their device."""


class Chunk:
    """A chunk is the filters at some points on some units. A *row* is a point and a unit."""

    def __init__(
        self, problem: Problem, points: Sequence[Point], data: SeriesBatch, n: int
    ) -> None:
        self.problem, self.points, self.data = problem, points, data
        self.settings = replace(problem.settings, n=n)
        self.units = 1 if data.lengths is None else len(data.lengths)
        self.refusals: dict[tuple[int, int], str] = {}
        self.owners: dict[int, Owners] = {}
        self._compiled_alone = False
        for i, point in enumerate(points):
            try:
                self.owners[i] = problem.owners(point)
            except Exception as error:
                self.refusals[i, 0] = as_refusal(error)
        self.rows = [(i, j) for i in self.owners for j in range(self.units)]

    def run(self, way: Batching | None, seed: int, width: int) -> ChunkResult:
        """Run every row: all at once if there is a `way`, or in a program of `width` rows."""
        table = HOST.xp.full(
            (len(LockstepResult._fields) - 1, len(self.points), self.units), math.nan
        )
        waiting, paths = [(self.rows, seed)] if self.rows else [], []
        while waiting:
            rows, seed = waiting.pop()
            try:
                with self.problem.backend.running():
                    if self.problem.is_compiled:
                        totals, fault = self._compiled(rows, seed, width)
                    else:
                        totals, fault = self._interpreted(rows, way, seed)
                raise_first(fault)
            except Exception as error:
                if len(rows) == 1:
                    self.refusals[rows[0]] = as_refusal(error)
                    continue
                # The cut goes between two points if it can, since one point may be to blame.
                half = len(rows) // 2
                half = next((k for k in range(half, len(rows)) if rows[k][1] == 0), half)
                waiting += (rows[half:], mix(seed, 1)), (rows[:half], mix(seed, 0))
            else:
                table[:, *zip(*rows, strict=True)] = [to_host(x)[: len(rows)] for x in totals[:-1]]
                if totals.paths is not None:
                    paths.append(([i for i, _ in rows], totals.paths))
        found = LockstepResult(*table)
        for i, j in zip(*(found.fault > 0).nonzero(), strict=True):
            fault = Fault(int(found.fault[i, j]))
            self.refusals[int(i), int(j)] = fault_message(fault, int(found.failed_at[i, j]))
            found.value[i, j] = -math.inf if fault is Fault.NO_FIT else math.nan
        return ChunkResult(found, self.refusals, self._compiled_alone, paths)

    def probe(self, way: Batching, steps: int) -> None:
        """Raise unless the merged model agrees with each filter's own, over so many steps."""
        self.settings = FilterSettings(self.settings.n, self.settings.scheme, 0.0)  # never resample
        count = max(len(self.points), self.units, 2)
        rows = [(k % len(self.points), k % self.units) for k in range(count)]
        cloud, data = self._cloud(rows)
        call = partial(compared, cloud, self._merged(rows, way), self._each(rows))
        data = data._replace(length=min(steps, data.length))
        self._filtered(cloud, call, rows, data, make_key(Random(0).native, cloud.backend)[0])

    def _cloud(self, rows: list[tuple[int, int]]) -> tuple[Cloud, SeriesBatch]:
        backend, units = self.problem.backend, [j for _, j in rows]
        data = self.data.single(units[0]) if len(rows) == 1 else self.data.chosen(backend, units)
        return Cloud(backend, len(rows), self.settings.n, data.is_shared), data

    def _merged(self, rows: list[tuple[int, int]], way: Batching) -> Owners:
        problem, points = self.problem, [i for i, _ in rows]
        if way.by == "parameters":
            point = merged(problem.backend, way, self.points, points, self.settings.n)
            return problem.placed(problem.owners(point))
        models = [self.owners.get(i, {}).get("model") for i in range(len(self.points))]
        model = merged(problem.backend, way, models, points, self.settings.n)
        return problem.placed(problem.with_proposal(model))

    def _each(self, rows: list[tuple[int, int]]) -> list[Owners]:
        """Return each row's own model. A user's is made anew, since it may keep a state."""
        problem, first = self.problem, self.owners[rows[0][0]]
        if any(
            type(self.owners[i][role]) is not type(x) for i, _ in rows for role, x in first.items()
        ):
            raise TypeError("the models are not all of one class")
        placed = {i: problem.placed(self.owners[i]) for i in {i for i, _ in rows}}
        is_built_in = interface_of(first, self.data.us is not None).is_built_in
        if is_built_in or (rows is self.rows and self.units == 1):
            return [placed[i] for i, _ in rows]
        return [problem.placed(problem.owners(self.points[i])) for i, _ in rows]

    def _filtered(
        self, cloud: Cloud, call: Call, rows: list[tuple[int, int]], data: SeriesBatch, key: Key
    ) -> tuple[LockstepResult, Flags]:
        interface = interface_of(self.owners[rows[0][0]], data.us is not None)
        return filtered(cloud, call, interface, self.settings, data, key)

    def _interpreted(
        self, rows: list[tuple[int, int]], way: Batching | None, seed: int
    ) -> tuple[LockstepResult, Flags]:
        (cloud, data), problem = self._cloud(rows), self.problem
        if len(rows) == 1:
            call = partial(at_once, cloud, self._each(rows)[0])
        elif way is None or len(rows) < FEWEST_MERGED:
            call = partial(row_by_row, cloud, self._each(rows))
        else:
            call = partial(at_once, cloud, self._merged(rows, way))
        key = make_key(Random(seed).native if problem.draws_on_host else seed, problem.backend)[0]
        return self._filtered(cloud, call, rows, data, key)

    def _compiled(
        self, rows: list[tuple[int, int]], seed: int, width: int
    ) -> tuple[LockstepResult, Flags]:
        if is_ragged(self.data.ys):
            raise ValueError(RAGGED)
        rows = rows + rows[-1:] * (width - len(rows))  # one shape needs only one program
        data = self.data.chosen(self.problem.backend, [j for _, j in rows])
        points, owners = [self.points[i] for i, _ in rows], [self.owners[i] for i, _ in rows]
        interface = interface_of(owners[0], data.us is not None)
        totals, fault, alone = run_compiled(
            self.problem, self.settings, interface, points, owners, data, seed
        )
        self._compiled_alone |= alone
        return totals, fault


def run_chunk(
    problem: Problem, *, points: Sequence[Point], data: SeriesBatch, n: int, **how: Any
) -> ChunkResult:
    """Do a chunk as a task, with the arguments of `Chunk.run`."""
    return Chunk(problem, points, data, n).run(**how)
