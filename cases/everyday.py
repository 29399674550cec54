"""Seventeen models in the spellings that PyMC users write, on simulated data or on the package's own.

`EVERYDAY[name]()` gives the model, and the names of the variables whose mixing counts.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

import pymc_latent as pml

EVERYDAY = {}


def judged_on(*names):
    def register(declare):
        def build(**sizes):
            with pm.Model() as model:
                declare(np.random.default_rng(1), **sizes)
            return model, list(names)

        EVERYDAY[declare.__name__] = build
        return build

    return register


def regressors(rng, n, k):
    """Correlated columns, and a signal of about unit size."""
    X = rng.normal(size=(n, k)) + 0.7 * rng.normal(size=(n, 1))
    return X, X @ rng.normal(size=k) / k**0.5


def growth_inflation_and_rate():
    data = pml.datasets.load("us_macro")
    return np.c_[400 * np.diff(np.log(data[["realgdp", "cpi"]]), axis=0), data["tbilrate"].iloc[1:]]


@judged_on("beta", "sigma")
def tall_regression(rng, n=100_000, k=20):
    X, signal = regressors(rng, n, k)
    pm.Normal("y", X @ pm.Normal("beta", 0, 5, shape=k), pm.HalfNormal("sigma", 2), observed=rng.normal(signal))


@judged_on("a", "beta")
def logit(rng, n=1000, k=8):
    X, signal = regressors(rng, n, k)
    a, beta = pm.Normal("a", 0, 2.5), pm.Normal("beta", 0, 2.5, shape=k)
    pm.Bernoulli("y", logit_p=a + X @ beta, observed=signal > rng.logistic(size=n))


@judged_on("a", "beta", "alpha")
def negative_binomial(rng, n=1000, k=6):
    X, signal = regressors(rng, n, k)
    counts = rng.poisson(rng.gamma(3, 1 / 3, n) * np.exp(1 + signal / 2))
    a, beta = pm.Normal("a", 0, 3), pm.Normal("beta", 0, 1, shape=k)
    pm.NegativeBinomial("y", mu=pt.exp(a + X @ beta), alpha=pm.Exponential("alpha", 0.2), observed=counts)


def non_centred(groups, tau_sd):
    return pm.Normal("mu", 0, 10) + pm.HalfNormal("tau", tau_sd) * pm.Normal("z", shape=groups)


@judged_on("mu", "tau", "b", "sigma")
def varying_intercepts(rng, n=1000, groups=85):
    group, x = rng.integers(groups, size=n), rng.integers(2, size=n)
    y = rng.normal(rng.normal(1.5, 0.3, groups)[group] - 0.6 * x, 0.75)
    pm.Normal("y", non_centred(groups, 1)[group] + pm.Normal("b", 0, 10) * x, pm.Exponential("sigma", 1), observed=y)


@judged_on("mu", "tau", "b", "sigma")
def few_large_groups(rng, n=440, groups=11):
    group = np.arange(n) % groups
    x = rng.normal(rng.normal(0, 2, groups)[group], 0.4)
    y = rng.normal(rng.normal(3, 1, groups)[group] + 0.6 * x, 0.25)
    mean = non_centred(groups, 4)[group] + pm.Normal("b", 0, 3) * x
    pm.Normal("y", mean, pm.HalfStudentT("sigma", 4, 1.5), observed=y)


@judged_on("mu", "cov", "sigma")
def correlated_slopes(rng, n=600, groups=40):
    group, x = rng.integers(groups, size=n), rng.normal(size=n)
    levels, slopes = rng.multivariate_normal([1, -0.5], [[0.5, 0.2], [0.2, 0.3]], groups)[group].T
    root, *_ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
    effects = pm.Normal("mu", 0, 5, shape=2) + (root @ pm.Normal("z", shape=(2, groups))).T
    mean = effects[group, 0] + effects[group, 1] * x
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=rng.normal(levels + slopes * x, 0.7))


@judged_on("mu", "sd_u", "sd_v", "sigma")
def crossed_effects(rng, n=20_000, rows=1000, columns=400):
    row, column = (rng.integers(levels, size=n) for levels in (rows, columns))
    y = rng.normal(rng.normal(3, 0.4, rows)[row] + rng.normal(0, 0.6, columns)[column])
    u, v = (pm.Normal(k, 0, pm.HalfNormal(f"sd_{k}", 1), shape=size) for k, size in (("u", rows), ("v", columns)))
    pm.Normal("y", pm.Normal("mu", 0, 10) + u[row] + v[column], pm.HalfNormal("sigma", 2), observed=y)


@judged_on("mu", "tau", "b")
def grouped_binomial(rng, n=2000, groups=100):
    group, x = rng.integers(groups, size=n), rng.normal(size=n)
    successes = rng.binomial(5, expit(rng.normal(-1, 0.8, groups)[group] + x / 2))
    a = pm.Normal("a", pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1), shape=groups)
    pm.Binomial("y", n=5, p=pm.math.invlogit(a[group] + pm.Normal("b", 0, 2) * x), observed=successes)


@judged_on("beta", "tau", "sigma")
def horseshoe(rng, n=150, k=100):
    X = rng.normal(size=(n, k))
    tau, local = pm.HalfCauchy("tau", 0.1), pm.HalfCauchy("lam", 1, shape=k)
    beta = pm.Deterministic("beta", tau * local * pm.Normal("z", shape=k))
    pm.Normal("y", X @ beta, pm.HalfNormal("sigma", 2), observed=rng.normal(X[:, :4] @ [2, -1.5, 1, 0.5]))


@judged_on("start", "step", "sigma")
def cumsum_level(rng, n=500):
    y = rng.normal(rng.normal(0, 0.2, n).cumsum())
    start, step, z = pm.Normal("start", 0, 5), pm.HalfNormal("step", 1), pm.Normal("z", shape=n)
    pm.Normal("y", start + step * z.cumsum(), pm.HalfNormal("sigma", 2), observed=y)


def walk(name, step, start_sd, n):
    return pm.GaussianRandomWalk(name, sigma=step, init_dist=pm.Normal.dist(0, start_sd), shape=n)


@judged_on("step", "level")
def poisson_level(rng, n=300):
    counts = rng.poisson(np.exp(1.5 + rng.normal(0, 0.08, n).cumsum()))
    pm.Poisson("y", pt.exp(walk("level", pm.HalfNormal("step", 0.5), 3, n)), observed=counts)


@judged_on("step", "nu")
def gallery_volatility(rng, n=2000):
    returns = np.diff(np.log(pml.datasets.load("oil")["price"].to_numpy()))[-n:]
    h = walk("h", pm.Exponential("step", 10), 100, n)
    pm.StudentT("y", nu=pm.Exponential("nu", 0.1), lam=pt.exp(-2 * h), observed=returns)


@judged_on("sd_g", "sd_h")
def trend_with_two_volatilities(rng, y=None):
    y = growth_inflation_and_rate()[:, 1] if y is None else y
    g, h = (walk(k, pm.HalfNormal(f"sd_{k}", 0.3), 2, n) for k, n in (("g", len(y) - 1), ("h", len(y))))
    shocks = pm.Normal("shocks", 0, pt.exp(g / 2))
    pm.Normal("y", pt.concatenate([pm.Normal("first", 0, 5, shape=1), shocks]).cumsum(), pt.exp(h / 2), observed=y)


@judged_on("A", "cov")
def var_with_lkj(rng, lags=4):
    y = growth_inflation_and_rate()
    X = np.hstack([np.ones((len(y) - lags, 1)), *(y[lags - lag : -lag] for lag in range(1, lags + 1))])
    root, *_ = pm.LKJCholeskyCov("cov", n=3, eta=1, sd_dist=pm.HalfNormal.dist(5, shape=3))
    pm.MvNormal("y", X @ pm.Normal("A", 0, 1, shape=(1 + 3 * lags, 3)), chol=root, observed=y[lags:])


@judged_on("m", "k", "delta", "beta", "sigma")
def changepoint_trend(rng, n=1000, knots=25):
    t = np.linspace(0, 1, n)
    hinges = np.subtract.outer(t, np.linspace(0, 0.8, knots + 1)[1:]).clip(min=0)
    angles = np.outer(np.arange(n), np.arange(1, 6)) * 2 * np.pi / 365.25
    waves = np.c_[np.sin(angles), np.cos(angles)]
    y = rng.normal((0.3 + t / 2 - 0.4 * hinges[:, 12]) * (1 + waves[:, 0] / 5), 0.03)
    m, k, delta = pm.Normal("m", 0, 5), pm.Normal("k", 0, 5), pm.Laplace("delta", 0, 0.05, shape=knots)
    mean = (m + k * t + hinges @ delta) * (1 + waves @ pm.Normal("beta", 0, 1, shape=10))
    pm.Normal("y", mean, pm.HalfNormal("sigma", 0.5), observed=y)


@judged_on("mu", "w", "sigma")
def normal_mixture(rng, n=1000):
    first, low, high = rng.random(n) < 0.4, rng.normal(-1.5, 1, n), rng.normal(2, 0.7, n)
    mu = pm.Normal("mu", 0, 3, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
    w, sigma = pm.Dirichlet("w", np.ones(2)), pm.HalfNormal("sigma", 2, shape=2)
    pm.NormalMixture("y", w, mu, sigma, observed=np.where(first, low, high))


@judged_on("a", "beta", "shape")
def weibull_survival(rng, n=500, k=4, end=1.5):
    X, signal = regressors(rng, n, k)
    times = (rng.weibull(1.5, n) * np.exp(signal / 2)).clip(max=end)
    a, beta = pm.Normal("a", 0, 2), pm.Normal("beta", 0, 1, shape=k)
    life = pm.Weibull.dist(pm.Gamma("shape", 2, 1), pt.exp(a + X @ beta))
    pm.Censored("y", life, lower=None, upper=end, observed=times)
