"""Each kind of target under each move, against dense Gaussian algebra or enumeration on a grid."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_latent as pml
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.multivariate.equations import as_equations
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.actions import copy, draw_normal
from pymc_latent.graph.algebra import substitute
from pymc_latent.graph.errors import NoGradient
from pymc_latent.graph.evaluate import State
from pymc_latent.kernels.expression.operations import LT, WHEN
from pymc_latent.kernels.moves.audit_samples import CURRENT, PROPOSED
from pymc_latent.kernels.moves.batches import Batches
from pymc_latent.kernels.runtime.frame import TUNING
from pymc_latent.reading.model import read_model
from pymc_latent.sweep.decisions import decide, exchange_spells, move_parameters, negate, relabel
from pymc_latent.sweep.discrete.regimes import RegimeTarget
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.sweep.multivariate import equations_target
from pymc_latent.sweep.program import Program, Update, new_audit_samples
from pymc_latent.sweep.targets import Target, move_then_draw
from pymc_latent.sweep.trajectories import Tuning, follow_gradient
from tests.support.checks import assert_mean, assert_moments, fit, midpoints

Y, PRIOR_MEAN = np.array([0.9, -0.6, 1.7, -1.1]), np.array([0.5, -0.2])
P = np.array([[0.8, 0.2], [0.3, 0.7]])
PATHS = np.array(list(itertools.product(range(2), repeat=4)))
LOG_PATH_PRIOR = np.log(0.5 * P[PATHS[:, :-1], PATHS[:, 1:]].prod(axis=1))
WALK = 1.0 + np.minimum.outer(np.arange(4), np.arange(4))
X, COVARIANCE = np.array([[1.0, 0.3], [-0.4, 0.8]]), np.array([[1.0, 0.6], [0.6, 1.5]])
GRID = np.stack(np.meshgrid(midpoints(-6, 6, 100), midpoints(-6, 6, 100)), axis=-1).reshape(-1, 2)
A, B = GRID.T[..., None]
TUNE, TUNING_OF_NUTS = 500, Tuning(target_accept=0.8, max_treedepth=8)


def run(structure, update, leaves, draws=20_000):
    """Return one chain of some leaves, started at the prior mean of theta and at z = 1, and its machine."""
    program = Program(structure, update.actions, cyclic=True)
    state = State(structure.graph)
    state[structure.variable("theta").leaves], state[structure.variable("z").leaves] = PRIOR_MEAN, 1.0
    machine = Machine(program, state, np.random.default_rng(1), TUNE)
    sweep, kept = machine.link(machine.sweep), []
    for iteration in range(TUNE + draws):
        machine.clock[TUNING] = iteration < TUNE
        sweep()
        kept.append(machine.memory[leaves.ids])
    return np.array(kept[TUNE:])[None], machine


def read(latent, noise=None):
    """Read y ~ N(a z + b, 1), where theta = (a, b); or a model with other `noise`, given theta and z."""
    with pm.Model() as model:
        theta = pm.Normal("theta", PRIOR_MEAN, 1)
        z = latent(theta)
        noise(theta, z) if noise else pm.Normal("y", theta[0] * z + theta[1], 1, observed=Y)
    structure = read_model(model)
    return structure, structure.variable("theta"), structure.variable("z")


def dense(design, prior, noise):
    """On the grid: the log-likelihood of y = design z + b + noise, and the conditional mean of z's first entry."""
    cov = design @ prior @ design.swapaxes(-1, -2) + noise
    solved = np.linalg.solve(cov, (Y - B)[..., None])
    log_likelihood = -0.5 * (np.linalg.slogdet(cov)[1] + (solved[..., 0] * (Y - B)).sum(axis=1))
    return log_likelihood, (prior @ design.swapaxes(-1, -2) @ solved)[:, 0, 0]


def independent(_):
    return pm.Normal("z", shape=4)


def markov_chain(_):
    return pml.MarkovChain("z", P, [0.5, 0.5], shape=4)


def plain():
    """Nothing is integrated out, and z stays at one."""
    structure, _, _ = read(independent)
    log_likelihood = stats.norm.logpdf(Y, A + B).sum(axis=1)
    return structure, Target(structure.density.total()), (log_likelihood, np.ones(len(GRID)))


def closed_form():
    """A conjugate pair, as a new kind of target would be added: an expression and a draw, with no kernel of its own."""
    structure, theta, z = read(independent)
    graph, a, b = structure.graph, theta.leaves[0], theta.leaves[1]
    variance, gap, shift = a * a + 1.0, graph(Y) - b, theta.leaves - graph(PRIOR_MEAN)
    log_density = ((gap * gap / variance + variance.log()).sum() + (shift * shift).sum()) * -0.5
    draw = draw_normal(z.leaves, a * gap / variance, (variance.log() * -0.5).exp(), graph(-np.inf), graph(np.inf))
    return structure, Target(log_density, draw=[draw]), dense(A[..., None] * np.eye(4), np.eye(4), np.eye(4))


def coefficients():
    structure, theta, z = read(independent)
    (component,) = GaussianBlock(structure, (), [z], [theta], whole=True).components
    return structure, GaussianTarget(component), dense(A[..., None] * np.eye(4), np.eye(4), np.eye(4))


def path():
    structure, theta, z = read(lambda _: pm.GaussianRandomWalk("z", init_dist=pm.Normal.dist(), shape=4))
    (component,) = GaussianBlock(structure, [z], (), [theta], whole=True).components
    return structure, GaussianTarget(component, "durbin-koopman"), dense(A[..., None] * np.eye(4), WALK, np.eye(4))


def regimes():
    structure, theta, z = read(markov_chain)
    joint = LOG_PATH_PRIOR + stats.norm.logpdf(Y, A[..., None] * PATHS + B[..., None]).sum(axis=-1)
    exact = special.logsumexp(joint, axis=1), special.softmax(joint, axis=1) @ PATHS[:, 0]
    return structure, RegimeTarget(RegimeBlock(structure, z, [theta])), exact


def equations():
    structure, theta, z = read(
        lambda t: pm.MatrixNormal("z", np.zeros((2, 2)), rowchol=pt.exp(t[0] / 2) * np.eye(2), colcov=COVARIANCE),
        lambda t, z: pm.MvNormal("y", pt.dot(X, z) + t[1], COVARIANCE, observed=Y.reshape(2, 2)),
    )
    noise = np.kron(np.eye(2), COVARIANCE)
    exact = dense(np.kron(X, np.eye(2)), np.exp(A)[..., None] * noise, noise)
    return structure, equations_target(as_equations(structure, [z]).with_parameters([theta])), exact


def metropolis(moves):
    return lambda target, parameters, structure: move_parameters(
        target, parameters, moves, new_audit_samples(structure)
    )


def nuts(target, parameters, structure):
    return follow_gradient(target, parameters, structure, TUNING_OF_NUTS)


def negation(target, parameters, structure):
    move = metropolis(1)(target, parameters, structure)
    return negate(target, parameters.leaves[:1], new_audit_samples(structure), around=move)


def swap(target, parameters, structure):
    """A swap alone cannot reach the posterior, so it follows a whole move and draw."""
    first = move_then_draw(target, metropolis(1)(target, parameters, structure))
    return Update.of_all([first, relabel(target, parameters.leaves, np.array([[1, 0]]), new_audit_samples(structure))])


MOVES = {
    "Metropolis": metropolis(2),
    "slice": metropolis(0),
    "batched where possible": metropolis(None),
    "NUTS": nuts,
    "negation": negation,
    "swap": swap,
}
WITHOUT_GRADIENT = {path: "Kalman filter", equations: "no gradient is available"}


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("kind", [plain, closed_form, coefficients, path, regimes, equations])
def test_a_move_and_the_draw_after_it_have_the_joint_posterior_or_the_move_declines(kind, move):
    structure, target, (log_likelihood, first_of_z) = kind()
    theta, z = structure.variable("theta"), structure.variable("z")
    parameters = Parameters.of(structure, [theta])
    if move == "NUTS" and kind in WITHOUT_GRADIENT:
        with pytest.raises(NoGradient, match=WITHOUT_GRADIENT[kind]):
            nuts(target, parameters, structure)
        return
    update = move_then_draw(target, MOVES[move](target, parameters, structure))
    batched = any(isinstance(frame, Batches) for action in update.actions for frame in action.frames)
    assert batched == (kind is path and move == "batched where possible")

    draws, _ = run(structure, update, structure.graph.join([theta.leaves, z.leaves.ravel()[0]]))
    weights = special.softmax(log_likelihood + stats.norm.logpdf(GRID, PRIOR_MEAN).sum(axis=1))
    mean = weights @ GRID
    assert_moments(draws[..., :2], mean, np.sqrt(weights @ (GRID - mean) ** 2))
    # These are wrong if z is drawn for a proposal that was rejected.
    assert_mean(draws[..., :2] * draws[..., 2:], (weights * first_of_z) @ GRID)


@pytest.mark.parametrize("integrated", [False, True])
def test_spells_are_exchanged_under_a_plain_or_a_closed_form_target(integrated):
    """y ~ N(z + b, 1), with b at its prior mean or integrated out. `test_regimes` has a path integrated out."""
    structure, theta, z = read(markov_chain, lambda theta, z: pm.Normal("y", z + theta[1], 1, observed=Y))
    graph, b, target = structure.graph, theta.leaves[1:], Target(structure.density.total())
    if integrated:
        mean = ((graph(Y) - z.leaves).sum() + PRIOR_MEAN[1]) / 5.0
        draw = draw_normal(b, mean, graph(5**-0.5), graph(-np.inf), graph(np.inf))
        target = Target(substitute(target.log_density, b, mean[None]), draw=[draw])
    update = move_then_draw(target, exchange_spells(target, z.leaves, 2, None, new_audit_samples(structure)))
    draws, _ = run(structure, update, graph.join([z.leaves, b]))
    likelihood = stats.multivariate_normal(cov=np.eye(4) + integrated).logpdf(Y - PRIOR_MEAN[1] - PATHS)
    weights = special.softmax(LOG_PATH_PRIOR + likelihood)
    mean_of_b = ((Y - PATHS).sum(axis=1) + PRIOR_MEAN[1]) / 5 if integrated else PRIOR_MEAN[1]
    assert_mean(draws[..., :4], weights @ PATHS)
    assert_mean(draws[..., :4] * draws[..., 4:], (weights * mean_of_b) @ PATHS)


def correction(target, parameters, structure):
    """An independence proposal from the prior, corrected once it is in place."""
    graph, leaves = structure.graph, parameters.leaves
    shift = leaves - graph(PRIOR_MEAN)
    weight, saved, before = (
        target.log_density + (shift * shift).sum() * 0.5,
        graph.leaves(PRIOR_MEAN),
        graph.leaves(0.0),
    )
    propose = draw_normal(leaves, graph(PRIOR_MEAN), graph(1.0), graph(-np.inf), graph(np.inf))
    verdict, _ = decide(leaves[None], saved[None], before[None], weight[None], new_audit_samples(structure))
    return Update([copy(leaves, saved), copy(weight, before), propose, verdict], {})


def sign_only(target, parameters, structure):
    return negate(target, parameters.leaves, new_audit_samples(structure))


def spells(target, _, structure):
    return exchange_spells(target, structure.variable("z").leaves, 2, None, new_audit_samples(structure))


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("move", [metropolis(2), metropolis(0), nuts, correction, sign_only, spells])
def test_a_proposal_whose_density_is_not_finite_is_rejected_and_kept_for_the_audit(move, value):
    structure, theta, z = read(markov_chain)
    graph, order = structure.graph, structure.leaves(structure.variables).ids.tolist()
    signed = theta.leaves[0] + (z.leaves[0] - 1.0) * 100.0  # the chain starts where this is positive
    target = Target(structure.density.total() + signed.apply(LT, 0.0).apply(WHEN, value))
    update = move(target, Parameters.of(structure, [theta]), structure)
    watched = graph.join([theta.leaves[0], z.leaves[0], update.actions[-1].rejected])
    draws, machine = run(structure, update, watched, draws=300)
    a, first, rejected = draws[0].T
    assert (a + 100 * (first - 1) > 0).all() and rejected.any()
    (samples,) = machine.program.audit_samples
    kept = machine.kept(samples)[..., [order.index(leaf) for leaf in watched.ids[:2]]] @ [1, 100] - 100
    assert len(kept) and (kept[:, CURRENT] > 0).all() and (kept[:, PROPOSED] < 0).all()


def test_the_audit_upholds_impossible_labellings_and_spells():
    """Only an exchange can be impossible in these models. Steps given by hand raise if the audit disagrees."""
    with pm.Model() as model:
        s = pml.MarkovChain("s", [[0.7, 0.3], [0, 1]], [1, 0], shape=4)
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=4)
        pm.Normal("y", x + s, 1, observed=Y)
    spells = fit(model, 200, step=pml.CompiledMetropolis([s], model, integrate=[x]))
    with pm.Model() as model:
        s, mu = pml.MarkovChain("s", P, shape=4), pm.Normal("mu", [-20, 20], 0.1)
        pm.Potential("order", pt.switch(mu[0] < mu[1], 0, -np.inf))
        pm.Normal("y", mu[s], 1, observed=20 * np.sign(Y))
    labels = fit(model, 200, step=pml.CompiledMetropolis([mu], model, integrate=[s]))
    assert all(idata.sample_stats["rejected_non_finite"].any() for idata in (spells, labels))
