"""Finds the rows of an intervention from its labels."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.containers import read_table
from pymc_latent.data.labels import is_dated, is_increasing, is_numeric
from pymc_latent.data.times import date_readings, read_times

_FEWEST_BEFORE = 3  # observations


def as_read(y: Any, label: Any) -> Any:
    """One of y's own labels becomes the time that it was read as, since text such as 01/11/2023 has two readings."""
    given = read_table(y, "y").index
    if given is None or is_dated(given) or label is None:
        return label
    times = read_times(given, "y")
    if is_dated(times) and (places := [place for place, own in enumerate(given) if own == label]):
        return times[places[0]]
    return label


def rows_of(y: np.ndarray, rows: pd.Index, start: Any, end: Any) -> slice:
    """From the first row at or after `start` to the last at or before `end`, which is by default the last of all."""
    first = _locate(rows, start, "start", "left")
    stop = len(rows) if end is None else _locate(rows, end, "end", "right")
    if stop <= first:
        raise ValueError(f"There is no row from `start`, {start}, to `end`, {end}.")
    if (count := np.isfinite(y[:first]).sum()) < _FEWEST_BEFORE:
        raise ValueError(f"`start` is {start}, which leaves {count} observations before it: too few to fit.")
    if np.isnan(y[first:stop]).all():
        raise ValueError(f"y is missing in every row from `start`, {start}, so there is no effect to measure.")
    return slice(first, stop)


def _locate(rows: pd.Index, label: Any, name: str, side: str) -> int:
    """A date that is less exact than the rows, as a month is among days, counts from its beginning or to its end."""
    span = f"which run from {rows[0]} to {rows[-1]}"
    if not (is_increasing(rows) and (is_dated(rows) or is_numeric(rows))):
        if label not in rows or not rows.is_unique:
            raise ValueError(f"`{name}` is {label!r}, which is not one of the labels of y, {span}.")
        return int(rows.get_loc(label)) + (side == "right")
    if isinstance(label, str) and len({reading[0] for reading in date_readings(pd.Index([label]))}) > 1:
        raise ValueError(f"`{name}` is {label!r}, which may have the day or the month first. Write it as YYYY-MM-DD.")
    try:
        bound = _in_form_of(rows, label)
        begins, ends = (int(rows.get_slice_bound(bound, edge)) for edge in ("left", "right"))
    except (TypeError, ValueError, KeyError):
        raise ValueError(f"`{name}` is {label!r}, which is not a label like those of y, {span}.") from None
    if ends == 0 or begins == len(rows):
        raise ValueError(f"`{name}` is {label}, outside the data, {span}.")
    return begins if side == "left" else ends


def _in_form_of(rows: pd.Index, label: Any) -> Any:
    if isinstance(label, bool) or label is None or pd.isna(label) is True:
        raise TypeError
    if is_numeric(rows):
        return float(label)
    if isinstance(label, Real):
        if not (isinstance(rows, pd.PeriodIndex) and rows.freqstr.startswith("Y")):
            raise TypeError
        label = str(label)
    if isinstance(rows, pd.TimedeltaIndex):
        return pd.Timedelta(label)
    if isinstance(label, str):
        return label
    time = label.start_time if isinstance(label, pd.Period) else pd.Timestamp(label)
    if isinstance(rows, pd.PeriodIndex):
        return time.to_period(rows.freq)
    return time.tz_localize(rows.tz) if time.tz is None or rows.tz is None else time
