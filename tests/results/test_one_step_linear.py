"""One-step densities of linear models with lags, gaps and several observed variables, against dense Gaussians."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from filter_references import dense_scores, scored
from grid_reference import returns
from scipy import stats

import pymc_latent as pml

N = 12
T = np.arange(N)
WALK = np.minimum.outer(np.arange(N + 3), np.arange(N + 3)) + 1.0


def test_missing_lags_of_a_var_are_integrated_out():
    n, y = 9, returns(18).reshape(9, 2)
    y[[3, 4, 4, 6, 8], [0, 0, 1, 1, 0]] = np.nan
    B, cov = np.array([[0.5, 0.2], [-0.3, 0.6]]), np.array([[1.0, 0.4], [0.4, 0.7]])
    densities, errors = scored(pml.models.var(y, B=B, cov=cov, intercept=False))
    reach = np.linalg.inv(np.eye(2 * n - 2) - np.kron(np.eye(n - 1, k=-1), B.T))
    expected = dense_scores(reach @ np.kron(np.eye(n - 1), cov) @ reach.T, y[1:].ravel() - reach[:, :2] @ B.T @ y[0])
    np.testing.assert_allclose([densities["y_observed"], errors["y"][~np.isnan(y[1:])]], expected)


@pytest.mark.parametrize("spelling", ["factory", "named factory", "pm.AR"])
def test_missing_lags_of_an_autoregression_are_integrated_out_as_by_statsmodels(spelling):
    y = returns(20)
    y[[5, 6, 10, 19]] = np.nan
    with pm.Model() as model:
        if spelling == "pm.AR":
            pm.AR("y", [0.3, 0.5, 0.2], sigma=np.sqrt(1.5), constant=True, init_dist=pm.Normal.dist(), observed=y)
        else:
            pml.models.ar(y, 2, intercept=0.3, rho=[0.5, 0.2], sigma2=1.5, name="a" if "named" in spelling else None)
    (found,) = scored(model)[0].values()
    other = sm.tsa.SARIMAX(y, order=(2, 0, 0), trend="c").filter([0.3, 0.5, 0.2, 1.5])
    np.testing.assert_allclose(found[-14:], other.llf_obs[2:][~np.isnan(y[2:])])


def test_a_missing_first_lag_is_integrated_out_under_its_prior():
    y = np.r_[0.5, np.nan, returns(6)]
    model = pml.models.ar(y, 2, intercept=0.0, rho=[0.5, 0.25], sigma2=1.0)
    centre, spread = (parameter.eval().item() for parameter in model["y_initial"].owner.inputs[-2:])
    first = stats.norm(0.5 * centre + 0.25 * y[0], np.hypot(1, 0.5 * spread)).logpdf(y[2])
    np.testing.assert_allclose(scored(model, y_initial=[100.0])[0]["y"][0], first)


def test_a_series_that_lags_another_is_predicted_in_the_order_of_the_rows():
    y = returns(2 * N).reshape(N, 2)
    with pm.Model(coords={"time": T}) as model:
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=N + 3)
        pm.Normal("a", x[3:], observed=y[:, 0], dims="time")
        pm.Normal("b", x[:-3], observed=y[:, 1], dims="time")
    read = np.c_[T + 3, T].ravel()
    expected = dense_scores(WALK[np.ix_(read, read)] + np.eye(2 * N), y.ravel())
    np.testing.assert_allclose([np.c_[each["a"], each["b"]].ravel() for each in scored(model)], expected)


def test_lags_as_slices_of_data_beside_a_path():
    y = returns(N + 1)
    with pm.Model() as model:
        data = pm.Data("data", y)
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=N)
        pm.Normal("y", x + 0.5 * (data[:-1] - data.mean()), observed=data[1:])
    expected = dense_scores(WALK[:N, :N] + np.eye(N), y[1:] - 0.5 * (y[:-1] - y.mean()))
    np.testing.assert_allclose([each["y"] for each in scored(model)], expected)


def test_a_lead_of_the_data_is_refused():
    with pm.Model() as model, pytest.raises(ValueError, match="parameters of 'y' read later values of 'data'"):
        data = pm.Data("data", returns(N))
        pm.Normal("y", 0.5 * (data[:-2] + data[2:]), observed=data[1:-1])
        scored(model)


def test_a_moving_average_of_shocks_and_a_noisy_copy_of_a_path_are_integrated_out():
    y = returns(N)
    with pm.Model() as model:
        shocks = pm.Normal("shocks", shape=N + 1)
        copy = pm.Normal("copy", pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=N), 0.5)
        pm.Normal("y", copy + shocks[1:] + 0.5 * shocks[:-1], 0.5, observed=y)
    covariance = WALK[:N, :N] + 1.75 * np.eye(N) + 0.5 * (np.eye(N, k=1) + np.eye(N, k=-1))
    np.testing.assert_allclose([each["y"] for each in scored(model)], dense_scores(covariance, y))


def test_an_observed_panel_of_autoregressions_has_a_score_for_each_entry():
    y = returns(N).reshape(2, -1)
    with pm.Model() as model:
        pm.AR("y", [0.5], init_dist=pm.Normal.dist(), observed=y)
    np.testing.assert_allclose(scored(model)[0]["y"], stats.norm.logpdf(y, 0.5 * np.c_[np.zeros(2), y[:, :-1]]))


@pytest.mark.parametrize("variance", [1e7, 1e15])
def test_a_regressor_that_starts_late_keeps_a_diffuse_start_accurate(variance):
    y, dummy = returns(50), 1.0 * (np.arange(50) >= 40)
    with pm.Model() as model:
        x = pml.StatePath("x", np.eye(2), np.diag([0.25, 0.0]), P=variance * np.eye(2), shape=(50, 2))
        pm.Normal("y", x[:, 0] + x[:, 1] * dummy, observed=y)
    other = sm.tsa.UnobservedComponents(y, "llevel", exog=dummy, mle_regression=False, use_exact_diffuse=True)
    proper = ~np.isin(np.arange(50), [0, 40])
    tolerance = 1e-8 + 100 / variance  # a finite variance differs from a flat prior by about its inverse
    np.testing.assert_allclose(scored(model)[0]["y"][proper], other.filter([1.0, 0.25]).llf_obs[proper], atol=tolerance)


def test_rows_whose_missing_lags_enter_nonlinearly_are_left_out():
    y = returns(20)
    y[8] = np.nan
    fixed = {"low": [0.0, 0.5], "high": [0.0, -0.5], "gamma": 2.0, "threshold": 0.0, "sigma2": 1.0}
    with pytest.warns(UserWarning, match="1 observations depend on the missing values 'y_unobserved'"):
        found = scored(pml.models.star(y, **fixed))[0]["y_observed"]
    shocks = y[1:] + 0.5 * np.tanh(y[:-1]) * y[:-1]  # the high regime has the weight (1 + tanh) / 2
    np.testing.assert_allclose(found, stats.norm.logpdf(shocks[~np.isnan(shocks)]))
