"""Maps parameters within their bounds to the unbounded coordinates in which `fit` searches."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .._backend import is_number
from .._inputs.parameters import Layout, check_count, checked_values

MOST_NUMBERS = 30  # their quadratic has 496 terms, which a few thousand runs can pin down
_LARGEST_EXPONENT = 700.0  # exp overflows at 710


class Coordinate(NamedTuple):
    """A map to the real line: the logarithm for one bound, the logit for two, or else none."""

    name: str
    low: float
    high: float

    @property
    def is_bounded(self) -> bool:
        return self.low > -math.inf or self.high < math.inf

    def position(self, value: float) -> float:
        """Return the coordinate of a value, which rises with it."""
        above = math.log(value - self.low) if self.low > -math.inf else 0.0
        below = math.log(self.high - value) if self.high < math.inf else 0.0
        return above - below if self.is_bounded else value

    def value(self, position: float) -> float:
        """Return the parameter's value at a coordinate, or NaN at NaN."""
        if not self.is_bounded:
            return float(position)
        rising = math.exp(min(max(position, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))
        if self.high == math.inf:
            return self.low + rising
        if self.low == -math.inf:
            return self.high - 1 / rising
        width = self.high - self.low
        if rising < 1:  # measure from the nearer bound, to keep the digits
            return self.low + width / (1 + 1 / rising)
        return self.high - width / (1 + rising)

    def inward(self, position: float) -> int:
        """Return the sign of a step away from the nearer bound, or 0 if there is none."""
        value = self.value(position)
        return (1 if value - self.low < self.high - value else -1) if self.is_bounded else 0

    def slope(self, position: float) -> float:
        """Return the derivative of the value by the coordinate."""
        value = self.value(position)
        gaps = [x for x in (value - self.low, self.high - value) if x < math.inf]
        return math.prod(gaps) / (self.high - self.low if len(gaps) == 2 else 1)


def checked_coordinates(start: Any, bounds: Any) -> tuple[Layout, list[Coordinate], list[float]]:
    """Check `start` and `bounds`, and return their layout, coordinates and the start's numbers."""
    start = checked_values(start, "start")
    layout = Layout({name: x.shape for name, x in start.items()})
    check_count("fit", layout.shapes, MOST_NUMBERS)
    bounds = {} if bounds is None else dict(bounds.items()) if hasattr(bounds, "items") else bounds
    if not isinstance(bounds, Mapping):
        raise TypeError(
            f"bounds must be a dict of pairs, such as {{'phi': (-1, 1)}}, got {bounds!r}."
        )
    if unknown := [name for name in bounds if name not in start]:
        raise ValueError(f"bounds has {unknown[0]!r}, which is not among {list(start)}.")
    each = [_checked_bounds(name, bounds.get(name)) for name, x in start.items() for _ in x.flat]
    values = layout.row(start)
    for x, value in zip(each, values, strict=True):
        if not x.low < value < x.high:
            raise ValueError(
                f"start[{x.name!r}] has the value {value}, but must lie strictly inside its bounds "
                f"{bounds[x.name]}."
            )
    coordinates = [x._replace(name=name) for x, name in zip(each, layout.entries, strict=True)]
    return layout, coordinates, values


def _checked_bounds(name: str, pair: Any) -> Coordinate:
    ends = (None, None) if pair is None else tuple(pair) if hasattr(pair, "__iter__") else ()
    if len(ends) == 2 and all(x is None or is_number(x) for x in ends):
        low = -math.inf if ends[0] is None else float(ends[0])
        high = math.inf if ends[1] is None else float(ends[1])
        if low < high:
            return Coordinate(name, low, high)
    raise ValueError(
        f"bounds[{name!r}] must be (low, high) with low < high, and None for no bound, got "
        f"{pair!r}."
    )
