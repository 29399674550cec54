"""Several futures for each posterior draw."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forecast_tools import assert_white, fit, result_of

import pymc_latent as pml
from pymc_latent import models
from pymc_latent._compat import from_groups, to_groups

N = 30
SERIES = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 2)), pd.date_range("2020-01-01", periods=N), ["a", "b"])
Y = SERIES["a"]


@pytest.fixture(scope="module")
def fitted():
    model = models.var(SERIES, volatility=True)
    return model, fit(model, 20)


def test_each_future_belongs_to_the_posterior_draw_that_its_label_names():
    model = models.ar(Y, rho=0.0, sigma2=1e-20)
    intercepts = xr.DataArray(np.arange(6.0).reshape(2, 3), {"chain": [0, 1], "draw": [10, 30, 20]})
    idata = from_groups({"posterior": xr.Dataset({"intercept": intercepts})})
    y = pml.forecast(idata, 2, model=model, paths=4).predictions["y"]
    assert y.dims == ("chain", "draw", "time")
    assert y.indexes["draw"].is_unique
    assert y["draw"][:3].to_numpy().tolist() == [10, 30, 20]
    assert y["posterior_draw"].to_numpy().tolist() == [10, 30, 20] * 4
    np.testing.assert_allclose(y[..., 1], intercepts.sel(draw=y["posterior_draw"].to_numpy()), atol=1e-8)


def test_the_futures_of_one_draw_are_independent():
    model = models.local_level(Y, level_var=4.0, obs_var=1.0)
    result = pml.forecast(result_of(level=[np.zeros(N), np.full(N, 50.0)]), 3, model=model, paths=2000, random_seed=0)
    level, y = (result.predictions[name].to_numpy().reshape(2000, 2, 3) for name in ("level", "y"))
    assert_white(np.hstack([np.diff(level - [[0], [50]], prepend=0) / 2, y - level]))


def test_each_future_of_a_kalman_likelihood_draws_its_own_last_state():
    model = models.arima(Y[:3], (0, 0, 1), intercept=False, ma=[0.95])
    result = pml.forecast(result_of(sigma2=[1.0, 4.0]), 1, model=model, paths=20_000, random_seed=0)
    covariance = (1 + 0.95**2) * np.eye(4) + 0.95 * (np.eye(4, k=1) + np.eye(4, k=-1))
    weights = np.linalg.solve(covariance[:3, :3], covariance[3, :3])
    sd = np.sqrt((covariance[3, 3] - weights @ covariance[3, :3]) * np.array([1, 4]))
    assert_white((result.predictions["y"].to_numpy().reshape(-1, 2) - weights @ Y[:3]) / sd)


def test_one_path_has_the_coordinates_of_the_posterior(fitted):
    model, idata = fitted
    predictions = pml.forecast(idata, 2, model=model).predictions
    assert set(predictions.coords) == {"chain", "draw", "time", "series"}
    assert predictions.indexes["draw"].equals(idata.posterior.indexes["draw"])


def test_paths_are_saved_summarised_and_plotted(fitted, tmp_path):
    model, idata = fitted
    result = pml.forecast(idata, 2, model=model, paths=3, random_seed=0)
    result.to_netcdf(tmp_path / "forecast.nc")
    saved = az.from_netcdf(tmp_path / "forecast.nc")
    xr.testing.assert_equal(to_groups(saved)["predictions"], to_groups(result)["predictions"])
    xr.testing.assert_identical(to_groups(result)["posterior"], to_groups(idata)["posterior"])
    assert len(az.summary(result, group="predictions", var_names=["y"], kind="stats")) == 4
    assert np.ravel(pml.plots.forecast(result))[0].has_data()
    assert np.ravel(pml.plots.volatility(result))[0].has_data()


@pytest.mark.parametrize(
    ("paths", "error", "message"), [(0, ValueError, "paths must"), (10**12, MemoryError, "`paths`")]
)
def test_a_bad_number_of_paths_is_refused(fitted, paths, error, message):
    model, idata = fitted
    with pytest.raises(error, match=message):
        pml.forecast(idata, 2, model=model, paths=paths)
