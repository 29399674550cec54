"""Variables with LKJ priors move through transforms of our own, and keep their distributions."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_latent as pml
from pymc_latent._compat import PYMC6
from pymc_latent.blocks.lkj import transform_for_moves
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import read_model
from tests.support.checks import assert_moments, fit, grid_moments, midpoints, steps_of

SIZE, ETA = 4, 1.5
UPPER = np.triu_indices(SIZE, 1)


def correlations_of_a_covariance():
    _, correlations, _ = pm.LKJCholeskyCov("x", n=SIZE, eta=ETA, sd_dist=pm.Exponential.dist(1))
    return correlations[UPPER]


def correlations():
    x = pm.LKJCorr("x", n=SIZE, eta=ETA)
    return (x @ x.T)[UPPER] if PYMC6 else x


@pytest.mark.parametrize("declare", [correlations_of_a_covariance, *([] if PYMC6 else [correlations])])
def test_a_transform_has_its_inverse_and_the_jacobian_of_finite_differences(declare):
    with pm.Model() as model:
        declare()
    structure = read_model(model)
    transform, state = transform_for_moves(structure, structure.variable("x")), State(structure.graph)

    def backward(free):
        state[transform.free] = free
        return state.evaluate(transform.backward)

    free = np.random.default_rng(0).normal(size=transform.free.size)
    jacobian = [(backward(free + h) - backward(free - h)) / 2e-6 for h in 1e-6 * np.eye(free.size)]
    state[transform.leaves] = backward(free)
    np.testing.assert_allclose(state.evaluate(transform.forward), free)
    np.testing.assert_allclose(state.evaluate(transform.log_jacobian), np.linalg.slogdet(jacobian)[1], rtol=1e-6)


@pytest.mark.parametrize("declare", [correlations_of_a_covariance, correlations])
def test_nuts_gives_each_correlation_its_beta_prior_and_hardly_ever_diverges(declare):
    with pm.Model() as model:
        pm.Deterministic("r", declare())
    assert steps_of(model) == {"x": "CompiledNUTS"}
    idata, shape = fit(model, 3000, tune=1000), ETA - 1 + SIZE / 2
    assert_moments(idata.posterior["r"], 0, 2 * stats.beta(shape, shape).std())
    assert idata.sample_stats["diverging"].mean() < 1e-3


def test_the_factor_of_varying_slopes_moves_with_the_slopes_integrated_out():
    rng, design = np.random.default_rng(0), np.column_stack([np.ones(3), [-1, 0, 1]])
    y = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 0.5]], 6) @ design.T + 0.5 * rng.normal(size=(6, 3))
    with pm.Model() as model:
        factor, _, _ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 0.5))
        pm.Normal("y", (design @ factor @ pm.Normal("z", shape=(2, 6))).T, 0.5, observed=y)
    assert "with 'z' integrated out" in pml.explain(model).loc["L", "reason"]

    def log_density(log_a, log_b, r):
        a, b = np.exp(log_a), np.exp(log_b)
        effects = np.moveaxis([[a * a, r * a * b], [r * a * b, b * b]], (0, 1), (-2, -1))
        covariance = design @ effects @ design.T + 0.25 * np.eye(3)
        likelihood = (np.linalg.inv(covariance) * (y.T @ y)).sum((-2, -1)) + 6 * np.linalg.slogdet(covariance)[1]
        return np.log(1 - r * r) - 2 * (log_a**2 + log_b**2) - likelihood / 2

    _, slope, correlation = grid_moments(log_density, *[midpoints(-2.5, 2, 40)] * 2, midpoints(-1, 1, 40))
    posterior = fit(model).posterior
    assert_moments(np.log(posterior["L_stds"][..., 1]), *slope)
    assert_moments(posterior["L_corr"][..., 0, 1], *correlation)
