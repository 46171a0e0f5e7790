"""Checks that time labels agree with taking each row as the next step, and with each other."""

import importlib
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import combinations, product
from types import ModuleType
from typing import Any

from .._backend import Array
from .tables import library_of, time_labels

_EVIDENT_SHARE = 0.6  # of the gaps must be about the usual one, for there to be a frequency
_ABOUT = 0.15  # months and shifted holidays differ from the usual gap by less
_SKIP = 1.5  # times the usual gap: nearer to two steps than to one
_LONGEST_CLOSURE = 11  # days, of a market over its longest holiday
_FIRST_YEAR, _LAST_YEAR = 1500, 2200  # other numbers are more likely row numbers, unless named
_DECIMALS = 9  # labels that agree to this many differ only by rounding
_ROUNDING = 1e-4  # of a step; labels such as 1990.083333 are regular to within this
_DAYS = ("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%d %b %Y", "%b %d %Y", "%b %Y", "%B %Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S")
_UNIT_OF_TIME = "year|quarter|season|month|week|day|date|hour|minute|second|time|period"


def time_problem(observations: Any, inputs: Any = None, are_times: bool = False) -> str | None:
    """Say what is wrong with the time labels, if anything. With `inputs`, gaps are allowed.

    Numbers other than years count as times only if the caller knows that they `are_times`.
    """
    ours, theirs = list(_labelled(observations, "observations")), _labelled(inputs, "inputs")
    for _, part, labels in ours:
        if problem := _wrong_axis(part) or _wrong_order(labels, inputs is None, are_times):
            return problem
    indexes: dict[str, Any] = {}
    for name, _, labels in (*ours, *theirs):
        # The columns of one table have one index, which is compared with the rest only once.
        if labels is not None and not any(map(labels.is_, indexes.values())):
            indexes[name] = labels
    for (name, labels), (other_name, others) in combinations(indexes.items(), 2):
        # The inputs of a forecast go on after the data.
        if (t := _first_difference(labels[: len(others)], others[: len(labels)])) is not None:
            return (
                f"Rows are matched by position, but at step {t} {name} is labelled {labels[t]} and "
                f"{other_name} is labelled {others[t]}. Use reindex() first."
            )
    return None


def carried_on(labels: Any, ahead: int, inputs: Any) -> Any:
    """Return the labels of the data and of so many further steps, or None if those are unknown."""
    if not ahead or library_of(labels) != "pandas":
        return None if ahead else labels
    pandas, theirs = _pandas(), time_labels(inputs)
    if getattr(theirs, "inferred_type", None) == labels.inferred_type and theirs[0] == labels[0]:
        return theirs
    if labels.inferred_type == "string" and (labels := _parsed(labels)) is None:
        return None
    if labels.inferred_type in ("date", "datetime64"):  # a calendar's steps may differ in length
        labels = pandas.DatetimeIndex(labels)
        if step := labels.freq or pandas.DatetimeIndex(labels, freq="infer").freq:
            later = pandas.date_range(labels[-1], periods=ahead + 1, freq=step, name=labels.name)
            return labels.append(later[1:])
    is_periods = labels.inferred_type == "period"
    if len(labels) < 2 or not (is_periods or labels.dtype.kind in "iufmM"):
        return None
    places = labels.asi8 if is_periods else labels
    gaps = places[1:] - places[:-1]
    if not (abs(gaps - gaps[0]) <= abs(gaps[0]) * _ROUNDING).all():
        return None
    step = labels[1] - labels[0]
    if labels.dtype.kind == "f":  # one gap's rounding would add up
        step = (labels[-1] - labels[0]) / len(gaps)
    later = [labels[-1] + k * step for k in range(1, ahead + 1)]
    return labels.append(pandas.Index(later, name=labels.name))


def _pandas() -> ModuleType:
    return importlib.import_module("pandas")


def _labelled(x: Any, name: str) -> Iterator[tuple[str, Any, Any]]:
    """Yield the name of each part, the part, and its labels as a pandas index or None."""
    if isinstance(x, Mapping):
        for key, part in x.items():
            yield from _labelled(part, f"{name}[{key!r}]")
    else:
        labels = time_labels(x)
        yield name, x, _time_level(labels) if library_of(labels) == "pandas" else None


def _time_level(index: Any) -> Any:
    """Return the one level of a MultiIndex that tells its steps apart, or else the whole index."""
    levels = _varying_levels(index)
    if len(levels) == 1:
        return levels[0]
    return next((x for x in levels if x.is_unique and _as_times(x) is not None), index)


def _varying_levels(index: Any) -> list[Any]:
    return [x for x in map(index.get_level_values, range(index.nlevels)) if x.nunique() > 1]


def _is_panel(index: Any) -> bool:
    """Say whether a MultiIndex has a level of units, and is no calendar such as (year, month)."""
    for place, level in enumerate(_varying_levels(index)):
        divides_first = (
            place and level.name is None and re.fullmatch(r"Q?\d+|Jan\w*", str(level[0]))
        )
        is_named_time = re.search(_UNIT_OF_TIME, str(level.name), re.IGNORECASE)
        if not (divides_first or is_named_time) and _as_times(level) is None:
            return True
    return False


def unit_level(index: Any) -> int:
    """Return the level of a MultiIndex that names the units: the first, unless it is time."""

    def is_time(level: Any) -> bool:
        words = re.split(r"[\W_]+", str(level.name).lower())
        return _is_dated(level) or any(re.fullmatch(f"t|({_UNIT_OF_TIME})s?", x) for x in words)

    return int(is_time(index.levels[0]) and not is_time(index.levels[1]))


def _as_times(index: Any) -> Any:
    """Return labels as pandas' dates, periods or durations, or as years, or else None."""
    pandas, kind = _pandas(), getattr(index, "inferred_type", None)
    if kind in ("integer", "floating"):
        are_years = ((index >= _FIRST_YEAR) & (index <= _LAST_YEAR)).all()
        return index if are_years or str(index.name).lower() == "year" else None
    if kind in ("timedelta64", "timedelta"):
        return pandas.TimedeltaIndex(index.to_numpy())
    if kind == "period":
        return index
    with suppress(ValueError, OverflowError):  # text that is no date, or a date out of range
        if kind in ("datetime64", "date"):
            return pandas.DatetimeIndex(index)
        if kind == "datetime":
            return pandas.to_datetime(index, utc=True).tz_localize(None)
        if kind == "string":
            return _parsed(index)
    return None


def _parsed(text: Any) -> Any:
    """Read text as dates. Of day first and month first, the more evenly spaced reading wins."""
    pandas, readings = _pandas(), []
    if re.fullmatch(r"\d{4}-?Q\d", str(text[0])):
        return pandas.PeriodIndex(text, freq="Q")
    with suppress(ValueError):
        return pandas.to_datetime(text, format="ISO8601", utc=True).tz_localize(None)
    spaced = text.str.replace(r"[-/., ]+", " ", regex=True)
    for day, clock in product(_DAYS, _CLOCKS):
        with suppress(ValueError):
            pandas.to_datetime(spaced[:1], format=day + clock)  # most forms fail here, and quickly
            readings.append(pandas.to_datetime(spaced, format=day + clock))
    return min(readings, key=lambda dates: (dates[1:] - dates[:-1]).std(), default=None)


def _first_difference(labels: Any, others: Any) -> int | None:
    """Return the first step at which two sets of labels disagree, if they can be compared."""
    for one, other in (labels, others), (others, labels):
        if one.equals(_pandas().RangeIndex(len(one))) and set(one) != set(other):
            return None  # a default index says nothing, unless the other is a shuffle of it
    if labels.dtype == others.dtype and labels.equals(others):
        return None
    wrong = [
        (one != other) & ((one == one) | (other == other))  # two absent labels agree
        for one, other in _on_one_scale(labels, others)
    ]
    return int(wrong[0].argmax()) if wrong and all(x.any() for x in wrong) else None


def _on_one_scale(labels: Any, others: Any) -> list[tuple[Any, Any]]:
    """Return each way of writing both sets of labels alike. They agree if one way does."""
    times = _as_times(labels), _as_times(others)
    for fine, coarse in times, times[::-1]:
        if not hasattr(fine, "year") or coarse is None:
            continue
        if coarse.inferred_type == "integer":
            return [(fine.year, coarse)]
        if fine.inferred_type == "datetime64" and coarse.inferred_type == "period":
            return [(fine.tz_localize(None).to_period(coarse.freq), coarse)]
        if getattr(fine, "tz", None) and getattr(coarse, "tz", False) is None:
            # Dates without a zone may be in local time, or in UTC.
            return [(fine.tz_localize(None), coarse), (fine.tz_convert(None), coarse)]
    one, other = (labels, others) if any(x is None for x in times) else times
    if {one.inferred_type, other.inferred_type} <= {"integer", "floating"}:
        return [(one.to_numpy(float).round(_DECIMALS), other.to_numpy(float).round(_DECIMALS))]
    if one.inferred_type != other.inferred_type or one.nlevels != other.nlevels:
        return []
    if one.dtype.kind not in "mM":  # pd.NA cannot be compared
        one, other = (x.to_flat_index().to_numpy(object, na_value=None) for x in (one, other))
    return [(one, other)]


def _is_dated(index: Any) -> bool:
    """Say whether labels are surely times, as numbers and text may be the names of sensors."""
    kind = getattr(index, "inferred_type", "")
    return kind in ("datetime64", "datetime", "date", "period", "timedelta64")


def _wrong_axis(x: Any) -> str | None:
    """Return a message if an xarray object has an axis of time that is not its first."""
    if library_of(x) != "xarray":
        return None
    timed = [name for name in x.dims if name == "time" or _is_dated(x.indexes.get(name))]
    if not timed or timed[0] == x.dims[0]:
        return None
    return (
        f"The first axis of the observations is taken as time, but it is {x.dims[0]!r}. "
        f"Use observations.transpose({timed[0]!r}, ...)."
    )


def _wrong_order(labels: Any, regular: bool, are_times: bool) -> str | None:
    """Say where the labels start again, run backward or repeat, or if `regular` where they skip."""
    if labels is None or len(labels) < 2:
        return None
    opening = "Each row of the observations is taken as the next step, but"
    if labels.nlevels > 1 and _is_panel(labels):
        return (
            f"{opening} their index, with the levels {list(labels.names)}, seems to stack several "
            "series. Wrap them in smcvar.Panel for a likelihood or a fit, or filter one at a time."
        )
    dates = labels if are_times and labels.dtype.kind in "iuf" else _as_times(labels)
    if dates is None:
        return None
    dates = dates.to_timestamp() if dates.inferred_type == "period" else dates
    if dates.dtype.kind in "mM":
        gaps = ((dates[1:] - dates[:-1]) / _pandas().Timedelta(days=1)).to_numpy()
    else:
        gaps = dates[1:].to_numpy(float) - dates[:-1].to_numpy(float)

    def first(wrong: Array, what: str, cure: str) -> str:
        t = int(wrong.argmax()) + 1
        return (
            f"{opening} at step {t} the dates {what}, from {labels[t - 1]} to {labels[t]}. {cure}"
        )

    if (gaps < 0).any():
        parse = "to_datetime() and " if labels.inferred_type == "string" else ""
        return first(gaps < 0, "run backward", f"Use {parse}sort_index().")
    if (gaps == 0).any():
        return first(gaps == 0, "repeat", "Merge the rows of one date, or give each a column.")
    usual = sorted(gaps)[(len(gaps) - 1) // 2]
    if not regular or (abs(gaps / usual - 1) < _ABOUT).mean() < _EVIDENT_SHARE:
        return None
    skips = (gaps > _SKIP * usual) & ~_closures(dates, gaps, usual)
    cure = "Put NaN in the absent rows, as asfreq() or reindex() does, or give the gaps as inputs=."
    return first(skips, "skip", cure) if skips.any() else None


def _closures(dates: Any, gaps: Array, usual: float) -> Array:
    """Mark the gaps in which a market or an office is shut: weekends, holidays and nights."""
    if not hasattr(dates, "day_of_week") or usual > 1 + _ABOUT:
        return gaps < 0
    short = gaps <= _LONGEST_CLOSURE
    if usual > 1 - _ABOUT:
        return short & (len(set(dates.day_of_week)) < 7)
    # Within a day, a closure is a gap that ends at the hour of opening, day after day.
    dates = dates.tz_localize(None)  # some zones have days without a midnight
    hours = (dates - dates.normalize()).to_numpy()
    opening = (hours[1:] == hours.min()) & (gaps > _SKIP * usual)
    new_days = (dates[1:].normalize() != dates[:-1].normalize()).sum()
    return short & opening & (2 * opening.sum() > new_days)
