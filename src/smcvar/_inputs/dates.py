"""A pandas index as times, whether it holds dates, text or years."""

import importlib
import re
from contextlib import suppress
from itertools import product
from types import ModuleType
from typing import Any

_FIRST_YEAR, _LAST_YEAR = 1500, 2200  # other numbers are more likely row numbers, unless named
_DAYS = ("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%d %b %Y", "%b %d %Y", "%b %Y", "%B %Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S")


def pandas() -> ModuleType:
    """Import pandas, which is installed wherever there is an index to read."""
    return importlib.import_module("pandas")


def is_dated(index: Any) -> bool:
    """Say whether labels are surely times, as numbers and text may be the names of sensors."""
    kind = getattr(index, "inferred_type", "")
    return kind in ("datetime64", "datetime", "date", "period", "timedelta64")


def are_years(numbers: Any) -> bool:
    """Say whether all the numbers lie where a calendar's years are likely to."""
    return bool(((numbers >= _FIRST_YEAR) & (numbers <= _LAST_YEAR)).all())


def as_times(index: Any) -> Any:
    """Return labels as pandas' dates, periods or durations, or as years, or else None."""
    kind = getattr(index, "inferred_type", None)
    if kind in ("integer", "floating"):
        return index if are_years(index) or str(index.name).lower() == "year" else None
    if kind in ("timedelta64", "timedelta"):
        return pandas().TimedeltaIndex(index.to_numpy())
    if kind == "period":
        return index if hasattr(index, "freq") else None  # periods of several lengths have none
    with suppress(ValueError, OverflowError):  # a date out of range
        if kind in ("datetime64", "date"):
            return pandas().DatetimeIndex(index)
        if kind == "datetime":
            return pandas().to_datetime(index, utc=True).tz_localize(None)
        if kind == "string":  # of day first and month first, the more evenly spaced wins
            found: Any = min(parsed_dates(index), key=_unevenness, default=None)
            return found.tz_localize(None) if getattr(found, "tz", None) else found
    return None


def _unevenness(dates: Any) -> Any:
    return 0 if dates.inferred_type == "period" else (dates[1:] - dates[:-1]).std()


def parsed_dates(text: Any) -> list[Any]:
    """List the dates under each format that fits the text. Offsets from UTC give dates in UTC."""
    first, parse, found = str(text[0]), pandas().to_datetime, []
    with suppress(ValueError, OverflowError):
        if re.fullmatch(r"\d{4}-?Q\d", first):
            return [pandas().PeriodIndex(text, freq="Q")]
        dates = parse(text, format="ISO8601", utc=True)
        return [dates if re.search(r":.*[Z+-]", first) else dates.tz_localize(None)]
    spaced = text.str.replace(r"[-/., ]+", " ", regex=True)
    days = (*_DAYS, "%y %m %d") if "-" in first else _DAYS
    for day, clock in product(days, _CLOCKS):
        with suppress(ValueError, OverflowError):
            parse(spaced[:1], format=day + clock)  # most forms fail here, and quickly
            found.append(parse(spaced, format=day + clock))
    return found
