"""Series of mixed frequencies land in the last rows of their periods, however they are dated, or are refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_latent as pml
from pymc_latent.data._mixed.reading import read_mixed
from pymc_latent.data._mixed.rows import RowCalendar
from pymc_latent.results.updating.rows import with_rows
from pymc_latent.storing.calls import repeatable_calls

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MONTHS, QUARTERS = pd.period_range("2020-01", periods=14, freq="M"), pd.period_range("2020Q1", periods=4, freq="Q")
SALES, GDP = np.cos(np.arange(14.0)), np.array([1.0, 3.0, 2.0, 5.0])
ALIGNED = np.column_stack([SALES, np.r_[np.kron(GDP, [np.nan, np.nan, 1.0]), np.nan, np.nan]])
MEAN = {"gdp": "mean"}
DATINGS = {
    "periods": lambda periods: periods,
    "starts": lambda periods: periods.to_timestamp(),
    "ends": lambda periods: periods.to_timestamp(how="end").normalize(),
    "last months": lambda periods: periods.asfreq("M", "end").to_timestamp(),
    "business ends": lambda periods: periods.to_timestamp() + pd.offsets.BMonthEnd(1 if periods.freqstr == "M" else 3),
    "zoned": lambda periods: periods.to_timestamp().tz_localize("Europe/Paris"),
    "text": lambda periods: periods.astype(str),
}


def frames(months="starts", quarters="periods"):
    return [
        pd.DataFrame({"sales": SALES}, DATINGS[months](MONTHS)),
        pd.DataFrame({"gdp": GDP}, DATINGS[quarters](QUARTERS)),
    ]


def one_frame(first, rows=MONTHS):
    """Return the data in one frame, with the first quarter's value in the row `first`."""
    y = pd.DataFrame({"sales": SALES, "gdp": np.nan}, rows)
    y.iloc[first:12:3, 1] = GDP
    return y


@pytest.mark.parametrize("quarters", DATINGS)
@pytest.mark.parametrize("months", DATINGS)
def test_every_dating_of_two_frames_gives_one_table(months, quarters):
    data = read_mixed(frames(months, quarters), MEAN)
    np.testing.assert_array_equal(data.y.values, ALIGNED)
    found = data.aggregations["gdp"]
    assert (found.period, found.end, found.freq) == (3, 2, "Q-DEC")


@pytest.mark.parametrize("first", [0, 2])
def test_one_frame_may_hold_a_quarter_in_its_first_or_last_row(first):
    np.testing.assert_array_equal(read_mixed(one_frame(first), MEAN).y.values, ALIGNED)


def test_series_and_polars_frames_may_be_listed():
    monthly, quarterly = frames("starts", "starts")
    foreign = pl.DataFrame({"date": quarterly.index.to_numpy(), "gdp": GDP})
    np.testing.assert_array_equal(read_mixed([monthly["sales"], foreign], MEAN).y.values, ALIGNED)


@pytest.mark.parametrize("months", ["starts", "ends", "business ends", "zoned", "periods"])
def test_the_rows_grow_to_hold_every_quarter(months):
    monthly, quarterly = frames(months, "starts")
    data = read_mixed([quarterly, monthly[4:10]], MEAN)
    assert data.y.rows.equals(monthly.index[2:12])
    np.testing.assert_array_equal(data.y.values[:, 0], ALIGNED[2:12, 1])
    assert data.aggregations["gdp"].end == 0


@pytest.mark.parametrize(
    "y",
    [
        one_frame(1),
        one_frame(0, DATINGS["ends"](MONTHS)),
        [frames()[0], one_frame(1, MONTHS.to_timestamp()).gdp.dropna()],
    ],
    ids=["middle", "end of first month", "middle, apart"],
)
def test_a_date_inside_a_calendar_quarter_is_ambiguous_until_the_periods_are_named(y):
    with pytest.raises(ValueError, match=r"place of 'gdp' is ambiguous.*'mean', 'Q'.*'Q-(OCT|NOV)'"):
        read_mixed(y, MEAN)
    np.testing.assert_array_equal(read_mixed(y, {"gdp": ("mean", "Q")}).y.values, ALIGNED)


@pytest.mark.parametrize("period", ["Q-NOV", 3])
def test_fiscal_quarters_end_where_they_are_dated(period):
    data = read_mixed(one_frame(1), {"gdp": ("sum", period)})
    np.testing.assert_array_equal(data.y.values, one_frame(1))
    assert data.aggregations["gdp"].freq == "Q-NOV"


@pytest.mark.parametrize(
    ("fine", "coarse", "period", "last"),
    [
        (pd.period_range("2020Q1", periods=12, freq="Q"), pd.Index([2020, 2021, 2022]), 4, 3),
        (pd.date_range("2020-01-01", periods=12, freq="QS"), pd.date_range("2020", periods=3, freq="YE"), 4, 3),
        (pd.date_range("2020-01-01", periods=36, freq="ME"), pd.date_range("2020", periods=3, freq="YS"), 12, 11),
        (pd.date_range("2020-01-01", periods=42, freq="MS"), pd.period_range("2021", periods=3, freq="Y-JUN"), 12, 17),
        (pd.date_range("2024-01-01", periods=21), pd.period_range("2024-01-01", periods=3, freq="W"), 7, 6),
        (pd.bdate_range("2024-01-01", periods=15), pd.period_range("2024-01-01", periods=3, freq="W"), 5, 4),
        (pd.date_range("2024-01-01", periods=72, freq="h"), pd.date_range("2024-01-01", periods=3), 24, 23),
    ],
    ids=["years", "year ends", "years in months", "fiscal years", "weeks", "working weeks", "days in hours"],
)
def test_other_calendars(fine, coarse, period, last):
    y = [pd.Series(np.arange(len(fine)), fine, name="sales"), pd.Series(GDP[:3], coarse, name="gdp")]
    data = read_mixed(y, MEAN)
    assert data.y.rows.equals(fine)
    assert data.aggregations["gdp"].period == period
    np.testing.assert_array_equal(data.y.values[last::period, 1], GDP[:3])
    np.testing.assert_array_equal(RowCalendar(fine[6:]).labels(-6, 2), fine[:8])


def test_rows_without_dates_keep_their_places():
    data = read_mixed(one_frame(0).to_numpy(), {1: "growth"})
    np.testing.assert_array_equal(data.y.values, one_frame(0))
    np.testing.assert_allclose(data.weights.T, [[1, 0, 0, 0, 0], np.array([1, 2, 3, 2, 1]) / 3])


WEEKLY = pd.Series(np.arange(60.0), pd.date_range("2020-01-03", periods=60, freq="W-FRI"), name="claims")
DAILY = pd.Series(np.arange(420.0), pd.date_range("2020-01-01", periods=420), name="price")


@pytest.mark.parametrize(
    ("y", "aggregate", "words"),
    [
        (frames(), None, "'gdp' is less frequent"),
        (frames(), {"gpd": "sum"}, "names 'gpd', but the columns"),
        (frames(), {"gdp": "average"}, "must be 'sum' or 'mean'"),
        (frames(), {"gdp": ("sum", 1)}, "number of rows above 1"),
        (frames(), {"gdp": ("sum", "fortnight")}, "is no period"),
        (frames(), {"gdp": ("sum", "Y")}, "one value in each period of 12 rows"),
        (frames(), MEAN | {"sales": "sum"}, "consecutive rows"),
        ([*frames(), frames()[0]], MEAN, "two columns named 'sales'"),
        ([frames()[0], pd.Series(GDP, QUARTERS)], MEAN, r"y\[1\] has no name"),
        ([frames()[0], pd.DataFrame({"gdp": GDP})], MEAN, r"y\[1\] has no dates"),
        (one_frame(2).ffill(), MEAN, "consecutive rows"),
        (one_frame(2)[:4], MEAN, "has one value"),
        (one_frame(2)[:2], MEAN, "has no values"),
        ([WEEKLY, frames("periods")[0]], {"sales": "sum"}, "from 4 to 5 rows"),
        ([WEEKLY, frames("ends")[0]], {"sales": "sum"}, "from 4 to 5 rows"),
        ([DAILY, WEEKLY], {"claims": "sum"}, "may start or end a period of 7 rows"),
        ([WEEKLY, WEEKLY.shift(1, "D").rename("other")], None, "off the calendar"),
    ],
)
def test_what_cannot_be_aligned_is_refused_with_the_cause(y, aggregate, words):
    with pytest.raises(ValueError, match=words):
        read_mixed(y, aggregate)


def test_a_skipped_month_is_added_and_a_forgotten_quarterly_series_is_named():
    with pytest.warns(UserWarning, match="skips 1 of its calendar's rows, first 2020-04"):
        data = read_mixed(one_frame(2).drop(MONTHS[3]), MEAN)
    np.testing.assert_array_equal(data.y.values[:, 1], ALIGNED[:, 1])
    with pytest.warns(UserWarning, match="'other' has a value only once in 3 rows"):
        read_mixed(one_frame(2).assign(other=lambda y: y.gdp), MEAN)


def updated(y, new):
    (call,) = repeatable_calls(pml.models.dynamic_factor(y, aggregate=MEAN))
    return with_rows(call, {"y": new}).arguments["y"]


@pytest.mark.parametrize("quarters", DATINGS)
def test_new_and_revised_values_find_their_rows(quarters):
    monthly, quarterly = frames("ends", quarters)
    old = [monthly[:8] * np.r_[np.ones(7), 2][:, None], quarterly[:2].mul([1, 2], axis=0)]
    found = updated(old, [monthly[7:], quarterly[1:]])
    np.testing.assert_array_equal(found, ALIGNED)
    assert found.index.equals(monthly.index)


def test_a_whole_new_frame_with_quarters_at_their_start_erases_nothing():
    np.testing.assert_array_equal(updated(one_frame(0)[:8], one_frame(0)), ALIGNED)


def test_a_quarter_may_arrive_before_its_months_and_rows_without_dates_are_appended():
    found = updated(one_frame(2)[:9], frames()[1]["gdp"][3:])
    np.testing.assert_array_equal(found[8:], [ALIGNED[8], [np.nan] * 2, [np.nan] * 2, [np.nan, GDP[3]]])
    np.testing.assert_array_equal(updated(one_frame(2)[:9], ALIGNED[9:]), ALIGNED)


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (one_frame(2).bfill()[9:], "two values of 'gdp' in one of its periods"),
        (pd.DataFrame({"sales": GDP}, QUARTERS), "wrong length for 'sales'"),
        (pd.DataFrame({"gdp": [1.0]}, pd.PeriodIndex(["2021Q1"], freq="Q-NOV")), "does not end where its periods do"),
        ([frames()[1], frames()[1]], "two columns named 'gdp'"),
    ],
)
def test_new_values_that_have_no_place_are_refused(new, words):
    with pytest.raises(ValueError, match=words):
        updated(one_frame(2)[:9], new)
