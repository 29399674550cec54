"""The grid on which dates lie: a step, and the hours, weekdays or months that are always closed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.labels import number_format
from pymc_latent.data.notices import collected_warnings

_DAY, _WEEK = pd.Timedelta(days=1), pd.Timedelta(weeks=1)
_FEWEST_DATES = 3
_CHANCES = 3  # a slot that was empty this often is closed, and not just missed
_SPARSEST = 100  # steps of a grid for each date, beyond which the step is only the precision of a clock
_SATURDAY, _SUNDAY = 5, 6
_SHORTEST_MONTH, _LONGEST_MONTH = 28, 31
_FULL_WEEKS = 4  # that every month has
_ORIGIN = pd.Timestamp("2000-01-03")

Slot = Callable[[pd.DatetimeIndex], Any]
"""Gives each date its place in a cycle, such as its weekday."""


@dataclass(frozen=True)
class Calendar:
    """`local` says that the step is taken on the wall clock, so that midnight stays midnight in summer time."""

    step: Any
    local: bool = True
    closed: tuple[tuple[Slot, tuple[Any, ...]], ...] = ()

    def between(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        return self._range(first, last=last)

    def after(self, last: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        periods = count + 1
        while len(dates := (dates := self._range(last, periods=periods))[dates > last]) < count:
            periods *= 2
        return dates[:count]

    def holds(self, dates: pd.DatetimeIndex, share: float = 1.0) -> bool:
        """Whether this share of the dates is on the grid, and most are one step after the one before."""
        start = dates[0].tz_localize(None)
        if (dates[-1] - dates[0]) / (_SPARSEST * len(dates)) > start + self.step + self.step - start:
            return False
        places = self.between(dates[0], dates[-1]).get_indexer(dates)
        found = places[places >= 0]
        return bool(len(found) >= share * len(dates) and 2 * np.count_nonzero(np.diff(found) == 1) >= len(found))

    def _range(self, first: pd.Timestamp, last: Any = None, periods: int | None = None) -> pd.DatetimeIndex:
        if first.tz is None or not self.local:
            dates = pd.date_range(first, last, periods, self.step)
        else:
            wall = pd.date_range(first.tz_localize(None), last and last.tz_localize(None), periods, self.step)
            dates = wall.tz_localize(first.tz, np.ones(len(wall), bool), "shift_forward").unique()
        for slot, closed in self.closed:
            dates = dates[~np.isin(slot(dates), closed)]
        return dates


def find_calendar(dates: pd.DatetimeIndex, period: float | None = None) -> Calendar | None:
    """The calendar of increasing dates, some of which may be absent. `period` is that of a season, in rows."""
    if len(dates) < _FEWEST_DATES:
        return None if dates.freq is None else from_offset(dates.freq)
    return next((calendar for calendar in _candidates(dates, period) if calendar.holds(dates)), None)


def from_offset(offset: Any) -> Calendar:
    return Calendar(offset, local=not isinstance(offset, pd.offsets.Tick) or isinstance(offset, pd.offsets.Day))


def exact_frequency(dates: pd.DatetimeIndex) -> Any:
    """The offset that pandas knows or infers, where no date is absent."""
    if dates.freq is not None or len(dates) < _FEWEST_DATES:
        return dates.freq
    with collected_warnings(Warning):  # pandas announces a change from text to offsets, and either serves
        return pd.tseries.frequencies.to_offset(pd.infer_freq(dates))


def monthly_steps(dates: pd.DatetimeIndex, months: int) -> Iterator[Any]:
    """Steps of some months that keep a day which all the dates share: the 15th, the last, the third Friday."""
    day = _LONGEST_MONTH if dates.is_month_end.all() else int(dates.day.max())
    if (dates.day == np.minimum(day, dates.days_in_month)).all():
        yield pd.DateOffset(months=months, day=day)
    weekday, week = dates[0].weekday(), (dates[0].day - 1) // 7
    steps = [
        pd.offsets.BMonthBegin(months),
        pd.offsets.BMonthEnd(months),
        pd.offsets.LastWeekOfMonth(months, weekday=weekday),
    ]
    steps += [pd.offsets.WeekOfMonth(months, week=week, weekday=weekday)] if week < _FULL_WEEKS else []
    yield from (step for step in steps if all(map(step.is_on_offset, dates)))


def as_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """Periods, durations and numbers such as 20240131 as dates, so that one calendar serves them all."""
    if isinstance(index, pd.PeriodIndex):
        return pd.DatetimeIndex(index.to_timestamp(), freq=None)
    if isinstance(index, pd.TimedeltaIndex):
        return _ORIGIN + index
    if spelling := number_format(index):
        return pd.to_datetime(index.astype(str), format=spelling)
    return index if isinstance(index, pd.DatetimeIndex) else None


def in_form_of(index: pd.Index, dates: pd.DatetimeIndex) -> pd.Index:
    """The inverse of `as_dates`."""
    if isinstance(index, pd.PeriodIndex):
        return dates.to_period(index.freq)
    if isinstance(index, pd.TimedeltaIndex):
        return dates - _ORIGIN
    return dates.strftime(spelling).astype(int) if (spelling := number_format(index)) else dates


def _candidates(dates: pd.DatetimeIndex, period: float | None) -> Iterator[Calendar]:
    """The likeliest first."""
    fixed = list(_fixed_steps(dates))
    # A season of one day or one week tells that its closed hours or days are rows too.
    for calendar in fixed:
        if period and (calendar.step in (_DAY / period, _WEEK / period) or _leap_slot(calendar.step, period)):
            yield _with_closed_days(calendar, dates, period)
    if dates.freq is not None:
        yield from_offset(dates.freq)
    gaps = np.diff(12 * dates.year + dates.month)
    monthly = list(monthly_steps(dates, int(np.gcd.reduce(gaps)))) if gaps.all() else []
    calendars = [_with_closed_months(Calendar(step), dates, period) for step in monthly]
    yield from (calendar for calendar in calendars if "day" in calendar.step.kwds)
    if (frequency := exact_frequency(dates)) is not None:
        yield from_offset(frequency)
    yield from calendars
    yield from (Calendar(step) for step in _half_months(dates))
    yield from (_with_closed_days(calendar, dates, period) for calendar in fixed)


def _fixed_steps(dates: pd.DatetimeIndex) -> Iterator[Calendar]:
    """The longest step that divides every gap, by the wall clock and by elapsed time: the longer first."""
    found = []
    for local in (False, True) if dates.tz else (False,):
        gaps = np.diff((dates.tz_convert(None) if dates.tz and not local else dates.tz_localize(None)).to_numpy())
        step = pd.Timedelta(np.gcd.reduce(gaps.astype(np.int64)).astype(gaps.dtype))
        if (dates[-1] - dates[0]) / (_SPARSEST * len(dates)) <= step:
            found.append(Calendar(step, local))
    yield from sorted(found, key=lambda calendar: (calendar.step, calendar.local == (calendar.step >= _DAY)))[::-1]


def _half_months(dates: pd.DatetimeIndex) -> Iterator[Any]:
    middles = set(dates.day[~dates.is_month_start & ~dates.is_month_end])
    if len(middles) == 1 and (day := int(middles.pop())) < _SHORTEST_MONTH:
        yield pd.offsets.SemiMonthBegin(day_of_month=day)
        yield pd.offsets.SemiMonthEnd(day_of_month=day)


def _with_closed_months(calendar: Calendar, dates: pd.DatetimeIndex, period: float | None) -> Calendar:
    months = calendar.step.kwds.get("months", calendar.step.n)
    return calendar if period and period * months == 12 else _closing(calendar, dates, _month, period)


def _with_closed_days(calendar: Calendar, dates: pd.DatetimeIndex, period: float | None) -> Calendar:
    step = calendar.step
    if period and step == _WEEK / period:
        return calendar
    if step < _DAY and not _DAY % step and not (period and step == _DAY / period):
        calendar = _closing(calendar, dates, _time_of_day, period)
    if step <= _DAY:
        calendar = _closing(calendar, dates, _weekday, period)
        weekends = (calendar.between(dates[0], dates[-1]).day_of_week >= _SATURDAY).any()
        if (dates.day_of_week < _SATURDAY).all() and (weekends or step == _DAY):
            calendar = replace(calendar, closed=(*calendar.closed, (_weekday, (_SATURDAY, _SUNDAY))))
    if (leap := _leap_slot(step, period)) and not leap(dates).any():
        calendar = replace(calendar, closed=(*calendar.closed, (leap, (True,))))
    return calendar


def _closing(calendar: Calendar, dates: pd.DatetimeIndex, slot: Slot, period: float | None) -> Calendar:
    """Close the slots that the dates never fill. One chance is enough if the others make up a season."""
    grid, seen = calendar.between(dates[0], dates[-1]), np.unique(slot(dates))
    empty = grid[~np.isin(slot(grid), seen)]
    chances = pd.Series(empty.tz_localize(None).normalize()).groupby(np.asarray(slot(empty))).nunique()
    closed = tuple(chances.index[chances >= (1 if len(seen) == period else _CHANCES)])
    return replace(calendar, closed=(*calendar.closed, (slot, closed))) if closed else calendar


def _leap_slot(step: pd.Timedelta, period: float | None) -> Slot | None:
    """What data leave out so that each year has as many rows as their season."""
    slots: dict[Any, Slot] = {(_DAY, 365): _is_leap_day, (_WEEK, 52): _is_leap_week}
    return slots.get((step, period))


def _month(dates: pd.DatetimeIndex) -> Any:
    return dates.month


def _weekday(dates: pd.DatetimeIndex) -> Any:
    return dates.day_of_week


def _time_of_day(dates: pd.DatetimeIndex) -> Any:
    wall = dates.tz_localize(None)
    return (wall - wall.normalize()).total_seconds()


def _is_leap_day(dates: pd.DatetimeIndex) -> Any:
    return (dates.month == 2) & (dates.day == 29)


def _is_leap_week(dates: pd.DatetimeIndex) -> Any:
    return dates.isocalendar().week.to_numpy(int) == 53
