"""Read NumPy, pandas, polars and xarray data into checked float arrays with their labels."""

import reprlib
import sys
import warnings
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Table:
    """Values (n,) or (n, k), NaN where missing, with the labels that they came with, if any."""

    values: Array
    index: pd.Index | None = None
    columns: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def rows(self) -> pd.Index:
        """The index, or the row numbers of data that have none."""
        return pd.RangeIndex(len(self)) if self.index is None else self.index

    @property
    def column_labels(self) -> pd.Index:
        """The column names, or the column numbers of data that have none."""
        return pd.RangeIndex(self.values.shape[1]) if self.columns is None else self.columns

    def tail(self, start: int) -> "Table":
        """The rows from position `start` on."""
        return Table(self.values[start:], self.rows[start:], self.columns)

    def first(self, mask: NDArray[np.bool_]) -> str:
        """Words for the place of the first true entry of `mask`."""
        row, *column = np.argwhere(mask)[0]
        place = f"position {row}"
        if not self.rows.equals(pd.RangeIndex(len(self))):
            place += f" ({self.rows[row]})"
        if column and (self.columns is not None or self.values.shape[1] > 1):
            place += f" of column {self.column_labels.tolist()[column[0]]!r}"
        return place


def read_observations(y: Any, *, ordered: bool = True, several: bool = False) -> Table:
    """Read `y` as (n,), or as (n, m) if it has m > 1 columns and `several` allows that.

    `ordered` says that the rows are consecutive times.
    """
    table = read_table(y, "y")
    if table.values.size == 0:
        raise ValueError("y is empty: there is nothing to fit, and no scale for the default priors.")
    if np.isinf(table.values).any():
        raise ValueError(f"y is infinite at {table.first(np.isinf(table.values))}. Use NaN for a missing value.")
    if np.isnan(table.values).all():
        warn("Every value of y is missing, so the posterior is the prior.")
    _check_order(table.rows, "y", ordered)
    if table.values.shape[1] == 1:
        return Table(table.values[:, 0], table.index)
    if not several:
        raise ValueError(f"y must be one series, but it has {table.values.shape[1]} columns.")
    return table


def read_regression(y: Any, X: Any, *, ordered: bool) -> tuple[Table, Table]:
    """Read a series (n,) and its regressors (n, k), which share one index. No `X` gives k = 0."""
    y = read_observations(y, ordered=ordered)
    if X is None:
        return y, Table(np.empty((len(y), 0)), y.index)
    X = read_table(X, "X")
    check_aligned(y, X, "X")
    check_finite(X, "X")
    if y.index is None:
        _check_order(X.rows, "X", ordered)
        y = replace(y, index=X.index)
    return y, replace(X, index=y.index)


def read_table(data: Any, name: str) -> Table:
    """Read numbers of one or two dimensions as (n, k)."""
    frame, indexed, named = _as_frame(data, name)
    values = np.empty(frame.shape)
    for j, (label, column) in enumerate(frame.items()):
        values[:, j] = _as_floats(column, f"Column {label!r} of {name}" if named else name)
    if frame.columns.has_duplicates:
        raise ValueError(f"{name} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
    index = frame.index
    if index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(index)
    return Table(values, index if indexed else None, frame.columns if named else None)


def check_aligned(y: Table, other: Table, name: str) -> None:
    """Refuse data whose rows are not those of `y`."""
    if len(other) != len(y):
        raise ValueError(f"y has {len(y)} rows but {name} has {len(other)}.")
    if y.index is None or other.index is None or y.index.equals(other.index):
        return
    for position, (ours, theirs) in enumerate(zip(y.index, other.index, strict=True)):
        if ours != theirs:
            raise ValueError(
                f"y and {name} have different indexes: at position {position}, y has {ours} and {name} has "
                f"{theirs}. Align them, or pass {name} as an array to pair the rows by position."
            )


def check_finite(table: Table, name: str) -> None:
    """Refuse missing and infinite values."""
    bad = ~np.isfinite(table.values)
    if bad.any():
        kind = "missing (NaN)" if np.isnan(table.values[bad][0]) else "infinite"
        raise ValueError(f"{name} is {kind} at {table.first(bad)}. Every value of {name} must be finite.")


def read_count(value: Any, name: str, minimum: int) -> int:
    """Check a whole-number option."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_choice(value: Any, name: str, *choices: Any) -> None:
    """Check an option that has a few possible values."""
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {reprlib.repr(value)}.")


def warn(message: str) -> None:
    """Warn about the data, at the line that called the factory."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and Path(frame.f_code.co_filename).parent == Path(__file__).parent:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def _as_frame(data: Any, name: str) -> tuple[pd.DataFrame, bool, bool]:
    """The data as a frame, and whether its index and its column names are the user's."""
    if isinstance(data, Variable):
        raise TypeError(f"{name} must be data (an array, series or data frame), not a PyMC variable.")
    if isinstance(data, xr.Dataset):
        data = data.to_dataarray().transpose(..., "variable")
    if isinstance(data, xr.DataArray) and data.ndim in (1, 2):
        frame, _, named = _as_frame(data.to_pandas(), name)
        return frame, data.dims[0] in data.indexes, named
    if type(data).__module__.partition(".")[0] == "polars":
        return _from_polars(data)
    if isinstance(data, pd.DataFrame):
        return data, True, True
    if isinstance(data, pd.Series):
        return data.to_frame(), True, data.name is not None
    try:
        array = np.asanyarray(data)
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length.") from error
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have one or two dimensions, not {array.ndim}.")
    return pd.DataFrame(array), False, False


def _from_polars(data: Any) -> tuple[pd.DataFrame, bool, bool]:
    """Polars has no index, so a frame's only column of dates serves as one."""
    if hasattr(data, "collect"):
        data = data.collect()
    if not hasattr(data, "columns"):
        return pd.DataFrame({data.name: data.to_numpy()}), False, bool(data.name)
    frame = pd.DataFrame({column.name: column.to_numpy() for column in data})
    dates = frame.select_dtypes("datetime").columns
    if len(dates) != 1:
        return frame, False, True
    frame = frame.set_index(dates[0])
    if zone := getattr(data.schema[dates[0]], "time_zone", None):
        frame = frame.tz_localize("UTC").tz_convert(zone)
    return frame, True, True


def _as_floats(column: pd.Series, subject: str) -> Array:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    entries, missing = column.to_numpy(dtype=object), column.isna().to_numpy()
    for position in np.flatnonzero(~missing):
        if not isinstance(entries[position], Real | Decimal | np.bool_):
            raise TypeError(
                f"{subject} is not numeric: it holds {entries[position]!r} at position {position}. "
                "Convert text to numbers or dummy variables, and make dates the index."
            )
    return np.where(missing, np.nan, entries).astype(float)


def _check_order(index: pd.Index, name: str, ordered: bool) -> None:
    """Dates must increase, and so must the numbers or the ISO dates in text that index a time series."""
    if ordered and index.inferred_type == "string" and index.str.match(r"\d{4}-\d\d(-\d\d|$)").all():
        index = pd.to_datetime(index, format="ISO8601", utc=True, errors="coerce")
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    if not dated and not (ordered and index.dtype.kind in "iuf"):
        return
    noun = "date" if dated else "time"
    way_out = "" if ordered else " If the rows are not a time series, drop the index."
    if index.hasnans:
        raise ValueError(f"The index of {name} has no {noun} at position {index.isna().argmax()}.{way_out}")
    if index.has_duplicates:
        at = index.duplicated().argmax()
        raise ValueError(
            f"The index of {name} has the duplicate {noun} {index[at]} at position {at}. "
            f"Keep one row for each {noun}.{way_out}"
        )
    if not index.is_monotonic_increasing:
        at = np.argmax(index[1:] < index[:-1]) + 1
        raise ValueError(
            f"The {noun}s of {name} are not sorted: {index[at]} at position {at} follows {index[at - 1]}. "
            f"Sort them with `sort_index()`.{way_out}"
        )
    if ordered and isinstance(index, pd.PeriodIndex) and (skips := index[1:] != index[:-1] + 1).any():
        warn(
            f"The index of {name} skips periods, first after {index[skips.argmax()]}, and the model takes "
            "its rows as consecutive. Reindex with NaN to treat the skipped periods as missing."
        )
