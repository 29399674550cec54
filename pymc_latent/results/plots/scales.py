"""Tell on which scale a path describes its data, so that the two are drawn in the same units.

A result does not hold its model, so the posterior path is compared with the data.
"""

import numpy as np
import xarray as xr
from scipy import stats

from pymc_latent.results.selection import DRAWS

_LOG_GAP = 0.5  # half the least distance between a number and its logarithm
_TAILS = 5  # the degrees of freedom of the Student-t that stands for any errors of returns
# Bounds on the median of |y| / sd, which is 0.67 for normal returns with mean zero and less for heavy tails.
_LEAST_RATIO, _MOST_RATIO = 0.2, 1.0


def is_log_of(signal: xr.DataArray, data: xr.DataArray) -> bool:
    """Return whether the draws `signal` follow the logarithm of `data`, and not the data themselves."""
    if not set(data.dims) <= set(signal.dims) or (data <= 0).any() or data.isnull().all():
        return False
    centre = signal.mean(DRAWS)
    in_logs, as_given = (abs(float((y - centre).median())) for y in (xr.apply_ufunc(np.log, data), data))
    return in_logs < min(_LOG_GAP, as_given)


def absolute_returns(y: xr.DataArray, sd: xr.DataArray) -> xr.DataArray | None:
    """Return the absolute returns in the series `y`, named for a legend, given their standard deviations `sd`.

    The data are returns, or else their log squares, as in the mixture of Kim, Shephard and Chib (1998): the likelier
    reading is taken. The result is None if it does not have the size of `sd`, as when y's mean dwarfs its errors.
    """
    if not (seen := y.notnull().to_numpy()).any():
        return None
    values, scales = y.to_numpy()[seen], sd.to_numpy()[seen]
    as_returns = stats.t.logpdf(values, _TAILS, scale=scales * np.sqrt(1 - 2 / _TAILS)).sum()
    with np.errstate(over="ignore"):  # which gives the density zero
        as_log_squares = stats.loggamma.logpdf(values, 0.5, loc=np.log(2 * scales**2)).sum()  # log(sd² χ²(1))
    sizes = xr.apply_ufunc(np.exp, y / 2).rename("|return|") if as_log_squares > as_returns else abs(y).rename("|y|")
    return sizes if _LEAST_RATIO < np.median(sizes.to_numpy()[seen] / scales) < _MOST_RATIO else None
