"""Finds which rows of a time series a user's label refers to, such as a `start` date.

A date label stands for a whole period: "2024-07" is all of July. It selects the rows whose timestamps lie in that
period. If there are none, it selects the row whose own period contains it. So in monthly data, 15 July finds July's
row, whether that row is dated the 1st or the 31st.
"""

import contextlib
import datetime
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_latent.data.arguments import plain
from pymc_latent.data.calendar import DAY, ROUNDING, WEEK, as_dates
from pymc_latent.data.containers import read_table
from pymc_latent.data.labels import FIRST_YEAR, are_years, is_dated, is_increasing, is_numeric, number_format
from pymc_latent.data.notices import collected_warnings
from pymc_latent.data.text_dates import label_period, read_text
from pymc_latent.data.times import read_times

_INSTANT = pd.Timedelta(1, "ns")
_MONTH_EDGE = 4  # days; the first or last business day of a month is this near to its edge


class Span(NamedTuple):
    """An interval of time, from `begin` up to but not including `begin + length`."""

    begin: pd.Timestamp
    length: pd.Timedelta


def locate(rows: pd.Index, label: Any, name: str) -> slice:
    """Return the slice of positions of the rows that a label, such as a date, a month or a year, names.

    A label that falls between rows gives an empty slice at that place. `name` is the argument's, for error messages.
    """
    label = plain(label)
    known = f"which run from {rows[0]} to {rows[-1]}"
    if not (is_increasing(rows) and (is_dated(rows) or is_numeric(rows))):
        if label not in rows or not rows.is_unique:
            raise ValueError(f"`{name}` is {label!r}, which is not one of the labels of y, {known}.")
        return slice(position := int(rows.get_loc(label)), position + 1)
    if isinstance(label, str) and len(read_text([label])) > 1:
        raise ValueError(f"`{name}` is {label!r}, which may have the day or the month first. Write it as YYYY-MM-DD.")
    has_years = isinstance(rows, pd.DatetimeIndex | pd.PeriodIndex)
    if has_years and isinstance(label, int) and FIRST_YEAR <= label < len(rows) and not rows.year.is_unique:
        raise ValueError(f"`{name}` is {label}, which may be a year or a position. Write a year as '{label}'.")
    try:
        return _locate(rows, label)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"`{name}` is {label!r}, which is not a label like those of y, {known}.") from None


def locate_within(rows: pd.Index, label: Any, name: str) -> slice:
    """Return the slice of rows that a label names. Raise a `ValueError` if it is before or after all the rows."""
    found = locate(rows, label, name)
    if found.stop == 0 or found.start == len(rows):
        raise ValueError(f"`{name}` is {label}, outside the data, which run from {rows[0]} to {rows[-1]}.")
    return found


def as_read(y: Any, label: Any) -> Any:
    """Return the date that one of the row labels of `y` stands for, parsed together with all its other labels.

    Text such as 01/11/2023 is ambiguous alone, but the other labels may settle the order of day and month. `label` is
    returned unchanged if it is not a text or tuple label of `y`, or if the labels are not dates.
    """
    given = read_table(y, "y").index
    if given is None or not isinstance(label, str | tuple) or label not in given.tolist():
        return label
    with collected_warnings():  # they were given when y was read
        times = read_times(given, "y")
    return times[given.tolist().index(label)] if is_dated(times) else label


def select_rows(rows: pd.Index, labels: Any, name: str) -> NDArray[np.intp]:
    """Return the positions of the rows selected by a label, a list of labels, a mask, or an inclusive slice."""
    positions = np.arange(len(rows))
    if isinstance(labels, slice):
        first = None if labels.start is None else locate(rows, labels.start, name).start
        stop = None if labels.stop is None else locate(rows, labels.stop, name).stop
        return positions[first : stop : labels.step]
    labels = labels.to_numpy()[()] if hasattr(labels, "dims") else labels
    if not pd.api.types.is_list_like(labels):
        labels = [labels]
    elif np.asarray(labels).dtype == bool:
        return positions[np.asarray(labels)]
    found = [positions[locate(rows, label, name)] for label in labels]
    for label, some in zip(labels, found, strict=True):
        if not some.size:
            raise ValueError(f"`{name}` is {label!r}, which is not among the labels from {rows[0]} to {rows[-1]}.")
    return np.concatenate([positions[:0], *found])


def _locate(rows: pd.Index, label: Any) -> slice:
    if isinstance(label, bool) or not pd.api.types.is_scalar(label) or pd.isna(label):
        raise TypeError
    if isinstance(rows, pd.TimedeltaIndex):
        if isinstance(label, int | float):
            raise TypeError
        time = pd.Timedelta(label)
        step = (rows[1:] - rows[:-1]).min() if len(rows) > 1 else _INSTANT
        return _between(rows + step <= time, rows > time)
    if is_numeric(rows):
        if (number := _as_number(rows, label)) is not None:
            return _between(rows < number, rows > number)
        rows = _numbers_as_dates(rows)
    if isinstance(rows, pd.PeriodIndex):
        begin, length = _span(_own_period(rows, label))
        begin = begin.tz_localize(None)
        return _between((rows + 1).start_time <= begin, rows.start_time >= begin + length)
    return _locate_among_dates(rows, _span(label))


def _between(before: Any, after: Any) -> slice:
    """Return the slice of rows that lie within a time interval, given masks of the rows before it and after it.

    The slice runs from the first row that is not `before` to the last that is not `after`.
    """
    first = np.flatnonzero(np.append(~before, True)).min()
    stop = np.flatnonzero(np.append(True, ~after)).max()
    return slice(int(first), int(stop))


def _as_number(rows: pd.Index, label: Any) -> float | None:
    """Convert a label to a number comparable with numeric row labels, or return None if it must be read as a date."""
    if isinstance(label, str) and not (are_years(rows) or number_format(rows)):
        return float(label)
    if isinstance(label, str) and not read_text([label]):
        label = float(label)
    if not isinstance(label, Real):
        return None
    if are_years(rows) and rows.dtype.kind != "f":
        return float(np.floor(float(label)))
    is_date = isinstance(label, int) and bool(read_text([str(label)]))
    return None if is_date and (number_format(rows) or _are_decimal_months(rows)) else float(label)


def _are_decimal_months(rows: pd.Index) -> bool:
    months = 12 * rows.to_numpy(dtype=float)
    return are_years(rows) and np.allclose(months, np.rint(months), rtol=0, atol=ROUNDING)


def _numbers_as_dates(rows: pd.Index) -> pd.Index:
    """Convert numeric row labels such as 2024, 2024.25, 202401 or 20240131 to dates."""
    if (dates := as_dates(rows)) is not None:
        return dates
    if not _are_decimal_months(rows):
        raise TypeError
    months = np.rint(12 * (rows.to_numpy(dtype=float) - 1970)).astype(np.int64)
    return pd.DatetimeIndex(months.astype("datetime64[M]").astype("datetime64[s]"))


def _own_period(rows: pd.PeriodIndex, label: Any) -> Any:
    """Parse a label such as "2024Q1" with the frequency of the index `rows`, so that fiscal years are respected.

    In a fiscal year, "2024Q1" need not be January to March. A label that is not written in the same format as the
    index's periods is returned unchanged.
    """
    if isinstance(label, str | int):
        with contextlib.suppress(ValueError):
            if str(period := pd.Period(str(label), rows.freq)) == str(label).upper().replace("-Q", "Q"):
                return period
    return label


def _span(label: Any) -> Span:
    """Return the interval of time that a label covers, such as the whole month for "2024-07"."""
    if isinstance(label, int):
        label = str(label)
        if not read_text([label]):
            raise TypeError
    if isinstance(label, str):
        begin, label = label_period(label)
        return Span(begin, _span(label).length)
    if isinstance(label, pd.Period):
        return Span(label.start_time, (label + 1).start_time - label.start_time)
    if isinstance(label, np.datetime64):
        following = (label.astype(np.int64) + 1).astype(label.dtype)
        name, _ = np.datetime_data(label.dtype)
        unit = f"datetime64[{name}]"  # pandas takes no multiples, such as 15 minutes
        begin, end = pd.Timestamp(label.astype(unit)), pd.Timestamp(following.astype(unit))
        return Span(begin, end - begin)
    if isinstance(label, datetime.datetime):
        return Span(pd.Timestamp(label), _INSTANT)
    if isinstance(label, datetime.date):
        return Span(pd.Timestamp(label), DAY)
    raise TypeError


def _locate_among_dates(rows: pd.DatetimeIndex, span: Span) -> slice:
    """Return the slice of rows whose timestamps lie in the time interval `span`.

    If there are none, return the row whose own period, such as its month in monthly data, contains the interval.
    Failing that, the slice is empty. An interval with no time zone is taken in the rows' local time.
    """
    wall, begin = rows.tz_localize(None), span.begin
    is_zoned = rows.tz is not None and begin.tz is not None
    stamps, begin = (rows, begin.tz_convert(rows.tz)) if is_zoned else (wall, begin.tz_localize(None))
    last = begin + span.length if span.length > _INSTANT else begin  # nanoseconds do not reach every year
    stamped = _between(stamps < begin, (stamps > begin) & (stamps >= last))
    if stamped.start < stamped.stop or len(rows) < 2:
        return stamped
    begins, ends = _row_periods(wall)
    begin, last = begin.tz_localize(None), last.tz_localize(None)
    holding = np.flatnonzero((begins <= begin) & (ends > begin) & (ends >= last))
    return slice(int(holding[-1]), int(holding[-1]) + 1) if holding.size else stamped


def _row_periods(stamps: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return the starts and ends of the periods that dated rows stand for: months, weeks, days or shorter steps."""
    days = stamps.normalize()
    if days.has_duplicates:
        gaps = stamps[1:] - stamps[:-1]
        return stamps, stamps + abs(gaps[gaps != pd.Timedelta(0)]).min()
    months = stamps.to_period("M")
    if months.is_unique:
        length = int(np.gcd.reduce(np.diff(months.asi8)))
        if (stamps.days_in_month - stamps.day < _MONTH_EDGE).all():
            months = months - (length - 1)
        elif (stamps.day > _MONTH_EDGE).any():  # a stamp in the middle stands for the calendar's quarter or year
            months = months - months.asi8 % length if 12 % length == 0 else months
        return months.start_time, (months + length).start_time
    mondays = days - pd.to_timedelta(days.day_of_week, "D")
    return (mondays, mondays + WEEK) if mondays.is_unique else (days, days + DAY)
