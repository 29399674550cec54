"""Variances with Weibull priors, against quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_latent as pml
from pymc_latent.kernels.draws.weibull_variance import DrawWeibullVariance
from pymc_latent.kernels.runtime.frame import IMPROPER, NOT_FINITE, OK, Linker
from pymc_latent.kernels.runtime.random import new_stream
from tests.support.checks import assert_moments, fit, grid_moments, midpoints, steps_of

RNG = np.random.default_rng(3)
Y = RNG.normal(size=24)
SERIES = Y[:12] + 0.5 * RNG.normal(size=12).cumsum()


def run_kernel(rows, squares, power, scale, count=20_000):
    """Return the status and the draws of a variance that has `rows` residuals with this sum of squares."""
    memory = np.r_[rows / 2 - power, squares / 2, scale, power, np.zeros(count)]
    places = {name: np.full(count, i) for i, name in enumerate(["shape", "rate", "scale", "power"])}
    frame = DrawWeibullVariance(leaves=np.arange(4, count + 4), **places)
    return Linker({"memory": memory, "rng": new_stream(np.random.default_rng(2))}).link(frame)(), memory[4:]


@pytest.mark.parametrize(
    ("rows", "squares", "power", "scale"),
    [
        (20, 15.0, 0.5, 1.0),
        (1, 1e-200, 0.5, 1.0),  # flat over 460 units of log x
        (1, 0.0, 2.0, 3.0),
        (300, 1e-250, 0.5, 1e6),
        (300, 1e15, 0.5, 1e-3),  # the prior and the data conflict
        (1e7, 2e7, 0.5, 1.0),
        (5, 2.0, 0.02, 1.0),
        (5, 2.0, 300.0, 1.0),
        (1601, 0.2, 800.0, 1.0),  # the prior's exponent underflows at the mode, and is a wall just above it
        (10, 1e201, 1.0, 1e200),
    ],
)
def test_the_draws_have_the_distribution_function_of_quadrature(rows, squares, power, scale):
    status, x = run_kernel(rows, squares, power, scale)
    logs = np.log(x)
    grid = np.linspace(logs.min() - logs.std(), logs.max() + logs.std(), 200_001)
    with np.errstate(over="ignore"):
        prior = power * grid - np.exp(power * (grid - np.log(scale)))
        log_density = prior - rows / 2 * grid - squares / 2 * np.exp(-grid)
    cdf = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), initial=0)
    assert status == OK
    assert stats.kstest(np.interp(logs, grid, cdf / cdf[-1]), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("power", [0.05, 0.5, 4.0])
def test_without_residuals_the_draws_are_the_priors(power):
    assert stats.kstest(run_kernel(0, 0.0, power, 3.0)[1], stats.weibull_min(power, scale=3).cdf).pvalue > 1e-4


def test_a_conditional_narrower_than_rounding_gives_its_mode():
    assert run_kernel(10, 2e200, 1.0, 1.0)[1] == pytest.approx(1e100, rel=1e-9)


def test_a_draw_that_underflows_stays_positive():
    status, x = run_kernel(0, 0.0, 0.5, 1e-299)
    assert status == OK
    assert x.min() == 1e-300


@pytest.mark.parametrize(
    ("squares", "scale", "status"),
    [(0.0, 1.0, IMPROPER), (np.inf, 1.0, NOT_FINITE), (np.nan, 1.0, NOT_FINITE), (1.0, 0.0, NOT_FINITE)],
)
def test_a_conditional_that_does_not_exist_is_reported(squares, scale, status):
    assert run_kernel(5, squares, 0.5, scale)[0] == status


def test_each_group_gets_its_own_variance_and_an_empty_group_its_prior():
    group, powers, scales = np.arange(24) % 2, np.array([0.5, 3.0, 1.5]), np.array([0.1, 2.0, 4.0])
    with pm.Model() as model:
        pm.Normal("y", 0, pt.sqrt(2 * pm.Weibull("s2", powers, scales))[group], observed=Y)
    assert steps_of(model) == {"s2": "ConjugateVariance"}
    draws = fit(model).posterior["s2"]
    for j in range(3):

        def log_density(x, j=j):
            likelihood = stats.norm.logpdf(Y[group == j, None], 0, np.sqrt(2 * x)).sum(axis=0)
            return likelihood + stats.weibull_min.logpdf(x, powers[j], scale=scales[j])

        assert_moments(draws[..., j], *grid_moments(log_density, midpoints(0, 40, 20_000))[0])


def test_a_weibull_precision_is_declined():
    with pm.Model():
        tau = pm.Weibull("tau", 0.5, 1)
        pm.Normal("y", 0, tau=tau, observed=Y)
        with pytest.raises(ValueError, match="not everywhere proportional to a variance"):
            pml.ConjugateVariance([tau])


def local_level_moments(model):
    """The posterior moments of both standard deviations, from the dense Gaussian likelihood and the model's priors."""
    time = np.arange(SERIES.size)
    eigenvalues, axes = np.linalg.eigh(np.minimum.outer(time, time))
    y, ones = axes.T @ SERIES, axes.sum(axis=0)
    means = [np.sqrt(model[name].owner.inputs[-1].eval()) for name in ("obs_var", "level_var")]

    def log_density(noise, shock):
        variances = noise[..., None] ** 2 + shock[..., None] ** 2 * eigenvalues.clip(0)
        precision = 1 / 4 + (ones**2 / variances).sum(axis=-1)  # of the first level, whose prior is N(0, 2)
        squares = (y**2 / variances).sum(axis=-1) - (ones * y / variances).sum(axis=-1) ** 2 / precision
        likelihood = -(np.log(variances).sum(axis=-1) + np.log(precision) + squares) / 2
        return likelihood - noise / means[0] - shock / means[1]

    return grid_moments(log_density, midpoints(0, 8), midpoints(0, 8))


SWEEPS = {
    "planned": lambda level, variances: None,
    "Gibbs": lambda level, variances: [pml.FFBS([level]), pml.ConjugateVariance(variances)],
    "Metropolis": lambda level, variances: [pml.FFBS([level]), pm.Metropolis(variances)],
}


@pytest.mark.parametrize("sweep", SWEEPS)
def test_a_local_level_with_default_priors_by_any_steps(sweep):
    with pml.models.local_level(SERIES, initial_level=pm.Normal.dist(0, 2)) as model:
        steps = SWEEPS[sweep](model["level"], [model["obs_var"], model["level_var"]])
    posterior = fit(model, 20_000, step=steps, cores=1).posterior
    for name, moments in zip(("obs_var", "level_var"), local_level_moments(model), strict=True):
        assert_moments(np.sqrt(posterior[name]), *moments)
