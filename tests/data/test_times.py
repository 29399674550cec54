"""Labels of every type and spelling are read as the times that they are."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from forms import CONTAINERS, DAYS, UP, ahead, walk, with_fixed_offsets

import pymc_latent as pml
from pymc_latent.data.reading import read_observations, read_regression

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MONTHS = pd.period_range("1967-01", periods=60, freq="M")
QUARTERS = pd.period_range("2000Q1", periods=60, freq="Q")
YEARS = pd.period_range("1961", periods=60, freq="Y")
MONDAYS = pd.date_range("2020-06-01", periods=60, freq="W-MON")
HOURS = pd.date_range("2024-01-12", periods=60, freq="h")
levels = pd.MultiIndex.from_arrays


def times(index):
    return read_observations(pd.Series(UP[: len(index)], index)).index


@pytest.mark.parametrize("form", CONTAINERS)
def test_every_form_gives_its_dates_and_is_refused_newest_first(form):
    frame = pd.DataFrame({"y": UP}, DAYS)
    table = read_observations(CONTAINERS[form](frame))
    assert table.index.tolist() == DAYS.tolist()
    np.testing.assert_array_equal(table.values, UP)
    with pytest.raises(ValueError, match="not sorted: 2024-02-28"):
        read_observations(CONTAINERS[form](frame[::-1]))


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        *[(MONTHS.strftime(f), MONTHS) for f in ("%Y-%m", "%m/%Y", "%b %Y", "%B-%y", "%YM%m", "%Y%m", "%Y年%m月")],
        *[(QUARTERS.strftime(f), QUARTERS) for f in ("%YQ%q", "%Y-Q%q", "Q%q %Y", "%qQ%y", "%yq%q")],
        *[(YEARS.strftime(f), YEARS) for f in ("%Y", "FY%Y")],
        *[(HOURS.strftime(f), HOURS) for f in ("%m/%d/%Y %I:%M %p", "%d.%m.%y %H:%M", "%Y%m%dT%H%M%S")],
        (pd.Index([f"{year}-{(year + 1) % 100:02}" for year in YEARS.year]), YEARS),
        (MONDAYS.strftime("%G-W%V"), MONDAYS),
        (MONTHS.strftime("%m/01/%Y"), MONTHS.to_timestamp()),
        (MONTHS.strftime("01/%m/%Y"), MONTHS.to_timestamp()),
        (DAYS[:30].strftime("%Y-%m-%d").append(DAYS[30:].strftime("%m/%d/%Y")), DAYS),
        (levels([MONTHS.year, MONTHS.month]), MONTHS),
        (levels([MONTHS.year, MONTHS.month], names=["date", "date"]), MONTHS),
        (levels([MONTHS.strftime("%b"), MONTHS.strftime("%Y")], names=["month", "year"]), MONTHS),
        (levels([MONTHS.year, MONTHS.strftime("%B")]), MONTHS),
        (levels([["north"] * 60, MONTHS.year, MONTHS.month], names=["shop", "year", "month"]), MONTHS),
        (levels([QUARTERS.year, QUARTERS.quarter]), QUARTERS),
        (levels([QUARTERS.year, QUARTERS.strftime("Q%q")]), QUARTERS),
        (pd.MultiIndex.from_frame(MONDAYS.isocalendar()[["year", "week"]]), MONDAYS),
        (levels([HOURS.date, HOURS.hour], names=["date", "hour"]), HOURS),
        (levels([HOURS.date, HOURS.time]), HOURS),
        (levels([DAYS.day_name(), DAYS]), DAYS),
        (levels([["north"] * 60, YEARS.year]), YEARS.year),
    ],
)
def test_spellings_and_levels_are_read(labels, expected):
    assert times(labels).tolist() == expected.tolist()
    with pytest.raises(ValueError, match="not sorted") as error:
        times(labels[::-1])
    assert "sort_index" not in str(error.value)


def test_day_and_month_are_never_guessed():
    both = pd.Index([f"{k:02}/01/2024" for k in range(1, 13)])
    with pytest.warns(UserWarning, match="ambiguous: '02/01/2024' may have the month first"):
        assert times(both).equals(both)
    with pytest.raises(ValueError, match=r"not sorted.*ambiguous"):
        times(both[::-1])
    with pytest.raises(ValueError, match=r"ambiguous.*One way they are not sorted"):
        times(pd.Index(["01/02/2024", "02/01/2024", "03/01/2024"]))


def test_labels_that_are_not_quite_dates_are_not_passed_in_silence():
    with pytest.raises(ValueError, match="'Total' at position 59"):
        times(DAYS[:59].strftime("%m/%d/%Y").append(pd.Index(["Total"])))
    with pytest.warns(UserWarning, match="no one format with a year"):
        times(DAYS[:20].strftime("%b %d")[::-1])
    with pytest.warns(UserWarning, match="count down"):
        times(pd.Index([f"round {k}" for k in range(60, 0, -1)]))
    for labels in ([f"t{k}" for k in range(60)], [f"week {k}" for k in range(1, 53)], list("zebra")):
        assert times(pd.Index(labels)).tolist() == labels


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([["north", "south"], DAYS[:30]], names=["shop", "date"]),
        pd.MultiIndex.from_product([DAYS[:30].strftime("%Y-%m-%d"), [1, 2]], names=["date", "shop"]),
        pd.MultiIndex.from_product([range(1990, 2005), range(1, 5)], names=["year", "shop"]),
        pd.MultiIndex.from_product([[1, 2], range(30)], names=["shop", "t"]),
    ],
)
def test_a_panel_is_refused_as_a_series_and_taken_as_a_cross_section(index):
    with pytest.raises(ValueError, match=r"panel.*'shop'.*sample_many"):
        times(index)
    assert len(pml.models.regression(pd.Series(UP, index), None).coords["obs"]) == 60


def test_a_cross_section_keeps_its_text_labels_in_any_order():
    labels = DAYS.strftime("%m/%d/%Y")[::-1]
    assert pml.models.regression(pd.Series(UP, labels), None).coords["obs"] == tuple(labels)


def test_old_row_numbers_get_advice_that_cannot_reverse_time():
    y = pd.DataFrame({"date": DAYS[::-1], "y": UP[::-1]}).sort_values("date")["y"]
    with pytest.raises(ValueError, match=r"reset_index\(drop=True\)") as error:
        walk(y)
    assert "sort_index" not in str(error.value)


def test_row_numbers_with_gaps_go_on_in_ones():
    assert ahead(walk(pd.Series(UP).drop([3, 20, 21, 58]))).index.tolist() == [60, 61]


@pytest.mark.parametrize("spell", [with_fixed_offsets, lambda days: days.astype(str)])
def test_mixed_offsets_are_days_in_their_zone(spell):
    days = pd.date_range("2024-03-01", periods=62, tz="Europe/Oslo")
    model = walk(pd.Series(UP, spell(days[:60])))
    assert list(model.coords["time"]) == days[:60].tz_convert(None).tolist()
    assert ahead(model).index.tolist() == days[60:].tz_convert(None).tolist()


def test_a_kalman_likelihood_checks_dates_and_only_warns_of_row_numbers():
    def observed(y):
        with pm.Model() as model:
            rv = pml.KalmanLikelihood("y", 1, 1, 1, 1, a=0, P=1, observed=y)
        return model.rvs_to_values[rv].data

    frame = pd.DataFrame({"y": UP}, DAYS)
    np.testing.assert_array_equal(observed(CONTAINERS["polars"](frame)), UP, strict=True)
    with pytest.raises(ValueError, match="not sorted"):
        observed(CONTAINERS["american"](frame[::-1]))
    with pytest.warns(UserWarning, match="row numbers of 'y' are not in order"):
        np.testing.assert_array_equal(observed(pd.Series(UP, range(60, 0, -1))), UP)


def test_intervals_of_dates_are_read_by_their_start():
    months = pd.interval_range(pd.Timestamp("2020-01-01"), periods=60, freq="MS")
    assert times(months).equals(months.left)
    with pytest.raises(ValueError, match="not sorted"):
        times(months[::-1])


@pytest.mark.parametrize("how", ["start", "end"])
def test_periods_pair_with_the_dates_that_lie_in_them(how):
    y, dates = pd.Series(UP, MONTHS), MONTHS.to_timestamp(how=how).normalize()
    assert read_regression(y, pd.DataFrame({"x": UP}, dates), ordered=True)[1].index.equals(MONTHS)
    with pytest.raises(ValueError, match="different indexes"):
        read_regression(y, pd.DataFrame({"x": UP}, dates + pd.DateOffset(months=1)), ordered=True)


def test_a_dict_is_refused_by_name():
    with pytest.raises(TypeError, match="y is a dict"):
        read_observations(dict(zip(DAYS, UP, strict=True)))
