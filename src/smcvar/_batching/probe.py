"""Finds out whether a merged model does, on each row, exactly what that row's own model does.

A few tiny filters run in lockstep. Each call goes to the merged model, whose random draws are
recorded, and then to each filter's own model, which gets its share of the same draws. The laws of
the draws and the results must all agree. So a binomial draw is no harder to check than a normal.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from .._backend import Array, Backend, Draws, Random, Shape, map_tree
from .._inputs import states
from .batched import Cloud, Owners, at_once, row_by_row

PARTICLES = 13  # a prime, so that no other axis of the model is likely to be as long as the cloud


class MismatchError(Exception):
    """The merged model gave other numbers than a filter's own, without raising any error."""


class _Tape(Draws):
    """Hands every draw to a function ``draw(law, shape, parameters)``."""

    def __init__(self, backend: Backend, draw: Callable[[str, Shape, tuple[Array, ...]], Array]):
        self.backend, self._draw = backend, draw

    def native(self) -> Any:
        raise ValueError("the draws of rng.native cannot be checked")

    def normal(self, shape: Shape) -> Array:
        return self._draw("normal", shape, ())

    def uniform(self, shape: Shape) -> Array:
        return self._draw("uniform", shape, ())

    def gamma(self, concentration: Array) -> Array:
        return self._draw("gamma", tuple(concentration.shape), (concentration,))

    def poisson(self, rate: Array) -> Array:
        return self._draw("poisson", tuple(rate.shape), (rate,))

    def binomial(self, count: Array, probability: Array) -> Array:
        return self._draw("binomial", tuple(count.shape), (count, probability))

    def random(self, like: Random) -> Random:
        """Return a generator that draws through this tape."""
        random = Random._from_key(like._key, self.backend)
        random._draws = self
        return random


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


def _replay(cloud: Cloud, row: int, recorded: list[tuple[Any, ...]], name: str) -> _Tape:
    """Make the tape that gives one filter its share of each recorded draw, in turn."""
    backend, left = cloud.backend, deque(recorded)

    def draw(law: str, shape: Shape, parameters: tuple[Array, ...]) -> Array:
        drawn, values, *given = left.popleft() if left else (None, backend.zeros(()))
        for axis in range(len(shape)):
            whole = (*shape[:axis], cloud.filters * cloud.n, *shape[axis + 1 :])
            if drawn == law and shape[axis] == cloud.n and tuple(values.shape) == whole:
                share = (*[slice(None)] * axis, slice(row * cloud.n, (row + 1) * cloud.n), ...)
                for merged, own in zip(given, parameters, strict=True):
                    _check_close(backend, merged[share], own, name)
                return backend.copy(values[share])
        raise MismatchError(f"{name} does not make one draw for each particle")

    return _Tape(backend, draw)


def compared(
    cloud: Cloud,
    merged: Owners,
    each: Sequence[Owners],
    role: str,
    name: str,
    *arguments: Any,
    **u: Any,
) -> Any:
    """Make a call both at once and row by row, and raise `MismatchError` if the two differ."""
    backend, what = cloud.backend, f"{role}.{name}"
    first, second = ([states.copy(backend, x) for x in arguments] for _ in range(2))
    recorded: list[tuple[Any, ...]] = []
    if isinstance(rng := arguments[0], Random):

        def record(law: str, shape: Shape, parameters: tuple[Array, ...]) -> Array:
            values = getattr(rng._draws, law)(*(parameters or (shape,)))
            recorded.append((law, *map(backend.copy, (values, *parameters))))
            return values

        first[0] = _Tape(backend, record).random(rng)
    found = at_once(cloud, merged, role, name, *first, **states.copy(backend, u))
    found = states.copy(backend, found)
    if isinstance(rng, Random):
        second[0] = [_replay(cloud, i, recorded, what).random(rng) for i in range(cloud.filters)]
    wanted = row_by_row(cloud, each, role, name, *second, **u)
    map_tree(lambda a, b: _check_close(backend, a, b, what), found, wanted)
    return found
