"""The future of a vector autoregression, which a scenario may fix in part (Waggoner and Zha 1999)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.containers import as_frame, count_axes
from pymc_latent.data.reading import check_no_infinity
from pymc_latent.graph.expression import Floats
from pymc_latent.results.systems.responses import propagate

_MOST_IN_DOUBT = 40  # rows; gaps before these keep their posterior draws
_BYTES = 1e8  # of the constraints' matrices, for the draws that are conditioned at a time


def read_scenario(given: Any, series: pd.Index, steps: int) -> tuple[Floats, pd.Index | None]:
    """The values (steps, m), NaN where free, and their dates if they have any."""
    if isinstance(given, pd.Series) and given.name in series:
        given = given.to_frame()
    if isinstance(given, Mapping):
        columns = {key: np.full(steps, value) if count_axes(value) == 0 else value for key, value in given.items()}
        given = pd.DataFrame({key: pd.Series(value, dtype=float) for key, value in columns.items()})
    table = as_frame(given, "given").numbers("given")
    check_no_infinity(table, "given")
    labels = series if table.columns is None and table.values.shape[1] == len(series) else table.columns
    if isinstance(given, pd.DataFrame) and given.columns.isin(series).all():
        labels = given.columns
    if labels is None or (places := series.get_indexer(labels)).min(initial=0) < 0:
        raise ValueError(f"`given` must have columns named among {series.tolist()}, or one for each of them.")
    if len(table) > steps:
        raise ValueError(f"`given` has {len(table)} rows, but the forecast has {steps} steps.")
    values = np.full((steps, len(series)), np.nan)
    values[: len(table), places] = table.values
    return values, table.index


def rows_in_doubt(y: Floats, explained: int, lags: int) -> int:
    """How many rows follow the last `lags` whole ones, which shield all before them from the future."""
    whole, most = np.isnan(y).sum(axis=1) == 0, min(explained, _MOST_IN_DOUBT)
    return next((count for count in range(most) if whole[len(y) - count - lags : len(y) - count].all()), most)


def simulate(
    B: Floats, roots: Floats, means: Floats, past: Floats, given: Floats | None, rng: np.random.Generator
) -> Floats:
    """y (draws, steps, m), from the last rows `past` (draws, lags, m).

    y[t] = means[t] + lags B + roots[t] z[t], for standard normal z. A scenario changes the z by the least that meets
    it, which gives them their conditional law.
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
    """Of every z on each fixed value: (draws, fixed, steps m)."""
    steps, m = roots.shape[1:3]
    responses = propagate(B, np.broadcast_to(np.eye(m), (len(B), m, m)), steps - 1)
    ago = time[:, None] - np.arange(steps)  # (fixed, steps)
    reach = responses[:, np.maximum(ago, 0), series[:, None]] * (ago >= 0)[..., None]  # (draws, fixed, steps, m)
    return (reach[..., None, :] @ roots[:, None]).reshape(len(B), time.size, -1)


def _recurse(B: Floats, pushes: Floats, past: Floats) -> Floats:
    lags, y = past.shape[1], np.concatenate([past, pushes], axis=1)
    for t in range(lags, y.shape[1]):
        y[:, t] += (y[:, t - lags : t][:, ::-1].reshape(len(y), 1, -1) @ B)[:, 0]
    return y[:, lags:]
