"""Classifies and converts row labels: dates of many types, years, row numbers, and labels that NetCDF can store."""

import datetime
import zoneinfo
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

FIRST_YEAR, LAST_YEAR = 1000, 2999


def is_dated(index: pd.Index | None) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def is_numeric(index: pd.Index) -> bool:
    return index.dtype.kind in "iuf"


def is_increasing(index: pd.Index) -> bool:
    return bool(index.is_monotonic_increasing and index.is_unique)


def are_years(index: pd.Index) -> bool:
    return is_numeric(index) and bool(index.min() >= FIRST_YEAR and index.max() < LAST_YEAR + 1)


def are_positions(index: pd.Index) -> bool:
    """Return whether the labels are 0, 1, 2, ..., as pandas gives to data that have none."""
    return is_numeric(index) and index.equals(pd.RangeIndex(len(index)))


def may_be_row_numbers(index: pd.Index) -> bool:
    """Return whether the labels are integers with no sign of being times: unnamed, and neither years nor dates."""
    return index.dtype.kind in "iu" and index.name is None and not are_years(index) and number_format(index) is None


def number_format(index: pd.Index) -> str | None:
    """Return the `strftime` format of integer labels that spell dates, such as 202401 or 20240131, or None."""
    if index.dtype.kind not in "iu" or index.hasnans:
        return None
    index = index.astype(np.int64)
    for spelling, scale in (("%Y%m", 100), ("%Y%m%d", 10_000)):
        if are_years(index // scale) and pd.to_datetime(index.astype(str), "coerce", format=spelling).notna().all():
            return spelling
    return None


def as_index(labels: Iterable[Any]) -> pd.Index:
    """Convert labels held as categories, Arrow arrays or Python objects to the natural type of pandas index.

    An interval of dates is replaced by its start.
    """
    if isinstance(labels, pd.IntervalIndex) and is_dated(labels.left):
        return labels.left.rename(labels.name)
    is_plain = isinstance(labels, pd.Index) and isinstance(labels.dtype, np.dtype) and labels.dtype != object
    if is_plain or is_dated(labels) or isinstance(labels, pd.MultiIndex):
        return labels
    name = getattr(labels, "name", None)
    entries = [None if label is pd.NA else label for label in labels]
    if entries and all(isinstance(entry, tuple) and len(entry) == len(entries[0] or ()) > 0 for entry in entries):
        return pd.MultiIndex.from_tuples(entries)
    index = pd.Index(entries, name=name, tupleize_cols=False)
    present = index.dropna()
    if index.dtype == object and len(present) and all(isinstance(entry, datetime.date) for entry in present):
        return _from_objects(index)
    return index


def storable(labels: pd.Index) -> NDArray[Any]:
    """Convert labels to an array that NetCDF can store: periods by their start, zoned times in UTC, objects as text."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        labels = labels.tz_convert(None)
    values = labels.to_numpy()
    return values if values.dtype.kind in "iufMm" else np.array([str(label) for label in values])


def _from_objects(index: pd.Index) -> pd.DatetimeIndex:
    """Convert an index of Python date and datetime objects to a `DatetimeIndex`.

    The times' offsets from UTC may vary, as with daylight saving. The result then gets a time zone that reproduces
    those offsets, so that each time keeps its local date and clock time. If there is no such zone, it is in UTC.
    """
    present = index.dropna()
    zoned = [getattr(entry, "tzinfo", None) is not None for entry in present]
    if not any(zoned):
        return pd.DatetimeIndex(index)
    if not all(zoned):
        raise ValueError(
            f"The time {present[zoned.index(False)]} has no time zone, but {present[zoned.index(True)]} has one. "
            "Give a zone to all of them or to none."
        )
    offsets = np.array([entry.utcoffset() for entry in present])
    changes = np.flatnonzero(offsets[1:] != offsets[:-1])
    instants = pd.to_datetime(index, utc=True)
    if not changes.size:
        return instants.tz_convert(present[0].tzinfo)
    edges = [pd.Timestamp(entry).to_pydatetime(warn=False) for entry in present[np.r_[0, changes, changes + 1, -1]]]
    for zone in map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones())):
        if all(time.astimezone(zone).utcoffset() == time.utcoffset() for time in edges):
            return instants.tz_convert(zone)
    return instants
