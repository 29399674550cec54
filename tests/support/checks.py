"""Fits with test settings, and comparisons whose tolerance is a Monte Carlo standard error."""

import numpy as np
import pymc as pm

import pymc_latent as pml
from cases.diagnostics import standard_error
from pymc_latent.sampling.planning.assign import Plan

LIMIT = 4.5  # standard errors: one chance in 150,000 for each comparison
QUIET = {"progressbar": False, "compute_convergence_checks": False}


def fit(model, draws=4000, **options):
    return pml.sample(draws, model=model, **({"tune": 400, "chains": 2, "random_seed": 1} | QUIET | options))


def fit_with_pymc(model, step, draws=2000, **options):
    defaults = {"tune": 400, "chains": 1, "cores": 1, "random_seed": 1}
    return pm.sample(draws, model=model, step=step, **(defaults | QUIET | options))


def steps_of(model, step=None):
    return pml.explain(model, step)["step"].to_dict()


def blocks_of(model):
    """The steps that the rules give, without the trial that may put NUTS in their place."""
    return Plan(model, None).steps


def assert_mean(draws, expected, expected_error=0.0):
    values = np.asarray(draws, dtype=float)
    error = np.hypot(standard_error(values), expected_error)
    z = (values.mean(axis=(0, 1)) - expected) / error
    assert np.abs(z).max() < LIMIT, f"mean {values.mean(axis=(0, 1))}, expected {expected}, z = {z}"


def assert_moments(draws, mean, sd):
    values = np.asarray(draws, dtype=float)
    assert (standard_error(values) < 0.1 * np.asarray(sd)).all(), "too few effective draws to tell"
    assert_mean(values, mean)
    assert_mean((values - mean) ** 2, np.square(sd))


def assert_gaussian(draws, mean, cov):
    """Whitened draws (chain, draw, k) must be standard normal, and keep every identity of a singular law."""
    values = np.asarray(draws).reshape(*np.shape(draws)[:2], -1) - mean
    variances, axes = np.linalg.eigh(cov)
    free = variances > 1e-10 * variances.max()
    np.testing.assert_allclose(values @ axes[:, ~free], 0, atol=1e-6 * np.sqrt(variances.max()))
    white = values @ axes[:, free] / np.sqrt(variances[free])
    assert (standard_error(white) < 0.1).all(), "too few effective draws to tell"
    assert_mean(white, 0)
    i, j = np.tril_indices(free.sum())
    assert_mean(white[..., i] * white[..., j], i == j)


def grid_moments(log_density, *axes):
    """The mean and sd of each coordinate, by the midpoint rule on evenly spaced axes."""
    grid = np.meshgrid(*axes, indexing="ij")
    logs = log_density(*grid)
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    means = [(weights * x).sum() for x in grid]
    return [(m, np.sqrt((weights * (x - m) ** 2).sum())) for m, x in zip(means, grid, strict=True)]


def midpoints(low, high, count=300):
    return low + (np.arange(count) + 0.5) * (high - low) / count
