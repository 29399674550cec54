"""Turns the `freq` argument of a forecast into a regular grid of dates that lines up with the data's dates.

For example, a weekly frequency stays on the data's weekday, and a monthly one on their day of the month.
"""

from typing import Any

import pandas as pd
from pandas import offsets

from pymc_latent.data.calendar import Calendar, find_calendar, from_offset, monthly_steps

_STARTS = {offsets.MonthBegin: 1, offsets.QuarterBegin: 3, offsets.YearBegin: 12}
_ENDS = {offsets.MonthEnd: 1, offsets.QuarterEnd: 3, offsets.YearEnd: 12}
_AGREEING = 0.9  # the share of dates that must lie on the grid; a holiday calendar may exclude a few that have data


def named_calendar(dates: pd.DatetimeIndex, freq: Any) -> Calendar:
    """Return the grid of dates that the user's `freq` asks for. Raise a `ValueError` if it contradicts the dates."""
    try:
        offset = pd.tseries.frequencies.to_offset(freq)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The dates cannot be continued with the frequency {freq!r}: {error}") from error
    if (last := dates[-1].tz_localize(None)) + offset <= last:
        raise ValueError(f"`freq` must move forward in time, but it is {freq!r}.")
    anchored = "-" in freq if isinstance(freq, str) else offset.kwds.get("weekday") is not None
    step = _on_own_day(dates, offset, anchored)
    own = find_calendar(dates)
    if step is None or (own is not None and not from_offset(step).holds(dates, _AGREEING)):
        recent = ", ".join(dates[-3:].astype(str))
        way_out = "Name the spacing that they have" if own is None else "Leave it out to keep their own calendar"
        raise ValueError(f"`freq` is {freq!r}, which contradicts the dates of the data, ending {recent}. {way_out}.")
    return from_offset(step)


def _on_own_day(dates: pd.DatetimeIndex, offset: Any, anchored: bool) -> Any:
    """Adapt a weekly or monthly pandas offset so that it stays on the data's weekday or day of the month.

    `anchored` says that the user's frequency names a day itself, as "W-MON" does. Return None if the offset insists on
    a day other than the data's.
    """
    if isinstance(offset, offsets.Week) and dates.day_of_week.nunique() == 1:
        return None if anchored and not offset.is_on_offset(dates[-1]) else offsets.Week(offset.n)
    if isinstance(offset, offsets.Week) and not anchored:  # a holiday may have moved some dates
        counts = dates.day_of_week.value_counts(normalize=True)
        return offsets.Week(offset.n, weekday=int(counts.idxmax())) if counts.max() >= _AGREEING else offset
    months = _months(offset)
    own = next(monthly_steps(dates, months), None) if months else None
    if own is None or (type(offset) is not pd.DateOffset and all(map(offset.is_on_offset, dates))):
        return offset
    kind = type(offset)
    other_end = (kind in _STARTS and dates.is_month_end.all()) or (kind in _ENDS and dates.is_month_start.all())
    return None if anchored or other_end else own


def _months(offset: Any) -> int:
    """Return the length of a pandas offset in months, or 0 if it is not a whole number of months."""
    if type(offset) is pd.DateOffset and set(offset.kwds) <= {"months", "years"}:
        return int(offset.n * (offset.kwds.get("months", 0) + 12 * offset.kwds.get("years", 0)))
    return int(offset.n * (_STARTS | _ENDS).get(type(offset), 0))
