"""Find the time axis of each observed series, and the period that each of its rows covers."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.labels import as_index, is_dated, is_numeric
from pymc_latent.graph.expression import Floats

_TIME_WORDS = re.compile(r"(?<![a-z])(time|date|period|step|hour|day|week|month|quarter|year|t$)", re.IGNORECASE)
_MOST_DISTINCT = 0.8  # with fewer distinct states per row than this, the data are in long format

DATES, POSITIONS = ("dates",), "position"  # a calendar, and how one that is not known to be time begins


@dataclass(frozen=True)
class TimeAxis:
    """The time axis of an observed variable, whose entry i covers the interval from start[i] to end[i].

    `calendar` identifies the time scale: dates, a named time dimension, or mere positions. The times of two variables
    can be compared only if they are on the same scale.
    """

    axis: int
    calendar: tuple[str, ...]
    start: np.ndarray
    end: np.ndarray

    def intervals(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """Return the start and the end of the time period that each entry of an observed variable covers.

        `shape` is the shape of the variable, and of each of the two arrays that are returned.
        """
        at = np.indices(shape)[self.axis]
        return [self.start[at], self.end[at]]


def time_axes(model: Any, path_dims: Collection[str], latest: Mapping[str, Floats]) -> dict[str, TimeAxis]:
    """Find the time axis of each observed series.

    `path_dims` are the dimensions along which latent paths run. `latest` maps the name of each series to the time of
    the latest state on which each of its entries depends, which is NaN if there is none.

    A variable in long format, with several entries for each time along one axis, is left out. The time of each of its
    entries is then taken to be that of the latent state on which it depends.
    """
    path_has_times = any(holds_times(model, dim) for dim in path_dims)
    axes: dict[str, TimeAxis] = {}
    profiles: dict[str, Floats] = {}
    for name, state in (item for item in latest.items() if item[1].ndim):
        dims = named_dims(model, name, state.ndim)
        declared = [k for k, dim in enumerate(dims) if holds_times(model, dim)]
        declared = declared or [k for k, dim in enumerate(dims) if dim in path_dims]
        axis = max(declared or range(state.ndim), key=lambda k: _span(state, k))
        profile = np.fmax.reduce(np.moveaxis(state, axis, -1).reshape(-1, state.shape[axis]))
        states = profile[~np.isnan(profile)]
        is_long = 0 < np.unique(states).size <= _MOST_DISTINCT * states.size or (dims[axis] and path_has_times)
        if declared or not is_long:
            axes[name], profiles[name] = (
                read_axis(model, name, axis, dims[axis], profile.size, bool(declared)),
                profile,
            )
    # Series without `dims` are taken to share their times if they have equal length and one is a lag of the other.
    for name in [name for name in axes if named_dims(model, name, latest[name].ndim)[axes[name].axis] is None]:
        for other in [other for other in axes if other != name and _is_lag(profiles[name], profiles[other])]:
            if axes[other].calendar != (POSITIONS, other) or list(axes).index(other) < list(axes).index(name):
                axes[name] = replace(axes[other], axis=axes[name].axis)
    return axes


def named_dims(model: Any, name: str, ndim: int) -> list[str | None]:
    return list(model.named_vars_to_dims.get(name) or [None] * ndim)


def _labels(model: Any, dim: str | None) -> pd.Index:
    return as_index(model.coords.get(dim) or ())


def holds_times(model: Any, dim: str | None) -> bool:
    """Return whether a dimension has dates as its labels, or a word for time as its name."""
    return dim is not None and (is_dated(_labels(model, dim)) or bool(_TIME_WORDS.search(dim)))


def _span(state: Floats, axis: int) -> float:
    """Return the longest stretch of time that an array of observations covers along one of its axes.

    The axis with the longest stretch is taken to be the array's time axis. `state` gives each observation's time,
    defined as that of the latest latent state on which the observation depends. The result is the largest difference
    between two of these times along `axis`.
    """
    return float(np.nan_to_num(np.fmax.reduce(state, axis) - np.fmin.reduce(state, axis)).max())


def read_axis(model: Any, name: str, axis: int, dim: str | None, length: int, is_time: bool) -> TimeAxis:
    """Work out the time of each observation of the variable `name`, to order one-step-ahead predictions.

    `axis` is the axis of the variable that is taken as time, and `dim` and `length` are its dimension name and length.
    The times are the dimension's labels if those are dates, or if they are decreasing numbers and `is_time` says that
    the dimension is a time dimension. Otherwise they are the positions 0, 1, 2, ...
    """
    labels, times = _labels(model, dim), np.arange(length, dtype=float)
    calendar: tuple[str, ...] = ("dim", dim) if dim and is_time else (POSITIONS, dim or name)
    if is_dated(labels):
        labels = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
        calendar, times = DATES, labels.as_unit("us").asi8.astype(float)
    elif is_time and is_numeric(labels) and labels.is_monotonic_decreasing and len(labels) == length:
        times = labels.to_numpy(float)
    distinct = np.unique(times)
    return TimeAxis(axis, calendar, times, np.r_[distinct, np.inf][np.searchsorted(distinct, times, side="right")])


def _is_lag(first: Floats, second: Floats) -> bool:
    """Return whether two observed series seem to follow a latent path at a constant lag from each other.

    `first` and `second` hold, for each observation, the time of the latent state on which it depends. Their ranges must
    overlap, and most of their entries must differ by the same offset, which may be zero.
    """
    if first.shape != second.shape or not (gaps := (first - second)[~np.isnan(first - second)]).size:
        return False
    overlap = max(np.nanmin(first), np.nanmin(second)) < min(np.nanmax(first), np.nanmax(second))
    return bool(overlap and 2 * np.unique(gaps, return_counts=True)[1].max() > gaps.size)
