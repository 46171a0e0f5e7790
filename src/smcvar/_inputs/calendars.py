"""The time labels of a forecast.

A wrong date is worse than none. So labels go on only if every calendar that fits them agrees on
what comes next.
"""

import math
from contextlib import suppress
from typing import Any

from .dates import are_years, pandas, parsed_dates

_ROUNDING = 1e-4  # of a step; labels such as 1990.083333 are regular to within this
# Dates are often written as numbers that begin with the year. These go by the count of digits.
_FORMATS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_PARTS_OF_A_YEAR = {5: {"quarter": 4}, 6: {"month": 12, "week": 52}, 7: {"day": 365}}


def continued(labels: Any, ahead: int) -> Any:
    """Return a pandas index with so many more labels, or None if it is irregular or ambiguous."""
    if labels.nlevels > 1 or labels.hasnans:
        return None
    if labels.inferred_type == "string":
        if labels.str.isdecimal().all() and not are_years(labels.str[:4].astype(float)):
            return None  # pandas would read a count such as "1001" as a year
        if all(x[:4].isdecimal() and x[5:] == f"{(int(x[:4]) + 1) % 100:02}" for x in labels):
            return None  # and a season such as "2010-11" as a month
        candidates = [continued(dates, ahead) for dates in parsed_dates(labels)]
        return _unanimous([x for x in candidates if x is not None])
    if labels.inferred_type in ("date", "datetime64"):
        with suppress(Exception):  # the clocks skip or repeat that hour; each pandas has its error
            return _dates(pandas().DatetimeIndex(labels), ahead)
        return None
    if labels.dtype.kind in "iuf":
        return _numbers(labels if labels.dtype.kind == "f" else labels.astype("int64"), ahead)
    return _evenly(labels, ahead) if hasattr(labels, "freq") or labels.dtype.kind == "m" else None


def _unanimous(candidates: list[Any]) -> Any:
    agree = candidates and all(x is not None and x.equals(candidates[0]) for x in candidates)
    return candidates[0] if agree else None


def _evenly(labels: Any, ahead: int) -> Any:
    """Go on by the one gap that the labels have."""
    places = labels.asi8 if labels.inferred_type == "period" else labels
    gaps = places[1:] - places[:-1]
    if not len(gaps) or not (abs(gaps - gaps[0]) <= abs(gaps[0]) * _ROUNDING).all():
        return None
    step = labels[1] - labels[0]
    if labels.dtype.kind == "f":  # one gap's rounding would add up
        step = (labels[-1] - labels[0]) / len(gaps)
    return _appended(labels, [labels[-1] + k * step for k in range(1, ahead + 1)])


def _appended(labels: Any, later: Any) -> Any:
    return labels.append(pandas().Index(later, name=labels.name))


def _dates(dates: Any, ahead: int) -> Any:
    """Go on by the calendar. Months come before days, as a few may happen to be equally long."""
    months, offsets = _evenly(12 * dates.year + dates.month, ahead), pandas().offsets
    is_monthly = months is not None and months[0] != months[1] and len(set(dates.time)) == 1
    if not dates.freq and is_monthly and (dates.is_month_end.all() or dates.day.nunique() == 1):
        day = 31 if dates.is_month_end.all() else int(dates.day[0])  # clipped to each month's last
        counts = (months[-ahead:] - months[-ahead - 1]).tolist()
        return _appended(dates, [dates[-1] + offsets.DateOffset(months=k, day=day) for k in counts])
    if step := dates.freq or pandas().DatetimeIndex(dates, freq="infer").freq:
        return _appended(dates, pandas().date_range(dates[-1], periods=ahead + 1, freq=step)[1:])
    return _evenly(dates, ahead)


def _numbers(labels: Any, ahead: int) -> Any:
    """Go on by the calendar if the numbers spell dates, as 202012 and 2020.12 do."""
    if not abs(labels).max() < math.inf:
        return None
    scales = (10, 100) if labels.dtype.kind == "f" and are_years(labels) else (1,)
    values, candidates = labels.to_numpy(float), []
    scale = next((x for x in scales if abs(values * x - (values * x).round()).max() < _ROUNDING), 0)
    codes = pandas().Index((values * scale).round(), name=labels.name)
    digits = len(f"{codes[0]:.0f}")
    if digits in _FORMATS | _PARTS_OF_A_YEAR and are_years(codes // 10 ** (digits - 4)):
        candidates = _coded_dates(codes := codes.astype("int64"), digits, ahead)
    if candidates and scale > 1 and (decimals := _evenly(codes, ahead)) is not None:
        candidates.append(decimals)  # 2020.4 may be a plain fraction of a year
    if (found := _unanimous(candidates)) is None:
        return None if candidates else _evenly(labels, ahead)
    return _appended(labels, (found[-ahead:] / scale).astype(labels.dtype))


def _coded_dates(codes: Any, digits: int, ahead: int) -> list[Any]:
    """List how each calendar that the codes fit goes on, with None where that is not known."""
    if form := _FORMATS.get(digits):
        with suppress(ValueError):
            found = _dates(pandas().to_datetime(codes.astype(str), format=form), ahead)
            return [None if found is None else found.strftime(form).astype("int64")]
        return []
    base, calendars, candidates = 10 ** (digits - 4), _PARTS_OF_A_YEAR[digits], []
    years, parts = codes // base, codes % base
    named = [count for word, count in calendars.items() if word in str(codes.name).lower()]
    for count in named or calendars.values():
        varies = count > 12  # some years have one more week or day, and calendars differ on which
        if parts.min() < 1 or parts.max() > count + varies:
            continue
        places = _evenly(years * count + parts - 1, ahead)
        if places is not None:
            found = places // count * base + places % count + 1
            is_unsure = varies and parts.nunique() > 1 and found[-1] // base != years[-1]
            candidates.append(None if is_unsure else found)
    return candidates
