"""Time-series models that are written with `scan`, on n simulated observations."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates
from scipy.signal import lfilter

MODELS = {}


def case(declare):
    def build(n):
        with pm.Model() as model:
            declare(np.random.default_rng(1), n)
        return model

    MODELS[declare.__name__] = build
    return build


def scan(step, sequences, starts, *constants):
    return pytensor.scan(step, [*map(pt.as_tensor, sequences)], starts, list(constants), return_updates=False)


def returns(rng, n, omega=0.1, alpha=0.15, beta=0.75):
    y, variance = np.zeros(n), 1.0
    for t in range(n):
        y[t] = np.sqrt(variance) * rng.normal()
        variance = omega + alpha * y[t] ** 2 + beta * variance
    return y


def regimes(rng, n):
    return 2.0 * (np.cumsum(rng.random(n) < 0.08) % 2) + 0.7 * rng.normal(size=n)


@case
def garch11(rng, n):
    omega, alpha = pm.HalfNormal("omega", 5), pm.Uniform("alpha", 0, 1)
    beta = pm.Uniform("beta", 0, 1 - alpha)
    pm.GARCH11("y", omega, alpha, beta, initial_vol=0.5, observed=returns(rng, n, 1.2, 0.5, 0.3))


@case
def arma11_scan(rng, n):
    y = lfilter([1, -0.1], [1, -0.9], 0.15 * rng.normal(size=n))
    mu, phi, theta = pm.Normal("mu", 0, 10), pm.Normal("phi", 0, 2), pm.Normal("theta", 0, 2)
    first = y[0] - mu - phi * mu

    def step(now, before, error, mu, phi, theta):
        return now - mu - phi * before - theta * error

    errors = scan(step, [y[1:], y[:-1]], [first], mu, phi, theta)
    noise = pm.Normal.dist(0, pm.HalfCauchy("sigma", 2.5))
    pm.Potential("fit", pm.logp(noise, pt.concatenate([first[None], errors])).sum())


@case
def gjr_student(rng, n):
    y, mu, omega = returns(rng, n), pm.Normal("mu"), pm.HalfNormal("omega")
    alpha, gamma, beta = pm.Beta("alpha", 1, 4), pm.Beta("gamma", 1, 4), pm.Beta("beta", 4, 1)

    def step(error, variance, omega, alpha, gamma, beta):
        return omega + (alpha + gamma * (error < 0)) * error**2 + beta * variance

    variance = scan(step, [y[:-1] - mu], [y.var()], omega, alpha, gamma, beta)
    pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mu, sigma=pt.sqrt(variance), observed=y[1:])


@case
def egarch(rng, n):
    y, omega, beta = returns(rng, n), pm.Normal("omega", 0, 0.3), pm.Beta("beta", 8, 2)
    alpha, gamma = pm.HalfNormal("alpha", 0.3), pm.Normal("gamma", 0, 0.1)

    def step(y, h, omega, alpha, gamma, beta):
        z = y * pt.exp(-h / 2)
        return omega + beta * h + alpha * (pt.abs(z) - np.sqrt(2 / np.pi)) + gamma * z

    h = scan(step, [y[:-1]], [np.log(y.var())], omega, alpha, gamma, beta)
    pm.Normal("y", 0, pt.exp(h / 2), observed=y[1:])


@case
def garch_by_draws(rng, n):
    def path(omega, alpha, beta, size):
        def step(y, variance, omega, alpha, beta):
            variance = omega + alpha * y**2 + beta * variance
            y = pm.Normal.dist(0, pt.sqrt(variance))
            return (y, variance), collect_default_updates([y])

        starts = [np.float64(0), np.float64(1)]
        return pytensor.scan(step, outputs_info=starts, non_sequences=[omega, alpha, beta], n_steps=n)[0][0]

    parameters = pm.HalfNormal("omega"), pm.Beta("alpha", 1, 4), pm.Beta("beta", 4, 2)
    pm.CustomDist("y", *parameters, dist=path, observed=returns(rng, n))


@case
def holt_winters(rng, n):
    y = 10 + 0.2 * rng.normal(size=n).cumsum() + np.sin(np.arange(n) * np.pi / 6) + 0.5 * rng.normal(size=n)
    alpha, beta, gamma = pm.Beta("alpha", 2, 2), pm.Beta("beta", 1, 9), pm.Beta("gamma", 1, 9)

    def step(y, level, slope, season, alpha, beta, gamma):
        error = y - (mean := level + slope + season[0])
        season = pt.concatenate([season[1:], season[:1] + gamma * (1 - alpha) * error])
        return level + slope + alpha * error, slope + alpha * beta * error, season, mean

    starts = [pm.Normal("level", y[0], 2), np.float64(0), pm.ZeroSumNormal("season", shape=12), None]
    pm.Normal("y", scan(step, [y], starts, alpha, beta, gamma)[-1], pm.HalfNormal("sigma"), observed=y)


@case
def hidden_markov(rng, n):
    mu = pm.Normal("mu", [0, 2], 1, transform=pm.distributions.transforms.ordered)
    log_P = pt.log(pm.Dirichlet("P", 1 + 4 * np.eye(2)))
    emitted = pm.logp(pm.Normal.dist(mu, pm.HalfNormal("sigma")), regimes(rng, n)[:, None])

    def step(emitted, alpha, log_P):
        return pt.logsumexp(alpha[:, None] + log_P, axis=0) + emitted

    alpha = scan(step, [emitted[1:]], [emitted[0]], log_P)
    pm.Potential("fit", pt.logsumexp(alpha[-1]))


@case
def hamilton_filter(rng, n):
    mu = pm.Normal("mu", [0, 2], 1, transform=pm.distributions.transforms.ordered)
    P, sigma = pm.Dirichlet("P", 1 + 4 * np.eye(2)), pm.HalfNormal("sigma")

    def step(y, filtered, P, mu, sigma):
        joint = (filtered @ P) * pt.exp(pm.logp(pm.Normal.dist(mu, sigma), y))
        return joint / joint.sum(), pt.log(joint.sum())

    pm.Potential("fit", scan(step, [regimes(rng, n)], [np.full(2, 0.5), None], P, mu, sigma)[1].sum())


@case
def kalman_filter(rng, n):
    y = (0.1 * rng.normal(size=n).cumsum() + 0.5 * rng.normal(size=n)).cumsum() + rng.normal(size=n)
    T, Z = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
    Q, H = pt.diag(pm.HalfNormal("state_sd", 0.5, shape=2) ** 2), pm.HalfNormal("sigma", 2) ** 2

    def step(y, a, P, Q, H):
        v, F = y - Z @ a, Z @ P @ Z.T + H
        K = pt.linalg.solve(F, Z @ P).T
        fit = pm.logp(pm.MvNormal.dist(0, F), v)
        return T @ (a + K @ v), T @ (P - K @ Z @ P) @ T.T + Q, fit

    pm.Potential("fit", scan(step, [y], [np.zeros(2), 100 * np.eye(2), None], Q, H)[-1].sum())


@case
def nonlinear_state(rng, n):
    x = lfilter([0.3], [1, -0.7], rng.normal(size=n))
    rho, sd = pm.Beta("rho", 4, 2), pm.HalfNormal("sd", 0.5)
    z = pm.Normal("z", shape=n)
    path = scan(lambda z, x, rho, sd: 2 * rho * pt.tanh(x / 2) + sd * z, [z], [np.float64(0)], rho, sd)
    pm.Poisson("y", pt.exp(1 + pm.Deterministic("x", path)), observed=rng.poisson(np.exp(1 + x)))
