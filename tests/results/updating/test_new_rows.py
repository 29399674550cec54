"""New rows are matched to the data by label, in any form, or refused with the cause."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from pymc_latent.results.updating.rows import with_rows
from pymc_latent.storing.calls import RepeatableCall

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N = 10
VALUES = np.random.default_rng(0).normal(size=(N + 2, 3))
INDEXES = {
    "months": pd.date_range("2020-01-31", periods=N + 2, freq="ME"),
    "no freq": pd.DatetimeIndex(pd.date_range("2020-01-15", periods=N + 2, freq=pd.DateOffset(months=1)), freq=None),
    "weekdays": pd.bdate_range("2024-01-01", periods=N + 2),
    "change of clocks": pd.date_range("2024-03-22", periods=N + 2, tz="Europe/Berlin"),
    "quarters": pd.period_range("2020Q1", periods=N + 2, freq="Q"),
    "years": pd.Index(np.arange(1990, 1992 + N)),
    "decimal years": pd.Index(1990 + np.arange(N + 2) / 4),
    "positions": pd.RangeIndex(N + 2),
}
MONTHS = INDEXES["months"]
SERIES, FRAME = pd.Series(VALUES[:, 0], MONTHS, name="a"), pd.DataFrame(VALUES, MONTHS, ["a", "b", "c"])
each_index = pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)


def merged(old, dim="time", **new):
    old = old if isinstance(old, dict) else {"y": old}
    return with_rows(RepeatableCall("structural", old, {}, dim), new).arguments


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected)
    assert found.index.equals(expected.index)


@each_index
@pytest.mark.parametrize("form", [lambda new: new, lambda new: new.iloc[::-1], pd.Series.tolist, pd.Series.to_dict])
def test_rows_are_appended_with_labels_or_without(index, form):
    y = pd.Series(VALUES[:, 0], index)
    assert_same(merged(y.iloc[:N], y=form(y.iloc[N:]))["y"], y)


@each_index
def test_overlapping_rows_revise_the_data(index):
    y = pd.Series(VALUES[:, 0], index)
    old = y.iloc[:N].copy()
    old.iloc[[3, N - 1]] = 7.0, np.nan
    assert_same(merged(old, y=y.iloc[[3, N - 1, N, N + 1]])["y"], y)
    assert_same(merged(old, y=y)["y"], y)
    assert old.iloc[3] == 7.0


@each_index
def test_a_skipped_time_is_missing(index):
    y = pd.Series(VALUES[:, 0], index)
    with pytest.warns(UserWarning, match="skip 1 of the data's times"):
        assert_same(merged(y.iloc[:N], y=y.iloc[-1:])["y"], y.mask(np.arange(N + 2) == N))


def test_data_that_skip_holidays_may_skip_more():
    y = pd.Series(VALUES[:, 0], pd.bdate_range("2024-01-01", periods=N + 4).delete([3, N + 1]))
    assert_same(merged(y.iloc[:N], y=y.iloc[N:])["y"], y)
    assert_same(merged(y.drop(y.index[5]), y=y.iloc[5:6])["y"], y)


@pytest.mark.parametrize(
    "form",
    [
        lambda new: new.to_period("M"),
        lambda new: new.set_axis(new.index.strftime("%m/%d/%Y")),
        lambda new: new.set_axis(new.index.date),
        lambda new: new.rename_axis("date").reset_index(),
        lambda new: new.reset_index(drop=True),
        lambda new: FRAME.iloc[N:],
        lambda new: xr.DataArray(new),
        lambda new: pl.DataFrame({"date": new.index.date.tolist(), "a": new.to_numpy()}).reverse(),
        lambda new: pl.Series(new.to_numpy()),
    ],
)
def test_one_series_takes_rows_in_any_form(form):
    assert_same(merged(SERIES.iloc[:N], y=form(SERIES.iloc[N:]))["y"], SERIES)


@pytest.mark.parametrize("row", [SERIES.iloc[N], np.array(SERIES.iloc[N]), {"a": SERIES.iloc[N]}, FRAME.iloc[N]])
def test_one_row_of_one_series(row):
    assert_same(merged(SERIES.iloc[:N], y=row)["y"], SERIES.iloc[: N + 1])


@pytest.mark.parametrize(
    "row",
    [
        FRAME.iloc[N],
        FRAME.iloc[N].iloc[::-1],
        FRAME.iloc[N].to_dict(),
        FRAME.iloc[N].to_dict() | {"date": datetime.date(2020, 11, 30)},
        VALUES[N],
        FRAME.iloc[N : N + 1, ::-1],
        pl.DataFrame(FRAME.iloc[N : N + 1, ::-1].to_dict("list")),
    ],
)
def test_one_row_of_several_series(row):
    found = merged(FRAME.iloc[:N], y=row)["y"]
    assert_same(found, FRAME.iloc[: N + 1])
    assert found.columns.equals(FRAME.columns)


def test_an_absent_column_keeps_its_values_and_is_missing_in_new_rows():
    expected = FRAME.copy()
    expected.iloc[N:, [0, 2]] = np.nan
    for new in (FRAME.iloc[N - 2 :, [1]], FRAME["b"].iloc[N - 2 :]):
        assert_same(merged(FRAME.iloc[:N], y=new)["y"], expected)
    with pytest.warns(UserWarning, match="'d' of y is not among"):
        assert_same(merged(FRAME.iloc[:N], y=FRAME.iloc[N:].assign(d=1.0))["y"], FRAME)


def test_dates_are_converted_to_the_data_s_kind():
    y = pd.Series(VALUES[:, 0], INDEXES["change of clocks"])
    assert_same(merged(y.iloc[:N], y=y.iloc[N:].tz_convert("UTC"))["y"], y)
    assert_same(merged(SERIES.to_period("M").iloc[:N], y=SERIES.iloc[N:])["y"], SERIES.to_period("M"))
    y = pd.Series(VALUES[:, 0], pd.date_range("2024-01-23", periods=N + 2))
    assert_same(merged(y.iloc[:N], y=y.iloc[N:].set_axis(["02/02/2024", "03/02/2024"]))["y"], y)


def test_making_a_value_missing_is_reported():
    with pytest.warns(UserWarning, match="make 1 observed values of y missing"):
        assert np.isnan(merged(SERIES, y={MONTHS[2]: np.nan})["y"].iloc[2])


@pytest.mark.parametrize("X", [FRAME.iloc[N:, ::-1], FRAME, VALUES[N:, 1:], VALUES[:, 1:]])
def test_regressors_follow_by_label_or_by_position(X):
    found = merged({"y": SERIES.iloc[:N], "X": FRAME.iloc[:N, 1:]}, y=SERIES.iloc[N:], X=X)
    assert_same(found["X"], FRAME.iloc[:, 1:])


def test_regressors_may_label_the_rows_run_ahead_or_be_revised_alone():
    old = {"y": SERIES.iloc[:N], "X": FRAME.iloc[:N, 1:]}
    assert_same(merged(old, y=VALUES[N:, 0], X=FRAME.iloc[N:])["y"], SERIES)
    assert_same(merged(old, y=SERIES.iloc[N], X=FRAME.iloc[N:])["X"], FRAME.iloc[: N + 1, 1:])
    assert_same(merged(old | {"X": old["X"] * 2}, X=FRAME)["X"], old["X"])


def test_every_argument_with_rows_is_extended():
    y, G = VALUES[:, 0], np.arange(4.0 * (N + 2)).reshape(-1, 2, 2)
    found = merged({"y": y[:N], "F": VALUES[:N, 1:], "G": G[:N]}, y=y[N], F=VALUES[N, 1:], G=G[N])
    np.testing.assert_array_equal(found["F"], VALUES[: N + 1, 1:])
    np.testing.assert_array_equal(found["G"], G[: N + 1])
    assert merged({"y": y[:N], "trials": 5}, y=y[N:])["trials"] == 5
    assert merged({"y": y[:N], "trials": 5}, y=y[N:], trials=6)["trials"].tolist() == [5] * N + [6, 6]
    assert merged({"y": y[:N]}, "obs", y=y[N:], upper=[8, 9])["upper"].tolist() == [np.inf] * N + [8, 9]


def test_a_cross_section_keeps_its_order():
    y = pd.Series(VALUES[:, 0], [5, 3, 9, 1, 7, 2, 8, 6, 4, 20, 15, 11])
    assert_same(merged(y.iloc[:N], "obs", y=y.iloc[N:])["y"], y)
    y = y.set_axis(list("aabbccddeexy"))
    assert_same(merged(y.iloc[:N], "obs", y=y.iloc[N:])["y"], y)


def test_an_earlier_row_needs_a_refit():
    assert_same(merged(SERIES.iloc[1:], y=SERIES.iloc[:1])["y"], SERIES)
    with pytest.raises(ValueError, match="before the data's first"):
        with_rows(RepeatableCall("structural", {"y": SERIES.iloc[1:]}, {}, "time"), {"y": SERIES.iloc[:1]}, True)


WITH_X = {"y": SERIES.iloc[:N], "X": FRAME.iloc[:N, 1:]}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (SERIES, {"y": {pd.Timestamp("2021-01-01"): 1.0}}, "2021-01-01.* lies off the calendar"),
        (SERIES, {"y": {pd.Timestamp("2201-01-31"): 1.0}}, "more than the data have"),
        (SERIES, {"y": SERIES.iloc[[3, 3]]}, "twice"),
        (SERIES, {"y": SERIES.tz_localize("UTC")}, "no time zone"),
        (SERIES, {"y": SERIES.iloc[-1:].to_period("Q")}, "Label them alike"),
        (SERIES, {"y": pd.Series([1.0], [77])}, "Label them alike"),
        (SERIES, {"y": np.r_[SERIES, 1.0]}, "begin with the 12 rows"),
        (SERIES, {"y": [1.0], "X": [[1.0]]}, "without rows of X"),
        (VALUES[:, 0], {"y": pd.Series([1.0, 2.0])}, "labelled from 0"),
        (VALUES[:, 0], {"y": SERIES.iloc[-1:]}, "Label them alike"),
        (FRAME, {"y": FRAME.rename(columns={"b": "B"})}, "new column 'B'"),
        (FRAME, {"y": [1.0, 2.0]}, "2 columns, but it has 3"),
        (WITH_X, {"y": SERIES.iloc[N:]}, "X has no row for 2020-11-30"),
        (WITH_X, {"y": SERIES.iloc[-1:], "X": FRAME.iloc[-1:]}, "X has no row for 2020-11-30"),
        (WITH_X, {"y": SERIES.iloc[N:], "X": FRAME.iloc[N:, :2]}, "must have the columns"),
        (WITH_X, {"y": SERIES.iloc[N:], "X": VALUES[:3, 1:]}, "y has 2 new rows but X has 3"),
        (WITH_X, {"X": FRAME.iloc[N:]}, "No new row of X belongs"),
        ({"y": SERIES, "exposure": np.ones(N + 2)}, {"y": 1.0}, "exposure has no row.*`exposure=`"),
    ],
)
def test_rows_that_cannot_be_matched_are_refused(old, new, cause):
    with pytest.raises(ValueError, match=cause):
        merged(old, **new)


def test_text_labels_are_read_as_the_data_s_fiscal_quarters():
    y = pd.Series(VALUES[:, 0], pd.period_range("2020Q1", periods=N + 2, freq="Q-MAR"))
    assert_same(merged(y.iloc[:N], y={str(quarter): value for quarter, value in y.iloc[N:].items()})["y"], y)


def test_a_gap_far_longer_than_any_among_trading_days_is_reported():
    days = pd.bdate_range("2024-01-01", periods=N + 1).delete(4)
    y = pd.Series(VALUES[:N, 0], days)
    assert len(merged(y, y={days[-1] + pd.Timedelta(days=4): 1.0})["y"]) == N + 1
    with pytest.warns(UserWarning, match="10 times as far apart as any in the data"):
        merged(y, y={days[-1] + pd.Timedelta(days=40): 1.0})


def test_rows_under_another_name_are_reported():
    with pytest.warns(UserWarning, match="named 'b', and are added to the series 'a'"):
        merged(SERIES.iloc[:N], y=FRAME[["b"]].iloc[N:])
