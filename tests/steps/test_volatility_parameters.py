"""The move of a log-variance's parameters with its path held in whitened coordinates."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import pymc_latent as pml
from cases.references import oil_returns, panel_volatility, volatility
from pymc_latent.graph.evaluate import State, schedule
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.filters.whitened_volatility import FinishWhitened, StartWhitened, WhitenedAlone
from pymc_latent.kernels.runtime.frame import TUNING
from pymc_latent.sampling.planning.assign import Plan
from pymc_latent.steps.compiled import binding_of, sweep_program
from pymc_latent.sweep.machine import Machine
from tests.support.checks import assert_moments, fit, grid_moments, midpoints, steps_of

Y = np.array([0.3, -2.0, 1e-7, 0.8, -6.0, 1.1])
WHITENED = "held in whitened coordinates"


def with_loading():
    """The level and the scale are outside the path, and the returns have known weights."""
    with pm.Model() as model:
        x = pm.AR("x", [pm.Uniform("phi", 0, 1)], sigma=1, init_dist=pm.Normal.dist(0, 2), shape=len(Y))
        log_variance = pm.Normal("mu", 1, pm.HalfNormal("width", 2)) + pm.HalfNormal("sigma") * x
        pm.Normal("y", 0, pt.exp(log_variance / 2) * np.linspace(1, 2, len(Y)), observed=Y)
    return model


def with_gaps():
    with pm.Model() as model:
        h = pm.GaussianRandomWalk("h", sigma=pm.Exponential("sigma", 1), init_dist=pm.Normal.dist(0, 3), shape=9)
        pm.StudentT("y", nu=pm.Exponential("nu", 0.1), lam=pt.exp(-2 * h[[1, 2, 4, 5, 6, 7]]), observed=Y)
    return model


def with_shared_parameters():
    with pm.Model() as model:
        rho = pt.stack([pm.Normal("drift"), pm.Uniform("phi", -1, 1)])
        h = pm.AR("h", rho, sigma=pm.HalfNormal("sigma"), constant=True, init_dist=pm.Normal.dist(), shape=(2, 3))
        pm.Normal("y", 0, pt.exp(h / 2), observed=Y.reshape(2, 3))
    return model


MODELS = {
    "plain": lambda: volatility(Y),
    "t and leverage": lambda: volatility(Y, "t", leverage=True),
    "leverage": lambda: volatility(Y, leverage=True),
    "loading": with_loading,
    "gaps": with_gaps,
    "shared parameters": with_shared_parameters,
}


@pytest.mark.parametrize("name", MODELS)
def test_the_target_is_pymcs_density_times_the_jacobian_of_the_paths_move(name):
    """The chain is still tuning, when the whitening must already be free of the current path."""
    model, rng = MODELS[name](), np.random.default_rng(1)
    (step,) = Plan(model, None).steps
    structure, (block,) = binding_of(step).structure, binding_of(step).blocks
    program, graph = sweep_program(structure, [step]), structure.graph
    machine = Machine(program, State(graph, structure.typical.memory.copy()), rng)
    machine.clock[TUNING], memory = True, machine.memory
    for _ in range(65):
        machine.link(machine.sweep)()
    start, finish = (next(f for f in program.frames if isinstance(f, kind)) for kind in (StartWhitened, FinishWhitened))
    kernel, drawn, parameters = (
        start.volatility,
        structure.leaves(block.drawn).ids,
        structure.leaves(block.parameters).ids,
    )
    evaluate = [*schedule(graph, graph.ancestors(Expr(graph, kernel.nodes)))]
    evaluate += [WhitenedAlone(volatility=kernel, together=[kernel])]
    logp = remove_value_transforms(model).compile_logp(mode="FAST_COMPILE")
    old, x = memory[parameters], memory[drawn]
    new = old * rng.uniform(0.7, 0.95, old.size)

    def run(*frames):
        for frame in frames:
            machine.link(frame)()
        return memory[kernel.result]

    def moved(latent):
        memory[parameters], memory[drawn] = old, latent
        before = run(*evaluate[:-1], start, evaluate[-1])
        memory[parameters] = new
        return run(*evaluate, finish) - before, memory[drawn]

    def pymcs(values, latent):
        memory[parameters], memory[drawn] = values, latent
        return logp({v.name: memory[v.leaves.ids] for v in structure.variables})

    change, image = moved(x)
    jacobian = np.array([moved(x + unit)[1] - image for unit in np.eye(x.size)])  # the map is affine
    assert np.abs(image - x).max() > 1e-3
    assert change == pytest.approx(pymcs(new, image) - pymcs(old, x) + np.linalg.slogdet(jacobian)[1], abs=1e-5)


@pytest.mark.parametrize("scale_apart", [False, True])
def test_the_scale_and_the_degrees_of_freedom_have_their_posterior(scale_apart):
    with pm.Model() as model:
        sigma, nu = pm.Uniform("sigma", 0.2, 3), pm.Uniform("nu", 1, 8)
        h = pm.AR("h", [0.0], sigma=sigma, init_dist=pm.Normal.dist(0, sigma), shape=len(Y))
        pm.StudentT("y", nu=nu, sigma=pt.exp(h / 2), observed=Y)
    assert steps_of(model) == dict.fromkeys(["sigma", "nu", "h"], "FFBS")
    shocks = midpoints(-7, 7, 140)

    def log_density(sigma, nu):
        scales = np.exp(sigma[..., None] * shocks / 2)
        return sum(np.log(stats.t.pdf(y, nu[..., None], 0, scales) @ stats.norm.pdf(shocks)) for y in Y)

    posterior = fit(model, 10_000, step=pml.CompiledMetropolis([sigma], model) if scale_apart else None).posterior
    expected = grid_moments(log_density, midpoints(0.2, 3, 60), midpoints(1, 8, 60))
    for name, moments in zip(["sigma", "nu"], expected, strict=True):
        assert_moments(posterior[name], *moments)


@pytest.mark.parametrize(("given", "period"), [("sigma", 4), ("mu", 1), ("b", 1)])
def test_the_parameters_move_less_often_only_if_the_innovations_scale_has_another_step(given, period):
    model = volatility(Y)
    plan = Plan(model, pml.CompiledMetropolis([model[given]], model))
    frames = sweep_program(plan.structure, plan.steps).frames
    assert [frame.period for frame in frames if isinstance(frame, StartWhitened)] == [period]


def test_a_scale_too_small_to_change_the_path_keeps_its_prior():
    with pm.Model() as model:
        sigma = pt.exp(pm.Normal("log_sigma", -45, 6))
        h = pm.GaussianRandomWalk("h", sigma=sigma, init_dist=pm.Normal.dist(1, 1), shape=len(Y))
        pm.Normal("y", 0, pt.exp(h / 2), observed=Y)
    (step,) = Plan(model, None).steps
    structure = binding_of(step).structure
    state = State(structure.graph, structure.typical.memory.copy())
    machine = Machine(sweep_program(structure, [step]), state, np.random.default_rng(1))
    sweep, draws = machine.link(machine.sweep), []
    for k in range(4000):
        machine.clock[TUNING] = k < 500
        sweep()
        draws.append(machine.memory[structure.variable("log_sigma").leaves.ids])
    assert_moments([draws[500:]], -45, 6)


def test_every_parameter_of_t_returns_with_leverage_mixes_in_a_few_sweeps():
    names = ["mu", "phi", "sigma", "rho", "nu"]
    idata = fit(volatility(oil_returns(), "t", leverage=True), 2000, tune=600, var_names=names)
    assert min(az.ess(idata.posterior[name].to_numpy()) for name in names) > 200  # under 100 given the indicators


def test_each_series_of_a_panel_has_a_move_of_its_own():
    reason = pml.explain(panel_volatility(np.array([Y, Y[::-1]]))).loc["sigma"].iloc[-1]
    assert f"{WHITENED}, in 2 independent components" in reason


@pytest.mark.parametrize("structure", ["two lags", "two returns", "two coefficients", "Laplace", "own nu"])
def test_other_structures_move_given_the_indicators(structure):
    with pm.Model() as model:
        lags = [0.5, 0.2] if structure == "two lags" else [0.7]
        h = pm.AR("h", lags, sigma=pm.HalfNormal("sigma"), init_dist=pm.Normal.dist(), shape=len(Y))
        h = h[np.arange(len(Y)) // 2] if structure == "two returns" else h
        h += pm.Normal("a") + pm.Normal("b") * np.arange(len(Y)) if structure == "two coefficients" else 0
        if structure == "Laplace":
            pm.Laplace("y", 0, pt.exp(h / 2), observed=Y)
        elif structure == "own nu":
            pm.StudentT("y", nu=pm.Gamma("nu", 4, 1) + np.arange(len(Y)), sigma=pt.exp(h / 2), observed=Y)
        else:
            pm.Normal("y", 0, pt.exp(h / 2), observed=Y)
    assert WHITENED not in pml.explain(model).to_string()


def test_restricted_gibbs_gets_the_reversible_update():
    with volatility(Y) as model:
        step = pml.FFBS([model[name] for name in ("h", "mu", "b", "sigma")])
        assert not step.reversible
        pml.RestrictedGibbs([step], model["sigma"] < 1)
        assert step.reversible
