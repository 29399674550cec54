"""The CRPS, the naive forecasts and `backtest_summary`, against closed forms and sums made by hand."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.signal import lfilter

import pymc_latent as pml
from pymc_latent.results.backtest.naive import choose_lag, naive_forecast, naive_scores
from pymc_latent.results.backtest.scores import crps

QUICK = {"draws": 50, "tune": 20, "cores": 1, "random_seed": 0}
QUICK |= {"progressbar": False, "compute_convergence_checks": False}
NOISE = np.random.default_rng(0).normal(size=140)
MONTHS, DAYS = pd.period_range("2000-01", periods=140, freq="M"), pd.bdate_range("2020-01-01", periods=140)


def normal_crps(mean, sd, value):
    """The CRPS by its definition, as an integral."""
    below = integrate.quad(lambda x: stats.norm.cdf(x, mean, sd) ** 2, -np.inf, value)[0]
    return below + integrate.quad(lambda x: stats.norm.sf(x, mean, sd) ** 2, value, np.inf)[0]


def test_the_crps_of_draws_is_that_of_their_distribution():
    grid = (np.arange(10_000) + 0.5) / 10_000
    for value in (-4.0, 1.0, 20.0):
        assert crps(stats.norm.ppf(grid, 1, 2)[::-1], value) == pytest.approx(normal_crps(1, 2, value), abs=1e-4)
    exact = ((stats.poisson.cdf(np.arange(50), 3) - (np.arange(50) >= 5)) ** 2).sum()
    assert crps(stats.poisson.ppf(grid, 3).astype(int), 5) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("past", "rows", "period", "lag"),
    [
        (NOISE, DAYS, None, 0),
        (NOISE.cumsum(), MONTHS, None, 1),
        (np.arange(140.0), MONTHS, None, 1),
        (NOISE + np.arange(140) + 9 * (MONTHS.month == 12), MONTHS, None, 12),
        (NOISE + 9 * (DAYS.day_of_week == 4), DAYS, None, 5),
        (NOISE, pd.RangeIndex(140), 52.18, 52),
        (NOISE[:1], DAYS, 7, 1),
    ],
    ids=["returns", "walk", "line", "months", "weekdays", "model's season", "one row"],
)
def test_the_naive_forecast_suits_the_series(past, rows, period, lag):
    assert choose_lag(past, rows, period) == lag


def test_a_seasonal_naive_forecast_reaches_back_over_a_gap():
    mean, sd = naive_forecast(np.array([1, 10, 3, 12, 5, np.nan]), 2, 4)
    np.testing.assert_array_equal(mean, [5, 12, 5, 12])
    np.testing.assert_allclose(sd, 2 * np.sqrt([1, 2, 2, 3]))


def test_a_naive_forecast_of_counts_has_probabilities_that_sum_to_one():
    counts = np.arange(-30.0, 40)
    scores = naive_scores(np.full(70, 3.2), np.full(70, 0.3), counts, True, [])["naive_log_score"]
    assert np.isfinite(scores).all() and np.exp(scores).sum() == pytest.approx(1)


def test_the_summary_has_the_exact_scores_of_the_model_and_of_a_random_walk():
    y = lfilter([1], [1, -0.9], NOISE[:46])
    y[45] = np.nan
    build = partial(pml.models.ar, intercept=0.0, rho=0.9, sigma2=1.0)
    table = pml.backtest(build, y, start=40, steps=2, every=2, **QUICK)
    summary = pml.backtest_summary(table)
    assert summary["count"].to_dict() == {1: 3, 2: 2}
    for step, ends in ((1, np.array([39, 41, 43])), (2, np.array([39, 41]))):
        walk_sd = np.sqrt([step * np.mean(np.diff(y[: end + 1]) ** 2) for end in ends])
        model_sd = np.full(len(ends), np.sqrt(1 + 0.81 * (step - 1)))
        # The model's scores are from 10,000 draws. The largest standard error, 0.03, is that of a log score.
        for prefix, mean, sd, error in (("", 0.9**step * y[ends], model_sd, 0.08), ("naive_", y[ends], walk_sd, 1e-7)):
            values = y[ends + step]
            exact = {
                "bias": np.mean(mean - values),
                "mae": np.mean(abs(mean - values)),
                "rmse": np.sqrt(np.mean((mean - values) ** 2)),
                "crps": np.mean(list(map(normal_crps, mean, sd, values))),
                "log_score": stats.norm.logpdf(values, mean, sd).mean(),
                "coverage_90": np.mean(abs(values - mean) < stats.norm.ppf(0.95) * sd),
            }
            assert {name: summary.loc[step, prefix + name] for name in exact} == pytest.approx(exact, abs=error)
    pd.testing.assert_frame_equal(pml.backtest_summary(pd.read_csv(io.StringIO(table.to_csv()))), summary)
    pd.testing.assert_frame_equal(pml.backtest_summary(table.query("step == 2")), summary.loc[[2]])
    assert list(pml.backtest_summary(table[["observed", "mean"]])) == ["count", "bias", "mae", "rmse"]
    with pytest.raises(ValueError, match="no column 'observed'"):
        pml.backtest_summary(summary)


def test_each_series_has_its_own_naive_forecast_and_rows():
    y = pd.DataFrame({"price": NOISE[:70].cumsum(), "change": NOISE[70:]})
    table = pml.backtest(pml.models.var, y, start=68, steps=2, every=2, **QUICK)
    np.testing.assert_allclose(table["naive_mean"], 2 * [y["price"][67], y["change"][:68].mean()])
    summary = pml.backtest_summary(table)
    assert summary.index.tolist() == [(1, "price"), (1, "change"), (2, "price"), (2, "change")]
    np.testing.assert_allclose(summary["bias"], table["mean"] - y[68:].to_numpy().ravel())
