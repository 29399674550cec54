"""`impact`: its arithmetic, its dates, its warnings and its plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_latent as pml
from pymc_latent.results.impact.impact import rows_of
from tests.support.checks import QUIET, assert_moments

N, START = 100, 70
DAYS = pd.date_range("2024-01-01", periods=N)
RNG = np.random.default_rng(5)
X = pd.DataFrame(RNG.normal(size=(N, 4)).cumsum(axis=0), DAYS, list("abcd"))
NOISE = RNG.normal(size=N) * 0.5
Y = 20 + 1.5 * X["a"] + NOISE + 3.0 * (np.arange(N) >= START)
QUICK = {"draws": 300, "tune": 300, "random_seed": 1} | QUIET


@pytest.fixture(scope="module")
def result():
    return pml.impact(Y.mask(np.isin(np.arange(N), [10, 75])), X, start=DAYS[START], end=DAYS[89], **QUICK)


def test_the_counterfactual_of_a_fixed_level_is_that_of_bayesian_regression():
    prior = pm.Normal.dist(0, 10)
    options = {"select": False, "obs_var": 0.25, "level_var": 0, "beta": prior, "initial_level": prior}
    found = pml.impact(Y, X, start=DAYS[START], **options, **QUICK | {"draws": 3000})
    design = np.column_stack([np.ones(N), X])
    cov = np.linalg.inv(design[:START].T @ design[:START] / 0.25 + np.eye(5) / 100)
    total, mean = design[START:].sum(axis=0), cov @ design[:START].T @ Y[:START] / 0.25
    sd = np.sqrt(total @ cov @ total + 0.25 * (N - START))
    assert_moments(found.predictions["cumulative_effect"][..., -1], Y[START:].sum() - total @ mean, sd)


def test_a_gap_has_no_effect_and_adds_none(result):
    predictions = result.predictions
    assert predictions["time"].to_index().equals(DAYS[START:90])
    assert predictions["effect"][..., 5].isnull().all()
    np.testing.assert_allclose(predictions["cumulative_effect"][..., -1], predictions["effect"].sum("time"))
    table = pml.impact_summary(result)
    assert table.loc["cumulative", "mean"] == pytest.approx(19 * table.loc["average", "mean"])
    assert table.loc["average", "lower"] < 3 < table.loc["average", "upper"]
    assert table.loc["relative", "mean"] == pytest.approx(
        table.loc["average", "mean"] / table.loc["average", "predicted"], rel=0.02
    )
    assert table.loc["average", "tail_probability"] == 1 / 601


def test_the_default_selects_the_control_that_matters(result):
    chances = result.posterior["included"].mean(["chain", "draw"]).to_series()
    assert chances["a"] == 1 and chances.drop("a").max() < 0.5


def test_the_plots_show_the_result(result):
    plt.switch_backend("agg")
    assert [ax.get_ylabel() for ax in pml.plots.impact(result)] == ["y", "effect", "cumulative effect"]
    assert pml.plots.inclusion(result).get_yticklabels()[-1].get_text() == "a"
    assert [ax.get_ylabel() for ax in pml.plots.components(result)] == ["level", "slope", "regression"]
    plt.close("all")


def test_counts_have_a_counterfactual_of_counts():
    y = np.random.default_rng(0).poisson(np.exp(3 + 0.1 * X["a"].to_numpy()) * np.where(np.arange(N) < START, 1, 2))
    found = pml.impact(y, X.to_numpy(), start=START, family="poisson", **QUICK)
    relative = pml.impact_summary(found, 0.99).loc["relative"]
    assert found.predictions["y"].dtype.kind == "i" and relative["lower"] < 1 < relative["upper"]


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (Y + 2 * (DAYS.day_of_week >= 5), "correlated at a lag"),
        (pd.Series(NOISE, DAYS), "controls explain almost none"),
        (Y + 12 * (np.arange(N) == 30), "outlier at 2024-01-31"),
        (Y + 12 * (np.arange(N) >= 40), "level jumps at 2024-02-10"),
        (np.exp(0.03 * np.arange(N) + 0.2 * NOISE) + 0 * Y, "noise grows with it"),
        (Y.mask(np.arange(N) < START - 8), "only 8 observations"),
    ],
)
def test_a_poor_fit_gets_a_warning(y, words):
    with pytest.warns(UserWarning, match=f"too poor.*{words}"):
        pml.impact(y, X, start=DAYS[START], **QUICK)


@pytest.mark.filterwarnings("error:The fit before")
def test_a_good_fit_gets_none():
    found = pml.impact(Y + 2 * (DAYS.day_of_week >= 5), X, start=DAYS[START], seasonal=7, **QUICK)
    assert abs(pml.impact_summary(found).loc["average", "mean"] - 3) < 1


@pytest.mark.filterwarnings("error:The fit before")
def test_a_trend_is_not_taken_for_an_effect():
    """The control explains the changes of y, though next to none of its variance."""
    control = np.random.default_rng(0).normal(size=N)
    found = pml.impact(0.5 * np.arange(N) - 10 + control + NOISE, control, start=START, **QUICK)
    effect = pml.impact_summary(found, 0.99).loc["average"]
    assert -3 < effect["lower"] < 0 < effect["upper"] < 3  # without a slope, the effect is about 8


def test_the_slope_costs_a_stationary_series_little_precision():
    found = (pml.impact(NOISE, start=START, random_seed=1, **options, **QUIET) for options in ({}, {"slope": False}))
    default, without = (np.ptp(pml.impact_summary(each).loc["average", ["lower", "upper"]]) for each in found)
    assert default < 1.4 * without  # a slope with a vague start more than doubles it


@pytest.mark.parametrize(
    ("options", "has_slope"),
    [({"slope": False}, False), ({"level_var": 0}, False), ({"level_var": 0, "damped": True}, True)],
)
def test_a_trend_that_the_user_describes_is_kept(options, has_slope):
    assert ("slope" in pml.impact(Y, X, start=DAYS[START], **options, **QUICK).posterior) == has_slope


@pytest.mark.parametrize(
    ("rows", "start", "end", "expected"),
    [
        (DAYS, "2024-02", "2024-02", slice(31, 60)),
        (DAYS.tz_localize("Asia/Tokyo"), DAYS[40].date(), None, slice(40, N)),
        (pd.bdate_range("2024-01-01", periods=N), "2024-01-13", None, slice(10, N)),
        (pd.period_range("1900", periods=N, freq="Y"), 1950, 1960, slice(50, 61)),
        (pd.period_range("2000-01", periods=N, freq="M"), pd.Timestamp("2001-01-15"), None, slice(12, N)),
        (pd.RangeIndex(1, N + 1), 71, None, slice(70, N)),
    ],
)
def test_labels_find_their_rows(rows, start, end, expected):
    assert rows_of(NOISE, rows, start, end) == expected


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        ("2023-06-01", None, "outside the data"),
        ("2025-01-01", None, "outside the data"),
        ("2024-01-02", None, "too few to fit"),
        ("02/03/2024", None, "day or the month first"),
        (70, None, "not a label like those of y"),
        ("2024-03-01", "2024-02-01", "no row from"),
    ],
)
def test_a_start_that_does_not_split_the_data_is_refused(start, end, words):
    with pytest.raises(ValueError, match=words):
        pml.impact(Y, X, start=start, end=end)


def test_a_label_of_text_dates_is_read_as_the_index_was():
    found = pml.impact(Y.set_axis(DAYS.strftime("%d/%m/%Y")), start="02/03/2024", **QUICK)
    assert found.predictions["time"][0] == pd.Timestamp("2024-03-02")


def test_a_control_that_first_moves_after_the_start_is_named():
    with pytest.warns(UserWarning, match="The control 'sale' is constant"):
        pml.impact(Y, X.assign(sale=np.arange(N) > 80), start=DAYS[START], **QUICK)


@pytest.mark.parametrize("rate", [1e4, 1e6])
def test_a_level_that_stands_still_under_large_counts(rate):
    """The effect is then the error of a difference of two means."""
    y = np.random.default_rng(0).poisson(rate, N)
    effect = pml.impact(y, start=START, family="poisson", random_seed=3, **QUIET).predictions["effect"].mean("time")
    sd = np.sqrt(rate / START + rate / (N - START))
    assert abs(effect.mean() - (y[START:].mean() - y[:START].mean())) < sd
    assert sd < effect.std() < 2 * sd


@pytest.mark.filterwarnings("error:The counterfactual is so skewed")
def test_rare_counts_have_a_steady_counterfactual():
    y = np.random.default_rng(0).poisson(0.3, N)
    effect = pml.impact_summary(pml.impact(y, start=START, family="poisson", random_seed=1, **QUIET)).loc["average"]
    assert effect["upper"] - effect["lower"] < 2 * 3.3 * np.sqrt(
        0.3 / START + 0.3 / (N - START)
    )  # twice a fixed rate's
