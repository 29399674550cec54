"""Matches the labels of new rows to those of the data, and continues the data's labels over rows that have none."""

import contextlib

import numpy as np
import pandas as pd

from pymc_latent.data.calendar import ROUNDING, as_dates, find_calendar, in_form_of
from pymc_latent.data.future import Horizon
from pymc_latent.data.labels import are_positions, are_years, as_index, is_dated, is_numeric, may_be_row_numbers
from pymc_latent.data.notices import warn
from pymc_latent.data.times import date_readings, plain_labels

_FEWEST_REGULAR = 4  # rows; fewer do not show that their spacing is the rule
_LONG_GAP = 3  # times the longest in the data


def are_times(index: pd.Index) -> bool:
    return is_dated(index) or is_numeric(index)


def following(past: pd.Index, count: int, ordered: bool) -> pd.Index:
    """Return labels for `count` rows that follow those labelled `past`."""
    if not count:
        return past[:0]
    if ordered and are_times(past):
        try:
            return Horizon(past, "time", count).labels().rename(past.name)
        except ValueError:
            raise ValueError("The data's times are unevenly spaced, so the new rows need times of their own.") from None
    if is_dated(past):
        return following(past, count, ordered=True)
    first = int(past.max()) + 1 if is_numeric(past) else len(past)
    numbers = pd.RangeIndex(first, first + count, name=past.name)
    return numbers if is_numeric(past) else numbers.astype(str)


def read_labels(index: pd.Index | None, past: pd.Index, name: str, ordered: bool) -> pd.Index | None:
    """Return the labels of new rows in the type of the data's labels `past`, or None if they are only row numbers."""
    if index is None or not len(index):
        return None
    if not are_times(past):
        return None if are_positions(index) else _distinct(as_index(index), name)
    labels = plain_labels(index, name) if ordered or is_dated(past) else as_index(index)
    if labels.to_flat_index().hasnans:
        raise ValueError(f"The new rows of {name} have no label at position {labels.isna().argmax()}.")
    if are_positions(labels) and 0 in past and len(labels) < len(past):
        raise ValueError(
            f"The new rows of {name} are labelled from 0, as the data's first rows are. To append them, pass their "
            "values as an array, or continue the labels. To revise the first rows, pass all the rows."
        )
    counts_rows = may_be_row_numbers(labels) and not may_be_row_numbers(past)
    if (are_positions(labels) and 0 not in past) or (counts_rows and are_positions(labels - len(past))):
        return None
    return _distinct(_as_dates(labels, past, name) if is_dated(past) else _as_numbers(labels, past, name), name)


def _distinct(labels: pd.Index, name: str) -> pd.Index:
    if labels.has_duplicates:
        raise ValueError(f"The new rows of {name} have the label {labels[labels.duplicated()][0]} twice.")
    return labels


def _mismatch(labels: pd.Index, past: pd.Index, name: str) -> ValueError:
    return ValueError(
        f"The new rows of {name} have labels such as {labels.tolist()[0]!r}, but the data have labels such as "
        f"{past.tolist()[-1]!r}. Label them alike, or pass only their values to append them."
    )


def _as_numbers(labels: pd.Index, past: pd.Index, name: str) -> pd.Index:
    if not is_numeric(labels) and (readings := date_readings(labels)):
        dates = readings[0]
        if are_years(past) and past.dtype.kind in "iu" and not isinstance(dates, pd.TimedeltaIndex):
            return pd.Index(dates.year, dtype=past.dtype)
        if isinstance(dates, pd.DatetimeIndex) and as_dates(past) is not None:
            return in_form_of(past, dates)
    if not is_numeric(labels):
        raise _mismatch(labels, past, name)
    if labels.dtype.kind != "f" or len(past) < 2 or not past.is_monotonic_increasing or not past.is_unique:
        return labels
    # A decimal year may have been rounded otherwise than in the data.
    places = past.astype(float).get_indexer(labels, method="nearest", tolerance=ROUNDING * np.diff(past).min())
    return pd.Index(np.where(places < 0, labels, past[places]))


def _as_dates(labels: pd.Index, past: pd.Index, name: str) -> pd.Index:
    if isinstance(past, pd.PeriodIndex) and labels.inferred_type == "string":
        with contextlib.suppress(ValueError):  # as the data print theirs, which may be fiscal quarters
            if (periods := pd.PeriodIndex(labels, freq=past.freq)).astype(str).tolist() == labels.tolist():
                return periods
    if are_years(labels) and labels.dtype.kind in "iu":
        readings = [pd.PeriodIndex(labels.astype(str), freq="Y")]
    else:
        readings = date_readings(labels) or ([] if (dates := as_dates(labels)) is None else [dates])
    if not readings:
        raise _mismatch(labels, past, name)
    if len(readings) == 1:
        return _like(readings[0], past, name)
    known = past.append(following(past, len(labels), ordered=True))
    if len(fitting := [dates for dates in (_like(each, past, name) for each in readings) if dates.isin(known).all()]):
        latest = [dates for dates in fitting if dates.max() > past[-1]]
        if len(latest or fitting) == 1:
            return (latest or fitting)[0]
    raise ValueError(
        f"The dates of {name} are ambiguous: {labels[0]!r} may have the month or the day first. Convert them with "
        "`pd.to_datetime(..., format=...)`, giving their own format."
    )


def _like(dates: pd.Index, past: pd.Index, name: str) -> pd.Index:
    """Convert dates or periods to the type and the time zone of the data's, `past`."""
    if isinstance(past, pd.PeriodIndex) and isinstance(dates, pd.DatetimeIndex):
        return dates.tz_localize(None).to_period(past.freq)
    if isinstance(past, pd.DatetimeIndex) and isinstance(dates, pd.PeriodIndex):
        periods = past.tz_localize(None).to_period(dates.freq)
        if periods.is_unique:
            known = past.append(following(past, max(dates.asi8.max() - periods.asi8[-1], 0), ordered=True))
            if (places := known.tz_localize(None).to_period(dates.freq).get_indexer(dates)).min() >= 0:
                return known[places]
    if type(past) is not type(dates) or (isinstance(past, pd.PeriodIndex) and past.dtype != dates.dtype):
        raise _mismatch(dates, past, name)
    zone, other = getattr(past, "tz", None), getattr(dates, "tz", None)
    if (zone is None) != (other is None):
        raise ValueError(
            f"The data have {f'the time zone {zone}' if zone else 'no time zone'}, but the new rows of {name} have "
            f"{other or 'none'}. Convert them with `tz_localize`."
        )
    return dates if zone is None else dates.tz_convert(zone)


def joined(past: pd.Index, new: pd.Index, ordered: bool) -> pd.Index:
    """Return the labels `past`, with those of `new` that they lack: in their place if they are times, or else after."""
    added = new[~new.isin(past)]
    if added.empty:
        return past
    rows = past.append(added).rename(past.names if past.nlevels > 1 else past.name)
    rows = rows.sort_values() if is_dated(past) or (ordered and is_numeric(past)) else rows
    if (freq := getattr(past, "freq", None)) is not None and not isinstance(past, pd.PeriodIndex):
        try:
            return type(rows)(rows, freq=freq)
        except ValueError:  # the new rows skip a date
            return rows
    return rows


def skipped(past: pd.Index, rows: pd.Index) -> pd.Index:
    """Return the times that `rows`, the labels `past` with new ones, skip on the calendar of `past`.

    Data that skip times themselves, as trading days do, have no such calendar. Raise a `ValueError` if a new label lies
    off the calendar, or farther from the data than they are long.
    """
    if len(rows) == len(past) or len(past) < _FEWEST_REGULAR or (grid := _grid(past, rows)) is None:
        return rows[:0]
    tolerance = {"method": "nearest", "tolerance": ROUNDING * np.diff(past).min()} if rows.dtype.kind == "f" else {}
    if (places := grid.get_indexer(rows, **tolerance)).min() < 0:
        raise ValueError(
            f"The new row {rows[places.argmin()]} lies off the calendar of the data, which end at {past[-2]} and "
            f"{past[-1]}. Give it its label on that calendar. If the calendar has changed, fit all the rows anew."
        )
    if len(absent := grid.delete(places)) > len(past):
        raise ValueError(
            f"The new rows skip {len(absent):,} times from {absent[0]} on, which is more than the data have. Check "
            "their labels. If they are right, pass the rows between as NaN."
        )
    return absent


def warn_of_long_gap(past: pd.Index, rows: pd.Index) -> None:
    """Warn if the times `rows`, which are `past` with new ones, have a gap far longer than any in `past`."""
    if len(past) < _FEWEST_REGULAR:
        return
    old, new = (np.diff(times.asi8 if is_dated(times) else times) for times in (rows[rows.isin(past)], rows))
    if new.max() > _LONG_GAP * old.max():
        warn(
            f"The rows {rows[new.argmax()]} and {rows[new.argmax() + 1]} are {new.max() / old.max():.0f} times as far "
            "apart as any in the data, but count as consecutive, since the data's times are uneven. If rows are "
            "missing between them, pass those as NaN."
        )


def _grid(past: pd.Index, rows: pd.Index) -> pd.Index | None:
    """Continue the evenly spaced times `past` to the last of `rows` and from their first, or return None if uneven."""
    if isinstance(past, pd.PeriodIndex) and (past[1:] == past[:-1] + 1).all():
        return pd.period_range(rows[0], rows[-1])
    if (dates := as_dates(past)) is not None and (ends := as_dates(rows[[0, -1]])) is not None:
        calendar = find_calendar(dates)
        if calendar is None or len(calendar.between(dates[0], dates[-1])) != len(dates):
            return None
        return in_form_of(past, calendar.between(*ends))
    if not is_numeric(past) or not np.allclose(np.diff(past), step := (past[-1] - past[0]) / (len(past) - 1), ROUNDING):
        return None
    first, last = (round((end - past[0]) / step) for end in (rows[0], rows[-1]))
    return pd.Index(past[0] + step * np.arange(first, last + 1)).astype(past.dtype)
