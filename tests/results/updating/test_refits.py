"""`update` gives the posterior of a new fit, and works for every factory, also from a file."""

import json
from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_latent as pml
from pymc_latent.models._scope import factory_calls
from pymc_latent.results import rebuilding
from pymc_latent.results.updating.rows import BY_ROW
from pymc_latent.sampling.warm_start import TUNING_ATTRIBUTE
from pymc_latent.storing.calls import repeatable_calls
from pymc_latent.storing.description import graph_digest
from tests.models.factory_cases import NOISE, WALK, N
from tests.models.option_cases import CALLS
from tests.support.checks import QUIET, assert_moments, fit, grid_moments, midpoints

DEFAULT = {"random_seed": 1, "cores": 1, "progressbar": False}
TAILS = stats.t.rvs(4, size=110, random_state=0)


def location_and_scale(y, offset=0):
    with pm.Model() as model:
        pm.Cauchy("y", pm.Laplace("centre", 0, 30) + offset, pm.HalfNormal("scale", 3), observed=y)
    return model


def assert_exact(idata, y):
    def log_density(centre, scale):
        prior = stats.laplace.logpdf(centre, 0, 30) + stats.halfnorm.logpdf(scale, 0, 3)
        return prior + stats.cauchy.logpdf(y, centre[..., None], scale[..., None]).sum(axis=-1)

    exact = grid_moments(log_density, np.median(y) + midpoints(-1, 1, 100), midpoints(0.2, 2, 100))
    for name, moments in zip(("centre", "scale"), exact, strict=True):
        assert_moments(idata.posterior[name], *moments)


@pytest.fixture(scope="module")
def earlier():
    return pml.sample(model=location_and_scale(TAILS[:100]), **DEFAULT)


@pytest.mark.filterwarnings("error::pymc_latent.ConvergenceWarning")
def test_a_refit_keeps_the_tuning_and_has_the_new_posterior(earlier):
    y = np.r_[TAILS[:100], TAILS[100:].clip(-1, 1) + 0.5]
    new = pml.update(earlier, model=location_and_scale(y), **DEFAULT)
    assert_exact(new, y)
    assert new.posterior.attrs["tuning_steps"] < 500 and new.posterior.sizes["draw"] == 1000
    assert new.posterior.attrs[TUNING_ATTRIBUTE] == earlier.posterior.attrs[TUNING_ATTRIBUTE]
    xr.testing.assert_equal(
        new.posterior["scale"],
        pml.update(earlier, model=location_and_scale(y), **DEFAULT | {"cores": 2}).posterior["scale"],
    )


@pytest.mark.filterwarnings("error::pymc_latent.ConvergenceWarning")
def test_a_refit_follows_a_posterior_that_has_moved_far(earlier):
    assert_exact(pml.update(earlier, model=location_and_scale(TAILS, offset=-400), **DEFAULT), TAILS + 400)


def test_after_a_break_a_refit_is_a_new_fit(earlier):
    model = location_and_scale(np.r_[TAILS[:100], 30.0, -25.0])
    new, fresh = pml.update(earlier, model=model, **DEFAULT), pml.sample(model=model, **DEFAULT)
    xr.testing.assert_equal(new.posterior["scale"], fresh.posterior["scale"])


@pytest.mark.parametrize("damage", [lambda text: text[:-9], lambda text: text.replace('"release":"', '"release":"9')])
def test_tuning_that_cannot_be_trusted_is_learnt_again(earlier, damage):
    old = earlier.copy()
    old.posterior.attrs[TUNING_ATTRIBUTE] = damage(old.posterior.attrs[TUNING_ATTRIBUTE])
    assert pml.update(old, model=location_and_scale(TAILS), **DEFAULT).posterior.attrs["tuning_steps"] >= 1000


def test_a_refit_takes_steps_picked_by_hand(earlier):
    with location_and_scale(TAILS) as model:
        new = pml.update(earlier, step=pm.Metropolis([model["scale"]]), **DEFAULT)
    assert json.loads(new.posterior.attrs["steps"])["scale"] == "Metropolis"
    assert_exact(new, TAILS)


def test_chains_start_at_the_last_draws():
    def build(y):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("x", 0, 10) ** 2, 0.1, observed=y)
        return model

    old = fit(build([9.0, 9.1]), 20, chains=3, initvals=[{"x": 3.0}, {"x": -3.0}, {"x": -3.0}])
    with build([9.0, 9.1, 8.9]) as model:
        new = pml.update(old, draws=1, tune=0, step=pm.Metropolis([model["x"]], scaling=1e-9), **DEFAULT | QUIET)
    np.testing.assert_allclose(new.posterior["x"][:, 0], old.posterior["x"][:, -1], atol=1e-6)


@pytest.mark.thorough(quick=["tobit gaps", "volatility lags gaps", "structural poisson gaps", "switching lags gaps"])
@pytest.mark.parametrize("name", CALLS)
def test_every_factory_s_saved_result_is_updated_and_forecast(name, tmp_path):
    whole = CALLS[name]()
    (call,) = repeatable_calls(whole)
    data = {key: x for key, x in call.arguments.items() if key in ("y", *BY_ROW) and np.shape(x)[:1] == (N,)}
    shorter = rebuilding.build([replace(call, arguments=call.arguments | {k: x[:-3] for k, x in data.items()})], {})
    fit(shorter, 20, tune=500, cores=1).to_netcdf(tmp_path / "fit.nc")
    old = az.from_netcdf(tmp_path / "fit.nc")
    rows = {key: x[-3:] for key, x in data.items()} | ({} if rebuilding.stands_alone(old) else {"model": shorter})
    future = {key: x[-2:] for key, x in data.items() if key != "y"} or None

    refitted = pml.update(old, **rows, draws=20, **DEFAULT | QUIET)
    kept = pml.update(old, **rows, refit=False, **DEFAULT | QUIET)
    for variable in old.posterior.data_vars.values():
        if call.dim not in variable.dims and not variable.name.rpartition("::")[-1].startswith("y_"):
            np.testing.assert_allclose(kept.posterior[variable.name], variable, rtol=1e-12)
    for new in (kept, refitted):
        assert all(np.isfinite(values).all() for values in new.posterior.data_vars.values())
        model = rebuilding.model_of(new, whole if "model" in rows else None)
        predictions = pml.forecast(new, 2, X=future, model=model).predictions
        assert np.isfinite(predictions[factory_calls(whole)[0].name_for("y")]).all()
    assert graph_digest(model) == graph_digest(whole)  # so the default priors are those of a new fit


def test_a_loop_of_updates_inside_the_first_model_follows_the_data():
    with pml.models.ar(WALK[:-2], intercept=0, rho=0.5, sigma2=1e-20):
        idata = pml.sample(5, tune=5, **DEFAULT | QUIET)
        for value in WALK[-2:]:
            idata = pml.update(idata, value, refit=False)
            np.testing.assert_allclose(pml.forecast(idata, 1).predictions["y"], 0.5 * value, rtol=1e-6)
    np.testing.assert_array_equal(idata.observed_data["y"], WALK[1:])


def test_several_factories_take_their_rows_by_name():
    with pm.Model() as model:
        pml.models.ar(WALK[:-1], name="a")
        pml.models.local_level(NOISE[:-2], name="b")
    old = fit(model, 10, tune=10)
    new = pml.update(old, {"a": WALK[-1], "b": NOISE[-2:]}, refit=False)
    np.testing.assert_array_equal(new.observed_data["a::y"], WALK[1:])
    assert new.posterior["b::level"].shape[-1] == N
    with pytest.raises(ValueError, match=r"names \['a', 'b'\]"):
        pml.update(old, 1.0)


def test_what_cannot_be_updated_says_how(earlier):
    with pytest.raises(ValueError, match="`model=`"):
        pml.update(earlier, 1.0)
    with pytest.raises(ValueError, match=r"no factory.*on the longer data"):
        pml.update(earlier, 1.0, model=location_and_scale(TAILS[:100]))
    with pytest.raises(ValueError, match="one result"):
        pml.update({"a": earlier}, 1.0)
    with pytest.raises(ValueError, match="Did you mean `draws`"):
        pml.update(earlier, model=location_and_scale(TAILS), refit=False, draw=3)

    model = pml.models.ar(WALK[:-2], rho=2 * pm.Beta.dist(2, 2) - 1)
    once = pml.update(fit(model, 10, tune=10), WALK[-2], model=model, refit=False)
    with pytest.raises(ValueError, match="does not hold the data that were sampled"):
        pml.update(once, WALK[-1], model=model)
