"""`impact` beside zeros: closures before and after `start`, a launch, and a counterfactual that may be zero."""

import numpy as np
import pandas as pd
import pytest

import pymc_latent as pml
from pymc_latent.data.notices import collected_warnings
from tests.support.checks import QUIET

T, START = np.arange(150), 120
DAYS = pd.date_range("2024-01-01", periods=150)
SUNDAY, AFTER = T % 7 == 6, T >= START
SALES = np.random.default_rng(0).poisson(400, 150)


def run(y, X=None, **options):
    """Return the result of `impact`, its summary, and the text of their warnings."""
    options = {"slope": False, "draws": 300, "tune": 300, "random_seed": 1} | QUIET | options
    with collected_warnings() as messages:
        result = pml.impact(pd.Series(y, DAYS), X, start=DAYS[START], **options)
        table = pml.impact_summary(result, 0.99)
    return result, table, " ".join(messages)


@pytest.mark.parametrize("family", ["normal", "lognormal", "poisson"])
def test_new_closures_count_and_are_named(family):
    y = SALES * ~(SUNDAY | np.isin(T, [121, 129, 140]))
    _, table, text = run(y, family=family)
    assert "3 row(s)" in text and all(day in text for day in ("2024-05-01", "2024-05-09", "2024-05-20"))
    assert table.loc["cumulative", "lower"] < -3 * 400 < table.loc["cumulative", "upper"] < 0


def test_frequent_new_closures_are_named_too():
    assert "15 row(s)" in run(SALES * ~(AFTER & (T % 2 == 0)))[2]


def test_marked_closures_and_chance_zeros_are_not_named():
    holiday = np.isin(T, [10, 40, 70, 100, 121, 129])
    assert "implausible" not in run(SALES * ~holiday, holiday)[2]
    fallen = np.random.default_rng(0).poisson(np.where(AFTER, 1, 20))
    assert "implausible" not in run(fallen, family="poisson")[2]


@pytest.mark.filterwarnings("error::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("family", ["normal", "lognormal", "poisson"])
def test_a_stock_out_just_before_the_start_is_no_effect(family):
    y = SALES * ~(SUNDAY | ((T >= 110) & ~AFTER))
    result, table, text = run(y, family=family)
    assert "temporary closure" in text and "stay at zero" not in text
    assert -0.1 < table.loc["relative", "lower"] < 0 < table.loc["relative", "upper"] < 0.1
    assert result.predictions["y"][..., SUNDAY[AFTER]].max() < 1e-6
    np.testing.assert_array_equal(result.constant_data["y_actual"], y[:START])


def test_a_series_that_stays_closed_has_no_effect():
    _, table, text = run(SALES * (T < 100), family="lognormal")
    assert "stay at zero" in text and "ignore the row `relative`" in text
    assert table.loc["average", "mean"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_launch_from_zeros_is_too_poor_for_a_conclusion(family):
    assert "too poor to support a conclusion: y is zero throughout" in run(SALES * AFTER, family=family)[2]


@pytest.mark.parametrize(("level", "warns"), [(0, True), (10, False), (-10, False)])
def test_a_ratio_to_a_counterfactual_near_zero_gets_a_warning(level, warns):
    y = level + np.random.default_rng(0).normal(size=150) + AFTER
    assert ("ignore the row `relative`" in run(y)[2]) == warns
