"""Do the dates of the observations agree with taking each row as the next step?"""

import sys
from typing import Any

_EVIDENT_SHARE = 0.6  # of the gaps must be about the usual one, for there to be a frequency
_ABOUT = 0.15  # months and shifted holidays differ from the usual gap by less
_SKIP = 1.5  # times the usual gap: nearer to two steps than to one
_LONGEST_CLOSURE = 11  # days, of a market over its longest holiday


def time_order_problem(observations: Any) -> str | None:
    """What is wrong with the time labels of a pandas or xarray object, if anything."""
    library, pandas = type(observations).__module__.partition(".")[0], sys.modules.get("pandas")
    if pandas is None or library not in ("pandas", "xarray"):
        return None
    if library == "pandas":
        dates = _dates(pandas, getattr(observations, "index", None))
    else:
        names = list(observations.dims)
        labels = [_dates(pandas, observations.indexes.get(name)) for name in names]
        timed = [n for n, x in zip(names, labels, strict=True) if x is not None or n == "time"]
        if timed and timed[0] != names[0]:
            return (
                f"The first axis of the observations is taken as time, but it is {names[0]!r}. "
                f"Use observations.transpose({timed[0]!r}, ...)."
            )
        dates = labels[0] if labels else None
    problem = None if dates is None or len(dates) < 2 else _problem(pandas, dates)
    return problem and f"Each row of the observations is taken as the next step, but {problem}"


def _dates(pandas: Any, index: Any) -> Any:
    """The index as dates or durations, or None if it is neither."""
    kind = getattr(index, "inferred_type", None)
    if kind == "period":
        return index.to_timestamp()
    if kind in ("date", "datetime"):
        return pandas.to_datetime(index, utc=kind == "datetime")
    return index if kind in ("datetime64", "timedelta64") else None


def _problem(pandas: Any, dates: Any) -> str | None:
    gaps = ((dates[1:] - dates[:-1]) / pandas.Timedelta(days=1)).to_numpy()

    def first(wrong: Any, what: str, cure: str) -> str:
        t = int(wrong.argmax()) + 1
        return f"at step {t} the dates {what}, from {dates[t - 1]} to {dates[t]}. {cure}"

    if (gaps < 0).any():
        return first(gaps < 0, "run backward", "Use sort_index().")
    if (gaps == 0).any():
        return first(gaps == 0, "repeat", "Merge the rows of one date, or give each a column.")
    usual = sorted(gaps)[(len(gaps) - 1) // 2]
    if (abs(gaps / usual - 1) < _ABOUT).mean() < _EVIDENT_SHARE:
        return None
    skips = (gaps > _SKIP * usual) & ~_closures(dates, gaps, usual)
    cure = "Put NaN in the absent rows, as asfreq() does."
    return first(skips, "skip", cure) if skips.any() else None


def _closures(dates: Any, gaps: Any, usual: float) -> Any:
    """Which gaps are those of a market or an office: weekends, holidays and nights."""
    if not hasattr(dates, "day_of_week") or usual > 1 + _ABOUT:
        return gaps < 0
    short = gaps <= _LONGEST_CLOSURE
    if usual > 1 - _ABOUT:
        return short & (len(set(dates.day_of_week)) < 7)
    # Within a day, a closure is a gap that ends at the hour of opening, day after day.
    hours = (dates - dates.normalize()).to_numpy()
    opening = (hours[1:] == hours.min()) & (gaps > _SKIP * usual)
    new_days = (dates[1:].normalize() != dates[:-1].normalize()).sum()
    return short & opening & (2 * opening.sum() > new_days)
