"""A step in `step=` takes its variables out of the plan, and changes nothing else."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_latent as pml
from pymc_latent.sampling.planning.assign import Plan
from tests.support.checks import assert_moments, fit, grid_moments, midpoints, steps_of

RNG = np.random.default_rng(0)
WALK, PANEL = RNG.normal(size=30).cumsum(), RNG.normal(size=(20, 12))


def factors():
    pm.Normal("y", pm.Normal("factor", shape=(20, 1)) @ pm.Normal("loadings", shape=(1, 12)), 1, observed=PANEL)


def robust_trend():
    variances = pm.HalfNormal("W", shape=2)
    x = pml.StatePath("x", [[1.0, 1], [0, 1]], pt.diag(variances), P=np.eye(2), shape=(WALK.size, 2))
    pm.StudentT("y", nu=4, mu=x[:, 0], sigma=pm.HalfNormal("sigma"), observed=WALK)


def products():
    a, b = pm.Normal("a", 2, 0.2, shape=10), pm.Normal("b", 1.5, 0.2, shape=10)
    pm.Normal("y", a * b, 0.003, observed=np.linspace(2, 4, 10))


def moves(plan):
    return [(type(step).__name__, {value.name for value in step.vars}) for step in plan.ours]


@pytest.mark.parametrize("method", [pm.Metropolis, pml.ConjugateVariance])
@pytest.mark.parametrize(
    ("declare", "expected"),
    [
        (factors, ["ConjugateNormal", "ConjugateNormal", "Interweave"]),
        (robust_trend, ["FFBS", "CompiledMetropolis"] * 2),
        (products, ["CompiledNUTS"]),
    ],
)
def test_a_step_for_an_unrelated_variable_keeps_interweaving_repeated_updates_and_the_pilot_run(
    declare, expected, method
):
    with pm.Model() as model:
        declare()
        alone = moves(Plan(model, None).settled())
        pm.Normal("other", 0, pt.sqrt(pm.InverseGamma("v", 3, 2)), observed=WALK[:3])
        assert [name for name, _ in alone] == expected
        assert moves(Plan(model, method([model["v"]])).settled()) == alone


def level():
    sigma = pt.sqrt(pm.InverseGamma("W", 3, 2))
    x = pm.GaussianRandomWalk("x", sigma=sigma, init_dist=pm.Normal.dist(), shape=WALK.size)
    pm.Normal("y", x, pm.HalfNormal("sigma"), observed=WALK)


def effects():
    pm.Normal("y", pm.Normal("x", 0, pm.HalfNormal("tau"), shape=12), pm.HalfNormal("sigma"), observed=PANEL)


def selection():
    slopes = pm.Bernoulli("on", 0.5, shape=12) * pm.Normal("x", shape=12)
    pm.Normal("y", PANEL @ slopes, 1, observed=WALK[:20])


def regimes():
    x = pml.MarkovChain("x", np.array([[0.9, 0.1], [0.2, 0.8]]), [0.5, 0.5], shape=WALK.size)
    pm.Normal("y", pm.Normal("mu", [-1, 1])[x], 1, observed=WALK)


@pytest.mark.parametrize(
    ("declare", "method"),
    [
        (level, pml.FFBS),
        (level, pml.SingleSite),
        (effects, pml.ConjugateNormal),
        (selection, pml.ConjugateNormal),
        (regimes, pml.DiscreteFFBS),
    ],
)
def test_no_added_step_moves_a_given_variable_or_integrates_it_out(declare, method):
    def touched(plan):
        return [{v.name for block in entry.blocks for v in block.variables} for entry in plan.assignments]

    with pm.Model() as model:
        declare()
        assert any({"x"} < names for names in touched(Plan(model, None)))
        assert not any("x" in names for names in touched(Plan(model, method([model["x"]]))))


def test_interweaving_does_not_move_given_loadings():
    with pm.Model() as model:
        factors()
        assert [name for name, _ in moves(Plan(model, pm.Metropolis([model["loadings"]])))] == ["ConjugateNormal"]


def test_a_parameter_that_a_given_path_holds_exactly_still_moves():
    y = np.array([1.0, 0.7, 0.2, 0.4])
    with pm.Model() as model:  # x[t] = rho^t x[0], with no noise
        x = pml.StatePath("x", pm.Uniform("rho", 0, 1), 0.0, P=1.0, shape=4)
        pm.Normal("y", x, 0.3, observed=y)
        step = pml.FFBS([x])

    def log_density(rho):
        powers = rho[:, None] ** np.arange(4)
        precision = 1 + (powers**2).sum(axis=1) / 0.09
        return (powers @ y / 0.09) ** 2 / precision / 2 - np.log(precision) / 2

    assert steps_of(model, step) == {"rho": "CompiledMetropolis", "x": "FFBS"}
    assert_moments(fit(model, step=step).posterior["rho"], *grid_moments(log_density, midpoints(0, 1))[0])


@pytest.mark.parametrize("beside_a_step_by_hand", [False, True])
def test_assigned_steps_can_be_given_back_where_they_keep_shocks_non_centred(beside_a_step_by_hand):
    with pm.Model() as model:
        pm.Gumbel("y", pt.cumsum(pm.Normal("z", shape=4)), 1e3, observed=WALK[:4])
        pm.Normal("w", 0, pt.sqrt(pm.InverseGamma("v", 10, 9)), observed=np.ones(2))
        variance, shocks = pml.assign_steps().methods
        steps = [pml.ConjugateVariance([model["v"]]) if beside_a_step_by_hand else variance, shocks]
    posterior = fit(model, step=steps).posterior
    assert_moments(posterior["z"], 0, 1)
    assert_moments(posterior["v"], 1, 1 / 3)
