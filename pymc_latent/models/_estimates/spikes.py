"""Finds gross outliers in a time series, to keep them out of default priors and to warn of mistyped values.

A spike is a value that lies far from the median of the five observations around it, as measured by the series' usual
change from one observation to the next. This holds for levels and for growth rates alike, and a lasting shift is no
spike.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import median_filter
from scipy.stats import norm

from pymc_latent.data.notices import warn
from pymc_latent.data.table import Array, Table
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.regression import residuals

_GROSS = 8.0  # the least height of a spike, in standard deviations of the changes
_WINDOW = 5  # the median of this many values ignores two outliers in a row
_FEWEST_VALUES = 12
_TRIMMED, _FEWEST_TRIMMED = 0.1, 4  # the share, and the least number, of largest changes that their scale ignores
_REVERTED = 0.25  # the two neighbours of an isolated spike differ by less than this share of its height
_RARE, _FEW = 0.01, 3  # spikes that exceed both this share of the rows and this number are a feature of the series


def without_spikes(y: Table, X: Array | None = None) -> Table:
    """Return `y`, (n,) or (n, m), with a running median in place of each spike that `X` (n, k) does not explain."""
    columns = y.values.reshape(len(y), -1).T
    return replace(y, values=np.column_stack([_cleaned(column, X) for column in columns]).reshape(y.values.shape))


def warn_of_spikes(y: Table, X: Array | None = None) -> None:
    """Warn of isolated spikes in `y`, (n,) or (n, m), which distort a model that uses them as lags.

    A shock that fades gradually, or that is followed by a rebound, is not isolated.
    """
    columns = y.values.reshape(len(y), -1).T
    isolated = np.column_stack([_isolated(column, _cleaned(column, X)) for column in columns]).reshape(y.values.shape)
    if not isolated.any():
        return
    value, usual = y.values[isolated][0], without_spikes(y, X).values[isolated][0]
    others = f" It is the first of {isolated.sum()} such values." if isolated.sum() > 1 else ""
    warn(
        f"y has an isolated spike at {y.first(isolated)}: {value:.6g}, among values near {usual:.6g}.{others} As a lag "
        "of later rows, it can distort the coefficients and forecasts, even with Student-t errors. If it is a mistake, "
        "correct it or make it NaN. If it is a real event, compare with a fit in which it is NaN."
    )


def _cleaned(values: Array, X: Array | None) -> Array:
    """Return `values` (n,) with a running median in place of each spike that is also one net of `X`."""
    medians = _spikes_replaced(values)
    if X is None or not X.size:
        return medians
    net = residuals(values, X)
    return np.where(_spikes_replaced(net) == net, values, medians)


def _spikes_replaced(values: Array) -> Array:
    """Return `values` (n,) with a running median in place of each spike. Missing values are passed over."""
    seen, result = ~np.isnan(values), values.copy()
    if (observed := values[seen]).size < _FEWEST_VALUES:
        return result
    changes = np.sort(abs(np.diff(observed)))
    kept = changes.size - max(int(_TRIMMED * changes.size), _FEWEST_TRIMMED)
    sd = changes[kept - 1] / norm.ppf((1 + kept / (changes.size + 1)) / 2)
    if sd > defaults.rounding_error(observed):  # a series that seldom moves has no usual change
        medians = median_filter(observed, _WINDOW, mode="mirror")
        result[seen] = np.where(abs(observed - medians) > _GROSS * sd, medians, observed)
    return result


def _isolated(values: Array, cleaned: Array) -> Any:
    """Return a mask (n,) of the spikes whose two neighbours agree, unless the series has many of them."""
    seen, mask = ~np.isnan(values), np.zeros(values.size, dtype=bool)
    heights = abs(values - cleaned)[seen]
    if heights.any():
        padded, spikes = np.pad(values[seen], 1, mode="reflect"), np.pad(heights > 0, 1)
        mask[seen] = (abs(padded[2:] - padded[:-2]) < _REVERTED * heights) & ~spikes[2:] & ~spikes[:-2]
    return mask if mask.sum() <= max(_FEW, _RARE * heights.size) else np.zeros_like(mask)
