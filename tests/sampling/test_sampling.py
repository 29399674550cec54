"""What `pml.sample` and the steps promise about streams, processes, data and results."""

import _thread
import logging
import re
import threading
import time
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.step_methods.compound import CompoundStep
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

import pymc_latent as pml
from cases.references import oil_returns, volatility
from pymc_latent._compat import to_groups
from pymc_latent.sampling.chains import Chains
from tests.support.checks import assert_moments, fit, fit_with_pymc
from tests.support.compiling import compilations

Y = np.array([0.9, 1.7, 0.4, 1.1])


def conjugate():
    with pm.Model(coords={"row": list("abcd")}) as model:
        mu, s2 = pm.Normal("mu", 0, 1), pm.InverseGamma("s2", 3, 2)
        mean = pm.Deterministic("mean", mu * pm.Data("x", np.ones(4), dims="row"), dims="row")
        pm.Normal("y", mean, pt.sqrt(s2), observed=Y, dims="row")
    return model


def changeable():
    with pm.Model() as model:
        y = pm.Data("data", Y)
        pm.Normal("y", pm.Normal("mu", 0, 1), 1, observed=y, shape=y.shape)
    return model


@pytest.mark.parametrize("driver", ["compiled", "pymc"])
@pytest.mark.parametrize("build", [conjugate, lambda: volatility(oil_returns(60))])
def test_a_seed_repeats_exactly_whatever_the_cores_and_chains_differ(driver, build):
    model = build()
    step = pml.assign_steps(model)

    def run(**options):
        idata = (
            fit(model, 50, step=step, **options) if driver == "compiled" else fit_with_pymc(model, step, 50, **options)
        )
        return idata.posterior["mu"].to_numpy()

    serial = run(chains=2, cores=1, tune=80)
    np.testing.assert_array_equal(serial, run(chains=2, cores=2, tune=80))
    np.testing.assert_array_equal(serial[:1], run(chains=1, tune=80))
    assert not np.isin(serial[0], serial[1]).any()
    assert np.unique(serial).size > 50
    assert not np.isin(serial, run(chains=1, tune=80, random_seed=2)).any()


def test_spawned_processes_with_nested_steps_and_the_progress_bar():
    with conjugate() as model:
        step = CompoundStep([CompoundStep([pml.ConjugateNormal([model["mu"]])]), pml.ConjugateVariance([model["s2"]])])
    spawned = fit_with_pymc(model, step, 50, chains=2, cores=2, mp_ctx="spawn", progressbar=True)
    np.testing.assert_array_equal(spawned.posterior["s2"], fit_with_pymc(model, step, 50, chains=2).posterior["s2"])


def test_the_result_has_the_form_of_pymcs(capsys):
    model = conjugate()
    ours, theirs = (
        fit(model, 20, progressbar=True),
        fit_with_pymc(model, pml.assign_steps(model), 20, chains=2),
    )
    assert "Chain 1" in capsys.readouterr().out
    assert type(ours) is type(theirs)
    assert to_groups(ours).keys() == to_groups(theirs).keys()
    for name, group in to_groups(theirs).items():
        mine = to_groups(ours)[name]
        assert {k: (v.dims, v.dtype) for k, v in mine.items()} == {k: (v.dims, v.dtype) for k, v in group.items()}
        assert mine.reset_coords(drop=True).coords.to_dataset().equals(group.coords.to_dataset())
    np.testing.assert_array_equal(ours.posterior["mean"][..., 2], ours.posterior["mu"])


@pytest.mark.parametrize("driver", ["compiled", "pymc"])
@pytest.mark.parametrize("data", [Y + 5, np.arange(9.0)])
def test_steps_see_data_that_changed_after_they_were_built(driver, data):
    model = changeable()
    step = pml.ConjugateNormal([model["mu"]], model)
    run = (lambda: fit(model, step=step)) if driver == "compiled" else lambda: fit_with_pymc(model, step)
    run()
    pm.set_data({"data": data}, model=model)
    assert_moments(run().posterior["mu"], data.sum() / (data.size + 1), (data.size + 1) ** -0.5)


def test_a_dependant_added_after_the_step_was_built_counts():
    with changeable() as model:
        step = pml.ConjugateNormal([model["mu"]])
        pm.Normal("z", model["mu"], 1, observed=10.0)
    assert_moments(fit(model, step=step).posterior["mu"], (Y.sum() + 10) / 6, 6**-0.5)


def test_another_length_compiles_nothing():
    fit(volatility(oil_returns(90)), 5)  # long enough to load the kernel of long sums
    model = volatility(oil_returns(140))
    with compilations() as compiled:
        fit(model, 5)
    assert compiled == []


@pytest.mark.parametrize(("linker", "seen"), [("cvm", {"C"}), ("numba", {"Numba"}), ("py", set())])
def test_pytensor_is_seen_to_compile_unless_it_stays_in_python(linker, seen):
    x = pt.dscalar()
    with compilations() as compiled:
        pytensor.function([x], pt.exp(x), mode=pytensor.compile.mode.Mode(linker, None))(0.0)
    assert set(compiled) == seen


def test_a_fit_with_one_of_pymcs_steps_is_seen_to_compile():
    model = changeable()
    with compilations() as compiled:
        fit(model, 2, tune=0, chains=1, step=pm.Slice([model["mu"]], model=model))
    assert {"C", "Numba"} & set(compiled)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_invalid_observed_data_are_named(value):
    model = changeable()
    model["data"].set_value(np.array([1.0, 2.0, value]))
    with pytest.raises(ValueError, match=f"data of 'y' are {value} at position 2"):
        fit(model)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize("family", ["Normal", "Censored", "Poisson"])
def test_invalid_regressors_are_named(value, family):
    with pm.Model() as model:
        mean = pm.Data("X", np.ones((4, 2))) @ pm.Normal("b", shape=2)
        if family == "Censored":
            pm.Censored("y", pm.Normal.dist(mean), np.array([0, -np.inf, 0, 0]), None, observed=Y)
        else:
            getattr(pm, family)("y", pt.exp(mean) if family == "Poisson" else mean, observed=[1, 2, 3, 4])
    model["X"].set_value(np.array([[1, 1], [1, 1], [1, value], [1, 1]]))
    with pytest.raises(ValueError, match=rf"'X', an input of 'y', is {value} at position \(2, 1\)"):
        fit(model)


def test_thinning_keeps_every_kth_sweep_of_the_chosen_variables():
    model = conjugate()
    thinned = fit(model, 10, thin=3, var_names=["s2"]).posterior
    assert list(thinned.data_vars) == ["s2"]
    np.testing.assert_array_equal(thinned["s2"], fit(model, 30).posterior["s2"][:, 2::3])


def test_pymc_steps_take_part_with_thinning():
    model = changeable()
    idata = fit(model, 1000, thin=4, cores=1, step=pm.Metropolis([model["mu"]], model=model))
    assert idata.posterior["mu"].shape == (2, 1000)
    assert (np.diff(idata.posterior["mu"]) != 0).mean() > 0.6
    assert_moments(idata.posterior["mu"], Y.sum() / 5, 5**-0.5)


def test_chains_start_apart_unless_told_where(monkeypatch):
    starts, original = [], Chains.__init__

    def spy(self, sweep, chains, *rest):
        starts.append([float(state[sweep.outputs["s2"]]) for state, _ in chains])
        original(self, sweep, chains, *rest)

    monkeypatch.setattr(Chains, "__init__", spy)
    fit(conjugate(), 1, chains=3)
    fit(conjugate(), 1, initvals=[{"s2": 4.0}, {"s2_log__": 0.0}])
    assert len(set(starts[0])) == 3
    assert starts[1] == pytest.approx([4.0, 1.0])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"draws": 0}, ValueError, "`draws`"),
        ({"thin": 1.5}, ValueError, "`thin`"),
        ({"var_names": ["nu"]}, ValueError, "'nu'"),
        ({"initvals": [{}]}, ValueError, "1 entries for 2 chains"),
        ({"initvals": {"s2": -1.0}}, pm.exceptions.SamplingError, "'s2'.* not finite at the initial point"),
        ({"step": pml.FFBS}, TypeError, "step methods"),
        ({"draws": 10**12}, MemoryError, "`thin`.*'mean'.*`var_names`"),
    ],
)
def test_bad_arguments_are_refused_before_sampling(options, error, message):
    with pytest.raises(error, match=message):
        fit(conjugate(), **options)


def test_only_poor_mixing_is_warned_of():
    with pm.Model() as model:
        x = pm.MvNormal("x", np.zeros(2), [[1, 0.9999], [0.9999, 1]])
    with pytest.warns(pml.ConvergenceWarning, match="effective sample size is under 100 a chain for 'x'"):
        fit(model, 500, step=pml.SingleSite([x], model), compute_convergence_checks=True)
    with warnings.catch_warnings(action="error", category=pml.ConvergenceWarning):
        fit(model, 2000, compute_convergence_checks=True)


@pytest.mark.parametrize("keyword", ["draws", "thin"])
def test_the_draws_that_a_warning_asks_for_are_enough(keyword):
    with pm.Model() as model:
        x = pm.MvNormal("x", np.zeros(2), [[1, 0.97], [0.97, 1]])
    options = {"draws": 500, "thin": 2, "step": pml.SingleSite([x], model), "compute_convergence_checks": True}
    with pytest.warns(pml.ConvergenceWarning, match=r"About [\d,]+ draws a chain would do") as caught:
        fit(model, **options)
    options[keyword] = int(re.search(rf"`{keyword}=(\d+)`", str(caught[0].message))[1])
    with warnings.catch_warnings(action="error", category=pml.ConvergenceWarning):
        effective = az.ess(fit(model, **options))["x"].min()
    assert 400 < effective < 2500


def test_the_steps_are_logged_as_pymc_logs_them(caplog):
    model = conjugate()
    with caplog.at_level(logging.INFO, "pymc"):
        fit_with_pymc(model, pml.assign_steps(model), 5, tune=0)
        theirs = [line for line in caplog.messages if line.startswith((">", "CompoundStep"))]
        caplog.clear()
        fit(model, 5, cores=1)
    assert theirs == ["CompoundStep", ">ConjugateNormal: [mu]", ">ConjugateVariance: [s2]"]
    assert caplog.messages[:4] == ["Compiled sampling (2 chains in 1 thread)", *theirs]


def test_ctrl_c_returns_the_draws_so_far(monkeypatch, ctrl_c):
    original = Chains.run

    def interrupt_once_drawing(chains):
        while min(chain.kept for chain in chains.chains) < 5:
            time.sleep(0.01)
        _thread.interrupt_main()

    def run(self, *args):
        threading.Thread(target=interrupt_once_drawing, args=[self], daemon=True).start()
        return original(self, *args)

    model = conjugate()
    start = fit(model, 5, thin=1000).posterior["mu"]
    monkeypatch.setattr(Chains, "run", run)
    with pytest.warns(UserWarning, match="interrupted"):
        mu = fit(model, 10**6, thin=1000, cores=2).posterior["mu"]
    assert 5 <= mu.shape[1] < 10**6
    # As in PyMC, a chain that lags far behind is dropped, if that keeps more draws.
    assert mu[:, :5].to_numpy().tolist() in (start.to_numpy()[kept].tolist() for kept in ([0, 1], [0], [1]))


class FailsLater(Op):
    """The identity, until it meets its 300th value. So it fails in the step that moves its input."""

    def __init__(self):
        self.seen = set()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        self.seen.add(float(inputs[0]))
        if len(self.seen) >= 300:
            raise ArithmeticError("worn out")
        outputs[0][0] = inputs[0]


@pytest.mark.parametrize("mixed", [False, True])
def test_a_failure_names_the_step_and_keeps_the_draws_so_far(mixed):
    with pm.Model() as model:
        s2, other = pm.InverseGamma("s2", 3, 2), pm.Normal("other")
        pm.Normal("y", 0, pt.sqrt(s2), observed=Y)
        mu = pm.Normal("mu", FailsLater()(other), 1)
        steps = [pml.ConjugateNormal([mu]), pml.CompiledMetropolis([other]), *([pm.Slice([s2])] if mixed else [])]
    message = r"CompiledMetropolis for 'other' failed at iteration \d+: .*worn out"
    with pytest.raises(pm.exceptions.SamplingError, match=message) as failure:
        fit(model, 1000, tune=2, chains=1, step=steps)
    assert 0 < failure.value.idata.posterior.sizes["draw"] < 300


def test_importing_changes_nothing_in_pymc():
    assert not [step for step in pm.step_methods.STEP_METHODS if step.__module__.startswith("pymc_latent")]
