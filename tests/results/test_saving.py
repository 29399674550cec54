"""Results survive NetCDF, and PyMC and ArviZ take our models and results as their own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import saved_models
import xarray as xr
from forecast_tools import assert_white, fit
from saved_models import BUILDERS, X, Y
from scipy import stats

import pymc_latent as pml
from pymc_latent._compat import to_groups

matplotlib.use("Agg")

each_factory = pytest.mark.parametrize("name", BUILDERS)


def uncompiled():
    return {"mode": "FAST_COMPILE"}  # a new dict each time, since PyMC adds to it


@pytest.fixture(scope="module")
def fits():
    models = {name: build() for name, build in BUILDERS.items()}
    return {name: (model, fit(model, 40, 20)) for name, model in models.items()}


@pytest.fixture(scope="module")
def folder(fits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    for name, (_, idata) in fits.items():
        idata.to_netcdf(folder / f"{name}.nc")
    return folder


@each_factory
def test_a_result_comes_back_from_netcdf_with_its_record(name, fits, folder):
    model, idata = fits[name]
    loaded = az.from_netcdf(folder / f"{name}.nc")
    assert type(loaded) is type(idata)
    assert set(to_groups(loaded)) == set(to_groups(idata))
    for group, values in to_groups(idata).items():
        xr.testing.assert_equal(to_groups(loaded)[group], values)
    attrs = loaded.posterior.attrs
    assert attrs["pymc_latent_version"] == pml.__version__
    assert json.loads(attrs["random_seed"]) == 1
    assert set(json.loads(attrs["steps"])) == {rv.name for rv in model.free_RVs}


@pytest.mark.thorough
def test_saved_results_forecast_alike_in_a_new_process(fits, folder):
    paths = [str(Path(pml.__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    subprocess.run([sys.executable, saved_models.__file__, folder], env=environment, check=True)
    for name, (model, idata) in fits.items():
        there = to_groups(az.from_netcdf(folder / f"{name}_forecast.nc"))["predictions"]
        xr.testing.assert_equal(there, to_groups(saved_models.forecast(name, idata, model))["predictions"])


@each_factory
def test_pymc_draws_predictives_and_the_graph(name, fits):
    model, idata = fits[name]
    options = {"model": model, "random_seed": 0, "compile_kwargs": uncompiled()}
    prior = pm.sample_prior_predictive(3, **options).prior_predictive
    posterior = pm.sample_posterior_predictive(idata, progressbar=False, **options).posterior_predictive
    for rv in model.observed_RVs:
        shape = idata.observed_data[rv.name].shape
        assert prior[rv.name].shape == (1, 3, *shape)
        assert posterior[rv.name].shape == (2, 20, *shape)
        assert np.isfinite(posterior[rv.name]).all()
    source = pm.model_to_graphviz(model).source
    assert all(rv.name.split("::")[-1] in source for rv in model.basic_RVs)


def test_posterior_predictive_draws_lie_around_the_sampled_path():
    model = pml.models.local_level(Y[:6])
    idata = fit(model, 1000, 50)
    options = {"model": model, "random_seed": 0, "compile_kwargs": uncompiled(), "progressbar": False}
    y = pm.sample_posterior_predictive(idata, **options).posterior_predictive["y"]
    errors = (y - idata.posterior["level"]) / np.sqrt(idata.posterior["obs_var"])
    assert_white(np.concatenate(errors.to_numpy()))


@each_factory
def test_arviz_summarises_a_result(name, fits):
    model, idata = fits[name]
    first = model.free_RVs[0].name
    table = az.summary(idata, var_names=[first], kind="stats", round_to="none")
    np.testing.assert_allclose(table["mean"], np.ravel(idata.posterior[first].mean(["chain", "draw"])))


def test_a_model_with_every_parameter_fixed_has_a_summary_and_a_forecast():
    model = pml.models.ar(Y, intercept=1.0, rho=0.5, sigma2=1e-20)
    result = pml.forecast(fit(model, 40), 1, model=model)
    np.testing.assert_allclose(az.summary(result, kind="stats", round_to="none")["mean"], [1, 0.5, 1e-20])
    np.testing.assert_allclose(result.predictions["y"], 1 + Y.iloc[-1] / 2)


def test_arviz_plots_the_trace(fits):
    _, idata = fits["structural"]
    az.plot_trace(idata, var_names=["obs_var"])
    drawn = [line.get_ydata() for ax in plt.gcf().axes for line in ax.lines]
    plt.close("all")
    assert any(np.array_equal(values, idata.posterior["obs_var"][1]) for values in drawn)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_prefers_the_model_that_made_the_data():
    y = Y + 3 * X["a"]
    models = {"regression": pml.models.regression(y, X), "local_level": pml.models.local_level(y)}
    results = {name: fit(model, 400, 50) for name, model in models.items()}
    for name, idata in results.items():
        pm.compute_log_likelihood(idata, model=models[name], progressbar=False, compile_kwargs=uncompiled())
    idata = results["local_level"]
    level, variance = (idata.posterior[name].to_numpy() for name in ("level", "obs_var"))
    expected = stats.norm.logpdf(y.to_numpy(), level, np.sqrt(variance)[..., None])
    np.testing.assert_allclose(idata.log_likelihood["y"], expected)
    assert az.loo(idata, pointwise=True).pareto_k.shape == y.shape
    assert az.compare(results).index[0] == "regression"
