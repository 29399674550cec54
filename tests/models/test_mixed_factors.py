"""The factor model of mixed frequencies, against statsmodels and against a Kalman filter that carries every state."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import pymc_latent as pml

QUIET = {"cores": 1, "progressbar": False, "random_seed": 3}
MONTHS = pd.period_range("2015-01", periods=48, freq="M")
LOADINGS = np.array([[1.0, 0.0], [0.6, 0.8], [-0.5, 0.4], [0.9, -0.3]])
TRANSITION = np.array([[[0.5, 0.1], [-0.2, 0.3]], [[0.2, 0.0], [0.1, 0.25]]])
OBS_AR, OBS_VAR = np.array([0.6, -0.3, 0.9, -0.4]), np.array([0.5, 0.3, 0.2, 0.6])
GROWTH = {"gdp": "growth"}


def vintage(months=44):
    """Return monthly and quarterly frames with a late start, gaps and a ragged edge."""
    rng = np.random.default_rng(0)
    monthly = pd.DataFrame(rng.normal(size=(48, 3)), MONTHS, ["output", "jobs", "survey"])[:months]
    quarterly = pd.DataFrame({"gdp": 2 * rng.normal(size=16)}, MONTHS[::3].asfreq("Q"))[: months // 3]
    monthly.iloc[:13, 2] = monthly.iloc[20:23, 1] = monthly.iloc[-2:, 0] = quarterly.iloc[6] = np.nan
    return [monthly, quarterly]


def peer(monthly, quarterly, months):
    """Return statsmodels' smoother over this many months. Its quarterly weights are three times ours."""
    keywords = {"factors": 1, "factor_multiplicities": 2, "factor_orders": 2, "standardize": False}
    model, units = (
        DynamicFactorMQ(monthly.reindex(MONTHS[:months]), endog_quarterly=quarterly, **keywords),
        [1, 1, 1, 3],
    )
    loadings, lags = (LOADINGS.T / units).T.ravel(), TRANSITION.swapaxes(0, 1).ravel()
    return model.smooth(np.r_[loadings, lags, 1.0, 0.0, 1.0, OBS_AR, OBS_VAR / np.square(units)])


def assert_normal(draws, mean, variance):
    """Compare independent draws with these moments, to 4.5 standard errors."""
    draws, sd = draws.to_numpy().reshape(-1, *mean.shape), np.sqrt(np.maximum(variance, 0))
    error = 4.5 * sd / np.sqrt(len(draws)) + 1e-6
    assert (abs(draws.mean(axis=0) - mean) < error).all()
    assert (abs(draws.std(axis=0) - sd) < error / np.sqrt(2)).all()


def assert_series(draws, smoothed, first=0):
    predicted = smoothed.get_prediction(first, information_set="smoothed")
    assert_normal(draws, predicted.predicted_mean.to_numpy(), np.diagonal(predicted.var_pred_mean, axis1=1, axis2=2))


@pytest.fixture(scope="module")
def fixed():
    known = {"loadings": LOADINGS, "transition": TRANSITION, "obs_ar": OBS_AR, "obs_var": OBS_VAR}
    model = pml.models.dynamic_factor(vintage(), 2, 2, intercept=False, initial="stationary", aggregate=GROWTH, **known)
    return pml.sample(model=model, chains=2, draws=2000, tune=0, **QUIET)


def test_smoothed_series_and_factors_are_those_of_statsmodels(fixed):
    smoothed = peer(*vintage(), 44)
    assert_series(fixed.posterior["y"], smoothed)
    variances = np.diagonal(smoothed.smoothed_state_cov)[:, :2]
    assert_normal(fixed.posterior["factor"], smoothed.smoothed_state[:2].T, variances)


def test_filtered_factors_are_those_of_statsmodels(fixed):
    filtered = peer(*vintage(), 44)
    variances = np.diagonal(filtered.filtered_state_cov)[:, :2]
    assert_normal(pml.filtered_states(fixed, random_seed=1)["factor"], filtered.filtered_state[:2].T, variances)


def test_forecasts_are_those_of_statsmodels(fixed):
    future = pml.forecast(fixed, 4, random_seed=1).predictions
    assert_series(future["y"], peer(*vintage(), 48), first=44)
    assert future.indexes["time"].equals(MONTHS[44:].to_timestamp())


def test_a_scenario_for_a_quarter_is_its_observation(fixed):
    given = pd.DataFrame({"gdp": [4.0, np.nan], "jobs": [np.nan, -1.0]}, MONTHS[44:46])
    monthly, quarterly = vintage()
    quarterly.loc[pd.Period("2018Q3")], monthly.loc[MONTHS[45]] = 4.0, [np.nan, -1.0, np.nan]
    future = pml.forecast(fixed, 4, given=given, random_seed=1).predictions
    assert_series(future["y"], peer(monthly, quarterly, 48), first=44)


def test_a_saved_result_takes_a_revised_vintage(fixed, tmp_path):
    fixed.to_netcdf(tmp_path / "fit.nc")
    monthly, quarterly = vintage(47)
    monthly.iloc[30, 0], quarterly.iloc[-2] = 3.0, -4.0
    new = [monthly[30:], quarterly[-2:].to_timestamp()]
    result = pml.update(az.from_netcdf(tmp_path / "fit.nc"), new, refit=False, **QUIET)
    assert_series(result.posterior["y"], peer(monthly, quarterly, 47))


def test_the_latent_series_continue_on_the_calendar_of_zoned_month_ends():
    monthly, quarterly = vintage()
    ends = pd.date_range("2015-01-01", periods=46, freq="ME", tz="Europe/Paris")
    known = {"intercept": False, "loadings": LOADINGS[:, :1], "transition": 0.5, "obs_ar": OBS_AR, "obs_var": OBS_VAR}
    model = pml.models.dynamic_factor([monthly.set_axis(ends[:44]), quarterly], aggregate=GROWTH, name="us", **known)
    fit = pml.sample(model=model, chains=1, draws=5, tune=0, compute_convergence_checks=False, **QUIET)
    future = pml.forecast(fit, 2, given=pd.DataFrame({"gdp": [1.0, np.nan]}, ends[44:])).predictions
    assert future.indexes["time"].equals(ends[44:].tz_convert(None))
    assert future.indexes["latent_time"].equals(future.indexes["time"])


def panel():
    """Simulate four monthly series of one factor, and a quarterly mean of a fifth."""
    rng, factor = np.random.default_rng(1), np.zeros(60)
    for t in range(1, 60):
        factor[t] = 0.6 * factor[t - 1] + rng.normal()
    y = np.outer(factor, [1.0, 0.8, -0.7, 0.9, 1.2]) + 0.7 * rng.normal(size=(60, 5))
    y[:, 4] = np.kron(y[:, 4].reshape(-1, 3).mean(axis=1), [np.nan, np.nan, 1.0])
    y[:30, 3] = y[-1, 0] = np.nan
    return y


def priors():
    return {
        "loadings": pm.Normal("loadings", np.array([[1.0, 0.8, -0.7, 0.9, 1.2]]).T, 0.3),
        "obs_ar": pm.TruncatedNormal("obs_ar", 0, 0.3, lower=-0.9, upper=0.9, shape=5),
        "obs_var": pm.InverseGamma("obs_var", 6, 3, shape=5),
    }


def by_hand(y):
    """Write the model with a latent path for the series, from two rows before the data."""
    with pm.Model() as model:
        loadings, rho, variance = priors().values()
        mean = pml.StatePath("factor", 0.6, 1.0, P=9.0, shape=62)[:, None] * loadings.T
        x = pml.StatePath("x", rho, variance, c=mean[1:] - rho * mean[:-1], a=mean[0], P=1.0, shape=(62, 5))
        seen = pt.concatenate([x[2:, :4], (x[2:, 4:] + x[1:-1, 4:] + x[:-2, 4:]) / 3], axis=1)
        pm.Normal("y", seen, 0.0, observed=y)
    return model


@pytest.fixture(scope="module")
def filtered_whole():
    """Sample the same parameters under a Kalman filter whose states are the factor and the errors, with their lags."""
    with pm.Model():
        loadings, rho, variance = priors().values()
        new, lagged = [0, 1, 2, 3, 4, 5], [6, 7, 8, 9]
        G = pt.zeros((10, 10))[new, new].set(pt.concatenate([[0.6], rho]))[lagged, [0, 6, 5, 8]].set(1.0)
        F = pt.zeros((5, 10))[:4, 0].set(loadings[:4, 0])[:4, 1:5].set(np.eye(4))
        F = F[4, [0, 6, 7]].set(loadings[4, 0] / 3)[4, [5, 8, 9]].set(1 / 3)
        W, y = pt.concatenate([[1.0], variance]), np.vstack([np.full((2, 5), np.nan), panel()])
        pml.KalmanLikelihood("y", G, W, F, np.zeros(5), R=np.eye(10, 6), P=np.r_[9.0, np.ones(9)], observed=y)
        return pml.sample(chains=2, draws=2000, tune=1500, compute_convergence_checks=False, **QUIET)


@pytest.mark.thorough
@pytest.mark.parametrize("beside_metropolis", [False, True])
def test_a_model_written_by_hand_has_the_posterior_of_the_whole_filter(filtered_whole, beside_metropolis):
    with by_hand(panel()) as model:
        step = (
            [pml.FFBS([model["factor"], model["x"]]), pm.Metropolis([model["obs_ar"]])] if beside_metropolis else None
        )
        found = pml.sample(step=step, chains=2, draws=1500, tune=300, compute_convergence_checks=False, **QUIET)
    names, fits = ["loadings", "obs_ar", "obs_var"], (found, filtered_whole)
    for statistic in ("mean", "sd"):
        ours, theirs = (az.summary(fit, names, round_to=6) for fit in fits)
        error = np.hypot(ours[f"mcse_{statistic}"], theirs[f"mcse_{statistic}"])
        assert (abs(ours[statistic] - theirs[statistic]) < 4 * error).all()
        assert (error < 0.1 * theirs["sd"]).all()


def test_a_model_written_by_hand_gets_the_factorys_steps():
    with pm.Model() as model:
        pml.models.dynamic_factor(panel(), intercept=False, transition=0.6, aggregate={4: "mean"}, **priors())
    ours, theirs = (pml.explain(each).to_string() for each in (model, by_hand(panel())))
    for table in (ours, theirs):
        assert "rarely observed" in table
        assert "interwoven" in table
        assert "NUTS" not in table


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_default_fit_converges_in_any_units_and_can_be_refitted():
    y = panel() * [1e3, 1, 1, 1e-3, 1e2] + [0, 50, 0, 0, 1e3]
    first = pml.sample(model=pml.models.dynamic_factor(y[:-3], aggregate={4: "mean"}), **QUIET)
    posterior = pml.update(first, y[-3:], **QUIET).posterior
    loadings = posterior["loadings"].to_numpy().reshape(-1, 5) / [1e3, 1, 1, 1e-3, 1e2]
    assert (abs(loadings.mean(axis=0) - [1.0, 0.8, -0.7, 0.9, 1.2]) < 3 * loadings.std(axis=0)).all()
    np.testing.assert_allclose(posterior["latent"][..., -3:, 4].mean("latent_time"), y[-1, 4])


def test_a_collapse_like_that_of_2020_is_named():
    y = pd.DataFrame(panel(), pd.period_range("2016-01", periods=60, freq="M"), list("abcde"))
    y.loc["2020-04", ["a", "b"]], y.loc["2020-06", "a"] = -60.0, 40.0
    with pytest.warns(UserWarning, match="extreme values, from 2020-04 to 2020-06, .* of 'a', 'b'"):
        pml.models.dynamic_factor(y, aggregate={"e": "mean"})


@pytest.mark.parametrize("aggregate", [None, {2: "last"}])
def test_no_chain_of_a_small_panel_keeps_a_factor_of_the_wrong_sign(aggregate):
    rng = np.random.default_rng(0)
    factor = lfilter([1], [1, -0.8], rng.normal(size=240))
    y = factor[:, None] * [1, 1, 50] + rng.normal(size=(240, 3)) * [0.3, 0.5, 5]
    if aggregate:
        y[np.arange(240) % 3 < 2, 2] = np.nan
    model = pml.models.dynamic_factor(y, aggregate=aggregate)
    idata = pml.sample(20, tune=200, chains=6, model=model, compute_convergence_checks=False, **QUIET)
    # With the wrong sign, the first loading sits at zero and the others are negative.
    np.testing.assert_allclose(idata.posterior["loadings"].mean("draw")[..., 0] / [1, 1, 50], 1, atol=0.3)
