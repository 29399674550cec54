"""The Laplace distribution as a prior, as a likelihood and as the steps of a walk, against quadrature."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_latent as pml
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import read_model
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.program import Program
from tests.support.checks import QUIET, assert_mean, assert_moments, fit, grid_moments, midpoints, steps_of

X = np.array([0.5, -1.0, 2.0, 0.3, 1.2])
Y = np.array([0.2, 0.0, 1.4, 0.9, -2.0])
laplace, normal = stats.laplace.logpdf, stats.norm.logpdf


def assert_grid(draws, log_density, *axes):
    for values, moments in zip(draws, grid_moments(log_density, *axes), strict=True):
        assert_moments(values, *moments)


@pytest.mark.parametrize(("a", "b"), [(0, 1), (1e-300, 1), (1e-3, 1e-120), (1, 1), (5, 1e120), (1e9, 1), (1e200, 1)])
def test_the_scale_has_its_conditional_law_at_zero_and_at_extremes(a, b):
    with pm.Model() as model:
        pm.Laplace("y", np.float64(0), np.float64(b), observed=np.full(20_000, float(a * b)))
        pm.Normal("unused")
    structure = read_model(model)
    scale = structure.terms_of[model["y"]][0].auxiliary
    machine = Machine(Program(structure, scale.redraw()), State(structure.graph), np.random.default_rng(1))
    machine.link(machine.sweep)()
    t = machine.memory[scale.leaves.ids]
    if a > 1e100:  # its sd of √a is below the spacing of the numbers
        np.testing.assert_allclose(t, a, rtol=1e-15)
        return
    root = np.sqrt(t)
    cdf = special.ndtr(root - a / root) - np.exp(2 * a + special.log_ndtr(-root - a / root))
    assert stats.kstest(cdf, "uniform").pvalue > 1e-4


def test_a_lasso_with_an_unknown_scale():
    with pm.Model() as model:
        beta = pm.Laplace("beta", 0.1, pm.Gamma("b", 6, 10))
        pm.Normal("y", beta * X, 1, observed=Y)
    assert pml.explain(model).loc["beta", "reason"] == "its conditional is normal, given auxiliary Laplace scales"

    def log_density(beta, b):
        return laplace(beta, 0.1, b) + stats.gamma.logpdf(b, 6, scale=0.1) + normal(Y, beta[..., None] * X).sum(-1)

    posterior = fit(model).posterior
    assert_grid([posterior["beta"], posterior["b"]], log_density, midpoints(-3, 3, 600), midpoints(0, 3))


def test_a_median_regression_skips_and_draws_a_missing_value():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        beta, s2 = pm.Normal("beta"), pm.InverseGamma("s2", 10, 9)
        pm.Laplace("y", beta * np.r_[X, 2], pt.sqrt(s2), observed=np.r_[Y, np.nan])
    assert steps_of(model) == {"beta": "ConjugateNormal", "s2": "ConjugateVariance", "y_unobserved": "MissingValues"}

    def log_density(beta, s2):
        rows = laplace(Y, beta[..., None] * X, np.sqrt(s2)[..., None])
        return rows.sum(-1) + normal(beta) + stats.invgamma.logpdf(s2, 10, scale=9)

    posterior = fit(model).posterior
    assert_grid([posterior["beta"], posterior["s2"]], log_density, midpoints(-4, 4, 600), midpoints(0, 8))
    noise = (posterior["y_unobserved"][..., 0] - 2 * posterior["beta"]) / np.sqrt(posterior["s2"])
    assert stats.kstest(noise.to_numpy().ravel(), "laplace").pvalue > 1e-4


def gaussian_walk():
    return pm.GaussianRandomWalk("x", sigma=0.7, init_dist=pm.Normal.dist(), shape=2)


def laplace_walk():
    return pm.RandomWalk("x", init_dist=pm.Normal.dist(), innovation_dist=pm.Laplace.dist(0.2, 0.5), shape=2)


PAIR = np.array([0.3, -2.0])
# The model, and its log-density beyond the start's.
PATHS = {
    "level": (
        lambda: pm.Laplace("y", gaussian_walk(), 0.6, observed=PAIR),
        lambda u, v: normal(v, u, 0.7) + laplace(PAIR[0], u, 0.6) + laplace(PAIR[1], v, 0.6),
    ),
    "volatility": (
        lambda: pm.Laplace("y", 0, pt.exp(gaussian_walk() / 2), observed=PAIR),
        lambda u, v: normal(v, u, 0.7) + laplace(PAIR[0], 0, np.exp(u / 2)) + laplace(PAIR[1], 0, np.exp(v / 2)),
    ),
    "steps": (
        lambda: pm.Normal("y", laplace_walk(), 0.6, observed=PAIR),
        lambda u, v: laplace(v, u + 0.2, 0.5) + normal(PAIR[0], u, 0.6) + normal(PAIR[1], v, 0.6),
    ),
}
AXIS = midpoints(-7, 7, 700)


@pytest.mark.parametrize("step", ["FFBS", "SingleSite"])
@pytest.mark.parametrize("case", PATHS)
def test_a_path_is_exact_whole_and_by_hand(case, step):
    declare, rest = PATHS[case]
    with pm.Model() as model:
        declare()
    given = [pml.SingleSite([model["x"]], model)] if step == "SingleSite" else None
    assert steps_of(model, given) == {"x": step}
    result = fit(model, step=given)
    x = result.posterior["x"].to_numpy()
    assert_grid([x[..., 0], x[..., 1]], lambda u, v: normal(u) + rest(u, v), AXIS, AXIS)


def test_the_evidence_and_the_pointwise_density_of_a_median():
    with pm.Model() as model:
        pm.Laplace("y", pm.Laplace("m", 0, 2), 0.8, observed=Y)
    result, m = fit(model, 1000), midpoints(-10, 10, 20_000)
    exact = special.logsumexp(laplace(m, 0, 2) + laplace(Y, m[:, None], 0.8).sum(-1)) + np.log(m[1] - m[0])
    evidence = pml.log_evidence(result, model=model, random_seed=1)
    assert abs(evidence.value - exact) < 4.5 * evidence.se
    ahead, m = pml.one_step_ahead(result, model=model), result.posterior["m"].to_numpy()[..., None]
    np.testing.assert_allclose(ahead.log_likelihood["y"], laplace(Y, m, 0.8))
    np.testing.assert_allclose(ahead.standardized_errors["y"], (Y - m) / stats.laplace.std(scale=0.8))


def test_a_forecast_continues_a_walk_with_its_own_steps():
    with pm.Model() as model:
        pm.Normal("y", laplace_walk(), 0.6, observed=PAIR)
    result = fit(model, 1000)
    future = pml.forecast(result, 1, model=model, random_seed=1).predictions["x"].to_numpy()
    assert_mean(np.abs(future[..., 0] - result.posterior["x"].to_numpy()[..., -1] - 0.2), 0.5)


@pytest.mark.parametrize("kind", ["lasso", "median"])
def test_a_regression_mixes_without_thinning(kind):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(200, 20)) + 0.7 * rng.normal(size=(200, 1))
    y = x[:, :3] @ [2, -1, 0.5] + rng.laplace(size=200)
    with pm.Model() as model:
        if kind == "lasso":
            beta = pm.Laplace("beta", 0, pm.HalfCauchy("b", 1), shape=20)
            pm.Normal("y", x @ beta, pm.HalfNormal("sigma", 2), observed=y)
        else:
            pm.Laplace("y", x @ pm.Normal("beta", 0, 5, shape=20), pm.HalfNormal("b", 2), observed=y)
    ess = az.ess(pml.sample(1000, model=model, chains=2, random_seed=1, **QUIET))
    assert min(float(ess[name].min()) for name in ess.data_vars) >= 400
