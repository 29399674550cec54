"""Log-variance paths against quadrature."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_latent as pml
from cases.diagnostics import longest_stay
from cases.references import oil_returns, volatility
from pymc_latent.kernels.draws.log_chi_square import MIXTURES
from tests.support.checks import assert_moments, fit, fit_with_pymc, grid_moments, midpoints, steps_of

SAMPLERS = {
    "ten": pml.FFBS,
    "seven": lambda h: pml.FFBS(h, mixture=7),
    "24": lambda h: pml.FFBS(h, mixture=24),
    "smoother": lambda h: pml.FFBS(h, method="durbin-koopman"),
    "single-site": pml.SingleSite,
}
GRID = midpoints(-5, 6, 550)


def two_states(sigma=0.5):
    return pm.AR("h", [0.8], sigma=sigma, init_dist=pm.Normal.dist(0, sigma), shape=2)


def expected(log_likelihood, sigma=0.5):
    def log_density(a, b):
        return -(a**2 + (b - 0.8 * a) ** 2) / (2 * sigma**2) + log_likelihood(a, b)

    return np.transpose(grid_moments(log_density, GRID, GRID))


def returns(y):
    return lambda a, b: stats.norm.logpdf(y[0], 0, np.exp(a / 2)) + stats.norm.logpdf(y[1], 0, np.exp(b / 2))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("y", [(0.3, -2.0), (1e-9, 1.0), (1e-5, -3e-5), (1e-8, -1e-8)])
def test_the_posterior_is_exact(sampler, y):
    with pm.Model() as model:
        pm.Normal("y", 0, pt.exp(two_states() / 2), observed=y)
        step = SAMPLERS[sampler]([model["h"]])
    assert_moments(fit(model, 20_000, step=step).posterior["h"], *expected(returns(y)))


@pytest.mark.parametrize("mixture", [10, 24])
@pytest.mark.parametrize("size", [7.0, 12.0, 20.0, 50.0])
def test_the_posterior_is_exact_and_the_chain_moves_through_a_crash(size, mixture):
    with pm.Model() as model:
        pm.Normal("y", 0, pt.exp(two_states(0.2) / 2), observed=[0.5, -size])
    idata = fit(model, 20_000, step=pml.FFBS([model["h"]], model, mixture=mixture))
    assert idata.sample_stats["accepted"].mean() > 0.5
    assert_moments(idata.posterior["h"], *expected(returns([0.5, size]), 0.2))


@pytest.mark.parametrize(
    "spelling",
    [
        lambda h: {"sigma": pt.sqrt(pt.exp(h))},
        lambda h: {"tau": pt.exp(-h)},
        lambda h: {"sigma": 2 * pt.exp(0.5 * (h - np.log(4)))},
    ],
)
def test_a_log_variance_is_recognised_however_it_is_spelt(spelling):
    with pm.Model() as model:
        pm.Normal("y", 0, **spelling(two_states()), observed=[0.3, -2.0])
    assert steps_of(model) == {"h": "FFBS"}
    assert_moments(fit(model).posterior["h"], *expected(returns([0.3, -2.0])))


@pytest.mark.parametrize("sampler", ["ten", "single-site"])
@pytest.mark.parametrize(("nu", "first"), [(np.inf, -1.5), (4.0, -1.5), (np.inf, -9.0)])
def test_leverage_is_exact(sampler, nu, first):
    y, rho = np.array([first, 0.7]), -0.8
    with pm.Model() as model:
        h = two_states()
        mean = pt.exp(h / 2) * pt.stack([rho * (h[1] - 0.8 * h[0]) / 0.5, 0])
        sd = pt.exp(h / 2) * [np.sqrt(1 - rho**2), 1]
        pm.Normal("y", mean, sd, observed=y) if nu == np.inf else pm.StudentT("y", nu=nu, mu=mean, sigma=sd, observed=y)
        step = SAMPLERS[sampler]([h])

    def log_likelihood(a, b):
        one = stats.t.logpdf(y[0], nu, np.exp(a / 2) * rho * (b - 0.8 * a) / 0.5, np.exp(a / 2) * np.sqrt(1 - rho**2))
        return one + stats.t.logpdf(y[1], nu, 0, np.exp(b / 2))

    assert_moments(
        fit(model, 40_000, step=step, thin=1 if sampler == "ten" else 20).posterior["h"],
        *expected(log_likelihood),
    )


def test_volatility_in_the_mean_is_declined():
    with pm.Model():
        h = two_states()
        pm.Normal("y", 0.3 * h, pt.exp(h / 2), observed=[0.3, -2.0])
        with pytest.raises(ValueError, match="both the mean and the variance of 'y'"):
            pml.FFBS([h])


@pytest.mark.parametrize("driver", ["compiled", "pymc"])
def test_declared_indicators_sample_the_declared_mixture(driver):
    (weights, means, variances), z = np.array(MIXTURES[7]), np.array([-3.0, 1.5])
    with pm.Model() as model:
        h, s = two_states(), pm.Categorical("s", weights, shape=2)
        pm.Normal("z", h + pt.as_tensor(means)[s], pt.sqrt(pt.as_tensor(variances)[s]), observed=z)
    assert steps_of(model) == {"h": "FFBS", "s": "KSCIndicators"}

    def mixture(x):
        return special.logsumexp(stats.norm.logpdf(x[..., None], means, np.sqrt(variances)), b=weights, axis=-1)

    posterior = (fit(model) if driver == "compiled" else fit_with_pymc(model, pml.assign_steps(model))).posterior
    assert posterior["s"].dtype == np.int64
    assert_moments(posterior["h"], *expected(lambda a, b: mixture(z[0] - a) + mixture(z[1] - b)))


def simulate(n, seed, sigma=0.15):
    rng, h = np.random.default_rng(seed), np.zeros(n)
    for t in range(1, n):
        h[t] = 0.97 * h[t - 1] + sigma * rng.normal()
    return np.exp(h / 2) * rng.normal(size=n)


def test_zeros_give_finite_draws_and_a_warning_that_names_them():
    y = simulate(300, 1)
    y[[5, 80]] = 0
    with pytest.warns(UserWarning, match="'y' has 2 exact zeros, at positions 5, 80"):
        idata = fit(volatility(y), 500)
    assert np.isfinite(idata.posterior["h"]).all()
    assert idata.sample_stats["accepted"].mean() > 0.8


def test_parameters_keep_mixing_through_a_twenty_sigma_day():
    y = simulate(1000, 2)
    y[500] = 20 * y.std()
    idata = fit(volatility(y), 2000, var_names=["sigma"])
    assert idata.sample_stats["accepted"].mean() > 0.5
    assert az.ess(idata.posterior["sigma"].to_numpy()) > 100


def test_the_correction_keeps_most_moves_when_the_volatility_swings_over_orders_of_magnitude():
    idata = fit(volatility(simulate(500, 4, sigma=2.0)), 300, chains=1, var_names=["phi"])
    assert idata.sample_stats["accepted"].mean() > 0.7


@pytest.mark.thorough
def test_the_correction_keeps_accepting_on_100_000_returns():
    idata = fit(volatility(simulate(100_000, 3)), 150, tune=100, chains=1, var_names=["phi"])
    assert idata.sample_stats["accepted"].mean() > 0.85
    assert abs(idata.posterior["phi"].mean() - 0.97) < 0.01


def test_the_correction_keeps_most_moves_on_a_long_series_with_crashes():
    returns = 100 * np.diff(np.log(pml.datasets.load("oil")["price"].to_numpy()))
    model = volatility(np.resize(returns - returns.mean(), 20_000))
    idata = fit(model, 200, tune=200, chains=1, var_names=["phi"])
    assert idata.sample_stats["accepted"].mean() > 0.9  # ten components keep about half


def test_no_chain_sticks_at_one_persistence():
    phi = fit(volatility(oil_returns()), 1000, tune=1000, chains=12, var_names=["phi"]).posterior["phi"].to_numpy()
    assert max(map(longest_stay, phi)) < 25
