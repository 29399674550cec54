"""The estimation windows of a backtest: the data up to each forecast origin, and what is known of the rows after it."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.containers import as_frame, count_axes, read_array
from pymc_latent.data.labels import are_positions, is_dated, is_numeric
from pymc_latent.data.reading import check_no_infinity, pair_rows, read_rows
from pymc_latent.data.season import fill_season
from pymc_latent.data.spans import as_read, locate_within
from pymc_latent.data.table import Array, Table
from pymc_latent.data.text_dates import is_date
from pymc_latent.sampling.lengths import require_counts


@dataclass(frozen=True, eq=False)
class BuildData:
    """Consecutive rows of a backtest's data, as `build` receives them: `y`, and its `inputs`, such as X, by keyword."""

    y: Any
    inputs: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Origin:
    """One forecast origin: its `label`, its `past`, and the values `observed` (steps, p) after it.

    `extended` is `past` with the forecast's rows added, in which the inputs are known and y is NaN.
    """

    label: Any
    past: BuildData
    extended: BuildData
    observed: Array


class Windows(Mapping[Any, BuildData]):
    """A mapping from each forecast origin of a backtest to its estimation data, which are sliced on demand.

    `inputs` holds, by keyword, whatever has a row for each row of `y`. `ends` maps each origin to the number of rows up
    to and including it. Every `refit_every`-th origin is fitted. The others keep the first row of the fit before them,
    since parameters such as an initial state or a season's phase refer to that row.
    """

    def __init__(
        self, y: Any, inputs: Mapping[str, Any] | None, start: Any, every: int, window: int | None, refit_every: int = 1
    ) -> None:
        self._given_y, self._given_inputs = y, dict(inputs or {})
        self._start, self._every, self._window, self._refit_every = as_read(y, start), every, window, refit_every
        table = read_rows(y, "y", ordered=True)
        check_no_infinity(table, "y")
        if not table.rows.is_unique:
            raise ValueError(f"y has the label {table.rows[table.rows.duplicated()][0]!r} twice.")
        labelled = (hasattr(given, "iloc") or hasattr(given, "dims") for given in self._given_inputs.values())
        self._by_position = table.index is None and any(labelled)
        tables = {}
        for name, given in self._given_inputs.items():
            # Time-varying matrices have more than two axes, and are stored with one flattened row for each time.
            rows = read_array(given, name).reshape(len(given), -1) if count_axes(given) > 2 else given
            if len(found := as_frame(rows, name).data) != len(table):
                raise ValueError(f"{name} has {len(found)} rows, but y has {len(table)}.")
            table, tables[name] = pair_rows(table, rows, name, ordered=True, strict=False)
        self._hold(table, {name: Table(each.values, table.index, each.columns) for name, each in tables.items()})

    @property
    def may_lack_dates(self) -> bool:
        """Whether the data's time index is unevenly spaced, which suggests that some dates are absent from it."""
        index = self.y.rows
        return (is_dated(index) or is_numeric(index)) and (index[1:] - index[:-1]).nunique() > 1

    def fill_season(self, period: float) -> None:
        """Add a missing observation for each date that is absent from the backtest's data.

        A model with the seasonal `period` does the same to its own data, so this keeps its forecasts aligned with the
        values that they are scored against. An added row repeats the inputs of the row before, and so of no later one.
        """
        y, _ = fill_season(self.y, Table(np.empty((len(self.y), 0))), period)
        latest = np.cumsum(y.rows.isin(self.y.rows)) - 1
        self._hold(y, {name: Table(each.values[latest], y.index, each.columns) for name, each in self._inputs.items()})

    def refits(self) -> "Windows":
        """Return the windows of only those origins at which the model is fitted."""
        fitted = copy.copy(self)
        fitted.ends = dict(list(self.ends.items())[:: self._refit_every])
        return fitted

    def refit_all(self) -> None:
        """Have the model fitted at every origin."""
        self._refit_every = 1

    def updated_from(self, refit: Any) -> list[Any]:
        """Return the origins that take their parameters from the fit at the origin `refit`."""
        position = self._position(refit)
        return self._origins[position + 1 : position + self._refit_every]

    def origin(self, label: Any, steps: int) -> Origin:
        first, end = self._first_row(label), self.ends[label]
        observed = self.y.values[end : end + steps]
        longer = self._rows(first, end + len(observed))
        return Origin(label, self[label], with_future(longer, len(observed), np.nan), observed)

    def past_values(self, origin: Any) -> Array:
        """Return the values (rows, p) of y that the model has at `origin`."""
        return self.y.values[self._first_row(origin) : self.ends[origin]]

    def __getitem__(self, origin: Any) -> BuildData:
        return self._rows(self._first_row(origin), self.ends[origin])

    def __iter__(self) -> Iterator[Any]:
        return iter(self.ends)

    def __len__(self) -> int:
        return len(self.ends)

    def _position(self, origin: Any) -> int:
        return (self.ends[origin] - self.ends[self._origins[0]]) // self._every

    def _first_row(self, origin: Any) -> int:
        end_of_fit = self.ends[origin] - self._position(origin) % self._refit_every * self._every
        return 0 if self._window is None else max(0, end_of_fit - self._window)

    def _rows(self, start: int, stop: int) -> BuildData:
        def part(data: Any) -> Any:  # a copy, which holds no reference to the later rows
            return getattr(data, "iloc", data)[start:stop].copy()

        return BuildData(part(self._whole.y), {name: part(data) for name, data in self._whole.inputs.items()})

    def _hold(self, y: Table, inputs: dict[str, Table]) -> None:
        self.y, self._inputs = y, inputs
        parts = {name: _for_build(self._given_inputs[name], table) for name, table in inputs.items()}
        self._whole = BuildData(_for_build(self._given_y, y), parts)
        origins = pd.RangeIndex(len(y)) if self._by_position else y.rows
        self.ends = {origins[end - 1]: end for end in range(self._first_end(y.rows), len(y), self._every)}
        self._origins = list(self.ends)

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


def with_future(window: BuildData, steps: int, filler: Any) -> BuildData:
    """Return a copy of `window` in which the last `steps` rows of y are `filler`, a number or a row."""
    y = window.y.astype(float).copy()
    getattr(y, "iloc", y)[-steps:] = filler
    return BuildData(y, window.inputs)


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
