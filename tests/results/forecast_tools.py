"""Results made without sampling, and checks of draws against known moments."""

import numpy as np
import xarray as xr
from scipy import stats

import pymc_latent as pml
from pymc_latent._compat import from_groups

DRAWS = 4000
SIGMAS = 4.5  # with some thousands of comparisons in all, a false alarm has a chance near one in fifty


def fit(model, draws=DRAWS, tune=0, **options):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pml.sample(draws // 2, tune=tune, chains=2, cores=1, model=model, random_seed=1, **quiet, **options)


def result_of(**draws):
    """A result with one chain, from arrays whose first axis is the draw."""
    variables = {
        name: (
            ("chain", "draw", *(f"{name}_dim_{i}" for i in range(np.ndim(value) - 1))),
            np.array(value)[None],
        )
        for name, value in draws.items()
    }
    count = len(next(iter(draws.values())))
    return from_groups({"posterior": xr.Dataset(variables, {"chain": [0], "draw": np.arange(count)})})


def repeated(count=DRAWS, **point):
    """A result whose draws are all one point."""
    return result_of(**{name: np.broadcast_to(v, (count, *np.shape(v))) for name, v in point.items()})


def predict(idata, steps, model, random_seed=2, **options):
    """The predictions, as arrays whose first axis is the draw."""
    group = pml.forecast(idata, steps, model=model, random_seed=random_seed, **options).predictions
    return {name: value.to_numpy().reshape(-1, *value.shape[2:]) for name, value in group.data_vars.items()}


def assert_gaussian(draws, mean, covariance):
    """Independent draws (count, k) have this mean and covariance, to within their standard errors."""
    draws, covariance = draws.reshape(len(draws), -1), np.atleast_2d(covariance)
    variance, count = np.diag(covariance), len(draws)
    assert np.all(abs(draws.mean(axis=0) - np.ravel(mean)) <= SIGMAS * np.sqrt(variance / count) + 1e-9)
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert np.all(abs(np.cov(draws.T) - covariance) <= SIGMAS * error + 1e-9)


def assert_margins(draws, means, covariances):
    """The same for each step of draws (count, steps, ...)."""
    for step, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
        assert_gaussian(draws[:, step], mean, covariance)


def assert_white(errors):
    errors = errors.reshape(len(errors), -1)
    assert_gaussian(errors, 0, np.eye(errors.shape[1]))


def assert_follows(draws, law):
    assert stats.kstest(np.ravel(draws), law.cdf).pvalue > 1e-4
