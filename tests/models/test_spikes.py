"""One mistyped value leaves robust default priors as they were, and is named where it serves as a lag."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_latent as pml
from pymc_latent import models
from pymc_latent.data.table import Table
from pymc_latent.models._estimates.spikes import warn_of_spikes, without_spikes

MACRO = pml.datasets.load("us_macro")
LEVELS = pd.DataFrame({"gdp": 400 * np.log(MACRO.realgdp).diff(), "unemp": MACRO.unemp, "rate": MACRO.tbilrate})[-140:]
GROWTH = 400 * np.log(MACRO[["realgdp", "realcons", "realinv"]]).diff()[-140:]
IGNORE = pytest.mark.filterwarnings("ignore:y has an isolated spike")


def mistyped(y, factor=100.0):
    y = y.copy()
    y.iloc[(50, 1)[: y.ndim]] *= factor
    return y


def prior_quartiles(model, name):
    """Return the quartiles of a variable's prior, from the same random numbers for every model."""
    return np.quantile(pm.draw(model[name], 200, random_seed=1, mode="FAST_COMPILE"), [0.25, 0.75], axis=0)


@IGNORE
@pytest.mark.parametrize(
    ("factory", "y", "options", "names"),
    [
        (models.var, LEVELS, {"lags": 2}, ["cov", "B", "intercept"]),
        (models.var, LEVELS, {"volatility": True}, ["mu", "U_upper", "B", "intercept"]),
        (models.factor_volatility, GROWTH, {"intercept": True}, ["mu", "loadings_lower", "intercept"]),
        (models.markov_switching, LEVELS.gdp, {"order": 1, "order_by": False}, ["intercept", "sigma2"]),
    ],
)
def test_a_mistyped_value_hardly_moves_the_default_priors_under_student_errors(factory, y, options, names):
    clean, wrong = (factory(data, errors="t", **options) for data in (y, mistyped(y, 1e4)))
    for name in names:
        expected = prior_quartiles(clean, name)
        assert (abs(prior_quartiles(wrong, name) - expected) < 0.2 * np.ptp(expected, axis=0)).all(), name


@IGNORE
def test_a_level_with_a_mistyped_value_is_still_centred_on_a_random_walk_under_normal_errors():
    model = models.var(mistyped(LEVELS), prior="horseshoe")
    np.testing.assert_array_equal(model["B"].owner.op.dist_params(model["B"].owner)[0].eval(), np.diag([0, 1, 1]))


@IGNORE
def test_a_var_with_student_errors_forecasts_from_the_last_level_despite_a_mistyped_value():
    model = models.var(mistyped(LEVELS), lags=2, errors="t")
    idata = pml.sample(model=model, cores=1, progressbar=False, random_seed=1)
    draws = pml.forecast(idata, 1, model=model, random_seed=1).predictions["y"].sel(series="unemp")
    low, high = np.quantile(draws, [0.05, 0.95])
    assert low < LEVELS.unemp.iloc[-1] < high < low + np.ptp(LEVELS.unemp.diff().dropna())


@pytest.mark.parametrize("factor", [100, 10, 0.1, -1])
@pytest.mark.parametrize("errors", ["normal", "t"])
def test_a_var_names_the_series_and_date_of_a_mistyped_value(factor, errors):
    with pytest.warns(UserWarning, match=r"isolated spike at position 50 \(1987Q2\) of column 'unemp'.*make it NaN"):
        models.var(mistyped(LEVELS, factor), errors=errors)


@pytest.mark.parametrize("factory", [models.ar, models.star, models.markov_switching])
def test_an_autoregression_names_a_mistyped_value_beside_a_gap(factory):
    y = mistyped(LEVELS.unemp)
    y.iloc[[0, 51]] = np.nan
    with pytest.warns(UserWarning, match=r"isolated spike at position 50 \(1987Q2\): 630, among values near 6"):
        factory(y, order=1)


@pytest.mark.parametrize(
    "shock", [[-35, 30], [30, 16, 9, 5], np.full(40, 30)], ids=["rebound", "fading shock", "lasting shift"]
)
def test_a_shock_that_does_not_revert_at_once_is_not_called_a_spike(shock):
    y = np.random.default_rng(0).normal(size=140)
    y[100 : 100 + len(shock)] += shock
    with warnings.catch_warnings(action="error"):
        warn_of_spikes(Table(y))


def test_a_spike_that_a_regressor_explains_is_kept():
    y, dummy = Table(mistyped(LEVELS.unemp).to_numpy()), np.eye(140)[:, [50]]
    np.testing.assert_array_equal(without_spikes(y, dummy).values, y.values)


@pytest.mark.parametrize("y", [LEVELS, GROWTH, MACRO[["realgdp", "cpi", "unemp"]], np.eye(40)[7], np.ones(3)])
def test_ordinary_series_and_those_that_seldom_move_have_no_spikes(y):
    np.testing.assert_array_equal(without_spikes(Table(np.asarray(y))).values, y)
