"""A factory's result builds its own model again, from data and plain settings."""

import enum
import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_latent as pml
from pymc_latent._compat import from_groups
from pymc_latent.models._scope import factory_calls
from pymc_latent.results import rebuilding
from pymc_latent.storing.description import ATTRIBUTE, ModelDescription, describe, graph_digest
from pymc_latent.storing.values import from_plain, to_plain
from tests.models.factory_cases import CASES, LINEAR, PANEL, WALK, N, X

QUICK = {"draws": 20, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
QUICK |= {"compute_convergence_checks": False}
DAYS = pd.date_range("2024-03-01", periods=N, tz="Europe/Berlin", name="day")
Colour = enum.Enum("Colour", "RED BLUE")


@pytest.fixture(autouse=True)
def as_in_a_new_process():
    rebuilding._REBUILT.clear()


def through_json(value):
    return from_plain(json.loads(json.dumps(to_plain(value))))


def rebuilt(model):
    description = ModelDescription.read(describe(model, None, None)[ATTRIBUTE])
    return rebuilding.build(description.calls, description.decisions)


@pytest.mark.parametrize("name", CASES)
def test_every_factory_builds_the_same_graph_again(name):
    for model in (CASES[name](), CASES[name](name="a", **CASES[name].fixed)):
        assert graph_digest(rebuilt(model)) == graph_digest(model)
    assert graph_digest(CASES[name](CASES[name].y[::-1])) != graph_digest(CASES[name]())


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        pd.date_range("2024-01-01", periods=5, freq="h", tz="+05:30"),
        pd.date_range(
            "2024-01-01", periods=5, freq=pd.offsets.CustomBusinessDay(holidays=["2024-01-03", "2024-01-10"])
        ),
        pd.date_range("2024-01-15", periods=5, freq=pd.DateOffset(months=1)),
        pd.date_range("2024-01-01", periods=5, freq="2W-TUE"),
        pd.period_range("2000Q1", periods=5, freq="Q-MAR"),
        pd.timedelta_range("1h", periods=5, freq="30min"),
        pd.MultiIndex.from_product([[2000, 2001], ["a", "b"]], names=["year", "half"]),
        pd.Index([1, "b", 2.5, ("c", 1), pd.Timestamp("2020-01-01"), pd.Period("2020-01")]),
        pd.interval_range(0, 3),
    ],
)
def test_labels_keep_their_type_zone_and_frequency(index):
    pd.testing.assert_index_equal(found := through_json(index), index)
    assert getattr(found, "freq", None) == getattr(index, "freq", None)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Gamma.dist(mu=2, sigma=0.3),
        lambda: pm.Exponential.dist(0.1, shape=2),
        lambda: pm.Weibull.dist(0.5, 3.0),
        lambda: pm.HalfStudentT.dist(3, lam=2.0),
        lambda: pm.HalfCauchy.dist(2.0),
        lambda: pm.TruncatedNormal.dist(1, 2, lower=0),
        lambda: pm.Truncated.dist(pm.StudentT.dist(4, mu=0, sigma=2), lower=0.1),
        lambda: pm.MvNormal.dist([0, 1], chol=np.array([[1.0, 0], [0.5, 2]])),
        lambda: pm.Dirichlet.dist([2, 3]),
        pml.LogFlat.dist,
    ],
)
def test_a_plain_prior_keeps_its_density(prior):
    before, after = (pm.logp(dist, [0.3, 0.7]).eval(mode="FAST_COMPILE") for dist in (prior(), through_json(prior())))
    np.testing.assert_allclose(after, before, rtol=1e-6)


def test_a_saved_result_forecasts_as_with_its_model(tmp_path):
    regressors = pd.DataFrame(X, DAYS, [Colour.RED, 7])
    y = pd.Series(WALK, DAYS)
    model = pml.models.structural(y, seasonal=7, X=regressors, obs_var=pm.Gamma.dist(mu=1, sigma=0.5))
    y[:] = 0  # the result holds the data as they were
    idata = pml.sample(model=model, **QUICK)
    idata.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc").isel(draw=slice(5, None))
    found = pml.forecast(loaded, 3, X=X[:3], random_seed=1)
    expected = pml.forecast(idata.isel(draw=slice(5, None)), 3, X=X[:3], random_seed=1, model=model)
    xr.testing.assert_allclose(found["predictions"]["y"], expected["predictions"]["y"])
    assert factory_calls(rebuilding.model_of(found))[0].y.index.equals(DAYS)


def test_other_results_need_no_model():
    model = pml.models.var(pd.DataFrame(PANEL, columns=["a", "b", "c"]))
    idata = pml.sample(model=model, **QUICK)
    xr.testing.assert_allclose(pml.impulse_responses(idata, 3), pml.impulse_responses(idata, 3, model=model))


def test_a_result_from_a_batch_s_folder_needs_no_model(tmp_path):
    def build(y):
        return pml.models.tobit(y, X)

    y, options = np.maximum(LINEAR, 0), {"draws": 200, "tune": 200, "progressbar": False, "random_seed": 1}
    pml.sample_many(build, {"a": y}, folder=tmp_path, compute_convergence_checks=False, **options)
    idata, model = pml.load_many(tmp_path)["a"], build(y)
    imputed = [pml.impute_censored(idata, model=each, random_seed=1) for each in (None, model)]
    xr.testing.assert_allclose(*(each.posterior["y_uncensored"] for each in imputed))
    evidence = [pml.log_evidence(idata, model=each, random_seed=1).value for each in (None, model)]
    np.testing.assert_allclose(*evidence)
    assert pml.update(idata, 0.0, X[0], refit=False).observed_data["y"].shape == (N + 1,)


def test_long_data_are_saved_whole(tmp_path):
    y = pd.Series(np.random.default_rng(0).normal(size=50_000), pd.date_range("2020", periods=50_000, freq="h"))
    text = describe(pml.models.ar(y), None, None)[ATTRIBUTE]
    from_groups({"posterior": xr.Dataset({"x": ("draw", [1.0])}, attrs={ATTRIBUTE: text})}).to_netcdf(
        tmp_path / "fit.nc"
    )
    (call,) = rebuilding.description_of(az.from_netcdf(tmp_path / "fit.nc")).calls
    pd.testing.assert_series_equal(call.arguments["y"], y)


def with_potential():
    with pml.models.regression(LINEAR, X) as model:
        pm.Potential("penalty", -(model["intercept"] ** 2))
    return model


def with_new_data():
    with pml.models.structural(np.arange(N), slope=False, family="poisson", exposure=np.full(N, 2.0)) as model:
        pm.set_data({"exposure": np.ones(N)})
    return model


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (with_potential, "'penalty', which no factory declared"),
        (with_new_data, "'exposure' were set after"),
        (lambda: pml.models.ar(WALK, rho=2 * pm.Beta.dist(2, 2) - 1), "`rho` of `ar` is an expression"),
        (lambda: pml.models.ar(WALK).copy(), "not from a copy"),
    ],
)
def test_a_model_that_its_settings_do_not_build_is_asked_for(build, reason):
    idata = pml.sample(model=build(), **QUICK)
    with pytest.raises(ValueError, match=f"{reason}.*`model=`"):
        pml.forecast(idata, 2)


def test_a_changed_default_prior_is_reported(monkeypatch):
    idata = pml.sample(model=pml.models.ar(WALK), **QUICK)
    monkeypatch.setattr("pymc_latent.models._defaults.LAG_SCALE", 3.0)
    with pytest.warns(UserWarning, match="gives 'rho' another prior"):
        pml.forecast(idata, 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"factory":"ar"', '"factory":"__builtins__"', "no factory"),
        ('"HalfNormal"', '"CustomDist"', "not a distribution"),
        ('"<f8"', '"O"', "an array has the type"),
        ('{"array"', '{"pickle"', "not a kind of value"),
        ('"format":1', '"format":2', "later release"),
    ],
)
def test_stored_settings_can_name_only_listed_things(old, new, message):
    text = describe(pml.models.ar(WALK, sigma2=pm.HalfNormal.dist(3.0)), None, None)[ATTRIBUTE]
    with pytest.raises(ValueError, match=message):
        rebuilding.model_of(xr.Dataset(attrs={ATTRIBUTE: text.replace(old, new)}))
