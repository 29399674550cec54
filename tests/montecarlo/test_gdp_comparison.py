"""Four methods for an AR(1) in US GDP growth, with p ∝ 1/sigma2 on |rho| < 1."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_latent as pml
from pymc_latent import datasets, montecarlo
from pymc_latent.steps.proposals import IndependenceMetropolis

GROWTH = 400 * np.diff(np.log(datasets.load("us_macro")["realgdp"].to_numpy()))
CHAINS = {"tune": 200, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        intercept = pm.Flat("intercept")
        rho = pm.Uniform("rho", -1, 1)
        sigma2 = pm.HalfFlat("sigma2")
        pm.Potential("jeffreys", -pm.math.log(sigma2))
        pm.Normal("y", intercept + rho * GROWTH[:-1], pm.math.sqrt(sigma2), observed=GROWTH[1:])
    return model


def exact_moments():
    """Means and variances in closed form. The bounds on rho are ten deviations away, and do not show."""
    design = np.column_stack([np.ones(GROWTH.size - 1), GROWTH[:-1]])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, GROWTH[1:])
    sigma2 = stats.invgamma((len(design) - 2) / 2, scale=squares / 2)
    variances = sigma2.mean() * np.diag(np.linalg.inv(design.T @ design))
    return zip(
        ["intercept", "rho", "sigma2"],
        [*coefficients, sigma2.mean()],
        [*variances, sigma2.var()],
        strict=True,
    )


@pytest.mark.parametrize(
    "fit",
    [
        lambda model: montecarlo.accept_reject(model, 4000, random_seed=1),
        lambda model: pm.sample(3000, step=IndependenceMetropolis(model.free_RVs), **CHAINS),
        lambda model: pml.sample(3000, **CHAINS),
    ],
    ids=["accept-reject", "metropolis", "gibbs"],
)
def test_unweighted_draws_match_the_closed_form(model, fit):
    with model:
        posterior = fit(model).posterior
    for name, mean, variance in exact_moments():
        draws = posterior[name].values
        assert az.ess(draws, method="mean") > 1000
        for terms, expected in [(draws, mean), ((draws - mean) ** 2, variance)]:
            assert abs(terms.mean() - expected) < 4 * az.mcse(terms)


def test_importance_sampling_matches_the_closed_form(model):
    weighted = montecarlo.importance_sampling(model, 4000, random_seed=1)
    assert weighted.ess > 1000
    for name, mean, variance in exact_moments():
        errors = weighted.values[name] - mean
        estimate = weighted.expect(lambda _, errors=errors: np.column_stack([errors, errors**2]))
        assert (abs(estimate.value - [0, variance]) < 4 * estimate.se).all()
