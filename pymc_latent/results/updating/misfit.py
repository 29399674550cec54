"""Warns where the parameters' draws that `update(refit=False)` keeps no longer fit the data.

The test is a short refit. That costs as much as the update, so it is run only once the changes since the last test are
many enough, or surprising enough, to have moved the parameters.
"""

from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from pymc_latent.data.notices import collected_warnings, warn
from pymc_latent.graph.expression import Floats
from pymc_latent.results.matching import Groups
from pymc_latent.sampling.sample import sample
from pymc_latent.sampling.warm_start import WarmStart

# A standardised error z moves a variance's posterior by about z² / √(2n) of its sd. This multiple of √n is a third.
_ALLOWED = 0.5
_MOST_LAGS, _ROWS_PER_LAG = 13, 8
_DRAWS, _FEWEST_KEPT = 200, 100
_TAIL = 0.025


def weight_of_changes(old: Groups, new: Groups) -> float:
    """Return how far the new data may have moved the parameters, on a scale on which 1 calls for a test.

    Appended values count by their squared error in an autoregression on the old ones, and as one at least. Any other
    change, such as a revision, calls for a test by itself.
    """
    weight = 0.0
    for group in ("observed_data", "constant_data"):
        before, after = (groups.get(group, xr.Dataset()) for groups in (old, new))
        if before.keys() != after.keys():
            return 1.0
        for name in before:
            earlier, later = np.atleast_1d(before[name]), np.atleast_1d(after[name])
            if not np.array_equal(earlier, later[: len(earlier)], equal_nan=earlier.dtype.kind == "f"):
                return 1.0
            if group == "observed_data" and later.size > earlier.size:
                columns = later.reshape(len(later), -1).T.astype(float)
                weight = max(weight, *(_surprise(column, len(earlier)) for column in columns))
    return weight


def _surprise(series: Floats, n: int) -> float:
    """Return the weight of the values that follow the first `n` of a series."""
    n, series = np.count_nonzero(~np.isnan(series[:n])), series[~np.isnan(series)]
    if not (lags := min(n // _ROWS_PER_LAG, _MOST_LAGS)):
        return float(series.size > n)
    windows = sliding_window_view(series - series[:n].mean(), lags + 1)
    past, values = windows[:, :-1], windows[:, -1]
    errors = values - past @ np.linalg.lstsq(past[: n - lags], values[: n - lags])[0]
    squares = errors[n - lags :] ** 2 / max(np.mean(errors[: n - lags] ** 2), np.finfo(float).eps * series.var() or 1)
    return float(np.maximum(squares, 1).sum() / (_ALLOWED * np.sqrt(n)))


def still_fit(posterior: xr.Dataset, model: Any, names: list[str], warm: WarmStart, **keywords: Any) -> bool:
    """Return whether a short refit agrees with the kept draws of the parameters `names`, and warn if it does not.

    It disagrees if its median of an entry lies outside the central 95% of the kept draws. `keywords` go to `sample`.
    """
    if not names or posterior.sizes["chain"] * posterior.sizes["draw"] < _FEWEST_KEPT:
        return True
    quiet = {"progressbar": False, "compute_convergence_checks": False, "quiet": True}
    with collected_warnings():
        refit = sample(
            _DRAWS, thin=warm.thin, chains=2, model=model, var_names=names, initvals=warm, **quiet, **keywords
        )
    worst, message = 0.0, ""
    for name in names:
        kept, fresh = (_pooled(draws[name]) for draws in (posterior, refit["posterior"]))
        (low, centre, high), median = np.quantile(kept, [_TAIL, 0.5, 1 - _TAIL], axis=0), np.median(fresh, axis=0)
        beyond = np.maximum(low - median, median - high) / np.maximum(high - low, np.finfo(float).tiny ** 0.5)
        if beyond.size and beyond[at := beyond.argmax()] > worst:
            worst, which = beyond[at], "one entry" if beyond.size > 1 else "it"
            message = (
                f"The kept draws of {name!r} no longer fit the data. They put {which} near {centre[at]:.3g}, "
                f"between {low[at]:.3g} and {high[at]:.3g}, and a short refit puts it at {median[at]:.3g}. Check the "
                "new rows, and update with `refit=True`."
            )
    if message:
        warn(message)
    return not message


def _pooled(draws: xr.DataArray) -> Floats:
    values = draws.transpose("chain", "draw", ...).to_numpy().astype(float)
    return values.reshape(values.shape[0] * values.shape[1], -1)
