"""The kinds of label: dates in their many types, years, row numbers, and what a file can hold."""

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
    """Whether these are the labels that pandas gives where it is given none."""
    return is_numeric(index) and index.equals(pd.RangeIndex(len(index)))


def may_be_row_numbers(index: pd.Index) -> bool:
    """Whether these are whole numbers with no sign of being times: no name, and neither years nor dates."""
    return index.dtype.kind in "iu" and index.name is None and not are_years(index) and number_format(index) is None


def number_format(index: pd.Index) -> str | None:
    """The format of whole numbers that spell dates, such as 202401 or 20240131."""
    if index.dtype.kind not in "iu" or index.hasnans:
        return None
    index = index.astype(np.int64)
    for spelling, scale in (("%Y%m", 100), ("%Y%m%d", 10_000)):
        if (
            are_years(index // scale)
            and not pd.to_datetime(index.astype(str), format=spelling, errors="coerce").hasnans
        ):
            return spelling
    return None


def as_index(labels: Iterable[Any]) -> pd.Index:
    """Labels in pandas' own type for them, whatever held them: categories, Arrow or Python objects.

    An interval of dates is its start, as a period is.
    """
    if isinstance(labels, pd.IntervalIndex) and is_dated(labels.left):
        return labels.left.rename(labels.name)
    if isinstance(labels, pd.Index) and (is_dated(labels) or isinstance(labels, pd.MultiIndex) or _is_plain(labels)):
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
    """Labels that NetCDF can hold: periods by their start, zoned times in UTC, objects as text."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        labels = labels.tz_convert(None)
    values = labels.to_numpy()
    return values if values.dtype.kind in "iufMm" else np.array([str(label) for label in values])


def _is_plain(index: pd.Index) -> bool:
    return isinstance(index.dtype, np.dtype) and index.dtype != object


def _from_objects(index: pd.Index) -> pd.DatetimeIndex:
    """Times with different offsets from UTC are put in a zone that has those offsets, so days stay whole."""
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
    audit_samples = [
        pd.Timestamp(entry).to_pydatetime(warn=False) for entry in present[np.r_[0, changes, changes + 1, -1]]
    ]
    for zone in map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones())):
        if all(time.astimezone(zone).utcoffset() == time.utcoffset() for time in audit_samples):
            return instants.tz_convert(zone)
    return instants
