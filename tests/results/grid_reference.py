"""The filter of a scalar autoregression on one fixed, dense grid, in plain NumPy."""

import numpy as np
import xarray as xr
from scipy import stats

from pymc_latent._compat import from_groups


def posterior(**draws):
    """A result with one chain of these draws."""
    arrays = {name: np.asarray(values, dtype=float)[None] for name, values in draws.items()}
    variables = {
        name: (("chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 2))), values)
        for name, values in arrays.items()
    }
    count = next(iter(arrays.values())).shape[1]
    return from_groups({"posterior": xr.Dataset(variables, {"chain": [0], "draw": range(count)})})


def returns(n, seed=0):
    rng, h = np.random.default_rng(seed), np.zeros(n)
    for t in range(1, n):
        h[t] = 0.9 * h[t - 1] + 0.4 * rng.standard_normal()
    return np.exp(h / 2) * rng.standard_normal(n)


def grid_filter(y, density, mu, phi, sigma, grid):
    """Each log p(y[t] | past), and E[exp(x[t]) | past]. `density(t, x, shock)` may read the next shock."""
    step = grid[1] - grid[0]
    weights = stats.norm.pdf(grid, mu, sigma / np.sqrt(1 - phi**2)) * step
    shock = (grid[None] - mu - phi * (grid[:, None] - mu)) / sigma
    move, terms, variances = stats.norm.pdf(shock) / sigma * step, [], []
    for t in range(len(y)):
        variances.append(weights @ np.exp(grid))
        likelihood = 1.0 if np.isnan(y[t]) else density(t, grid[:, None], shock)
        weights = (weights[:, None] * likelihood * move).sum(axis=0)
        terms.append(np.log(weights.sum()))
        weights /= weights.sum()
    return np.array(terms), np.array(variances)


def volatility_filter(y, mu, phi, sigma, nu=None, rho=0.0, grid=None):
    def density(t, h, shock):
        mean, sd = 0.0, np.exp(h / 2)
        if rho and t < len(y) - 1:
            mean, sd = sd * rho * shock, sd * np.sqrt(1 - rho**2)
        if nu is not None:
            return stats.t.pdf(y[t], nu, mean, sd * np.sqrt((nu - 2) / nu))
        return np.exp(-0.5 * ((y[t] - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))

    return grid_filter(y, density, mu, phi, sigma, np.linspace(-7, 9, 161) if grid is None else grid)
