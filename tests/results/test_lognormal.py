"""A log-normal model of y against the normal model of log y, whose densities differ by the Jacobian 1 / y."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_latent as pml
from cases.diagnostics import standard_error
from tests.support.checks import LIMIT, QUIET, assert_mean, assert_moments, fit, steps_of

N, GAPS = 48, [3, 20, 47]
RNG = np.random.default_rng(2)
WHOLE = pd.Series(
    np.exp(9 + 0.2 * RNG.normal(size=N).cumsum() + np.resize([0.5, 0, -0.5, 0], N) + 0.3 * RNG.normal(size=N)),
    pd.period_range("2010Q1", periods=N, freq="Q"),
)
Y = WHOLE.mask(np.isin(np.arange(N), GAPS))
pytestmark = pytest.mark.filterwarnings("ignore:Data in .* contains missing values")


def from_factory(y, in_logs, **options):
    y, family = (np.log(y), "normal") if in_logs else (y, "lognormal")
    return pml.models.structural(y, seasonal=4, family=family, **options)


def by_hand(y, in_logs):
    y, distribution = (np.log(y), pm.Normal) if in_logs else (y, pm.LogNormal)
    with pm.Model() as model:
        obs_var, level_var = pm.InverseGamma("obs_var", 3, 0.3), pm.InverseGamma("level_var", 3, 0.1)
        level = pm.GaussianRandomWalk("level", sigma=level_var**0.5, init_dist=pm.Normal.dist(9, 2), shape=len(y))
        distribution("y", level, tau=1 / obs_var, observed=y.to_numpy())
    return model


def assert_same_mean(draws, others):
    assert_mean(draws, np.asarray(others).mean(axis=(0, 1)), standard_error(np.asarray(others)))


@pytest.fixture(scope="module", params=[from_factory, by_hand])
def fits(request):
    """The log-normal model with its result, and then the normal model of the logarithms with its."""
    models = [request.param(Y, in_logs) for in_logs in (False, True)]
    return models[0], fit(models[0], 1000), models[1], fit(models[1], 1000)


def test_the_steps_and_the_posterior_are_those_of_the_logarithms(fits):
    model, idata, log_model, log_idata = fits
    assert steps_of(model) == steps_of(log_model) and steps_of(model)["y_unobserved"] == "MissingValues"
    for name in ("level", "obs_var", "level_var"):
        assert_same_mean(idata.posterior[name], log_idata.posterior[name])
    for power in (1, 2):
        imputed = np.log(idata.posterior["y"][..., GAPS]), log_idata.posterior["y"][..., GAPS]
        assert_same_mean(*((draws - np.log(WHOLE.to_numpy()[GAPS])) ** power for draws in imputed))


def test_forecasts_are_in_the_units_of_the_data(fits):
    model, idata, log_model, log_idata = fits
    found = np.log(pml.forecast(idata, 4, model=model, random_seed=1).predictions["y"])
    expected = pml.forecast(log_idata, 4, model=log_model, random_seed=2).predictions["y"]
    for power in (1, 2):
        assert_same_mean((found - expected.mean()) ** power, (expected - expected.mean()) ** power)


def test_scores_have_the_jacobian(fits):
    model, idata, log_model, log_idata = fits
    found, expected = (pml.log_evidence(i, model=m, random_seed=1) for m, i in [fits[:2], fits[2:]])
    assert abs(found.value - expected.value + np.log(Y).sum()) < LIMIT * np.hypot(found.se, expected.se)
    found, expected = pml.one_step_ahead(idata, model=model), pml.one_step_ahead(log_idata, model=log_model)
    logs = np.log(Y.dropna().to_numpy())
    assert_same_mean(found.log_likelihood["y_observed"] + logs, expected.log_likelihood["y_observed"])


def test_steps_picked_by_hand_work_beside_metropolis(fits):
    model, expected = fits[0], fits[3].posterior
    with model:
        paths = [rv for rv in model.free_RVs if rv.name in ("level", "trend", "seasonal")]
        steps = [pml.FFBS(paths), pml.MissingValues(model["y_unobserved"]), pm.Metropolis(model["obs_var"])]
    assert_same_mean(fit(model, 1000, step=steps, cores=1).posterior["level"], expected["level"])


def test_without_noise_a_gap_is_a_brownian_bridge_of_the_logarithms():
    model = pml.models.structural(Y, slope=False, family="lognormal", obs_var=0, level_var=0.08)
    imputed = np.log(fit(model, 1000).posterior["y"][..., 20])
    assert_moments(imputed, np.log(Y.iloc[[19, 21]]).mean(), 0.2)


def test_a_missing_value_on_which_other_data_depend_is_conditioned_on_them():
    with pm.Model() as model:
        y = pm.LogNormal("y", pm.Normal("mu", 0, 1), 1, observed=np.array([np.e, np.nan]))
        pm.Normal("z", pm.math.log(y[1]), 1, observed=3.0)
    # Before z, log y[1] is N(1 / 2, 3 / 2).
    assert_moments(np.log(fit(model).posterior["y"][..., 1]), 2.0, np.sqrt(0.6))


def test_a_backtest_scores_a_skewed_forecast_by_its_density():
    fixed = {"level_var": 0, "initial_level": pm.Normal.dist(6, 1e-3), "obs_var": 4.0}
    build = partial(pml.models.structural, slope=False, family="lognormal", **fixed)
    options = {"draws": 1000, "tune": 50, "cores": 1, "random_seed": 1} | QUIET
    table = pml.backtest(build, Y, start=40, steps=7, every=9, **options)
    # A kernel estimate from 10,000 draws has a standard error of 0.03.
    np.testing.assert_allclose(table["log_score"], stats.lognorm(2, scale=np.exp(6)).logpdf(Y.iloc[40:47]), atol=0.12)


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_a_value_that_is_not_positive_is_named(value):
    y = WHOLE.mask(WHOLE.index == "2011Q2", value)
    with pytest.raises(ValueError, match=f"y is {value:g} at .*2011Q2.*positive. Make it NaN"):
        from_factory(y, in_logs=False, closures=False)
    with pytest.raises(ValueError, match=f"'y' has the value {value:g} at position 5, but a log-normal is positive"):
        fit(by_hand(y, in_logs=False))


def test_the_relative_effect_is_a_share_of_the_counterfactual():
    rng = np.random.default_rng(0)
    control = rng.normal(size=100).cumsum() * 0.2
    y = np.exp(7 + control + 0.05 * rng.normal(size=100)) * np.where(np.arange(100) < 80, 1, 0.7)
    result = pml.impact(y, control, start=80, family="lognormal", random_seed=1, **QUIET)
    relative = pml.impact_summary(result, 0.99).loc["relative"]
    assert -0.45 < relative["lower"] < -0.3 < relative["upper"] < -0.15
    assert_mean(np.log(result.posterior_predictive["y"] / y[:80]).mean("time"), 0.0, 0.05 / np.sqrt(80))


def test_a_counterfactual_too_skewed_for_a_mean_is_summarised_by_medians():
    options = {"slope": False, "obs_var": 0.1, "level_var": 3.0, "draws": 500, "random_seed": 1} | QUIET
    result = pml.impact(WHOLE, start="2018", family="lognormal", **options)
    with pytest.warns(UserWarning, match="hold medians"):
        table = pml.impact_summary(result)
    assert table.loc["cumulative", "predicted"] == pytest.approx(result.predictions["y"].sum("time").median())
    assert (table["lower"] < table["mean"]).all() and (table["mean"] < table["upper"]).all()
