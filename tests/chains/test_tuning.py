"""PyMC's steps beside ours are tuned in every fit, and a slow one is named."""

import logging
import re

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_latent as pml
from pymc_latent.sampling import chains
from tests.support.checks import assert_moments, fit, fit_with_pymc


@pytest.fixture(autouse=True)
def python_only():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def narrow(sd=0.01, **keywords):
    with pm.Model() as model:
        pm.Normal("other")
        return model, pm.Metropolis([pm.Normal("x", 0, sd, shape=np.shape(sd))], **keywords)


def by_default(model, step, **options):
    return pml.sample(model=model, step=step, random_seed=1, progressbar=False, **{"chains": 1} | options)


@pytest.mark.parametrize("options", [{}, {"callback": lambda **_: None}])
def test_a_step_that_is_used_again_gives_the_same_draws(options):
    model, step = narrow(np.full(4, 0.01))  # a vector's entries move in an order that the step keeps
    first, second = (fit(model, 20, tune=110, chains=1, step=step, **options).posterior["x"] for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_a_chosen_tuning_and_the_step_that_it_leaves_do_not_depend_on_the_cores():
    model, step = narrow(np.array([0.01, 3]))
    one, other = (by_default(model, step, chains=2, cores=cores, target_ess=100, draws=200) for cores in (1, 2))
    np.testing.assert_array_equal(one.posterior["x"], other.posterior["x"])
    assert step.tune and step.scaling == 1 and not step.accepted_sum.any()


@pytest.mark.parametrize("tune", [True, False])
def test_a_metropolis_that_pymc_has_used_tunes_as_it_was_built_to(tune):
    model, step = narrow(tune=tune)
    fit_with_pymc(model, pml.assign_steps(model, step), 5, tune=5)
    assert (fit(model, 5, tune=110, chains=1, step=step).sample_stats["scaling"] < 1).all() == tune


@pytest.mark.parametrize("sd", [1e-4, np.array([0.01, 300])])
def test_a_chosen_tuning_finds_the_best_scale_and_then_keeps_it(sd):
    """The best scale is 2.42 sd. An interval's rate gives its log with a standard error of 0.16, before averaging."""
    model, step = narrow(sd)
    scales, propose = [], step.astep
    step.astep = lambda point: scales.append(step.scaling) or propose(point)
    result = by_default(model, step, target_ess=100)
    assert np.abs(np.log(scales[-1] / (2.42 * sd))).max() < 0.3
    assert np.ptp(result.sample_stats["scaling"].to_numpy()) == 0
    assert_moments(result.posterior["x"], 0, sd)


def test_given_lengths_leave_the_scale_to_pymcs_rule():
    model, step = narrow(1e-6)
    np.testing.assert_allclose(fit(model, 5, tune=250, chains=1, step=step).sample_stats["scaling"], 0.1**2)


def weak_effects():
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        pm.Normal("y", pm.Normal("effects", 0, tau, shape=100), 5, observed=np.random.default_rng(0).normal(0, 5, 100))
        return model, pm.Metropolis([tau])


def test_the_warning_names_the_slow_step_and_a_line_that_mends_it():
    model, step = weak_effects()
    options = {"draws": 600, "tune": 200, "target_ess": 100, "thin": 1}
    with pytest.warns(pml.ConvergenceWarning, match="slowest variable is 'tau', which PyMC's Metropolis") as caught:
        by_default(model, step, **options)
    (line,) = re.findall(r"add `(.*)` beside it", " ".join(str(warning.message) for warning in caught))
    assert line == "pml.CompiledMetropolis([tau], integrate=[effects])"
    added = pml.CompiledMetropolis([model["tau"]], model, integrate=[model["effects"]])
    result = by_default(model, [step, added], compute_convergence_checks=False, **options)
    assert az.ess(result, var_names=["tau"])["tau"] > 100


def test_the_log_of_a_long_run_names_the_slow_step_once(caplog, monkeypatch):
    monkeypatch.setattr(chains, "_LONG_RUN", 0)
    with caplog.at_level(logging.INFO, "pymc"):
        by_default(*narrow(), target_ess=100, draws=200)
    assert sum("The slowest variable is 'x'" in message for message in caplog.messages) == 1
