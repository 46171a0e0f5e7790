"""Finds out whether a merged model does, on each row, exactly what that row's own model does.

A few tiny filters run in lockstep. Each call goes to the merged model, whose random draws are
recorded, and then to each filter's own model, which gets its share of the same draws. The laws of
the draws and the results must all agree. So a binomial draw is no harder to check than a normal.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from .._backend import Array, Backend, Random, Shape, make_key, map_tree
from .._feynman_kac.model import Draw
from .._inputs.series_batch import SeriesBatch
from .batched import Batch, at_once, row_by_row
from .paths import run_lockstep
from .problem import Problem, check_one_class
from .stacking import Batching, Point

_PARTICLES = 13  # a prime, so that no other axis of the model is likely to be as long as the cloud
_METHODS = {
    "initial": "model.sample_initial",
    "move": "model.sample_transition",
    "log_potential": "model.log_observation",
    "log_twist": "proposal.log_look_ahead",
}


class MismatchError(Exception):
    """The merged model gave other numbers than a filter's own, without raising any error."""


def _check_close(backend: Backend, merged: Array, own: Array, what: str) -> None:
    """Raise unless two arrays agree but for rounding, which may take half of their digits."""
    xp = backend.xp
    if merged.shape != own.shape:
        raise MismatchError(f"{what} has another shape on arrays")
    a, b = backend.cast(merged), backend.cast(own)
    # A sum that is near zero has the rounding of its larger terms, as the other particles show.
    scale = xp.abs(b) + xp.mean(xp.where(xp.isfinite(b), xp.abs(b), 0.0)) / 100
    is_near = xp.isfinite(b) & (xp.abs(a - b) <= math.sqrt(backend.eps) / 4 * scale)
    if not xp.all(is_near | (a == b) | (xp.isnan(a) & xp.isnan(b))):
        raise MismatchError(f"{what} gives other numbers on arrays")


def _replay(
    batch: Batch, row: int, recorded: list[tuple[Any, ...]], what: str
) -> Callable[..., Array]:
    """Make the function that gives one filter its share of each recorded draw, in turn."""
    backend, n, left = batch.layout.backend, _PARTICLES, deque(recorded)

    def draw(law: str, shape: Shape, parameters: tuple[Array, ...]) -> Array:
        drawn, values, *given = left.popleft() if left else (None, backend.zeros(()))
        for axis in range(len(shape)):
            whole = (*shape[:axis], batch.layout.count * n, *shape[axis + 1 :])
            if drawn == law and shape[axis] == n and tuple(values.shape) == whole:
                share = (*[slice(None)] * axis, slice(row * n, (row + 1) * n), ...)
                for merged, own in zip(given, parameters, strict=True):
                    _check_close(backend, merged[share], own, what)
                return backend.copy(values[share])
        raise MismatchError(f"{what} does not make one draw for each particle")

    return draw


def _compared(merged: Batch, each: Batch, name: str, first: Any, *rest: Any) -> Any:
    """Make a call both at once and row by row, and raise `MismatchError` if the two differ."""
    backend, recorded = merged.layout.backend, list[tuple[Any, ...]]()
    what = "the proposal" if name in merged.guided else _METHODS[name]

    def record(law: str, shape: Shape, parameters: tuple[Array, ...]) -> Array:
        if law == "native":
            raise ValueError("the draws of rng.native cannot be checked")
        values = first._draws.draw(law, shape, parameters)
        recorded.append((law, *map(backend.copy, (values, *parameters))))
        return values

    draws = isinstance(first, Random)
    found = merged.call(name, first._through(record) if draws else first, *rest)
    if draws:
        first = [first._through(_replay(each, i, recorded, what)) for i in range(each.layout.count)]
    both = (x[:2] if isinstance(x, Draw) else x for x in (found, each.call(name, first, *rest)))
    map_tree(lambda a, b: _check_close(backend, a, b, what), *both)
    return found


def probe(problem: Problem, batching: Batching, points: Sequence[Point], data: SeriesBatch) -> None:
    """Raise unless the merged model agrees with each row's own, at these points and units."""
    backend, units = problem.backend, 1 if data.lengths is None else len(data.lengths)
    count, settings = (
        max(len(points), units, 2),
        replace(problem.settings, n=_PARTICLES, ess_threshold=0.0, samples_paths=False),
    )
    points = [points[k % len(points)] for k in range(count)]
    with backend.running():
        each = list(map(problem.owners, points))
        check_one_class(each)
        data = data.chosen(backend, [k % units for k in range(count)])._replace(length=data.length)
        layout = problem.layout(each[0], settings, count, data)
        merged = at_once(layout, problem.merged(batching, points, each, _PARTICLES))
        # The merged model may share some state with the models that it was made from.
        own = row_by_row(layout, [problem.placed(problem.owners(x)) for x in points])
        both = Batch(layout, merged, partial(_compared, merged, own))
        run_lockstep(both, make_key(Random(0).native, backend)[0])
