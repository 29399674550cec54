"""The regular calendar of a model's rows: which row holds a date, and the labels of rows beyond the data."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_latent.data.calendar import Calendar, as_dates, find_calendar, in_form_of, monthly_steps
from pymc_latent.data.labels import is_numeric

Positions = NDArray[np.int64]
_SHORTEST_MONTH = pd.Timedelta(days=25)  # from one month's last business day to the next


def wall_times(index: pd.Index) -> pd.DatetimeIndex | None:
    """Return dates on the local clock, and periods by their start. The result is None for other labels."""
    dates = as_dates(index)
    return None if dates is None else dates.tz_localize(None)


def month_numbers(dates: pd.DatetimeIndex) -> Positions:
    """Number the months of `dates` consecutively, so that every January is a multiple of 12."""
    return dates.tz_localize(None).to_numpy().astype("datetime64[M]").astype(np.int64) + 12 * 1970


class RowCalendar:
    """The regular sequence of rows on which the increasing labels `index` lie. Position 0 is the first of them.

    `months` is the length of a row in months, or 0 if it is not a whole number of them. Labels that follow no calendar
    are taken as consecutive rows.
    """

    def __init__(self, index: pd.Index) -> None:
        self.index, self.dates, self.months = index, wall_times(index), 0
        if isinstance(index, pd.PeriodIndex):
            bounds = pd.period_range(index[0], periods=2).to_timestamp()
            self.months = int(np.diff(month_numbers(bounds))[0]) if bounds.is_month_start.all() else 0
        elif self.dates is not None and len(index) > 1 and (self.dates[1:] - self.dates[:-1]).min() >= _SHORTEST_MONTH:
            gaps = np.diff(month_numbers(self.dates))
            self.months = int(np.gcd.reduce(gaps)) if gaps.all() else 0

    @cached_property
    def _calendar(self) -> Calendar | None:
        if (dates := as_dates(self.index)) is None:
            return None
        if self.months:
            return Calendar(next(monthly_steps(dates, self.months), pd.DateOffset(months=self.months)))
        return find_calendar(dates)

    @property
    def is_dated(self) -> bool:
        """Whether the rows follow a calendar, so that any date belongs to one of them."""
        return self._calendar is not None

    def first_month(self, row: Any) -> Any:
        """Return the number of the month with which each position in `row` begins, if rows are whole months."""
        assert self.dates is not None
        first = int(month_numbers(self.dates[:1])[0])
        into_row = 0 if isinstance(self.index, pd.PeriodIndex) else first % self.months
        return first - into_row + self.months * row

    def positions(self, times: pd.DatetimeIndex) -> Positions:
        """Return the position of the row that holds each of the wall-clock `times`.

        A row of whole months holds any date in them. Any other holds the times from its own up to the next row's.
        """
        if self.months:
            return (month_numbers(times) - self.first_month(0)) // self.months
        reach = len(self.index)
        while (grid := wall_times(self.labels(-reach, 2 * reach))) is not None and len(times):
            if grid[0] <= times.min() and times.max() < grid[-1]:
                return np.searchsorted(grid, times, side="right") - 1 - reach
            reach *= 2
        return np.zeros(0, np.int64)

    @cached_property
    def own_positions(self) -> Positions:
        """The positions of the labels `index`, which may skip some rows."""
        if self._calendar is None or self.dates is None:
            return np.arange(len(self.index))
        if self.months:
            return self.positions(self.dates)
        dates = as_dates(self.index)
        assert dates is not None
        return self._calendar.between(dates[0], dates[-1]).get_indexer(dates)

    def labels(self, start: int, stop: int) -> pd.Index:
        """Return the labels of the positions from `start` up to `stop`, which may lie before or after `index`.

        Where labels such as text cannot be continued, the result is the positions themselves.
        """
        index, wanted = self.index, np.arange(start, stop)
        if ((own := pd.Index(self.own_positions).get_indexer(wanted)) >= 0).all():
            return index[own[0] : own[-1] + 1] if own.size else index[:0]
        if isinstance(index, pd.PeriodIndex) and (self.months or self._has_own_step):
            return pd.period_range(index[0] + start, periods=wanted.size, name=index.name)
        if self._calendar is not None:
            labels = in_form_of(index, self._dates_at(self._calendar, wanted)).to_series()
            labels.iloc[own >= 0] = index[own[own >= 0]]
            return pd.Index(labels).rename(index.name)
        steps = np.diff(index) if is_numeric(index) else np.zeros(0)
        if steps.size and np.allclose(steps, steps[0]):
            return pd.Index(index[0] + steps[0] * wanted, name=index.name)
        return pd.RangeIndex(start, stop)

    @property
    def _has_own_step(self) -> bool:
        """Whether periods follow one another, as days do, and business days do not."""
        return bool(self.index[0] + int(self.own_positions[-1]) == self.index[-1])

    def _dates_at(self, calendar: Calendar, positions: Positions) -> pd.DatetimeIndex:
        dates = as_dates(self.index)
        assert dates is not None
        first, before = dates[0], max(-int(positions[0]), 0)
        earlier, steps = dates[:0], before
        while len(earlier) < before:
            begin = (first.tz_localize(None) - steps * calendar.step).tz_localize(first.tz, True, "shift_forward")
            earlier = calendar.between(begin if calendar.local else first - steps * calendar.step, first)
            earlier, steps = earlier[earlier < first], 2 * steps
        later = calendar.after(first, max(int(positions[-1]), 0))
        return earlier[len(earlier) - before :].append([dates[:1], later])[before + positions]
