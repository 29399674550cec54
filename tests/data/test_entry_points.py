"""Every entry point gives, for every form of the data, the result of the clean form."""

import functools
from decimal import Decimal

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from forms import CONTAINERS, DAYS, QUIET, UP, ahead, at_rest, walk
from matplotlib.figure import Figure

import pymc_latent as pml
from pymc_latent._compat import from_groups, to_groups

pytestmark = pytest.mark.filterwarnings("ignore:y lacks", "ignore:1 of 1 series failed")
FREQUENCIES = ["D", "B", "W-TUE", "ME", "QE"]
ROWS, STEPS = 30, 2
MANY = {"draws": 2500, "chains": 1} | QUIET


def shared_model():
    with pm.Model(coords={"time": range(3)}) as model:
        pm.Normal("y", pm.Normal("mu", 0, 100), observed=pm.Data("data", np.ones(3), dims="time"), dims="time")
    return model


def regression(y, X):
    return pml.models.regression(y, X, intercept=False, sigma2=1.0)


def factory_and_forecast(form, y, X):
    model = walk(form(y[:-STEPS]), X=form(X[:-STEPS]), beta=[1.0, 2.0])
    return ahead(model, STEPS, X=form(X[-STEPS:]))


def season(form, y, X):
    return pd.Series(walk(form(y.drop(y.index[5])), seasonal=4).coords["time"])


def smoother(form, y, X):
    return pml.kalman_smoother(form(y), 1, 1, 1, 1, a=0, P=100)["smoothed_mean"].to_series()


def backtest(form, y, X):
    return pml.backtest(regression, form(y), form(X), start=ROWS - 1, **MANY)


def batch_with_data(form, y, X):
    fit = pml.sample_many(shared_model(), {"a": form(y)}, draws=2, **QUIET)["a"]
    return fit.observed_data["y"].to_series() + fit.posterior["mu"].mean().item()


def fan(form, y, X):
    model = walk(form(y))
    ax = pml.plots.forecast(pml.forecast(at_rest(model), STEPS, model=model), "level", ax=Figure().subplots())
    return pd.Series(ax.lines[-1].get_xdata())


@pytest.mark.parametrize("use", [factory_and_forecast, season, smoother, backtest, batch_with_data, fan])
def test_any_form_gives_the_result_of_the_clean_one(use, thorough):
    rng = np.random.default_rng(list(use.__name__.encode()))
    start = pd.Timestamp("1995-01-01") + pd.Timedelta(days=int(rng.integers(5000)))
    dates = pd.date_range(start, periods=ROWS, freq=str(rng.choice(FREQUENCIES)))
    y = pd.DataFrame({"y": rng.normal(size=ROWS).cumsum()}, dates)
    X = pd.DataFrame(rng.normal(size=(ROWS, 2)), dates, ["price", "rain"])
    clean = use(lambda frame: frame, y, X)
    for name in CONTAINERS if thorough else rng.choice(list(CONTAINERS), 6, replace=False):
        found = use(CONTAINERS[name], y, X)
        assert found.index.tolist() == clean.index.tolist(), name
        if clean.to_numpy().dtype.kind == "M":
            assert found.tolist() == clean.tolist(), name
        else:
            np.testing.assert_allclose(found, clean, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("form", ["polars", "arrow table", "pandas column", "american"])
def test_the_dates_of_a_frame_of_series_are_no_series(form):
    frame = CONTAINERS[form](pd.DataFrame({"a": UP, "b": -UP}, DAYS))
    fits = pml.sample_many(walk, frame, draws=2, **QUIET)
    assert list(fits) == ["a", "b"] and not fits.errors
    assert fits["b"].observed_data["y"].to_series().to_dict() == dict(zip(DAYS, -UP, strict=True))


def test_a_backtest_scores_a_season_by_date():
    y = pd.Series(np.tile(10.0 * np.arange(7), 4), DAYS[:28]).astype(object)
    y.iloc[3] = pd.NA
    variances = {"obs_var": 0.01, "level_var": 0, "seasonal_var": 0}
    build = functools.partial(pml.models.structural, slope=False, seasonal=7, **variances)
    table = pml.backtest(build, y.drop(DAYS[24]), start=23, steps=5, every=9, **MANY)
    np.testing.assert_array_equal(table["observed"], [20, np.nan, 40, 50, 60])
    np.testing.assert_allclose(table["mean"], [20, 30, 40, 50, 60], atol=0.1)


def test_a_batch_with_data_has_the_checks_and_conversions_of_a_single_fit():
    y = pd.Series(UP, DAYS)
    data = {"decimal": y.map(Decimal), "gap": y.mask(y.index == DAYS[4]), "reversed": y[::-1]}
    data |= {"reversed text": y.set_axis(DAYS.strftime("%m/%d/%Y"))[::-1]}
    with pytest.warns(UserWarning, match="3 of 4 series failed"):
        fits = pml.sample_many(shared_model(), data, draws=2, **QUIET)
    np.testing.assert_array_equal(fits["decimal"].observed_data["y"], UP)
    assert "nan at position 4" in fits.errors["gap"]
    assert all("not sorted" in fits.errors[name] for name in ("reversed", "reversed text"))


@pytest.mark.parametrize("labels", [DAYS.strftime("%m/%d/%Y"), [f"('north', {k})" for k in range(60)]])
def test_a_result_with_text_labels_forecasts_and_its_fan_follows_its_history(labels):
    model = walk(pd.Series(UP, labels))
    groups = to_groups(at_rest(model, observed_data=xr.Dataset({"y": ("time", UP)})))
    saved = from_groups({name: group.assign_coords(time=list(labels)) for name, group in groups.items()})
    ax = pml.plots.forecast(pml.forecast(saved, 3, model=model), history=10, ax=Figure().subplots())
    history, fan = ax.lines[0].get_xdata(), ax.lines[-1].get_xdata()
    assert (len(history), len(fan), fan[0]) == (10, 4, history[-1])
    assert len(set(np.diff([*history, *fan[1:]]))) == 1
