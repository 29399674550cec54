"""Future regressors are matched by their labels."""

import numpy as np
import pandas as pd
import pytest
from forms import DAYS, UP, ahead, walk

YEARS = np.arange(1961, 2023)
FRAME = pd.DataFrame({"price": np.arange(62.0), "rain": 100.0}, YEARS)
BETA = [1.0, 0.01]
NEXT = [61, 62]


def model_of(X, index=None):
    past = X[:60] if index is None else X[:60].set_axis(index)
    return walk(pd.Series(UP, getattr(past, "index", None)), X=past, beta=BETA[: X.shape[1]])


@pytest.mark.parametrize("index", [YEARS[:60], pd.period_range("1961", periods=60, freq="Y"), YEARS[:60].astype(str)])
def test_years_must_be_those_of_the_forecast(index):
    model, future = model_of(FRAME, index), FRAME[60:]
    for given in (future, future.set_axis(["2021", "2022"]), future.reset_index(drop=True), future.set_axis([60, 61])):
        np.testing.assert_allclose(ahead(model, X=given), NEXT)
    for given, message in (
        (future[::-1], "not sorted: 2021"),
        (FRAME[:2], "must start after the data.*not at 1961"),
        (future.set_axis([2022, 2023]), "2022 where the forecast has 2021"),
    ):
        with pytest.raises(ValueError, match=message):
            ahead(model, X=given)


def test_the_data_settle_the_day_and_month_of_a_short_future():
    model = model_of(FRAME, DAYS)
    for labels in (["03/01/2024", "03/02/2024"], ["01/03/2024", "02/03/2024"]):
        assert ahead(model, X=FRAME[60:].set_axis(labels)).index.tolist() == list(DAYS[-2:].shift(2))


def test_a_series_is_one_row_and_extra_columns_are_ignored():
    model, wide = model_of(FRAME), FRAME.assign(note="dry", y=np.nan)[["y", "rain", "note", "price"]]
    np.testing.assert_allclose(ahead(model, X=wide[60:]), NEXT)
    for row in (wide.iloc[60], FRAME.iloc[60, ::-1], [60, 100]):
        np.testing.assert_allclose(ahead(model, 1, X=row), NEXT[:1])
    np.testing.assert_allclose(ahead(model_of(FRAME[["price"]]), 1, X=wide.iloc[60]), [60])
    with pytest.raises(ValueError, match="not at 1961"):
        ahead(model, 1, X=FRAME.iloc[0])


def test_the_only_regressor_must_have_its_name_or_none():
    model = model_of(FRAME[["price"]])
    for given in (FRAME["price"][60:], FRAME["price"][60:].rename(None), pd.DataFrame([60, 61])):
        np.testing.assert_allclose(ahead(model, X=given), [60, 61])
    np.testing.assert_allclose(ahead(model, 1, X=pd.Series([60], ["2021"], name="price")), [60])
    for steps, given in ((2, FRAME["rain"][60:]), (1, FRAME["rain"][60:61]), (1, FRAME[["rain"]].iloc[60])):
        with pytest.raises(ValueError, match=r"must have the columns \['price'\], but it has \['rain'\]"):
            ahead(model, steps, X=given)


@pytest.mark.parametrize("past", [FRAME.to_numpy(), pd.DataFrame(FRAME.to_numpy())])
def test_numbered_columns_are_matched_too(past):
    future = pd.DataFrame(FRAME.to_numpy())[60:][[1, 0]]
    np.testing.assert_allclose(ahead(model_of(past), X=future), NEXT)
    np.testing.assert_allclose(ahead(model_of(past), 1, X=future.iloc[0]), NEXT[:1])
