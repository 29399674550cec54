"""Converts users' data (lists, NumPy, pandas, xarray, polars and other data frames) to tables of floats.

Data frames other than pandas' are read through the Narwhals compatibility library.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_latent.data.labels import as_index, is_dated
from pymc_latent.data.table import Array, Table
from pymc_latent.data.text_dates import read_text

_TIME_NAMES = ("date", "time", "year", "month", "period")


@dataclass(frozen=True, eq=False)
class Unpacked:
    """A user's data as a pandas frame, before its values are converted to floats.

    `indexed` and `named` say whether the row and column labels are the user's own, and `ndim` is the number of axes
    that the input had. A frame of dates and one other column counts as a series, with one axis.
    """

    data: pd.DataFrame
    indexed: bool
    named: bool
    ndim: int = 2

    def numbers(self, name: str) -> Table:
        """Convert the data to a table of floats (n, k). `name` is the argument's, for error messages."""
        columns = self.data.columns
        values = np.empty(self.data.shape)
        for j, (label, column) in enumerate(self.data.items()):
            values[:, j] = _as_floats(column, f"Column {label!r} of {name}" if self.named else name)
        if columns.has_duplicates:
            raise ValueError(f"{name} has two columns named {columns[columns.duplicated()][0]!r}.")
        return Table(values, self.data.index if self.indexed else None, columns if self.named else None)


def read_table(data: Any, name: str) -> Table:
    """Convert data of one or two dimensions to a table of floats (n, k), keeping their labels unchanged."""
    return as_frame(data, name).numbers(name)


def read_array(data: Any, name: str) -> Array:
    """Convert numbers of any shape to an array of floats, without labels."""
    array = np.asanyarray(data)
    return read_table(array.ravel(), name).values.reshape(array.shape)


def count_axes(data: Any) -> int:
    """Return the number of dimensions of a user's data, without collecting a lazy frame or converting a column."""
    if isinstance(data, xr.Dataset):
        return 2
    foreign = _foreign(data)
    return np.ndim(data) if foreign is None else 1 if isinstance(foreign, nw.Series) else 2


def named_series(data: Any, name: str) -> Any:
    """Return several series as a mapping or a pandas frame, in which each can be looked up by its name."""
    if isinstance(data, Mapping):
        return data
    if (not hasattr(data, "columns") and not isinstance(data, xr.DataArray)) or count_axes(data) != 2:
        raise TypeError(f"{name} must be a dict of series by name or a data frame, not {type(data).__name__}.")
    return as_frame(data, name).data


def as_frame(data: Any, name: str, keep_axes: bool = False) -> Unpacked:
    """Convert a user's data of any supported type to a pandas frame.

    A frame's only column of dates becomes its index, unless the index has dates already. `keep_axes` stops an xarray
    object from being transposed to put time first. It is for the value of a user's own variable, whose time may be
    another axis.
    """
    if isinstance(data, Variable):
        raise TypeError(f"{name} must be data (an array, series or data frame), not a PyMC variable.")
    if isinstance(data, xr.Dataset):
        data = data.to_dataarray().transpose(..., "variable")
    if isinstance(data, xr.DataArray) and data.ndim in (1, 2):
        data = data if keep_axes and data.ndim > 1 else _times_first(data)
        return replace(as_frame(data.to_pandas(), name), indexed=data.dims[0] in data.indexes)
    if isinstance(data, Mapping):
        raise TypeError(
            f"{name} is a dict: pass it as `pd.Series({name})`, or as `pd.DataFrame({name})` if it holds columns."
        )
    if isinstance(data, pd.DataFrame):
        return _indexed_by_dates(Unpacked(data, indexed=True, named=True))
    if isinstance(data, pd.Series):
        return Unpacked(data.to_frame(), indexed=True, named=data.name is not None, ndim=1)
    if (foreign := _foreign(data)) is not None:
        return _from_narwhals(foreign)
    try:
        array = np.asanyarray(data)
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length.") from error
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have one or two dimensions, not {array.ndim}.")
    return Unpacked(pd.DataFrame(array), indexed=False, named=False, ndim=array.ndim)


def _times_first(data: xr.DataArray) -> xr.DataArray:
    """Transpose an xarray object so that its time axis comes first, indexed by its dates.

    The time axis is the one that has a coordinate of dates, or else the one named `time`.
    """
    coords = [pd.Series(coord.values, name=label) for label, coord in data.coords.items() if coord.ndim == 1]
    dates = [coord.name for coord in coords if _holds_dates(coord)]
    axes = {data[label].dims[0] for label in dates} or {"time"}.intersection(data.dims)
    if len(axes) != 1:
        return data
    (axis,) = axes
    if len(dates) == 1 and not isinstance(data.indexes.get(axis), pd.MultiIndex):
        data, axis = data.swap_dims({axis: dates[0]}), dates[0]
    return data.transpose(axis, ...)


def _foreign(data: Any) -> Any:
    """Wrap a frame or series of a library other than pandas, such as polars, in Narwhals. Return None otherwise."""
    if isinstance(data, pd.Series | pd.DataFrame):
        return None
    if (arrow := nw.dependencies.get_pyarrow()) and isinstance(data, arrow.RecordBatch):
        data = arrow.table(data)
    wrapped = nw.from_native(data, allow_series=True, pass_through=True)
    return wrapped if isinstance(wrapped, nw.Series | nw.DataFrame | nw.LazyFrame) else None


def _from_narwhals(data: Any) -> Unpacked:
    """Convert a Narwhals frame or series to pandas, one column at a time, since `to_pandas` may need Arrow."""
    if isinstance(data, nw.Series):
        return Unpacked(pd.DataFrame({data.name: _column(data)}), indexed=False, named=bool(data.name), ndim=1)
    if isinstance(data, nw.LazyFrame):
        data = data.collect()
    if isinstance(native := data.to_native(), pd.DataFrame):
        return _indexed_by_dates(Unpacked(native, indexed=True, named=True))
    frame = pd.DataFrame({name: _column(data[name]) for name in data.columns})
    return _indexed_by_dates(Unpacked(frame, indexed=False, named=True))


def _column(series: Any) -> Any:
    if zone := getattr(series.dtype, "time_zone", None):
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(zone)
    return series.to_numpy()


def _indexed_by_dates(frame: Unpacked) -> Unpacked:
    """Make a frame's column of dates its index, if it has exactly one and its index has no dates."""
    data = frame.data
    if data.shape[1] < 2 or is_dated(data.index) or data.columns.has_duplicates:
        return frame
    dates = [label for label, column in data.items() if _holds_dates(column)]
    if len(dates) != 1:
        return frame
    stacked = isinstance(data.index, pd.MultiIndex) or data.index.inferred_type == "string"
    data = data.set_index([dates[0]], append=stacked)
    return replace(frame, data=data, indexed=True, ndim=1 if data.shape[1] == 1 else 2)


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "biufm":
        return False
    labels = as_index(pd.Index(column)).dropna()
    if labels.inferred_type != "string" or labels.empty:
        return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
    # Text such as "1990" may as well be a regressor that was not converted.
    numbers = pd.to_numeric(labels, errors="coerce").notna().all()
    return (not numbers or str(column.name).lower() in _TIME_NAMES) and bool(read_text(labels.tolist()))


def _as_floats(column: pd.Series, subject: str) -> Array:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    entries, missing = column.to_numpy(dtype=object), column.isna().to_numpy()
    for position in np.flatnonzero(~missing):
        if not isinstance(entries[position], Real | Decimal | np.bool_):
            raise TypeError(
                f"{subject} is not numeric: it holds {entries[position]!r} at position {position}. Data must be "
                "numbers: convert text to numbers or dummy variables, and make dates the index."
            )
    return np.where(missing, np.nan, entries).astype(float)
