"""A constant matrix stays one array, and rows that enter through sufficient statistics leave the sweep."""

import numpy as np
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from scipy import signal, sparse, stats

import pymc_latent as pml
from cases.diagnostics import standard_error
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import Structure
from pymc_latent.sampling.fit import Fit, Settings
from pymc_latent.steps.compiled import binding_of
from tests.support.checks import assert_gaussian, assert_mean, assert_moments, fit, steps_of

RNG = np.random.default_rng(0)
N, K = 4000, 6
X, Z, GROUP = RNG.normal(size=(N, K)), RNG.normal(size=(N, 5)), RNG.integers(4, size=N)
WEIGHT = RNG.uniform(0.5, 2, N)
Y = X @ np.linspace(-1, 1, K) + 0.3 * GROUP + RNG.normal(size=N)


def dense_posterior(design, y, sd=1.0):
    """Under independent standard normal priors."""
    weighted = design / np.reshape(sd, (-1, 1)) ** 2
    covariance = np.linalg.inv(weighted.T @ design + np.eye(design.shape[1]))
    return covariance @ weighted.T @ y, covariance


def nodes_in_a_sweep(model):
    """How many nodes the kernels of one sweep compute or read."""
    plan = Fit(model, None, Settings.checked(1, 0, 1, 1, None, False)).plan
    reads = plan.structure.graph.join(action.reads for step in plan.steps for action in binding_of(step).update.actions)
    return plan.structure.graph.ancestors(reads).size


@pytest.mark.parametrize(
    "spelling",
    [
        lambda b: X @ b,
        lambda b: pt.dot(b, X.T),
        lambda b: pm.Data("X", np.asfortranarray(X)) @ b,
        lambda b: (X * b).sum(axis=1),
        lambda b: (b[:, None] * X.T).sum(axis=0),
        lambda b: pt.einsum("nk,k->n", X, b),
        lambda b: (X @ pt.stack([b, 2 * b], axis=1))[:, 0],
        lambda b: (X @ b[None, :, None])[0, :, 0],
    ],
)
def test_a_matrix_has_no_node_for_each_entry_in_any_spelling(spelling):
    with pm.Model() as model:
        pm.Normal("y", spelling(pm.Normal("b", shape=K)), observed=Y)
    assert len(Structure(model).graph) < N * K
    assert nodes_in_a_sweep(model) < 200
    assert_gaussian(fit(model, 1000, tune=0).posterior["b"], *dense_posterior(X, Y))


def test_the_chains_share_the_array_that_the_model_holds():
    with pm.Model() as model:
        data = pm.Data("X", X)
        pm.StudentT("y", nu=4, mu=data @ pm.Normal("b", shape=K), observed=Y)
    chains = Fit(model, None, Settings.checked(1, 0, 2, 1, None, False)).chains(1)
    for machine in (chain.machine for chain in chains.chains):
        (matrix,) = machine.program.structure.graph.matrices.values()
        assert np.shares_memory(machine.linker.own(matrix), data.get_value(borrow=True))


@pytest.mark.parametrize("shared_variance", [True, False])
def test_matrices_groups_and_lags_in_one_block(shared_variance):
    """Scales that the step holds at one stand for weights that the kernels must apply in each sweep."""
    with pm.Model() as model:
        b, c, a = pm.Normal("b", shape=K), pm.Normal("c", shape=5), pm.Normal("a", shape=4)
        one = pm.Normal("one", 1, 1, shape=() if shared_variance else N)
        fitted = X @ (2 * b + 1) * WEIGHT + Z @ (c + b[0]) * one + a[GROUP]
        pm.Normal("y", fitted + 0.5 * (X @ b)[::-1], one * WEIGHT, observed=Y)
        step = pml.ConjugateNormal([b, c, a], rng=1)
    design = np.hstack([2 * X * WEIGHT[:, None] + 0.5 * X[::-1], Z, np.eye(4)[GROUP]])
    design[:, 0] += Z.sum(axis=1)
    point, draws = model.initial_point(), []
    step.tune = False
    for _ in range(1500):
        point = step.step(point)[0]
        draws.append(np.r_[point["b"], point["c"], point["a"]])
    assert_gaussian(np.array(draws)[None], *dense_posterior(design, Y - X.sum(axis=1) * WEIGHT, WEIGHT))


@pytest.mark.parametrize("rows", [300, N])
def test_a_student_regression_agrees_with_importance_sampling(rows):
    x, y = X[:rows], Y[:rows]
    with pm.Model() as model:
        pm.StudentT("y", nu=4, mu=x @ pm.Normal("b", shape=K), observed=y)
    draws = fit(model, 1000, tune=50).posterior["b"].to_numpy()
    proposal = stats.multivariate_t(*dense_posterior(x, y, 1.2), df=8, seed=1)
    points = proposal.rvs(4000)
    log_weights = -2.5 * np.log1p((y - points @ x.T) ** 2 / 4).sum(1) - (points**2).sum(1) / 2 - proposal.logpdf(points)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    mean = weights @ points
    for ours, theirs in ((draws, points), ((draws - mean) ** 2, (points - mean) ** 2)):
        assert_mean(ours, weights @ theirs, np.sqrt(weights**2 @ (theirs - weights @ theirs) ** 2))


@pytest.mark.parametrize("kind", ["sparse", "mostly zeros"])
def test_a_sparse_matrix_stays_sparse(kind):
    n, k = (20_000, 5000) if kind == "sparse" else (N, 400)
    matrix = sparse.csr_matrix((np.full(n, 2.0), (np.arange(n), np.arange(n) % k)))
    y = np.random.default_rng(0).normal(size=n)
    with pm.Model() as model:
        b = pm.Normal("b", shape=k)
        pm.Normal("y", ps.dot(ps.as_sparse(matrix), b) if kind == "sparse" else matrix.toarray() @ b, observed=y)
    assert len(Structure(model).graph) < 10 * n
    precision = 1 + 4 * n / k
    draws = fit(model, 300, tune=0).posterior["b"][..., :3]
    assert_moments(draws, (matrix.T @ y)[:3] / precision, precision**-0.5)


def test_statistics_keep_the_whole_log_density_and_lose_no_digits_to_a_large_mean():
    y = 1e8 + Y
    with pm.Model() as model:
        a, b, sd = pm.Normal("a", 1e8, shape=4), pm.Normal("b", shape=K), pm.HalfNormal("sd")
        pm.Normal("y", a[GROUP] + X @ b, sd * WEIGHT, observed=y)
    structure = Structure(model)
    (term,), state = structure.terms_of[model["y"]], State(structure.graph)
    a, b, sd = (state[variable.leaves] for variable in structure.variables)
    assert len(term.rows) == 4 * (K + 2)
    expected = stats.norm.logpdf(y - a[GROUP], X @ b, sd * WEIGHT).sum()
    assert state.evaluate(term.density.total()) == pytest.approx(expected, abs=1e-3)


def test_a_conjugate_variance_counts_the_rows_that_have_gone():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("b", shape=K) @ X.T, pt.sqrt(pm.InverseGamma("s2", 2, 3)), observed=Y)
    assert nodes_in_a_sweep(model) < 300
    law = stats.invgamma(2 + (N - K) / 2, scale=3 + np.linalg.lstsq(X, Y)[1][0] / 2)
    assert_moments(fit(model).posterior["s2"], law.mean(), law.std())


def test_missing_rows_of_a_large_regression_are_drawn():
    y = np.where(np.arange(N) % 1000 == 7, np.nan, Y)
    with pm.Model() as model:
        pm.Normal("y", X @ pm.Normal("b", shape=K), observed=y)
    seen = ~np.isnan(y)
    mean, covariance = dense_posterior(X[seen], y[seen])
    draws = fit(model, 1000, var_names=["y_unobserved"]).posterior["y_unobserved"]
    assert_gaussian(draws, X[~seen] @ mean, X[~seen] @ covariance @ X[~seen].T + np.eye(4))


@pytest.mark.parametrize("level", [5e6, 1e9])
@pytest.mark.parametrize("options", [{}, {"stationary": True}, {"order": 2}])
@pytest.mark.parametrize("n", [20, 200])
@pytest.mark.thorough(quick=["200-options0-1000000000.0"])
def test_a_large_level_leaves_an_autoregression_as_it_is(level, options, n):
    z = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=n))
    flat = options | {"intercept": pm.Flat.dist()}
    assert steps_of(pml.models.ar(z + level, **flat)) == steps_of(pml.models.ar(z, **flat))
    high, low = (fit(pml.models.ar(z + shift, **flat)).posterior["rho"].to_numpy() for shift in (level, 0))
    for power in (1, 2):
        assert_mean(high**power, (low**power).mean(axis=(0, 1)), standard_error(low**power))


@pytest.mark.parametrize("rows", [40, N])
@pytest.mark.parametrize("spelling", [lambda a, b, g: a + b[g], lambda a, b, g: a + np.eye(4)[g] @ b])
def test_a_constant_beside_all_dummies_is_held_by_a_vague_prior(spelling, rows):
    group, prior_sd, noise = GROUP[:rows], 1e7, 0.01
    y = group + noise * Z[:rows, 0]
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, prior_sd), pm.Normal("b", 0, prior_sd, shape=4)
        pm.Normal("y", spelling(a, b, group), noise, observed=y)
    posterior = fit(model).posterior
    counts = np.bincount(group)
    assert_moments(posterior["b"] + posterior["a"], np.bincount(group, y) / counts, noise / np.sqrt(counts))
    assert_moments(posterior["a"], 0, prior_sd / np.sqrt(5))
