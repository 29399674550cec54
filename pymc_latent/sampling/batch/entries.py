"""Convert one series of a batch into values for the model's `pm.Data` variables."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_latent.data.columns import has_columns, select_columns
from pymc_latent.data.containers import as_frame, count_axes, read_array
from pymc_latent.data.labels import is_dated, storable
from pymc_latent.data.reading import check_same_index, with_checked_index
from pymc_latent.data.times import holds_distinct_dates
from pymc_latent.distributions.dummy_season import DummySeasonRV
from pymc_latent.distributions.series import SeriesRV

_PATHS = (SeriesRV, DummySeasonRV, pm.AR.rv_type, pm.RandomWalk.rv_type, pm.GARCH11.rv_type, pm.EulerMaruyama.rv_type)


class Entry(NamedTuple):
    """The values for one `pm.Data` variable, and the labels of their rows, if they have any."""

    values: np.ndarray
    rows: pd.Index | None


def has_time_axis(model: Any) -> bool:
    """Return whether the model has a time-series distribution, so that the order of its data's rows matters."""
    return any(isinstance(rv.owner.op, _PATHS) for rv in model.basic_RVs)


def by_name(entry: Any, names: Sequence[str]) -> Mapping[str, Any]:
    """Return one series' data as a mapping from the names of the model's `pm.Data` variables to values.

    If the model has only one `pm.Data`, then `entry` may be the values themselves rather than a dict.
    """
    lone_dataset = isinstance(entry, xr.Dataset) and len(names) == 1 and names[0] not in entry
    if lone_dataset or not isinstance(entry, Mapping):
        if len(names) > 1:
            raise TypeError(f"The model has the data {list(names)}, so each entry must be a dict.")
        return dict.fromkeys(names, entry)
    if unknown := [name for name in entry if name not in names]:
        raise ValueError(f"The model has no `pm.Data` named {unknown[0]!r}.")
    return entry


def read_entry(data: Any, given: Any, dims: Sequence[str | None], coords: Mapping[Any, Any], ordered: bool) -> Entry:
    """Convert one series of a batch fit into values for a `pm.Data` variable, and return them with their row labels.

    `given` is the user's array or frame, and `data` is the variable, whose dtype the values take. A single column is
    flattened if the variable is a vector. If `given` has the column names that `coords` lists for the second of the
    variable's `dims`, the columns are selected by name. `ordered` says that the order of the rows matters, as in a time
    series.
    """
    name = repr(data.name)
    if count_axes(given) not in (1, 2):
        return Entry(_in_type(read_array(given, name), data), None)
    frame = as_frame(given, name, keep_axes=data.ndim > 1)
    columns = coords.get(dims[1]) if len(dims) == 2 else None
    if columns is not None and has_columns(frame, pd.Index(list(columns))):
        frame = select_columns(frame, pd.Index(list(columns)), name)
    table = frame.numbers(name)
    ordered = ordered or holds_distinct_dates(table.rows)
    table = with_checked_index(table, name, ordered=ordered, strict=False)
    values = table.values[:, 0] if data.ndim == 1 and table.values.shape[1] == 1 else table.values
    index = table.index
    if isinstance(index, pd.MultiIndex) or (isinstance(index, pd.PeriodIndex) and not is_dated(frame.data.index)):
        index = pd.Index(storable(index))
    return Entry(_in_type(values, data), index)


def row_labels(entries: Mapping[str, Entry], dims: Mapping[str, Sequence[str | None]]) -> dict[str, pd.Index]:
    """Return coordinates for the model's dimensions, taken from the row labels of one series' data.

    `entries` holds the data for each `pm.Data` variable, whose row labels go to the first of its `dims`. If two
    variables share that dimension, dates are preferred to other labels, and a `ValueError` is raised if their lengths
    or their dates differ.
    """
    labels: dict[str, pd.Index] = {}
    owners: dict[str, str] = {}
    for name, (_, index) in entries.items():
        if index is None or (dim := next(iter(dims.get(name, ())), None)) is None:
            continue
        if dim in labels and len(labels[dim]) != len(index):
            raise ValueError(f"{owners[dim]!r} has {len(labels[dim])} rows but {name!r} has {len(index)}.")
        if not is_dated(labels.get(dim)):
            labels[dim], owners[dim] = index, name
        elif is_dated(index):
            check_same_index(labels[dim], index, (repr(owners[dim]), repr(name)))
    return labels


def _in_type(values: np.ndarray, data: Any) -> np.ndarray:
    """Cast `values` to the dtype of the `pm.Data` variable `data`.

    Raises a `ValueError` if the dtype is not floating-point and the cast would change a value, such as 2.5 to 2.
    """
    with np.errstate(invalid="ignore"):
        converted = values.astype(data.dtype)
    if converted.dtype.kind != "f" and (changed := converted != values).any():
        raise ValueError(
            f"{data.name!r} holds values of type {data.dtype}, but is given {values[changed][0]} at position "
            f"{np.argwhere(changed)[0].tolist()}. Declare its `pm.Data` with floats."
        )
    return converted
