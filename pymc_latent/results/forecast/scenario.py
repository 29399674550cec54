"""Forecasts of a vector autoregression, optionally conditional on a scenario (Waggoner and Zha 1999)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.arguments import plain
from pymc_latent.data.containers import as_frame, count_axes, read_table
from pymc_latent.data.labels import are_positions, as_index, is_numeric, may_be_row_numbers
from pymc_latent.data.reading import check_no_infinity
from pymc_latent.data.table import Table
from pymc_latent.graph.expression import Floats
from pymc_latent.results.multivariate.responses import propagate

_MOST_REDRAWN = 40  # the most final rows to redraw given a scenario; earlier missing values keep their posterior draws
_BYTES = 1e8  # memory for the constraint matrices, which sets how many draws are conditioned at once


def read_scenario(given: Any, y: Table, steps: int) -> tuple[Floats, list[pd.Index]]:
    """Read the future values on which a VAR's forecast is conditioned.

    Return an array (steps, m) with NaN for free entries, and the row indexes that the user supplied. Each index must
    begin at the first step, and the caller checks its dates against the forecast's.
    """
    series = y.column_labels
    if isinstance(given, pd.Series) and given.name in series:
        given = given.to_frame()
    values, indexes = np.full((steps, len(series)), np.nan), []
    for part in _frames(given, steps) if isinstance(given, Mapping) else [given]:
        table = as_frame(part, "given").numbers("given")
        check_no_infinity(table, "given")
        labels = series if table.columns is None and table.values.shape[1] == len(series) else table.columns
        if isinstance(part, pd.DataFrame) and part.columns.isin(series).all():
            labels = part.columns
        if labels is None or (places := series.get_indexer(labels)).min(initial=0) < 0:
            raise ValueError(f"`given` must have columns named among {series.tolist()}, or one for each of them.")
        if len(table) > steps:
            raise ValueError(f"`given` has {len(table)} rows, but the forecast has {steps} steps.")
        values[: len(table), places] = table.values
        if table.index is not None and len(table):
            _check_numbered_rows(table.index, y.rows, steps)
            indexes.append(table.index)
    return values, indexes


def _frames(given: Mapping[Any, Any], steps: int) -> list[pd.DataFrame]:
    """Convert the conditioning values of a VAR forecast from a dict of series into data frames.

    Series with different kinds of index, such as dates and step numbers, cannot be aligned with each other, so each
    kind gets its own data frame.
    """
    by_kind: dict[Any, dict[Any, pd.Series]] = {}
    for name, value in given.items():
        if isinstance(value, Mapping):
            value = pd.Series(value)
        table = read_table([plain(value)] * steps if count_axes(value) == 0 else value, f"given[{name!r}]")
        if table.values.shape[1] != 1:
            raise ValueError(f"given[{name!r}] must be a number or one column, but it has {table.values.shape[1]}.")
        rows = as_index(table.rows)
        if rows.has_duplicates:
            raise ValueError(f"given[{name!r}] has the label {rows[rows.duplicated()][0]} twice.")
        by_kind.setdefault(_kind(rows, steps), {})[name] = pd.Series(table.values[:, 0], rows)
    return [pd.DataFrame(columns) for columns in by_kind.values()]


def _kind(rows: pd.Index, steps: int) -> Any:
    if isinstance(rows, pd.DatetimeIndex):
        return "dates" if rows.tz is None else "zoned dates"
    if is_numeric(rows):
        return "steps" if rows.isin(range(steps)).all() else "numbers"
    return rows.dtype


def _check_numbered_rows(rows: pd.Index, past: pd.Index, steps: int) -> None:
    """Raise a ValueError if the numeric index of a forecast's conditioning values seems to skip steps.

    Values with a numeric index are assigned by position to the first forecast steps, so an index such as [2, 4] would
    be silently misread. `rows` is that index, and `past` is the index of the fitted data.
    """
    if not is_numeric(rows) or are_positions(rows) or are_positions(rows - 1):
        return
    later = rows - past[-1] - 1 if may_be_row_numbers(past) else rows
    skips = not are_positions(later) and (rows.isin(range(steps + 1)).all() or later.isin(range(steps)).all())
    is_finer = isinstance(past, pd.DatetimeIndex | pd.PeriodIndex) and past.year.has_duplicates
    if skips or (is_finer and rows[0] - past[-1].year in (0, 1)):
        raise ValueError(
            f"The rows of `given` must be the first of the forecast, one for each step, but they are labelled "
            f"{rows.tolist()}. Put NaN in those that are free, or pass lists to go by position."
        )


def rows_to_redraw(y: Floats, explained: int, lags: int) -> int:
    """Count the final time points of a VAR's data whose missing values a conditional forecast must draw again.

    Fixed future values are informative about recent missing values, but only those after the last `lags` consecutive
    fully observed times. Given that stretch, the future is independent of everything earlier. The count is capped at
    40, and at `explained`, the number of time points in the likelihood.
    """
    whole, most = np.isnan(y).sum(axis=1) == 0, min(explained, _MOST_REDRAWN)
    return next((count for count in range(most) if whole[len(y) - count - lags : len(y) - count].all()), most)


def simulate(
    B: Floats, roots: Floats, means: Floats, past: Floats, given: Floats | None, rng: np.random.Generator
) -> Floats:
    """Simulate a VAR forward from its last observations, conditional on any future values fixed in `given`.

    `past` has shape (draws, lags, m), and the result has shape (draws, steps, m). The equation is y[t] = means[t] +
    (y[t-1], ..., y[t-lags]) B + roots[t] z[t], where z is standard normal and roots[t] is a square root of the error
    covariance. To match the entries of `given` that are not NaN, the shocks z get the correction of least norm, which
    makes them an exact conditional draw.
    """
    shocks = rng.standard_normal(means.shape)
    y = _recurse(B, means + (roots @ shocks[..., None])[..., 0], past)
    if given is None or np.isnan(given).all():
        return y
    time, series = np.nonzero(~np.isnan(given))
    count = int(np.ceil(y.nbytes * max(time.size, y.shape[-1]) / _BYTES))
    for some in np.array_split(np.arange(len(y)), min(count, len(y))):
        effects = _effects(B[some], roots[some], time, series)
        q, r = np.linalg.qr(effects.mT)
        change = q @ np.linalg.solve(r.mT, (given[time, series] - y[some][:, time, series])[..., None])
        shocks[some] += change.reshape(-1, *given.shape)
    y = _recurse(B, means + (roots @ shocks[..., None])[..., 0], past)
    y[:, time, series] = given[time, series]
    return y


def _effects(B: Floats, roots: Floats, time: Any, series: Any) -> Floats:
    """Return the matrix that maps a VAR's future standardised shocks to the values fixed in a conditional forecast.

    Fixed value i is that of `series[i]` at the forecast step `time[i]`. `B` holds the lag coefficients, and `roots` the
    square roots of the error covariances. The result has shape (draws, fixed values, steps * m).
    """
    steps, m = roots.shape[1:3]
    responses = propagate(B, np.broadcast_to(np.eye(m), (len(B), m, m)), steps - 1)
    ago = time[:, None] - np.arange(steps)  # (fixed, steps)
    reach = responses[:, np.maximum(ago, 0), series[:, None]] * (ago >= 0)[..., None]  # (draws, fixed, steps, m)
    return (reach[..., None, :] @ roots[:, None]).reshape(len(B), time.size, -1)


def _recurse(B: Floats, innovations: Floats, past: Floats) -> Floats:
    """Run a VAR forward from the rows `past`, adding `innovations` (draws, steps, m), and return the new rows."""
    lags, y = past.shape[1], np.concatenate([past, innovations], axis=1)
    for t in range(lags, y.shape[1]):
        y[:, t] += (y[:, t - lags : t][:, ::-1].reshape(len(y), 1, -1) @ B)[:, 0]
    return y[:, lags:]
