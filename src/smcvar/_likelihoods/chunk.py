"""Runs the filters of one chunk, in this process or in a worker: each point on each unit.

An exception does not say which filter raised it. So the filters are then run again in two halves,
and so on, until those that are to blame stand alone. That also serves if memory runs out, which is
raised only when it does so for one filter.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .._backend import HOST, Flags, Random, as_refusal, make_key, mix, to_host
from .._batching.batched import at_once, bootstrap_by_rows, row_by_row
from .._batching.compiled import run_compiled
from .._batching.lockstep import LockstepResult
from .._batching.paths import run_lockstep
from .._batching.problem import Problem, are_built_in, check_one_class
from .._batching.stacking import Batching, Point
from .._feynman_kac.preparing import Owners
from .._inputs.faults import Fault, fault_message, raise_first
from .._inputs.series import is_ragged
from .._inputs.series_batch import SeriesBatch
from .._inputs.states import States
from .._runs.job import RAGGED

FEWEST_MERGED = 4  # filters; with fewer, calling each costs no more than stacking their numbers


class ChunkResult(NamedTuple):
    """The results on the host, with a row for each point and a column for each unit."""

    result: LockstepResult
    refusals: dict[tuple[int, int], str]
    """Why each filter that has no value has none."""
    compiled_alone: bool
    paths: list[tuple[list[int], States]]
    """The trajectories of some points, if any were asked for, which stay on their device."""


class Chunk:
    """The filters at some points on some units. A *row* is a point and a unit."""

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

    def run(self, batching: Batching | None, seed: int, width: int) -> ChunkResult:
        """Run every row: all at once if there is a `batching`, or in a program of `width` rows."""
        table = HOST.xp.full(
            (len(LockstepResult._fields) - 1, len(self.points), self.units), math.nan
        )
        waiting, paths = [(self.rows, seed)] if self.rows else [], []
        while waiting:
            rows, seed = waiting.pop()
            try:
                with self.problem.backend.running():
                    result, fault = self._filter(rows, batching, seed, width)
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
                table[:, *zip(*rows, strict=True)] = [to_host(x)[: len(rows)] for x in result[:-1]]
                if result.paths is not None:
                    paths.append(([i for i, _ in rows], result.paths))
        found = LockstepResult(*table)
        for i, j in zip(*(found.fault > 0).nonzero(), strict=True):
            fault = Fault(int(found.fault[i, j]))
            self.refusals[int(i), int(j)] = fault_message(fault, int(found.failed_at[i, j]))
            found.value[i, j] = -math.inf if fault is Fault.NO_FIT else math.nan
        return ChunkResult(found, self.refusals, self._compiled_alone, paths)

    def _own_models(self, rows: list[tuple[int, int]]) -> list[Owners]:
        """Return each row's model. A user's is made anew, since it may keep a state."""
        problem, points = self.problem, [i for i, _ in rows]
        check_one_class([self.owners[i] for i in points])
        if are_built_in(self.owners[points[0]]) or (rows is self.rows and self.units == 1):
            placed = {i: problem.placed(self.owners[i]) for i in set(points)}
            return [placed[i] for i in points]
        return [problem.placed(problem.owners(self.points[i])) for i in points]

    def _filter(
        self, rows: list[tuple[int, int]], batching: Batching | None, seed: int, width: int
    ) -> tuple[LockstepResult, Flags]:
        problem, is_alone = self.problem, len(rows) == 1 and not self.problem.is_compiled
        if problem.is_compiled:
            if is_ragged(self.data.ys):
                raise ValueError(RAGGED)
            rows = rows + rows[-1:] * (width - len(rows))  # one shape needs only one program
        points, each = [self.points[i] for i, _ in rows], [self.owners[i] for i, _ in rows]
        units = [j for _, j in rows]
        data = self.data.single(units[0]) if is_alone else self.data.chosen(problem.backend, units)
        layout = problem.layout(each[0], self.settings, len(rows), data)
        if problem.is_compiled:
            found, fault, alone = run_compiled(problem, layout, points, each, seed)
            self._compiled_alone |= alone
            return found, fault
        if is_alone:
            model = at_once(layout, *self._own_models(rows))
        elif batching is None or len(rows) < FEWEST_MERGED:
            is_plain = problem.proposal is None and self.settings.kind is None
            by_rows = bootstrap_by_rows if is_plain and problem.backend.on_host else row_by_row
            model = by_rows(layout, self._own_models(rows))
        else:
            model = at_once(layout, problem.merged(batching, points, each, self.settings.n))
        rng = Random(seed).native if problem.draws_on_host else seed
        return run_lockstep(model, make_key(rng, problem.backend)[0])


def run_chunk(
    problem: Problem, *, points: Sequence[Point], data: SeriesBatch, n: int, **how: Any
) -> ChunkResult:
    """Do a chunk as a task, with the arguments of `Chunk.run`."""
    return Chunk(problem, points, data, n).run(**how)
