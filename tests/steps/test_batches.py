"""Moves whose filters take a point in each lane."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_latent as pml
from pymc_latent.kernels.draws.driver import Sweep
from pymc_latent.kernels.moves.batches import Batches
from pymc_latent.steps.compiled import binding_of, sweep_program
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.starts.jitter import initial_state
from tests.support.checks import assert_moments, blocks_of, fit, grid_moments, midpoints

RNG = np.random.default_rng(2)
Y = RNG.normal(size=400).cumsum() + RNG.normal(size=400)
GAPPY, X = np.where(RNG.random(60) < 0.1, np.nan, Y[:60]), RNG.normal(size=(60, 9))


def two_sensors():
    with pm.Model() as model:
        rho, noise, drift = pm.Uniform("rho", -1, 1), pm.HalfNormal("noise", shape=2), pm.Normal("drift")
        x = pm.AR("x", [drift, rho, 0.2], constant=True, init_dist=pm.Flat.dist(), shape=60)
        pm.Normal("y", x[:, None] * [1, rho], noise, observed=np.c_[Y[:60], Y[60:120]])
    return model


def weighted_rows():
    """Every variance has a known weight for each time, and so has the transition."""
    weights = np.linspace(0.5, 3, 60)
    with pm.Model() as model:
        shocks, noise = pm.HalfNormal("shocks", shape=2), pm.HalfNormal("noise")
        G = np.array([[1, 1], [0, 0.9]]) * weights[:, None, None] ** [[0, 0.1], [0, 0]]
        x = pml.StatePath("x", G, weights[:, None, None] * np.eye(2) * shocks, shape=(60, 2))
        pm.Normal("y", x[:, 0], pm.math.sqrt(noise / weights), observed=Y[:60])
    return model


MODELS = {
    "one state": lambda: pml.models.local_level(Y),
    "seasons and regressors": lambda: pml.models.structural(GAPPY, True, [5, 9.5], X, harmonics=[None, 2]),
    "cycles": lambda: pml.models.structural(GAPPY, cycle=True, ar=3, damped=True),
    "diffuse initialisation": lambda: pml.models.structural(
        GAPPY, True, 4, initial_level=pm.Normal.dist(0, 1e7), obs_var=0
    ),
    "two rows at a time": two_sensors,
    "weighted rows": weighted_rows,
}


def batches_of(model):
    steps = blocks_of(model)
    program = sweep_program(binding_of(steps[0]).structure, steps)
    (batches,) = (frame for frame in program.frames if isinstance(frame, Batches))
    return program, batches


@pytest.mark.parametrize("name", MODELS)
def test_each_lane_has_the_density_of_its_own_filter(name):
    program, batches = batches_of(MODELS[name]())
    structure, rng = program.structure, np.random.default_rng(0)
    state, chain = initial_state(structure, None, rng), batches.chain
    machine = Machine(program, state, rng)
    for frame in (*program.prelude, machine.sweep):
        machine.link(frame)()
    points = state.memory[chain.leaves] * rng.uniform(0.3, 1, (8, chain.leaves.size))

    def densities(frames):
        run, found = machine.link(Sweep(calls=frames)), []
        for lane, point in enumerate(points):
            state.memory[chain.leaves], state.memory[batches.lane] = point, lane
            run()
            found.append(state.memory[chain.result])
        return found

    densities(batches.prepare)
    machine.link(Sweep(calls=batches.together))()
    log_determinants = machine.linker.own(batches.together[0].lanes.log_determinants)
    assert np.isfinite(log_determinants).all()
    np.testing.assert_allclose(densities(batches.finish), densities(chain.target), rtol=1e-9)
    log_determinants[:] = np.nan  # which has each point filtered again on its own
    np.testing.assert_allclose(densities(batches.finish), densities(chain.target), rtol=1e-9)


def test_known_weights_add_no_work_for_each_proposal():
    (together,) = batches_of(weighted_rows())[1].together
    assert together.lanes.nodes.size == 3
    assert together.filter.links.row.size == 1
    assert sorted(together.filter.sharpest_times) == [1, 59]  # the smallest shocks, and the smallest noise


def test_a_posterior_with_two_arms_agrees_with_quadrature():
    """Either variance alone can explain a short series, and the other then sinks to its prior."""
    y, n = np.array([0.0, 0.8, 1.9, 2.2, 2.1, 3.0, 4.4, 5.1, 5.0, 5.9]), 10
    first, prior = pm.Normal.dist(0, 1), pm.LogNormal.dist(-5, 3)
    options = {"obs_var": 0.01, "initial_level": first, "initial_slope": first}
    model = pml.models.structural(y, level_var=prior, slope_var=prior, **options)
    walk, t = np.tri(n, k=-1), np.arange(n)

    def log_density(level, slope):
        cov = 1 + np.outer(t, t) + 0.01 * np.eye(n) + np.exp(level)[..., None, None] * (walk @ walk.T)
        cov = cov + np.exp(slope)[..., None, None] * (walk @ walk @ walk.T @ walk.T)
        return -(np.linalg.slogdet(cov)[1] + np.linalg.inv(cov) @ y @ y + ((level + 5) ** 2 + (slope + 5) ** 2) / 9) / 2

    posterior = fit(model, 20_000).posterior
    moments = grid_moments(log_density, midpoints(-22, 4, 130), midpoints(-22, 4, 130))
    for name, (mean, sd) in zip(("level_var", "slope_var"), moments, strict=True):
        assert_moments(np.log(posterior[name]), mean, sd)


def test_variances_near_zero_do_not_attract_the_chain():
    """Half-normal priors let tuning try them, and there the filter's round-off must not pass for a good fit."""
    y = np.log(pml.datasets.load("lynx")["lynx"].to_numpy())
    with pm.Model() as model:
        level = pm.GaussianRandomWalk("level", sigma=pm.HalfNormal("a", 0.2), init_dist=pm.Normal.dist(7, 2), shape=114)
        first = pm.Normal.dist(0, 1, shape=2)
        cycle = pm.AR("cycle", pm.Normal("rho", shape=2), sigma=pm.HalfNormal("b"), init_dist=first, shape=114)
        pm.Normal("y", level + cycle, pm.HalfNormal("noise", 0.5), observed=y)
    ess = az.ess(fit(model, 1000, tune=1000), var_names=["a", "b", "noise", "rho"])
    assert min(float(ess[name].min()) for name in ("a", "b", "noise", "rho")) > 400
