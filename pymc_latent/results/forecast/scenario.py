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
_SCALE_SWEEPS = 60  # of the Markov chain that draws Student-t scales given a scenario, for each posterior draw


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
    B: Floats,
    roots: Floats,
    means: Floats,
    past: Floats,
    given: Floats | None,
    rng: np.random.Generator,
    nu: Floats | None = None,
) -> Floats:
    """Simulate a VAR forward from its last observations, conditional on any future values fixed in `given`.

    `past` has shape (draws, lags, m), and the result has shape (draws, steps, m). The equation is y[t] = means[t] +
    (y[t-1], ..., y[t-lags]) B + roots[t] z[t], where z is standard normal and roots[t] is a square root of the error
    covariance. To match the entries of `given` that are not NaN, the shocks z get the correction of least norm, which
    makes them an exact conditional draw.

    With `nu`, z is Student-t: multivariate if `nu` is (draws, 1, 1), and independent entries if it is (draws, 1, m).
    Its latent scales are drawn first, given the fixed values, and are multiplied into `roots`.
    """
    if nu is not None:
        roots = roots / np.sqrt(_latent_precisions(B, roots, means, past, given, nu, rng))[:, :, None]
    shocks = rng.standard_normal(means.shape)
    y = _recurse(B, means + (roots @ shocks[..., None])[..., 0], past)
    if given is None or np.isnan(given).all():
        return y
    time, series = np.nonzero(~np.isnan(given))
    for some in _batches(y, time.size):
        effects = _effects(B[some], roots[some], time, series)
        q, r = np.linalg.qr(effects.mT)
        change = q @ np.linalg.solve(r.mT, (given[time, series] - y[some][:, time, series])[..., None])
        shocks[some] += change.reshape(-1, *given.shape)
    y = _recurse(B, means + (roots @ shocks[..., None])[..., 0], past)
    y[:, time, series] = given[time, series]
    return y


def _batches(y: Floats, fixed: int) -> list[Any]:
    """Split the draws of `y` (draws, steps, m) into groups whose matrices of `fixed` constraints fit in memory."""
    count = int(np.ceil(y.nbytes * max(fixed, y.shape[-1]) / _BYTES))
    return np.array_split(np.arange(len(y)), min(count, len(y)))


def _latent_precisions(
    B: Floats, roots: Floats, means: Floats, past: Floats, given: Floats | None, nu: Floats, rng: np.random.Generator
) -> Floats:
    """Draw the latent precisions (draws, steps, 1 or m) of a VAR's future Student-t shocks, given any fixed values.

    The arguments are those of `simulate`. Shocks after the last fixed value keep their draws from the prior.
    """
    nu = np.broadcast_to(nu, (*means.shape[:2], nu.shape[-1]))
    precisions = rng.chisquare(nu) / nu
    if given is None or np.isnan(given).all():
        return precisions
    time, series = np.nonzero(~np.isnan(given))
    surprises, steps = given[time, series] - _recurse(B, means, past)[:, time, series], time.max() + 1
    for some in _batches(means, time.size):
        q, r = np.linalg.qr(_effects(B[some], roots[some, :steps], time, series).mT)
        targets = np.linalg.solve(r.mT, surprises[some][..., None])
        drawn = _condition_precisions(q, targets, nu[some, :steps].reshape(len(some), -1), rng)
        precisions[some, :steps] = drawn.reshape(len(some), steps, -1)
    return precisions


def _condition_precisions(q: Floats, targets: Floats, nu: Floats, rng: np.random.Generator) -> Floats:
    """Draw the latent precisions w of Student-t shocks z, given the linear constraints q' z = targets, by MCMC.

    `q` is (draws, shocks, fixed), and `targets` is (draws, fixed, 1). `nu` and the result are (draws, groups), where a
    group is a run of shocks that share a precision. Each sweep draws z given w, and w given z. That alone would keep an
    extreme scenario with whichever shock first explained it, so each sweep also proposes, with z integrated out, that
    one of the least precisions change places with any other.
    """
    (count, groups), draw = nu.shape, np.arange(len(nu))
    size = q.shape[1] // groups

    def given_precisions(w: Floats) -> tuple[Floats, Floats]:
        """Return the covariance of q' z, and the log-density of w and the targets, up to a constant."""
        covariance = q.mT @ (q / w.repeat(size, axis=1)[..., None])
        square = (targets * np.linalg.solve(covariance, targets)).sum(axis=(1, 2))
        return covariance, ((nu * (np.log(w) - w)).sum(axis=1) - np.linalg.slogdet(covariance)[1] - square) / 2

    w = np.ones(nu.shape)
    for _ in range(_SCALE_SWEEPS):
        rank = np.minimum(rng.geometric(0.5, count), groups) - 1
        low, other, swapped = w.argsort(axis=1)[draw, rank], rng.integers(groups, size=count), w.copy()
        swapped[draw, low], swapped[draw, other] = w[draw, other], w[draw, low]
        (covariance, old), (proposed, new) = given_precisions(w), given_precisions(swapped)
        accepted = rng.standard_exponential(count) > old - new
        w[accepted], covariance[accepted] = swapped[accepted], proposed[accepted]

        variances = 1 / w.repeat(size, axis=1)[..., None]
        z = np.sqrt(variances) * rng.standard_normal(variances.shape)
        z += variances * (q @ np.linalg.solve(covariance, targets - q.mT @ z))
        w = rng.chisquare(nu + size) / (nu + (z**2).reshape(count, groups, size).sum(axis=-1))
    return w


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
