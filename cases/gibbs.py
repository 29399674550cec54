"""Textbook Gibbs samplers written with `pml.Gibbs` alone, conditionals with a planted mistake, and many rates."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

import pymc_latent as pml


def _regression_steps(X, y, theta, sigma2, prior_sd, shape, scale):
    """The normal and inverse-gamma conditionals of a regression of y, which may be latent, on X."""
    precision = X.T @ X / sigma2 + np.eye(X.shape[1]) / prior_sd**2
    mean = pt.linalg.solve(precision, pt.dot(X.T, y) / sigma2)
    squares = ((y - X @ theta) ** 2).sum()
    return [
        pml.Gibbs(theta, pm.MvNormal.dist(mean, tau=precision)),
        pml.Gibbs(sigma2, pm.InverseGamma.dist(shape + len(X) / 2, scale + squares / 2)),
    ]


def tobit():
    """Chib's (1992) sampler for the case `tobit_mroz`, with the latent values declared."""
    data = pml.datasets.load("mroz").sort_values("hours", ascending=False)
    X = np.column_stack([np.ones(len(data)), data.drop(columns="hours")])
    hours = data["hours"][data["hours"] > 0].to_numpy(float)
    with pm.Model() as model:
        theta, sigma2 = pm.Normal("theta", 0, 1e4, shape=X.shape[1]), pm.InverseGamma("sigma2", 1, 1)
        pm.Deterministic("intercept", theta[0])
        pm.Deterministic("beta", theta[1:])
        mean, sd, n = X @ theta, pt.sqrt(sigma2), len(hours)
        pm.Normal("y", mean[:n], sd, observed=hours)
        z = pm.Normal("z", mean[n:], sd, transform=Interval(None, 0), initval=-np.ones(len(X) - n))
        steps = [pml.Gibbs(z, pm.TruncatedNormal.dist(mean[n:], sd, upper=0))]
        steps += _regression_steps(X, pt.concatenate([hours, z]), theta, sigma2, 1e4, 1, 1)
    return model, steps


def autoregression():
    """The sampler for the case `ar_gdp`."""
    y = 400 * np.diff(np.log(pml.datasets.load("us_macro")["realgdp"].to_numpy()))
    X = np.column_stack([np.ones(len(y) - 2), y[1:-1], y[:-2]])
    with pm.Model() as model:
        theta, sigma2 = pm.Normal("theta", 0, 10, shape=3), pm.InverseGamma("sigma2", 2, 2)
        pm.Deterministic("intercept", theta[0])
        pm.Deterministic("rho", theta[1:])
        pm.Normal("y", X @ theta, pt.sqrt(sigma2), observed=y[2:])
        return model, _regression_steps(X, y[2:], theta, sigma2, 10, 2, 2)


SAMPLERS = {"tobit_mroz": tobit, "ar_gdp": autoregression}


# Each function below declares a model, and returns a variable, its full conditional, and that with one mistake.


def _sample(n=30, prior_sd=2.0):
    y = np.random.default_rng(0).normal(1.0, 2.0, n)
    mu, sigma2 = pm.Normal("mu", 0, prior_sd), pm.InverseGamma("sigma2", 3, 2)
    pm.Normal("y", mu, pt.sqrt(sigma2), observed=y)
    variance = 1 / (n / sigma2 + 1 / prior_sd**2)
    return y, mu, sigma2, variance * y.sum() / sigma2, variance


def variance_for_sd():
    _, mu, _, mean, variance = _sample()
    return mu, pm.Normal.dist(mean, pt.sqrt(variance)), pm.Normal.dist(mean, variance)


def vague_prior_left_out():
    y, mu, sigma2, mean, variance = _sample(prior_sd=1000.0)
    return mu, pm.Normal.dist(mean, pt.sqrt(variance)), pm.Normal.dist(y.mean(), pt.sqrt(sigma2 / len(y)))


def right_only_at_the_start():
    y, mu, _, mean, variance = _sample()
    at_start = 1 / (len(y) + 1 / 4)  # PyMC starts sigma2 at one
    return mu, pm.Normal.dist(mean, pt.sqrt(variance)), pm.Normal.dist(at_start * y.sum(), np.sqrt(at_start))


def n_for_half_n():
    y, mu, sigma2, *_ = _sample()
    scale = 2 + ((y - mu) ** 2).sum() / 2
    return sigma2, pm.InverseGamma.dist(3 + len(y) / 2, scale), pm.InverseGamma.dist(3 + len(y), scale)


def one_row_short_among_many():
    y, mu, sigma2, *_ = _sample(n=100_000)
    scale = 2 + ((y - mu) ** 2).sum() / 2
    return sigma2, pm.InverseGamma.dist(3 + len(y) / 2, scale), pm.InverseGamma.dist(3 + (len(y) - 1) / 2, scale)


def scale_for_rate():
    y, rate = np.array([3, 0, 4, 1]), pm.Gamma("rate", 2, 0.5)
    pm.Poisson("y", rate, observed=y)
    return rate, pm.Gamma.dist(2 + y.sum(), 0.5 + len(y)), pm.Gamma.dist(2 + y.sum(), 1 / (0.5 + len(y)))


def _ar1(declare):
    y = np.random.default_rng(1).normal(size=2000)
    rho = declare("rho")
    pm.Normal("y", rho * y[:-1], 1, observed=y[1:])
    return rho, {"mu": y[:-1] @ y[1:] / (y[:-1] @ y[:-1]), "tau": y[:-1] @ y[:-1]}


def truncation_left_out():
    """The limits are 45 sds from the mean."""
    rho, normal = _ar1(lambda name: pm.Uniform(name, -1, 1))
    return rho, pm.TruncatedNormal.dist(**normal, lower=-1, upper=1), pm.Normal.dist(**normal)


def truncation_invented():
    rho, normal = _ar1(pm.Flat)
    return rho, pm.Normal.dist(**normal), pm.Truncated.dist(pm.Normal.dist(**normal), lower=-1, upper=1)


def entries_taken_as_independent():
    rng = np.random.default_rng(2)
    X, y, beta = rng.normal(size=(50, 3)), rng.normal(size=50), pm.Normal("beta", 0, 1, shape=3)
    pm.Normal("y", X @ beta, 1, observed=y)
    V = np.linalg.inv(X.T @ X + np.eye(3))
    return beta, pm.MvNormal.dist(V @ X.T @ y, V), pm.Normal.dist(V @ X.T @ y, np.sqrt(np.diag(V)))


def indicator_ignored():
    """The slab's conditional is right while the switch is off, as it is at the start."""
    y, on, slab = np.array([0.4, 1.3]), pm.Bernoulli("on", 0.3), pm.Normal("slab", 0, 1)
    pm.Normal("y", on * slab, 1, observed=y)
    return slab, pm.Normal.dist(on * y.sum() / (1 + 2 * on), tau=1 + 2 * on), pm.Normal.dist(0, 1)


MISTAKES = [
    variance_for_sd,
    vague_prior_left_out,
    right_only_at_the_start,
    n_for_half_n,
    one_row_short_among_many,
    scale_for_rate,
    truncation_left_out,
    truncation_invented,
    entries_taken_as_independent,
    indicator_ignored,
]


def binomial_rates(groups=500):
    rng = np.random.default_rng(3)
    trials = rng.integers(5, 200, groups)
    with pm.Model() as model:
        mean, concentration = pm.Uniform("mean", 0, 1), pm.Pareto("concentration", 1.5, 1)
        p = pm.Beta("p", mu=mean, nu=concentration, shape=groups)
        pm.Binomial("y", trials, p, observed=rng.binomial(trials, rng.beta(3, 17, groups)))
    return model


def poisson_rates(groups=500):
    rng = np.random.default_rng(4)
    exposure = rng.uniform(0.5, 20, groups)
    with pm.Model() as model:
        rate = pm.Gamma("rate", pm.Exponential("alpha", 1), pm.Gamma("beta", 0.1, 1), shape=groups)
        pm.Poisson("y", rate * exposure, observed=rng.poisson(exposure * rng.gamma(2, 0.5, groups)))
    return model
