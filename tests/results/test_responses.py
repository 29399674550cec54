"""Impulse responses and covariances of models written by hand, against the factories' and against closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from statsmodels.tsa.arima_process import arma2ma

import pymc_latent as pml
from pymc_latent import models
from pymc_latent._compat import from_groups, starting_values, to_groups
from tests.results.forecast_tools import repeated, result_of
from tests.results.test_scenarios import COV, NAMES, RAGGED, SD, B, F, G, N, U, V, W, Y, hand_written_var

RNG = np.random.default_rng(1)
DRAWS = B + 0.1 * RNG.normal(size=(3, *B.shape))
DATES = pd.period_range("2020Q1", periods=N, freq="Q")


def closed_form(B, impact, steps):
    """The responses (horizon, shock, series), from powers of the companion matrix."""
    companion, m = np.vstack([B.T, np.eye(len(B))[: -len(impact)]]), len(impact)
    return np.array([(np.linalg.matrix_power(companion, k)[:m, :m] @ impact).T for k in range(steps + 1)])


@pytest.mark.parametrize("spelling", ["vectors", "errors", "columns", "equations"])
def test_a_var_in_any_spelling_has_the_responses_of_the_factory(spelling):
    idata, model = result_of(B=DRAWS), hand_written_var(spelling)
    factory = models.var(pd.DataFrame(Y, columns=NAMES), 2, intercept=False, B=pm.Normal.dist(), cov=COV)
    for options in ({}, {"order": NAMES[::-1]}, {"signs": {"supply": {"gdp": "+", "oil": "-"}}, "random_seed": 1}):
        found, expected = (pml.impulse_responses(idata, 6, model=each, **options) for each in (model, factory))
        xr.testing.assert_allclose(found, expected)
    xr.testing.assert_allclose(*map(pml.variance_decomposition, (found, expected)))
    found = pml.impulse_responses(idata, 6, model=model)["y"][0]
    np.testing.assert_allclose(found, [closed_form(b, np.linalg.cholesky(COV), 6) for b in DRAWS], atol=1e-12)


def test_responses_need_no_future_of_the_regressors():
    X, month = RNG.normal(size=(N, 2)), np.arange(N - 2) % 4
    with pm.Model() as model:
        data, b = pm.Data("data", Y), pm.Normal("B", shape=B.shape)
        mean = pt.concatenate([data[1:-1], data[:-2]], axis=1) @ b + np.arange(N - 2)[:, None] / 10
        mean += (pm.Data("X", X)[2:] + X[:-2]) @ pm.Normal("beta", shape=(2, 3)) + pm.Normal("season", shape=(4, 3))[
            month
        ]
        pm.MvNormal("y", mean, COV, observed=data[2:])
    with pm.Model() as stacked:
        design = np.column_stack([Y[1:-1], Y[:-2], X[2:]])
        coefficients = pt.concatenate([pm.Normal("B", shape=B.shape), pm.Normal("beta", shape=(2, 3))])
        pm.MvNormal("y", design @ coefficients, COV, observed=Y[2:])
    for each in (model, stacked, models.var(RAGGED, 2, X, B=pm.Normal.dist(), cov=COV)):
        found = pml.impulse_responses(result_of(B=DRAWS), 4, model=each)["y"][0, 0]
        np.testing.assert_allclose(found, closed_form(DRAWS[0], np.linalg.cholesky(COV), 4), atol=1e-12)


def test_an_error_correction_model_has_the_responses_of_its_differences():
    pull = B[:3] - np.eye(3)
    with pm.Model() as model:
        data = pm.Data("data", Y)
        pm.MvNormal("change", data[:-1] @ pull, COV, observed=data[1:] - data[:-1])
    found = pml.impulse_responses(repeated(1, spare=0.0), 5, model=model)["y"][0, 0].cumsum("horizon")
    np.testing.assert_allclose(found, closed_form(B[:3], np.linalg.cholesky(COV), 5), atol=1e-12)


def test_drifting_coefficients_and_a_non_centred_volatility_are_held_at_the_chosen_time():
    with pm.Model(coords={"time": DATES[1:].to_timestamp()}) as model:
        data, rho = pm.Data("data", Y[:, 0]), pml.StatePath("rho", 1.0, 0.01, dims="time")
        pm.Normal("y", rho * data[:-1], pt.exp(pm.Normal("z", dims="time").cumsum()), observed=data[1:], dims="time")
    rho, z = RNG.uniform(size=(2, N - 1))
    for time, row in ((None, -1), ("2021Q1", 3)):
        found = pml.impulse_responses(repeated(1, rho=rho, z=z), 3, model=model, time=time)["y"]
        np.testing.assert_allclose(found.squeeze(), np.exp(z.cumsum()[row]) * rho[row] ** np.arange(4))


def test_state_space_models_have_the_responses_of_their_matrices():
    with pm.Model() as model:
        pml.KalmanLikelihood("y", G, W, F, V, observed=Y)
    found = pml.impulse_responses(repeated(1, spare=0.0), 4, model=model)
    np.testing.assert_allclose(found["states"][0, 0], states := closed_form(G.T, np.linalg.cholesky(W), 4))
    np.testing.assert_allclose(found["y"][0, 0], states @ F.T)
    model = models.arima(Y[:, 0], (1, 1, 1), X=Y[:, 1:], ar=0.6, ma=0.4, sigma2=4.0, beta=1.0)
    found = pml.impulse_responses(repeated(1, spare=0.0), 5, model=model)["y"].squeeze()
    np.testing.assert_allclose(found, 2 * arma2ma([1, -1.6, 0.6], [1, 0.4], 6))


@pytest.mark.parametrize(
    ("build", "words"),
    [(models.star, "the mean of 'y' is not linear in 'y'"), (models.local_level, "no observed variable has lags")],
)
def test_a_model_without_linear_lags_is_refused(build, words):
    model = build(Y[:, 0])
    with pytest.raises(ValueError, match=f"Cannot compute impulse responses, since {words}"):
        pml.impulse_responses(repeated(2, **starting_values(model, None, 0)), model=model)


H = RNG.normal(size=(2, 3, N - 2))


def triangular_covariances(h):
    return np.linalg.inv(U).T * np.exp(h.mT)[..., None, :] @ np.linalg.inv(U)


@pytest.mark.parametrize("options", [{}, {"errors": "t", "nu": [3.0, 4.0, 9.0]}])
def test_covariances_and_responses_with_volatility_at_complete_and_incomplete_rows(options):
    y = pd.DataFrame(RAGGED, DATES, NAMES)
    model = models.var(y, 2, volatility=True, intercept=False, B=B, U=U, mu=0, phi=0.9, sigma=0.3, **options)
    idata, expected = result_of(h=H, y_unobserved=np.zeros((2, 4))), triangular_covariances(H)
    np.testing.assert_allclose(pml.covariances(idata, model=model)["covariance"][0], expected)
    impact = pml.impulse_responses(idata, 0, model=model, time="2021Q1")["y"][0, :, 0].to_numpy()
    np.testing.assert_allclose(impact.mT @ impact, expected[:, 2])
    future = pml.forecast(idata, 3, model=model, paths=2, random_seed=1)
    found = pml.covariances(future, model=model, group="predictions", time=slice("2026Q2", None), series=["oil", "gdp"])
    expected = triangular_covariances(future.predictions["h"].to_numpy())
    np.testing.assert_allclose(found["covariance"], expected[:, :, 1:][..., [[2], [0]], [2, 0]])
    some = from_groups(to_groups(future) | {"predictions": to_groups(future)["predictions"].isel(draw=[3])})
    np.testing.assert_allclose(pml.covariances(some, model=model, group="predictions")["covariance"], expected[:, [3]])


def test_a_posterior_needs_only_the_variables_that_make_up_the_covariances():
    idata = result_of(h=H, U=[U, U])
    found = pml.covariances(idata, model=models.var(Y, 2, volatility=True))["covariance"][0]
    np.testing.assert_allclose(found, triangular_covariances(H))
    idata = result_of(h=H, factor_h=H[:, :2], loadings=[F, F])
    found = pml.covariances(idata, model=models.factor_volatility(np.diff(Y[1:], axis=0), 2))["covariance"][0]
    own, common = np.exp(H.mT)[..., None] * np.eye(3), F * np.exp(H[:, :2].mT)[..., None, :] @ F.T
    np.testing.assert_allclose(found, own + common)


def test_covariances_of_a_var_and_of_a_factor_model_written_by_hand():
    with pm.Model(coords={"time": DATES[2:].to_timestamp(), "series": NAMES}) as model:
        data = pm.Data("data", Y)
        h = pm.AR("h", [0.9], init_dist=pm.Normal.dist(), dims=("series", "time"))
        errors = (data[2:] - data[1:-1] @ B[:3]) @ U
        pm.Normal("y", errors, SD * pt.exp(h.T / 2), observed=np.zeros((N - 2, 3)), dims=("time", "series"))
    found = pml.covariances(result_of(h=H), model=model)
    np.testing.assert_allclose(found["covariance"][0], triangular_covariances(H + 2 * np.log(SD)[:, None]))
    assert found["series"].to_numpy().tolist() == NAMES

    with pm.Model(coords={"time": range(N - 2)}) as model:
        h = pm.AR("h", [0.9], init_dist=pm.Normal.dist(), dims="time")
        factor = pm.Normal("factor", 0, pt.exp(h / 2), dims="time")
        for j, name in enumerate(NAMES):
            pm.Normal(name, F[j, 0] * factor, SD[j], observed=Y[2:, j], dims="time")
    found = pml.covariances(result_of(h=H[:, 0]), model=model)["covariance"][0]
    np.testing.assert_allclose(found, np.exp(H[:, 0])[..., None, None] * np.outer(F[:, 0], F[:, 0]) + np.diag(SD**2))
    with pytest.raises(ValueError, match="'y' has no volatility"):
        pml.covariances(result_of(B=DRAWS), model=hand_written_var("vectors"))
