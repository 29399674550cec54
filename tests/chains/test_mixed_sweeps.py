"""Our steps beside Python's: one call for consecutive ones, data that a step sets, users' steps, and named stats."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pymc.step_methods.arraystep import ArrayStep, ArrayStepShared
from pymc.step_methods.compound import BlockedStep, CompoundStep
from scipy import stats

import pymc_latent as pml
from pymc_latent._compat import to_groups
from pymc_latent.chains.python import PythonChain, PythonSweep
from pymc_latent.kernels.moves.metric import FitMetric
from pymc_latent.reading.model import Structure
from pymc_latent.steps.stepping import PointStepper
from tests.support.checks import QUIET, assert_moments, fit, fit_with_pymc

Y = np.array([0.9, 1.7, 0.4, 1.1])


@pytest.fixture(autouse=True)
def python_only():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture
def count(monkeypatch):
    """`count(cls, name)` returns a list that gains an entry whenever that method is called."""

    def counted(cls, name):
        calls, method = [], getattr(cls, name)
        monkeypatch.setattr(cls, name, lambda *args, **kwargs: calls.append(1) or method(*args, **kwargs))
        return calls

    return counted


class Sets(BlockedStep):
    """Calls `change(point, rng)`, which sets data, and moves no variable."""

    def __new__(cls, change):
        return super().__new__(cls, [change])

    def __init__(self, change):
        self.vars, self.change = [], change

    def __getnewargs_ex__(self):
        return (self.change,), {}

    def step(self, point):
        self.change(point, self.rng)
        return point, [{}]


def regression():
    with pm.Model() as model:
        mu, s2, b = pm.Normal("mu"), pm.InverseGamma("s2", 3, 2), pm.Logistic("b")
        pm.Normal("y", mu + b * np.arange(4), pt.sqrt(s2), observed=Y)
    return model, pml.ConjugateNormal([mu], model), pml.ConjugateVariance([s2], model), pm.Metropolis([b], model=model)


def test_consecutive_steps_share_one_call_and_keep_their_own_stats(count):
    (model, normal, variance, metropolis), calls = regression(), count(PointStepper, "step")
    options = {"draws": 6, "tune": 4, "chains": 1}
    nested = CompoundStep([CompoundStep([metropolis, normal]), variance])
    for run, each_sweep in [
        (lambda: fit(model, step=nested, **options), 1),
        (lambda: fit(model, step=nested, callback=lambda **_: None, **options), 1),
        (lambda: fit_with_pymc(model, pml.assign_steps(model, metropolis), **options), 1),
        (lambda: fit(model, step=[normal, metropolis, variance], **options), 2),
    ]:
        calls.clear()
        assert run().sample_stats["accepted"].shape == (1, 6, 3)
        assert len(calls) == 10 * each_sweep


def test_draws_stored_in_batches_are_those_that_pymc_stores_one_by_one():
    model, normal, variance, metropolis = regression()
    with model:
        pm.Deterministic("twice", 2 * model["s2"])
        steps = [normal, variance, metropolis, pml.CompiledNUTS([pm.Normal("z")]), normal]
    ours, pymcs = (
        to_groups(fit(model, 70, tune=5, thin=2, chains=1, step=steps, **options))
        for options in ({}, {"callback": lambda **_: None})
    )
    for group in ("posterior", "sample_stats"):
        for name in pymcs[group].data_vars:
            np.testing.assert_array_equal(ours[group][name], pymcs[group][name], err_msg=name)


def test_a_users_step_may_keep_its_points():
    kept = []
    model, step = with_users_step(Plain, returns=lambda point: kept.append(point) or (point, []))
    draws = fit(model, 60, tune=0, chains=1, step=step).posterior["child"][0]
    np.testing.assert_array_equal([point["child"] for point in kept[1:]], draws[:-1])


def test_a_subclass_that_overrides_step_is_still_called():
    class Counting(pml.ConjugateNormal):
        calls = 0

        def step(self, point):
            Counting.calls += 1
            return super().step(point)

    model, _, variance, metropolis = regression()
    fit(model, 6, tune=4, chains=1, step=[metropolis, Counting([model["mu"]], model), variance])
    assert Counting.calls == 10


def test_longer_tuning_refits_the_metric_beside_a_python_step(count):
    with pm.Model() as model:
        steps = [Sets(lambda *_: None), pml.CompiledNUTS([pm.Normal("x", shape=2)])]
    start, fits = model.initial_point(), count(FitMetric, "run")
    sweep = PythonSweep(model, steps, dict, start)
    chain = PythonChain(sweep, start, np.random.default_rng(1), 100, sweep.one_draw.allocate(1))
    chain.skip(100)
    fits.clear()
    chain.prolong_tuning(400)
    chain.skip(300)
    assert fits


# A step that redraws the observations from the model leaves the prior invariant (Geweke 2004).


@pytest.mark.parametrize("method", [pml.ConjugateNormal, pml.CompiledMetropolis, pml.CompiledNUTS])
@pytest.mark.parametrize("driver", ["ours", "pymc"])
def test_observations_that_a_step_redraws_are_seen_with_one_more_reading(method, driver, count):
    with pm.Model() as model:
        mu, y = pm.Normal("mu", 1, 1), pm.Data("data", np.zeros(2))
        pm.Normal("y", mu, 1, observed=y)
        steps = [Sets(lambda point, rng: y.set_value(rng.normal(point["mu"], 1, 2))), method([mu])]
    readings = count(Structure, "__init__")
    result = fit(model, step=steps, chains=1) if driver == "ours" else fit_with_pymc(model, steps, 4000)
    assert_moments(result.posterior["mu"], 1, 1)
    assert len(readings) == 1


def test_a_path_and_its_variances_follow_redrawn_observations(count):
    with pm.Model() as model:
        V, W = pm.InverseGamma("V", 6, 5), pm.InverseGamma("W", 6, 5)
        x = pm.GaussianRandomWalk("x", sigma=pt.sqrt(W), init_dist=pm.Normal.dist(), shape=4)
        pm.StudentT("y", nu=5, mu=x, sigma=3 * pt.sqrt(V), observed=pm.Data("data", np.zeros(4)))

        def redraw(point, rng):
            pm.set_data({"data": point["x"] + 3 * np.exp(point["V_log__"] / 2) * rng.standard_t(5, 4)}, model=model)

        steps = pml.assign_steps(step=Sets(redraw))
    readings = count(Structure, "__init__")
    posterior, law = fit(model, 6000, step=steps, chains=1).posterior, stats.loggamma(6)
    assert len(readings) == 1
    assert_moments(posterior["x"], 0, np.sqrt(np.arange(1, 5)))
    for name in "VW":
        assert_moments(np.log(5 / posterior[name]), law.mean(), law.std())


def test_data_in_every_role_are_seen_whatever_value_they_began_with(count):
    """The regressor begins at zero, where the likelihood is free of the coefficient."""
    with pm.Model() as model:
        x, centre, sd, shift = pm.Data("x", 0 * Y), pm.Data("c", 0.0), pm.Data("sd", 1.0), pm.Data("shift", 0)
        b = pm.Normal("b", centre, sd)
        pm.Normal("y", b * x + shift, 1, observed=Y)
        precision = sd**-2 + (x**2).sum()
        pm.Deterministic("z", (b - (centre / sd**2 + (x * (Y - shift)).sum()) / precision) * pt.sqrt(precision))

        def change(_, rng):
            pm.set_data({"x": rng.normal(size=4), "c": rng.normal(), "sd": rng.uniform(0.3, 3)}, model=model)
            shift.set_value(np.asarray(rng.integers(-3, 4), shift.dtype))

        steps = [Sets(change), pml.ConjugateNormal([b])]
    readings = count(Structure, "__init__")
    assert_moments(fit(model, 1000, tune=0, step=steps, chains=1).posterior["z"], 0, 1)
    assert len(readings) <= 2  # one more if `shift` first draws the value that it had


def test_a_stated_conditional_follows_data_of_its_own_and_those_beside_a_path_of_shocks(count):
    with pm.Model() as model:
        mu, y, total = pm.Normal("mu"), pm.Data("data", np.zeros(8)), pytensor.shared(0.0)
        shocks = pm.Normal("shocks", shape=8)
        pm.Normal("y", pt.cumsum(shocks + mu), 4, observed=y)
        time = np.arange(1.0, 9)
        precision = 1 + time @ time / 16
        mean = ((total + y @ time) / 2 - pt.cumsum(shocks) @ time) / 16 / precision

        def redraw(point, rng):
            y.set_value(rng.normal(np.cumsum(point["shocks"] + point["mu"]), 4))
            total.set_value(y.get_value() @ time)

        steps = pml.assign_steps(step=[Sets(redraw), pml.Gibbs(mu, pm.Normal.dist(mean, tau=precision))])
    readings = count(Structure, "__init__")
    assert_moments(fit(model, 12_000, step=steps, chains=1).posterior["mu"], 0, 1)
    assert len(readings) == 1


@pytest.mark.parametrize("driver", ["ours", "pymc"])
@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_missing_values_follow_data_that_the_last_steps_variables_do_not_meet(driver):
    with pm.Model() as model:
        shift, tau2 = pm.Data("shift", 0.0), pm.InverseGamma("tau2", 3, 2)
        beta, sigma = pm.Normal("beta", 0, pt.sqrt(tau2)), pm.LogNormal("sigma", 0, 0.1)
        y = pm.Normal("y", beta + shift * np.array([0, 0, 1]), sigma, observed=np.array([0.9, 1.7, np.nan]))
        pm.Deterministic("z", (y[2] - beta - shift) / sigma)
        steps = [Sets(lambda _, rng: shift.set_value(rng.normal(5))), pml.ConjugateNormal([beta])]
        last = [pm.Metropolis([sigma]), pml.ConjugateVariance([tau2])]
        *_, missing = pml.assign_steps(step=[*steps, *last]).methods
    order = [*steps, missing, *last]
    result = fit(model, 500, tune=0, step=order, chains=1) if driver == "ours" else fit_with_pymc(model, order, 500)
    assert_moments(result.posterior["z"], 0, 1)


def test_an_array_that_is_edited_in_place_is_seen():
    with pm.Model() as model:
        centre = pytensor.shared(np.zeros(1))
        mu = pm.Normal("mu", centre, 1e-3)
        steps = [Sets(lambda *_: centre.get_value(borrow=True).__iadd__(1)), pml.ConjugateNormal([mu])]
    draws = fit(model, 20, tune=0, cores=1, step=steps).posterior["mu"][..., 0]
    np.testing.assert_allclose(draws, [np.arange(1, 21)] * 2, atol=0.01)


def test_a_moving_constraint_raises_no_false_alarm():
    with pm.Model() as model:
        low, x = pm.Data("low", -1.0), pm.Normal("x")
        pm.Potential("above", pt.switch(x > low, 0, -np.inf))
        # A slice sampler for the density φ(x) exp(x), which is N(1, 1).
        slice_level = Sets(lambda point, rng: low.set_value(point["x"] - rng.exponential()))
        steps = [slice_level, pml.CompiledMetropolis([x])]
    assert_moments(fit(model, step=steps, cores=1).posterior["x"], 1, 1)


def test_data_that_our_steps_do_not_use_are_ignored(count):
    with pm.Model() as model:
        other = pm.Data("other", np.zeros(1))
        mu, free = pm.Normal("mu"), pm.Normal("free", other.sum())
        grows = Sets(lambda *_: other.set_value(np.r_[other.get_value(), 0.0]))
        steps = [grows, pm.Metropolis([free]), pml.ConjugateNormal([mu])]
    readings = count(Structure, "__init__")
    fit(model, 10, tune=0, cores=1, step=steps)
    assert not readings


@pytest.mark.parametrize("change", ["shape", "structure"])
def test_data_that_cannot_be_inputs_are_read_after_each_change(change, caplog):
    with pm.Model() as model:
        mu, data = pm.Normal("mu", 0, 100), pm.Data("data", np.ones(1))
        if change == "shape":
            pm.Normal("y", mu, 1e-3, observed=data)
            values = (np.full(k, float(k)) for k in range(1, 6))
        else:  # linear in mu only while the data are positive
            pm.Normal("y", pt.switch(data > 0, mu - data, mu**3), 1e-3, observed=[0.0])
            values = (np.full(1, float(k)) for k in range(1, 6))
        steps = [Sets(lambda *_: data.set_value(next(values))), pml.ConjugateNormal([mu])]
    with caplog.at_level(logging.INFO, "pymc"):
        draws = fit(model, 5, tune=0, chains=1, step=steps).posterior["mu"]
    np.testing.assert_allclose(draws[0], np.arange(1, 6), atol=0.01)
    assert sum("read again whenever a step sets 'data'" in message for message in caplog.messages) == 1


def test_an_assigned_step_that_new_data_rule_out_says_to_assign_again():
    with pm.Model() as model:
        mu, data = pm.Normal("mu"), pm.Data("data", 1.0)
        pm.Normal("y", pt.switch(data > 0, mu, mu**3), observed=[0.0])
        steps = pml.assign_steps()
        data.set_value(-1.0)
    with pytest.raises(ValueError, match=r"(?s)ConjugateNormal cannot draw 'mu'.*call `pml.assign_steps` again"):
        fit(model, 5, chains=1, step=steps)


def test_data_are_followed_if_a_wrapper_on_one_of_pymcs_steps_sets_them():
    with pm.Model() as model:
        mu, data = pm.Normal("mu", 0, 1e3), pm.Data("data", np.zeros(1))
        pm.Normal("y", mu, 1e-3, observed=data)
        metropolis = pm.Metropolis([pm.Normal("x")])
    plain = metropolis.step
    metropolis.step = lambda point: data.set_value(data.get_value() + 1) or plain(point)
    draws = fit(model, 20, tune=0, chains=1, step=metropolis).posterior["mu"][0]
    np.testing.assert_allclose(draws, np.arange(1, 21), atol=0.01)


def test_a_nan_that_a_step_sets_is_named():
    with pm.Model() as model:
        mu, data, values = pm.Normal("mu"), pm.Data("data", Y), iter([Y + 1, Y + 2, np.r_[Y[:3], np.nan]])
        pm.Normal("y", mu, observed=data)
        steps = [Sets(lambda *_: pm.set_data({"data": next(values)}, model=model)), pml.CompiledMetropolis([mu])]
    with pytest.raises(ValueError, match="data of 'y' are nan at position 3"):
        fit(model, 5, tune=0, chains=1, step=steps)


@pytest.mark.parametrize("container", [lambda x: pm.Data("data", x), pytensor.shared])
def test_chains_do_not_share_the_data_that_they_set(container):
    with pm.Model() as model:
        mu, s2, data = pm.Normal("mu"), pm.InverseGamma("s2", 3, 2), container(Y)
        pm.Normal("y", mu, pt.sqrt(s2), observed=data)
        walk = Sets(lambda _, rng: data.set_value(data.get_value() + rng.normal(size=4) * (rng.random() < 0.5)))
    expected, *others = (
        fit(model, 20, tune=5, chains=3, step=walk, **options)
        for options in ({"cores": 1}, {"cores": 2}, {"cores": 1, "callback": lambda **_: None})
    )
    for result in others:
        np.testing.assert_array_equal(result.posterior["mu"], expected.posterior["mu"])
    for result in (expected, *others):
        np.testing.assert_array_equal(result.observed_data["y"], Y)
    np.testing.assert_array_equal(data.get_value(), Y)


@pytest.mark.parametrize("options", [{}, {"callback": lambda **_: None}])
@pytest.mark.parametrize("place", ["density", "conditional", "region"])
def test_data_outside_the_models_graph_start_afresh_in_each_chain_and_are_put_back(place, options):
    data, seen = pytensor.shared(0.0), []
    with pm.Model() as model:
        if place == "density":
            step = pm.Metropolis([pm.CustomDist("x", logp=lambda x: -((x - data) ** 2))])
        elif place == "conditional":
            step = pml.Gibbs(pm.Normal("x"), pm.Normal.dist(pt.minimum(data, 0), 1))
        else:
            step = pml.RestrictedGibbs([pm.Metropolis([pm.Normal("x")])], model["x"] < 50 + data)

    def change(*_):
        seen.append(float(data.get_value()))
        data.set_value(seen[-1] + 1)

    with model:
        fit(model, 3, tune=0, chains=2, cores=1, step=[step, Sets(change)], **options)
    assert sorted(seen) == [0, 0, 1, 1, 2, 2]
    assert data.get_value() == 0


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("place", ["step", "callback"])
def test_data_are_put_back_when_pymcs_loop_ends_early(place, error):
    with pm.Model() as model:
        data = pm.Data("data", Y)
        pm.Normal("y", pm.Normal("mu"), observed=data)

    def stop(where):
        if where == place and data.get_value()[0] > Y[0] + 3.5:
            raise error

    def change(*_):
        data.set_value(data.get_value() + 1)
        stop("step")

    try:
        with model:
            result = fit(model, 9, tune=0, chains=1, step=Sets(change), callback=lambda **_: stop("callback"))
    except ZeroDivisionError as raised:
        result = raised.idata
    np.testing.assert_array_equal(data.get_value(), Y)
    np.testing.assert_array_equal(result.observed_data["y"], Y)


# Each of these steps draws `free` from its prior.


class Plain(BlockedStep):
    def __init__(self, vars, returns=lambda point: (point, [])):
        self.vars, self.returns = vars, returns

    def step(self, point):
        return self.returns(point | {"free": self.rng.normal()})


class InPlace(Plain):
    def step(self, point):
        point["free"] = np.asarray(point["free"])
        point["free"][...] = self.rng.normal()
        return point, [{}]


class OnArrays(ArrayStep):
    def __init__(self, vars):
        super().__init__(vars, [])

    def astep(self, _):
        return self.rng.normal(size=1), []


class OnSharedArrays(ArrayStepShared):
    def __init__(self, vars):
        model = pm.modelcontext(None)
        super().__init__(vars, pm.pytensorf.make_shared_replacements(model.initial_point(), vars, model))

    astep = OnArrays.astep


def with_users_step(method, **keywords):
    with pm.Model() as model:
        free = pm.Normal("free")
        pm.Normal("child", free, 1)
        pm.Gamma("scale", 2, 1)
        return model, method([model.rvs_to_values[free]], **keywords)


@pytest.mark.parametrize("method", [Plain, InPlace, OnArrays, OnSharedArrays])
def test_a_users_plain_step_runs_beside_ours(method):
    model, step = with_users_step(method)
    for result in (fit(model, 500, cores=1, step=step), fit_with_pymc(model, pml.assign_steps(model, step), 1000)):
        assert_moments(result.posterior["child"] - result.posterior["free"], 0, 1)
        assert_moments(result.posterior["free"], 0, 1)
        assert (result.sample_stats["accepted"][..., 0] == 1).all()


@pytest.mark.parametrize(
    ("returns", "error", "message"),
    [
        (lambda point: point, TypeError, "Plain for 'free' must return the new point and a list"),
        (lambda point: (point, {}), TypeError, "a list with one dict of stats"),
        (lambda point: (point, [None]), TypeError, "a list with one dict of stats"),
        (lambda point: ({"free": 0.0}, []), ValueError, "Plain for 'free' returned a point without 'child'"),
        (lambda point: (point | {"free": np.nan}, []), SamplingError, "Plain for 'free' returned NaN"),
        (lambda point: 1 / 0, ZeroDivisionError, "raised by Plain for 'free'"),
    ],
)
def test_a_fault_in_a_users_step_is_named(returns, error, message):
    model, step = with_users_step(Plain, returns=returns)
    with pytest.raises(error, match=message):
        fit(model, 5, cores=1, step=step)


def test_a_users_step_that_sets_the_untransformed_name_is_told_the_right_one():
    with pm.Model() as model:
        step = Plain([model.rvs_to_values[pm.Exponential("v")]], returns=lambda point: (point | {"v": 2.0}, []))
    with pytest.raises(ValueError, match=r"put 'v' in the point.*as 'v_log__'"):
        fit(model, 5, cores=1, step=step)


def test_a_users_step_on_a_random_variable_is_told_to_use_the_value_variable():
    with pm.Model() as model, pytest.raises(ValueError, match=r"must be value variables.*rvs_to_values\[free\]"):
        fit(model, 5, step=Plain([pm.Normal("free")]))


def test_the_log_says_once_which_of_our_steps_could_replace_pymcs(caplog):
    with pm.Model() as model:
        mu, k = pm.Normal("mu"), pm.Poisson("k", 3)
        pm.Normal("y", mu + k, observed=Y)
        steps = [pm.Metropolis([mu]), pm.Metropolis([k])]
    with caplog.at_level(logging.INFO, "pymc"):
        fit(model, 5, tune=0, cores=1, step=steps)
        fit(model, 5, tune=0, cores=1, step=steps, quiet=True)
        fit(model, 5, tune=0, cores=1, step=steps[1:])
    (message,) = (message for message in caplog.messages if "could replace" in message)
    assert message.startswith(
        "ConjugateNormal could replace PyMC's Metropolis for 'mu'; Gibbs could replace PyMC's Metropolis for 'k'. "
    )


def test_sample_does_not_repeat_what_assign_steps_has_logged(caplog):
    model, *_, metropolis = regression()
    with caplog.at_level(logging.INFO, "pymc"):
        fit(model, 5, tune=0, cores=1, step=pml.assign_steps(model, metropolis))
    assert sum("could replace" in message for message in caplog.messages) == 1


@pytest.mark.parametrize("options", [{}, {"callback": lambda **_: None}])
def test_stats_name_their_steps_and_keep_their_positions(options, tmp_path):
    model, normal, variance, metropolis = regression()
    steps = [normal, metropolis, variance, normal]
    result = fit(model, 30, tune=5, cores=1, step=steps, discard_tuned_samples=False, **options)
    result.to_netcdf(tmp_path / "fit.nc")
    labels = ["ConjugateNormal: [mu]", "Metropolis: [b]", "ConjugateVariance: [s2]", "ConjugateNormal: [mu] (2)"]
    for groups in map(to_groups, (result, az.from_netcdf(tmp_path / "fit.nc"))):
        found, accepted = groups["sample_stats"], groups["sample_stats"]["accepted"]
        assert found["accepted_step"].to_numpy().tolist() == labels
        assert groups["warmup_sample_stats"]["accepted_step"].to_numpy().tolist() == labels
        assert found["rejected_non_finite_step"].to_numpy().tolist() == [labels[0], *labels[2:]]
        by_name = accepted.set_xindex("accepted_step").sel(accepted_step="Metropolis: [b]")
        assert by_name.mean() < 1
        for by_position in (accepted.sel(accepted_dim_0=1), accepted.isel(accepted_dim_0=1), accepted[..., 1]):
            np.testing.assert_array_equal(by_position, by_name)


def test_stats_name_the_steps_that_pymc_chose():
    with pm.Model() as model:
        pm.Normal("y", pm.DiscreteWeibull("j", 0.9, 1.5) + pm.DiscreteWeibull("k", 0.9, 1.5), 1, observed=Y + 7)
    labels = fit(model, 5, tune=0, cores=1).sample_stats["accepted_step"]
    assert labels.to_numpy().tolist() == ["Metropolis: [j]", "Metropolis: [k]"]


def test_a_batch_stores_the_names_of_its_steps(tmp_path):
    def build(y):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu"), pt.sqrt(pm.InverseGamma("s2", 3, 2)), observed=y)
        return model

    for _ in range(2):  # the second call reads what the first has stored
        batch = pml.sample_many(build, {"a": Y, "b": -Y}, draws=10, random_seed=1, folder=tmp_path, **QUIET)
        labels = batch["b"].sample_stats["accepted_step"].to_numpy().tolist()
        assert labels == ["ConjugateNormal: [mu]", "ConjugateVariance: [s2]"]
