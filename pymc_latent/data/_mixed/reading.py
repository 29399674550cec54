"""Reads series of mixed frequencies, in one frame or several, into one table on the rows of the most frequent."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data._mixed.aggregation import EVERY_ROW, Aggregation
from pymc_latent.data._mixed.periods import AggregateRequest, place_periods
from pymc_latent.data._mixed.rows import Positions, RowCalendar, wall_times
from pymc_latent.data.containers import count_axes
from pymc_latent.data.labels import are_years, as_index, is_dated
from pymc_latent.data.notices import warn
from pymc_latent.data.reading import check_no_infinity, read_rows
from pymc_latent.data.table import Array, Table

_COARSER = 1.5  # a frame whose dates are this many times farther apart than the rows has a calendar of its own
_EXAMPLE = "'sum', 'mean', 'last' or 'growth'"


@dataclass(frozen=True, eq=False)
class MixedData:
    """Series on regular rows. Those that have `aggregations`, by column label, are seen in their periods' last rows."""

    y: Table
    aggregations: dict[Any, Aggregation]

    @property
    def by_column(self) -> list[Aggregation]:
        return [self.aggregations.get(label, EVERY_ROW) for label in self.y.column_labels]

    @property
    def weights(self) -> Array:
        """The weights (lags, m) of each series' latent values, from the row in which it is seen backwards."""
        each = [aggregation.weights for aggregation in self.by_column]
        return np.column_stack([np.pad(weights, (0, max(map(len, each)) - len(weights))) for weights in each])

    @property
    def own_frequency(self) -> list[Array]:
        """Each series with one entry for each of its own periods."""
        return [column[each.end :: each.period] for column, each in zip(self.y.values.T, self.by_column, strict=True)]

    @property
    def arguments(self) -> dict[str, Any]:
        """The `y` and `aggregate` of a factory that state these data with nothing left to infer."""
        y = self.y
        is_plain = y.index is None and y.columns is None
        return {
            "y": y.values if is_plain else pd.DataFrame(y.values, y.index, y.columns),
            "aggregate": {label: (each.kind, each.period) for label, each in self.aggregations.items()},
        }


def is_frame_list(y: Any) -> bool:
    """Return whether `y` is a list of frames or dated series, and not a list of rows."""
    if not isinstance(y, list | tuple) or not y or any(isinstance(entry, list | tuple | np.ndarray) for entry in y):
        return False
    return any(count_axes(entry) == 2 or (isinstance(entry, pd.Series) and _has_dates(entry.index)) for entry in y)


def _has_dates(index: pd.Index) -> bool:
    return is_dated(as_index(index))


def with_periods_for_years(table: Table) -> Table:
    """Return a table that is labelled by whole years as one that is labelled by yearly periods."""
    if table.index is None or not len(table) or table.index.dtype.kind not in "iu" or not are_years(table.index):
        return table
    return replace(table, index=pd.PeriodIndex(table.index.astype(str), freq="Y"))


def read_mixed(y: Any, aggregate: Any) -> MixedData:
    """Align the user's series `y`, of which `aggregate` names those that are seen once in several rows."""
    tables = _read_frames(y) if is_frame_list(y) else [read_rows(y, "y", ordered=True)]
    for table in tables:
        if not table.values.size:
            raise ValueError("y is empty, or holds an empty frame: there is nothing to fit.")
        check_no_infinity(table, "y")
    columns = tables[0].column_labels.append([table.column_labels for table in tables[1:]])
    if columns.has_duplicates:
        raise ValueError(f"y has two columns named {columns[columns.duplicated()][0]!r}.")
    requests, finest = _read_requests(aggregate, columns), min(tables, key=lambda t: (_step(t), -len(t)))
    calendar = RowCalendar(finest.rows)
    if len(tables) > 1 and not calendar.is_dated:
        raise ValueError("The most frequent frame of y follows no regular calendar, so the others have no place on it.")

    placed: list[tuple[Positions, Array]] = []  # the rows and the values of each column
    stated, aggregations = [], {}  # the rows of the most frequent frames
    for table in tables:
        is_apart = _step(table) / _COARSER > _step(finest)
        rows = calendar.own_positions if table is finest else rows_of(table, calendar, is_apart)
        stated += [] if is_apart else [rows]
        for label, values in zip(table.column_labels, table.values.T, strict=True):
            seen, last = ~np.isnan(values), rows
            if label in requests:
                if not seen.any():
                    raise ValueError(f"{label!r} is in `aggregate`, but has no values. Drop it.")
                used, last = seen | is_apart, rows.copy()  # the dates of a frame of its own show the periods too
                found = place_periods(requests[label], table.rows[used], rows[used], calendar, is_apart)
                aggregations[label], last[used] = found
            elif is_apart:
                raise ValueError(
                    f"{label!r} is less frequent than the other series. Say what it is of their rows, as in "
                    f"`aggregate={{{label!r}: 'mean'}}`: their {_EXAMPLE}."
                )
            placed.append((last[seen], values[seen]))

    everything = np.concatenate([*stated, *(rows for rows, _ in placed)])
    start, stop = int(everything.min()), int(everything.max()) + 1
    aligned = np.full((stop - start, len(columns)), np.nan)
    for column, (rows, values) in zip(aligned.T, placed, strict=True):
        column[rows - start] = values
    _warn_of_skipped(calendar, np.concatenate(stated))
    index = None if finest.index is None else calendar.labels(start, stop)
    data = MixedData(
        Table(aligned, index, None if finest.columns is None else columns),
        {label: replace(each, end=(each.end - start) % each.period) for label, each in aggregations.items()},
    )
    _warn_of_unnamed(data)
    return data


def rows_of(table: Table, calendar: RowCalendar, is_apart: bool) -> Positions:
    """Return the positions of the rows that hold a table's dates. Unless `is_apart`, each must be a row of its own."""
    dates = wall_times(table.rows)
    assert dates is not None
    rows = calendar.positions(dates)
    if is_apart or not rows.size:
        return rows
    off = np.r_[False, np.diff(rows) == 0]
    if not calendar.months:
        grid = wall_times(calendar.labels(int(rows[0]), int(rows[-1]) + 1))
        off |= ~dates.isin(grid)
    if off.any():
        raise ValueError(
            f"The date {table.rows[off.argmax()]} of {table.column_labels[0]!r} lies off the calendar of the rows, "
            f"which include {calendar.index[-1]}. Date the series of this frequency alike."
        )
    return rows


def _read_frames(frames: Any) -> list[Table]:
    tables = [with_periods_for_years(read_rows(frame, f"y[{i}]", ordered=True)) for i, frame in enumerate(frames)]
    for i, table in enumerate(tables):
        if table.columns is None:
            raise ValueError(f"y[{i}] has no name. In a list, each series needs one: use `rename`.")
        if len(table) and wall_times(table.rows) is None:
            raise ValueError(f"y[{i}] has no dates, so it cannot be aligned with the other frames. Index it by date.")
    return tables


def _step(table: Table) -> float:
    """Return the usual time between a table's rows in seconds, which is infinite if its labels do not show it."""
    index = table.rows
    dates = wall_times(pd.period_range(index[0], periods=2) if isinstance(index, pd.PeriodIndex) else index)
    return np.inf if dates is None or len(dates) < 2 else float((dates[1:] - dates[:-1]).median().total_seconds())


def _read_requests(aggregate: Any, columns: pd.Index) -> dict[Any, AggregateRequest]:
    if aggregate is not None and not isinstance(aggregate, Mapping):
        raise TypeError(f"aggregate must be a dict that maps columns of y to {_EXAMPLE}, not {aggregate!r}.")
    for label in aggregate or ():
        if label not in columns:
            raise ValueError(f"`aggregate` names {label!r}, but the columns of y are {columns.tolist()}.")
    return {label: AggregateRequest.read(label, given) for label, given in (aggregate or {}).items()}


def _warn_of_skipped(calendar: RowCalendar, rows: Positions) -> None:
    if (skipped := np.setdiff1d(np.arange(rows.min(), rows.max()), rows)).size:
        first = calendar.labels(int(skipped[0]), int(skipped[0]) + 1)[0]
        warn(f"y skips {skipped.size} of its calendar's rows, first {first}. They are added as missing.")


def _warn_of_unnamed(data: MixedData) -> None:
    """Warn of a column that is seen only at regular intervals, but that `aggregate` leaves out."""
    for label, column in zip(data.y.column_labels, data.y.values.T, strict=True):
        gaps = np.diff(np.flatnonzero(~np.isnan(column)))
        if label not in data.aggregations and gaps.size > 2 and (period := np.gcd.reduce(gaps)) > 1:
            warn(
                f"{label!r} has a value only once in {period} rows, but is not in `aggregate`. Each is taken as the "
                f"value of its own row. To say so, or otherwise, map it to {_EXAMPLE}."
            )
