"""Holds many independent series that share their parameters."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

from .._backend import is_array
from .tables import library_of
from .times import unit_level


class Panel:
    """A panel is independent series, called units, whose model has the same parameters.

    It takes the place of the observations in `log_likelihood`, `fit` and `posterior`. Its
    log-likelihood is the sum over the units. Time counts from 0 in each. ``panel[key]`` is the
    observations of one unit, for the functions that take a single series.

    Parameters
    ----------
    series : list, dict, or pandas object indexed by unit and time
        The observations of each unit, in any form that `particle_filter` takes. They may differ
        in length, and have gaps. A unit without any observation adds nothing.
    inputs : list, dict or pandas object, optional
        The inputs of each unit, in the same way. What is constant for a unit may be a single
        number in its dict, or come from a pandas table with one row for each unit.

    Attributes
    ----------
    inputs : dict or None
        The inputs of each unit, by its key, with a row for each step.

    Examples
    --------
    >>> panel = smcvar.Panel({"north": [0.3, 1.1, None, 0.8], "south": [-0.4, 0.2]})
    >>> len(panel), panel["south"]
    (2, [-0.4, 0.2])
    """

    def __init__(self, series: Any, inputs: Any = None) -> None:
        self._series = _by_unit(series, "series")
        if not self._series:
            raise ValueError("The panel is empty. Give it the series of at least one unit.")
        self.inputs: dict[Hashable, Any] | None = None
        if inputs is not None:
            given = _by_unit(inputs, "inputs")
            if lacking := [key for key in self if key not in given]:
                raise ValueError(f"Unit {lacking[0]!r} has observations, but no inputs.")
            if spare := [key for key in given if key not in self._series]:
                raise ValueError(f"Unit {spare[0]!r} has inputs, but is not among the series.")
            self.inputs = {key: _repeated(given[key], steps_in(self[key])) for key in self}

    def __getitem__(self, key: Hashable) -> Any:
        if key not in self._series:
            raise KeyError(f"The panel has no unit {key!r}. Its first is {next(iter(self))!r}.")
        return self._series[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __repr__(self) -> str:
        lengths = sorted(map(steps_in, self._series.values()))
        steps = lengths[0] if lengths[0] == lengths[-1] else f"{lengths[0]} to {lengths[-1]}"
        return f"Panel({len(self)} unit{'s' * (len(self) > 1)} of {steps} steps)"


def refuse_panel(observations: object) -> None:
    """Raise if a function for one series was given many."""
    if isinstance(observations, Panel):
        raise TypeError(
            "This takes one series, and not a Panel. Take one unit, such as "
            f"panel[{next(iter(observations))!r}], with its panel.inputs."
        )


def steps_in(x: Any) -> int:
    """Count the rows of a unit's observations."""
    if isinstance(x, Mapping):
        return max(map(steps_in, x.values()), default=0)
    return x.shape[0] if getattr(x, "shape", None) else len(x) if isinstance(x, list | tuple) else 0


def _by_unit(x: Any, name: str) -> dict[Hashable, Any]:
    if library_of(x) == "pandas" and x.index.nlevels > 1:
        level = unit_level(x.index)
        if x.index.get_level_values(level).hasnans:
            raise ValueError(f"Some rows of {name} have no unit in their index.")
        groups = x.groupby(level=level, sort=False, observed=True)
        units = {key: part.droplevel(level) for key, part in groups}
    elif library_of(x) == "pandas" and name == "inputs" and x.index.is_unique:
        return x.to_dict("index") if x.ndim == 2 else x.to_dict()
    elif isinstance(x, Mapping):
        units = dict(x)
    elif isinstance(x, list | tuple):
        units = dict(enumerate(x))
    elif is_array(x) and x.ndim > (name == "series"):
        units = {i: x[i, ...] for i in range(x.shape[0])}
    else:
        raise TypeError(
            f"A panel's {name} must be a list or dict with an entry for each unit, or a pandas "
            f"object indexed by unit and time, as by set_index(['unit', 'time']). Got a "
            f"{type(x).__name__}."
        )
    if name == "series" and (lone := [key for key, y in units.items() if _is_number(y)]):
        raise TypeError(f"Unit {lone[0]!r} of the panel must be a series, got {units[lone[0]]!r}.")
    return units


def _is_number(x: Any) -> bool:
    return isinstance(x, int | float) or (is_array(x) and x.ndim == 0)


def _repeated(x: Any, steps: int) -> Any:
    """Give each constant among a unit's inputs a row for every step."""
    if isinstance(x, Mapping):
        return {key: _repeated(part, steps) for key, part in x.items()}
    return [x] * steps if _is_number(x) else x
