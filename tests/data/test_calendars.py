"""Absent dates keep a season in step, and the future keeps the data's own calendar."""

import numpy as np
import pandas as pd
import pytest
from forms import ahead, walk

from pymc_latent.data.future import Horizon
from pymc_latent.data.reading import read_regression

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
dates = pd.to_datetime


def grid(freq, start="2021-01-04", periods=64, **options):
    return pd.DatetimeIndex(pd.date_range(start, periods=periods, freq=freq, **options), freq=None)


def keep(index, test):
    return index[test(index)]


FIFTEENTHS = grid(pd.DateOffset(months=1), "2019-01-15", 60)
MONDAYS = grid("W-MON").delete(5)
CALENDARS = {
    "days": (grid("D"), 7),
    "zoned days": (grid("D", "2024-02-20", tz="America/New_York"), 7),
    "business days": (grid("B"), 5),
    "six days": (keep(grid("D"), lambda days: days.day_of_week < 6), 6),
    "sunday to thursday": (grid(pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")), 5),
    "hours": (grid("h"), 24),
    "zoned hours": (grid("h", "2024-11-02", tz="America/New_York"), 24),
    "office hours": (grid("bh", periods=120), 8),
    "quarter hours": (grid("15min"), 4),
    "mondays": (grid("W-MON"), 52),
    "fortnights": (grid("2W-WED"), 26),
    "half months": (grid("SMS"), 24),
    "month starts": (grid("MS"), 12),
    "month ends": (grid("ME"), 12),
    "fifteenths": (FIFTEENTHS, 12),
    "thirtieths": (grid(pd.DateOffset(months=1, day=30), "2021-01-30"), 12),
    "business month ends": (grid("BME"), 12),
    "third fridays": (grid("WOM-3FRI"), 12),
    "summers": (keep(grid("MS"), lambda months: months.month.isin(range(4, 10))), 6),
    "quarter ends": (grid("QE-NOV"), 4),
    "years": (grid("YS-JUL"), 11),
    "no leap days": (keep(grid("D", "2023-01-01", 800), lambda days: days.strftime("%m%d") != "0229"), 365),
    "periods": (pd.period_range("2000Q1", periods=40, freq="Q"), 4),
    "weekday periods": (grid("B").to_period("D"), 5),
    "durations": (pd.to_timedelta(np.arange(40), "h"), 4),
    "packed months": (grid("MS").strftime("%Y%m").astype(int), 12),
    "whole years": (pd.Index(np.arange(1950, 2000)), 11),
    "decimal years": (pd.Index(2000 + np.arange(40) / 4), 4),
}


def read(index, period, X=None):
    return read_regression(pd.Series(np.arange(len(index)), index), X, ordered=True, period=period)


@pytest.mark.parametrize(("index", "period"), CALENDARS.values(), ids=CALENDARS)
def test_a_season_gets_its_absent_dates_and_no_others(index, period):
    assert read(index, period)[0].index.equals(index)
    with pytest.warns(UserWarning, match="3 missing rows were added"):
        y, _ = read(index.delete([2, 3, -3]), period)
    assert y.index.tolist() == index.tolist()
    assert np.flatnonzero(np.isnan(y.values)).tolist() == [2, 3, len(index) - 3]


@pytest.mark.parametrize(("index", "period"), CALENDARS.values(), ids=CALENDARS)
def test_the_future_keeps_the_calendar(index, period):
    for past in (index[:-8], index[:-8].delete([2, -3])):
        assert Horizon(past, "time", 8).labels().tolist() == index[-8:].tolist()
    assert Horizon(index[:-8], "time", 8, period=period).labels().tolist() == index[-8:].tolist()


def test_a_seasonal_model_is_the_one_after_asfreq_and_others_keep_their_rows():
    y = pd.Series(np.tile(np.arange(7.0), 20), grid("D", periods=140)).drop(dates(["2021-05-20"]))
    with pytest.warns(UserWarning, match="1 missing row was added") as caught, pytest.warns(match="imputed"):
        model = walk(y, seasonal=7)
    assert caught[0].filename == walk.__code__.co_filename
    assert list(model.coords["time"]) == y.asfreq("D").index.tolist()
    assert list(walk(y).coords["time"]) == y.index.tolist()


def test_a_week_of_seven_has_rows_for_the_days_that_are_always_closed():
    with pytest.warns(UserWarning, match="X is set to its mean there"):
        y, X = read(grid("B", periods=10), 7, np.arange(10))
    assert y.index.tolist() == grid("D", periods=12).tolist()
    assert X.values[4:8, 0].tolist() == [4, 4.5, 4.5, 5]


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(30).delete(20), dates("2024") + pd.to_timedelta(np.arange(9) ** 2, "D")]
)
def test_a_season_on_uneven_labels_with_no_grid_gets_a_warning(index):
    with pytest.warns(UserWarning, match="unevenly spaced"):
        assert len(read(index, 4)[0]) == len(index)


@pytest.mark.parametrize(
    ("index", "freq", "expected"),
    [
        (FIFTEENTHS, None, ["2024-01-15", "2024-02-15"]),
        (FIFTEENTHS, "MS", ["2024-01-15", "2024-02-15"]),
        (FIFTEENTHS[-2:], "ME", ["2024-01-15", "2024-02-15"]),
        (FIFTEENTHS[6:9], None, ["2019-10-15", "2019-11-15"]),
        (MONDAYS, "W", ["2022-03-28", "2022-04-04"]),
        (grid("W-FRI", periods=12).append(dates(["2021-04-01"])), "W", ["2021-04-09", "2021-04-16"]),
        (dates(["2024-01-31", "2024-02-29", "2024-03-28"]), "ME", ["2024-04-30", "2024-05-31"]),
        (MONDAYS, "7D", ["2022-03-28", "2022-04-04"]),
        (grid("QS-FEB", periods=4), "QS", ["2022-02-01", "2022-05-01"]),
        (grid("ME", periods=14), pd.DateOffset(months=1), ["2022-03-31", "2022-04-30"]),
        (grid("B", periods=20), pd.offsets.CustomBusinessDay(holidays=["2021-02-01"]), ["2021-02-02", "2021-02-03"]),
    ],
)
def test_freq_keeps_the_day_of_the_data(index, freq, expected):
    assert ahead(walk(pd.Series(1.0, index)), freq=freq).index.tolist() == dates(expected).tolist()


@pytest.mark.parametrize(
    ("index", "freq"),
    [
        (grid("MS"), "ME"),
        (grid("ME"), "MS"),
        (grid("MS"), "D"),
        (grid("MS"), "QS"),
        (grid("QS"), "MS"),
        (grid("D"), "B"),
        (grid("D"), "W"),
        (grid("D"), "h"),
        (MONDAYS, "W-FRI"),
    ],
)
def test_a_freq_that_contradicts_the_data_is_refused(index, freq):
    with pytest.raises(ValueError, match="contradicts the dates"):
        Horizon(index, "time", 2, freq).labels()


def test_holidays_may_not_shift_a_season():
    holidays = pd.offsets.CustomBusinessDay(holidays=["2021-02-01"])
    with pytest.raises(ValueError, match="would shift it"):
        Horizon(grid("B", periods=20), "time", 2, holidays, period=5).labels()
