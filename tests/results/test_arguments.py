"""An argument that changes what a result means is honoured or refused."""

import datetime
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pymc_latent as pml
from pymc_latent.results.backtest.windows import Windows

QUICK = {"draws": 20, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
QUICK |= {"compute_convergence_checks": False}
DATES = pd.date_range("2000", periods=46, freq="QS")
FUTURE = DATES[40:]
Y = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), DATES[:40], ["gdp", "oil", "rate"])


def fitted(y, **options):
    model = pml.models.var(y, **options)
    return model, pml.sample(model=model, **QUICK)


@pytest.fixture(scope="module")
def var():
    return fitted(Y)


@pytest.mark.filterwarnings("ignore:The fit before")
@pytest.mark.parametrize(
    ("freq", "start", "end", "rows"),
    [("D", "2023-02", pd.Period("2023-02"), 28), ("h", datetime.date(2023, 1, 3), datetime.date(2023, 1, 3), 24)],
)
def test_an_intervention_runs_to_the_end_of_its_last_period(freq, start, end, rows):
    y = pd.Series(np.random.default_rng(0).normal(size=80), pd.date_range("2023", periods=80, freq=freq))
    result = pml.impact(y, start=start, end=end, slope=np.False_, **QUICK)
    assert result.predictions.sizes["time"] == rows
    assert pml.impact_summary(result, np.float32(0.5)).equals(pml.impact_summary(result, 0.5))


def test_a_backtest_starts_at_a_count_of_rows_or_at_a_date():
    tables = [
        pml.backtest(pml.models.ar, Y["gdp"], start=at, **QUICK | {"draws": 2500}) for at in (np.int8(38), "2009Q3")
    ]
    assert tables[0].equals(tables[1])
    assert tables[0]["observed"].tolist() == Y["gdp"].tolist()[38:]
    assert list(Windows(Y, None, 2009, every=1, window=None).ends.values()) == [36, 37, 38, 39]


@pytest.mark.parametrize(
    "index", [Y.index, Y.index.to_period(), Y.index.tz_localize("Asia/Tokyo")], ids=["dates", "periods", "zoned"]
)
def test_a_time_selects_its_whole_period_from_a_result(index):
    model, idata = fitted(Y.set_axis(index), volatility=True)
    whole, first = pml.covariances(idata, model=model), 11  # of 2003, since the lag takes one row
    for time in ["2003", 2003, pd.Period("2003"), slice(datetime.date(2003, 2, 2), np.datetime64("2003"))]:
        assert pml.covariances(idata, model=model, time=time).equals(whole.isel(time=slice(first, first + 4))), time
    for time in [whole["time"][first], whole["time"].values[first], index[12], [index[12]], "2003-03-31"]:
        assert pml.covariances(idata, model=model, time=time).equals(whole.isel(time=[first])), time
    with pytest.raises(ValueError, match="selects 4"):
        pml.impulse_responses(idata, model=model, time=pd.Period("2003"))


@pytest.mark.parametrize(
    "oil",
    [
        [1.0, 1.0],
        np.ones(2, np.int8),
        1.0,
        pd.Series([1.0, 1.0]),
        pl.Series([1.0, 1.0]),
        pd.Series(1.0, FUTURE[:2].to_period()),
        pd.Series(1.0, ["2010Q1", "2010Q2"]),
        pd.Series(1.0, FUTURE[:3].date),
        dict.fromkeys(FUTURE[:2], 1.0),
        xr.DataArray([1.0, 1.0], {"time": FUTURE[:2]}),
    ],
)
def test_each_column_of_a_scenario_starts_at_the_first_step(var, oil):
    given = {"oil": oil, "rate": pd.Series([9.0, 8.0], FUTURE[:2])}
    y = pml.forecast(var[1], 6, model=var[0], given=given).predictions["y"]
    assert (y.sel(series="oil")[..., :2] == 1).all() and (y.sel(series="rate")[..., :2] == [9, 8]).all()
    assert (y.sel(series="rate")[..., 2:].std(["chain", "draw"]) > 0).all()


@pytest.mark.parametrize(
    "rate",
    [
        pd.Series(9.0, FUTURE[2:4]),
        xr.DataArray([9.0, 9.0], {"time": FUTURE[2:4]}),
        pd.Series(9.0, [0, 3]),
        pd.Series(9.0, [2010]),
        pd.Series(9.0, [pd.Period("2010")]),
    ],
)
def test_a_scenario_whose_labels_ask_for_other_steps_is_refused(var, rate):
    with pytest.raises(ValueError, match="first of the forecast"):
        pml.forecast(var[1], 6, model=var[0], given={"oil": [1.0, 2.0], "rate": rate})


@pytest.mark.parametrize("zero", [0, 0.0, -0.0, "0", False, np.int8(0), np.False_, np.array(0)])
def test_a_zero_in_a_dict_of_signs_is_a_restriction(var, zero):
    signs = {"policy": {"rate": "+", "gdp": zero}}
    responses = pml.impulse_responses(var[1], 0, model=var[0], signs=signs, random_seed=1)
    np.testing.assert_allclose(responses["y"].sel(shock="policy", series="gdp"), 0, atol=1e-12)


def test_a_zero_in_a_table_of_signs_is_free(var):
    def responses(signs):
        return pml.impulse_responses(var[1], 2, model=var[0], signs=signs, random_seed=1)["y"].to_numpy()

    labelled = pd.DataFrame({"policy": {"rate": 1, "oil": np.nan, "gdp": 0}})
    for signs in [np.array([[0], [0], [1]]), [[0], [None], ["+"]], labelled, xr.DataArray(labelled)]:
        assert np.array_equal(responses(signs), responses({"policy": {"rate": "+"}}))
    with pytest.raises(ValueError, match="Pass `signs` too"):
        pml.impulse_responses(var[1], model=var[0], sign_steps=3)


@pytest.mark.parametrize("size", [10**12, np.int64(2**62), 10**30])
def test_absurd_sizes_are_refused(var, size):
    model, idata = var
    calls = [
        lambda: pml.forecast(idata, size, model=model),
        lambda: pml.impulse_responses(idata, size, model=model),
        lambda: pml.impulse_responses(idata, model=model, signs={"a": {"gdp": "+"}}, sign_steps=size),
        lambda: pml.montecarlo.inversion(lambda x: -(x**2), size),
        lambda: pml.sample_many(pml.models.ar, Y, tune=size),
        lambda: pml.backtest(pml.models.ar, Y["gdp"], start=20, draws=size),
        *(lambda k=k: pml.sample(model=model, **{k: size}) for k in ("draws", "tune", "thin", "chains")),
    ]
    for call in calls:
        with pytest.raises((ValueError, MemoryError), match=r"at most|the most|GB are free"):
            call()


def test_names_are_drawn_as_they_are_written():
    names = ["US$ % of CA$", "_cpi", r"$\alpha$"]
    model, idata = fitted(Y.set_axis(names, axis=1))
    fan = pml.plots.forecast(pml.forecast(idata, 3, model=model))
    grid = pml.plots.impulse_responses(pml.impulse_responses(idata, 2, model=model))
    posterior = xr.Dataset({"included": (("chain", "draw", "x"), np.ones((1, 1, 3), int))}, {"x": names})
    bars = pml.plots.inclusion(xr.DataTree.from_dict({"posterior": posterior}))
    labels, titles = [ax.yaxis.label for ax in grid[:, 0]], [ax.title for ax in grid[0]]
    for texts in (fan.get_legend().get_texts(), labels, titles, bars.get_yticklabels()[::-1]):
        assert [text.get_text().removeprefix("shock: ") for text in texts] == names
        assert not texts[2].get_parse_math()
        texts[0].figure.savefig(io.BytesIO())
    plt.close("all")


def test_a_plot_selects_whole_periods(var):
    result = pml.forecast(var[1], 6, model=var[0])
    ax = pml.plots.forecast(result, history=0, coords={"time": pd.Period("2010"), "series": "oil"})
    assert pd.DatetimeIndex(ax.lines[0].get_xdata()).tolist() == FUTURE[:4].tolist()
    plt.close("all")
