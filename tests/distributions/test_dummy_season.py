"""`DummySeason` against the dense Gaussian distribution that its definition implies."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_latent as pml
from pymc_latent.distributions.dummy_season import DummySeason
from tests.support.checks import assert_gaussian, fit, steps_of

N, STEPS = 9, 4
AMPLITUDE, VARIANCE = np.random.default_rng(0).uniform(0.5, 2.0, (2, N + STEPS))


def covariance(period, n):
    """Each row of `shocks` turns the effects into one independent shock."""
    shocks = np.eye(n)
    for t in range(period - 1, n):
        window = slice(t - period + 1, t + 1)
        shocks[t, window] = AMPLITUDE[t] / AMPLITUDE[window]
    root = np.linalg.inv(shocks) * np.sqrt(VARIANCE[:n])
    return root @ root.T


@pytest.mark.parametrize("period", [2, 4])
def test_density_and_draws_are_those_of_the_dense_gaussian(period):
    dist, cov = DummySeason.dist(VARIANCE[:N], AMPLITUDE[:N], period), covariance(period, N)
    value = np.random.default_rng(1).normal(size=N)
    assert pm.logp(dist, value).eval() == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(value))
    draws = pm.draw(DummySeason.dist(VARIANCE[:N], AMPLITUDE[:N], period, size=(2, 3000)), random_seed=1)
    assert_gaussian(draws, np.zeros(N), cov)


@pytest.mark.parametrize("period", [2, 4])
def test_the_past_and_its_forecast_have_the_dense_posterior(period):
    y = np.random.default_rng(2).normal(size=N)
    with pm.Model(coords={"time": np.arange(N)}) as model:
        time = pt.arange(model.dim_lengths["time"])
        season = DummySeason("season", pt.as_tensor(VARIANCE)[time], pt.as_tensor(AMPLITUDE)[time], period, dims="time")
        pm.Normal("y", season, 0.7, observed=y, dims="time")
    assert steps_of(model) == {"season": "FFBS"}
    result = pml.forecast(fit(model), STEPS, model=model, random_seed=1)
    cov = covariance(period, N + STEPS)
    gain = np.linalg.solve(cov[:N, :N] + 0.7**2 * np.eye(N), cov[:N]).T
    draws = np.concatenate([result.posterior["season"], result.predictions["season"]], axis=-1)
    assert_gaussian(draws, gain @ y, cov - gain @ cov[:N])
