"""Censored and probit observations against quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from scipy import special, stats

import pymc_latent as pml
from tests.support.checks import (
    assert_mean,
    assert_moments,
    blocks_of,
    fit,
    fit_with_pymc,
    grid_moments,
    midpoints,
    steps_of,
)

Z = np.random.default_rng(2).normal(0.3, 1, 100)
ROWS = np.linspace(-1, 1, 100)
LIMITS = {
    "none censored": (-9, np.inf),
    "below": (0, np.inf),
    "above": (-np.inf, 0.5),
    "99% censored": (np.sort(Z)[-2], np.inf),
    "both, per row": (np.where(ROWS > 0.5, -np.inf, ROWS - 0.5), ROWS + 0.7),
}


def priors():
    return pm.Normal("mu", 0, 1), pt.sqrt(pm.InverseGamma("s2", 8, 7))


def assert_tobit(posterior, y, lower, upper):
    def log_density(mu, s2):
        law = stats.norm(mu[..., None], np.sqrt(s2)[..., None])
        rows = np.where(y == lower, law.logcdf(y), np.where(y == upper, law.logsf(y), law.logpdf(y)))
        return rows.sum(-1) - mu**2 / 2 + stats.invgamma.logpdf(s2, 8, scale=7)

    for name, moments in zip(
        ("mu", "s2"), grid_moments(log_density, midpoints(-4, 2.5, 130), midpoints(0, 6, 120)), strict=True
    ):
        assert_moments(posterior[name], *moments)


@pytest.mark.parametrize("case", LIMITS)
def test_censoring(case):
    y = np.clip(Z, *LIMITS[case])
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(*priors()), *LIMITS[case], observed=y)
    steps = blocks_of(model)
    assert steps_of(model, steps) == {"mu": "ConjugateNormal", "s2": "ConjugateVariance"}
    assert_tobit(fit(model, step=steps, thin=20 if "99" in case else 1).posterior, y, *LIMITS[case])
    assert_tobit(fit(model).posterior, y, *LIMITS[case])


def test_missing_censored_values_are_skipped_and_drawn_within_their_limits():
    y = np.where(np.arange(100) % 5, np.maximum(Z, 0), np.nan)
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(*priors()), 0, None, observed=y)
    posterior = fit(model).posterior
    assert_tobit(posterior, y[~np.isnan(y)], 0, np.inf)
    chance = special.ndtr(-posterior["mu"] / np.sqrt(posterior["s2"]))
    assert_mean((posterior["y_unobserved"] == 0) - chance, 0)


def test_a_value_beyond_its_limit_is_an_error():
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(*priors()), 0, None, observed=[1.0, 0.0, -0.5])
    with pytest.raises(ValueError, match=r"'y' has the value -0.5 at position 2"):
        fit(model)


@pytest.mark.parametrize("driver", ["compiled", "pymc"])
@pytest.mark.parametrize("limit", ["potential", "log", "transform"])
def test_declared_censored_values(limit, driver):
    with pm.Model() as model:
        mu, sd = priors()
        pm.Normal("y", mu, sd, observed=Z[Z > 0])
        transform = {"transform": pm.distributions.transforms.Interval(None, 0)} if limit == "transform" else {}
        z = pm.Normal("z", mu, sd, shape=int((Z <= 0).sum()), initval=-np.ones((Z <= 0).sum()), **transform)
        if not transform:
            pm.Potential("limit", pt.switch(z > 0, -np.inf, 0).sum() if limit == "potential" else pt.log(z <= 0))
    assert steps_of(model) == {"mu": "ConjugateNormal", "s2": "ConjugateVariance", "z": "TobitAugmentation"}
    posterior = (fit(model) if driver == "compiled" else fit_with_pymc(model, pml.assign_steps(model))).posterior
    assert (posterior["z"] < 0).all()
    assert_tobit(posterior, np.maximum(Z, 0), 0, np.inf)


@pytest.mark.parametrize("link", [pm.math.invprobit, lambda x: 0.5 + 0.5 * pt.erf(x / np.sqrt(2))])
def test_probit(link):
    y = (Z + ROWS > 0).astype(int)
    with pm.Model() as model:
        pm.Bernoulli("y", link(pm.Normal("a", 0, 1) + pm.Normal("b", 0, 1) * ROWS), observed=y)
    assert set(steps_of(model).values()) == {"ConjugateNormal"}

    def log_density(a, b):
        return special.log_ndtr((2 * y - 1) * (a[..., None] + b[..., None] * ROWS)).sum(-1) - (a**2 + b**2) / 2

    posterior = fit(model).posterior
    for name, moments in zip("ab", grid_moments(log_density, midpoints(-1, 2, 80), midpoints(-1, 3, 80)), strict=True):
        assert_moments(posterior[name], *moments)


@pytest.mark.parametrize("driver", ["compiled", "pymc"])
def test_probit_with_regressors_so_large_that_pymc_rounds_its_probabilities_off(driver):
    data = pml.datasets.load("mroz")
    y, X = (data["hours"] > 0).astype(float), data.drop(columns="hours")
    y[::100] = np.nan
    model = pml.models.probit(y, X, intercept=pm.Flat.dist(), beta=pm.Flat.dist())
    assert steps_of(model) == dict.fromkeys(["intercept", "beta"], "ConjugateNormal") | {
        "y_unobserved": "MissingValues"
    }
    with model:
        step = pm.Metropolis([pm.Normal("other")]) if driver == "pymc" else None
    beta = fit(model, 1500, step=step, cores=1).posterior["beta"]
    # With 745 rows, the posterior is nearly the normal law around the maximum.
    best = sm.Probit(y, sm.add_constant(X), missing="drop").fit(disp=0)
    assert (abs(beta.mean(["chain", "draw"]) - best.params[1:].to_numpy()) < 0.3 * best.bse[1:].to_numpy()).all()
    np.testing.assert_allclose(beta.std(["chain", "draw"]), best.bse[1:], rtol=0.15)
