"""Find, by their values, the arrays that hold shifted copies of an observed series.

A model may take its lags from a NumPy array or a second `pm.Data`, as in `pm.Normal("y", rho * y[:-1], observed=y[1:])`
or a design matrix made with pandas' `shift`. The graph does not tie such an array to the observations, but its numbers
do: a column is a lag if it repeats the series exactly, at one shift only, over too many changes for chance.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.results.time.future import Future
from pymc_latent.results.time.translation import progressed

_TOLERANCE = 1e-6  # of a series' standard deviation
_LONGEST_LAG = 400
_LONGEST_FILTER = 32  # of the moving averages that are recognised
_MOST_PAIRS = 10_000  # of a column and a series; in a larger panel, a column is compared with its own series only
_SCREENED = 32  # the number of last times at which all candidates are compared at once
_LEAST_BITS = 20  # of information in whole numbers that must agree
_LEAST_CHANGES = 3  # in other numbers


class Shift(NamedTuple):
    """A column of an array that ends `lag` times before the end of `variable`, and repeats its column `series`.

    Both are taken as matrices with time first; see `by_time`. `axis` is the variable's time axis.
    """

    column: int
    variable: Any
    axis: int
    series: int
    lag: int


@dataclass(frozen=True, eq=False)
class ShiftedData:
    """An array with the time axis `axis`, some of whose columns are lags."""

    axis: int
    shifts: list[Shift]


def by_time(array: Any, axis: int) -> Any:
    """Return an array as a matrix (times, columns)."""
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def find_shifts(array: Floats, observed: Mapping[Any, Floats]) -> ShiftedData | None:
    """Return the columns of `array` that repeat one of the `observed` variables, whose missing values are NaN."""
    for axis in range(array.ndim):
        found = [
            Shift(column, variable, own, series, lag)
            for variable, values, own in _alike(array.shape[axis], observed)
            for column, series, lag in _matches(by_time(array, axis), by_time(values, own))
        ]
        counts = np.bincount([shift.column for shift in found], minlength=1)
        if shifts := [shift for shift in found if counts[shift.column] == 1]:  # a periodic column fits several lags
            return ShiftedData(axis, shifts)
    return None


def find_echoes(array: Floats, observed: Mapping[Any, Floats]) -> ShiftedData | None:
    """Return the columns of `array` that are made from a variable's lags, by a formula that is unknown.

    Logarithms and squares rise and fall exactly with a lag or its size, and moving averages are linear in the lags.
    """
    for axis in range(array.ndim):
        for variable, values, own in _alike(array.shape[axis], observed):
            if shifts := _filters(by_time(array, axis), by_time(values, own)):
                return ShiftedData(axis, [Shift(column, variable, own, series, lag) for column, series, lag in shifts])
            for form in (values, np.abs(values), np.nancumsum(values, own), np.diff(values, axis=own)):
                moves = {variable: np.sign(np.diff(form, axis=own))}
                if (found := find_shifts(np.sign(np.diff(array, axis=axis)), moves)) and found.axis == axis:
                    return found
    return None


def continue_shifted(
    future: Future, data: Any, found: ShiftedData, series: Mapping[Any, Expr], partial: Floats | None
) -> None:
    """Extend an array whose columns `found` are lags. `series` has each variable's past and future, as (times, m).

    Its other columns take their future from `partial` where that is not NaN, or else go on as an intercept or a trend.
    """
    graph, steps, past = future.graph, future.steps, future.now.expr(data)
    given = progressed(past.value, found.axis, steps) if partial is None else partial
    if partial is None:  # a column of zeros may be an event that is still to come
        given[given == 0] = np.nan
    rows = Expr(graph, by_time(future.with_unknown(data, found.axis, given).ids, found.axis).copy())
    unknown = ~rows[-steps:].known
    for shift in found.shifts:
        whole, free = series[shift.variable][:, shift.series], unknown[:, shift.column].copy()
        rows.ids[-steps:, shift.column][free] = whole.ids[whole.size - steps - shift.lag :][:steps][free]
        unknown[:, shift.column] = False
    layout = np.moveaxis(past.ids, found.axis, 0).shape[1:]
    future.replace(data, Expr(graph, np.moveaxis(rows.ids.reshape(-1, *layout), 0, found.axis)))
    if unknown.any():
        future.forbid(rows.ids[-steps:][unknown], data)


def _alike(length: int, observed: Mapping[Any, Floats]) -> Iterator[tuple[Any, Floats, int]]:
    """Yield each variable with its values and each axis that could be the same time as an axis of this `length`."""
    for variable, values in observed.items():
        for axis, own in enumerate(values.shape):
            if min(own, length) > _LEAST_CHANGES and own / 2 <= length <= 2 * own and values.size:
                yield variable, values, axis


def _matches(columns: Floats, series: Floats) -> Iterator[tuple[int, int, int]]:
    """Yield (column, series, lag) wherever one of `columns` (length, k) repeats one of `series` (n, m)."""
    (length, k), (n, m) = columns.shape, series.shape
    tolerance = _TOLERANCE * np.ma.masked_invalid(series).std(axis=0).filled(0)
    lags = np.arange(min(n // 2, _LONGEST_LAG) + 1)
    partners = np.broadcast_to(np.arange(m), (k, m)) if k * m <= _MOST_PAIRS else np.arange(k)[:, None] % m
    varied = np.flatnonzero((columns != columns[0]).any(axis=0))
    column, own, lag = map(np.ravel, np.broadcast_arrays(varied[:, None, None], partners[varied, :, None], lags))
    with np.errstate(invalid="ignore"):
        for back in range(1, min(_SCREENED, length, n - lags[-1]) + 1):
            agree = ~(np.abs(columns[-back, column] - series[n - back - lag, own]) > tolerance[own])
            column, own, lag = column[agree], own[agree], lag[agree]
        for j, i, shift in zip(column.tolist(), own.tolist(), lag.tolist(), strict=True):
            overlap = min(length, n - shift)
            copy, original = columns[-overlap:, j], series[n - shift - overlap : n - shift, i]
            seen = np.isfinite(original)
            if (np.abs(copy - original)[seen] <= tolerance[i]).all() and _is_distinctive(original[seen]):
                yield j, i, shift


def _filters(columns: Floats, series: Floats) -> list[tuple[int, int, int]]:
    """Return (column, series, shortest lag) wherever a column is a constant plus a weighted sum of a series' lags."""
    order = min(_LONGEST_FILTER, min(len(columns), len(series)) // 4)
    rows, found = 3 * order, []
    targets = columns[-rows:] - columns[-rows:].mean(axis=0)
    if order < _LEAST_CHANGES or not np.isfinite(targets).all() or series.shape[1] * columns.shape[1] > _MOST_PAIRS:
        return []
    for i, values in enumerate(series[-rows - order :].T):
        if not np.isfinite(values).all():
            continue
        lags = sliding_window_view(values, order + 1)[:, ::-1]  # from 0 to `order`
        lags = lags - lags.mean(axis=0)
        weights, squares, *_ = np.linalg.lstsq(lags, targets, rcond=_TOLERANCE)
        if squares.size:  # else the series follows a recursion without noise, as a trend does, and shows nothing
            exact = np.flatnonzero(squares < _TOLERANCE**2 * (targets**2).sum(axis=0))
            shortest = (np.abs(weights) > _TOLERANCE * np.abs(weights).max(axis=0)).argmax(axis=0)
            found += [(int(j), i, int(shortest[j])) for j in exact if shortest[j]]
    return found


def _is_distinctive(values: Floats) -> bool:
    """Return whether another array would hardly repeat these values, unless it was made from them."""
    changes = np.diff(values)
    if np.count_nonzero(changes) < _LEAST_CHANGES or np.allclose(changes, changes[0], atol=0):  # a trend
        return False
    return bool((values % 1).any() or np.count_nonzero(changes) * np.log2(np.unique(values).size) >= _LEAST_BITS)
