"""The gaps in a regressor are integrated out only if they hold much of some parameter's information."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_latent.sampling.planning.assign import Plan
from tests.support.checks import assert_moments, fit, grid_moments, midpoints, steps_of

N = 200
X, NOISE = np.random.default_rng(0).normal(size=(2, N))
Y = 0.5 + 0.8 * X + NOISE
pytestmark = pytest.mark.filterwarnings("ignore:Data in .* contains missing values")


def regression(gaps, dummy=0.0):
    """Regress on a standard normal whose first values are missing, and perhaps on a dummy in place of a constant."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 1, observed=np.where(np.arange(N) < gaps, np.nan, X))
        mean = pm.Normal("level", 0, 2) * (1 - dummy) + pm.Normal("slope", 0, 2) * x
        pm.Normal("y", mean, 1, observed=Y)
    return model


def integrates_gaps(model):
    return any(v.name == "x_unobserved" for entry in Plan(model, None).assignments for v in entry.integrated)


def test_with_few_gaps_the_coefficients_are_drawn_given_them_and_agree_with_quadrature():
    model, missing = regression(gaps=60), np.arange(N) < 60
    assert set(steps_of(model).values()) == {"ConjugateNormal"}
    assert not Plan(model, None).in_doubt

    def log_density(level, slope):
        a, b = level[..., None], slope[..., None]
        likelihood = stats.norm.logpdf(Y, a + b * X * ~missing, np.sqrt(1 + b**2 * missing)).sum(axis=-1)
        return likelihood + stats.norm.logpdf(level, 0, 2) + stats.norm.logpdf(slope, 0, 2)

    level, slope = grid_moments(log_density, midpoints(-0.5, 1.5, 80), midpoints(-0.2, 1.8, 80))
    posterior = fit(model, 2000).posterior
    assert_moments(posterior["level"], *level)
    assert_moments(posterior["slope"], *slope)


def test_with_mostly_gaps_they_are_integrated_out():
    assert integrates_gaps(regression(gaps=150))


def test_a_coefficient_that_only_incomplete_rows_enter_keeps_the_gaps_integrated_out():
    assert integrates_gaps(regression(gaps=40, dummy=1.0 * (np.arange(N) >= 40)))
