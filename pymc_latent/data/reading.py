"""Observations and regressors as checked tables that share one index."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.containers import read_table
from pymc_latent.data.labels import as_index, is_dated
from pymc_latent.data.notices import warn
from pymc_latent.data.season import fill_season
from pymc_latent.data.table import Array, Table
from pymc_latent.data.times import check_order, read_times


def read_observations(y: Any, *, ordered: bool = True, several: bool = False) -> Table:
    """Read `y` as (n,), or as (n, m) if it has m > 1 columns and `several` allows that.

    `ordered` says that the rows are consecutive times.
    """
    table = _observations(read_rows(y, "y", ordered=ordered), several)
    if ordered:
        _warn_of_skipped_periods(table.rows)
    return table


def read_regression(y: Any, X: Any, *, ordered: bool, period: float | None = None) -> tuple[Table, Table]:
    """Read a series (n,) and its regressors (n, k), which share one index. No `X` gives k = 0.

    With the `period` of a season, absent dates become missing rows.
    """
    y = _observations(read_rows(y, "y", ordered=ordered), several=False)
    y, X = pair_rows(y, np.empty((len(y), 0)) if X is None else X, "X", ordered=ordered)
    check_finite(X, "X")
    if period:
        return fill_season(y, X, period)
    if ordered:
        _warn_of_skipped_periods(y.rows)
    return y, X


def read_beside(y: Any, values: Any, name: str, rows: pd.Index) -> Array:
    """A number, or a column that goes with `y`, on the `rows` of its calendar. Those that `y` lacks get the median."""
    if np.ndim(values) == 0:
        return read_table([values], name).values.reshape(())
    table = pair_rows(read_rows(y, "y", ordered=True), values, name, ordered=True)[1]
    if table.values.shape[1] != 1:
        raise ValueError(f"{name} must be a number or one column, but it has {table.values.shape[1]}.")
    check_finite(table, name)
    column = pd.Series(table.values[:, 0], table.rows)
    return (
        column if len(column) == len(rows) else column.reindex(rows, fill_value=column.quantile(0.5, "lower"))
    ).to_numpy()


def read_rows(data: Any, name: str, *, ordered: bool) -> Table:
    """Read numbers (n, k) whose rows are times if `ordered`, and else a cross-section."""
    return with_checked_index(read_table(data, name), name, ordered=ordered)


def with_checked_index(table: Table, name: str, *, ordered: bool, strict: bool = True) -> Table:
    """`strict` is as in `read_times`."""
    if table.index is None or not len(table):
        return table
    index = read_times(table.index, name, strict=strict) if ordered else _cross_section(table.index, name)
    return replace(table, index=index)


def pair_rows(y: Table, other: Any, name: str, *, ordered: bool, strict: bool = True) -> tuple[Table, Table]:
    """Read data with a row for each of `y`'s, and give both the index that either has."""
    table = read_table(other, name)
    if len(table) != len(y):
        raise ValueError(f"y has {len(y)} rows but {name} has {len(table)}.")
    if table.index is not None and (y.index is None or not y.index.equals(table.index)):
        if y.index is None:
            y = replace(y, index=with_checked_index(table, name, ordered=ordered, strict=strict).index)
        elif ordered and is_dated(y.index):
            check_same_index(y.index, read_times(table.index, name), ("y", name))
        else:
            labels = read_times(table.index, name) if ordered and table.index.nlevels > 1 else as_index(table.index)
            check_same_index(y.index, labels, ("y", name))
    return y, replace(table, index=y.index)


def check_same_index(first: pd.Index, second: pd.Index, names: tuple[str, str]) -> None:
    """Refuse two indexes of one length that label different rows."""
    if first.equals(second):
        return
    for periods, dates in ((first, second), (second, first)):
        if (
            isinstance(periods, pd.PeriodIndex)
            and isinstance(dates, pd.DatetimeIndex)
            and periods.equals(dates.tz_localize(None).to_period(periods.freq))
        ):
            return
    for position, (ours, theirs) in enumerate(zip(first, second, strict=True)):
        if ours != theirs:
            raise ValueError(
                f"{names[0]} and {names[1]} have different indexes: at position {position}, {names[0]} has {ours} "
                f"and {names[1]} has {theirs}. Align them, or, if their rows do belong together in this order, "
                f"pass {names[1]} as an array."
            )


def check_finite(table: Table, name: str) -> None:
    """Refuse missing and infinite values."""
    bad = ~np.isfinite(table.values)
    if bad.any():
        kind = "missing (NaN)" if np.isnan(table.values[bad][0]) else "infinite"
        raise ValueError(f"{name} is {kind} at {table.first(bad)}. Every value of {name} must be finite.")


def check_no_infinity(table: Table, name: str) -> None:
    if (infinite := np.isinf(table.values)).any():
        raise ValueError(f"{name} is infinite at {table.first(infinite)}. Use NaN for a missing value.")


def _observations(table: Table, several: bool) -> Table:
    if table.values.size == 0:
        raise ValueError("y is empty: there is nothing to fit, and no scale for the default priors.")
    check_no_infinity(table, "y")
    if np.isnan(table.values).all():
        warn("Every value of y is missing, so the posterior is the prior.")
    if table.values.shape[1] == 1:
        return Table(table.values[:, 0], table.index)
    if not several:
        raise ValueError(
            f"y must be one series, but it has {table.values.shape[1]} columns. "
            "Select one, and if another holds the times, make that the index."
        )
    return table


def _cross_section(index: pd.Index, name: str) -> pd.Index:
    """The order of a cross-section does not matter, but an index of pandas' or Python's dates declares a series."""
    labels = as_index(index)
    if is_dated(index) or index.inferred_type in ("date", "datetime"):
        check_order(labels, name, otherwise=" If the rows are not a time series, drop the index.")
    return labels if is_dated(labels) else index


def _warn_of_skipped_periods(index: pd.Index) -> None:
    if isinstance(index, pd.PeriodIndex) and (skips := index[1:] != index[:-1] + 1).any():
        warn(
            f"The index of y skips periods, first after {index[skips.argmax()]}, and the model takes "
            "its rows as consecutive. Reindex with NaN to treat the skipped periods as missing."
        )
