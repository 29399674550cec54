"""Models whose plain arithmetic fails inside the posterior, each with a mean and sd by quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, log_expit

from tests.support.checks import grid_moments, midpoints


def miskeyed_logit(spelling=lambda eta: {"logit_p": eta}):
    """One regressor of 30 with an outcome of zero, so that 1 - p rounds to zero from b = 1.23 on."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y = (rng.random(2000) < expit(2 * x)).astype(int)
    x[0], y[0] = 30.0, 0
    with pm.Model() as model:
        b = pm.Normal("b", 0, tau=pm.Gamma("tau", 2, 2))
        pm.Bernoulli("y", **spelling(b * x), observed=y)

    def log_density(b):
        return log_expit(b[:, None] * x * (2 * y - 1)).sum(1) - 2.5 * np.log(2 + b**2 / 2)

    return model, grid_moments(log_density, midpoints(1, 3))[0]


def threshold_model(spelling=lambda x, b, c: pt.switch(x > c, b * pt.sqrt(x - c), 0)):
    """The root is NaN in the rows below the threshold c."""
    x = np.linspace(1, 10, 60)
    y = 2 * np.sqrt(np.maximum(x - 4, 0)) + 0.3 * np.random.default_rng(0).normal(size=60)
    with pm.Model() as model:
        pm.Normal("y", spelling(x, pm.Normal("b", 0, 5), pm.Normal("c", 0, 5)), 0.3, observed=y)

    def log_density(c):
        root = np.sqrt(np.maximum(x - c[:, None], 0))
        precision = (root**2).sum(1) / 0.09 + 1 / 25
        return (root @ y / 0.09) ** 2 / precision / 2 - np.log(precision) / 2 - c**2 / 50

    return model, grid_moments(log_density, midpoints(3, 5, 4000))[0]
