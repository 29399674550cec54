"""Rows that are zero because a shop was closed are left out of a structural fit, and forecast as zero."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_latent as pml
from pymc_latent.data.table import Table
from pymc_latent.models._structural.closures import find_closures

DAYS = pd.date_range("2023-01-02", periods=210)
T = np.arange(210)
SUNDAY, HOLIDAY = T % 7 == 6, np.isin(T, [10, 50, 51, 120, 180])


def closures_of(y, seasons=(7,), X=None, counts=True, index=DAYS):
    X = np.zeros((len(y), 0)) if X is None else np.reshape(X, (len(y), -1)).astype(float)
    return find_closures(Table(y.astype(float), index), np.ones(()) if counts else None, X, list(seasons))


def next_rows(found, steps):
    with pm.Model(coords={"time": range(len(found.closed) + steps)}):
        return np.flatnonzero(~found.rows("time")[0].eval(mode="FAST_COMPILE")[-steps:]).tolist()


@pytest.mark.parametrize("counts", [True, False])
@pytest.mark.parametrize(
    ("closed", "stray", "next_week"),
    [
        (SUNDAY, 0, [6]),
        (T % 7 >= 5, 0, [5, 6]),
        (SUNDAY & (T > 100), 0, [6]),
        (SUNDAY & (T < 100), 0, []),
        (SUNDAY & (T != 97), 0, [6]),
        (SUNDAY | HOLIDAY, 5, [6]),
        (T < 80, 80, []),
        ((T > 60) & (T <= 120), 60, []),
        (T >= 208, 2, []),
        (T >= 170, 40, list(range(7))),
    ],
)
def test_closed_rows_are_found_and_continued(closed, stray, next_week, counts):
    rng = np.random.default_rng(0)
    found = closures_of(~closed * (rng.poisson(30, 210) if counts else rng.normal(3, 0.5, 210)), (), counts=counts)
    assert np.array_equal(found.closed, closed)
    assert found.stray.sum() == stray
    assert next_rows(found, 7) == next_week


def test_nights_and_sundays_are_found_in_hourly_data():
    hours = pd.date_range("2023-01-02", periods=4 * 168, freq="h")
    is_open = (hours.hour >= 8) & (hours.hour < 20) & (hours.day_of_week < 6)
    found = closures_of(np.random.default_rng(0).poisson(8 * is_open), [24], index=hours)
    assert np.array_equal(found.closed, ~is_open)
    assert next_rows(found, 168) == np.flatnonzero(~is_open[:168]).tolist()


@pytest.mark.parametrize(
    "rate",
    [
        *(lambda rng, mean=mean: np.full(210, mean) for mean in (0.02, 0.3, 2.0, 5.0)),
        lambda rng: 3 * rng.binomial(1, 0.15, 210),
        lambda rng: 50 * rng.binomial(1, 0.5, 210),
        lambda rng: 40 * rng.binomial(1, 0.05, 210),
        lambda rng: 20 * np.repeat(np.resize([0, 1], 210), rng.geometric(np.resize([0.1, 0.4], 210)))[:210],
        lambda rng: 0.5 * np.exp(3 * np.sin(2 * np.pi * T / 52)),
        lambda rng: rng.gamma(0.5, 40, 210),
        lambda rng: np.where(SUNDAY, 0.5, 100),
        lambda rng: 100 * np.exp(-T / 20),
    ],
)
def test_zeros_that_arise_by_chance_are_seldom_closures(rate):
    rng = np.random.default_rng(0)
    alarms = sum(closures_of(rng.poisson(rate(rng))) is not None for _ in range(100))
    assert alarms <= stats.binom.ppf(0.999, 100, 0.01)


@pytest.mark.parametrize("closed", [T < 100, T >= 150])
def test_a_launch_or_an_end_is_found_in_small_counts(closed):
    found = closures_of(np.random.default_rng(0).poisson(1.0, 210) * ~closed)
    assert found.closed[closed].all()
    assert found.closed[~closed].sum() <= stats.geom.ppf(0.999, 1 - np.exp(-1))  # chance zeros beside it


@pytest.mark.parametrize("order", [1, -1])
def test_a_running_total_that_starts_at_zero_was_not_closed(order):
    total = np.r_[0, np.random.default_rng(0).uniform(5, 15, 209).cumsum()]
    assert closures_of(total[::order], counts=False) is None
    assert closures_of(np.where(total > 0, 1000 + total, 0)[::order], counts=False).closed.sum() == 1


def test_a_holiday_is_found_where_a_smooth_series_is_far_below_its_median():
    y = (100 + 5 * T + np.random.default_rng(0).normal(size=210)) * ~HOLIDAY
    assert np.array_equal(closures_of(y, counts=False).closed, HOLIDAY)


@pytest.mark.parametrize("closed", [HOLIDAY, SUNDAY | ((T >= 100) & (T < 115)), T < 30])
def test_lognormal_data_with_unscheduled_closures_have_the_likelihood_of_their_open_rows(closed):
    y = np.random.default_rng(0).lognormal(5, 0.1, 210) * ~closed
    with pytest.warns(UserWarning, match=r"taken as closed.*a family that allows zeros"):
        model = pml.models.structural(y, slope=False, family="lognormal", level_var=1)
    density, gaps = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE"), []
    for level, sd in ((4.9, 0.1), (5.2, 0.3)):
        point = {"level": np.full(210, level), "obs_var_log__": 2 * np.log(sd)}
        gaps.append(density(point) - stats.lognorm.logpdf(y[~closed], sd, scale=np.exp(level)).sum())
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_lognormal_data_may_not_have_zeros_that_are_no_closures():
    y = np.random.default_rng(0).lognormal(5, 0.1, 210)
    for zeros, closures in ((np.random.default_rng(1).random(210) < 0.3, True), (HOLIDAY, False)):
        with pytest.raises(ValueError, match="must be positive"):
            pml.models.structural(y * ~zeros, family="lognormal", closures=closures)


def test_a_rate_that_steps_down_to_zero_was_not_closed():
    rates = np.repeat([5.0, 4.75, 4.5, 4.49, 4.0, 3.0, 2.0, 1.0, 0.5, 0.25, 0.0, 0.25, 0.5, 1.0], 15)
    assert closures_of(np.delete(rates, np.s_[152:165]), counts=False, index=None) is None


def test_closed_rows_add_a_constant_to_the_likelihood():
    y = np.random.default_rng(0).normal(100, 10, 210) * ~SUNDAY
    model, gaps = pml.models.structural(y, slope=False, family="t", level_var=1), []
    density = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")
    for level, variance, nu in ((90.0, 50.0, 3.0), (105.0, 200.0, 40.0)):
        point = {"level": np.full(210, level), "obs_var_log__": np.log(variance), "nu_log__": np.log(nu)}
        gaps.append(density(point) - stats.t.logpdf(y[~SUNDAY], nu, level, np.sqrt(variance)).sum())
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


@pytest.mark.parametrize(
    ("family", "options", "level"),
    [
        ("normal", {"seasonal_var": 0}, 40),
        ("lognormal", {}, np.log(40)),
        ("negative_binomial", {}, np.log(40)),
        ("binomial", {"trials": 1000}, np.log(40 / 960)),
    ],
)
def test_a_shop_is_forecast_to_sell_nothing_on_sundays_and_marked_holidays(family, options, level):
    y = pd.Series(np.random.default_rng(0).poisson(40, 210) * ~(SUNDAY | HOLIDAY), DAYS)
    options = {"level_var": 1e-8, "seasonal_var": 1e-8} | options
    model = pml.models.structural(y, slope=False, seasonal=7, X=HOLIDAY, family=family, **options)
    idata = pml.sample(model=model, chains=2, cores=1, random_seed=1, progressbar=False)
    week = pml.forecast(idata, 7, model=model, X=np.arange(7) == 2, random_seed=1).predictions["y"]
    week = week.to_numpy().reshape(-1, 7)
    assert ((week[:, [2, 6]] >= 0) & (week[:, [2, 6]] < 1e-6)).all()
    # A weekday's mean rests on 30 days, and so has a standard error of sqrt(40 / 30).
    assert week[:, [0, 1, 3, 4, 5]].mean(axis=0) == pytest.approx(40, abs=4 * np.sqrt(40 / 30))
    assert week[:, [0, 1, 3, 4, 5]].std(axis=0) == pytest.approx(np.sqrt(40), rel=0.25)
    assert float(idata.posterior["level"].mean()) == pytest.approx(level, rel=0.04)
    assert float(idata.posterior["level"].mean("time").std()) < 0.02 * abs(level)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_a_backtest_is_sure_of_a_closed_day(family):
    y = pd.Series(np.random.default_rng(0).normal(100, 10, 210) * ~SUNDAY, DAYS)
    build = partial(pml.models.structural, slope=False, family=family)
    table = pml.backtest(build, y, start=203, steps=7, every=7, cores=1, random_seed=1, progressbar=False)
    assert table["log_score"].iloc[6] == table["mean"].iloc[6] == 0
    np.testing.assert_allclose(table["log_score"].iloc[:6], stats.norm.logpdf(y.iloc[203:209], 100, 10), atol=0.5)


def test_unexplained_closures_are_reported_and_can_be_fitted_as_data():
    y = pd.Series(np.random.default_rng(0).normal(100, 10, 210) * ~HOLIDAY, DAYS)
    with pytest.warns(UserWarning, match=r"zero on 5 rows .* \(2023-01-12.*`closures=False`"):
        pml.models.structural(y)
    model = pml.models.structural(y, slope=False, obs_var=100, level_var=1, closures=False)
    density = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")({"level": np.full(210, 100.0)})
    assert density == pytest.approx(stats.norm.logpdf(y, 100, 10).sum())


@pytest.mark.filterwarnings("error::RuntimeWarning", "error:The fit before")
def test_an_effect_is_measured_on_open_days():
    y = pd.Series(np.random.default_rng(0).normal(100, 10, 210) * np.where(T >= 182, 1.2, 1) * ~SUNDAY, DAYS)
    result = pml.impact(y, start=DAYS[182], family="lognormal", chains=2, cores=1, random_seed=1, progressbar=False)
    effect = result.predictions["effect"].mean(["chain", "draw"]).to_numpy()
    assert effect[SUNDAY[182:]] == pytest.approx(0, abs=1e-6)
    assert effect[~SUNDAY[182:]].mean() == pytest.approx(20, abs=3 * 12 / np.sqrt(24))


def test_a_negative_binomial_may_have_rows_without_exposure():
    exposure = np.where(HOLIDAY, 0, 2.0)
    y = np.random.default_rng(0).poisson(3 * exposure)
    model = pml.models.structural(y, slope=False, family="negative_binomial", exposure=exposure, alpha=5, level_var=1)
    density = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")({"level": np.full(210, np.log(3))})
    assert density == pytest.approx(stats.nbinom.logpmf(y[~HOLIDAY], 5, 5 / 11).sum())
    assert pml.explain(model).loc["level", "step"] == "FFBS"
