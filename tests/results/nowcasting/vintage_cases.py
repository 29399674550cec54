"""Simulated vintages of data, short fits, and the decomposition of news from a dense joint normal."""

import numpy as np
import pandas as pd
import xarray as xr

import pymc_latent as pml
from pymc_latent._compat import from_groups

QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1, "random_seed": 1}
LOADINGS = np.array([1.0, 0.7, -0.5])


def fit(model, draws=11):
    """Return a few draws, which do not fill a whole number of the kernel's batches."""
    return pml.sample(model=model, draws=draws, tune=20, chains=1, **QUIET)


def result_with(**draws):
    """Return a result whose one chain has these draws."""
    arrays = {name: np.asarray(values, float)[None] for name, values in draws.items()}
    dims = {name: ["chain", "draw", *(f"{name}_dim_{k}" for k in range(x.ndim - 2))] for name, x in arrays.items()}
    coords = {"chain": [0], "draw": np.arange(len(next(iter(draws.values()))))}
    return from_groups({"posterior": xr.Dataset({name: (dims[name], x) for name, x in arrays.items()}, coords)})


def panel(n=62, seed=0):
    """Return three monthly series with one common factor."""
    rng, factor = np.random.default_rng(seed), np.zeros(n)
    for t in range(1, n):
        factor[t] = 0.7 * factor[t - 1] + rng.normal()
    values = 1 + factor[:, None] * LOADINGS + rng.normal(size=(n, 3)) * [0.5, 0.8, 1.0]
    return pd.DataFrame(values, pd.period_range("2010-01", periods=n, freq="M"), ["a", "b", "c"])


def vintages(withdraws=False):
    """Return two vintages. The second fills the edge and a gap, adds two rows, and revises three values."""
    new = panel()
    old = new[:-2].copy()
    old.iloc[-2:, 0] = old.iloc[-1, 1] = old.iloc[-6, 2] = np.nan
    new.iloc[-4:, 0] = new.iloc[-1, 1] = np.nan
    new.iloc[-5, 0] += 0.4
    new.iloc[-3, 2] -= 0.6
    new.iloc[-7, 1] += 0.3
    if withdraws:
        new.iloc[-4, 2] = np.nan
    return old, new


def dense_news(mean, covariance, old, new, target):
    """Return the columns of `news` in the order of the flattened data, and the nowcast's mean and variance before.

    `old` and `new` are the flattened vintages of a vector with this joint normal distribution.
    """

    def given(seen, values):
        gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
        weights = np.zeros(mean.size)
        weights[seen] = gain[target]
        return mean + gain @ (values - mean)[seen], weights

    was, now = ~np.isnan(old), ~np.isnan(new)
    (before, of_old), (_, of_new) = given(was, old), given(now, new)
    (kept, _), (revised, of_kept) = given(was & now, old), given(was & now, new)
    expected, weight = np.where(was, old, revised), np.where(was & now, of_kept, np.where(was, of_old, of_new))
    columns = np.column_stack([expected, new, weight, weight * (np.where(now, new, kept) - expected)])
    variance = covariance[target, target] - of_old @ covariance[target]
    return columns[(was | now) & (old != new)], before[target], variance
