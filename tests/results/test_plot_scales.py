"""The plots show what their labels say: whole volatilities, forecasts, and series and data in their own units."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forecast_tools import fit

import pymc_latent as pml
from pymc_latent._compat import from_groups, to_groups

DRAWS, ROWS, STEPS = 20, 60, 4
TIMES = pd.date_range("2000-01-01", periods=ROWS + STEPS, freq="QS")
PAST, AHEAD = TIMES[:ROWS], TIMES[ROWS:]
NOISE = np.random.default_rng(0).normal(size=(ROWS, 4))
RETURNS = pd.DataFrame((2 * NOISE[:, :1] + NOISE[:, 1:]) * [1, 1, 100], PAST, ["a", "b", "c"])


@pytest.fixture(autouse=True)
def closed():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def drawn(ax, label="median"):
    return lines(ax)[label].get_ydata()


def median(draws):
    return np.median(draws, axis=(0, 1))


def paths(times=PAST, **draws):
    """A group with one chain, from arrays (draw, time) or (draw, time, series). One row is repeated in each draw."""
    dims = ("chain", "draw", "time", "series")
    draws = {key: np.tile(x, (DRAWS, 1)) if np.ndim(x) == 1 else x for key, x in draws.items()}
    return xr.Dataset({key: (dims[: x.ndim + 1], x[None]) for key, x in draws.items()}, {"time": times})


def data(**series):
    return xr.Dataset({key: (("time", "series")[: np.ndim(y)], y) for key, y in series.items()}, {"time": PAST})


def result(**groups):
    return from_groups(groups)


@pytest.mark.parametrize(
    "factory", [pml.models.factor_volatility, lambda y, name: pml.models.var(y, volatility=True, name=name)]
)
def test_a_series_volatility_is_the_root_of_its_whole_variance_in_the_past_and_in_the_forecast(factory):
    model = factory(RETURNS, name="fx")
    ahead = pml.forecast(fit(model, DRAWS, 20), STEPS, model=model, random_seed=1)
    groups = [pml.covariances(ahead, model=model, group=group)["covariance"] for group in ("posterior", "predictions")]
    sd = median(np.sqrt(np.diagonal(np.concatenate(groups, axis=2), axis1=3, axis2=4)))
    panels = pml.plots.volatility(ahead).figure.axes
    assert [(ax.get_title(), ax.get_ylabel()) for ax in panels] == [(key, "volatility") for key in RETURNS]
    for ax, expected, key in zip(panels, sd.T, RETURNS, strict=True):
        np.testing.assert_array_equal(lines(ax)["median"].get_xdata(), TIMES[-len(sd) :])  # a VAR starts a row late
        np.testing.assert_allclose(drawn(ax), expected)
        np.testing.assert_allclose(drawn(ax, "|y|"), abs(RETURNS[key][STEPS - len(sd) :]))

    ax = pml.plots.volatility(ahead, coords={"series": "b", "time": slice("2014", "2015-06")})
    np.testing.assert_allclose(drawn(ax), sd[-8:-2, 1])
    np.testing.assert_allclose(drawn(ax, "|y|"), abs(RETURNS["b"][-4:]))

    posterior = to_groups(ahead)["posterior"].drop_vars(["fx::U", "fx::factor_h"], errors="ignore")
    assert pml.plots.volatility(result(posterior=posterior)).get_ylabel() == "volatility of own shock"


@pytest.mark.parametrize("level", [-9.0, 0.0, 1.27, 6.0])  # at 1.27, returns less h have the mean of log χ²(1)
def test_absolute_returns_are_recovered_from_log_squares_and_left_out_under_a_large_mean(level):
    h = level + np.sin(np.arange(ROWS) / 5)
    returns = np.exp(h / 2) * NOISE[:, 0]

    def behind(**observed):
        found = lines(pml.plots.volatility(result(posterior=paths(h=h), observed_data=data(**observed))))
        return {label: line.get_ydata() for label, line in found.items() if label != "median"}

    np.testing.assert_allclose(behind(y=returns)["|y|"], abs(returns))
    for key in ("y", "log_squares"):
        ((label, sizes),) = behind(**{key: np.log(returns**2)}).items()
        assert label == "|return|"
        np.testing.assert_allclose(sizes, abs(returns))
    assert not behind(y=returns + 50 * np.exp(level / 2))


def test_regimes_go_on_into_the_forecast():
    later = (np.arange(DRAWS)[:, None] < [5, 10, 15, 20]).astype(int)
    ahead = result(posterior=paths(regime=np.zeros(ROWS, int)), predictions=paths(AHEAD, regime=later))
    for coords, first in ((None, 0), ({"time": slice("2014", None)}, ROWS - 4), ({"time": "2015"}, ROWS)):
        outline = pml.plots.regimes(ahead, coords=coords).collections[0].get_paths()[0].vertices
        heights = pd.Series(outline[:, 1]).groupby(outline[:, 0]).max()
        np.testing.assert_allclose(heights, np.r_[np.ones(ROWS), 0.75, 0.5, 0.25, 0][first:])


def forecast_of(means, scales):
    """A result with a forecast of independent normal series."""
    rng, m = np.random.default_rng(1), len(means)
    y, ahead = (rng.normal(means, scales, (*shape, m)) for shape in ((ROWS,), (DRAWS, STEPS)))
    return result(posterior=paths(), observed_data=data(y=y), predictions=paths(AHEAD, y=ahead))


@pytest.mark.parametrize(
    ("means", "scales", "count"),
    [([0, 1], [1, 1], 1), ([0, 100], [1, 1], 2), ([0, 0], [1, 100], 2), ([0] * 5, 1, 5)],
)
def test_series_get_a_panel_each_unless_they_can_be_read_on_one_axis(means, scales, count):
    ahead = forecast_of(means, scales)
    first = pml.plots.forecast(ahead)
    assert len(first.figure.axes) == count and first is first.figure.axes[0]
    for k, ax in enumerate(first.figure.axes if count > 1 else []):
        assert ax.get_title() == str(k)
        np.testing.assert_array_equal(drawn(ax, "data"), ahead.observed_data["y"][-40:, k])
        np.testing.assert_allclose(drawn(ax)[1:], median(ahead.predictions["y"])[:, k])


def test_given_axes_take_all_series_or_one_each():
    ahead, (together, *apart) = forecast_of([0, 100], 1), plt.subplots(3)[1]
    assert pml.plots.forecast(ahead, ax=together) is together and {"0", "1"} <= set(lines(together))
    assert pml.plots.forecast(ahead, ax=apart) is apart[0] and apart[1].get_title() == "1"
    assert len(plt.get_fignums()) == 1
    with pytest.raises(ValueError, match="must hold 2 axes"):
        pml.plots.forecast(ahead, ax=[together, *apart])


def test_too_many_series_for_panels_share_an_axis_with_a_warning():
    with pytest.warns(UserWarning, match="Choose some by `coords`"):
        ax = pml.plots.path(result(posterior=paths(x=np.zeros((2, ROWS, 61)))), "x", probs=[])
    assert len(ax.lines) == 61 and ax.get_legend() is None


def test_a_fan_opens_at_the_last_observation_of_its_own_series():
    y = RETURNS[["a", "c"]].copy()
    y.iloc[-2:, 0] = np.nan
    model = pml.models.var(y, name="macro")
    ahead = pml.forecast(fit(model, DRAWS, 5), STEPS, model=model, random_seed=1)
    late, whole = pml.plots.forecast(ahead).figure.axes
    np.testing.assert_array_equal(lines(late)["median"].get_xdata(), TIMES[ROWS - 3 :])
    np.testing.assert_allclose(drawn(late)[:3], [y["a"].iloc[-3], *median(ahead.posterior["macro::y"])[-2:, 0]])
    np.testing.assert_array_equal(drawn(late, "data"), y["a"][-40:])
    np.testing.assert_array_equal(lines(whole)["median"].get_xdata(), TIMES[ROWS - 1 :])
    ax = pml.plots.forecast(ahead, coords={"series": "c", "time": "2015"})
    np.testing.assert_array_equal(lines(ax)["median"].get_xdata(), AHEAD)


LEVEL, SEASON, REGRESSION = np.linspace(1, 2, ROWS), np.tile([0.3, -0.3], ROWS // 2), 3 + 0.2 * NOISE[:, 1]
SIGNAL = LEVEL + SEASON + REGRESSION + 0.1 * NOISE[:, 0]
PARTS = {"level": LEVEL, "seasonal": SEASON, "regression": REGRESSION}


def test_the_level_is_drawn_over_the_data_less_the_regression():
    axes = pml.plots.components(result(posterior=paths(**PARTS), observed_data=data(y=SIGNAL)))
    np.testing.assert_allclose(drawn(axes[0]), LEVEL)
    np.testing.assert_allclose(drawn(axes[0], "data - regression"), SIGNAL - REGRESSION)


def test_lognormal_components_multiply_to_the_median_of_the_data():
    axes = pml.plots.components(result(posterior=paths(**PARTS), observed_data=data(y=np.exp(SIGNAL))))
    assert [ax.get_ylabel() for ax in axes[1:]] == ["seasonal\n(factor)", "regression\n(factor)"]
    np.testing.assert_allclose(np.prod([drawn(ax) for ax in axes], axis=0), np.exp(LEVEL + SEASON + REGRESSION))
    np.testing.assert_allclose(drawn(axes[0]), np.exp(LEVEL + REGRESSION.mean()))
    np.testing.assert_allclose(drawn(axes[0], "data"), np.exp(SIGNAL))


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e9])
@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_a_fitted_level_is_drawn_in_the_units_of_its_data(family, unit):
    y = pd.Series(unit * np.exp(LEVEL + 0.1 * NOISE[:, 0]), PAST)
    idata = fit(pml.models.structural(y, slope=False, family=family), DRAWS, 20)
    level = idata.posterior["level"]
    (ax,) = pml.plots.components(idata)
    np.testing.assert_allclose(drawn(ax), median(np.exp(level) if family == "lognormal" else level))
    np.testing.assert_allclose(drawn(ax, "data"), y)
    label, expected = ("log of data", np.log(y)) if family == "lognormal" else ("data", y)
    np.testing.assert_allclose(drawn(pml.plots.path(idata, "level", data="y"), label), expected)


@pytest.mark.parametrize(("size", "scale"), [("trials", "log odds"), ("exposure", "log rate"), ("other", "link scale")])
def test_components_of_counts_name_their_scale(size, scale):
    counts = np.ones(ROWS, int)
    groups = {"observed_data": data(y=counts), "constant_data": data(**{size: counts})}
    (ax,) = pml.plots.components(result(posterior=paths(level=LEVEL), **groups))
    assert (ax.get_ylabel(), list(lines(ax))) == (f"level\n({scale})", ["median"])


def test_coefficients_in_different_units_get_a_panel_each():
    beta = np.tile(NOISE[:, :2] * [1, 1000], (DRAWS, 1, 1))
    idata = result(posterior=paths(level=LEVEL, beta=beta).assign_coords(series=["kms", "price"]))
    assert [ax.get_ylabel() for ax in pml.plots.components(idata)] == ["level", "beta\n(kms)", "beta\n(price)"]
    assert {"kms", "price"} <= set(lines(pml.plots.components(idata, ax=plt.subplots(2)[1])[1]))


def test_data_without_dims_are_drawn_on_the_dates_of_their_path():
    idata = result(posterior=paths(x=LEVEL), observed_data=xr.Dataset({"y": ("y_dim_0", LEVEL)}))
    np.testing.assert_array_equal(lines(pml.plots.path(idata, "x", data="y"))["data"].get_xdata(), PAST)


def test_variance_shares_are_named_and_drawn_from_zero_to_one():
    model = pml.models.var(RETURNS[["a", "c"]])
    responses = pml.impulse_responses(fit(model, DRAWS, 5), 3, model=model)
    axes = pml.plots.impulse_responses(pml.variance_decomposition(responses), coords={"shock": "a"})
    assert axes[0, 0].figure.legends[0].get_title().get_text() == "share of the forecast error variance"
    np.testing.assert_allclose([ax.get_ylim() for ax in axes.ravel()], [[0, 1]] * 2, atol=0.05)
    axes = pml.plots.impulse_responses(responses)
    assert axes[1, 0].get_ylim() == axes[1, 1].get_ylim() != axes[0, 0].get_ylim()
