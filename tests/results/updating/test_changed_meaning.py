"""Kept parameters where the longer data change what they mean, or say much more about them."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_latent as pml
from pymc_latent import models
from pymc_latent.results.backtest.building import WindowBuilder, redefined_variable
from pymc_latent.results.backtest.windows import Windows
from pymc_latent.results.updating.misfit import weight_of_changes

QUIET = {"cores": 1, "random_seed": 0, "progressbar": False}
RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": np.arange(60.0) + RNG.normal(size=60)})
Y = 5 + 0.5 * X["x"] + 0.3 * RNG.normal(size=60)
GAPS = Y.mask(Y.index.isin([7, 43]))
BOTH = pd.DataFrame({"a": GAPS, "b": RNG.normal(size=60)})


def standardised(X):
    return (X - X.mean()) / X.std()


def by_hand(y, X):
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 50) + pm.Normal("b", 0, 50) * pm.Data("x", X["x"])
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model


def lagged(y, centre=lambda data: data.mean()):
    with pm.Model(coords={"time": y.index[1:]}) as model:
        data = pm.Data("data", y)
        mean = pm.Normal("a", 0, 50) + pm.Normal("rho", 0, 2) * (data[:-1] - centre(data))
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=data[1:], dims="time")
    return model


CHANGING = {
    "by hand": lambda y, X: by_hand(y, standardised(X)),
    "regression": lambda y, X: models.regression(y, standardised(X)),
    "arima": lambda y, X: models.arima(y, X=standardised(X)),
    "centred lag": lambda y, X: lagged(y),
}
KEEPING = {
    "by hand": by_hand,
    "lag": lambda y, X: lagged(y, lambda data: 20.0),
    "arima": lambda y, X: models.arima(GAPS[y.index], (1, 1, 1), X=X),
    "structural": lambda y, X: models.structural(GAPS[y.index], seasonal=4, X=X),
    "leverage": lambda y, X: models.stochastic_volatility(BOTH["b"][y.index], leverage=True, errors="t"),
    "var": lambda y, X: models.var(BOTH.loc[y.index], 2),
    "regimes": lambda y, X: models.markov_switching(y, order=1),
    "star": lambda y, X: models.star(y),
}


@pytest.mark.parametrize(
    ("build", "expected"),
    [pytest.param(build, "y", id=f"changing {name}") for name, build in CHANGING.items()]
    + [pytest.param(build, None, id=f"keeping {name}") for name, build in KEEPING.items()],
)
def test_a_build_is_found_to_redefine_its_parameters_only_if_it_scales_by_the_data(build, expected):
    builder, windows = WindowBuilder(build, {}), Windows(Y, {"X": X}, 40, 1, None, refit_every=20)
    builder.quietly(windows[39])  # a model that cannot be built would be passed over
    assert redefined_variable(builder, windows) == expected


def test_a_backtest_that_standardises_anew_refits_each_origin():
    arguments = {"start": 40, "every": 5, "draws": 300, "compute_convergence_checks": False, **QUIET}
    with pytest.warns(UserWarning, match="every origin is refitted"):
        table = pml.backtest(CHANGING["by hand"], Y, X, refit_every=10, **arguments)
    least_squares = [np.polyval(np.polyfit(X["x"][:n], Y[:n], 1), X["x"][n]) for n in range(40, 60, 5)]
    np.testing.assert_allclose(table["mean"], least_squares, atol=0.04)  # the mean's posterior sd is 0.1, at ESS 100


@pytest.mark.parametrize("name", CHANGING)
def test_an_update_warns_if_kept_parameters_change_their_meaning(name):
    idata = pml.sample(50, tune=50, model=CHANGING[name](Y[:58], X[:58]), compute_convergence_checks=False, **QUIET)
    with pytest.warns(UserWarning, match="earlier rows of 'y' another distribution"):
        pml.update(idata, model=CHANGING[name](Y, X), refit=False, compute_convergence_checks=False, **QUIET)


def test_a_revised_row_changes_no_meaning():
    idata = pml.sample(50, tune=50, model=by_hand(Y[:58], X[:58]), compute_convergence_checks=False, **QUIET)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        longer = by_hand(Y, X.replace(X["x"][57], 57.0))
        result = pml.update(idata, model=longer, refit=False, compute_convergence_checks=False, **QUIET)
    assert result.observed_data["y"].size == 60


@pytest.mark.parametrize("build", [by_hand, models.regression])
def test_a_regressor_that_first_moves_shows_that_its_kept_prior_draws_no_longer_fit(build):
    y, switch = pd.Series(RNG.normal(size=300)), pd.DataFrame({"x": np.arange(300) >= 299}, dtype=float)
    idata = pml.sample(model=build(y[:299], switch[:299]), **QUIET)
    with pytest.warns(UserWarning, match="kept draws of '(b|beta)' no longer fit"):
        pml.update(idata, model=build(y, switch), refit=False, **QUIET)


def test_small_revisions_and_a_filled_gap_in_a_panel_do_not_count_as_many_surprises():
    def result(panel):
        seen = ~np.isnan(panel)
        draws = np.where(seen, panel, RNG.normal(size=(1, 2, *panel.shape)))
        return {
            "posterior": xr.Dataset({"y": (("chain", "draw", "time", "series"), draws)}),
            "observed_data": xr.Dataset({"y_observed": ("entry", panel[seen])}),
        }

    whole = np.random.default_rng(1).normal(size=(400, 5)) * [1, 10, 100, 1000, 1]
    earlier = whole * 1.001
    earlier[3, 0] = earlier[-1, 4] = np.nan
    whole[3, 0] = whole[-1, 4] = 0.0
    # Two of five series have one new value, which counts as 1 against the allowed 0.5 sqrt(400).
    assert weight_of_changes(result(earlier), result(whole)) == pytest.approx(2 / 5 / 10, rel=0.01)
    whole[-1, 4] = 5.0
    assert weight_of_changes(result(earlier), result(whole)) > 1
