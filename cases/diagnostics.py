"""Measures of a chain's mixing, for the tests and the benchmarks."""

import arviz as az
import numpy as np
import xarray as xr


def standard_error(draws):
    """Return the Monte Carlo standard error of the mean of each entry of draws (chain, draw, ...)."""
    values = np.asarray(draws, dtype=float)
    flat = xr.Dataset({"x": (("chain", "draw", "entry"), values.reshape(*values.shape[:2], -1))})
    return az.mcse(flat)["x"].to_numpy().reshape(values.shape[2:])


def longest_stay(draws):
    """Return the length of the longest run of equal draws in one chain."""
    return int(np.diff(np.flatnonzero(np.r_[True, np.diff(draws) != 0, True])).max())
