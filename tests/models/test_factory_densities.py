"""Each factory's log-density, against the same model written with SciPy or statsmodels."""

import numpy as np
import pymc as pm
import pytest
from factory_cases import CASES, LINEAR, NOISE, PANEL, TREND, WALK, WITH_UNITS, N, X, density, some_point
from scipy import special, stats
from statsmodels.tsa.arima_process import ArmaProcess
from statsmodels.tsa.stattools import levinson_durbin_pacf

from pymc_latent import models

BETA = np.array([0.8, -0.2])
MEAN = 1.5 + X @ BETA


def normal(value, mean, sd):
    return stats.norm.logpdf(value, mean, sd).sum()


def exactly(value):
    # PyTensor keeps some of the densities' constants in single precision.
    return pytest.approx(value, rel=1e-7)


def test_regression_has_the_priors_and_likelihood_it_was_given():
    model = models.regression(
        LINEAR,
        X,
        intercept=pm.Normal.dist(0, 3),
        beta=pm.MvNormal.dist([0, 1], [[2, 1], [1, 2]]),
        sigma2=pm.InverseGamma.dist(2, 3),
    )
    expected = (
        normal(1.5, 0, 3)
        + stats.multivariate_normal.logpdf(BETA, [0, 1], [[2, 1], [1, 2]])
        + stats.invgamma.logpdf(4.0, 2, scale=3)
        + normal(LINEAR, MEAN, 2)
    )
    assert density(model)(intercept=1.5, beta=BETA, sigma2=4.0) == exactly(expected)


def test_t_regression_has_sigma2_as_its_squared_scale():
    model = models.regression(LINEAR, X, "t", intercept=False, beta=BETA, sigma2=4)
    expected = stats.gamma.logpdf(5, 2, scale=10) + stats.t.logpdf(LINEAR, 5, X @ BETA, 2).sum()
    assert density(model)(nu=5.0) == exactly(expected)


@pytest.mark.parametrize(
    ("lower", "upper"), [(0, None), (None, 1), (-1, 1), (-99, None), (2.5, None), (np.sin(np.arange(N)), 2)]
)
def test_tobit_gives_censored_rows_their_tail_probability(lower, upper):
    y = np.clip(LINEAR, lower, upper)
    law = stats.norm(MEAN, 2)
    expected = np.select([y == lower, y == upper], [law.logcdf(y), law.logsf(y)], law.logpdf(y)).sum()
    model = models.tobit(y, X, lower, upper, intercept=1.5, beta=BETA)
    assert density(model, ["y"])(sigma2=4.0) == exactly(expected)


def test_probit_skips_a_missing_outcome():
    y = np.where(np.arange(N) == 3, np.nan, LINEAR > 0)
    terms = stats.norm.logcdf((2 * y - 1) * MEAN)
    found = density(models.probit(y, X, beta=BETA), ["y_observed"])(intercept=1.5, y_unobserved=[0])
    assert found == exactly(np.nansum(terms))


def ar2_terms(y):
    return stats.norm.logpdf(y[2:], 0.1 + 0.5 * y[1:-1] + 0.3 * y[:-2], 2)


def test_ar_is_conditional_on_its_first_values():
    found = density(models.ar(WALK, 2), ["y"])(intercept=0.1, rho=[0.5, 0.3], sigma2=4.0)
    assert found == exactly(ar2_terms(WALK).sum())


def test_ar_with_gaps_has_the_density_of_the_completed_series():
    gaps = [1, 7, 8, 9, 20, N - 1]
    y = WALK.copy()
    y[gaps] = np.nan
    model = models.ar(np.append([np.nan, np.nan], y), 2, intercept=0.1, rho=[0.5, 0.3], sigma2=4)
    expected = ar2_terms(WALK).sum() + normal(WALK[1], np.nanmean(y), np.nanstd(y))
    assert density(model)(y_initial=WALK[[1]], y_unobserved=WALK[gaps[1:]]) == exactly(expected)


def test_stationary_ar1_truncates_a_normal_prior():
    model = models.ar(WALK, 1, True, intercept=0, rho=pm.Normal.dist(1.5, 0.5), sigma2=1)
    assert density(model, ["rho"])(rho=[0.9]) == exactly(stats.truncnorm.logpdf(0.9, -5, -1, 1.5, 0.5))


def test_stationary_ar_carries_a_normal_prior_over_to_the_partial_autocorrelations():
    def coefficients(partials):
        return levinson_durbin_pacf(np.append(1, partials))[0]

    partials, step = np.array([0.7, -0.4, 0.2, 0.5]), 1e-4 * np.eye(4)
    jacobian = [(coefficients(partials + d) - coefficients(partials - d)) / 2e-4 for d in step]
    rho = coefficients(partials)
    lags = np.column_stack([WALK[4 - i : N - i] for i in range(1, 5)])
    expected = normal(WALK[4:], lags @ rho, 1) + normal(rho, 1, 0.5) + np.linalg.slogdet(jacobian)[1]
    model = models.ar(WALK, 4, True, intercept=False, rho=pm.Normal.dist(1, 0.5), sigma2=1)
    assert density(model)(rho_partial=partials) == exactly(expected + 4 * np.log(0.5))


def test_any_other_prior_has_no_mass_outside_the_stationary_region():
    logp = density(models.ar(WALK, 3, True, intercept=0, rho=pm.Laplace.dist(0, 1), sigma2=1))
    points = np.random.default_rng(0).uniform(-1.1, 1.1, (200, 3))
    stationary = [bool(ArmaProcess(np.append(1, -rho)).isstationary) for rho in points]
    assert 20 < sum(stationary) < 180
    assert [bool(np.isfinite(logp(rho=rho))) for rho in points] == stationary


@pytest.mark.parametrize("gaps", [[], [10, 11, 30]])
def test_star_mixes_its_regimes_by_the_delayed_value(gaps):
    low, high = np.array([0.1, 0.5, 0.2]), np.array([-0.2, 0.9, -0.1])
    z = np.column_stack([np.ones(N - 3), WALK[2:-1], WALK[1:-2]])
    weight = special.expit(2 * (WALK[:-3] + 1))
    y = WALK.copy()
    y[gaps] = np.nan
    model = models.star(y, 2, 3, low=low, high=high, threshold=-1, gamma=pm.Exponential.dist(1), sigma2=4)
    point = {"gamma": 2.0} | ({"y_unobserved": WALK[gaps]} if gaps else {})
    expected = normal(WALK[3:], (1 - weight) * (z @ low) + weight * (z @ high), 2) - 2
    assert density(model)(**point) == exactly(expected)


H = 0.5 * np.sin(np.arange(N))
SHOCKS = (H[1:] - 0.2 - 0.9 * (H[:-1] - 0.2)) / 0.3
FIRST_H = normal(H[0], 0.2, 0.3 / np.sqrt(1 - 0.81))
VOLATILITY = {"mu": 0.2, "phi": 0.9, "sigma": 0.3}


def test_volatility_has_the_documented_default_priors():
    model = models.stochastic_volatility(NOISE, errors="t", leverage=True)
    found = density(model, ["mu", "phi_raw", "sigma", "nu_raw", "rho_raw", "h"])
    expected = (
        normal(0.2, np.log(np.mean(NOISE**2)), 10)
        + stats.beta.logpdf(0.95, 20, 1.5)
        + stats.halfnorm.logpdf(0.3)
        + stats.expon.logpdf(4, scale=10)
        + stats.beta.logpdf(0.3, 4, 4)
        + FIRST_H
        + normal(0.3 * SHOCKS, 0, 0.3)
    )
    assert found(mu=0.2, phi_raw=0.95, sigma=0.3, nu_raw=4.0, rho_raw=0.3, h=H) == exactly(expected)


def test_t_volatility_errors_have_unit_variance():
    model = models.stochastic_volatility(NOISE, errors="t", **VOLATILITY)
    expected = stats.t.logpdf(NOISE, 6, 0, np.exp(H / 2) / stats.t.std(6)).sum()
    assert density(model, ["y"])(nu_raw=4.0, h=H) == exactly(expected)


def test_leverage_correlates_a_return_with_the_next_shock():
    errors = (NOISE - MEAN) / np.exp(H / 2)
    pairs = stats.multivariate_normal.logpdf(np.column_stack([errors[:-1], SHOCKS]), cov=[[1, -0.4], [-0.4, 1]])
    expected = FIRST_H + pairs.sum() + normal(errors[-1], 0, 1) - H.sum() / 2 - (N - 1) * np.log(0.3)
    model = models.stochastic_volatility(NOISE, X, leverage=True, rho=-0.4, intercept=1.5, beta=BETA, **VOLATILITY)
    assert density(model)(h=H) == exactly(expected)


def test_volatility_with_a_lag_a_gap_and_a_unit_root():
    y = np.where(np.arange(N) == 9, np.nan, NOISE)
    model = models.stochastic_volatility(
        y, X, lags=1, beta=BETA, lag_beta=0.4, mu=0, phi=1, sigma=0.3, initial=pm.Normal.dist(1, 2)
    )
    h = H[1:]
    expected = normal(h[0], 1, 2) + normal(np.diff(h), 0, 0.3)
    expected += normal(NOISE[1:], X[1:] @ BETA + 0.4 * NOISE[:-1], np.exp(h / 2))
    assert density(model)(h=h, y_unobserved=NOISE[[9]]) == exactly(expected)


def test_local_level_is_a_random_walk_with_noise():
    model = models.local_level(WALK, obs_var=4, level_var=0.25, initial_level=pm.Normal.dist(1, 5))
    expected = normal(H[0], 1, 5) + normal(np.diff(H), 0, 0.5) + normal(WALK, H, 2)
    assert density(model)(level=H) == exactly(expected)


def test_structural_adds_trend_seasonal_and_regression():
    first = pm.Normal.dist(0, 10)
    model = models.structural(
        WALK,
        seasonal=4,
        X=X,
        obs_var=4,
        level_var=0.25,
        slope_var=0.01,
        seasonal_var=9,
        beta=BETA,
        initial_level=first,
        initial_slope=first,
        initial_seasonal=first,
    )
    level, slope, seasonal = LINEAR, H, NOISE
    expected = (
        normal([level[0], slope[0], *seasonal[:3]], 0, 10)
        + normal(np.diff(level), slope[:-1], 0.5)
        + normal(np.diff(slope), 0, 0.1)
        + normal(np.convolve(seasonal, np.ones(4), "valid"), 0, 3)
        + normal(WALK, level + seasonal + X @ BETA, 2)
    )
    assert density(model)(trend=np.column_stack([level, slope]), seasonal=seasonal) == exactly(expected)


def test_time_varying_coefficients_are_random_walks():
    model = models.structural(
        WALK,
        False,
        X=X,
        time_varying=True,
        obs_var=4,
        level_var=0,
        beta_var=[0.25, 9],
        initial_level=1.5,
        initial_beta=pm.Normal.dist(0, 10),
    )
    beta = PANEL[:, :2]
    expected = normal(beta[0], 0, 10) + normal(np.diff(beta, axis=0), 0, [0.5, 3])
    expected += normal(WALK, 1.5 + (X * beta).sum(axis=1), 2)
    logp = density(model)
    assert logp(level=np.full(N, 1.5), beta=beta) == exactly(expected)
    assert logp(level=1.5 + H, beta=beta) == -np.inf


def test_a_seasonal_without_noise_repeats_and_sums_to_zero():
    model = models.structural(WALK, seasonal=4, seasonal_var=0)
    seasonal = pm.draw(model["seasonal"], random_seed=0, mode="FAST_COMPILE")
    assert np.ptp(seasonal) > 1
    np.testing.assert_allclose(np.convolve(seasonal, np.ones(4), "valid"), 0, atol=1e-9)


def test_dlm_with_time_varying_matrices_and_full_covariances():
    rng = np.random.default_rng(2)
    F, G, state = rng.normal(size=(N, 3, 2)), rng.normal(size=(N, 2, 2)), rng.normal(size=(N, 2))
    V, W, a, c = np.eye(3) + 0.5, np.eye(2) + 0.3, np.array([1.0, 2.0, 3.0]), np.array([0.1, -0.2])
    start = pm.MvNormal.dist(c, 2 * W)
    model = models.dlm(PANEL, F, G, obs_var=V, state_var=W, intercept=a, drift=c, initial=start)
    law = stats.multivariate_normal.logpdf
    expected = law(state[0], c, 2 * W)
    expected += sum(law(state[t], c + G[t] @ state[t - 1], W) for t in range(1, N))
    expected += sum(law(PANEL[t], a + F[t] @ state[t], V) for t in range(N))
    assert density(model)(state=state) == exactly(expected)


def test_dlm_with_regressors_as_loadings():
    model = models.dlm(WALK, X, TREND, obs_var=4, state_var=[0.25, 9], initial=pm.Normal.dist(0, 10))
    state = PANEL[:, :2]
    expected = normal(state[0], 0, 10) + normal(state[1:], state[:-1] @ TREND.T, [0.5, 3])
    assert density(model)(state=state) == exactly(expected + normal(WALK, (X * state).sum(axis=1), 2))


def test_dlm_with_an_unknown_scalar_transition_starts_from_its_stationary_law():
    model = models.dlm(WALK, 2, pm.Uniform.dist(-1, 1), obs_var=4, state_var=0.09, initial="stationary")
    expected = np.log(0.5) + normal(H[0], 0, 0.3 / 0.6) + normal(H[1:], 0.8 * H[:-1], 0.3)
    assert density(model)(G=[[0.8]], state=H[:, None]) == exactly(expected + normal(WALK, 2 * H, 2))


@pytest.mark.parametrize("order", [1, 2])
def test_dynamic_factor_has_triangular_loadings_and_unit_shocks(order):
    rng = np.random.default_rng(3)
    A, f = rng.normal(size=(order, 2, 2)), rng.normal(size=(N + order - 1, 2))
    lagged = [f[order - 1 - i : len(f) - i] for i in range(order)]
    loadings = np.array([[0.5, 0], [-1, 1.5], [2, -0.3]])
    expected = (
        stats.halfnorm.logpdf([0.5, 1.5], scale=2).sum()
        + normal([-1, 2, -0.3], 0, 2)
        + normal(f[:order], 0, 3)
        + normal(f[order:], sum(lagged[i][:-1] @ A[i].T for i in range(order)), 1)
        + normal(PANEL, 1 + lagged[0] @ loadings.T, [1, 2, 3])
    )
    model = models.dynamic_factor(
        PANEL, 2, order, intercept=1, loadings=pm.Normal.dist(0, 2), transition=A, obs_var=[1, 4, 9]
    )
    path = {"factor" if order == 1 else "factor_states": np.hstack(lagged)}
    found = density(model)(loadings_diagonal=[0.5, 1.5], loadings_lower=[-1, 2, -0.3], **path)
    assert found == exactly(expected)


def log_ratio(logp, first, second):
    return logp(**first) - logp(**second)


@pytest.mark.parametrize("name", WITH_UNITS)
def test_default_priors_give_rescaled_data_the_rescaled_density(name):
    case, ratios = CASES[name], []
    for unit in (1.0, 1e-6, 1e6):
        model = case(unit * case.y)
        points = [
            {key: case.in_first_units(key, value, 1 / unit) for key, value in some_point(model, seed).items()}
            for seed in (0, 1)
        ]
        ratios.append(log_ratio(density(model), *points))
    assert ratios[1:] == exactly(ratios[:1] * 2)


@pytest.mark.parametrize("name", ["regression", "probit", "structural"])
def test_default_priors_follow_the_units_of_each_regressor(name):
    ratios = []
    for units in (np.ones(2), np.array([1e-6, 1e6])):
        model = CASES[name](X=X * units)
        points = [some_point(model, seed) for seed in (0, 1)]
        ratios.append(log_ratio(density(model), *({**p, "beta": p["beta"] / units} for p in points)))
    assert ratios[1] == exactly(ratios[0])
