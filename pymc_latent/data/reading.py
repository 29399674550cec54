"""Reads a model's observations and regressors as validated tables of floats that share one index."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.containers import read_table
from pymc_latent.data.labels import as_index, is_dated
from pymc_latent.data.notices import warn
from pymc_latent.data.season import fill_season, warn_of_absent_zeros
from pymc_latent.data.table import Array, Table
from pymc_latent.data.times import check_order, read_times


def read_observations(y: Any, *, ordered: bool = True, several: bool = False) -> Table:
    """Convert the user's observations `y` to a validated table of floats, with NaN for missing values.

    Its shape is (n,) for one series. It is (n, m) for m > 1 columns, which are an error unless `several` is set.
    `ordered` says that the rows are consecutive times, so that their labels must increase.
    """
    table = _observations(read_rows(y, "y", ordered=ordered), several)
    if ordered:
        _warn_of_skipped_periods(table.rows)
        warn_of_absent_zeros(table)
    return table


def read_regression(y: Any, X: Any, *, ordered: bool, period: float | None = None) -> tuple[Table, Table]:
    """Read a series y (n,) and its regressors X (n, k) as tables that share one index. `X=None` gives k = 0.

    `ordered` says that the rows are consecutive times. Given a seasonal `period`, absent dates become missing rows.
    """
    y = _observations(read_rows(y, "y", ordered=ordered), several=False)
    y, X = pair_rows(y, np.empty((len(y), 0)) if X is None else X, "X", ordered=ordered)
    check_finite(X, "X")
    if period:
        return fill_season(y, X, period)
    if ordered:
        _warn_of_skipped_periods(y.rows)
        warn_of_absent_zeros(y)
    return y, X


def read_beside(y: Any, values: Any, name: str, rows: pd.Index) -> Array:
    """Convert an input that accompanies the observations `y`, such as an exposure, to an array of floats.

    `values` is one number, or a column with a value for each row of `y`. `rows` is the model's time index, which is
    that of `y` with any skipped dates inserted. A column is aligned to that index, with its median at the inserted
    dates.
    """
    if np.ndim(values) == 0:
        return read_table([values], name).values.reshape(())
    _, table = pair_rows(read_rows(y, "y", ordered=True), values, name, ordered=True)
    if table.values.shape[1] != 1:
        raise ValueError(f"{name} must be a number or one column, but it has {table.values.shape[1]}.")
    check_finite(table, name)
    column = pd.Series(table.values[:, 0], table.rows)
    median = column.quantile(0.5, "lower")
    return (column if len(column) == len(rows) else column.reindex(rows, fill_value=median)).to_numpy()


def read_rows(data: Any, name: str, *, ordered: bool) -> Table:
    """Read data as a table of floats (n, k), whose rows are times if `ordered`, and otherwise a cross-section."""
    return with_checked_index(read_table(data, name), name, ordered=ordered)


def with_checked_index(table: Table, name: str, *, ordered: bool, strict: bool = True) -> Table:
    """Return a copy of a user's data table with its row labels parsed, as dates where possible, and checked.

    If `ordered`, the rows are a time series, and dates or numbers that do not increase raise a `ValueError`. With
    `strict=False`, unsorted integers that may be mere row numbers give only a warning. If not `ordered`, the rows are a
    cross-section, and only labels that are already dates must increase.

    `name` names the data in messages. A table with no labels or no rows is returned as it is.
    """
    if table.index is None or not len(table):
        return table
    index = read_times(table.index, name, strict=strict) if ordered else _cross_section(table.index, name)
    return replace(table, index=index)


def pair_rows(y: Table, other: Any, name: str, *, ordered: bool, strict: bool = True) -> tuple[Table, Table]:
    """Convert data that accompany `y`, such as regressors, to a table, and check that its rows match those of `y`.

    `other` is the user's data, and `name` is what error messages call it. Return `y` and the new table, with one shared
    index. Raise a `ValueError` if their lengths differ, or if both have row labels and the labels disagree.
    """
    table = read_table(other, name)
    if len(table) != len(y):
        raise ValueError(f"y has {len(y)} rows but {name} has {len(table)}.")
    if table.index is not None and (y.index is None or not y.index.equals(table.index)):
        if y.index is None:
            y = replace(y, index=with_checked_index(table, name, ordered=ordered, strict=strict).index)
        else:
            are_times = ordered and (is_dated(y.index) or table.index.nlevels > 1)
            labels = read_times(table.index, name) if are_times else as_index(table.index)
            check_same_index(y.index, labels, ("y", name))
    return y, replace(table, index=y.index)


def check_same_index(first: pd.Index, second: pd.Index, names: tuple[str, str]) -> None:
    """Raise a `ValueError` unless two pandas indexes of equal length have the same labels in the same order.

    A `PeriodIndex` matches a `DatetimeIndex` if each date falls within the corresponding period. `names` holds the
    names of the two arguments, for the error message.
    """
    if first.equals(second):
        return
    for periods, dates in ((first, second), (second, first)):
        comparable = isinstance(periods, pd.PeriodIndex) and isinstance(dates, pd.DatetimeIndex)
        if comparable and periods.equals(dates.tz_localize(None).to_period(periods.freq)):
            return
    first_name, second_name = names
    for position, (ours, theirs) in enumerate(zip(first, second, strict=True)):
        if ours != theirs:
            raise ValueError(
                f"{first_name} and {second_name} have different indexes: at position {position}, {first_name} has "
                f"{ours} and {second_name} has {theirs}. Align them, or, if their rows do belong together in this "
                f"order, pass {second_name} as an array."
            )


def check_finite(table: Table, name: str) -> None:
    """Raise a `ValueError` that names the first missing or infinite value of a table, if there is one."""
    bad = ~np.isfinite(table.values)
    if bad.any():
        kind = "missing (NaN)" if np.isnan(table.values[bad][0]) else "infinite"
        message = f"{name} is {kind} at {table.first(bad)}. Every value of {name} must be finite."
        if np.isneginf(table.values[bad][0]):
            message += " If it is the logarithm of zero on a day when y is closed too, repeat the previous value there."
        raise ValueError(message)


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
    """Return the row labels of data whose order does not matter.

    An index of pandas or Python dates still marks the data as a time series, so it must be increasing.
    """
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
