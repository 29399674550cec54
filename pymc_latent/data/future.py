"""Continues the data's time labels into a forecast, and checks the labels of future regressors against them."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.calendar import ROUNDING, Calendar, as_dates, exact_frequency, find_calendar, in_form_of
from pymc_latent.data.frequency import named_calendar
from pymc_latent.data.labels import are_positions, are_years, is_dated, is_increasing, is_numeric, may_be_row_numbers
from pymc_latent.data.times import check_order, date_readings, plain_labels

_FEWEST_ROW_NUMBERS = 4  # fewer uneven numbers do not show that they count in ones


@dataclass(frozen=True, eq=False)
class Horizon:
    """The time axis of a forecast, which continues the data's time index for `steps` periods.

    `past` is the data's time index, as parsed by `read_times`, and `name` is the name of the time dimension. `freq` is
    the spacing of the times, if the user gave one. `period` is the model's seasonal period, if it has one.
    """

    past: pd.Index
    name: str
    steps: int
    freq: Any = None
    period: float | None = None

    def labels(self, given: Sequence[pd.Index] = ()) -> pd.Index:
        """Return the time labels of the forecast, one for each step ahead.

        By default they are extrapolated from the data's time index. `given` holds the index of each table of future
        regressors. If the data's spacing or `freq` leaves no doubt about the forecast's times, the regressors' times
        must match them, or a `ValueError` is raised. Otherwise the regressors' times are used as the forecast's.
        """
        due, binding = self._continuation()
        for index in given:
            if readings := self._readings(index):
                due, binding = self._agreed(readings, due, binding), True
        if due is None:
            raise ValueError(self._no_spacing())
        return due

    def _agreed(self, readings: list[pd.Index], due: pd.Index | None, binding: bool) -> pd.Index:
        """Return the forecast's time labels, choosing among the possible parsings of future regressors' dates.

        `readings` holds the parsings, such as month-first and day-first. `due` holds the labels extrapolated from the
        data, or None, and `binding` says that the regressors must have exactly those. A parsing that equals `due` is
        preferred. Otherwise a `ValueError` is raised unless exactly one parsing can follow the data.
        """
        found, errors = [], []
        for reading in readings:
            try:
                found.append(self._checked(reading, due, binding))
            except ValueError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        if due is not None and any(labels.equals(due) for labels in found):
            return due
        if len(found) > 1:
            raise ValueError(
                f"The dates of X are ambiguous: they may start at {found[0][0]} or at {found[1][0]}, with the month "
                "or the day first. Convert them with `pd.to_datetime(..., format=...)`, giving their own format."
            )
        return found[0]

    def _continuation(self) -> tuple[pd.Index | None, bool]:
        """Extrapolate the data's time index over the forecast horizon, and say whether the result is certain.

        The labels are None if the data show no regular spacing. The flag is True if the labels are certain enough that
        the index of any future regressors must match them.
        """
        dates = as_dates(self.past)
        if dates is None or (not is_dated(self.past) and isinstance(self.freq, Real)):
            return self._next_numbers()
        if isinstance(self.past, pd.PeriodIndex):
            return self._next_periods(dates), True
        own = find_calendar(dates, self.period)
        calendar = own if self.freq is None else named_calendar(dates, self.freq)
        if calendar is None:
            return (None, False) if is_dated(self.past) else self._next_numbers()
        due = calendar.after(dates[-1], self.steps) if own else _after_uneven(dates, calendar, self.steps)
        if self.period and own is not None and (wrong := due != (seasonal := own.after(dates[-1], self.steps))).any():
            raise ValueError(
                f"`freq` gives {due[wrong][0]} where the season has {seasonal[wrong][0]}, and would shift it. "
                "Leave `freq` out, and drop the dates that you do not need from the forecast."
            )
        complete = not calendar.closed and len(calendar.between(dates[0], dates[-1])) == len(dates)
        binding = self.freq is not None or self.period or complete or exact_frequency(dates) is not None
        return in_form_of(self.past, due), bool(binding)

    def _next_periods(self, dates: pd.DatetimeIndex) -> pd.Index:
        past = self.past
        if self.freq is not None and not _names_period(self.freq, past):
            try:
                return in_form_of(past, named_calendar(dates, self.freq).after(dates[-1], self.steps))
            except ValueError:
                raise ValueError(f"`freq` is {self.freq!r}, but the data are periods of {past.freqstr!r}.") from None
        consecutive = (past[1:] == past[:-1] + 1).all()
        if consecutive or (calendar := find_calendar(dates, self.period)) is None:
            return pd.period_range(past[-1] + 1, periods=self.steps)
        return in_form_of(past, calendar.after(dates[-1], self.steps))

    def _next_numbers(self) -> tuple[pd.Index | None, bool]:
        """Return time labels for the forecast steps, for a series whose index does not hold dates.

        Numeric labels are continued in steps of `freq`, or else at their own spacing. With no `freq` and no regular
        spacing, None is returned in place of the labels. Other labels, such as text, are continued by row numbers.

        The second result says whether the index of any future regressors must match the new labels. It is True if the
        labels are numeric and either are evenly spaced or have a `freq`.
        """
        past, step = self.past, self.freq
        if step is not None and not (isinstance(step, Real) and float(step) > 0):
            raise ValueError(f"{self.name!r} has no dates, so `freq` must be a positive number, not {step!r}.")
        if not is_numeric(past):
            return pd.RangeIndex(len(past), len(past) + self.steps), False
        gaps = np.diff(past) if len(past) > 1 else np.ones(1, past.dtype)
        even = np.allclose(gaps, gaps[0], rtol=1e-6, atol=0)
        if step is None and (step := gaps[0] if even else _usual_step(past, gaps)) is None:
            return None, False
        return pd.Index(past[-1] + step * np.arange(1, self.steps + 1)), even or self.freq is not None

    def _no_spacing(self) -> str:
        if not is_dated(self.past):
            return f"The labels of {self.name!r} are unevenly spaced. Pass their step as `freq`."
        return (
            f"The dates of {self.name!r} show no frequency. Pass `freq`, such as 'D', 'B', 'W' or 'MS', "
            "or a `pandas.DateOffset`."
        )

    def _readings(self, given: pd.Index) -> list[pd.Index]:
        """Parse the index of future regressors as times comparable with the data's, and list each possible parsing.

        There can be two, if the order of day and month is ambiguous. The list is empty if the labels are not such
        times; the regressors' rows are then matched to the forecast's steps by position.
        """
        given, past = plain_labels(given, "X"), self.past
        if are_positions(given):
            return []
        dates = date_readings(given)
        if is_dated(past):
            by_year = are_years(given) and given.dtype.kind in "iu" and _is_yearly(past)
            return [pd.PeriodIndex(given.astype(str), freq="Y")] if by_year else dates
        if are_years(past) and past.dtype.kind in "iu" and dates and _is_yearly(dates[0]):
            return [pd.Index(reading.year, dtype=past.dtype) for reading in dates]
        if _are_times(past) and is_numeric(given) and (_are_times(given) or not are_years(past)):
            return [given]
        if dates and not any(map(is_increasing, dates)):
            check_order(dates[0], "X", sortable=is_dated(given))
        if is_numeric(given) and is_numeric(past) and (are_years(given) or given.min() > past[-1]):
            check_order(given, "X")
        return []

    def _checked(self, given: pd.Index, due: pd.Index | None, binding: bool) -> pd.Index:
        """Check the times of future regressors, `given`, and return the time labels to use for the forecast.

        The times must increase and start after the data end, or a `ValueError` is raised. `due` holds the labels
        extrapolated from the data, or None. If `binding` is set, the times must also match `due`, which is returned.
        Otherwise the regressors' own times are returned.
        """
        check_order(given, "X", sortable=False)
        given = _like(self.past, given, due)
        if given[0] <= self.past[-1]:
            raise ValueError(f"X must start after the data, which end at {self.past[-1]}, not at {given[0]}.")
        if due is None or not binding:
            return given
        wrong = given != due if is_dated(due) else np.abs(given - due) > ROUNDING * (due[0] - self.past[-1])
        if wrong.any():
            raise ValueError(
                f"X has the {'date' if is_dated(due) else 'time'} {given[wrong][0]} where the forecast has "
                f"{due[wrong][0]}. Give X one row for each of the times from {due[0]} to {due[-1]}."
            )
        return due


def _after_uneven(dates: pd.DatetimeIndex, calendar: Calendar, steps: int) -> pd.DatetimeIndex:
    """Return the next `steps` dates of a regular grid, for a forecast from data with unevenly spaced dates.

    If the last observation falls shortly before a grid date, as when a holiday brought it forward, it is taken to stand
    for that date. The forecast then starts at the grid date after that one.
    """
    due = calendar.after(dates[-1], steps + 1)
    early = len(dates) > 1 and 2 * (due[0] - dates[-1]) < min(due[1] - due[0], (dates[1:] - dates[:-1]).min())
    return due[1:] if early else due[:-1]


def _are_times(index: pd.Index) -> bool:
    return is_numeric(index) and not may_be_row_numbers(index)


def _is_yearly(index: pd.Index) -> bool:
    return not isinstance(index, pd.TimedeltaIndex) and index.year.is_unique


def _names_period(freq: Any, periods: pd.PeriodIndex) -> bool:
    try:
        return bool(pd.Period(periods[-1], freq=freq).freq == periods.freq)
    except (TypeError, ValueError):
        return False


def _usual_step(past: pd.Index, gaps: np.ndarray) -> Any:
    """Infer the spacing of numeric time labels that are evenly spaced apart from some missing ones.

    `gaps` holds the differences between consecutive labels. Return None if they show no such spacing.
    """
    if may_be_row_numbers(past) and len(past) >= _FEWEST_ROW_NUMBERS:
        return np.gcd.reduce(gaps)
    counts = np.rint(gaps / gaps.min())
    if 2 * np.count_nonzero(counts == 1) <= len(gaps) or not np.allclose(gaps / gaps.min(), counts, rtol=ROUNDING):
        return None
    return gaps.sum() / counts.sum() if past.dtype.kind == "f" else gaps.min()


def _like(past: pd.Index, given: pd.Index, due: pd.Index | None) -> pd.Index:
    """Convert the dates of future regressors, `given`, to the type and time zone of the data's dates, `past`."""
    if not is_dated(past):
        return given
    if isinstance(past, pd.PeriodIndex) and isinstance(given, pd.DatetimeIndex):
        return given.tz_localize(None).to_period(past.freq)
    if isinstance(past, pd.DatetimeIndex) and isinstance(given, pd.PeriodIndex):
        if 2 * past.tz_localize(None).to_period(given.freq).duplicated().sum() >= len(past):
            raise ValueError(f"X has the period {given[0]}, which spans several rows. Give it one row for each step.")
        if due is not None and due.tz_localize(None).to_period(given.freq).equals(given):
            return due
        return given.to_timestamp().tz_localize(past.tz)
    zone, other = getattr(past, "tz", None), getattr(given, "tz", None)
    periods_differ = isinstance(past, pd.PeriodIndex) and past.dtype != given.dtype
    if type(past) is not type(given) or periods_differ or (zone is None) != (other is None):
        raise ValueError(f"The dates of X are {given.dtype}, but those of the data are {past.dtype}.")
    return given if zone is None else given.tz_convert(zone)
