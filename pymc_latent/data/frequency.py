"""A frequency that the user names, fitted to the data's own day of the week or month."""

from typing import Any

import pandas as pd
from pandas import offsets

from pymc_latent.data.calendar import Calendar, find_calendar, from_offset, monthly_steps

_STARTS = {offsets.MonthBegin: 1, offsets.QuarterBegin: 3, offsets.YearBegin: 12}
_ENDS = {offsets.MonthEnd: 1, offsets.QuarterEnd: 3, offsets.YearEnd: 12}
_AGREEING = 0.9  # of the dates; a list of holidays may name a few days on which there are data


def named_calendar(dates: pd.DatetimeIndex, freq: Any) -> Calendar:
    """The calendar that `freq` asks for. Refuses one that contradicts the dates."""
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
    """The offset moved to the day that all dates share, if they share one. None if it insists on another."""
    if isinstance(offset, offsets.Week) and dates.day_of_week.nunique() == 1:
        return None if anchored and not offset.is_on_offset(dates[-1]) else offsets.Week(offset.n)
    if isinstance(offset, offsets.Week) and not anchored:  # a holiday may have moved some dates
        counts = dates.day_of_week.value_counts(normalize=True)
        return offsets.Week(offset.n, weekday=int(counts.idxmax())) if counts.max() >= _AGREEING else offset
    months = _months(offset)
    own = next(monthly_steps(dates, months), None) if months else None
    if own is None or (type(offset) is not pd.DateOffset and all(map(offset.is_on_offset, dates))):
        return offset
    other_end = (
        dates.is_month_end.all() if type(offset) in _STARTS else type(offset) in _ENDS and dates.is_month_start.all()
    )
    return None if anchored or other_end else own


def _months(offset: Any) -> int:
    """The length of an offset of whole months, or 0."""
    if type(offset) is pd.DateOffset and set(offset.kwds) <= {"months", "years"}:
        return int(offset.n * (offset.kwds.get("months", 0) + 12 * offset.kwds.get("years", 0)))
    return int(offset.n * (_STARTS | _ENDS).get(type(offset), 0))
