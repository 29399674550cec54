"""A copy of a factory's model has the forecast of the model itself."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from forecast_tools import repeated
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_latent as pml
from pymc_latent._compat import starting_values, to_groups

N, STEPS = 24, 2
_rng = np.random.default_rng(0)
SERIES = pd.DataFrame(_rng.normal(size=(N, 3)), pd.period_range("2001Q1", periods=N, freq="Q"))
Y, X, NEXT = SERIES[0], SERIES[[1]], np.ones((STEPS, 1))
GAPPED = Y.mask(np.arange(N) == 9)
models = pml.models
# Each factory's call, and its future regressors.
CASES = {
    "ar": (lambda: models.ar(Y, 2), None),
    "ar with a gap": (lambda: models.ar(GAPPED, name="a"), None),
    "star": (lambda: models.star(Y), None),
    "switching": (lambda: models.markov_switching(Y, order=1), None),
    "volatility": (lambda: models.stochastic_volatility(Y), None),
    "leverage": (lambda: models.stochastic_volatility(Y, leverage=True), None),
    "volatility with lags": (lambda: models.stochastic_volatility(Y, lags=1), None),
    "local level": (lambda: models.local_level(GAPPED), None),
    "structural": (lambda: models.structural(Y, seasonal=4), None),
    "structural with X": (lambda: models.structural(Y, X=X), NEXT),
    "dynamic factor": (lambda: models.dynamic_factor(SERIES), None),
    "factor volatility": (lambda: models.factor_volatility(SERIES), None),
    "var": (lambda: models.var(SERIES), None),
    "var with volatility": (lambda: models.var(SERIES, volatility=True), None),
    "regression": (lambda: models.regression(Y, X), NEXT),
    "tobit": (lambda: models.tobit(Y.clip(0), X), NEXT),
    "probit": (lambda: models.probit(Y > 0, X), NEXT),
}


def at_start(model):
    return repeated(3, **starting_values(model, None, 0))


def predictions(idata, model, X=None, **options):
    return to_groups(pml.forecast(idata, STEPS, model=model, X=X, random_seed=0, **options))["predictions"]


@pytest.mark.parametrize("case", CASES)
def test_a_copy_has_the_forecast_of_its_original(case):
    build, future = CASES[case]
    model = build()
    idata = at_start(model)
    expected = predictions(idata, model, future)
    xr.testing.assert_allclose(predictions(idata, cloudpickle.loads(cloudpickle.dumps(model)), future), expected)
    # A copy may list independent paths in another order, and so hand them other random numbers.
    options = {"var_names": ["factor"]} if case == "factor volatility" else {}
    xr.testing.assert_allclose(*(predictions(idata, each, future, **options) for each in (model.copy(), model)))


@pytest.mark.parametrize(
    ("copy", "fixed"),
    [
        (lambda model: pm.do(model, {"rho": -0.9}), {"rho": -0.9}),
        (lambda model: pm.observe(model, {"mu": 0.5}), {"mu": 0.5}),
        (lambda model: cloudpickle.loads(cloudpickle.dumps(model.copy().copy())), {}),
        (freeze_dims_and_data, {}),
    ],
)
def test_every_kind_of_copy_keeps_the_leverage_and_lags_of_a_volatility_model(copy, fixed):
    model, same = (models.stochastic_volatility(Y, leverage=True, lags=1, **each) for each in ({}, fixed))
    idata = at_start(same)
    xr.testing.assert_allclose(predictions(idata, copy(model)), predictions(idata, same), atol=1e-6)


@pytest.mark.parametrize("result", [lambda *a, **k: pml.impulse_responses(*a, 2, **k), pml.covariances])
def test_a_copy_has_the_responses_and_covariances_of_its_original(result):
    model = models.var(SERIES, volatility=True)
    xr.testing.assert_allclose(*(result(at_start(model), model=each) for each in (model.copy(), model)))
