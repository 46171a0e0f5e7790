"""Named parameters, which may be numbers or arrays, as one vector θ for a search or a sampler."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._backend import HOST, Array, Backend, Shape, from_container, to_host


@dataclass(frozen=True)
class Layout:
    """The order and shapes of the parameters in a row, and the backend of the model's arrays."""

    shapes: dict[str, Shape]
    backend: Backend = HOST
    whole: tuple[str, ...] = ()
    """The parameters that are integers."""

    @property
    def entries(self) -> list[str]:
        """Name each number of the row, such as "phi" or "b[0]"."""
        return [
            f"{name}[{', '.join(map(str, place))}]" if shape else name
            for name, shape in self.shapes.items()
            for place in itertools.product(*map(range, shape))
        ]

    def split(self, rows: Array) -> dict[str, Array]:
        """Cut the last axis of an array on the host into the parameters, in their shapes."""
        found, start = {}, 0
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            found[name], start = rows[..., start:stop].reshape((*rows.shape[:-1], *shape)), stop
        return found

    def typed(self, rows: Array) -> dict[str, Array]:
        """Do as `split`, and make integers of the parameters that are."""
        return {k: x.astype(int) if k in self.whole else x for k, x in self.split(rows).items()}

    def placed(self, x: Array) -> Array:
        """Move floats or integers to the backend."""
        return self.backend.asarray(x, self.backend.wide_integer if x.dtype.kind == "i" else None)

    def named(self, row: Sequence[float] | Array) -> dict[str, Any]:
        """Return a row as `make_model` takes it: Python's numbers, and arrays on the backend."""
        parts = self.typed(HOST.xp.array(row, dtype=float))
        return {name: self.placed(x) if x.ndim else x.item() for name, x in parts.items()}

    def row(self, named: Mapping[str, Any]) -> list[float]:
        """Return the numbers of some named parameters, in the order of the entries."""
        return [float(x) for name in self.shapes for x in to_host(named[name]).reshape(-1)]


def checked_values(given: Any, what: str) -> dict[str, Array]:
    """Return a dict or pandas Series of finite numbers and arrays, as arrays on the host."""
    given = dict(given.items()) if hasattr(given, "items") else given
    if not isinstance(given, Mapping) or not given or not all(isinstance(x, str) for x in given):
        raise TypeError(f"{what} must be a dict of numbers, such as {{'phi': 0.9}}, got {given!r}.")
    found = {}
    for name, value in given.items():
        found[name] = to_host(from_container(value, f"{what}[{name!r}]")[0]).astype(float)
        if not (found[name].size and HOST.xp.isfinite(found[name]).all()):
            raise TypeError(
                f"{what}[{name!r}] must be a finite number or an array of them, got {value!r}."
            )
    return found


def check_count(function: str, shapes: Mapping[str, Shape], most: int) -> None:
    """Refuse more numbers than an analysis can handle."""
    if (count := sum(map(math.prod, shapes.values()))) > most:
        raise ValueError(
            f"{function} takes at most {most} numbers in all, got {count}. Fix some of them in "
            "make_model."
        )
