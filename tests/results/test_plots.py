"""The plots draw the right numbers on the right dates."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from forecast_tools import fit, result_of
from scipy.special import expit

import pymc_latent as pml
from pymc_latent import impulse_responses
from pymc_latent.models._dsge import dsge

matplotlib.use("Agg")

QUARTERS = pd.period_range("2000Q1", periods=24, freq="Q")
Y = pd.Series(np.random.default_rng(0).normal(size=24).cumsum(), QUARTERS)
GAPPED = Y.mask(Y.index.year == 2002)


@pytest.fixture(autouse=True)
def rendered():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def structural():
    model = pml.models.structural(GAPPED, seasonal=4)
    return pml.forecast(fit(model, 100, 20), 3, model=model, random_seed=0)


def line(ax, label):
    (found,) = (item for item in ax.lines if item.get_label() == label)
    return found.get_xdata(), found.get_ydata()


def median(draws):
    return np.median(draws, axis=(0, 1))


def test_a_path_has_its_quantiles_and_its_data_without_the_imputed_values(structural):
    _, given = plt.subplots()
    ax = pml.plots.path(structural, "level", data="y", probs=[0.8], ax=given)
    assert ax is given
    level = structural.posterior["level"].to_numpy()
    np.testing.assert_array_equal(line(ax, "median")[0], QUARTERS.to_timestamp())
    np.testing.assert_allclose(line(ax, "median")[1], median(level))
    np.testing.assert_array_equal(line(ax, "data")[1], GAPPED)
    outline = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(outline, np.unique(np.percentile(level, [10, 90], axis=(0, 1))))


def test_series_of_a_path_are_labelled_and_can_be_selected(structural):
    slope = median(structural.posterior["slope"])
    np.testing.assert_allclose(line(pml.plots.path(structural, "trend", ax=plt.gca()), "slope")[1], slope)
    ax = pml.plots.path(structural, "trend", coords={"trend_state": "slope"})
    np.testing.assert_allclose(line(ax, "median")[1], slope)


def test_components_have_a_panel_each(structural):
    axes = pml.plots.components(structural)
    for ax, name in zip(axes, ["level", "slope", "seasonal"], strict=True):
        assert ax.get_ylabel() == name
        np.testing.assert_allclose(line(ax, "median")[1], median(structural.posterior[name]))


def test_the_fan_opens_from_the_last_datum(structural):
    ax = pml.plots.forecast(structural, history=5)
    x, y = line(ax, "median")
    np.testing.assert_array_equal(x, pd.date_range("2005-10-01", periods=4, freq="QS"))
    np.testing.assert_allclose(y, [Y.iloc[-1], *median(structural.predictions["y"])])
    np.testing.assert_array_equal(line(ax, "data")[1], Y[-5:])
    _, level = line(pml.plots.forecast(structural, "level", history=2), "median")
    np.testing.assert_allclose(level[:2], median(structural.posterior["level"])[-2:])
    np.testing.assert_allclose(level[2:], median(structural.predictions["level"]))


@pytest.mark.parametrize("index", [QUARTERS, pd.date_range("2024-03-01", periods=24, tz="Asia/Tokyo")])
def test_a_hand_written_model_is_plotted_on_its_own_dates(index):
    with pm.Model(coords={"when": index}) as model:
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), dims="when")
        pm.Normal("y", x, observed=Y.to_numpy(), dims="when")
    x, _ = line(pml.plots.forecast(pml.forecast(fit(model, 20), 2, model=model)), "median")
    expected = (
        ["2005-10-01", "2006-01-01", "2006-04-01"] if index is QUARTERS else ["2024-03-24", "2024-03-25", "2024-03-26"]
    )
    np.testing.assert_array_equal(x, pd.to_datetime(expected))


def test_volatility_is_drawn_over_the_absolute_returns():
    idata = fit(pml.models.stochastic_volatility(Y, name="oil"), 40)
    ax = pml.plots.volatility(idata, name="oil")
    np.testing.assert_allclose(line(ax, "median")[1], median(np.exp(idata.posterior["oil::h"] / 2)))
    np.testing.assert_array_equal(line(ax, "|y|")[1], abs(Y))


def test_the_transition_is_the_logistic_curve_over_the_range_of_the_data():
    model = pml.models.star(Y, low=[0, 0.5], high=[0, 0.9], gamma=3.0, threshold=0.4, sigma2=1.0)
    x, weight = line(pml.plots.transition(fit(model, 4)), "median")
    np.testing.assert_allclose(weight, expit(3 * (x - 0.4)))
    assert (x[0], x[-1]) == (Y[1:].min(), Y[1:].max())


def test_responses_have_a_row_for_each_series_and_a_column_for_each_shock():
    F = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
    model = dsge(
        pd.DataFrame({"a": Y, "b": -Y, "c": Y**2}),
        lambda rho: {"G": rho * np.eye(2), "R": np.eye(2), "F": F, "V": np.eye(3)},
        {"rho": pm.Uniform.dist()},
        shocks=["supply", "demand"],
    )
    responses = impulse_responses(result_of(rho=[0.4, 0.5, 0.6]), 4, model=model)
    axes = pml.plots.impulse_responses(responses)
    assert [ax.get_ylabel() for ax in axes[:, 0]] == ["a", "b", "c"]
    for at, loading in np.ndenumerate(F):
        np.testing.assert_allclose(line(axes[at], "median")[1], loading * 0.5 ** np.arange(5))
    assert pml.plots.impulse_responses(responses, "states", coords={"shock": "demand"}).shape == (2, 1)


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda idata: pml.plots.path(idata, "lvl"), "no 'lvl' in the posterior"),
        (lambda idata: pml.plots.path(idata, "obs_var"), "does not run over time"),
        (lambda idata: pml.plots.path(idata, "level", data="slope"), "no observed variable 'slope'"),
        (lambda idata: pml.plots.path(idata, "level", probs=[90]), "between 0 and 1"),
        (lambda idata: pml.plots.components(idata, ax=plt.gca()), "must hold 3 axes"),
        (lambda idata: pml.plots.impulse_responses(idata), "result of `impulse_responses`"),
        (lambda _: pml.plots.forecast(result_of(y=[[1.0]])), "result of `pml.forecast`"),
    ],
)
def test_bad_arguments_are_refused(structural, plot, message):
    with pytest.raises(ValueError, match=message):
        plot(structural)
