"""Bambi's own `fit()` and `predict()` work with our steps."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import special, stats

import pymc_latent as pml
from pymc_latent.steps.compiled import CompiledStep
from tests.support.checks import QUIET, assert_mean, assert_moments, grid_moments, midpoints

RNG = np.random.default_rng(0)
X, GROUP = RNG.normal(1, 1, 60), np.arange(60) % 6
NORMAL = bmb.Prior("Normal", mu=0, sigma=2)
FAMILIES = {
    "gaussian": (stats.norm, lambda eta: eta),
    "bernoulli": (stats.bernoulli, special.expit),
    "poisson": (stats.poisson, np.exp),
}


@pytest.fixture(autouse=True)
def python_only():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def fitted(model):
    model.build()
    steps = pml.assign_steps(model.backend.model)
    assert all(isinstance(step, CompiledStep) for step in steps.methods)
    idata = model.fit(1500, tune=300, chains=1, cores=1, step=steps, inference_method="pymc", random_seed=1, **QUIET)
    assert "rejected_non_finite" in idata.sample_stats
    return idata


@pytest.mark.parametrize("family", FAMILIES)
def test_a_regression_agrees_with_quadrature_and_predicts(family):
    law, mean = FAMILIES[family]
    y = law(mean(0.8 * X - 0.5)).rvs(random_state=1)
    priors = {"Intercept": NORMAL, "x": NORMAL} | ({"sigma": 1.0} if family == "gaussian" else {})
    model = bmb.Model("y ~ x", pd.DataFrame({"y": y, "x": X}), family=family, priors=priors)
    idata = fitted(model)

    def log_density(a, b):
        """Bambi's prior is on the intercept at the regressor's mean."""
        at = law(mean(a[..., None] + b[..., None] * X))
        likelihood = at.logpdf(y) if family == "gaussian" else at.logpmf(y)
        return likelihood.sum(axis=-1) - ((a + b * X.mean()) ** 2 + b**2) / 8

    exact = grid_moments(log_density, midpoints(-4, 3, 140), midpoints(-2, 4, 160))
    for name, moments in zip(("Intercept", "x"), exact, strict=True):
        assert_moments(idata.posterior[name], *moments)
    model.predict(idata, kind="response", data=pd.DataFrame({"x": [0.5]}), random_seed=2)
    expected = mean(idata.posterior["Intercept"] + 0.5 * idata.posterior["x"]).to_numpy()
    assert_mean(idata.posterior_predictive["y"].to_numpy()[..., 0] - expected, 0)


def test_group_effects_agree_with_quadrature_and_predict():
    y = stats.norm(np.linspace(-1, 1, 6)[GROUP]).rvs(random_state=1)
    priors = {
        "Intercept": NORMAL,
        "sigma": 1.0,
        "1|g": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1)),
    }
    model = bmb.Model("y ~ 1 + (1|g)", pd.DataFrame({"y": y, "g": GROUP.astype(str)}), priors=priors)
    idata, means = fitted(model), y.reshape(10, 6).mean(axis=0)

    def log_density(a, tau):
        likelihood = stats.norm(a[..., None], np.sqrt(tau[..., None] ** 2 + 1 / 10)).logpdf(means)
        return likelihood.sum(axis=-1) - a**2 / 8 - tau**2 / 2

    exact = grid_moments(log_density, midpoints(-4, 4), midpoints(0, 5))
    for name, moments in zip(("Intercept", "1|g_sigma"), exact, strict=True):
        assert_moments(idata.posterior[name], *moments)
    model.predict(idata, kind="response", random_seed=2)
    expected = idata.posterior["Intercept"].to_numpy() + idata.posterior["1|g"].to_numpy()[..., 0]
    assert_moments(idata.posterior_predictive["y"].to_numpy()[..., 0] - expected, 0, 1)
