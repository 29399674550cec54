"""The VAR of mixed frequencies, against the dense normal distribution of all its latent values."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_latent as pml
from pymc_latent.storing.calls import repeatable_calls

QUIET = {"cores": 1, "progressbar": False, "random_seed": 2, "compute_convergence_checks": False}
B = np.array([[0.5, 0.2], [0.1, 0.4], [-0.2, 0.1], [0.0, 0.2]])
COV, INTERCEPT, BETA = np.array([[1.0, 0.4], [0.4, 0.8]]), np.array([0.3, -0.2]), np.array([[0.7, -1.0]])
# Over years of four quarters, the latest first.
WEIGHTS = {"sum": [1] * 4, "mean": [0.25] * 4, "last": [1], "growth": np.array([1, 2, 3, 4, 3, 2, 1]) / 4}
ROWS, STEPS, EARLIER = 22, 2, 6
QUARTERS = pd.period_range("2010Q1", periods=ROWS + STEPS, freq="Q")
X = pd.DataFrame({"oil": np.sin(np.arange(ROWS + STEPS))}, QUARTERS)


def data():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)), QUARTERS[:ROWS], ["jobs", "gdp"])
    y.loc[y.index.quarter < 4, "gdp"] = y.iloc[:2, 0] = y.iloc[9, 0] = y.iloc[-1, 0] = np.nan
    return y


def dense(model, kind, coefficients=B):
    """Return the mean and covariance of y (times * 2,), past and future, under the model's prior of its first state."""
    size, (start,) = 2 * (EARLIER + ROWS + STEPS), [call.decisions for call in repeatable_calls(model)]
    lagged, shift, noise = np.zeros((size, size)), np.zeros(size), np.zeros((size, size))
    for t in range(EARLIER + ROWS + STEPS):
        now = slice(2 * t, 2 * t + 2)
        if t <= EARLIER:
            shift[now], noise[now, now] = start["first_mean"], np.diag(start["first_sd"] ** 2)
        else:
            shift[now], noise[now, now] = INTERCEPT + X.iloc[t - EARLIER] @ BETA, COV
            lagged[now, 2 * t - 4 : 2 * t] = np.hstack([coefficients[2:].T, coefficients[:2].T])
    seen = np.eye(size)[2 * EARLIER :]
    seen[1::2] = sum(w * np.roll(seen[1::2], -2 * lag, axis=1) for lag, w in enumerate(WEIGHTS[kind]))
    effects = seen @ np.linalg.inv(np.eye(size) - lagged)
    return effects @ shift, effects @ noise @ effects.T


def known_var(kind, **priors):
    known = {"intercept": INTERCEPT, "B": B, "beta": BETA, "cov": COV} | priors
    return pml.models.var(data(), 2, X[:ROWS], aggregate={"gdp": kind}, **known)


def marginal(mean, covariance):
    values = data().to_numpy().ravel()
    seen = np.flatnonzero(~np.isnan(values))
    root = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance[np.ix_(seen, seen)]))
    return seen, values[seen], stats.multivariate_normal(mean[seen], root)


@pytest.mark.parametrize("kind", WEIGHTS)
def test_smoothed_values_and_forecasts_are_those_of_the_dense_normal(kind):
    model = known_var(kind)
    fit = pml.sample(model=model, chains=2, draws=1500, tune=0, **QUIET)
    future = pml.forecast(fit, STEPS, X=X[ROWS:], random_seed=1).predictions
    draws = np.concatenate([fit.posterior["y"], future["y"]], axis=2).reshape(3000, -1)
    mean, covariance = dense(model, kind)
    seen, values, normal = marginal(mean, covariance)
    gain = np.linalg.solve(normal.cov, covariance[seen]).T
    sd = np.sqrt(np.maximum(np.diag(covariance - gain @ covariance[seen]), 0))
    error = 4.5 * sd / np.sqrt(len(draws)) + 1e-6
    assert (abs(draws.mean(axis=0) - mean - gain @ (values - normal.mean)) < error).all()
    assert (abs(draws.std(axis=0) - sd) < error / np.sqrt(2)).all()


def test_a_coefficients_posterior_and_the_evidence_are_those_of_quadrature():
    entry = np.outer(np.eye(4)[1], np.eye(2)[1])
    with pm.Model() as model:
        known_var("mean", B=B + pm.Normal("change", 0, 0.3) * entry)
    fit, grid = pml.sample(model=model, chains=2, draws=2000, tune=300, **QUIET), np.linspace(-1.5, 1.5, 121)
    likelihoods = [marginal(*dense(model, "mean", B + change * entry)) for change in grid]
    density = np.array([normal.pdf(values) for _, values, normal in likelihoods]) * stats.norm.pdf(grid, 0, 0.3)
    mean = np.average(grid, weights=density)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    assert abs(fit.posterior["change"].mean() - mean) < 4 * sd / np.sqrt(1000)
    evidence = pml.log_evidence(fit, model=model, random_seed=1)
    assert abs(evidence.value - np.log(density.sum() * (grid[1] - grid[0]))) < 4 * evidence.se + 1e-3


def test_the_default_prior_gets_the_conjugate_draw_with_its_intercept():
    plan = pml.explain(pml.models.var(data(), 2, aggregate={"gdp": "sum"}))
    assert plan.loc[["B", "intercept_raw", "latent_states"], "step"].tolist() == ["ConjugateNormal"] * 2 + ["FFBS"]
    assert "interwoven" not in plan.to_string()


def test_impulse_responses_are_those_of_the_latent_series():
    fit = pml.sample(model=known_var("growth"), chains=1, draws=4, tune=0, **QUIET)
    companion = np.vstack([B.T, np.eye(2, 4)])
    expected = [np.linalg.matrix_power(companion, h)[:2, :2] @ np.linalg.cholesky(COV) for h in range(6)]
    responses = pml.impulse_responses(fit, 5)["y"]
    np.testing.assert_allclose(responses[0, -1].transpose("horizon", "series", "shock"), expected, atol=1e-12)
    assert responses["shock"].values.tolist() == responses["series"].values.tolist() == ["jobs", "gdp"]
    lasting = pml.impulse_responses(fit, 200, long_run=True)["y"].sum("horizon")
    np.testing.assert_allclose(lasting.sel(shock="gdp", series="jobs"), 0, atol=1e-9)


@pytest.mark.parametrize("option", [{"volatility": True}, {"time_varying": True}, {"errors": "t"}])
def test_what_the_model_lacks_is_refused(option):
    with pytest.raises(ValueError, match="With mixed frequencies, a VAR takes no"):
        pml.models.var(data(), aggregate={"gdp": "sum"}, **option)


def test_a_backtest_refuses_years_that_are_dated_at_their_start():
    y = data().assign(gdp=lambda frame: frame["gdp"].shift(-3))
    with pytest.warns(UserWarning, match="failed"), pytest.raises(ValueError, match="could see the future"):
        pml.backtest(pml.models.var, y, start=20, aggregate={"gdp": "sum"}, progressbar=False)
