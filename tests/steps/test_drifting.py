"""Drifting coefficients of correlated equations, drawn one equation at a time."""

import numpy as np
import pymc as pm
import pytest
from scipy.stats import multivariate_normal

import pymc_latent as pml
from pymc_latent.blocks.multivariate.drifting import DriftingBlock, find_drifting
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import read_model
from pymc_latent.steps.compiled import binding_of
from pymc_latent.sweep.drifting import WalksTarget
from tests.support.checks import LIMIT, assert_moments, blocks_of, fit, grid_moments, midpoints, steps_of
from tests.validation.geweke import Case, z_scores

N = 5
X = np.column_stack([np.ones(N), [0.5, -1, 0.2, 1.3, -0.4]])
COV = np.array([[0.5, 0.4], [0.4, 0.6]])
DATA = np.array([[0.3, 1.0], [-1.2, -0.4], [1.5, 0.2], [2.5, -1.0], [0.1, -2.2]])


def centred(observed=None, nu=None):
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", 0.7, shape=(2, 2))
        B = pm.GaussianRandomWalk("B", sigma=sd, init_dist=pm.Normal.dist(0.3, 1.0), shape=(2, 2, N))
        mean = (X.T[:, None] * B).sum(axis=0).T
        if nu is None:
            pm.MvNormal("y", mean, COV, observed=observed)
        else:
            pm.MvStudentT("y", nu, mu=mean, scale=COV, observed=observed)
    return model


def non_centred(observed=None):
    """Frühwirth-Schnatter and Wagner's form, with the standard walks as one vector path."""
    with pm.Model() as model:
        sd, start = pm.HalfNormal("sd", 0.7, shape=(2, 2)), pm.Normal("start", 0.3, 1.0, shape=(2, 2))
        walk = pml.StatePath("walk", np.eye(4), np.ones(4), P=np.eye(4), shape=(N, 4))
        B = start + sd * walk.reshape((N, 2, 2))
        pm.MvNormal("y", (X[:, :, None] * B).sum(axis=1), COV, observed=observed)
    return model


def centred_prior(rng):
    sd, shocks = 0.7 * abs(rng.normal(size=(2, 2))), rng.normal(size=(2, 2, N))
    shocks[..., 1:] *= sd[..., None]
    return {"sd": sd, "B": 0.3 + shocks.cumsum(axis=-1)}


def non_centred_prior(rng):
    sd, start = 0.7 * abs(rng.normal(size=(2, 2))), 0.3 + rng.normal(size=(2, 2))
    return {"sd": sd, "start": start, "walk": rng.normal(size=(N, 4)).cumsum(axis=0)}


def errors(rng):
    return rng.normal(size=(N, 2)) @ np.linalg.cholesky(COV).T


def student_data(rng, sd, B):
    return np.einsum("tk,kjt->tj", X, B) + errors(rng) / np.sqrt(rng.gamma(2.0, 0.5, (N, 1)))


def non_centred_data(rng, sd, start, walk):
    return np.einsum("tk,tkj->tj", X, start + sd * walk.reshape(N, 2, 2)) + errors(rng)


CASES = {
    "random walks, t errors": Case(lambda: centred(nu=4.0), centred_prior, student_data, expected=("FFBS",)),
    "non-centred": Case(non_centred, non_centred_prior, non_centred_data, expected=("FFBS",)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_sweep_keeps_the_joint_distribution(case):
    assert np.abs(z_scores(CASES[case], 12_000)).max() < LIMIT


@pytest.mark.parametrize(("build", "are_plain_walks"), [(centred, True), (non_centred, False)])
def test_a_model_written_by_hand_is_drawn_by_equation(build, are_plain_walks):
    model = build(DATA)
    (step,) = blocks_of(model)
    (block,) = binding_of(step).blocks
    assert isinstance(block, DriftingBlock)
    assert [walks is not None for walks in block.walks] == [are_plain_walks] * 2
    assert "in each of 2 equations" in pml.explain(model, pml.FFBS(model.free_RVs, model)).loc["sd", "reason"]


def test_trends_with_correlated_errors_are_still_drawn_jointly():
    with pm.Model() as model:
        paths = pm.GaussianRandomWalk("paths", sigma=pm.HalfNormal("sd"), init_dist=pm.Normal.dist(), shape=(2, 2, N))
        pm.MvNormal("y", paths.sum(axis=0).T, COV, observed=DATA)
    assert not any(isinstance(block, DriftingBlock) for step in blocks_of(model) for block in binding_of(step).blocks)


def test_the_filter_and_its_score_match_a_dense_normal():
    structure = read_model(centred(DATA))
    block = find_drifting(structure, [structure.variable("B")], [structure.variable("sd")])
    walks, graph = block.walks[1], structure.graph
    target = WalksTarget(walks, graph(0.0))
    (score,), adjoints = target.gradient()
    state = State(graph)
    state.evaluate(graph.join([walks.prior, walks.observations]))
    for frame in (*target.prepare[0].frames, *target.frames, score):
        frame(memory=state.memory)
    z, offsets, variances, prior = (state[part] for part in (walks.design, walks.offsets, walks.variances, walks.prior))

    def dense(a, p, q):
        cov = (z * p) @ z.T + (z * q) @ z.T * np.minimum.outer(np.arange(N), np.arange(N)) + np.diag(variances)
        return multivariate_normal(z @ a, cov).logpdf(-offsets)

    slopes = [(dense(*(prior + step)) - dense(*(prior - step))) / 2e-6 for step in 1e-6 * np.eye(6).reshape(6, 3, 2)]
    np.testing.assert_allclose(state[target.log_density], dense(*prior), rtol=1e-12)
    np.testing.assert_allclose(state[adjoints][:-1], slopes, rtol=1e-5, atol=1e-8)


def test_the_drift_has_its_posterior_beside_pymcs_metropolis():
    with pm.Model() as model:
        scale, sd = pm.Uniform("scale", 0.3, 3), pm.HalfNormal("sd", 0.7)
        steps = pm.math.stack([sd, 0.2])
        B = pm.GaussianRandomWalk("B", sigma=steps, init_dist=pm.Normal.dist(0.0, 1.0), shape=(2, 2, N))
        pm.MvNormal("y", (X.T[:, None] * B).sum(axis=0).T, scale * COV, observed=DATA)
        step = [pml.FFBS([B, sd]), pm.Metropolis([scale])]
    assert steps_of(model, step) == {"scale": "Metropolis", "sd": "FFBS", "B": "FFBS"}
    start, walk = np.kron(X @ X.T, np.eye(2)), X @ X.T * np.minimum.outer(np.arange(N), np.arange(N))

    @np.vectorize
    def log_density(scale, sd):
        cov = start + np.kron(walk, np.diag([sd**2, 0.04])) + np.kron(np.eye(N), scale * COV)
        return -0.5 * (DATA.ravel() @ np.linalg.solve(cov, DATA.ravel()) + np.linalg.slogdet(cov)[1] + (sd / 0.7) ** 2)

    posterior = fit(model, 2000, step=step, cores=1).posterior
    expected = grid_moments(log_density, midpoints(0.3, 3, 40), midpoints(0, 3.5, 50))
    for name, moments in zip(("scale", "sd"), expected, strict=True):
        assert_moments(posterior[name], *moments)
