"""PyTensor 2 holds small literals in int8 and float32. A prior written with them means what it says."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from tests.support.checks import assert_moments, fit, grid_moments, midpoints

Y = np.array([0.4, 0.9, 0.5])
PRIORS = {
    "half t": (lambda: pm.HalfStudentT("x", 3, 10), stats.t(3, scale=10), 0),
    "wide half t": (lambda: pm.HalfStudentT("x", 100, 12), stats.t(100, scale=12), 0),
    "Laplace": (lambda: pm.Laplace("x", 0, 100), stats.laplace(0, 100), -5),
    "beta": (lambda: pm.Beta("x", 100, 120), stats.beta(100, 120), 0),
    "uniform": (lambda: pm.Uniform("x", -100, 100), stats.uniform(-100, 200), -5),
    "triangular": (lambda: pm.Triangular("x", lower=-20, c=0, upper=20), stats.triang(0.5, -20, 40), -5),
    "von Mises": (lambda: pm.VonMises("x", 1, 120), stats.vonmises(120, 1), -2),
    "reduced": (
        lambda: pm.Normal("x", (pt.as_tensor([3, 20]) * 10).max() / 100, (pt.as_tensor(np.float32([1, 2])) / 3).sum()),
        stats.norm(2, 1),
        -5,
    ),
    "switched": (lambda: pm.Normal("x", pt.switch(0.5, 100, 0) * 2 / 100, 1), stats.norm(2, 1), -5),
    "product": (lambda: pm.Normal("x", 1, 100 / (pt.as_tensor(16) * 16)), stats.norm(1, 100 / 256), -5),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_in_whole_numbers_gives_the_posterior_of_quadrature(name):
    prior, law, lowest = PRIORS[name]
    with pm.Model() as model:
        pm.Normal("y", prior(), 1, observed=Y)

    def log_density(x):
        return law.logpdf(x) + stats.norm.logpdf(Y, x[:, None]).sum(axis=1)

    ((mean, sd),) = grid_moments(log_density, midpoints(lowest, 4, 4000))
    posterior = fit(model, 2000).posterior
    assert "PyMC" not in posterior.attrs["steps"]
    assert_moments(posterior["x"], mean, sd)
