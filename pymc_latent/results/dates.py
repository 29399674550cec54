"""Continue an index of dates, periods or numbers."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.models._data import _check_order

# Holidays take about one weekday in twenty-five; a series that lacks many more is not a daily one.
_SHARE_OF_WEEKDAYS = 0.8


def is_dated(index: pd.Index | None) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def as_index(labels: Any) -> pd.Index:
    """The labels of a model's dimension, as an index of their own type."""
    index = pd.Index(list(labels), tupleize_cols=False)
    return pd.DatetimeIndex(index) if index.inferred_type in ("date", "datetime") else index


def continue_index(index: pd.Index, steps: int, name: str, freq: Any = None, given: pd.Index | None = None) -> pd.Index:
    """The `steps` labels that follow `index`. Labels with no order, such as text, give way to positions.

    `given` are the dates of the future regressors. They serve where the index has no exact frequency.
    """
    _check_order(index, repr(name), True)
    if not is_dated(index):
        return _continue_numbers(index, steps, name, freq)
    spacing = _frequency(index) if freq is None else freq
    if given is not None and is_dated(given):
        given = _like(index, given)
        _check_order(given, "X", True)
        if given[0] <= index[-1]:
            raise ValueError(f"X must start after the data, which end at {index[-1]}, not at {given[0]}.")
        if spacing is not None and (wrong := given != (due := _after(index, steps, spacing))).any():
            raise ValueError(
                f"X has the date {given[wrong][0]} where the forecast has {due[wrong][0]}. "
                "Align them, or pass X as an array to pair the rows by position."
            )
        return given
    if spacing is None and not _on_business_days(index):
        raise ValueError(
            f"The dates of {name!r} show no frequency. Pass `freq`, such as 'D', 'B', 'W' or 'MS', "
            "or a `pandas.DateOffset`."
        )
    return _after(index, steps, "B" if spacing is None else spacing)


def _frequency(index: pd.Index) -> Any:
    with warnings.catch_warnings():  # pandas announces a change from text to offsets, and either serves
        warnings.filterwarnings("ignore", ".*infer_freq")
        return index.freq or (pd.infer_freq(index) if len(index) >= 3 else None)


def _on_business_days(index: pd.Index) -> bool:
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 3:
        return False
    days = index.tz_localize(None).to_numpy().astype("datetime64[D]")
    weekdays = np.busday_count(days[0], days[-1]) + 1
    daily = np.is_busday(days).all() and len(np.unique(days)) == len(days)
    return bool(daily and len(days) >= _SHARE_OF_WEEKDAYS * weekdays)


def _after(index: pd.Index, steps: int, freq: Any) -> pd.Index:
    last = index[-1]
    if isinstance(index, pd.PeriodIndex):
        if pd.Period(last, freq=freq).freq != index.freq:
            raise ValueError(f"`freq` is {freq!r}, but the data are periods of {index.freqstr!r}.")
        return pd.period_range(last + 1, periods=steps)
    make = pd.date_range if isinstance(index, pd.DatetimeIndex) else pd.timedelta_range
    try:
        dates = make(last, periods=steps + 1, freq=freq)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The dates cannot be continued with the frequency {freq!r}: {error}") from error
    if dates[-1] <= last:
        raise ValueError(f"`freq` must move forward in time, but it is {freq!r}.")
    return dates[dates > last][:steps]


def _like(index: pd.Index, given: pd.Index) -> pd.Index:
    """Dates in the type and time zone of `index`."""
    if isinstance(index, pd.PeriodIndex) and isinstance(given, pd.DatetimeIndex):
        return given.to_period(index.freq)
    zone, other = getattr(index, "tz", None), getattr(given, "tz", None)
    if type(index) is not type(given) or (zone is None) != (other is None):
        raise ValueError(f"The dates of X are {given.dtype}, but those of the data are {index.dtype}.")
    return given if zone is None else given.tz_convert(zone)


def _continue_numbers(index: pd.Index, steps: int, name: str, freq: Any) -> pd.Index:
    if freq is not None and not (isinstance(freq, Real) and float(freq) > 0):
        raise ValueError(f"{name!r} has no dates, so `freq` must be a positive number, not {freq!r}.")
    if index.dtype.kind not in "iuf":
        return pd.RangeIndex(len(index), len(index) + steps)
    if freq is None:
        gaps = np.diff(index) if len(index) > 1 else np.ones(1, index.dtype)
        if not np.allclose(gaps, gaps[0], rtol=1e-6, atol=0):
            raise ValueError(f"The labels of {name!r} are unevenly spaced. Pass their step as `freq`.")
        freq = gaps[0]
    return pd.Index(index[-1] + freq * np.arange(1, steps + 1))
