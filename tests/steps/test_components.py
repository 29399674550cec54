"""What is independent within one variable moves, and is accepted, on its own."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_latent as pml
from cases.diagnostics import standard_error
from cases.references import oil_returns, panel_volatility, volatility
from tests.support.checks import (
    assert_mean,
    assert_moments,
    fit,
    fit_with_pymc,
    grid_moments,
    midpoints,
    steps_of,
)

SERIES = oil_returns(12 * 150).reshape(12, 150)


def test_each_series_of_a_panel_mixes_as_it_does_alone_and_has_the_same_posterior():
    model = panel_volatility(SERIES)
    assert pml.explain(model)["reason"].str.contains("in 12 independent components").all()
    names = ["mu", "phi", "sigma"]
    together = fit(model, 3000, var_names=names)
    assert together.sample_stats["accepted"].mean() > 0.9
    ratios = []
    for k in (0, 11):
        alone = fit(volatility(SERIES[k]), 3000, var_names=names).posterior
        for name in names:
            ours, theirs = together.posterior[name].to_numpy()[..., k], alone[name].to_numpy()
            assert_mean(ours, theirs.mean(), standard_error(theirs))
            ratios.append(az.ess(ours) / az.ess(theirs))
    assert stats.gmean(ratios) > 0.6  # each is near 0.9, with a standard error of 0.2


def test_what_the_series_share_does_not_tie_them_together():
    with pm.Model() as model:
        mu = pm.Normal("mu", pm.Normal("top", 0, 10), 1, shape=12)
        phi, sigma = pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 1, shape=12)
        h = pm.AR("h", pt.stack([phi]), sigma=sigma, init_dist=pm.Normal.dist(), shape=SERIES.shape)
        pm.Normal("y", 0, pt.exp((mu[:, None] + h) / 2), observed=SERIES)
    table = pml.explain(model)
    assert table["step"].to_dict() == dict.fromkeys(["mu", "sigma", "h"], "FFBS") | {
        "top": "ConjugateNormal",
        "phi": "CompiledMetropolis",
    }
    assert "in 12 independent components" in table.loc["h", "reason"]
    assert "by the limit of 4 log-variance paths" in table.loc["top", "reason"]
    assert "by the limit of 8 scalars" in table.loc["phi", "reason"]


def test_independent_entries_take_metropolis_moves_of_their_own():
    counts = np.arange(20)
    with pm.Model() as model:
        pm.Normal("other", pm.Normal("mu"), observed=0.0)
        pm.Poisson("y", pt.exp(pm.Normal("rate", shape=20)), observed=counts)
    assert steps_of(model)["rate"] == "CompiledMetropolis"
    draws = fit(model, 2000).posterior["rate"]
    for k in (0, 7, 19):
        (truth,) = grid_moments(lambda x, k=k: stats.poisson.logpmf(k, np.exp(x)) - x**2 / 2, midpoints(-6, 5))
        assert_moments(draws[..., k], *truth)


def test_a_component_without_parameters_is_drawn_exactly_beside_one_with():
    y = np.array([[0.3, 1.2, 0.7], [-1.0, 0.4, 2.0]])
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        x = pm.GaussianRandomWalk("x", sigma=pt.stack([sd, 1.0]), init_dist=pm.Normal.dist(), shape=(2, 3))
        pm.Normal("y", x, 1, observed=y)
    prior = 1 + np.minimum.outer(np.arange(3), np.arange(3))
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(3))
    posterior = fit(model).posterior
    assert_moments(posterior["x"][:, :, 1], covariance @ y[1], np.sqrt(np.diag(covariance)))

    def log_density(sds):
        return np.array(
            [stats.multivariate_normal.logpdf(y[0], cov=1 + (prior - 1) * s**2 + np.eye(3)) - s**2 / 2 for s in sds]
        )

    assert_moments(posterior["sd"], *grid_moments(log_density, midpoints(0, 6))[0])


def too_many_columns():
    level = pm.GaussianRandomWalk("level", init_dist=pm.Normal.dist(), shape=50)
    x = np.random.default_rng(0).normal(size=(50, 501))
    pm.Normal("y", level + x @ pm.Normal("b", shape=501), observed=np.zeros(50))


def too_many_scalars():
    pm.Normal("other", pm.Normal("mu"), observed=0.0)
    pm.Poisson("y", pt.exp(pm.Normal("b", shape=9).sum()), observed=3)


def too_many_whole_numbers():
    pm.Normal("y", pm.DiscreteUniform("b", 0, 3, shape=65), observed=np.zeros(65))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (too_many_columns, "by the limit of 500 coefficients"),
        (too_many_scalars, "9 scalars are tied together, over the limit of 8"),
        (too_many_whole_numbers, "over the limit of 64 entries"),
    ],
)
def test_explain_says_when_a_limit_has_decided(build, words):
    with pm.Model() as model:
        build()
    assert words in pml.explain(model).loc["b", "reason"]


@pytest.mark.parametrize("driver", [fit, lambda model: fit_with_pymc(model, pml.assign_steps(model))])
def test_a_block_owns_the_slice_of_a_vector_that_is_gaussian(driver):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 12))
    y = x[:, 0] + rng.normal(size=30)
    with pm.Model() as model:
        theta = pm.Normal("theta", shape=13)
        pm.Normal("y", x @ theta[:12], pt.exp(theta[12]), observed=y)
    assert "the 12 Gaussian entries of 'theta' integrated out" in pml.explain(model).loc["theta", "reason"]
    grid = midpoints(-1, 1.5)
    covariances = [x @ x.T + np.exp(2 * s) * np.eye(30) for s in grid]
    weights = np.array([stats.multivariate_normal.pdf(y, cov=c) for c in covariances]) * stats.norm.pdf(grid)
    draws = driver(model).posterior["theta"]
    assert_moments(draws[..., 12], *grid_moments(lambda _: np.log(weights), grid)[0])
    assert_mean(draws[..., :12], np.average([x.T @ np.linalg.solve(c, y) for c in covariances], 0, weights))
