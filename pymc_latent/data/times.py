"""Reads the row labels of a series as times, and refuses them unless they increase."""

import re

import numpy as np
import pandas as pd

from pymc_latent.data.calendar import as_dates, find_calendar
from pymc_latent.data.labels import are_years, as_index, is_dated, is_increasing, is_numeric, may_be_row_numbers
from pymc_latent.data.levels import time_level
from pymc_latent.data.notices import collected_warnings, warn
from pymc_latent.data.text_dates import is_date, read_text

_REGULAR = 0.8  # an interpretation of ambiguous dates is regular if it fills this share of its calendar
_SORTED_BY_CHANCE = 12  # more dates than this are not in order by accident
_CONVERT = "Convert them with `pd.to_datetime(..., format=...)`, giving their own format"


def read_times(index: pd.Index, name: str, *, strict: bool = True) -> pd.Index:
    """Return a series' row labels as dates if they are or spell dates, and otherwise as they are.

    Raise a `ValueError` if dates or numbers do not increase. Unless `strict`, integers that may be mere row numbers get
    only a warning for that.
    """
    times = plain_labels(index, name)
    if _is_text(times):
        return _from_text(times, name)
    if not strict and may_be_row_numbers(times) and not is_increasing(times):
        warn(f"The row numbers of {name} are not in order. Its rows are taken as they stand, the oldest first.")
    elif is_dated(times) or is_numeric(times) or isinstance(times, pd.MultiIndex):
        check_order(times, name, sortable=is_dated(index))
    elif len(times) > 1 and times.is_monotonic_decreasing:
        _warn_of_countdown(times, name)
    return times


def drawn_times(index: pd.Index) -> pd.Index:
    """Return a result's time labels parsed as dates, for a plot's axis, or unparsed if that fails."""
    try:
        with collected_warnings():
            return read_times(index, "the result")
    except ValueError:
        return as_index(index)


def plain_labels(index: pd.Index, name: str) -> pd.Index:
    """Convert the data's row labels to an ordinary, single-level pandas index.

    Labels held as categories, Arrow arrays or Python objects get the index type that suits their values. A `MultiIndex`
    is reduced to its time axis.
    """
    index = as_index(index)
    return time_level(index, name) if isinstance(index, pd.MultiIndex) and len(index) else index


def date_readings(index: pd.Index) -> list[pd.Index]:
    """Return each interpretation of row labels as dates: none, one, or two if day and month are ambiguous."""
    if is_dated(index):
        return [index]
    return read_text(index.tolist()) if _is_text(index) and not index.hasnans else []


def holds_distinct_dates(index: pd.Index) -> bool:
    """Return whether row labels look like the times of one series: distinct dates or years, sorted or not."""
    try:
        with collected_warnings():
            labels = plain_labels(index, "the data")
    except ValueError:
        return False
    readings = [labels] if are_years(labels) else date_readings(labels)
    if is_numeric(labels) or _is_numeric_text(labels):  # these may be codes, unless they are in order
        readings = [times for times in readings if is_increasing(times) or is_increasing(times[::-1])]
    return any(times.is_unique for times in readings)


def check_order(times: pd.Index, name: str, *, sortable: bool = True, otherwise: str = "") -> None:
    """Raise a `ValueError` unless the times are all present, distinct and increasing.

    `sortable` says that `sort_index()` would put the user's own labels in time order, which it would not do for text.
    `otherwise` is added to the message.
    """
    if is_dated(times):
        noun, once = "date", "Keep one row for each date; for several series, use `sample_many`."
        order = "Sort the rows by date, the oldest first"
        order += ", as `sort_index()` does in pandas." if sortable else ", with the dates as datetimes and not as text."
    else:  # Sorting by old row numbers would undo the order that the rows were given.
        noun = "time"
        once = order = (
            "Put the rows of one series in time order, the oldest first. If they are so already, and the index "
            "holds only old row numbers, drop it with `reset_index(drop=True)`."
        )
    flat = times.to_flat_index()
    if flat.hasnans:
        raise ValueError(f"The index of {name} has no {noun} at position {flat.isna().argmax()}.{otherwise}")
    if times.has_duplicates:
        at = times.duplicated().argmax()
        raise ValueError(f"The index of {name} has the duplicate {noun} {flat[at]} at position {at}. {once}{otherwise}")
    if not times.is_monotonic_increasing:
        at = np.argmax(flat[1:] < flat[:-1]) + 1
        raise ValueError(
            f"The {noun}s of {name} are not sorted: {flat[at]} at position {at} follows {flat[at - 1]}. "
            f"{order}{otherwise}"
        )


def _is_text(index: pd.Index) -> bool:
    return index.dropna().inferred_type == "string" and index.notna().any()


def _is_numeric_text(labels: pd.Index) -> bool:
    return _is_text(labels) and bool(pd.to_numeric(labels.dropna(), errors="coerce").notna().all())


def _from_text(labels: pd.Index, name: str) -> pd.Index:
    readings = [reading.rename(labels.name) for reading in date_readings(labels)]
    if not readings:
        _check_other_text(labels, name)
        return labels
    if len(readings) > 1:
        return _settle_day_and_month(labels, readings, name)
    check_order(readings[0], name, sortable=False)
    return readings[0]


def _settle_day_and_month(labels: pd.Index, readings: list[pd.Index], name: str) -> pd.Index:
    """Choose between the month-first and day-first interpretations of text dates: the one that is regular or sorted.

    If both fit, warn and return the labels as text. If neither clearly does, raise a `ValueError`.
    """
    month_first, day_first = readings
    at = np.argmax(month_first != day_first)
    doubt = (
        f"The dates of {name} are ambiguous: {labels[at]!r} may have the month first ({month_first[at]:%d %B %Y}) "
        f"or the day first ({day_first[at]:%d %B %Y})."
    )
    increasing = [reading for reading in readings if is_increasing(reading)]
    if not increasing:
        check_order(month_first, name, sortable=False, otherwise=f" {doubt} Neither way are they in order.")
    regular = [reading for reading in increasing if _is_regular(reading)]
    if len(regular) == 1:
        return regular[0]
    if len(increasing) == 1:
        if len(labels) > _SORTED_BY_CHANCE:
            return increasing[0]
        raise ValueError(f"{doubt} One way they are not sorted. {_CONVERT}.")
    warn(f"{doubt} They are kept as text, and the rows taken as consecutive. {_CONVERT}, to forecast by date.")
    return labels


def _is_regular(times: pd.Index) -> bool:
    dates = as_dates(times)
    if dates is None or (calendar := find_calendar(dates)) is None:
        return False
    return len(dates) >= _REGULAR * len(calendar.between(dates[0], dates[-1]))


def _check_other_text(labels: pd.Index, name: str) -> None:
    """Look for signs of a mistake in a series' text labels, after they have failed to parse as dates.

    If most of them are dates, raise a `ValueError` for a label that looks unlike the rest, or else warn that their
    order cannot be checked. Otherwise, warn if the numbers in the labels decrease, since the rows may then be in
    reverse time order.
    """
    texts = [label if isinstance(label, str) else "" for label in labels]
    dated = np.array([is_date(text) for text in texts])
    if 2 * dated.sum() > len(texts) and not _is_numeric_text(labels):
        # A label in the shape of the others may be a date of another calendar, such as week 13 or 30 February.
        shapes = pd.Index([re.sub(r"\d+", "0", text) for text in texts])
        if (stray := ~shapes.isin(shapes[dated])).any():
            at = stray.argmax()
            raise ValueError(
                f"The index of {name} holds dates, but {labels[at]!r} at position {at} is none. Mend or drop that row."
            )
        warn(f"The labels of {name} look like dates, but have no one format with a year, so their order is unchecked.")
        return
    counts = [[int(digits) for digits in re.findall(r"\d+", text)] for text in texts]
    if all(counts) and counts[0] > counts[-1] and counts == sorted(counts, reverse=True):
        _warn_of_countdown(labels, name)


def _warn_of_countdown(labels: pd.Index, name: str) -> None:
    warn(
        f"The labels of {name} count down from {labels[0]!r} to {labels[-1]!r}, but its first row is taken as "
        "the oldest. If it is the newest, reverse the rows."
    )
