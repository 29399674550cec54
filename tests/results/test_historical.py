"""Historical decompositions, against VARs that are run again with one shock at a time."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_latent as pml
from pymc_latent import models
from pymc_latent._compat import to_groups
from tests.results.forecast_tools import fit, repeated, result_of
from tests.results.svar_tools import (
    DATES,
    FRAME,
    SIGNS,
    ZEROS,
    constant_var,
    covariances,
    errors_of,
    impact_of,
    run_var,
    volatile_var,
)
from tests.results.test_responses import DRAWS, H
from tests.results.test_scenarios import COV, NAMES, B, N, Y, hand_written_var

pytestmark = pytest.mark.filterwarnings("ignore:The instrument is weak")
SCHEMES = [{}, {"order": NAMES[::-1]}, {"signs": ZEROS}, {"long_run": True}, {"instrument": FRAME["rate"].diff()}]


def decompose(idata, model, **options):
    responses = pml.impulse_responses(idata, 0, model=model, random_seed=1, **options)
    return responses, pml.historical_decomposition(idata, responses, model=model)


def by_shock(b, errors, impact):
    """The path (times, shocks, series) under each shock alone. `impact` may vary in time."""
    shocks = np.linalg.solve(impact, errors[..., None])
    return np.stack([run_var(b, impact[..., k] * shocks[:, k]) for k in range(3)], axis=1)


@pytest.mark.parametrize("options", SCHEMES)
def test_each_contribution_is_the_path_under_that_shock_alone(options):
    b = 0.7 * np.tile(DRAWS, (5, 1, 1))
    responses, found = decompose(result_of(B=b), constant_var(), **options)
    source = responses.get("posterior_draw", responses["draw"]).to_numpy().ravel()
    for draw, (own, impact) in enumerate(zip(b[source], impact_of(responses), strict=True)):
        np.testing.assert_allclose(found["y"][0, draw], by_shock(own, errors_of(Y, own), impact), atol=1e-10)
        np.testing.assert_allclose(found["baseline"][0, draw], run_var(own, 0 * Y[2:], Y[:2]), atol=1e-10)
    assert found["y"].dims == ("chain", "draw", "time", "shock", "series")
    assert found.get_index("time").equals(DATES[2:].to_timestamp())


@pytest.mark.parametrize("spelling", ["vectors", "errors", "columns", "equations"])
def test_a_var_in_any_spelling_has_the_decomposition_of_the_factory(spelling):
    idata = result_of(B=DRAWS)
    found, expected = (
        decompose(idata, model, signs=SIGNS)[1] for model in (hand_written_var(spelling), constant_var())
    )
    xr.testing.assert_allclose(found, expected)


def test_a_saved_fit_with_regressors_gaps_outliers_and_resampled_draws(tmp_path):
    y, X = FRAME.copy(), np.random.default_rng(0).normal(size=(N, 1))
    y.iloc[[7, 8, -1], 1] = np.nan
    idata = fit(models.var(y, 2, X, errors="t"), 40, 30)
    options = {"signs": ZEROS, "cumulative": True, "scale": {"policy": {"rate": 0.25}}, "random_seed": 1}
    pml.impulse_responses(idata, 3, **options).to_netcdf(tmp_path / "responses.nc")
    responses = xr.load_dataset(tmp_path / "responses.nc").isel(draw=slice(1, None, 4))
    found, posterior = pml.historical_decomposition(idata, responses), to_groups(idata)["posterior"]
    found.to_netcdf(tmp_path / "history.nc")
    for at in np.ndindex(2, 5):
        own = posterior.sel(chain=int(responses["posterior_chain"][at]), draw=int(responses["posterior_draw"][at]))
        drift = own["intercept"].to_numpy() + X[2:] @ own["beta"].to_numpy()
        np.testing.assert_allclose(found["baseline"][at], run_var(own["B"].to_numpy(), drift, Y[:2]), atol=1e-9)
        np.testing.assert_allclose(found["y"][at].sum("shock") + found["baseline"][at], own["y"], atol=1e-9)
    np.testing.assert_allclose(found["y"].sel(shock="policy", series="gdp")[:, :, 0], 0, atol=1e-10)


@pytest.mark.parametrize("options", [{}, {"errors": "t", "nu": [3.0, 4.0, 9.0]}])
def test_with_volatility_an_ordering_holds_at_every_date(options):
    _, found = decompose(result_of(h=H), volatile_var(**options), order=NAMES[::-1], time="2022Q1")
    impact = np.linalg.cholesky(covariances(H[1])[:, ::-1, ::-1])[:, ::-1]
    np.testing.assert_allclose(found["y"][0, 1], by_shock(B, errors_of(Y, B), impact), atol=1e-10)


def test_with_volatility_a_single_shock_keeps_its_proportions_and_is_uncorrelated_with_the_rest():
    responses, found = decompose(result_of(h=H), volatile_var(), signs=SIGNS)
    effect, errors = impact_of(responses)[0, :, 0], errors_of(Y, B)
    weights = np.linalg.solve(covariances(H[0]), effect[:, None])[..., 0]  # of generalised least squares
    shocks = (weights * errors).sum(axis=1) / (weights @ effect)
    np.testing.assert_allclose(found["y"].sel(shock="policy")[0, 0], run_var(B, np.outer(shocks, effect)), atol=1e-10)


def test_drifting_coefficients_are_those_of_each_date():
    with pm.Model(coords={"time": range(N - 2)}) as model:
        data, scale = pm.Data("data", Y), pml.StatePath("scale", 1.0, 0.01, dims="time")
        pm.MvNormal("y", scale[:, None] * (data[1:-1] @ B[:3] + data[:-2] @ B[3:]), COV, observed=data[2:])
    scale = np.linspace(0.2, 1.1, N - 2)
    b, (_, found) = scale[:, None, None] * B, decompose(repeated(1, scale=scale), model)
    np.testing.assert_allclose(found["y"][0, 0], by_shock(b, errors_of(Y, b), np.linalg.cholesky(COV)), atol=1e-10)


def test_responses_of_another_kind_or_another_fit_are_refused():
    idata, model = result_of(B=DRAWS), constant_var()
    responses = pml.impulse_responses(idata, 2, model=model)
    cases = {
        "whole result": pml.variance_decomposition(responses),
        "every shock": responses.sel(shock=["rate"]),
        "lack the series 'gdp'": responses.sel(series=["rate"]),
        "lacks some of their draws": responses.assign_coords(draw=[1, 2, 3]),
        "covariance of its errors": pml.impulse_responses(idata, model=constant_var(cov=np.eye(3))),
    }
    for words, wrong in cases.items():
        with pytest.raises(ValueError, match=words):
            pml.historical_decomposition(idata, wrong, model=model)


def test_the_plots_show_the_identified_shock_apart_from_the_others():
    plt.switch_backend("agg")
    responses, found = decompose(result_of(B=DRAWS), constant_var(), instrument={"_policy": FRAME["rate"].diff()})
    assert pml.plots.impulse_responses(responses).shape == (3, 1)
    (ax,) = pml.plots.historical_decomposition(found, coords={"series": "rate", "time": slice("2022", None)})
    assert [text.get_text() for text in ax.figure.legends[0].get_texts()] == [
        "_policy",
        "other shocks",
        "data - baseline",
    ]
    shown = found.sel(series="rate", time=slice("2022", None)).mean(("chain", "draw"))
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), FRAME["rate"]["2022":] - shown["baseline"].to_numpy())
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights.round(9)) == {0.0, *shown["y"].sel(shock="_policy").to_numpy().round(9)}
    assert pml.plots.historical_decomposition(found, coords={"time": "2022Q1", "shock": "other 1"}).shape == (3,)
    plt.close("all")
