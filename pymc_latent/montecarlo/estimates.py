"""Monte Carlo estimates and their standard errors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_latent._compat import to_groups
from pymc_latent.data.arguments import require_memory


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo estimate `value` and its standard error `se`: floats, or arrays of one shape."""

    value: Any
    se: Any


def batch_means_se(draws: Any, batch_size: int | None = None) -> Any:
    """Return the standard error of the mean of autocorrelated draws, by the method of batch means.

    Parameters
    ----------
    draws
        An array of shape (draw,) or (chain, draw, ...), an xarray object with dims `chain` and
        `draw`, or the result of a fit. The answer is an array or xarray object without those dims.
    batch_size
        Draws in a batch; by default the square root of a chain's length. It should be many times
        the autocorrelation time, or the error is understated. The earliest draws of each chain are
        left out if they do not fill a batch.
    """
    if isinstance(draws, xr.DataTree) and "posterior" not in draws.children:  # one group of a fit
        draws = draws.to_dataset()
    if not isinstance(draws, xr.Dataset | xr.DataArray) and hasattr(draws, "posterior"):
        draws = to_groups(draws)["posterior"]
    if isinstance(draws, xr.Dataset | xr.DataArray):
        return xr.apply_ufunc(
            lambda values: batch_means_se(np.moveaxis(values, (-2, -1), (0, 1)), batch_size),
            draws,
            input_core_dims=[["chain", "draw"]],
        )
    values = np.atleast_2d(np.asarray(draws, dtype=float))
    if not np.isfinite(values).all():
        raise ValueError("`draws` contains NaN or infinite values.")
    chains, length = values.shape[:2]
    size = max(math.isqrt(length), 1) if batch_size is None else positive_count(batch_size, "batch_size")
    per_chain = length // size
    if chains * per_chain < 2:
        raise ValueError(f"{chains} chain(s) of {length} draws hold fewer than two batches of {size}.")
    # In units of a power of two near the largest draw, so that squares neither overflow nor vanish.
    unit = np.ldexp(0.5, np.frexp(np.abs(values).max(axis=(0, 1)))[1])
    means = (values[:, length % size :] / unit).reshape(chains * per_chain, size, *values.shape[2:]).mean(axis=1)
    return unit * np.sqrt(size * means.var(axis=0, ddof=1) / (chains * length))


def positive_count(value: Any, name: str) -> int:
    """Return the argument `name`, a number of draws, as an int. Raise unless it is positive and fits in memory."""
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")
    require_memory(int(value), f"So many draws, {value:,},", f"Lower `{name}`.")
    return int(value)
