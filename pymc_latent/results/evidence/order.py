"""Checks that a one-step-ahead prediction never conditions on a later observation.

A filter processes observations in the order of the latest state on which each depends. That differs from time order if
one series lags or leads another, or if the path is indexed out of order.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_latent.data.labels import as_index, is_dated, is_numeric
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.translate import Translator
from pymc_latent.reading.model import Structure
from pymc_latent.results.bounds import variables_in
from pymc_latent.terms.term import Variable

_TIME_WORDS = re.compile(r"(?<![a-z])(time|date|period|step|hour|day|week|month|quarter|year|t$)", re.IGNORECASE)
_MOST_DISTINCT = 0.8  # with fewer distinct states per row than this, the data are in long format


class Places(NamedTuple):
    """A record of the order in which the Kalman or other filters process the entries of an observed variable.

    It serves to check that a one-step-ahead prediction never conditions on a later observation. Each field is an array
    of the variable's shape. For each observation, `system` says which of several independent filters processes it,
    `state` is the time of the latest latent state on which it depends, and `turn` is its position in that filter's
    sequence of observations. The fields are NaN for an entry that is missing or depends on no latent path.
    """

    system: Floats  # the filter that takes it; different filters are independent given the parameters
    state: Floats  # the time of the latest state on which it depends
    turn: Floats  # its position in that filter's sequence


@dataclass(frozen=True)
class _TimeAxis:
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


def require_time_order(structure: Structure, paths: list[Variable], places: Mapping[str, Places]) -> None:
    """Raise a ValueError if the one-step-ahead prediction of some observation would depend on a later one."""
    axes = _time_axes(structure.model, paths, places)
    for calendar in dict.fromkeys(axis.calendar for axis in axes.values()):
        shared = {name: axis for name, axis in axes.items() if axis.calendar == calendar}
        _require_filtered_in_order(shared, places)
        if calendar[0] != "position":
            _require_no_later_parent(structure, shared)


def _time_axes(model: Any, paths: list[Variable], places: Mapping[str, Places]) -> dict[str, _TimeAxis]:
    """Find the time axis of each observed variable, to check that its entries are filtered in time order.

    A variable in long format, with several entries for each time along one axis, is left out. The time of each of its
    entries is then taken to be that of the latent state on which it depends.
    """
    path_dims = {_dims(model, path.name, path.rv.ndim)[_path_axis(path)] for path in paths} - {None}
    path_has_times = any(_holds_times(model, dim) for dim in path_dims)
    axes: dict[str, _TimeAxis] = {}
    profiles: dict[str, Floats] = {}
    for name, state in ((name, place.state) for name, place in places.items() if place.state.ndim):
        dims = _dims(model, name, state.ndim)
        declared = [k for k, dim in enumerate(dims) if _holds_times(model, dim)]
        declared = declared or [k for k, dim in enumerate(dims) if dim in path_dims]
        axis = max(declared or range(state.ndim), key=lambda k: _span(state, k))
        profile = np.fmax.reduce(np.moveaxis(state, axis, -1).reshape(-1, state.shape[axis]))
        states = profile[~np.isnan(profile)]
        is_long = np.unique(states).size <= _MOST_DISTINCT * states.size or (dims[axis] and path_has_times)
        if declared or not is_long:
            axes[name], profiles[name] = (
                _read_axis(model, name, axis, dims[axis], profile.size, bool(declared)),
                profile,
            )
    # Series without `dims` are taken to share their times if they have equal length and one is a lag of the other.
    for name in [name for name in axes if _dims(model, name, places[name].state.ndim)[axes[name].axis] is None]:
        for other in [other for other in axes if other != name and _is_lag(profiles[name], profiles[other])]:
            if axes[other].calendar != ("position", other) or list(axes).index(other) < list(axes).index(name):
                axes[name] = replace(axes[other], axis=axes[name].axis)
    return axes


def _dims(model: Any, name: str, ndim: int) -> list[str | None]:
    return list(model.named_vars_to_dims.get(name) or [None] * ndim)


def _path_axis(path: Variable) -> int:
    return path.centring.time if path.centring else min(path.rv.ndim - path.rv.owner.op.ndim_supp, path.rv.ndim - 1)


def _labels(model: Any, dim: str | None) -> pd.Index:
    return as_index(model.coords.get(dim) or ())


def _holds_times(model: Any, dim: str | None) -> bool:
    return dim is not None and (is_dated(_labels(model, dim)) or bool(_TIME_WORDS.search(dim)))


def _span(state: Floats, axis: int) -> float:
    """Return the longest stretch of time that an array of observations covers along one of its axes.

    The axis with the longest stretch is taken to be the array's time axis. `state` gives each observation's time,
    defined as that of the latest latent state on which the observation depends. The result is the largest difference
    between two of these times along `axis`.
    """
    return float(np.nan_to_num(np.fmax.reduce(state, axis) - np.fmin.reduce(state, axis)).max())


def _read_axis(model: Any, name: str, axis: int, dim: str | None, length: int, is_time: bool) -> _TimeAxis:
    """Work out the time of each observation of the variable `name`, to order one-step-ahead predictions.

    `axis` is the axis of the variable that is taken as time, and `dim` and `length` are its dimension name and length.
    The times are the dimension's labels if those are dates, or if they are decreasing numbers and `is_time` says that
    the dimension is a time dimension. Otherwise they are the positions 0, 1, 2, ...
    """
    labels, times = _labels(model, dim), np.arange(length, dtype=float)
    calendar: tuple[str, ...] = ("dim", dim) if dim and is_time else ("position", dim or name)
    if is_dated(labels):
        labels = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
        calendar, times = ("dates",), labels.as_unit("us").asi8.astype(float)
    elif is_time and is_numeric(labels) and labels.is_monotonic_decreasing and len(labels) == length:
        times = labels.to_numpy(float)
    distinct = np.unique(times)
    return _TimeAxis(axis, calendar, times, np.r_[distinct, np.inf][np.searchsorted(distinct, times, side="right")])


def _is_lag(first: Floats, second: Floats) -> bool:
    """Return whether two observed series seem to follow a latent path at a constant lag from each other.

    `first` and `second` hold, for each observation, the time of the latent state on which it depends. Their ranges must
    overlap, and most of their entries must differ by the same offset, which may be zero.
    """
    if first.shape != second.shape or not (gaps := (first - second)[~np.isnan(first - second)]).size:
        return False
    overlap = max(np.nanmin(first), np.nanmin(second)) < min(np.nanmax(first), np.nanmax(second))
    return bool(overlap and 2 * np.unique(gaps, return_counts=True)[1].max() > gaps.size)


def _require_filtered_in_order(axes: Mapping[str, _TimeAxis], places: Mapping[str, Places]) -> None:
    """Raise a ValueError if a one-step-ahead prediction would be conditioned on a later observation.

    That happens if a filter processes the observations out of time order. Both arguments are keyed by the name of an
    observed variable. `axes` gives the time of each of its entries, and `places` says which filter processes each
    entry, and at what position in its sequence.
    """
    tables = []
    for name, axis in axes.items():
        place = places[name]
        start, end = axis.intervals(place.state.shape)
        columns = place._asdict() | {"start": start, "end": end, "row": np.indices(start.shape)[axis.axis]}
        tables.append(pd.DataFrame({key: column.ravel() for key, column in columns.items()}).assign(series=name))
    entries = pd.concat(tables).dropna().sort_values(["system", "turn"], ignore_index=True)
    early = entries[entries.groupby("system")["start"].cummax() >= entries["end"]]
    if len(early):
        entry = early.iloc[0]
        later = entries[(entries["system"] == entry["system"]) & (entries["start"] >= entry["end"])].iloc[0]
        raise ValueError(
            f"Cannot predict one step ahead: {entry['series']!r} at row {entry['row']} would be predicted from the "
            f"later {later['series']!r} at row {later['row']}, since observations are filtered in the order of the "
            "states that they read. Hold any lags and leads in the state of one `StatePath`, sort the rows by time, "
            "or use `backtest`. If the rows are not times, give them a dimension of their own, and the path a "
            "dimension 'time'."
        )


def _require_no_later_parent(structure: Structure, axes: Mapping[str, _TimeAxis]) -> None:
    """Raise a ValueError if an observed variable's parameters depend on later entries of another observed variable."""
    model, graph = structure.model, structure.graph
    series = [model[name] for name in axes if model[name] in model.observed_RVs]
    for child in series:
        for parent in (rv for rv in variables_in(model, child.owner.inputs) if rv in series):
            leaves = graph.leaves(structure.translator(parent))
            givens = {value: structure.translator.expr(rv) for rv, value in structure.reference.values.items()}
            density = Translator(graph, givens | {model.rvs_to_values[parent]: leaves}).expr(
                structure.reference.logps[child]
            )
            if axes[child.name].axis < len(density.shape):
                _require_reads_no_later(child.name, density, parent.name, leaves, axes)


def _require_reads_no_later(
    child: str, density: Expr, parent: str, leaves: Expr, axes: Mapping[str, _TimeAxis]
) -> None:
    (start, _), (_, end) = axes[parent].intervals(leaves.shape), axes[child].intervals(density.shape)
    for time in np.unique(start)[::-1]:
        if density.graph.descendants(leaves[start == time])[density.ids[end <= time]].any():
            raise ValueError(
                f"Cannot predict one step ahead: the parameters of {child!r} read later values of the observed "
                f"{parent!r}. Write each time in terms of that time and earlier ones."
            )
