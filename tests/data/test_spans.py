"""A date or a row stands for its whole period, in whatever type it is given."""

import datetime

import numpy as np
import pandas as pd
import pytest

from pymc_latent.data.spans import locate, locate_within, select_rows

DAYS = pd.date_range("2022-12-01", "2024-02-01")
HOURS = pd.date_range("2022-12-30", "2024-01-02", freq="h")
MONTHS = pd.date_range("2021", "2025", freq="MS")
ROWS = {
    "days": (DAYS, DAYS),
    "days in seconds": (DAYS.as_unit("s"), DAYS),
    "days at 16:00": (DAYS + pd.Timedelta(hours=16), DAYS),
    "business days": (business := DAYS[DAYS.day_of_week < 5], business),
    "hours": (HOURS, HOURS),
    "zoned hours": (zoned := pd.date_range("2022-12-30", "2024-01-02", freq="h", tz="US/Eastern"), zoned),
    "daily periods": (DAYS.to_period(), DAYS),
    "day numbers": (DAYS.strftime("%Y%m%d").astype(int), DAYS),
    "month starts": (MONTHS, MONTHS),
    "month ends": (MONTHS + pd.offsets.MonthEnd(0), MONTHS),
    "mid-months": (MONTHS + pd.Timedelta(days=14), MONTHS),
    "monthly periods": (MONTHS.to_period(), MONTHS),
    "month numbers": (MONTHS.strftime("%Y%m").astype(int), MONTHS),
    "decimal years": (pd.Index(np.round(MONTHS.year + (MONTHS.month - 1) / 12, 3)), MONTHS),
}
SPELLINGS = {
    range(1, 13): ["2023", 2023, np.int16(2023), pd.Period("2023"), np.datetime64("2023")],
    range(7, 13): ["2023H2", np.datetime64("2023-07", "6M")],
    range(4, 7): ["2023Q2", "Q2 2023", pd.Period("2023Q2"), pd.Period("2024Q1", "Q-MAR")],
    range(4, 5): ["2023-04", "April 2023", 202304, pd.Period("2023-04"), np.datetime64("2023-04")],
}
DAY = ["2023-04-20", "20/04/2023", 20230420, datetime.date(2023, 4, 20), np.datetime64("2023-04-20")]
INSTANT = ["2023-04-20 00:00", datetime.datetime(2023, 4, 20), np.datetime64("2023-04-20", "ns")]


def positions(rows, label):
    return list(range(len(rows))[locate(rows, label, "end")])


@pytest.mark.parametrize("kind", ROWS)
def test_a_year_half_quarter_or_month_names_all_its_rows(kind):
    rows, dates = ROWS[kind]
    for months, labels in SPELLINGS.items():
        expected = np.flatnonzero((dates.year == 2023) & dates.month.isin(months)).tolist()
        for label in labels:
            if "hours" in kind and isinstance(label, int | np.integer) and label < len(rows):
                continue  # it may be a position too, and is refused below
            assert positions(rows, label) == expected, label


@pytest.mark.parametrize("kind", ROWS)
def test_a_day_names_its_hours_or_the_row_that_holds_it(kind):
    rows, dates = ROWS[kind]
    day = (dates.year == 2023) & (dates.month == 4) & ((dates.day == 20) | (dates is MONTHS))
    expected = np.flatnonzero(day).tolist()
    for label in DAY:
        assert positions(rows, label) == expected, label
    for label in [*INSTANT, pd.Timestamp("2023-04-20 00:30")]:
        assert positions(rows, label) == expected[:1], label


@pytest.mark.parametrize("freq", ["QS", "QE", "BQS", "BQE", "YS", "YE", "W-SUN", "W-FRI", "W-MON"])
def test_a_day_finds_its_quarter_year_or_week_wherever_that_is_stamped(freq):
    rows, unit = pd.date_range("2020", "2026", freq=freq), freq.removeprefix("B")[0]
    for day in pd.date_range("2022", "2024", freq="23D"):
        assert positions(rows, day.date()) == [rows.to_period(unit).get_loc(day.to_period(unit))], day


def test_whole_years_are_found_by_any_date_in_them():
    for label in [1903, 1903.5, "1903", "1903-06", pd.Period("1903"), datetime.date(1903, 12, 31)]:
        assert positions(pd.Index(range(1900, 1910)), label) == [3], label


def test_financial_periods_are_named_as_they_print():
    rows = pd.period_range("2020Q1", periods=12, freq="Q-MAR")
    assert positions(rows, "2021Q2") == [5]
    assert positions(pd.period_range("2020", periods=5, freq="Y-JUN"), 2022) == [2]


def test_a_zoned_time_is_an_instant_and_the_long_day_of_autumn_has_25_hours():
    assert len(positions(zoned, datetime.date(2023, 11, 5))) == 25
    for label in [pd.Timestamp("2023-11-05 06:00", tz="UTC"), "2023-11-05T06:00:00Z"]:
        assert zoned[positions(zoned, label)].tz_convert("UTC").hour.tolist() == [6]


def test_a_duration_finds_the_row_that_it_falls_in():
    rows = pd.timedelta_range(0, periods=9, freq="D")
    for label in ["3 days", np.timedelta64(3, "D"), datetime.timedelta(days=3, hours=5)]:
        assert positions(rows, label) == [3]


def test_a_closed_day_lies_between_its_neighbours():
    found = locate(business, "2023-04-22", "start")
    assert (business[found.stop - 1].day, business[found.start].day) == (21, 24)
    with pytest.raises(ValueError, match="not among the labels"):
        select_rows(business, ["2023-04-21", "2023-04-22"], "time")


@pytest.mark.parametrize(
    ("label", "words"),
    [
        (2023, "year or a position"),
        (5, "not a label"),
        (True, "not a label"),
        (pd.NaT, "not a label"),
        ("2030", "outside"),
    ],
)
def test_a_label_that_names_no_certain_row_is_refused(label, words):
    with pytest.raises(ValueError, match=words):
        locate_within(HOURS, label, "start")
