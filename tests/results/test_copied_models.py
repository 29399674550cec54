"""Results of a copy of a factory's model are those of the model itself, or are refused as a copy's."""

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
# Each factory's call, its future regressors, and whether the graph of its model tells its whole future.
CASES = {
    "ar": (lambda: models.ar(Y, 2), None, False),
    "ar with a gap": (lambda: models.ar(GAPPED, name="a"), None, False),
    "star": (lambda: models.star(Y), None, False),
    "switching": (lambda: models.markov_switching(Y, order=1), None, False),
    "volatility": (lambda: models.stochastic_volatility(Y), None, True),
    "leverage": (lambda: models.stochastic_volatility(Y, leverage=True), None, False),
    "volatility with lags": (lambda: models.stochastic_volatility(Y, lags=1), None, False),
    "local level": (lambda: models.local_level(GAPPED), None, True),
    "structural": (lambda: models.structural(Y, seasonal=4), None, True),
    "structural with X": (lambda: models.structural(Y, X=X), NEXT, False),
    "dynamic factor": (lambda: models.dynamic_factor(SERIES), None, True),
    "factor volatility": (lambda: models.factor_volatility(SERIES), None, True),
    "var": (lambda: models.var(SERIES), None, False),
    "var with volatility": (lambda: models.var(SERIES, volatility=True), None, False),
    "regression": (lambda: models.regression(Y, X), NEXT, False),
    "tobit": (lambda: models.tobit(Y.clip(0), X), NEXT, False),
    "probit": (lambda: models.probit(Y > 0, X), NEXT, False),
}


def at_start(model):
    return repeated(3, **starting_values(model, None, 0))


def predictions(idata, model, X=None, **options):
    return to_groups(pml.forecast(idata, STEPS, model=model, X=X, random_seed=0, **options))["predictions"]


@pytest.mark.parametrize("case", CASES)
def test_a_copy_has_the_forecast_of_its_original_or_is_refused_as_a_copy(case):
    build, future, is_self_contained = CASES[case]
    model = build()
    idata = at_start(model)
    expected = predictions(idata, model, future)
    xr.testing.assert_allclose(predictions(idata, cloudpickle.loads(cloudpickle.dumps(model)), future), expected)
    if is_self_contained:
        # A copy may list independent paths in another order, and so hand them other random numbers.
        options = {"var_names": ["factor"]} if case == "factor volatility" else {}
        xr.testing.assert_allclose(*(predictions(idata, each, **options) for each in (model.copy(), model)))
    else:
        with pytest.raises(ValueError, match=r"is a copy of one that the `\w+` factory built"):
            predictions(idata, model.copy(), future)


@pytest.mark.parametrize(
    "copy",
    [
        lambda model: pm.do(model, {"rho": -0.9}),
        lambda model: pm.do(model, {"y": -Y.to_numpy()}),
        lambda model: pm.observe(model, {"mu": 0.0}),
        lambda model: cloudpickle.loads(cloudpickle.dumps(model.copy().copy())),
        freeze_dims_and_data,
    ],
)
def test_no_kind_of_copy_forecasts_a_volatility_without_its_leverage(copy):
    model = models.stochastic_volatility(Y, leverage=True)
    with pytest.raises(ValueError, match=r"is a copy.*'h': earlier observations feed back"):
        predictions(at_start(model), copy(model), var_names=["h"])


def test_a_copy_still_forecasts_what_no_observation_feeds_back_into():
    model = models.markov_switching(Y, order=1)
    idata = at_start(model)
    found, expected = (predictions(idata, each, var_names=["regime"]) for each in (model.copy(), model))
    xr.testing.assert_equal(found, expected)


@pytest.mark.parametrize("result", [lambda *a, **k: pml.impulse_responses(*a, 2, **k), pml.covariances])
def test_results_on_the_matrices_of_a_factory_name_the_copy(result):
    model = models.var(SERIES)
    with pytest.raises(ValueError, match="is a copy of one that the `var` factory built"):
        result(at_start(model), model=model.copy())
