"""Scatter-add on NumPy, where the default estimator spends most of its time."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ._base import Array


def _zeros(rows: Array, size: int) -> Array:
    return np.zeros((len(rows), size), rows.dtype, "F" if len(rows) == 2 else "C")


def _vectors(rows: Array) -> Array:
    """Two interleaved rows travel as one complex vector, which halves the index traffic."""
    if len(rows) != 2:
        return rows
    return np.ascontiguousarray(rows.T).view("c8" if rows.itemsize == 4 else "c16").T


def scatter_mean(indices: Array, rows: Array) -> Array:
    return _scatter(rows.shape[1], indices[0, :0], indices, rows)


def _scatter(size: int, single: Array, several: Array, rows: Array) -> Array:
    """The first columns go whole to `single`, and the rest in equal shares to `several`."""
    out, split = _zeros(rows, size), len(single)
    for target, source in zip(_vectors(out), _vectors(rows), strict=True):
        for places in several:
            np.add.at(target, places, source[split:])
        if len(several) > 1:
            parts = target.view(rows.dtype)
            parts *= 1 / len(several)
        if split:
            np.add.at(target, single, source[:split])
    return out


def plan(chain: Sequence[Array]) -> list[tuple[Array, int, Callable[..., Array]]]:
    """Drop the columns that nothing reaches, and put first those whose indices are all equal."""
    n = chain[0].shape[1]
    reached, levels = np.ones(n, bool), []
    for indices in chain:
        equal = (indices[1:] == indices[0]).all(axis=0)
        single, several = (reached & equal).nonzero()[0], (reached & ~equal).nonzero()[0]
        targets = (
            indices[0].take(single, mode="wrap").astype(np.intp),
            indices.take(several, 1, mode="wrap").astype(np.intp),
        )
        levels.append((np.concatenate([single, several]), targets))
        if len(levels) < len(chain):
            reached = np.zeros(n, bool)
            for places in targets:
                reached[places] = True
    plans: list[tuple[Array, int, Callable[..., Array]]] = []
    size, position = n, np.empty(n, np.intp)
    for columns, targets in reversed(levels):
        if plans:
            position[plans[-1][0]] = np.arange(size)
            targets = position.take(targets[0], mode="wrap"), position.take(targets[1], mode="wrap")
        plans.append((columns, len(targets[0]), partial(_scatter, size, *targets)))
        size = len(columns)
    return plans[::-1]
