"""Filtered regimes and their one-step densities, against a sum over all paths and against statsmodels."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from filter_references import STICKY, assert_moments, dense_scores, enumerated, filtered, scored
from grid_reference import posterior, returns
from scipy import stats

import pymc_latent as pml


def assert_regimes(model, log_densities, n, name="s"):
    chances, scores = enumerated(log_densities, n)
    variance = chances * (1 - chances)
    assert_moments(filtered(model)[name], chances, variance, variance * (1 - 3 * variance))
    (found,) = pml.one_step_ahead(posterior(nothing=[0]), model=model).log_likelihood.data_vars.values()
    np.testing.assert_allclose(found[0, 0], scores[abs(scores) > 1e-12])


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_markov_switching_matches_enumeration(errors):
    y, mu, rho, sd = returns(9), np.array([-0.5, 0.5]), np.array([0.5, -0.2]), np.array([0.6, 1.2])
    tails, noise = ({"nu": 4.0}, stats.t(4)) if errors == "t" else ({}, stats.norm)
    fixed = {"transition": STICKY, "intercept": mu, "rho": rho[:, None], "sigma2": sd**2, **tails}
    model = pml.models.markov_switching(y, order=1, switching=["intercept", "rho", "sigma2"], errors=errors, **fixed)
    assert_regimes(
        model, lambda s: noise.logpdf((y[1:] - mu[s] - rho[s] * y[:-1]) / sd[s]) - np.log(sd[s]), 8, "regime"
    )


def test_hamiltons_model_with_lagged_regimes_matches_enumeration():
    y, mu = returns(8), np.array([-0.5, 1.0])
    with pm.Model() as model:
        means = pt.as_tensor(mu)[pml.MarkovChain("s", STICKY, shape=8)]
        pm.Normal("y", means[1:] + 0.6 * (y[:-1] - means[:-1]), 0.8, observed=y[1:])

    def log_densities(s):
        return np.c_[np.zeros(len(s)), stats.norm.logpdf(y[1:], mu[s][:, 1:] + 0.6 * (y[:-1] - mu[s][:, :-1]), 0.8)]

    assert_regimes(model, log_densities, 8)


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_counts_in_regimes_with_a_gap_match_enumeration():
    y, rates = np.array([1, 0, 5, np.nan, 4, 2, 0, 3]), np.array([1.0, 3.0])
    with pm.Model() as model:
        pm.Poisson("y", pt.as_tensor(rates)[pml.MarkovChain("s", STICKY, shape=8)], observed=y)
    assert_regimes(model, lambda s: stats.poisson.logpmf(y, rates[s]), 8)


def test_standardised_errors_of_regimes_match_statsmodels():
    y, mu, variances = returns(30), np.array([-0.5, 0.5]), np.array([0.4, 1.5])
    with pm.Model() as model:
        s = pml.MarkovChain("s", STICKY, init="stationary", shape=30)
        pm.Normal("y", pt.as_tensor(mu)[s], pt.sqrt(variances)[s], observed=y)
    other = sm.tsa.MarkovRegression(y, 2, switching_variance=True).filter(np.r_[STICKY[:, 0], mu, variances])
    found, chances = pml.one_step_ahead(posterior(nothing=[0]), model=model), other.predicted_marginal_probabilities
    np.testing.assert_allclose(found.log_likelihood["y"][0, 0], other.llf_obs)
    spread = np.sqrt(chances @ (mu**2 + variances) - (chances @ mu) ** 2)
    np.testing.assert_allclose(found.standardized_errors["y"][0, 0], (y - chances @ mu) / spread)


def given_paths(moments, y):
    """The log-density of each value given the earlier ones, for each path of regimes under which y is normal."""

    def log_densities(paths):
        table = np.zeros(paths.shape)
        for row, path in zip(table, paths, strict=True):
            mean, covariance = moments(path)
            row[~np.isnan(y)] = dense_scores(covariance, y - mean)[0]
        return table

    return log_densities


def test_missing_lags_under_regimes_are_integrated_out_exactly():
    y, mu, rho, sd = returns(9), np.array([-0.5, 0.5]), np.array([0.9, -0.4]), np.array([0.6, 1.2])
    y[[3, 4, 7]] = np.nan
    fixed = {"transition": STICKY, "intercept": mu, "rho": rho[:, None], "sigma2": sd**2}
    model = pml.models.markov_switching(y, order=1, switching=["intercept", "rho", "sigma2"], **fixed)

    def moments(s):
        reach = np.linalg.inv(np.eye(8) - np.diag(rho[s[1:]], -1))
        return reach @ (mu[s] + np.eye(8)[0] * rho[s[0]] * y[0]), reach * sd[s] ** 2 @ reach.T

    assert_regimes(model, given_paths(moments, y[1:]), 8, "regime")


def test_a_path_with_switching_noise_is_exact_while_no_histories_are_merged():
    y, sd = returns(4), np.array([0.2, 1.5])
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=4)
        pm.Normal("y", x, pt.as_tensor(sd)[pml.MarkovChain("s", STICKY, shape=4)], observed=y)
    walk = np.minimum.outer(np.arange(4), np.arange(4)) + 1.0
    assert_regimes(model, given_paths(lambda s: (0, walk + np.diag(sd[s] ** 2)), y), 4)


def test_each_chain_of_a_panel_is_filtered_by_itself():
    y, mu = returns(12).reshape(2, 6), np.array([-0.5, 1.0])
    with pm.Model() as model:
        data = pm.Data("data", np.c_[np.zeros(2), y])
        s = pml.MarkovChain("s", STICKY, shape=(2, 6))
        pm.Normal("y", pt.as_tensor(mu)[s] + 0.5 * data[:, :-1], observed=data[:, 1:])
    found, shocks = filtered(model)["s"], y - 0.5 * np.c_[np.zeros(2), y[:, :-1]]
    for series, own in enumerate(shocks):
        chances, scores = enumerated(lambda s, own=own: stats.norm.logpdf(own, mu[s]), 6)
        np.testing.assert_allclose(scored(model)[0]["y"][series], scores)
        variance = chances * (1 - chances)
        assert_moments(found[:, series], chances, variance, variance * (1 - 3 * variance))


def test_a_regime_that_the_data_all_but_rule_out_can_return():
    y = np.r_[0.0, 45.0, np.zeros(6)]
    with pm.Model() as model:
        s = pml.MarkovChain("s", [[0.9, 0.1], [0.0, 1.0]], init=[1.0, 0.0], shape=8)
        pm.Normal("y", 40.0 * s, observed=y)
    np.testing.assert_array_equal(filtered(model, 5)["s"], np.tile([0, 1, 1, 0, 0, 0, 0, 0], (5, 1)))


def test_multinomial_counts_in_regimes_have_a_score_for_each_row():
    y, shares = np.array([[5, 0], [4, 1], [1, 4], [0, 5], [2, 3], [5, 0]]), np.array([[0.8, 0.2], [0.3, 0.7]])
    with pm.Model(coords={"time": range(6), "kind": ["a", "b"]}) as model:
        s = pml.MarkovChain("s", STICKY, dims="time")
        pm.Multinomial("y", 5, pt.as_tensor(shares)[s], observed=y, dims=("time", "kind"))
    assert_regimes(model, lambda s: stats.binom.logpmf(y[:, 0], 5, shares[s, 0]), 6)
