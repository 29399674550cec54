"""Draws are not silently joined to a model that is not theirs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_latent as pml
from pymc_latent._compat import from_groups
from tests.support.checks import fit

Y, OTHER = np.random.default_rng(0).normal(size=(2, 30))
X = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 2)), columns=["price", "income"])
USES = [
    lambda idata, model: pml.forecast(idata, 1, model=model, X=X[:1]),
    lambda idata, model: pml.one_step_ahead(idata, model=model),
    lambda idata, model: pml.log_evidence(idata, model=model),
]


@pytest.mark.parametrize("use", USES)
def test_a_model_that_differs_from_the_sampled_one_is_refused(use):
    idata = fit(pml.models.regression(Y, X, errors="t"), 20)
    with pytest.raises(ValueError, match="'price' in the posterior where the model has 'income'"):
        use(idata, pml.models.regression(Y, X[["income", "price"]], errors="t"))
    with pytest.raises(ValueError, match="'nu' was sampled, but the model has no such variable"):
        use(idata, pml.models.regression(Y, X))
    del idata.posterior.attrs["pymc_latent_model"]
    with pytest.raises(TypeError, match="Pass it as `model=`"):
        use(idata, None)


def test_parameters_forecast_from_other_data_with_a_warning():
    idata = fit(pml.models.ar(Y, intercept=0, rho=0.5, sigma2=1e-20), 20)
    with pytest.warns(UserWarning, match="not those that were sampled"):
        result = pml.forecast(idata, 1, model=pml.models.ar(OTHER, intercept=0, rho=0.5, sigma2=1e-20))
    np.testing.assert_allclose(result.predictions["y"], 0.5 * OTHER[-1], rtol=1e-6)


@pytest.mark.parametrize("use", [pml.impulse_responses, pml.smoothed_shocks])
def test_dsge_results_are_checked_as_a_forecast_is(use):
    def build(y, rho):
        return pml.models.dsge(y, lambda rho: {"G": rho, "R": 1, "F": [[1], [2]], "V": [1, 1]}, {"rho": rho})

    prior = pm.Uniform.dist()
    posterior = xr.Dataset({"rho": (("chain", "draw"), [[0.5]])}, attrs={"steps": '{"rho": ""}'})
    observed = xr.Dataset({"y": (("time", "series"), X.to_numpy())}, {"series": list(X)})
    idata = from_groups({"posterior": posterior, "observed_data": observed})
    with pytest.raises(ValueError, match="'price' in the posterior where the model has 'income'"):
        use(idata, model=build(X[["income", "price"]], prior))
    with pytest.raises(ValueError, match="'rho' was sampled, but the model has no such variable"):
        use(idata, model=pml.models.dsge(X, lambda: {"G": 0.5, "R": 1, "F": [[1], [2]], "V": [1, 1]}))
    with pytest.warns(UserWarning, match="not those that were sampled"):
        use(idata, model=build(2 * X, prior))
