"""What the factories accept as data, what they refuse, and the labels that they keep."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from factory_cases import CASES, LINEAR, NOISE, PANEL, TREND, WALK, WITH_X, N, X

from pymc_latent import datasets, models
from pymc_latent.data.containers import read_table
from pymc_latent.data.reading import read_regression
from pymc_latent.models._scope import factory_calls

DAYS = pd.bdate_range("2020-01-01", periods=N)
COUNTS = np.array([1, 0, 0, 1])
every_factory = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def observed(model, name="y"):
    return model.rvs_to_values[model[name]].eval(mode="FAST_COMPILE")


@pytest.mark.parametrize(
    "data",
    [
        COUNTS,
        COUNTS.tolist(),
        COUNTS.astype(bool),
        COUNTS.astype("float32"),
        COUNTS[:, None],
        pd.Series(COUNTS, dtype="Int64"),
        pd.Series(COUNTS, dtype=object),
        pd.DataFrame({"a": COUNTS}),
        pl.Series(COUNTS),
        pl.DataFrame({"a": COUNTS.astype(bool)}),
        xr.DataArray(COUNTS),
        xr.Dataset({"a": ("t", COUNTS)}),
    ],
)
def test_every_container_and_number_type_is_read_as_float64(data):
    np.testing.assert_array_equal(read_table(data, "y").values, [[1.0], [0.0], [0.0], [1.0]], strict=True)


@pytest.mark.parametrize(
    "data",
    [
        [1, None, 0],
        [1, pd.NA, 0],
        np.ma.array([1, 7, 0], mask=[0, 1, 0]),
        np.ma.array([True, True, False], mask=[0, 1, 0]),
        np.ma.masked_invalid([1, np.inf, 0]),
        pd.Series([1, pd.NA, 0], dtype="Float64"),
        pd.Series([True, pd.NA, False], dtype="boolean"),
        pl.Series([1, None, 0]),
        pl.Series([True, None, False]),
    ],
)
def test_every_kind_of_missing_value_is_read_as_nan(data):
    np.testing.assert_array_equal(read_table(data, "y").values[:, 0], [1, np.nan, 0])


@every_factory
def test_missing_observations_are_left_out_of_the_likelihood(case):
    y = case.y.copy()
    y[10:20] = np.nan
    model = case(y)
    seen = observed(model, "y_observed" if "y_observed" in model.named_vars else "y")
    seen = seen[~np.isnan(seen)] if case.factory is models.arima else seen  # its Kalman filter skips them
    assert len(seen) == observed(case()).size - np.isnan(y).sum()
    np.testing.assert_array_equal(seen, y[~np.isnan(y)][-len(seen) :])


@every_factory
def test_bad_observations_are_refused_by_name(case):
    frame = pd.DataFrame(case.y, DAYS)
    with pytest.raises(ValueError, match=r"not sorted: 2020-02-24.* at position 1"):
        case(frame[::-1])
    with pytest.raises(ValueError, match=r"duplicate date 2020-01-01.* at position 1"):
        case(frame.set_axis(DAYS[:1].append(DAYS[:-1])))
    with pytest.raises(ValueError, match="y is empty"):
        case(frame[:0])
    with pytest.raises(TypeError, match="of y is not numeric"):
        case(frame.astype(str))
    frame.iloc[2] = np.inf
    with pytest.raises(ValueError, match=r"y is infinite at position 2 \(2020-01-03"):
        case(frame)


@pytest.mark.parametrize("name", WITH_X)
def test_bad_regressors_are_refused_by_name(name):
    case, frame = CASES[name], pd.DataFrame(X, DAYS, ["price", "income"])
    with pytest.raises(ValueError, match="y and X have different indexes: at position 0"):
        case(pd.Series(case.y, DAYS), X=frame.shift(1, freq="B"))
    with pytest.raises(ValueError, match="y has 40 rows but X has 39"):
        case(X=X[1:])
    with pytest.raises(TypeError, match="Column 'city' of X is not numeric"):
        case(X=frame.assign(city="Oslo"))
    for value, words in ((np.nan, "missing"), (-np.inf, "infinite")):
        frame.iloc[5, 1] = value
        with pytest.raises(ValueError, match=f"X is {words}.* at position 5 .* of column 'income'"):
            case(X=frame)
    with pytest.raises(ValueError, match=r"logarithm of zero.*repeat the previous value"):
        case(X=frame)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.ar(PANEL), "one series, but it has 3 columns"),
        (lambda: models.ar(WALK[:2], 2), "too short"),
        (lambda: models.ar(WALK, 0), "order must be a whole number of at least 1"),
        (lambda: models.star(WALK, delay=1.5), "delay must be a whole number"),
        (lambda: models.local_level(pd.Series([1.0, 2.0], [2001, 2000])), "times of y are not sorted"),
        (lambda: models.structural(WALK, seasonal=1), "seasonal must be a whole number of at least 2"),
        (lambda: models.structural(WALK, 4), "slope must be True or False"),
        (lambda: models.regression(LINEAR, X, "cauchy"), "errors must be 'normal' or 't'"),
        (lambda: models.probit([0, 1, 2], None), "0 or 1, but it is 2 at position 2"),
        (lambda: models.tobit([1, -1], None), "-1.0 at position 1, beyond its lower limit"),
        (lambda: models.tobit([1, 5], None, upper=[9, 4]), "position 1, beyond its upper limit 4"),
        (lambda: models.tobit([1, 1], None, [0, 1], 1), "below upper, but it is not at position 1"),
        (lambda: models.tobit([1, 1], None, [0, np.nan]), "lower is NaN at position 1"),
        (lambda: models.stochastic_volatility(np.zeros(9)), "Every value of y is zero"),
        (lambda: models.dlm(WALK, [1, 0, 0], TREND), r"F must have shape \(2,\) or \(40, 2\)"),
        (lambda: models.dlm(WALK, [1, np.nan], TREND), r"F is not finite at position \[1\]"),
        (lambda: models.dlm(WALK, None, None), "Pass `states`"),
        (lambda: models.dynamic_factor(PANEL, 4), "at least 4 columns"),
        (lambda: models.local_level(WALK, obs_var=0, level_var=0), "singular"),
        (lambda: models.dlm(PANEL, np.ones((3, 2)), TREND, obs_var=0), "3 series, but only 2 state shocks"),
        (lambda: models.dynamic_factor(PANEL, obs_var=[0, 0, None]), "singular"),
    ],
)
def test_a_call_that_defines_no_model_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_limit_in_single_precision_still_censors():
    assert observed(models.tobit(np.float32([0.1, 0.7, 0.5]), None, 0.1, 0.7)).tolist() == [0.1, 0.7, 0.5]


@pytest.mark.parametrize("name", WITH_X)
def test_collinear_columns_are_refused_only_under_a_flat_prior(name):
    twice = np.column_stack([X, 1e6 * X[:, 0]])
    CASES[name](X=twice)
    CASES[name](X=X * [1e-9, 1e9], beta=pm.Flat.dist())
    with pytest.raises(ValueError, match=r"improper under the flat prior on beta.*collinear"):
        CASES[name](X=twice, beta=pm.Flat.dist())


def test_separated_outcomes_are_refused_under_a_flat_prior():
    flat = {"intercept": pm.Flat.dist(), "beta": pm.Flat.dist()}
    with pytest.raises(ValueError, match="separates"):
        models.probit(X[:, 1] > 5, X, **flat)
    with pytest.raises(ValueError, match="separates"):
        models.tobit(np.maximum(LINEAR, 0), LINEAR < -1, **flat)
    with pytest.raises(ValueError, match="collinear"):
        models.ar(np.ones(9), intercept=pm.Flat.dist(), rho=pm.Flat.dist())


def test_zero_returns_are_counted_and_replaced_by_the_rounding_error():
    y = np.array([0.5, 0, -0.02, 0, 1])
    with pytest.warns(UserWarning, match="2 exact zeros, the first at position 1") as caught:
        model = models.stochastic_volatility(y)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(observed(model), [0.5, 0.02 / 12**0.5, -0.02, -0.02 / 12**0.5, 1])
    assert y[1] == 0


@pytest.mark.filterwarnings("error::UserWarning")
def test_prices_get_a_warning_and_returns_do_not():
    prices = datasets.load("oil")["price"]
    for intercept in (False, True):
        with pytest.warns(UserWarning, match="look like prices"):
            models.stochastic_volatility(prices, intercept=intercept)
    models.stochastic_volatility(NOISE)
    models.stochastic_volatility(NOISE + 100, intercept=True)
    models.stochastic_volatility(prices, lags=1)


def test_skipped_periods_get_a_warning():
    flow = datasets.load("nile")["flow"]
    with pytest.warns(UserWarning, match="skips periods, first after 1875"):
        models.local_level(flow.drop(flow.index[5]))


@pytest.mark.parametrize(
    ("index", "first"),
    [
        (DAYS, "2020-01-01"),
        (pd.period_range("2020Q2", periods=N, freq="Q"), "2020-04-01"),
        (pd.date_range("2020-01-01 09:00", periods=N, freq="h", tz="Asia/Tokyo"), "2020-01-01"),
    ],
)
def test_dates_are_stored_as_plain_times_and_recorded_as_given(index, first, tmp_path):
    model = models.structural(pd.Series(WALK, index), X=pd.DataFrame(X, index, ["price", ("a", 1)]))
    xr.Dataset(coords={dim: np.array(labels) for dim, labels in model.coords.items()}).to_netcdf(tmp_path / "c")
    stored = xr.load_dataset(tmp_path / "c")
    assert stored["time"].values[0] == np.datetime64(first)
    assert stored["regressor"].values.tolist() == ["price", "('a', 1)"]
    (call,) = factory_calls(model)
    pd.testing.assert_index_equal(call.y.index, index)
    assert call.y.index.freq == index.freq


def test_polars_and_xarray_bring_their_labels():
    zoned = pl.Series("when", DAYS.to_numpy()).dt.replace_time_zone("Europe/Oslo")
    y, regressors = read_regression(WALK, pl.DataFrame({"when": zoned, "price": X[:, 0]}), ordered=True)
    assert y.index.tolist() == DAYS.tz_localize("Europe/Oslo").tolist()
    assert regressors.columns.tolist() == ["price"]
    model = models.dynamic_factor(xr.DataArray(PANEL, {"day": DAYS, "country": ["fr", "de", "it"]}))
    assert model.coords["series"] == ("fr", "de", "it")
    assert pd.Index(model.coords["time"]).equals(DAYS)


def test_an_autoregression_labels_the_rows_that_it_explains():
    model = models.ar(pd.Series(WALK, DAYS).diff(), 2)
    assert pd.Index(model.coords["time"]).equals(DAYS[3:])
    assert [rv.name for rv in model.free_RVs] == ["intercept", "rho", "sigma2"]


@pytest.mark.parametrize(
    ("name", "rows", "first"),
    [
        ("lynx", 114, pd.Period("1821", "Y")),
        ("mroz", 753, 0),
        ("nile", 100, pd.Period("1871", "Y")),
        ("oil", 8321, pd.Timestamp("1986-01-02")),
        ("uk_gas", 108, pd.Period("1960Q1")),
        ("us_macro", 203, pd.Period("1959Q1")),
    ],
)
def test_a_data_set_has_its_index_and_source(name, rows, first):
    frame = datasets.load(name)
    assert name in datasets.names()
    assert (len(frame), frame.index[0]) == (rows, first)
    assert np.isfinite(frame.to_numpy(dtype=float)).all()
    assert "Taken from" in frame.attrs["source"]


def test_an_unknown_data_set_lists_the_known_ones():
    with pytest.raises(ValueError, match="Choose from births, lynx"):
        datasets.load("../nile")


def test_dates_that_are_still_text_must_be_sorted_too():
    y = pd.Series(WALK, DAYS.strftime("%Y-%m-%d"))
    assert pd.Index(models.local_level(y).coords["time"]).equals(DAYS)
    with pytest.raises(ValueError, match="dates of y are not sorted"):
        models.local_level(y[::-1])


def test_a_series_with_no_value_gets_a_warning():
    with pytest.warns(UserWarning, match="Every value of y is missing"):
        models.local_level(np.full(5, np.nan))
