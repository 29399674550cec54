"""`models.var(time_varying=True)` and what is done with it, against dense Gaussian conditioning."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.stats import multivariate_normal

import pymc_latent as pml
from pymc_latent._compat import from_groups, to_groups
from pymc_latent.models import var
from tests.support.checks import QUIET, assert_gaussian, assert_mean, assert_moments, fit, steps_of

N = 7
RNG = np.random.default_rng(3)
Y = pd.DataFrame(RNG.normal(size=(N, 2)), pd.date_range("2000-01-01", periods=N, freq="QS"), ["a", "b"])
X = pd.DataFrame({"x": RNG.normal(size=N)}, Y.index)
COV = np.array([[0.5, 0.3], [0.3, 0.6]])
STEPS = np.array([[0.1, 0.3], [0.2, 0.05], [0.3, 0.1], [0.15, 0.15]])  # of B, the intercept and beta


def known(y=Y, intercept_sd=2.0):
    """A VAR in which only the paths are unknown."""
    starts = {"B": pm.Normal.dist(0.2, 0.5), "intercept": pm.Normal.dist(0, intercept_sd), "beta": pm.Normal.dist(0, 1)}
    drifts = {"B_drift": STEPS[:2], "intercept_drift": STEPS[2], "beta_drift": STEPS[3:]}
    return var(y, 1, X.iloc[: len(y)], time_varying=True, cov=COV, **starts, **drifts)


def dense(intercept_sd=2.0, rows=N - 1):
    """The mean and covariance of the coefficients (regressor, series, time) given the first `rows` responses."""
    n, y = N - 1, Y.to_numpy()
    regressors = np.column_stack([y[:-1], np.ones(n), X.to_numpy()[1:]])
    design = np.einsum("tk,ij,ts->tikjs", regressors, np.eye(2), np.eye(n)).reshape(2 * n, -1)[: 2 * rows]
    first, differences = np.eye(n)[:1], np.diff(np.eye(n), axis=0)
    starts = np.diag(np.repeat([0.5, 0.5, intercept_sd, 1.0], 2) ** -2)
    prior = np.kron(starts, first.T @ first) + np.kron(np.diag(STEPS.ravel() ** -2), differences.T @ differences)
    centre, weighted = np.repeat([0.2, 0.2, 0, 0], 2 * n), design.T @ np.kron(np.eye(rows), np.linalg.inv(COV))
    cov = np.linalg.inv(prior + weighted @ design)
    return centre + cov @ weighted @ (y[1 : rows + 1].ravel() - design @ centre), cov


def coefficients(draws):
    """The paths as one array (chain, draw, regressor, series, time)."""
    parts = draws["B"].to_numpy(), draws["intercept"].to_numpy()[:, :, None], draws["beta"].to_numpy()
    return np.concatenate(parts, axis=2)


@pytest.fixture(scope="module")
def fitted():
    return fit(known(), 3000)


@pytest.mark.parametrize("intercept_sd", [2.0, 1e7])
def test_the_paths_have_their_dense_posterior(intercept_sd):
    paths = coefficients(fit(known(intercept_sd=intercept_sd), 8000).posterior)
    mean, cov = dense(intercept_sd)
    ends = np.arange(mean.size).reshape(4, 2, -1)[..., [0, -1]].ravel()
    assert_gaussian(paths[..., [0, -1]], mean[ends], cov[np.ix_(ends, ends)])


def test_responses_are_those_of_the_coefficients_at_the_chosen_date(fitted):
    responses = pml.impulse_responses(fitted, 3, time="2000-10-01")["y"].transpose(..., "series", "shock")
    B = fitted.posterior["B"].sel(time="2000-10-01").to_numpy()
    for horizon in range(4):
        expected = np.linalg.matrix_power(B.mT, horizon) @ np.linalg.cholesky(COV)
        np.testing.assert_allclose(responses[:, :, horizon], expected, atol=1e-12)


def test_a_forecast_continues_the_random_walks(fitted):
    future = pml.forecast(fitted, 2, X=np.array([[0.7], [-0.2]]), random_seed=1).predictions
    last = coefficients(fitted.posterior)[..., -1:]
    steps = np.diff(paths := coefficients(future), axis=-1, prepend=last)
    assert_moments(steps, 0.0, STEPS[..., None])
    assert_gaussian(shocks_of(future["y"].to_numpy(), paths), 0.0, np.kron(np.eye(2), COV))


def shocks_of(y, paths):
    """The errors (chain, draw, 2, series) of two forecast steps with the regressors 0.7 and -0.2."""
    lags = np.stack([np.broadcast_to(Y.to_numpy()[-1], y[:, :, 0].shape), y[:, :, 0]], axis=2)
    others = np.broadcast_to([[1, 0.7], [1, -0.2]], lags.shape)
    return y - np.einsum("cdtk,cdkjt->cdtj", np.concatenate([lags, others], axis=-1), paths)


def test_a_scenario_is_conditioned_on_given_each_draws_paths(fitted):
    given = pd.DataFrame({"b": [np.nan, 2.0]})
    future = pml.forecast(fitted, 2, X=np.array([[0.7], [-0.2]]), given=given, random_seed=1).predictions
    y, paths = future["y"].to_numpy(), coefficients(future)
    np.testing.assert_allclose(y[:, :, 1, 1], 2.0)
    assert_moments(np.diff(paths, axis=-1), 0.0, STEPS[..., None])
    # The value is its mean plus these weights times the four errors. Given it, the first error is normal.
    errors = shocks_of(y, paths).reshape(*y.shape[:2], 4)
    weights = np.concatenate([paths[:, :, :2, 1, 1], np.broadcast_to([0.0, 1.0], (*y.shape[:2], 2))], axis=-1)
    products = weights @ np.kron(np.eye(2), COV)
    gain = products[..., 0] / (products * weights).sum(axis=-1)
    standard = (errors[..., 0] - gain * (weights * errors).sum(axis=-1)) / np.sqrt(COV[0, 0] - gain * products[..., 0])
    assert_moments(standard, 0.0, 1.0)


def test_filtered_coefficients_and_predictions_use_only_the_past(fitted):
    mean, cov = dense(rows=3)
    now, after = (np.arange(mean.size).reshape(8, -1)[:, time] for time in (2, 3))
    filtered = pml.filtered_states(fitted, random_seed=1)
    assert_gaussian(coefficients(filtered)[..., 2], mean[now], cov[np.ix_(now, now)])
    design = np.kron(np.r_[Y.iloc[3], 1, X.iloc[4]], np.eye(2))
    prediction = multivariate_normal(design @ mean[after], design @ cov[np.ix_(after, after)] @ design.T + COV)
    scores = pml.one_step_ahead(fitted).log_likelihood["y"].isel(time=3)
    np.testing.assert_allclose(scores.to_numpy().reshape(6000, -1).sum(axis=1), prediction.logpdf(Y.iloc[4]))


def test_an_update_without_refitting_redraws_the_paths():
    updated = pml.update(fit(known(Y.iloc[:-1]), 1000), Y.iloc[-1:], X.iloc[-1:], refit=False, random_seed=1, **QUIET)
    mean, cov = dense()
    last = np.arange(mean.size).reshape(8, -1)[:, -1]
    assert_gaussian(coefficients(updated.posterior)[..., -1], mean[last], cov[np.ix_(last, last)])


def test_a_few_explosive_draws_do_not_decide_a_forecasts_mean_unnoticed(fitted):
    groups = to_groups(fitted)
    posterior = groups["posterior"].copy(deep=True)
    posterior["B"][:] = 0.0
    pml.forecast(from_groups(groups | {"posterior": posterior}), 4, X=np.zeros((4, 1)), random_seed=1)
    posterior["B"][0, :3] = 20.0
    with pytest.warns(UserWarning, match="From step [23] on, a few explosive draws decide the mean"):
        pml.forecast(from_groups(groups | {"posterior": posterior}), 4, X=np.zeros((4, 1)), random_seed=1)


def test_a_drifting_coefficient_is_followed_and_constant_ones_stay_constant():
    n, rng = 300, np.random.default_rng(0)
    truth = np.tile([[0.0, 0.2], [0.0, 0.4]], (n, 1, 1))
    truth[:, 0, 0] = np.linspace(0.9, -0.5, n)
    y = rng.multivariate_normal(np.zeros(2), COV, n + 1)
    for t in range(n):
        y[t + 1] += y[t] @ truth[t]
    B = fit(var(1e3 * y + 5e6, time_varying=True), 500, cores=1).posterior["B"].to_numpy()
    estimate = np.moveaxis(B.mean(axis=(0, 1)), -1, 0)
    # A constant coefficient has the standard error 0.06, and one from a tenth of the rows 0.18.
    assert np.sqrt(((estimate - truth) ** 2).mean(axis=0)).max() < 0.18
    ranges = np.ptp(estimate, axis=0).ravel()
    assert ranges[0] > 1.0 and ranges[1:].max() < 3 * 0.06


def test_the_intercept_is_the_level_less_the_effects_of_the_average_regressors():
    posterior = fit(var(Y, 1, X, time_varying=True), 20, tune=20).posterior
    averages = np.r_[Y.iloc[:-1].mean(), 1, X.iloc[1:].mean()]
    np.testing.assert_allclose(np.einsum("k,cdkjt->cdjt", averages, coefficients(posterior)), posterior["level"])


def test_gaps_heavy_tails_and_volatility_go_through_a_saved_result(tmp_path):
    macro = pml.datasets.load("us_macro").iloc[:50]
    y = (100 * np.log(macro[["realgdp", "realcons"]]).diff()).iloc[1:]
    y.iloc[20], y.iloc[-1, 0] = np.nan, np.nan
    model = var(y, 2, volatility=True, errors="t", time_varying=True)
    assert "equations" in pml.explain(model).loc["drift_scale", "reason"]
    fit(model, 50, tune=100, cores=1).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    future = pml.forecast(idata, 3, given={"realgdp": [np.nan, 1.0]}, random_seed=1)
    np.testing.assert_allclose(future.predictions["y"].sel(series="realgdp").isel(time=1), 1.0)
    date = y.index[30]
    impact = pml.impulse_responses(idata, 2, time=date)["y"].transpose(..., "series", "shock").to_numpy()[:, :, 0]
    np.testing.assert_allclose(pml.covariances(idata, time=[date])["covariance"][:, :, 0], impact @ impact.mT)
    assert pml.plots.path(future, "B", coords={"series": "realgdp"}) is not None
    plt.close("all")


def test_a_drift_of_zero_keeps_those_coefficients_constant():
    model = var(Y, 1, X, time_varying=True, intercept_drift=0, beta_drift=0)
    dims = {name: model.named_vars_to_dims[name][-1] for name in ("B", "intercept", "beta")}
    assert dims == {"B": "time", "intercept": "series", "beta": "series"}
    assert {steps_of(model)[name] for name in dims} == {"FFBS"}


def test_a_fixed_start_is_one_step_before_the_path():
    B = pm.draw(var(Y, time_varying=True, B=0.3, B_drift=0.1)["B"], 2000, random_seed=1)[None]
    assert_mean(B, 0.3)
    assert_mean((B - 0.3) ** 2, 0.01 * np.arange(1, N))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_varying": False, "B_drift": 0.1}, "B_drift was given.*without time_varying=True"),
        ({"beta_drift": 0.1}, "beta_drift was given.*without X"),
        ({"intercept": False, "intercept_drift": 0.1}, "intercept_drift was given.*with intercept=False"),
        ({"B_drift": 0.1, "intercept_drift": 0.1, "drift_scale": 1}, "drift_scale was given"),
        ({"intercept_drift": [0, 0.1]}, "intercept_drift must be positive in every entry"),
        ({"B_drift": -1}, "B_drift must be positive"),
    ],
)
def test_a_drift_that_would_have_no_effect_or_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        var(Y, **({"time_varying": True} | options))
