"""`forecast_summary` and `value_at_risk` against known distributions, and the forecasts of a batch."""

import functools
import gc
import weakref

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_latent as pml
from pymc_latent._compat import from_groups, to_groups
from pymc_latent.data.notices import collected_warnings
from pymc_latent.sampling.batch.folder import Folder

QUICK = {"draws": 100, "tune": 20, "cores": 1, "random_seed": 1}
QUICK |= {"progressbar": False, "compute_convergence_checks": False}
Y = np.random.default_rng(0).normal(size=30)
KNOWN_AR = functools.partial(pml.models.ar, intercept=0.0, rho=0.5, sigma2=4.0)
SERIES = ["oil", "gold", "wheat"]
COV = np.array([[4.0, 1.0, 0.0], [1.0, 1.0, -0.5], [0.0, -0.5, 9.0]])


def predicted(draws, series=None, name="y"):
    """A result whose predictions are `draws` (draws, time) or (draws, time, series)."""
    dims = ("chain", "draw", "time", "series")[: draws.ndim + 1]
    coords = {} if series is None else {"series": series}
    return from_groups({"predictions": xr.Dataset({name: (dims, draws[None])}, coords)})


@pytest.fixture(scope="module")
def known():
    """A forecast of 400,000 draws, and its exact means and standard deviations."""
    result = pml.forecast(
        pml.sample(model=KNOWN_AR(Y), chains=2, cores=1, progressbar=False), 2, paths=200, random_seed=1
    )
    return result, Y[-1] * np.array([0.5, 0.25]), 2 * np.sqrt([1, 1.25])


@pytest.fixture(scope="module")
def correlated():
    return predicted(np.random.default_rng(0).multivariate_normal(np.zeros(3), COV, (200_000, 2)), SERIES)


def normal_risk(mean, sd, level):
    z = stats.norm.ppf(level)
    return np.column_stack([sd * z - mean, sd * stats.norm.pdf(z) / (1 - level) - mean])


def test_the_summary_has_the_moments_and_quantiles_of_the_exact_forecast(known):
    result, mean, sd = known
    table = pml.forecast_summary(result)
    assert list(table) == ["mean", "sd", "median", "lower_50", "upper_50", "lower_90", "upper_90"]
    assert table.index.tolist() == [30, 31] and table.index.name == "time"
    exact = [mean, sd, *(stats.norm.ppf(p, mean, sd) for p in (0.5, 0.25, 0.75, 0.05, 0.95))]
    # The largest standard error is that of the outer quantiles: 2.1 sd / sqrt(draws).
    np.testing.assert_allclose(table.T, exact, atol=4 * 2.1 * sd.max() / np.sqrt(400_000))
    pd.testing.assert_frame_equal(pml.forecast_summary(result.predictions), table)


def test_the_risk_of_a_known_normal_is_within_two_percent(known):
    result, mean, sd = known
    np.testing.assert_allclose(pml.value_at_risk(result), normal_risk(mean, sd, 0.99), rtol=0.02)
    totals = normal_risk(mean.cumsum(), 2 * np.sqrt([1, 1.5**2 + 1]), 0.95)
    np.testing.assert_allclose(pml.value_at_risk(result, 0.95, cumulative=True), totals, rtol=0.02)
    np.testing.assert_allclose(pml.value_at_risk(result, weights=-3), normal_risk(-3 * mean, 3 * sd, 0.99), rtol=0.02)


@pytest.mark.parametrize(
    "weights",
    [[2, -1, 0], pd.Series([2, -1, 0]), {"gold": -1, "oil": 2}, pd.Series([0, -1, 2], SERIES[::-1])],
    ids=["list", "unlabelled", "dict", "reversed"],
)
def test_a_portfolio_has_the_risk_of_its_variance(correlated, weights):
    table = pml.value_at_risk(correlated, 0.975, weights, cumulative=True)
    np.testing.assert_allclose(table, normal_risk(0, np.sqrt(13 * np.array([1, 2])), 0.975), rtol=0.02)


def test_several_series_have_a_row_for_each_time_and_series(correlated):
    risk, summary = pml.value_at_risk(correlated), pml.forecast_summary(correlated, probs=0.975)
    assert risk.index.tolist() == summary.index.tolist() == [(time, name) for time in (0, 1) for name in SERIES]
    np.testing.assert_allclose(risk.loc[1], normal_risk(0, np.sqrt(COV.diagonal()), 0.99), rtol=0.02)
    np.testing.assert_allclose(summary["upper_97.5"].loc[0], stats.norm.ppf(0.9875) * np.array([2, 1, 3]), rtol=0.02)


def test_discrete_draws_have_attainable_quantiles_and_share_the_mass_at_the_value_at_risk():
    result = predicted(np.repeat([-10, -2, 1], [100, 400, 19_500])[:, None])
    assert pml.value_at_risk(result).iloc[0].tolist() == pytest.approx([2, (10 + 2) / 2])
    assert pml.value_at_risk(result, 0.975).iloc[0].tolist() == pytest.approx([-1, (10 + 4 * 2) / 5])
    assert pml.forecast_summary(predicted(np.array([[0], [1]])))["median"].item() == 0


def test_too_few_draws_in_the_tail_are_reported():
    with pytest.warns(UserWarning, match="Only 20 of the 2,000 draws.*paths=50"):
        pml.value_at_risk(predicted(np.zeros((2000, 1))))
    with collected_warnings() as messages:
        pml.value_at_risk(predicted(np.zeros((2000, 1))), 0.95)
    assert not messages


@pytest.mark.parametrize(
    ("function", "keywords", "message"),
    [
        (pml.value_at_risk, {"level": 0.01}, "confidence level"),
        (pml.value_at_risk, {"level": 99}, "confidence level"),
        (pml.value_at_risk, {"weights": [1, 1]}, "2 value.* 3 series"),
        (pml.value_at_risk, {"weights": {"tin": 1}}, "'tin', which is not among"),
        (pml.value_at_risk, {"weights": [1, np.nan, 1]}, "finite"),
        (pml.forecast_summary, {"probs": [90]}, "`probs`"),
        (pml.forecast_summary, {"var_name": "h"}, r"one of \['y'\]"),
    ],
)
def test_bad_arguments_are_named(correlated, function, keywords, message):
    with pytest.raises(ValueError, match=message):
        function(correlated, **keywords)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2000Q1", periods=32, freq="Q-MAR"),
        pd.date_range("2024-03-29 20:00", periods=32, freq="h", tz="Europe/Paris"),
        pd.RangeIndex(1950, 1982),
    ],
    ids=["periods", "zoned", "years"],
)
def test_the_table_of_a_saved_forecast_has_the_data_s_kind_of_labels(index, tmp_path):
    idata = pml.sample(model=KNOWN_AR(pd.Series(Y, index[:30]), name="oil"), **QUICK)
    with pytest.raises(ValueError, match=r"Pass the result of `pml\.forecast`"):
        pml.forecast_summary(idata)
    pml.forecast(idata, 2).to_netcdf(tmp_path / "forecast.nc")
    found = pml.forecast_summary(az.from_netcdf(tmp_path / "forecast.nc")).index
    assert list(map(str, found)) == list(map(str, index[30:]))


BATCH = {
    "monthly": pd.Series(Y + 10, pd.period_range("2020-01", periods=30, freq="M")),
    "empty": pd.Series([], dtype=float),
    ("shop", 1): pd.Series(Y[:20] - 10, pd.bdate_range("2024-01-01", periods=20, tz="Asia/Tokyo")),
    7: Y[:10],
}
MEAN_SE = 2 / np.sqrt(200 * 50)


@pytest.mark.filterwarnings("ignore:1 of 4 series failed")
def test_a_batch_of_different_calendars_is_one_table_and_the_same_from_its_folder(tmp_path, monkeypatch):
    fits = pml.sample_many(KNOWN_AR, BATCH, **QUICK)
    with pytest.warns(UserWarning, match="1 of 4 series failed: 'empty'"):
        result = pml.forecast(fits, 1, paths=50, random_seed=2)
    table = pml.forecast_summary(result)
    times = [pd.Period("2022-07"), pd.Timestamp("2024-01-29", tz="Asia/Tokyo"), 10]
    assert table.index.tolist() == list(zip(["monthly", ("shop", 1), 7], times, strict=True))
    assert table.index.names == ["series", "time"] and list(table.attrs["errors"]) == ["empty"]
    np.testing.assert_allclose(table["mean"], np.array([Y[29] + 10, Y[19] - 10, Y[9]]) / 2, atol=4 * MEAN_SE)
    assert table["sd"].is_unique
    np.testing.assert_array_equal(pml.forecast_summary(result[7]), table.loc[7])
    assert pml.value_at_risk(result).index.equals(table.index)
    with pytest.raises(ValueError, match="know nothing of their correlation"):
        pml.value_at_risk(result, weights={"monthly": 1, 7: 1})

    pml.sample_many(KNOWN_AR, BATCH, folder=tmp_path, **QUICK)
    read, posteriors = Folder.read, []

    def watched(folder, name):
        fit = read(folder, name)
        posteriors.append(weakref.ref(to_groups(fit)["posterior"]["rho"].variable.data))
        return fit

    monkeypatch.setattr(Folder, "read", watched)
    again = pml.forecast(pml.load_many(tmp_path), 1, paths=50, random_seed=2)
    gc.collect()
    assert len(posteriors) == 3 and all(draws() is None for draws in posteriors)
    np.testing.assert_array_equal(pml.forecast_summary(again), table.iloc[[1, 2, 0]])
    assert "rho" in again["7"].posterior
    with pytest.warns(UserWarning, match="were fitted again"):
        pml.sample_many(KNOWN_AR, {7: Y[:11]}, folder=tmp_path, **QUICK)
    with pytest.raises(ValueError, match="fitted again since"):
        again["7"]


def test_each_series_of_a_batch_takes_its_own_regressors_or_common_ones():
    def build(data):
        return pml.models.regression(data["y"], data[["x"]], intercept=0.0, beta=3.0, sigma2=1e-6)

    fits = pml.sample_many(build, {name: pd.DataFrame({"y": 3 * Y, "x": Y}) for name in "abc"}, **QUICK)
    with pytest.warns(UserWarning, match="1 of 3 series failed: 'c'"):
        own = pml.forecast(fits, 1, X={"b": [[2.0]], "a": pd.DataFrame({"x": [1.0]})})
    np.testing.assert_allclose(pml.forecast_summary(own)["mean"], [3, 6], atol=1e-3)
    np.testing.assert_allclose(pml.forecast_summary(pml.forecast(fits, 1, X={"X": [[4.0]]}))["mean"], 12, atol=1e-3)
    with pytest.raises(ValueError, match="X"):
        pml.forecast(fits, 1)


def walk(y):
    with pm.Model(coords={"day": y.index}) as model:
        data = pm.Data("data", y.to_numpy(), dims="day")
        level = pm.GaussianRandomWalk("level", sigma=1, init_dist=pm.Normal.dist(0, 100), dims="day")
        pm.Normal("sales", level, 1e-3, observed=data, dims="day")
    return model


@pytest.mark.parametrize("is_template", [True, False], ids=["template", "function"])
def test_a_batch_of_models_written_by_hand_is_forecast(is_template, tmp_path):
    days = pd.date_range("2024-01-01", periods=31)
    data = {"a": pd.Series(Y + 50, days[:30]), "b": pd.Series(Y[:12] - 50, days[3:15])}
    template = walk(data["a"].iloc[:5])
    fits = pml.sample_many(template if is_template else walk, data, folder=tmp_path, **QUICK)
    table = pml.forecast_summary(pml.forecast(fits, 1, paths=50, random_seed=1), "sales")
    assert table.index.tolist() == [("a", days[30]), ("b", days[15])]
    np.testing.assert_allclose(table["mean"], [Y[29] + 50, Y[11] - 50], atol=2 * MEAN_SE)
    loaded = pml.load_many(tmp_path)
    for model in [template] if is_template else [lambda name: walk(data[name]), {n: walk(data[n]) for n in data}]:
        again = pml.forecast(loaded, 1, model=model, paths=50, random_seed=1)
        pd.testing.assert_frame_equal(pml.forecast_summary(again, "sales"), table)
    with pytest.raises(ValueError, match="`model=`"):
        pml.forecast(loaded, 1)


def test_a_batch_takes_its_scenario_as_a_frame_with_a_column_for_each_series():
    fits = pml.sample_many(KNOWN_AR, {"a": Y, "b": -Y}, **QUICK)
    forecasts = pml.forecast(fits, 1, given=pd.DataFrame({"a": [9.0], "b": [1.0]}))
    np.testing.assert_allclose(pml.forecast_summary(forecasts)["mean"], [9.0, 1.0])


def test_a_scenario_may_be_one_row_of_a_frame():
    y = pd.DataFrame(
        np.random.default_rng(0).normal(size=(30, 3)), pd.period_range("2020-01", periods=30, freq="M"), SERIES
    )
    result = pml.forecast(pml.sample(model=pml.models.var(y[:-1]), **QUICK), 1, given=y.iloc[-1][["wheat", "oil"]])
    means = pml.forecast_summary(result)["mean"].droplevel("time")
    np.testing.assert_allclose(means[["wheat", "oil"]], y.iloc[-1][["wheat", "oil"]])
