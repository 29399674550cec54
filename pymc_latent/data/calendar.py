"""Infers the regular grid on which dates lie: its step, and the hours, weekdays or months that never have data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from pymc_latent.data.labels import number_format
from pymc_latent.data.notices import collected_warnings

DAY, WEEK = pd.Timedelta(days=1), pd.Timedelta(weeks=1)
ROUNDING = 0.02  # the share of a step by which a label may be off; decimal years are often rounded to three places
_FEWEST_DATES = 3
_CHANCES = 3  # an hour, weekday or month with no data on this many occasions is closed, and not just missing
_SPARSEST = 100  # grid points for each date; a finer step shows only the precision of the timestamps
_SATURDAY, _SUNDAY = 5, 6
_SHORTEST_MONTH, _LONGEST_MONTH = 28, 31
_FULL_WEEKS = 4  # the number of whole weeks in every month
_ORIGIN = pd.Timestamp("2000-01-03")

Slot = Callable[[pd.DatetimeIndex], Any]
"""A function that gives each date's place in a cycle, such as its weekday."""
_month, _weekday = attrgetter("month"), attrgetter("day_of_week")


@dataclass(frozen=True)
class Calendar:
    """A regular grid of dates, defined by a time step and by recurring exclusions such as weekends.

    If `local` is true, the step is taken in local clock time, so that midnight stays midnight across daylight saving
    changes. `closed` lists the exclusions as pairs: a function of the date, such as its weekday, and the values of that
    function to leave out, such as Saturday and Sunday.
    """

    step: Any
    local: bool = True
    closed: tuple[tuple[Slot, tuple[Any, ...]], ...] = ()

    def without(self, slot: Slot, places: tuple[Any, ...]) -> "Calendar":
        """Return this grid of dates with a recurring set of dates, such as weekends, excluded.

        `slot` is a function of the date, such as its weekday, and `places` holds the values of that function to
        exclude.
        """
        return replace(self, closed=(*self.closed, (slot, places))) if places else self

    def after(self, last: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        """Return the next `count` dates of the calendar after the date `last`."""
        periods = count + 1
        while len(dates := (dates := self.between(last, periods=periods))[dates > last]) < count:
            periods *= 2
        return dates[:count]

    def holds(self, dates: pd.DatetimeIndex, share: float = 1.0) -> bool:
        """Return whether the given dates are consistent with this regular grid of dates.

        At least the fraction `share` of them must lie on the grid. Of the dates on the grid, at least half must be
        followed by the very next grid point, which rules out a grid that is too fine.
        """
        start = dates[0].tz_localize(None)
        if (dates[-1] - dates[0]) / (_SPARSEST * len(dates)) > start + self.step + self.step - start:
            return False
        places = self.between(dates[0], dates[-1]).get_indexer(dates)
        found = places[places >= 0]
        return bool(len(found) >= share * len(dates) and 2 * np.count_nonzero(np.diff(found) == 1) >= len(found))

    def between(self, first: pd.Timestamp, last: Any = None, periods: int | None = None) -> pd.DatetimeIndex:
        """Return the dates of this grid from `first` to `last`, or over `periods` time steps from `first`.

        Excluded dates, such as weekends, are dropped afterwards, so there may be fewer than `periods` dates.
        """
        if first.tz is None or not self.local:
            dates = pd.date_range(first, last, periods, self.step)
        else:
            wall = pd.date_range(first.tz_localize(None), last and last.tz_localize(None), periods, self.step)
            dates = wall.tz_localize(first.tz, np.ones(len(wall), bool), "shift_forward").unique()
        for slot, closed in self.closed:
            dates = dates[~np.isin(slot(dates), closed)]
        return dates


def find_calendar(dates: pd.DatetimeIndex, period: float | None = None) -> Calendar | None:
    """Infer the calendar, such as monthly or business-daily, that increasing dates follow, allowing for gaps.

    Return None if no regular calendar fits. `period` is the number of observations in the model's seasonal cycle, if it
    has one.
    """
    if len(dates) < _FEWEST_DATES:
        return None if dates.freq is None else from_offset(dates.freq)
    return next((calendar for calendar in _candidates(dates, period) if calendar.holds(dates)), None)


def from_offset(offset: Any) -> Calendar:
    """Return a `Calendar`, the rule for generating a series' successive dates, from a pandas frequency offset.

    Steps of a day or longer follow local time, so they keep the time of day across a daylight-saving change.
    """
    return Calendar(offset, local=not isinstance(offset, offsets.Tick) or isinstance(offset, offsets.Day))


def exact_frequency(dates: pd.DatetimeIndex) -> Any:
    """Return the frequency of evenly spaced dates as a pandas offset, or None if pandas cannot infer one.

    The index's own `freq` is used if it is set. Otherwise the frequency is inferred, which requires that no date be
    skipped.
    """
    if dates.freq is not None or len(dates) < _FEWEST_DATES:
        return dates.freq
    with collected_warnings(Warning):  # pandas announces a change from text to offsets, and either serves
        return pd.tseries.frequencies.to_offset(pd.infer_freq(dates))


def monthly_steps(dates: pd.DatetimeIndex, months: int) -> Iterator[Any]:
    """Yield the pandas offsets of `months` months that match the day of the month on which all the dates fall.

    That day may be a fixed one such as the 15th, the last day of the month, its first or last business day, or a
    weekday such as the third Friday.
    """
    day = _LONGEST_MONTH if dates.is_month_end.all() else int(dates.day.max())
    if (dates.day == np.minimum(day, dates.days_in_month)).all():
        yield pd.DateOffset(months=months, day=day)
    weekday, week = dates[0].weekday(), (dates[0].day - 1) // 7
    steps = [offsets.BMonthBegin(months), offsets.BMonthEnd(months), offsets.LastWeekOfMonth(months, weekday=weekday)]
    steps += [offsets.WeekOfMonth(months, week=week, weekday=weekday)] if week < _FULL_WEEKS else []
    yield from (step for step in steps if all(map(step.is_on_offset, dates)))


def as_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """Convert periods, durations or integers such as 20240131 to a `DatetimeIndex`. Return None for other labels."""
    if isinstance(index, pd.PeriodIndex):
        return pd.DatetimeIndex(index.to_timestamp(), freq=None)
    if isinstance(index, pd.TimedeltaIndex):
        return _ORIGIN + index
    if spelling := number_format(index):
        return pd.to_datetime(index.astype(str), format=spelling)
    return index if isinstance(index, pd.DatetimeIndex) else None


def in_form_of(index: pd.Index, dates: pd.DatetimeIndex) -> pd.Index:
    """Convert dates to the type of the labels `index`: periods, durations or integers. This inverts `as_dates`."""
    if isinstance(index, pd.PeriodIndex):
        return dates.to_period(index.freq)
    if isinstance(index, pd.TimedeltaIndex):
        return dates - _ORIGIN
    return dates.strftime(spelling).astype(int) if (spelling := number_format(index)) else dates


def _candidates(dates: pd.DatetimeIndex, period: float | None) -> Iterator[Calendar]:
    """Yield the regular grids of dates, such as monthly or weekdays only, that might underlie `dates`, likeliest first.

    `period` is the model's seasonal period, if it has one. It decides whether times that never have data, such as
    weekends, stay in the grid as missing observations.
    """
    fixed = list(_fixed_steps(dates))
    # If the seasonal period spans a whole day or week of steps, the hours or days with no data count as rows too.
    for calendar in fixed:
        if period and (calendar.step in (DAY / period, WEEK / period) or _leap_slot(calendar.step, period)):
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
    """Yield evenly spaced grids of times on which the dates might lie, as candidates for the data's frequency.

    A grid's step is the greatest common divisor of the gaps between the dates. For dates with a time zone, the gaps are
    measured both on the wall clock and in elapsed time. That can give two grids, and the one with the longer step comes
    first.
    """
    found = []
    for local in (False, True) if dates.tz else (False,):
        gaps = np.diff((dates.tz_convert(None) if dates.tz and not local else dates.tz_localize(None)).to_numpy())
        step = pd.Timedelta(np.gcd.reduce(gaps.astype(np.int64)).astype(gaps.dtype))
        if (dates[-1] - dates[0]) / (_SPARSEST * len(dates)) <= step:
            found.append(Calendar(step, local))
    yield from sorted(found, key=lambda calendar: (calendar.step, calendar.local == (calendar.step >= DAY)))[::-1]


def _half_months(dates: pd.DatetimeIndex) -> Iterator[Any]:
    """Yield the twice-monthly pandas frequencies that the dates might follow, such as the 1st and 15th of each month.

    Nothing is yielded unless the dates that are neither the first nor the last of their month all fall on the same day
    of the month.
    """
    middles = set(dates.day[~dates.is_month_start & ~dates.is_month_end])
    if len(middles) == 1 and (day := int(middles.pop())) < _SHORTEST_MONTH:
        yield offsets.SemiMonthBegin(day_of_month=day)
        yield offsets.SemiMonthEnd(day_of_month=day)


def _with_closed_months(calendar: Calendar, dates: pd.DatetimeIndex, period: float | None) -> Calendar:
    """Exclude from a monthly grid of dates the months of the year in which there are never data.

    Nothing is excluded if the seasonal `period` spans a full year of steps, since those months are then missing
    observations within the seasonal cycle.
    """
    months = calendar.step.kwds.get("months", calendar.step.n)
    return calendar if period and period * months == 12 else _closing(calendar, dates, _month, period)


def _with_closed_days(calendar: Calendar, dates: pd.DatetimeIndex, period: float | None) -> Calendar:
    """Exclude from a grid of dates the times of day and the weekdays at which there are never data.

    Times that the seasonal `period` counts as part of its cycle stay in the grid, as missing observations. For example,
    daily data with no weekends keep them if the period is 7. Leap days, for a period of 365 days, and week 53, for one
    of 52 weeks, are excluded if they never have data.
    """
    step = calendar.step
    if period and step == WEEK / period:
        return calendar
    if step < DAY and not DAY % step and not (period and step == DAY / period):
        calendar = _closing(calendar, dates, _time_of_day, period)
    if step <= DAY:
        calendar = _closing(calendar, dates, _weekday, period)
        weekends = (calendar.between(dates[0], dates[-1]).day_of_week >= _SATURDAY).any()
        if (dates.day_of_week < _SATURDAY).all() and (weekends or step == DAY):
            calendar = calendar.without(_weekday, (_SATURDAY, _SUNDAY))
    if (leap := _leap_slot(step, period)) and not leap(dates).any():
        calendar = calendar.without(leap, (True,))
    return calendar


def _closing(calendar: Calendar, dates: pd.DatetimeIndex, slot: Slot, period: float | None) -> Calendar:
    """Exclude from a grid of dates the weekdays, months or times of day at which there are never data.

    `slot` is the function that gives a date's weekday, month or time of day. A value is excluded only if the grid
    reaches it on at least three different days, so that a few missing observations are not mistaken for a pattern. One
    day is enough if the number of values that do have data equals the seasonal `period`.
    """
    grid, seen = calendar.between(dates[0], dates[-1]), np.unique(slot(dates))
    empty = grid[~np.isin(slot(grid), seen)]
    chances = pd.Series(empty.tz_localize(None).normalize()).groupby(np.asarray(slot(empty))).nunique()
    closed = tuple(chances.index[chances >= (1 if len(seen) == period else _CHANCES)])
    return calendar.without(slot, closed)


def _leap_slot(step: pd.Timedelta, period: float | None) -> Slot | None:
    """Return a function that marks the dates which would shift a yearly seasonal cycle, or None.

    These are leap days for daily data with a `period` of 365, and week 53 for weekly data with a `period` of 52. Any
    other step and period give None.
    """
    slots: dict[Any, Slot] = {(DAY, 365): _is_leap_day, (WEEK, 52): _is_leap_week}
    return slots.get((step, period))


def _time_of_day(dates: pd.DatetimeIndex) -> Any:
    wall = dates.tz_localize(None)
    return (wall - wall.normalize()).total_seconds()


def _is_leap_day(dates: pd.DatetimeIndex) -> Any:
    return (dates.month == 2) & (dates.day == 29)


def _is_leap_week(dates: pd.DatetimeIndex) -> Any:
    return dates.isocalendar().week.to_numpy(int) == 53
