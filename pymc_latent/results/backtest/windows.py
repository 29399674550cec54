"""The estimation windows of a backtest: the data up to each forecast origin."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.containers import as_frame, count_axes, read_array
from pymc_latent.data.labels import are_positions, is_dated, is_numeric
from pymc_latent.data.reading import check_no_infinity, pair_rows, read_rows
from pymc_latent.data.season import fill_season
from pymc_latent.data.spans import as_read, locate_within
from pymc_latent.data.table import Table
from pymc_latent.data.text_dates import is_date
from pymc_latent.sampling.lengths import require_counts


class Windows(Mapping[Any, tuple[Any, ...]]):
    """A mapping from each forecast origin of a backtest to its estimation data, `(y,)` or `(y, X)`.

    The data are sliced on demand. `ends` maps each origin to the number of rows up to and including it.
    """

    def __init__(self, y: Any, X: Any, start: Any, every: int, window: int | None) -> None:
        self._given = [y] if X is None else [y, X]
        self._start, self._every, self._window = as_read(y, start), every, window
        table = read_rows(y, "y", ordered=True)
        check_no_infinity(table, "y")
        if not table.rows.is_unique:
            raise ValueError(f"y has the label {table.rows[table.rows.duplicated()][0]!r} twice.")
        # Time-varying matrices have more than two axes, and are stored with one flattened row for each time.
        rows = np.empty((len(table), 0)) if X is None else X
        rows = read_array(rows, "X").reshape(len(rows), -1) if count_axes(rows) > 2 else rows
        if len(found := as_frame(rows, "X").data) != len(table):
            raise ValueError(f"X has {len(found)} rows, but y has {len(table)}.")
        self._by_position = table.index is None and (hasattr(X, "iloc") or hasattr(X, "dims"))
        self._hold(*pair_rows(table, rows, "X", ordered=True, strict=False))

    @property
    def may_lack_dates(self) -> bool:
        """Whether the data's time index is unevenly spaced, which suggests that some dates are absent from it."""
        index = self._tables[0].rows
        return (is_dated(index) or is_numeric(index)) and (index[1:] - index[:-1]).nunique() > 1

    def fill_season(self, period: float) -> None:
        """Add a missing observation for each date that is absent from the backtest's data.

        A model with the seasonal `period` does the same to its own data, so this keeps its forecasts aligned with the
        values that they are scored against.
        """
        self._hold(*fill_season(*self._tables, period))

    def regressors_after(self, origin: Any, steps: int) -> Any:
        """Return the `steps` rows of X after `origin`, without their index, or None if there is no X."""
        if len(self._parts) == 1:
            return None
        rows = _rows(self._parts[1], self.ends[origin], self.ends[origin] + steps)
        return rows.reset_index(drop=True) if isinstance(rows, pd.Series | pd.DataFrame) else rows

    def __getitem__(self, origin: Any) -> tuple[Any, ...]:
        end = self.ends[origin]
        return tuple(_rows(part, max(0, end - (self._window or end)), end) for part in self._parts)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.ends)

    def __len__(self) -> int:
        return len(self.ends)

    def _hold(self, y: Table, X: Table) -> None:
        self._tables = y, X
        self._parts = [_for_build(given, table) for given, table in zip(self._given, (y, X), strict=False)]
        self.observed = pd.DataFrame(y.values, columns=y.columns)
        origins = pd.RangeIndex(len(y)) if self._by_position else y.rows
        self.ends = {origins[end - 1]: end for end in range(self._first_end(y.rows), len(y), self._every)}

    def _first_end(self, rows: pd.Index) -> int:
        """Return the number of rows in the first estimation window, from the user's `start`.

        An integer is a count of rows, unless it is too large and can be read as a date, such as 1990. A date is that of
        the first forecast.
        """
        start: Any = self._start
        if start is None or type(start) in (int, float, bool):
            require_counts(start=start)
            if start < len(rows):
                return start
            if not is_date(str(start)) or are_positions(rows):
                raise ValueError(f"`start` is {start}, which leaves none of the {len(rows)} rows to forecast.")
        if (end := locate_within(rows, start, "start").start) == 0:
            raise ValueError(f"`start` is {start}, which leaves no rows to fit.")
        return end


def _for_build(given: Any, table: Table) -> Any:
    """Convert `table` to the container type of the user's data `given`, to pass to their model builder.

    The result is a pandas object if `given` had labels, and otherwise a NumPy array.
    """
    if count_axes(given) > 2:
        return table.values.reshape(len(table), *np.shape(given)[1:])
    frame = as_frame(given, "the data")
    if not frame.indexed and not hasattr(given, "dims"):
        return table.values[:, 0] if frame.ndim == 1 else table.values
    data = pd.DataFrame(table.values, table.rows, frame.data.columns)
    if len(data) == len(frame.data) and all(dtype.kind in "biuf" for dtype in frame.data.dtypes):
        data = frame.data.set_axis(table.rows)
    return data.iloc[:, 0].rename(data.columns[0] if frame.named else None) if frame.ndim == 1 else data


def _rows(data: Any, start: int, stop: int) -> Any:
    return data.iloc[start:stop].copy() if hasattr(data, "iloc") else data[start:stop].copy()
