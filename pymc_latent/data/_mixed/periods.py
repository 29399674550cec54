"""Finds the periods of a series of lower frequency, and the row in which each of them ends.

A value belongs to the calendar period that holds its date, if that date is in the period's first or last row. Any other
date could be the start, the middle or the end of a fiscal period, so the user is asked to name the periods.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data._mixed.aggregation import WEIGHTS, Aggregation
from pymc_latent.data._mixed.rows import Positions, RowCalendar, wall_times
from pymc_latent.data.arguments import check_choice
from pymc_latent.data.calendar import DAY

_MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_LETTERS = {3: "Q", 12: "Y"}  # of pandas' frequencies, by their length in months
_MID_MONTH = 15  # a later day does not mark a start


@dataclass(frozen=True)
class AggregateRequest:
    """One entry of a user's `aggregate`. `period` is a number of rows, a pandas frequency, or None to infer it."""

    name: Any
    kind: str
    period: int | str | None

    @staticmethod
    def read(name: Any, given: Any) -> "AggregateRequest":
        kind, period = given if isinstance(given, tuple | list) and len(given) == 2 else (given, None)
        check_choice(kind, f"aggregate[{name!r}]", *WEIGHTS)
        if not (period is None or isinstance(period, str) or (isinstance(period, Integral) and int(period) > 1)):
            raise ValueError(
                f"The period in aggregate[{name!r}] must be a number of rows above 1, or a frequency such as 'Q' or "
                f"'Y-JUN', not {period!r}."
            )
        return AggregateRequest(name, kind, int(period) if isinstance(period, Integral) else period)

    def spelled(self, period: int | str) -> str:
        return f"`aggregate={{{self.name!r}: ({self.kind!r}, {period!r})}}`"


def place_periods(
    request: AggregateRequest, labels: pd.Index, rows: Positions, calendar: RowCalendar, is_apart: bool
) -> tuple[Aggregation, Positions]:
    """Return a series' aggregation, and the position of the last row of the period that each of its `labels` names.

    `rows` are the positions of the rows that hold those labels. `is_apart` says that the series came in a frame with a
    calendar of its own.
    """
    if (periods := _as_periods(request, labels, calendar, is_apart)) is not None:
        last, period = _ends_of_periods(request, periods, calendar)
    elif isinstance(request.period, Integral):
        last, period = rows, int(request.period)
    else:
        period = _spacing(request, labels, rows)
        last = rows + _rows_to_end(request, labels, int(rows[0]), period, calendar, is_apart)
    if (repeats := np.diff(last) == 0).any() or (repeats := np.diff(last) % period != 0).any():
        first, second = labels[repeats.argmax()], labels[repeats.argmax() + 1]
        raise ValueError(
            f"{request.name!r} must have one value in each period of {period} rows, always in the same place, but it "
            f"has values at {first} and {second}. Make the other rows NaN."
        )
    return Aggregation(request.kind, period, int(last[0]) % period, _frequency(calendar, period, int(last[0]))), last


def _as_periods(
    request: AggregateRequest, labels: pd.Index, calendar: RowCalendar, is_apart: bool
) -> pd.PeriodIndex | None:
    """Return the periods that the user named, by a frequency or by the index itself, or None if there are none."""
    dates = wall_times(labels)
    if isinstance(request.period, str):
        if dates is None or not calendar.is_dated:
            raise ValueError(f"The rows of y follow no calendar, so give the period of {request.name!r} in rows.")
        try:
            return dates.to_period(request.period)
        except ValueError as error:
            raise ValueError(f"{request.period!r} in aggregate[{request.name!r}] is no period: {error}") from error
    if is_apart and isinstance(labels, pd.PeriodIndex):
        return labels
    is_daily = is_apart and dates is not None and dates.is_normalized and (np.diff(dates) == DAY).any()
    return dates.to_period("D") if is_daily and dates is not None and request.period is None else None


def _ends_of_periods(
    request: AggregateRequest, periods: pd.PeriodIndex, calendar: RowCalendar
) -> tuple[Positions, int]:
    """Return the last row of each period, and the number of rows that they all have."""
    last, before = (calendar.positions(each.to_timestamp(how="end")) for each in (periods, periods - 1))
    if np.ptp(lengths := last - before):
        raise _uneven(request, f"its periods have from {lengths.min()} to {lengths.max()} rows")
    if lengths[0] < 2:
        raise ValueError(f"The periods of {request.name!r} are no longer than the rows. Leave it out of `aggregate`.")
    if calendar.months and calendar.first_month(last[0] + 1) % 12 != periods[0].end_time.month % 12:
        raise ValueError(f"The periods of {request.name!r} end inside a row of y, so they are no aggregate of rows.")
    return last, int(lengths[0])


def _uneven(request: AggregateRequest, finding: str) -> ValueError:
    return ValueError(
        f"{request.name!r} cannot be aggregated from the rows of y: {finding}, and each must have the same number. "
        "Weeks and days do not divide months, so average the more frequent series to months first. For a value at one "
        "point in time, put it in its row of one frame, with NaN in the others, and leave it out of `aggregate`."
    )


def _spacing(request: AggregateRequest, labels: pd.Index, rows: Positions) -> int:
    """Return the number of rows in a period, as the spacing of a series' values shows it."""
    if rows.size < 2:
        raise ValueError(
            f"{request.name!r} has one value, which does not show its period. Name it, as in {request.spelled('Q')}."
        )
    gaps = np.diff(rows)
    if (period := int(np.gcd.reduce(gaps))) > 1:
        return period
    if gaps.min() > 1:
        raise _uneven(request, f"its values are from {gaps.min()} to {gaps.max()} rows apart")
    raise ValueError(
        f"{request.name!r} is in `aggregate`, but has values in the consecutive rows {labels[gaps.argmin()]} and "
        f"{labels[gaps.argmin() + 1]}. Keep one value in each period, with NaN in the other rows. If all the series "
        "have this frequency, leave `aggregate` out."
    )


def _rows_to_end(
    request: AggregateRequest, labels: pd.Index, first: int, period: int, calendar: RowCalendar, is_apart: bool
) -> int:
    """Return how many rows lie between a series' dates and the ends of their periods. `first` is its first row."""
    months = period * calendar.months
    if not months or 12 % months:  # the calendar has no such periods
        if not is_apart:
            return 0
        named = f"name the periods, as in {request.spelled('W-SUN')}, or " if not months else ""
        raise ValueError(
            f"The place of {request.name!r} is ambiguous: its date {labels[0]} may start or end a period of {period} "
            f"rows. Give it a `PeriodIndex`, or {named}date each value in its last row and pass "
            f"{request.spelled(period)}."
        )
    dates, into_period = wall_times(labels), calendar.first_month(first) % months // calendar.months
    assert dates is not None
    if into_period == period - 1:
        return 0
    if into_period == 0 and dates.day.max() <= _MID_MONTH:
        return period - 1
    by_calendar = f"{request.spelled(_LETTERS[months])} for the calendar's own periods, " if months in _LETTERS else ""
    raise ValueError(
        f"The place of {request.name!r} is ambiguous: its date {labels[0]} is neither at the start nor at the end of a "
        f"calendar period of {months} months. Pass {by_calendar}"
        f"{request.spelled(_frequency(calendar, period, first) or period)} if each period ends at its date, or give "
        "the series a `PeriodIndex`."
    )


def _frequency(calendar: RowCalendar, period: int, last: int) -> str | None:
    """Return pandas' name for quarters or years of which one ends with the row `last`, and None for other periods."""
    if (months := period * calendar.months) not in _LETTERS:
        return None
    month = (calendar.first_month(last + 1) - 1) % months + 12 - months
    return f"{_LETTERS[months]}-{_MONTH_NAMES[month]}"
