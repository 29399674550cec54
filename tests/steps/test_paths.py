"""Path draws against a dense Gaussian."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.linalg import block_diag

import pymc_latent as pml
from pymc_latent.steps.compiled import binding_of
from tests.support.checks import (
    assert_gaussian,
    assert_mean,
    assert_moments,
    fit,
    fit_with_pymc,
    grid_moments,
    midpoints,
    steps_of,
)
from tests.support.dense import condition, path_prior

N = 7
RNG = np.random.default_rng(7)
Y = RNG.normal(size=N).cumsum()
SAMPLERS = {
    "ffbs": lambda x: pml.FFBS(x, method="ffbs"),
    "durbin-koopman": lambda x: pml.FFBS(x, method="durbin-koopman"),
    "single-site": pml.SingleSite,
}
JOINT = ["ffbs", "durbin-koopman"]


def walk(name, n=N, sigma=0.7, start=2.0):
    return pm.GaussianRandomWalk(name, sigma=sigma, init_dist=pm.Normal.dist(0, start), shape=n)


def walk_prior(n=N, sigma=0.7, start=2.0):
    return path_prior(n, 1.0, sigma**2, [0.0], [[start**2]])


def joined(posterior, *names):
    return np.concatenate([posterior[name].to_numpy().reshape(*posterior[name].shape[:2], -1) for name in names], -1)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_scalar_path_with_intercepts_and_gaps(sampler):
    y = np.where([1, 0, 0, 1, 1, 0, 1], np.nan, Y)
    with pm.Model() as model:
        x = pm.AR("x", [0.4, 0.8], sigma=0.6, constant=True, init_dist=pm.Normal.dist(1, 2), shape=N)
        pm.Normal("y", 3 - 2 * x, 0.9, observed=y)
        step = SAMPLERS[sampler]([x])
    mean, cov = condition(*path_prior(N, 0.8, 0.36, [1.0], [[4.0]], 0.4), -2 * np.eye(N), 0.81 * np.eye(N), y - 3)
    posterior, gaps = fit(model, step=step).posterior, np.isnan(y)
    assert_gaussian(posterior["x"], mean, cov)
    assert_moments(posterior["y_unobserved"], 3 - 2 * mean[gaps], np.sqrt(4 * np.diag(cov)[gaps] + 0.81))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_vector_states_with_time_varying_matrices_and_partly_missing_rows(sampler):
    rng = np.random.default_rng(1)
    G, c, F = 0.6 * rng.normal(size=(N - 1, 2, 2)), rng.normal(size=(N - 1, 2)), rng.normal(size=(N, 3, 2))
    W = np.array([[1.0, 0.4], [0.4, 0.5]]) * rng.uniform(0.5, 2, (N - 1, 1, 1))
    V, P, y = 0.5 * np.eye(3) + 0.3, np.array([[2.0, -0.5], [-0.5, 1.0]]), rng.normal(size=(N, 3))
    y[0, 0] = y[2] = y[4, 1:] = y[6, 1] = np.nan
    with pm.Model() as model:
        x = pml.StatePath("x", G, W, c=c, a=[1, -1], P=P, shape=(N, 2))
        pm.MvNormal("y", 1 + (F * x[:, None]).sum(-1), V, observed=y)
        step = SAMPLERS[sampler]([x])
    prior, design, noise = path_prior(N, G, W, [1, -1], P, c), block_diag(*F), block_diag(*[V] * N)
    posterior = fit(model, 8000, step=step).posterior
    assert_gaussian(posterior["x"], *condition(*prior, design, noise, y.ravel() - 1))
    data = design @ prior[0] + 1, design @ prior[1] @ design.T + noise
    mean, cov = condition(*data, np.eye(3 * N), 0 * noise, y.ravel())
    gaps = np.isnan(y.ravel())
    assert_gaussian(posterior["y_unobserved"], mean[gaps], cov[np.ix_(gaps, gaps)])


@pytest.mark.parametrize("sampler", JOINT)
@pytest.mark.parametrize("noise", [0.5, 0.0])
def test_singular_noise_keeps_its_deterministic_constraints(sampler, noise):
    G, R = np.array([[0.5, 1, 0], [0, 0, 0], [1, 0, 0]]), np.array([[1.0], [0.4], [0]])
    with pm.Model() as model:
        x = pml.StatePath("x", G, 0.8, R=R, P=np.eye(3), shape=(N, 3))
        pm.Normal("y", x[:, 0] + 0.3 * x[:, 2], noise, observed=Y)
        step = SAMPLERS[sampler]([x])
    prior = path_prior(N, G, 0.8 * R @ R.T, np.zeros(3), np.eye(3))
    expected = condition(*prior, np.kron(np.eye(N), [1, 0, 0.3]), noise**2 * np.eye(N), Y)
    assert_gaussian(fit(model, step=step).posterior["x"], *expected)


@pytest.mark.parametrize("sampler", JOINT)
def test_trend_cycle_and_coefficients_are_drawn_jointly(sampler):
    design = np.random.default_rng(2).normal(size=(N, 2))
    with pm.Model() as model:
        trend, beta = walk("trend"), pm.Normal("beta", 1, 2, shape=2)
        cycle = pm.AR("cycle", [1.1, -0.6], sigma=0.5, init_dist=pm.Normal.dist(0, 1), shape=N)
        pm.Normal("y", trend + cycle + design @ beta, 0.4, observed=Y)
        step = SAMPLERS[sampler]([trend, cycle, beta])
    assert "jointly with 'cycle', 'beta'" in pml.explain(model).loc["trend", "reason"]
    lags = np.eye(N) - 1.1 * np.eye(N, k=-1) + 0.6 * np.eye(N, k=-2)
    lags[1, 0] = 0
    root = np.linalg.inv(lags) * np.r_[1, 1, np.full(N - 2, 0.5)]
    prior = np.r_[np.zeros(2 * N), 1, 1], block_diag(walk_prior()[1], root @ root.T, 4 * np.eye(2))
    expected = condition(*prior, np.hstack([np.eye(N), np.eye(N), design]), 0.16 * np.eye(N), Y)
    assert_gaussian(joined(fit(model, step=step).posterior, "trend", "cycle", "beta"), *expected)


@pytest.mark.parametrize("matrix", ["cov", "tau"])
def test_a_multivariate_random_walk(matrix):
    W, y = np.array([[1.0, 0.7], [0.7, 0.8]]), np.column_stack([Y, Y[::-1]])
    with pm.Model() as model:
        start, given = (
            pm.MvNormal.dist([1, 0], 2 * np.eye(2)),
            {matrix: W if matrix == "cov" else np.linalg.inv(W)},
        )
        x = pm.MvGaussianRandomWalk("x", mu=np.array([0.1, -0.2]), **given, init_dist=start, shape=(N, 2))
        pm.Normal("y", x, 0.8, observed=y)
    assert steps_of(model) == {"x": "FFBS"}
    prior = path_prior(N, np.eye(2), W, [1, 0], 2 * np.eye(2), [0.1, -0.2])
    assert_gaussian(fit(model).posterior["x"], *condition(*prior, np.eye(2 * N), 0.64 * np.eye(2 * N), y.ravel()))


def test_a_panel_is_many_small_systems_that_share_a_coefficient():
    y, sigma = np.random.default_rng(3).normal(size=(3, 4)), np.array([0.5, 1.0, 2.0])
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", sigma=sigma, init_dist=pm.Normal.dist(0, 1), shape=(3, 4))
        pm.Normal("y", x + pm.Normal("mu", 0, 3), 1, observed=y)
        step = pml.FFBS([x, model["mu"]])
    assert [layout.states.shape for layout in binding_of(step).blocks[0].layouts] == [(4, 1)] * 3
    cov = block_diag(*(walk_prior(4, s, 1)[1] for s in sigma), 9)
    expected = condition(np.zeros(13), cov, np.column_stack([np.eye(12), np.ones(12)]), np.eye(12), y.ravel())
    assert_gaussian(joined(fit(model).posterior, "x", "mu"), *expected)


def test_rows_may_read_lags_and_repeat_times():
    design = np.vstack([np.eye(N)[2:] - 0.5 * np.eye(N)[:-2], np.eye(N)[[3, 3]]])
    with pm.Model() as model:
        x = walk("x")
        pm.Normal("y", x[2:] - 0.5 * x[:-2], 0.5, observed=Y[:-2])
        pm.Normal("z", x[[3, 3]], 0.5, observed=Y[-2:])
    assert steps_of(model) == {"x": "FFBS"}
    assert_gaussian(fit(model).posterior["x"], *condition(*walk_prior(), design, 0.25 * np.eye(N), Y))


@pytest.mark.parametrize("sampler", JOINT)
@pytest.mark.parametrize("start", [1e7, 1e12, 1e15])
def test_a_diffuse_initialisation_with_a_regressor_that_is_zero_for_forty_periods(sampler, start):
    n, dummy = 46, np.arange(46) >= 40
    y = np.random.default_rng(4).normal(size=n) + 3 * dummy
    with pm.Model() as model:
        x = pml.StatePath("x", np.eye(2), np.diag([0.1, 0.0]), P=start * np.eye(2), shape=(n, 2))
        pm.Normal("y", x[:, 0] + dummy * x[:, 1], 1, observed=y)
        step = SAMPLERS[sampler]([x])
    design, steps = np.column_stack([np.eye(n), dummy]), np.diff(np.eye(n + 1)[:n], axis=0)
    cov = np.linalg.inv(design.T @ design + steps.T @ steps / 0.1)
    x, picked = fit(model, step=step).posterior["x"].to_numpy(), [0, 20, 39, 45, 46]
    assert np.ptp(x[..., 1], axis=-1).max() < 1e-8
    draws = np.concatenate([x[..., 0], x[..., :1, 1]], -1)[..., picked]
    assert_gaussian(draws, (cov @ design.T @ y)[picked], cov[np.ix_(picked, picked)])


@pytest.mark.parametrize("start", [pm.Flat.dist, lambda: pm.Normal.dist(0, 1e15**0.5)])
def test_a_flat_or_diffuse_scalar_initialisation(start):
    with pm.Model() as model:
        pm.Normal("y", pm.GaussianRandomWalk("x", sigma=0.5, init_dist=start(), shape=N), 1, observed=Y + 1e3)
    steps = np.diff(np.eye(N), axis=0)
    cov = np.linalg.inv(np.eye(N) + 4 * steps.T @ steps)
    assert steps_of(model) == {"x": "FFBS"}
    assert_gaussian(fit(model).posterior["x"], cov @ (Y + 1e3), cov)


@pytest.mark.parametrize("sampler", JOINT)
def test_an_observation_intercept_is_counted_once(sampler):
    with pm.Model() as model:
        x = pml.StatePath("x", 0.5, 1.0, init="stationary", shape=20)
        pm.Normal("y", 100 + x, 1, observed=np.full(20, 100.0))
        step = SAMPLERS[sampler]([x])
    assert_mean(fit(model, step=step).posterior["x"], 0)


def test_an_explosive_path_stays_accurate():
    n, G = 1500, np.array([[1.05, 0.1], [0, 1.02]])
    with pm.Model() as model:
        pm.Normal("y", pml.StatePath("x", G, np.eye(2), P=np.eye(2), shape=(n, 2)), 1, observed=np.zeros((n, 2)))
    short = condition(*path_prior(40, G, np.eye(2), [0, 0], np.eye(2)), np.eye(80), np.eye(80), np.zeros(80))
    assert_gaussian(fit(model, 500).posterior["x"][:, :, -1], 0, short[1][-2:, -2:])


def test_more_series_than_shocks_is_an_error():
    with pm.Model() as model:
        pm.Normal("y", walk("x")[:, None] * [1, 2], 0, observed=np.column_stack([Y, 2 * Y]))
    with pytest.raises(pm.exceptions.SamplingError, match="more observed series than shocks"):
        fit(model)


@pytest.mark.parametrize("kind", ["array", "masked", "nullable", "all"])
def test_missing_values_are_skipped_exactly(kind):
    y = np.random.default_rng(5).normal(size=100).cumsum()
    y[[0, 99]] = y[40:70] = np.nan
    y = np.full(100, np.nan) if kind == "all" else y
    given = {"masked": np.ma.masked_invalid(y), "nullable": pd.Series(y, dtype="Float64")}.get(kind, y)
    with pm.Model() as model:
        pm.Normal("y", walk("x", 100), 1, observed=given)
    (mean, cov), picked = condition(*walk_prior(100), np.eye(100), np.eye(100), y), [0, 39, 55, 70, 99]
    assert_gaussian(fit(model).posterior["x"][..., picked], mean[picked], cov[np.ix_(picked, picked)])


@pytest.mark.parametrize("scheme", ["single-site", "ffbs", "marginal", "pymc"])
@pytest.mark.thorough(quick=["single-site", "ffbs", "marginal"])
def test_the_three_schemes_give_one_posterior(scheme):
    with pm.Model() as model:
        V, W = pm.InverseGamma("V", 6, 4), pm.InverseGamma("W", 6, 3)
        x = walk("x", sigma=pt.sqrt(W))
        pm.Normal("y", x, pt.sqrt(V), observed=Y)
        if scheme == "pymc":
            posterior = fit_with_pymc(model, [pm.Slice([V]), pml.FFBS([x]), pm.NUTS([W])], 3000).posterior
        else:
            posterior = fit(model, 8000, step=SAMPLERS[scheme]([x]) if scheme in SAMPLERS else None).posterior
    axes = np.minimum.outer(np.arange(N), np.arange(N))

    def log_density(V, W):
        cov = 4 + W[..., None, None] * axes + V[..., None, None] * np.eye(N)
        likelihood = -(np.linalg.slogdet(cov)[1] + np.linalg.solve(cov, Y[:, None])[..., 0] @ Y) / 2
        return likelihood + stats.invgamma.logpdf(V, 6, scale=4) + stats.invgamma.logpdf(W, 6, scale=3)

    for name, moments in zip("VW", grid_moments(log_density, midpoints(0, 8), midpoints(0, 8)), strict=True):
        assert_moments(posterior[name], *moments)


def moving_average():
    with pm.Model() as model:
        theta = pm.Uniform("theta", -1, 1)
        x = pml.StatePath("x", [[0, 1], [0, 0]], 1.0, R=pt.stack([1, theta])[:, None], P=np.eye(2), shape=(N, 2))
        pm.Normal("y", x[:, 0], 0.5, observed=Y)
    return model


@pytest.mark.parametrize("given", [False, True])
def test_a_parameter_that_moves_the_support_moves_with_the_path_integrated_out(given):
    def log_density(theta):
        priors = (path_prior(N, [[0, 1], [0, 0]], np.outer([1, t], [1, t]), [0, 0], np.eye(2))[1] for t in theta)
        return np.array([stats.multivariate_normal(cov=c[::2, ::2] + 0.25 * np.eye(N)).logpdf(Y) for c in priors])

    model = moving_average()
    step = pml.FFBS([model["x"]], model) if given else None
    assert_moments(fit(model, step=step).posterior["theta"], *grid_moments(log_density, midpoints(-1, 1, 100))[0])


def test_steps_that_a_deterministic_constraint_would_freeze_are_refused():
    with moving_average() as model:
        with pytest.raises(ValueError, match="singular noise"):
            pml.SingleSite([model["x"]])
        with pytest.raises(ValueError, match="singular noise, which ties 'theta', 'x'"):
            pml.assign_steps(step=pm.Metropolis([model["theta"]]))


def test_loadings_and_transitions_get_conjugate_blocks():
    with pm.Model() as model:
        G, F = pm.Normal("G", 0, 0.3, shape=(3, 3)), pm.Normal("F", 0, 1, shape=(2, 3))
        x = pml.StatePath("x", G, pml.InverseWishart("W", 6, np.eye(3)), P=np.eye(3), shape=(N, 3))
        pm.Normal("y", pm.Normal("A", shape=2) + x @ F.T, 1, observed=np.column_stack([Y, Y]))
    expected = {
        "G": "ConjugateNormal",
        "F": "ConjugateNormal",
        "W": "ConjugateCovariance",
        "x": "FFBS",
        "A": "FFBS",
    }
    assert steps_of(model) == expected


def test_the_few_coefficients_of_a_hidden_cycle_move_with_it_integrated_out():
    with pm.Model() as model:
        cycle = pm.AR("cycle", pm.Normal("rho", [1.2, -0.5], 0.2), init_dist=pm.Normal.dist(shape=2), shape=N)
        pm.Normal("y", cycle, 1, observed=Y)
    assert steps_of(model) == {"rho": "FFBS", "cycle": "FFBS"}


def test_both_signs_of_a_loading_have_their_share():
    y, cov = np.array([3.0, 4, 2, 5, 4, 6]), 1 + np.minimum.outer(range(6), range(6))
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", sigma=1, init_dist=pm.Normal.dist(0.1, 1), shape=6)
        pm.Normal("y", pm.Normal("b", 0.1, 2) * x, 0.3, observed=y)

    @np.vectorize
    def log_density(b):
        law = stats.multivariate_normal(np.full(6, 0.1 * b), b**2 * cov + 0.09 * np.eye(6))
        return law.logpdf(y) - (b - 0.1) ** 2 / 8

    (moments,) = grid_moments(log_density, midpoints(-10, 10, 400))
    assert_moments(fit(model).posterior["b"], *moments)
