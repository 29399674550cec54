"""Draws and collapsed moves of Gaussian variables, where a stochastic variance can all but vanish."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_latent as pml
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import read_model
from pymc_latent.steps.compiled import binding_of
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.sweep.program import Program
from tests.models.option_cases import RETURNS, gaps
from tests.support.checks import assert_mean, assert_moments, fit, fit_with_pymc

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains missing values")

LOADINGS = np.array([[1.0, 0.0], [0.5, 0.8], [-1.2, 0.3]])


@pytest.mark.parametrize("shape", [(6, 6), (3, 300)], ids=["in the precision", "by kriging"])
def test_round_off_never_overstates_a_marginal_density_at_a_variance_far_below_the_current_residuals(shape):
    rng = np.random.default_rng(1)
    is_wide = shape[0] < shape[1]
    design, y = rng.normal(size=shape) if is_wide else np.diag(rng.uniform(1, 2, shape[0])), rng.normal(size=shape[0])
    with pm.Model() as model:
        pm.Normal("y", pt.dot(design, pm.Normal("x", shape=shape[1])), pt.exp(pm.Flat("h") / 2), observed=y)
    structure = read_model(model)
    x, h = structure.variable("x"), structure.variable("h")
    (component,) = GaussianBlock(structure, (), [x], [h], whole=True).components
    assert bool(component.equations.wide.offsets.size) == is_wide
    target = GaussianTarget(component)
    program = Program(structure, [*target.prepare, *target.evaluated().actions])
    machine = Machine(program, State(structure.graph), rng)
    evaluate = machine.link(machine.sweep)

    for misfit in (1.0, 1e-3, 1e-6, 1e-9):
        for log_variance in np.linspace(0, -300, 61):
            machine.memory[x.leaves.ids] = np.linalg.pinv(design) @ (y + misfit * rng.normal(size=y.size))
            machine.memory[h.leaves.ids] = log_variance
            evaluate()
            exact = stats.multivariate_normal(cov=design @ design.T + np.exp(log_variance) * np.eye(y.size)).logpdf(y)
            excess = machine.memory[target.log_density.ids] - exact
            assert excess < 1e-9
            assert excess > -1e-6 or log_variance < -10


@pytest.mark.parametrize("time_first", [True, False])
@pytest.mark.parametrize("missing", [[0, 1, 2], [1, 2]], ids=["all series", "those that link the factors"])
def test_static_factors_keep_their_times_where_missing_values_leave_them_unlinked(missing, time_first):
    y, n = RETURNS[:8].copy(), 8
    y[np.ix_([0, 5], missing)] = np.nan
    with pm.Model() as model:
        h = pm.GaussianRandomWalk("h", sigma=0.3, init_dist=pm.Normal.dist(0, 1), shape=(3, n))
        f = pm.Normal("f", shape=(n, 2)) if time_first else pm.Normal("f", shape=(2, n)).T
        pm.Normal("y", f @ LOADINGS.T, pt.exp(h.T / 2), observed=y)
    (block,) = binding_of(pml.CompiledMetropolis([model["h"]], model, integrate=[model["f"]])).blocks
    leaves = block.structure.variable("f").leaves.ids
    np.testing.assert_array_equal(block.factors.leaves.ids, leaves.T if time_first else leaves)


def test_factor_volatility_with_empty_rows_has_the_prior_tail_in_the_level_of_a_vanishing_variance():
    y = gaps(RETURNS)[:-3]
    posterior = fit(pml.models.factor_volatility(y, 2, intercept=True), 3000, tune=500, cores=1).posterior
    mu, prior = posterior["mu"].to_numpy(), stats.norm(np.log(np.nanvar(y, axis=0)), 10)
    assert (abs(mu - prior.mean()) < 6 * prior.std()).all() and posterior["sigma"].max() < 6
    # Far below a series' variance the likelihood is flat in mu, so there the posterior is the prior's tail.
    is_deep, is_deeper = mu < -10, mu < -15
    assert is_deep.mean() > 0.05
    assert_mean(is_deeper - is_deep * prior.cdf(-15) / prior.cdf(-10), 0.0)


def test_factors_are_drawn_from_their_conditional_when_one_series_has_next_to_no_noise():
    y, levels = RETURNS[:6], np.array([0.0, -45.0, 0.5])
    with pm.Model() as model:
        h = pm.GaussianRandomWalk("h", init_dist=pm.Normal.dist(), shape=(3, len(y)))
        f = pm.Normal("f", shape=(len(y), 2))
        pm.Normal("y", f @ LOADINGS.T, pt.exp((levels + h.T) / 2), observed=y)
    step, point = pml.ConjugateNormal([f], model, rng=1), model.initial_point()
    draws = np.array([step.step(point)[0]["f"] for _ in range(4000)])
    gain = np.linalg.solve(LOADINGS @ LOADINGS.T + np.diag(np.exp(levels)), LOADINGS)
    sd = np.sqrt(np.diag(np.eye(2) - LOADINGS.T @ gain))
    assert_moments(draws.reshape(1, len(draws), -1), (y @ gain).ravel(), np.tile(sd, len(y)))


@pytest.mark.parametrize("latent", ["factor", "trend", "trend by its shocks"])
def test_log_variances_do_not_collapse_from_pymc_s_start_at_which_every_shock_is_zero(latent):
    y = RETURNS[:, 0]
    with pm.Model() as model:
        h = pm.GaussianRandomWalk("h", sigma=0.2, init_dist=pm.Normal.dist(), shape=y.size)
        x = pm.Normal("x", 0, 1 if latent == "trend by its shocks" else pt.exp(h / 2), shape=y.size)
        mean = {"factor": x, "trend": x.cumsum(), "trend by its shocks": (x * pt.exp(h / 2)).cumsum()}[latent]
        pm.Normal("y", mean, 1, observed=y)
    idata = fit_with_pymc(model, pml.assign_steps(model), 5, tune=5, discard_tuned_samples=False)
    prior_sd = np.sqrt(1 + 0.2**2 * y.size)
    assert abs(idata.warmup_posterior["h"]).max() < 6 * prior_sd
