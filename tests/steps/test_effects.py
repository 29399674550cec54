"""Group effects, sparse fields and their scales, against dense linear algebra and quadrature."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, sparse, stats

import pymc_latent as pml
from pymc_latent.blocks.precision.ordering import ordered
from pymc_latent.graph.evaluate import State
from pymc_latent.kernels.moves.hamiltonian import GRADIENT
from pymc_latent.kernels.moves.nuts import CHOSEN, Nuts
from pymc_latent.steps.compiled import binding_of
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.program import Program
from tests.support.checks import assert_gaussian, assert_mean, assert_moments, fit, grid_moments, midpoints, steps_of

RNG = np.random.default_rng(3)


def conditional(prior, design, y, noise):
    """The mean and covariance of x ~ N(0, prior), which may be singular, given y ~ N(design x, noise²)."""
    gain = np.linalg.solve(design @ prior @ design.T + noise**2 * np.eye(len(y)), design @ prior).T
    return gain @ y, prior - gain @ design @ prior


def joined(posterior, *names):
    return np.concatenate([posterior[n].to_numpy().reshape(*posterior[n].shape[:2], -1) for n in names], axis=-1)


SPELLINGS = {
    "centred": lambda mu, tau: pm.Normal("a", mu, tau, shape=8),
    "non-centred": lambda mu, tau: mu + tau * pm.Normal("z", shape=8),
    "by variance": lambda mu, tau: mu + pt.sqrt(tau**2 / 4) * pm.Normal("z", 0, 2, shape=8),
}


@pytest.mark.parametrize("noise", [0.01, 3.0])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_scale_mixes_in_any_spelling_under_weak_and_strong_data(spelling, noise):
    y = np.array([1.2, -0.3, 0.5, 2.0, -1.1, 0.2, 0.9, -0.6])
    with pm.Model() as model:
        pm.Normal("y", SPELLINGS[spelling](pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2)), noise, observed=y)

    def log_density(mu, tau):
        return stats.norm(mu, np.hypot(tau, noise)).logpdf(y[:, None, None]).sum(0) - mu**2 / 50 - tau**2 / 8

    mu, tau = grid_moments(log_density, midpoints(-9, 9), midpoints(0, 9))
    idata = fit(model, 2000)
    assert_moments(idata.posterior["mu"], *mu)
    assert_moments(idata.posterior["tau"], *tau)
    assert az.ess(idata)["tau"] > 800


def test_a_conjugate_variance_of_many_weak_effects_mixes():
    y = np.random.default_rng(0).normal(size=400)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, pt.sqrt(pm.InverseGamma("v", 3, 0.1)), shape=400), 1, observed=y)
    (moments,) = grid_moments(
        lambda v: -200 * np.log1p(v) - y @ y / 2 / (1 + v) - 4 * np.log(v) - 0.1 / v, midpoints(0, 1, 2000)
    )
    idata = fit(model, 2000)
    assert_moments(idata.posterior["v"], *moments)
    assert az.ess(idata, var_names=["v"])["v"] > 800


def test_both_spellings_of_correlated_slopes_agree_with_importance_sampling():
    rng = np.random.default_rng(1)
    g, x = np.arange(24) % 6, rng.normal(size=24)
    y = rng.normal(size=6)[g] * (1 + 0.7 * x) + 0.5 * rng.normal(size=24)
    sd, rho = rng.gamma(4, 1 / 4, (20_000, 2)), 2 * rng.beta(2, 2, 20_000) - 1
    parts = (sd[:, 0] ** 2, sd[:, 1] ** 2, sd.prod(1) * rho), (np.ones((24, 24)), np.outer(x, x), x[:, None] + x)
    cov = sum(a[:, None, None] * b * (g[:, None] == g) for a, b in zip(*parts, strict=True)) + 0.25 * np.eye(24)
    logs = -0.5 * (np.linalg.slogdet(cov)[1] + np.linalg.solve(cov, y) @ y)
    weights, values = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum(), np.c_[sd, rho]
    error = np.sqrt(weights**2 @ (values - weights @ values) ** 2)
    for centred in (True, False):
        with pm.Model() as model:
            chol, _, _ = pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Gamma.dist(4, 4, shape=2))
            ab = (
                pm.MvNormal("ab", np.zeros(2), chol=chol, shape=(6, 2))
                if centred
                else pm.Normal("z", shape=(6, 2)) @ chol.T
            )
            pm.Normal("y", ab[g, 0] + ab[g, 1] * x, 0.5, observed=y)
        idata = fit(model, 2000)
        draws = np.dstack([idata.posterior["c_stds"], idata.posterior["c_corr"][..., 0, 1]])
        assert_mean(draws, weights @ values, error)
        assert az.ess(idata, var_names=["c"])["c"].min() > 1000


def ring(n):
    W = np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), 7, 0) * (np.arange(n) % 3 == 0)
    return (W + W.T > 0).astype(int)


def laplacian(W, alpha=1.0):
    return np.diag(W.sum(0)) - alpha * W


def centring(n):
    return np.eye(n) - 1 / n


def icar_covariance(n, sd):
    return np.linalg.inv(laplacian(ring(n)) / sd**2 + 1 / (0.001 * n) ** 2)


FIELDS = {
    "zero sum": (lambda: pm.ZeroSumNormal("x", 2, shape=9), 4 * centring(9)),
    "zero sums of rows": (lambda: pm.ZeroSumNormal("x", 1, shape=(3, 4)), np.kron(np.eye(3), centring(4))),
    "zero sums both ways": (
        lambda: pm.ZeroSumNormal("x", 1, n_zerosum_axes=2, shape=(3, 4)),
        np.kron(centring(3), centring(4)),
    ),
    "small ICAR": (lambda: pm.ICAR("x", ring(12), sigma=0.7), icar_covariance(12, 0.7)),
    "large ICAR": (lambda: pm.ICAR("x", ring(64), sigma=0.7), icar_covariance(64, 0.7)),
    "CAR": (lambda: pm.CAR("x", np.zeros(20), ring(20), 0.9, 2), np.linalg.inv(2 * laplacian(ring(20), 0.9))),
    "sparse CAR, negative": (
        lambda: pm.CAR("x", np.zeros(20), sparse.csr_matrix(ring(20) * 1.0), -0.6, 2),
        np.linalg.inv(2 * laplacian(ring(20), -0.6)),
    ),
}


@pytest.mark.parametrize("field", FIELDS)
def test_a_field_and_an_intercept_have_their_dense_posterior(field):
    (declare, prior), rng = FIELDS[field], np.random.default_rng(0)
    at = rng.integers(len(prior), size=2 * len(prior))
    y = rng.normal(1, 1, at.size)
    with pm.Model() as model:
        pm.Normal("y", declare().ravel()[at] + pm.Normal("mu", 0, 3), 0.8, observed=y)
    assert set(steps_of(model).values()) == {"ConjugateNormal"}
    design = np.c_[np.eye(len(prior))[at], np.ones(at.size)]
    assert_gaussian(
        joined(fit(model, 2000).posterior, "x", "mu"), *conditional(linalg.block_diag(prior, 9), design, y, 0.8)
    )


def test_a_large_icar_beside_a_flat_intercept_is_proper():
    y = np.random.default_rng(0).normal(size=64)
    with pm.Model() as model:
        pm.Normal("y", pm.ICAR("x", ring(64)) + pm.Flat("mu"), 1, observed=y)
    assert_moments(fit(model, 2000).posterior["mu"], y.mean(), np.hypot(1 / 8, 0.001))


def test_the_parameters_of_a_car_have_their_marginal_posterior():
    y = np.sin(np.arange(20) / 3) * 2
    with pm.Model() as model:
        x = pm.CAR("x", np.zeros(20), ring(20), pm.Uniform("alpha"), pm.Gamma("tau", 2, 2))
        pm.Normal("y", x, 0.5, observed=y)

    @np.vectorize
    def log_density(alpha, tau):
        cov = np.linalg.inv(tau * laplacian(ring(20), alpha)) + 0.25 * np.eye(20)
        return -0.5 * (np.linalg.slogdet(cov)[1] + y @ np.linalg.solve(cov, y)) + np.log(tau) - 2 * tau

    alpha, tau = grid_moments(log_density, midpoints(0, 1, 100), midpoints(0, 3, 60))
    posterior = fit(model).posterior
    assert_moments(posterior["alpha"], *alpha)
    assert_moments(posterior["tau"], *tau)


def test_more_coefficients_than_rows_are_exact_even_under_a_vague_prior():
    x, y = RNG.normal(size=(10, 70)), RNG.normal(size=10)
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Normal("b", 0, 1e8, shape=70), 1, observed=y)
    b = fit(model, 2000).posterior["b"].to_numpy()
    assert_gaussian(b @ x.T, y, np.eye(10))
    assert_gaussian(b @ linalg.null_space(x)[:, :5] / 1e8, 0, np.eye(5))


def crossed(n, rows, columns):
    rng = np.random.default_rng(0)
    i, j, y = rng.integers(rows, size=n), rng.integers(columns, size=n), rng.normal(2, 1.2, n)
    with pm.Model() as model:
        u, v = pm.Normal("u", 0, 0.5, shape=rows), pm.Normal("v", 0, 0.7, shape=columns)
        pm.Normal("y", pm.Normal("mu", 0, 10) + u[i] + v[j], 1, observed=y)
    design = sparse.hstack([np.ones((n, 1)), sparse.eye_array(rows).tocsr()[i], sparse.eye_array(columns).tocsr()[j]])
    precision = (design.T @ design).toarray() + np.diag(np.r_[0.01, np.full(rows, 4), np.full(columns, 1 / 0.49)])
    return model, np.linalg.solve(precision, design.T @ y), np.linalg.inv(precision)


@pytest.mark.parametrize(("sizes", "in_turn"), [((400, 90, 60), False), ((6000, 500, 300), True)])
def test_crossed_effects_are_exact_whether_factorised_or_drawn_in_turn(sizes, in_turn):
    model, mean, cov = crossed(*sizes)
    assert ("in turn" in pml.explain(model).loc["u", "reason"]) == in_turn
    some = np.r_[0:6, -5:0]
    draws = joined(fit(model, 2000, tune=50).posterior, "mu", "u", "v")[..., some]
    assert_gaussian(draws, mean[some], cov[np.ix_(some, some)])
    assert az.ess(draws[..., 0]) > 2000


def test_the_operation_count_is_that_of_the_factor_and_the_order_keeps_it_small():
    side, path = 30, sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(30, 30))
    grid = sparse.csr_array(sparse.kronsum(path, path) + 5 * sparse.eye_array(side**2))
    ordering = ordered(grid, np.zeros(side**2, bool))
    order = np.argsort(ordering.position)
    below = np.count_nonzero(np.linalg.cholesky(grid.toarray()[np.ix_(order, order)]), axis=0) - 1
    assert ordering.operations == (below * (below + 1) / 2).sum() < side**4 / 2 / 3  # a third of the banded order's


def scaled_regression(n, k, heteroscedastic=False):
    x, y = RNG.normal(size=(n, k)), RNG.normal(size=n)
    with pm.Model() as model:
        s = pm.Normal("s", shape=k)
        noise = pt.exp(s[0] * x[:, 0] / 4) if heteroscedastic else pt.exp(s[0])
        pm.Normal("y", x @ (pt.exp(s) * pm.Normal("z", shape=k)) + s[1], noise, observed=y)

    def marginal(s):
        noise = np.exp(s[0] * x[:, 0] / 4) if heteroscedastic else np.full(n, np.exp(s[0]))
        white, r = x * np.exp(s) / noise[:, None], (y - s[1]) / noise
        precision, shift = np.eye(k) + white.T @ white, white.T @ r
        quadratic = r @ r - shift @ np.linalg.solve(precision, shift) + s @ s
        return -0.5 * (np.linalg.slogdet(precision)[1] + quadratic) - np.log(noise).sum()

    return model, marginal


def scaled_field(declare, covariance):
    n = len(covariance(np.zeros(3)))
    at, y = np.arange(2 * n) % n, RNG.normal(size=2 * n)
    with pm.Model() as model:
        s = pm.Normal("s", shape=3)
        pm.Normal("y", s[1] * declare(s)[at], pt.exp(s[2]), observed=y)

    def marginal(s):
        cov = s[1] ** 2 * covariance(s)[np.ix_(at, at)] + np.exp(2 * s[2]) * np.eye(2 * n)
        return stats.multivariate_normal(cov=cov).logpdf(y) - s @ s / 2

    return model, marginal


WALK = np.minimum.outer(np.arange(30), np.arange(30))
MARGINALS = {
    "pooled": lambda: scaled_regression(30, 20),
    "row by row": lambda: scaled_regression(30, 3, heteroscedastic=True),
    "whole matrix": lambda: scaled_regression(4000, 6, heteroscedastic=True),
    "wide rows": lambda: scaled_regression(8, 70),
    "constraint": lambda: scaled_field(
        lambda s: pm.ZeroSumNormal("z", pt.exp(s[0]), shape=7), lambda s: np.exp(2 * s[0]) * centring(7)
    ),
    "fill": lambda: scaled_field(lambda s: pm.ICAR("z", ring(70)), lambda s: icar_covariance(70, 1)),
    "path": lambda: scaled_field(
        lambda s: pm.GaussianRandomWalk("z", sigma=pt.exp(s[0]), init_dist=pm.Normal.dist(), shape=30),
        lambda s: 1 + np.exp(2 * s[0]) * WALK,
    ),
}


@pytest.mark.parametrize("case", MARGINALS)
def test_the_gradient_with_a_block_integrated_out_is_that_of_the_dense_marginal(case):
    model, marginal = MARGINALS[case]()
    bound = binding_of(pml.CompiledNUTS([model["s"]], model, integrate=[model["z"]]))
    program = Program(bound.structure, bound.update.actions)
    machine = Machine(program, State(bound.structure.graph), np.random.default_rng(0))
    sweep, (nuts,) = machine.link(machine.sweep), [frame for frame in program.frames if isinstance(frame, Nuts)]
    gaps = []
    for _ in range(3):
        sweep()
        s = machine.memory[bound.structure.variable("s").leaves.ids]
        expected = [(marginal(s + step) - marginal(s - step)) / 2e-5 for step in 1e-5 * np.eye(s.size)]
        np.testing.assert_allclose(machine.linker.own(nuts.points)[CHOSEN, GRADIENT], expected, rtol=1e-4, atol=1e-4)
        gaps.append(machine.memory[bound.stats["lp"].ids] - marginal(s))
    assert np.ptp(gaps) < 1e-5
