"""Scatter-add on NumPy, where the default estimator spends most of its time."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ._base import Array


def _zeros(rows: Array, size: int) -> Array:
    return np.zeros((len(rows), size), rows.dtype, "F" if len(rows) == 2 else "C")


def _add(out: Array, indices: Array, rows: Array) -> None:
    if len(rows) == 2:
        # Two interleaved rows travel as one complex vector, which halves the index traffic.
        pair = np.complex64 if rows.itemsize == 4 else np.complex128
        out, rows = (np.ascontiguousarray(x.T).view(pair).T for x in (out, rows))
    for target, source in zip(out, rows, strict=True):
        for places in indices:
            np.add.at(target, places, source)


def scatter_mean(indices: Array, rows: Array) -> Array:
    out = _zeros(rows, rows.shape[1])
    _add(out, indices, rows)
    if len(indices) > 1:
        out *= 1 / len(indices)
    return out


def plan(chain: Sequence[Array]) -> list[tuple[Array, int, Callable[..., Array]]]:
    """Drop the columns that nothing reaches, and put first those whose indices are all equal."""
    n = chain[0].shape[1]
    reached, levels = np.ones(n, bool), []
    for indices in chain:
        equal = (indices[1:] == indices[0]).all(axis=0)
        single, several = (reached & equal).nonzero()[0], (reached & ~equal).nonzero()[0]
        targets = (
            indices[:1].take(single, 1).astype(np.intp),
            indices.take(several, 1).astype(np.intp),
        )
        levels.append((np.concatenate([single, several]), targets))
        reached = np.zeros(n, bool)
        for places in targets:
            reached[places] = True
    plans: list[tuple[Array, int, Callable[..., Array]]] = []
    size, position = n, np.arange(n)
    for columns, targets in reversed(levels):
        scatter = partial(_planned, size, *(position.take(x, mode="wrap") for x in targets))
        plans.append((columns, targets[0].shape[1], scatter))
        size = len(columns)
        position[columns] = np.arange(size)
    return plans[::-1]


def _planned(size: int, single: Array, several: Array, rows: Array) -> Array:
    out, split = _zeros(rows, size), single.shape[1]
    _add(out, single, rows[:, :split])
    _add(out, several, rows[:, split:] * (1 / len(several)))
    return out
