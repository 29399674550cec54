"""Models that are Gaussian given their scales, against grids and against sums over whole histories of the scales."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from filter_references import STICKY, assert_moments, assert_scores, filtered, on_grid, repeated_scores
from grid_reference import posterior, returns
from scipy import stats

import pymc_latent as pml
from pymc_latent.results.filtering._particles import calibration, particle_filter

pytestmark = [pytest.mark.filterwarnings("error:The particle filter"), pytest.mark.filterwarnings("error:.*left out")]
HISTORIES = 400_000  # enough for the error of a reference to be small beside that of the draws
ALIKE = {"intercept": [0.0, 0.0], "rho": 0.8, "sigma2": 1.0}  # regimes that make no difference


def weigh(log_densities, log_prior=0.0):
    """The weights (histories, times) given the data up to each time, and each log score."""
    joint = np.exp(np.cumsum(log_densities, axis=1) + np.reshape(log_prior, (-1, 1)))
    return joint / joint.sum(axis=0), np.diff(np.log(joint.mean(axis=0)), prepend=np.log(np.exp(log_prior).mean()))


def mixed(weights, means, variances=0.0):
    """The mean, variance and fourth moment of a mixture of normals at each time."""
    mean = (weights * means).sum(axis=0)
    squares = (means - mean) ** 2
    fourth = squares**2 + 6 * squares * variances + 3 * variances**2
    return mean, (weights * (squares + variances)).sum(axis=0), (weights * fourth).sum(axis=0)


def local_levels(y, steps, noises):
    """The log-densities, means and variances of a Kalman filter for each history of variances (histories, times)."""
    found, mean, variance = [], 0.0, 0.0
    for value, step, noise in zip(y, *(each.T for each in np.broadcast_arrays(steps, noises)), strict=True):
        total, variance = variance + step + noise, variance + step
        log_density = stats.norm.logpdf(value, mean, np.sqrt(total))
        mean, variance = mean + variance / total * (value - mean), variance * noise / total
        found.append([log_density, mean, variance])
    return np.moveaxis(found, 0, -1)


def log_variances(rng, n, phi, sigma):
    h = sigma * rng.standard_normal((HISTORIES, n))
    h[:, 0] /= np.sqrt(1 - phi**2)
    for t in range(1, n):
        h[:, t] += phi * h[:, t - 1]
    return h


@pytest.mark.parametrize("spelling", ["shocks", "path"])
def test_a_trend_with_volatile_steps_and_noise_matches_importance_sampling(spelling):
    y, rng = np.array([0.3, -0.4, 0.1, 3.0, 2.6, 2.9, 0.5]), np.random.default_rng(0)
    with pm.Model(coords={"time": range(y.size)}) as model:
        g, h = (pm.GaussianRandomWalk(k, sigma=0.5, init_dist=pm.Normal.dist(0, 0.5), dims="time") for k in "gh")
        if spelling == "shocks":
            x = pm.Deterministic("x", (pt.exp(g / 2) * pm.Normal("z", dims="time")).cumsum(), dims="time")
        else:
            x = pm.Deterministic("x", pm.Normal("steps", 0, pt.exp(g / 2), dims="time").cumsum(), dims="time")
        pm.Normal("y", x, pt.exp(h / 2), observed=y, dims="time")
    g, h = 0.5 * rng.standard_normal((2, HISTORIES, y.size)).cumsum(axis=-1)
    log_densities, means, variances = local_levels(y, np.exp(g), np.exp(h))
    (weights, scores), found = weigh(log_densities), filtered(model)
    assert_moments(found["x"], *mixed(weights, means, variances))
    assert_moments(found["g"], *mixed(weights, g))
    assert_moments(found["h"], *mixed(weights, h))
    log_scores, errors = repeated_scores(model)
    assert_scores(log_scores, scores)
    mean, variance, _ = mixed(weights[:, :-1], means[:, :-1], variances[:, :-1] + np.exp(g[:, 1:]) + np.exp(h[:, 1:]))
    assert_scores(errors[:, 1:], (y[1:] - mean) / np.sqrt(variance))


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_factor_volatility_matches_importance_sampling(errors):
    y, loadings, rng = 1.3 * returns(10).reshape(5, 2), np.array([1.0, -0.6]), np.random.default_rng(0)
    fixed = {"mu": 0.0, "phi": 0.8, "sigma": 0.4, "factor_phi": 0.9, "factor_sigma": 0.5}
    fixed |= {"nu": 6.0, "factor_nu": 6.0} if errors == "t" else {}
    model = pml.models.factor_volatility(y, errors=errors, loadings=loadings[:, None], **fixed)
    h = np.array([log_variances(rng, 5, *pair) for pair in [(0.9, 0.5), (0.8, 0.4), (0.8, 0.4)]])
    variance, *noises = np.exp(h) * (4 / rng.chisquare(6, h.shape) if errors == "t" else 1)
    mean, log_densities = 0.0, []
    for values, loading, noise in zip(y.T, loadings, noises, strict=True):
        total = loading**2 * variance + noise
        log_densities.append(stats.norm.logpdf(values, loading * mean, np.sqrt(total)))
        mean, variance = mean + loading * variance / total * (values - loading * mean), variance * noise / total
    weights, scores = weigh(np.stack(log_densities, axis=-1).reshape(HISTORIES, -1))
    weights, found = weights[:, 1::2], filtered(model)
    assert_moments(found["factor"][..., 0], *mixed(weights, mean, variance))
    assert_moments(found["factor_h"][:, 0], *mixed(weights, h[0]))
    assert_moments(found["h"][:, 1], *mixed(weights, h[2]))
    assert_scores(repeated_scores(model)[0], scores)


STEPS = {
    "t": (lambda: pm.StudentT.dist(3, sigma=0.1), stats.t(3, scale=0.1)),
    "laplace": (lambda: pm.Laplace.dist(0, 0.4), stats.laplace(scale=0.4)),
}


@pytest.mark.parametrize("family", STEPS)
def test_heavy_tailed_steps_through_a_jump_match_a_grid_filter(family):
    y, x, (declare, law) = 0.3 * returns(14) + 4.0 * (np.arange(14) >= 8), np.linspace(-6, 10, 1601), STEPS[family]
    with pm.Model() as model:
        path = pm.RandomWalk("x", init_dist=pm.Normal.dist(), innovation_dist=declare(), steps=y.size - 1)
        pm.Normal("y", path, 0.3, observed=y)
    moves, likelihoods, predicted = law.pdf(x - x[:, None]) * 0.01, stats.norm.pdf(y[:, None], x, 0.3), []

    def move(_, weights):
        predicted.append(weights @ moves)
        return predicted[-1]

    first = stats.norm.pdf(x) * 0.01
    assert_moments(filtered(model)["x"], *on_grid(x, first, likelihoods, move))
    assert_scores(repeated_scores(model)[0], np.log((np.array([first, *predicted[:-1]]) * likelihoods).sum(axis=1)))


def test_a_path_with_switching_steps_matches_the_sum_over_all_histories():
    y, sd = 0.4 * returns(14) + 3.0 * (np.arange(14) >= 10), np.array([0.1, 1.5])
    with pm.Model(coords={"time": range(y.size)}) as model:
        steps = pm.Normal("steps", 0, pt.as_tensor(sd)[pml.MarkovChain("s", STICKY, dims="time")], dims="time")
        pm.Normal("y", pm.Deterministic("x", steps.cumsum(), dims="time"), 0.4, observed=y, dims="time")
    s = np.array(list(product(range(2), repeat=y.size)))
    log_densities, means, variances = local_levels(y, sd[s] ** 2, 0.16)
    weights, scores = weigh(log_densities, np.log(STICKY[s[:, :-1], s[:, 1:]]).sum(axis=1))
    found = filtered(model)
    assert_moments(found["x"], *mixed(weights, means, variances))
    assert_moments(found["s"], *mixed(weights, s))
    assert_scores(repeated_scores(model)[0], scores)


def test_a_volatility_with_two_lags_matches_importance_sampling():
    y, h = returns(6), np.random.default_rng(0).standard_normal((HISTORIES, 6))
    with pm.Model() as model:
        pm.Normal("y", 0, pt.exp(pm.AR("h", [0.5, 0.2], init_dist=pm.Normal.dist(), shape=6) / 2), observed=y)
    for t in range(2, 6):
        h[:, t] += 0.5 * h[:, t - 1] + 0.2 * h[:, t - 2]
    weights, scores = weigh(stats.norm.logpdf(y, 0, np.exp(h / 2)))
    assert_moments(filtered(model)["h"], *mixed(weights, h))
    assert_scores(repeated_scores(model)[0], scores)


@pytest.mark.parametrize("series", [1, 2])
def test_a_missing_lag_under_student_errors_matches_quadrature(series):
    y, gap = returns(6 * series).reshape(6, series), np.linspace(-60, 60, 12001)
    B, cov = np.array([[0.8, 0.4], [-0.3, 0.5]])[:series, :series], np.array([[1.0, 0.3], [0.3, 0.5]])[:series, :series]
    y[3, -1], y[4, 0] = np.nan, 4.0
    if series == 1:
        model = pml.models.markov_switching(y[:, 0], order=1, errors="t", nu=4.0, transition=STICKY, **ALIKE)
    else:
        model = pml.models.var(y, errors="t", nu=4.0, intercept=False, B=B, cov=cov)
    filled = np.where(np.isnan(y), gap[:, None, None], y)
    densities = stats.multivariate_t(shape=cov, df=4).pdf(filled[:, 1:] - filled[:, :-1] @ B)
    expected = np.log((densities[:, 2] * densities[:, 3]).sum() / densities[:, 2].sum())
    found = repeated_scores(model)[0]
    assert found.shape[1] == 5 * series - 1
    assert_scores(found[:, -2 * series : -series].sum(axis=1), expected)
    np.testing.assert_allclose(found[:, -series:].sum(axis=1), np.log(densities[0, 4]))


def test_a_missing_lag_under_a_volatility_matches_importance_sampling():
    y, h = np.array([0.5, -1.0, 0.3, np.nan, 2.5, 1.0]), log_variances(np.random.default_rng(0), 5, 0.9, 0.5)
    fixed = {"B": 0.8 * np.eye(2), "U": np.eye(2), "intercept": False, "mu": 0.0, "phi": 0.9, "sigma": 0.5}
    model = pml.models.var(np.c_[y, returns(6)], volatility=True, **fixed)
    means, variances = 0.8 * y[:-1], np.exp(h)
    means[3], variances[:, 3] = 0.64 * y[2], variances[:, 3] + 0.64 * variances[:, 2]
    weights, scores = weigh(np.nan_to_num(stats.norm.logpdf(y[1:], means, np.sqrt(variances))))
    assert_moments(filtered(model)["h"][:, 0], *mixed(weights, h))
    assert_scores(repeated_scores(model)[0][:, [0, 2, 5, 7]], scores[[0, 1, 3, 4]])


def shifted(size):
    with pm.Model() as model:
        x = pml.StatePath("x", [[1.0, 1.0], [0.0, 1.0]], np.diag([0.01, 0.0]), P=np.diag([4.0, 1e-4]), shape=(60, 2))
        pm.StudentT("y", nu=3, mu=x[:, 0], sigma=0.2, observed=0.15 * returns(60) + size * (np.arange(60) >= 30))
    return model


def test_rows_that_the_particles_cannot_follow_are_named(monkeypatch):
    monkeypatch.setattr(particle_filter, "_MOST_PARTICLES", 2**12)
    with pytest.warns(UserWarning, match=r"particle filter of 'x' is inaccurate at rows? [345]\d.* of 'y'.*surprising"):
        pml.one_step_ahead(posterior(nothing=[0]), model=shifted(8.0), random_seed=0)


def test_too_little_work_for_each_draw_is_reported_with_the_way_out(monkeypatch):
    monkeypatch.setattr(calibration, "_BUDGET", 1.0)
    with pytest.warns(UserWarning, match=r"inaccurate at rows? 3\d.*fewer draws"):
        pml.filtered_states(posterior(nothing=[0]), model=shifted(2.0), random_seed=0)
