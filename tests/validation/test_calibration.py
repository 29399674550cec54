"""Simulation-based calibration (Talts and others 2018) of every factory, through `pml.sample`.

Parameters are drawn from their priors and data from the model, both in NumPy. The rank of each true value among
its posterior draws is then uniform, so its normal score has mean zero and variance one.
"""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_latent import models
from pymc_latent._compat import to_groups
from tests.support.checks import fit
from tests.validation.geweke_cases import inverse_gamma, markov_chain, recurse

N, DRAWS = 30, 199
X = np.random.default_rng(0).normal(size=(N, 1))
NORMAL, VARIANCE = pm.Normal.dist, lambda: pm.InverseGamma.dist(4, 3)


def linear(rng):
    truth = {"intercept": rng.normal(), "beta": rng.normal(size=1), "sigma2": inverse_gamma(rng, 4, 3)}
    priors = {"intercept": NORMAL(), "beta": NORMAL(), "sigma2": VARIANCE()}
    return truth, priors, truth["intercept"] + X @ truth["beta"]


def regression(rng):
    truth, priors, mean = linear(rng)
    truth["nu"] = rng.uniform(2, 10)
    y = mean + truth["sigma2"] ** 0.5 * rng.standard_t(truth["nu"], N)
    return truth, models.regression(y, X, errors="t", nu=pm.Uniform.dist(2, 10), **priors)


def tobit(rng):
    truth, priors, mean = linear(rng)
    y = np.clip(mean + truth["sigma2"] ** 0.5 * rng.normal(size=N), -0.5, 1.5)
    return truth, models.tobit(y, X, lower=-0.5, upper=1.5, **priors)


def probit(rng):
    truth, priors, mean = linear(rng)
    del truth["sigma2"], priors["sigma2"]
    return truth, models.probit(mean + rng.normal(size=N) > 0, X, **priors)


def ar(rng):
    truth = {"intercept": rng.normal(), "rho": rng.uniform(-1, 1, 1), "sigma2": inverse_gamma(rng, 4, 3)}
    y = recurse(0.0, truth["rho"][0], truth["intercept"] + truth["sigma2"] ** 0.5 * rng.normal(size=N))
    y[10] = np.nan
    return truth, models.ar(y, stationary=True, intercept=NORMAL(), rho=pm.Uniform.dist(-1, 1), sigma2=VARIANCE())


def arima(rng):
    """A regression with (1, 1, 0)(0, 0, 1, 4) errors, after a run-in that makes their differences stationary."""
    truth, priors, _ = linear(rng)
    del truth["intercept"], priors["intercept"]
    truth |= {"ar": rng.uniform(-0.9, 0.9, 1), "seasonal_ma": rng.uniform(-1, 1, 1)}
    e = truth["sigma2"] ** 0.5 * rng.normal(size=10 * N)
    y = X @ truth["beta"] + recurse(0.0, truth["ar"][0], e[4:] + truth["seasonal_ma"] * e[:-4])[-N:].cumsum()
    y[10] = np.nan
    return truth, models.arima(y, (1, 1, 0), (0, 0, 1, 4), X, ar=pm.Uniform.dist(-0.9, 0.9), **priors)


def star(rng):
    low, high = rng.normal(0, 0.4, (2, 2))
    gamma, threshold, sigma2, y = rng.gamma(3), rng.normal(0, 0.5), inverse_gamma(rng, 4, 3), [0.0]
    for _ in range(N):
        weight = stats.logistic.cdf(gamma * (y[-1] - threshold))
        y.append(((1 - weight) * low + weight * high) @ [1, y[-1]] + sigma2**0.5 * rng.normal())
    priors = {"gamma": pm.Gamma.dist(3, 1), "threshold": NORMAL(0, 0.5), "sigma2": VARIANCE()}
    truth = {"low": low, "high": high, "gamma": gamma, "threshold": threshold, "sigma2": sigma2}
    return truth, models.star(y, low=NORMAL(0, 0.4), high=NORMAL(0, 0.4), **priors)


def markov_switching(rng):
    P, sigma2 = np.array([rng.dirichlet([8, 2]), rng.dirichlet([2, 8])]), np.sort(3 / rng.gamma(4, size=2))
    intercept, rho, y = rng.normal(size=2), rng.normal(0, 0.3, 1), [0.0]
    for regime in markov_chain(rng, P, N):
        y.append(intercept[regime] + rho[0] * y[-1] + sigma2[regime] ** 0.5 * rng.normal())
    y[10] = np.nan
    truth = {"transition": P, "sigma2": sigma2, "intercept": intercept, "rho": rho}
    return truth, models.markov_switching(y, order=1, intercept=NORMAL(), rho=NORMAL(0, 0.3), sigma2=VARIANCE())


def stochastic_volatility(rng):
    mu, phi, sigma, rho, nu = (
        rng.normal(),
        rng.beta(8, 2),
        rng.gamma(5) / 10,
        rng.uniform(-0.9, 0.5),
        rng.uniform(3, 9),
    )
    u, e = rng.normal(size=N - 1), rng.standard_t(nu, N) * np.sqrt(1 - 2 / nu)
    h = mu + recurse(sigma * rng.normal() / np.sqrt(1 - phi**2), phi, sigma * u)
    e[:-1] = rho * u + np.sqrt(1 - rho**2) * e[:-1]
    y = np.where(np.arange(N) == 7, np.nan, np.exp(h / 2) * e)
    priors = {"mu": NORMAL(), "phi": pm.Beta.dist(8, 2), "sigma": pm.Gamma.dist(5, 10)}
    priors |= {"rho": pm.Uniform.dist(-0.9, 0.5), "nu": pm.Uniform.dist(3, 9)}
    truth = {"mu": mu, "phi": phi, "sigma": sigma, "rho": rho, "nu": nu, "h": h}
    return truth, models.stochastic_volatility(y, errors="t", leverage=True, **priors)


def variances(rng, *names):
    return {name: inverse_gamma(rng, 4, 3) for name in names}, {name: VARIANCE() for name in names}


def noise(rng, variance, shape=N):
    return np.sqrt(variance) * rng.normal(size=shape)


def local_level(rng):
    truth, priors = variances(rng, "obs_var", "level_var")
    truth["level"] = recurse(rng.normal(), 1, noise(rng, truth["level_var"], N - 1))
    return truth, models.local_level(truth["level"] + noise(rng, truth["obs_var"]), initial_level=NORMAL(), **priors)


def structural(rng):
    truth, priors = variances(rng, "obs_var", "level_var", "slope_var", "seasonal_var")
    slope = recurse(rng.normal(), 1, noise(rng, truth["slope_var"], N - 1))
    level = recurse(rng.normal(), 1, slope[:-1] + noise(rng, truth["level_var"], N - 1))
    seasonal, beta = list(rng.normal(size=2)), rng.normal(size=1)
    for shock in noise(rng, truth["seasonal_var"], N - 2):
        seasonal.append(shock - sum(seasonal[-2:]))
    y = level + seasonal + X @ beta + noise(rng, truth["obs_var"])
    priors |= {name: NORMAL() for name in ("initial_level", "initial_slope", "initial_seasonal", "beta")}
    return truth | {"level": level, "seasonal": seasonal, "beta": beta}, models.structural(y, seasonal=3, X=X, **priors)


def dlm(rng):
    truth, priors = variances(rng, "obs_var")
    G, truth["state_var"] = np.array([[0.9, 0.3], [0, 0.5]]), 3 / rng.gamma(4, size=2)
    truth["state"] = recurse(rng.normal(size=2), G, noise(rng, truth["state_var"], (N - 1, 2)))
    y = truth["state"] @ [1, -1] + noise(rng, truth["obs_var"])
    return truth, models.dlm(y, [1, -1], G, state_var=VARIANCE(), initial=NORMAL(), **priors)


def dynamic_factor(rng):
    loadings, transition = np.r_[abs(rng.normal()), rng.normal(size=2)], rng.normal(0, 0.3)
    factor, obs_var = recurse(rng.normal(), transition, rng.normal(size=N - 1)), 3 / rng.gamma(4, size=3)
    intercept = rng.normal(size=3)
    y = intercept + np.outer(factor, loadings) + noise(rng, obs_var, (N, 3))
    priors = {"intercept": NORMAL(), "loadings": NORMAL(), "transition": NORMAL(0, 0.3), "initial": NORMAL()}
    truth = {
        "loadings": loadings,
        "transition": transition,
        "factor": factor,
        "obs_var": obs_var,
        "intercept": intercept,
    }
    return truth, models.dynamic_factor(y, obs_var=VARIANCE(), **priors)


def log_variances(rng, count, prefix=""):
    """Their truth, their priors, and the paths (N, count) around zero."""
    phi, sigma = rng.uniform(0, 0.9, count), rng.uniform(0.2, 0.6, count)
    shocks = sigma * rng.normal(size=(N, count))
    h = recurse(shocks[0] / np.sqrt(1 - phi**2), np.diag(phi), shocks[1:])
    priors = {f"{prefix}phi": pm.Uniform.dist(0, 0.9), f"{prefix}sigma": pm.Uniform.dist(0.2, 0.6)}
    return {f"{prefix}phi": phi, f"{prefix}sigma": sigma, f"{prefix}h": h.T}, priors, h


def var(rng):
    truth, priors, h = log_variances(rng, 2)
    truth |= {"B": rng.normal(0, 0.3, (2, 2)), "U_upper": rng.normal(size=1)}
    errors = np.exp(h / 2) * rng.normal(size=(N, 2)) @ [[1, -truth["U_upper"][0]], [0, 1]]
    y = recurse(np.ones(2), truth["B"].T, errors)
    y[[7, -1], [1, 0]] = np.nan
    return truth, models.var(y, volatility=True, intercept=False, B=NORMAL(0, 0.3), U=NORMAL(), mu=0, **priors)


def factor_volatility(rng):
    (truth, priors, h), (common, common_priors, g) = log_variances(rng, 3), log_variances(rng, 1, "factor_")
    loadings, factor = rng.normal(size=(3, 1)), np.exp(g / 2) * rng.normal(size=(N, 1))
    loadings[0] = abs(loadings[0])
    y = factor @ loadings.T + np.exp(h / 2) * rng.normal(size=(N, 3))
    truth |= common | {"loadings": loadings, "factor": factor}
    return truth, models.factor_volatility(y, loadings=NORMAL(), mu=0, **priors, **common_priors)


def dsge(rng):
    """x = b E x' + u, with u an AR(1), has the solution x = u / (1 - b rho)."""
    truth = {"b": rng.uniform(0.1, 0.9), "rho": rng.uniform(0, 0.9)}
    u = recurse(rng.normal() / np.sqrt(1 - truth["rho"] ** 2), truth["rho"], rng.normal(size=N - 1))

    def system(b, rho):
        matrices = {"lead": [[-b, 0], [0, 0]], "current": [[1, -1], [0, 1]], "lag": [[0, 0], [0, -rho]]}
        return matrices | {"shock": [[0], [-1]], "F": [[1, 0]]}

    priors = {"b": pm.Uniform.dist(0.1, 0.9), "rho": pm.Uniform.dist(0, 0.9)}
    return truth, models.dsge(u / (1 - truth["b"] * truth["rho"]), system, priors)


SIMULATORS = [
    regression,
    tobit,
    probit,
    ar,
    arima,
    star,
    markov_switching,
    stochastic_volatility,
    local_level,
    structural,
    dlm,
    dynamic_factor,
    var,
    factor_volatility,
    dsge,
]


def normal_scores(truth, posterior):
    """For the first and last entry of each variable."""
    for name, value in truth.items():
        draws, value = posterior[name].to_numpy().reshape(DRAWS, -1), np.ravel(value)
        for entry in {0, value.size - 1}:
            yield stats.norm.ppf(((draws[:, entry] < value[entry]).sum() + 0.5) / (DRAWS + 1))


def test_every_factory_is_covered():
    assert {simulate.__name__ for simulate in SIMULATORS} == set(models.__all__)


def are_standard_normal(scores):
    """Test the mean and the variance of each column of scores (repeats, entries), each at a level of 1e-4."""
    mean = stats.norm.cdf(np.sum(scores, axis=0) / len(scores) ** 0.5)
    variance = stats.chi2.cdf(np.square(scores).sum(axis=0), len(scores))
    return bool((np.abs(np.r_[mean, variance] - 0.5) < (1 - 1e-4) / 2).all())


MISTAKES = {
    "draws that are half as wide": lambda draws: (draws + draws.mean("draw")) / 2,
    "a bias of one standard deviation": lambda draws: draws + draws.std("draw"),
}


@pytest.mark.parametrize("simulate", SIMULATORS)
@pytest.mark.thorough(quick=["local_level"])
def test_ranks_are_uniform(simulate, thorough):
    rng, fits = np.random.default_rng(1), []
    for _ in range(100 if thorough else 40):
        truth, model = simulate(rng)
        idata = fit(model, DRAWS, tune=300, thin=15, chains=1, random_seed=rng)
        fits.append((truth, to_groups(idata)["posterior"][list(truth)]))
    assert are_standard_normal([list(normal_scores(truth, draws)) for truth, draws in fits])
    for name, mistake in MISTAKES.items():
        assert not are_standard_normal([list(normal_scores(truth, mistake(draws))) for truth, draws in fits]), name
