"""Forecasts of the factories, against statsmodels' Kalman filter and closed forms."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from forecast_tools import (
    DRAWS,
    SIGMAS,
    assert_follows,
    assert_gaussian,
    assert_margins,
    assert_white,
    fit,
    predict,
    repeated,
    result_of,
)
from scipy import special, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import pymc_latent as pml
from pymc_latent import models
from pymc_latent.models._dsge import dsge

N, STEPS = 30, 5
_rng = np.random.default_rng(0)
ALL_X = _rng.normal(size=(N + STEPS, 2))
X, NEXT_X = ALL_X[:N], ALL_X[N:]
NOISE = _rng.normal(size=N)
WALK = np.cumsum(_rng.normal(size=N)) + NOISE
PANEL = WALK[:, None] * [1, 0.5, -1] + _rng.normal(size=(N, 3))
BETA = np.array([1.0, -0.5])
START = pm.Normal.dist(0, 3)
gaps = pytest.mark.parametrize("missing", [0, 2])


def ending_in_nan(y, count):
    y = y.copy()
    y[len(y) - count :] = np.nan
    return y


def kalman(y, F, V, G, W, P, A=0.0):
    """statsmodels' means and covariances of the next y and states. F and A may have a time axis first."""
    y = np.vstack([y.reshape(N, -1), np.full((STEPS, y.size // N), np.nan)])
    m = len(G)
    system = KalmanFilter(y.shape[1], m)
    system.bind(np.ascontiguousarray(y - A))
    system["design"] = np.moveaxis(F, 0, -1) if np.ndim(F) == 3 else np.array(F, float)
    system["obs_cov"], system["transition"] = np.atleast_2d(V), np.array(G, float)
    system["state_cov"], system["selection"] = np.array(W, float), np.eye(m)
    system.initialize_known(np.zeros(m), np.array(P, float))
    found = system.filter()
    return (
        ((found.forecasts.T + A)[N:], found.forecasts_error_cov.T[N:]),
        (found.predicted_state.T[N:-1], found.predicted_state_cov.T[N:-1]),
    )


@gaps
def test_local_level_has_the_moments_of_the_kalman_filter(missing):
    y = ending_in_nan(WALK, missing)
    model = models.local_level(y, obs_var=0.7, level_var=0.4, initial_level=START)
    draws = predict(fit(model), STEPS, model)
    series, states = kalman(y, [[1]], 0.7, [[1]], [[0.4]], [[9]])
    assert_margins(draws["y"], *series)
    assert_margins(draws["level"], *states)


@pytest.mark.parametrize(("missing", "seasonal_var"), [(0, 0.2), (2, 0.0)])
def test_trend_seasonal_and_regression_have_the_moments_of_the_kalman_filter(missing, seasonal_var):
    y = ending_in_nan(WALK, missing)
    starts = dict.fromkeys(["initial_level", "initial_slope", "initial_seasonal"], START)
    variances = {"obs_var": 0.7, "level_var": 0.4, "slope_var": 0.05, "seasonal_var": seasonal_var}
    model = models.structural(y, True, 3, X, beta=BETA, **variances, **starts)
    draws = predict(fit(model), STEPS, model, X=NEXT_X)
    # The last two states are this time's seasonal effect and the next one's.
    G = [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, -1, -1]]
    W = np.diag([0.4, 0.05, 0, seasonal_var])
    series, (mean, cov) = kalman(y, [[1, 0, 1, 0]], 0.7, G, W, 9 * np.eye(4), A=(ALL_X @ BETA)[:, None])
    assert_margins(draws["y"], *series)
    states = np.stack([draws[name] for name in ("level", "slope", "seasonal")], axis=-1)
    assert_margins(states, mean[:, :3], cov[:, :3, :3])


def test_drifting_coefficients_have_the_moments_of_the_kalman_filter():
    variances = {"obs_var": 0.7, "level_var": 0.4, "beta_var": [0.1, 0.2]}
    model = models.structural(WALK, False, X=X, time_varying=True, initial_level=START, initial_beta=START, **variances)
    F = np.column_stack([np.ones(N + STEPS), ALL_X])[:, None]
    series, _ = kalman(WALK, F, 0.7, np.eye(3), np.diag([0.4, 0.1, 0.2]), 9 * np.eye(3))
    assert_margins(predict(fit(model), STEPS, model, X=NEXT_X)["y"], *series)


def test_dlm_takes_the_future_of_its_loadings_and_refuses_to_go_without():
    G, W = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([[0.5, 0.2], [0.2, 0.3]])
    model = models.dlm(WALK, X, G, obs_var=0.7, state_var=W, initial=START)
    idata = fit(model)
    draws = predict(idata, STEPS, model, X={"F": NEXT_X})
    series, states = kalman(WALK, ALL_X[:, None], 0.7, G, W, 9 * np.eye(2))
    assert_margins(draws["y"], *series)
    assert_margins(draws["state"], *states)
    with pytest.raises(ValueError, match="needs the future of 'F'"):
        predict(idata, STEPS, model)


def test_dlm_follows_the_future_of_its_transition():
    G = np.linspace(0.5, 1.5, N + STEPS)[:, None, None]
    model = models.dlm(WALK, [1.0], G[:N], obs_var=1.0, state_var=0.0)
    draws = predict(repeated(2, state=np.ones((N, 1))), STEPS, model, X=G[N:])
    np.testing.assert_allclose(draws["state"][0, :, 0], np.cumprod(G[N:]))


@pytest.mark.parametrize("gap", [(slice(0), 0), (-1, slice(None)), (-1, 0)])
def test_correlated_series_have_the_moments_of_the_kalman_filter(gap):
    y, F, V = PANEL.copy(), np.array([[1.0], [0.5], [-1.0]]), 0.5 * np.eye(3) + 0.3
    y[gap] = np.nan
    model = models.dlm(y, F, [[0.9]], obs_var=V, state_var=0.4, initial=START)
    series, (mean, cov) = kalman(y, F, V, [[0.9]], [[0.4]], [[9]])
    # Only the last state bears on the future, and the filter gives its law.
    last = stats.norm(mean[0, 0] / 0.9, np.sqrt(cov[0, 0, 0] - 0.4) / 0.9).rvs((DRAWS, N, 1), random_state=0)
    assert_margins(predict(result_of(state=last), STEPS, model)["y"], *series)


@gaps
def test_factor_model_has_the_moments_of_the_kalman_filter(missing):
    y, F, V = PANEL.copy(), np.array([[1.0], [0.5], [-1.0]]), np.array([0.5, 1.0, 1.5])
    y[N - missing :, :2] = np.nan
    fixed = {"intercept": [1.0, 2.0, 3.0], "loadings": F, "transition": [[[0.5]], [[0.3]]], "obs_var": V}
    model = models.dynamic_factor(y, 1, 2, initial=START, **fixed)
    G = [[0.5, 0.3], [1, 0]]
    series, _ = kalman(y, F * [1, 0], np.diag(V), G, np.diag([1, 0]), 9 * np.eye(2), A=np.arange(1, 4))
    assert_margins(predict(fit(model), STEPS, model)["y"], *series)


@gaps
def test_dsge_continues_its_trend_under_each_draw(missing):
    def system(rho):
        return {"G": [[rho]], "R": [[0.8]], "F": [[2.0]], "V": [[0.3]], "intercept": [1.0], "trend": [0.2]}

    y = ending_in_nan(WALK, missing)
    model = dsge(y, system, {"rho": pm.Uniform.dist(0, 1)}, states=["gap"])
    draws = predict(result_of(rho=np.tile([0.3, 0.9], DRAWS // 2)), STEPS, model)
    for first, rho in enumerate([0.3, 0.9]):
        A = 1 + 0.2 * np.arange(N + STEPS)[:, None]
        series, states = kalman(y, [[2]], 0.3, [[rho]], [[0.64]], [[0.64 / (1 - rho**2)]], A=A)
        assert_margins(draws["y"][first::2], *series)
        assert_margins(draws["states"][first::2], *states)


def ar_moments(last, constant, rho, sigma2, steps):
    """The joint law of the next values, from the triangular system that they solve."""
    size = len(rho) + steps
    B = np.eye(size) - sum(r * np.eye(size, k=-lag) for lag, r in enumerate(rho, 1))
    B[: len(rho)] = np.eye(size)[: len(rho)]
    inverse = np.linalg.inv(B)[len(rho) :]
    root = inverse[:, len(rho) :]
    return inverse @ np.r_[last, np.full(steps, constant)], sigma2 * root @ root.T


@gaps
def test_autoregression_has_the_joint_law_of_its_recursion(missing):
    model = models.ar(ending_in_nan(WALK, missing), 2, intercept=0.5, rho=[0.9, -0.4], sigma2=2.0)
    mean, cov = ar_moments(WALK[: N - missing][-2:], 0.5, [0.9, -0.4], 2.0, STEPS + missing)
    assert_gaussian(predict(fit(model), STEPS, model)["y"], mean[missing:], cov[missing:, missing:])


def test_the_stored_series_stands_in_for_its_imputed_values():
    model = models.ar(ending_in_nan(WALK, 1), intercept=False, rho=0.5, sigma2=1e-20)
    stored = result_of(y=[np.r_[WALK[1:-1], 8.0], np.r_[WALK[1:-1], -4.0]])
    np.testing.assert_allclose(predict(stored, 2, model)["y"], [[4, 2], [-2, -1]])


def test_leverage_reads_the_last_error_net_of_lags_and_regressors():
    fixed = {"rho": -0.6, "beta": BETA, "lag_beta": 0.5, **VOLATILITY}
    model = models.stochastic_volatility(ending_in_nan(NOISE, 1), X, leverage=True, lags=1, **fixed)
    h = predict(repeated(h=H[1:], y_unobserved=[3.0]), STEPS, model, X=NEXT_X)["h"]
    error = (3 - X[-1] @ BETA - 0.5 * NOISE[-2]) * np.exp(-H[-1] / 2)
    assert_gaussian(shocks_of(h)[:, 0], -0.6 * error, 0.64)


def test_a_missing_first_value_that_is_still_a_lag_is_taken_from_the_posterior():
    model = models.ar([1.0, np.nan, 2.0, 3.0], 3, intercept=False, rho=[0.5, 0.25, 2.0], sigma2=1e-20)
    y = predict(result_of(y_initial=[[10.0], [-10.0]]), 1, model)["y"]
    np.testing.assert_allclose(y, [[22], [-18]])


def test_each_draw_of_a_stationary_autoregression_uses_its_own_parameters():
    model = models.ar(WALK, 2, stationary=True)
    idata = fit(model, 1000, 100)
    c, rho, s2 = (np.concatenate(idata.posterior[n].to_numpy()) for n in ("intercept", "rho", "sigma2"))
    y = np.hstack([np.tile(WALK[-2:], (1000, 1)), predict(idata, 3, model)["y"]])
    errors = y[:, 2:] - c[:, None] - rho[:, :1] * y[:, 1:-1] - rho[:, 1:] * y[:, :-2]
    assert_white(errors / np.sqrt(s2)[:, None])


def test_star_errors_are_white_under_its_equation():
    low, high = np.array([1.0, 0.8]), np.array([-2.0, -0.3])
    model = models.star(WALK, 1, 2, low=low, high=high, gamma=2.0, threshold=0.5, sigma2=1.44)
    y = np.hstack([np.tile(WALK[-2:], (DRAWS, 1)), predict(fit(model), STEPS, model)["y"]])
    weight = special.expit(2 * (y[:, :-2] - 0.5))
    mean = (1 - weight) * (1 + 0.8 * y[:, 1:-1]) + weight * (-2 - 0.3 * y[:, 1:-1])
    assert_white((y[:, 2:] - mean) / 1.2)


VOLATILITY = {"mu": -0.5, "phi": 0.8, "sigma": 0.4}
H = np.linspace(-1, 0.6, N)


def shocks_of(h):
    h = np.hstack([np.full((len(h), 1), H[-1]), h])
    return (h[:, 1:] + 0.5 - 0.8 * (h[:, :-1] + 0.5)) / 0.4


@pytest.mark.parametrize(("errors", "lags"), list(itertools.product(["normal", "t"], [0, 2])))
def test_volatility_errors_have_their_declared_law(errors, lags):
    options = ({"nu": 4.0} if errors == "t" else {}) | ({"lag_beta": [0.5, -0.3]} if lags else {})
    model = models.stochastic_volatility(NOISE, X, errors, lags=lags, intercept=0.3, beta=BETA, **VOLATILITY, **options)
    draws = predict(repeated(h=H[lags:]), STEPS, model, X=NEXT_X)
    y = np.hstack([np.tile(NOISE[-2:], (DRAWS, 1)), draws["y"]])
    mean = 0.3 + NEXT_X @ BETA + (0.5 * y[:, 1:-1] - 0.3 * y[:, :-2] if lags else 0)
    law = stats.t(4, scale=np.sqrt(0.5)) if errors == "t" else stats.norm()
    assert_follows((draws["y"] - mean) * np.exp(-draws["h"] / 2), law)
    assert_white(shocks_of(draws["h"]))


@pytest.mark.parametrize(("nu", "last"), [(None, -3.0), (None, np.nan), (4.0, -3.0), (4.0, -30.0)])
def test_leverage_carries_the_last_return_into_the_next_volatility(nu, last):
    options = {"errors": "t", "nu": nu} if nu else {}
    model = models.stochastic_volatility(
        np.r_[NOISE[:-1], last], leverage=True, rho=-0.6, intercept=0.5, **VOLATILITY, **options
    )
    draws = predict(repeated(h=H), STEPS, model)
    shocks, errors = shocks_of(draws["h"]), (draws["y"] - 0.5) * np.exp(-draws["h"] / 2)
    own = stats.t(nu, scale=0.8 * np.sqrt((nu - 2) / nu)) if nu else stats.norm(0, 0.8)
    assert_follows(errors[:, :-1] + 0.6 * shocks[:, 1:], own)
    assert_white(shocks[:, 1:])
    grid = np.linspace(-9, 9, 3601)
    likelihood = 1 if np.isnan(last) else own.pdf((last - 0.5) * np.exp(-H[-1] / 2) + 0.6 * grid)
    density = stats.norm.pdf(grid) * likelihood
    assert_follows(shocks[:, 0], stats.rv_histogram((density[1:] + density[:-1], grid), density=False))


@gaps
def test_regressions_predict_new_rows(missing):
    fixed, mean = {"intercept": 0.3, "beta": BETA}, 0.3 + NEXT_X @ BETA
    model = models.regression(ending_in_nan(WALK, missing), X, "t", sigma2=4.0, nu=3.0, **fixed)
    assert_follows(predict(repeated(intercept=0.3), STEPS, model, X=NEXT_X)["y"] - mean, stats.t(3, scale=2))

    model = models.probit(ending_in_nan(1.0 * (NOISE > 0), missing), X, **fixed)
    share, p = (
        predict(repeated(intercept=0.3), STEPS, model, X=NEXT_X)["y"].mean(axis=0),
        stats.norm.cdf(mean),
    )
    assert np.all(abs(share - p) < SIGMAS * np.sqrt(p * (1 - p) / DRAWS))

    upper = np.array([0.5, 1, 2, np.inf, 3])
    y = ending_in_nan(np.clip(NOISE, 0, 1), missing)
    model = models.tobit(y, X, 0, np.ones(N), sigma2=4.0, **fixed)
    y = predict(repeated(intercept=0.3), STEPS, model, X={"X": NEXT_X, "upper": upper})["y"]
    for share, p in ((y == 0, stats.norm.cdf(0, mean, 2)), (y == upper, stats.norm.sf(upper, mean, 2))):
        assert np.all(abs(share.mean(axis=0) - p) <= SIGMAS * np.sqrt(p * (1 - p) / DRAWS))


def test_intervals_cover_at_their_nominal_rate_on_data_from_the_prior():
    rng, series, n = np.random.default_rng(3), 300, 12
    level_var, obs_var = stats.invgamma(3, scale=2).rvs((2, series, 1), random_state=rng)
    level = np.cumsum(np.sqrt(level_var) * rng.normal(size=(series, n + 3))[:, 1:], axis=1)
    level = np.hstack([np.zeros((series, 1)), level]) + rng.normal(size=(series, 1))
    y = level + np.sqrt(obs_var) * rng.normal(size=level.shape)
    with pm.Model() as model:
        W, V = (pm.InverseGamma(name, 3, 2, shape=series) for name in "WV")
        x = pm.AR("x", [1.0], W**0.5, init_dist=pm.Normal.dist(), shape=(series, n))
        pm.Normal("y", x, V[:, None] ** 0.5, observed=y[:, :n])
    ranks = (predict(fit(model, 400, 100), 3, model)["y"] < y[:, n:]).mean(axis=0)
    for level in (0.5, 0.9):
        covered = (abs(ranks - 0.5) < level / 2).mean(axis=0)
        assert np.all(abs(covered - level) < 3.5 * np.sqrt(level * (1 - level) / series))


@pytest.mark.parametrize("fixed", [{}, {"obs_var": 0.7}, {"level_var": 0.0}, {"obs_var": 0.0}])
def test_any_parameters_may_be_fixed(fixed):
    model = models.local_level(WALK, **fixed)
    idata = fit(model, 1000, 100)
    level, V, W = (np.concatenate(idata.posterior[n].to_numpy()) for n in ("level", "obs_var", "level_var"))
    variance = V[:, None] + W[:, None] * np.arange(1, 4)
    errors = (predict(idata, 3, model)["y"] - level[:, -1:]) / np.sqrt(variance)
    assert_margins(errors, np.zeros(3), np.ones(3))


def test_named_factories_share_a_model_and_columns_are_matched_by_name():
    frame = pd.DataFrame(ALL_X, columns=["a", "b"])
    with pm.Model() as model:
        models.regression(WALK, frame[:N], intercept=0.0, beta=BETA, sigma2=1e-20, name="one")
        models.ar(WALK, intercept=False, rho=0.5, sigma2=1e-20, name="two")
    draws = predict(fit(model, 4), STEPS, model, X={"one::X": frame[N:][["b", "a"]]})
    np.testing.assert_allclose(draws["one::y"][0], NEXT_X @ BETA, atol=1e-8)
    np.testing.assert_allclose(draws["two::y"][0], WALK[-1] * 0.5 ** np.arange(1, 6), atol=1e-8)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "needs the future of 'X'. Pass X, with 5 rows"),
        (ALL_X, r"5 future values only, in shape \(5, 2\)"),
        (NEXT_X * [1, np.nan], r"X is nan at position \[0, 1\]"),
        (pd.DataFrame(NEXT_X, columns=["a", "c"]), r"must have the columns \['a', 'b'\]"),
        ({"Z": NEXT_X}, "'Z', which is not among"),
    ],
)
def test_bad_future_regressors_are_refused(given, message):
    model = models.regression(WALK, pd.DataFrame(X, columns=["a", "b"]), intercept=0.0, beta=BETA, sigma2=1.0)
    with pytest.raises(ValueError, match=message):
        pml.forecast(repeated(intercept=0.0), STEPS, model=model, X=given)
