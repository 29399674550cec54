"""Each factory's forecast has the distribution of the same model written by hand."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from forecast_tools import predict, repeated
from scipy import stats

import pymc_latent as pml
from pymc_latent import models

N, STEPS = 40, 3
_rng = np.random.default_rng(0)
Y, H = _rng.normal(size=(2, N))
PANEL, PATHS = _rng.normal(size=(N, 2)), _rng.normal(size=(2, N))
ALL_X = _rng.normal(size=(N + STEPS, 2))
X, NEXT_X = ALL_X[:N], ALL_X[N:]
BETA, RHO = np.array([1.0, -0.5]), np.array([0.9, -0.4])
B, COV = np.array([[0.5, -0.3], [0.2, 0.7], [-0.2, 0.1], [0.0, 0.3]]), np.array([[1.0, 0.6], [0.6, 2.0]])
U, P = np.array([[1.0, -0.8], [0.0, 1.0]]), np.array([[0.8, 0.2], [0.4, 0.6]])
VOLATILITY = {"mu": -0.5, "phi": 0.8, "sigma": 0.4}
START = pm.Normal.dist(0, 3)
LEAST_P_VALUE = 1e-5  # with about 130 comparisons, a false alarm has a chance near one in 800


def log_variance(shape):
    return pm.AR("h", [-0.1, 0.8], 0.4, constant=True, init_dist=START, shape=shape)


def regression():
    return pm.Data("X", X) @ BETA


def ar():
    y = pm.Data("data", Y)
    pm.Normal("y", 0.5 + 0.9 * y[1:-1] - 0.4 * y[:-2], 2, observed=y[2:])


def star():
    y = pm.Data("data", Y)
    weight = pm.math.sigmoid(2 * (y[:-2] - 0.5))
    pm.Normal("y", (1 - weight) * (1 + 0.8 * y[1:-1]) - weight * (2 + 0.3 * y[1:-1]), 2, observed=y[2:])


def switching():
    y, regime = pm.Data("data", Y), pml.MarkovChain("regime", P, shape=N - 1)
    intercept, sd = pt.as_tensor([-1.0, 2.0])[regime], pt.as_tensor([1.0, 2.0])[regime]
    pm.Normal("y", intercept + 0.6 * y[:-1] + regression()[1:], sd, observed=y[1:])


def volatility():
    pm.StudentT("y", nu=4, mu=regression(), sigma=pt.exp(log_variance(N) / 2) * np.sqrt(0.5), observed=Y)


def leverage():
    y, h = pm.Data("data", Y), log_variance(N - 1)
    scale, shocks = pt.exp(h / 2), (h[1:] + 0.1 - 0.8 * h[:-1]) / 0.4
    mean = 0.5 * y[:-1] - 0.6 * scale * pt.concatenate([shocks, [0.0]])
    pm.Normal("y", mean, scale[:-1].set(0.8 * scale[:-1]), observed=y[1:])


def var_mean(y):
    return 0.3 + y[1:-1] @ B[:2] + y[:-2] @ B[2:]


def var():
    y = pm.Data("data", PANEL)
    pm.MvStudentT("y", nu=5, mu=var_mean(y) + pm.Data("X", X)[2:] @ COV, scale=COV, observed=y[2:])


def var_with_volatility():
    y = pm.Data("data", PANEL)
    pm.Normal("y", (y[2:] - var_mean(y)) @ U, pt.exp(log_variance((2, N - 2)).T / 2), observed=np.zeros((N - 2, 2)))


def structural():
    level = pm.GaussianRandomWalk("level", 0, 0.5, init_dist=START, shape=N)
    pm.Normal("y", level + regression(), 2, observed=Y)


def dlm():
    state = pm.AR("state", [0.7], 0.5, init_dist=START, shape=N)
    pm.Normal("y", 2 * state, 1, observed=Y)


def dynamic_factor():
    factor = pm.AR("factor", [0.7], 1, init_dist=START, shape=N)
    pm.Normal("y", 0.3 + factor[:, None] * BETA, [1, 2], observed=PANEL)


def factor_volatility():
    common = pm.AR("factor_h", [0.8], 0.4, init_dist=START, shape=N)
    factor = pm.Normal("factor", 0, pt.exp(common / 2))
    pm.Normal("y", factor[:, None] * BETA, pt.exp(log_variance((2, N)).T / 2), observed=PANEL)


def arima():
    changes = pt.diff(pm.Data("y", Y))
    pm.Normal("change", 0.6 * changes[:-1], 2, observed=changes[1:])


def dsge():
    pml.KalmanLikelihood("y", 0.7, 0.25, 2.0, 1.0, P=0.25 / 0.51, observed=Y)


VAR = {"intercept": 0.3, "B": B}
LINE = {"intercept": False, "beta": BETA}
# The factory's model and its draws, and then the model written by hand, with its draws if they have another shape.
CASES = {
    "ar": (lambda: models.ar(Y, 2, intercept=0.5, rho=RHO, sigma2=4.0), {}, ar),
    "star": (lambda: models.star(Y, 1, 2, low=[1, 0.8], high=[-2, -0.3], gamma=2, threshold=0.5, sigma2=4), {}, star),
    "switching": (
        lambda: models.markov_switching(Y, 2, 1, X, transition=P, intercept=[-1, 2], rho=0.6, beta=BETA, sigma2=[1, 4]),
        {"regime": np.ones(N - 1, int)},
        switching,
    ),
    "volatility": (
        lambda: models.stochastic_volatility(Y, X, "t", nu=4, beta=BETA, **VOLATILITY),
        {"h": H},
        volatility,
    ),
    "leverage": (
        lambda: models.stochastic_volatility(Y, leverage=True, lags=1, lag_beta=0.5, rho=-0.6, **VOLATILITY),
        {"h": H[1:]},
        leverage,
    ),
    "var": (lambda: models.var(PANEL, 2, X, errors="t", nu=5, cov=COV, beta=COV, **VAR), {}, var),
    "var with volatility": (
        lambda: models.var(PANEL, 2, volatility=True, U=U, **VAR, **VOLATILITY),
        {"h": PATHS[:, 2:]},
        var_with_volatility,
    ),
    "structural": (
        lambda: models.structural(Y, False, X=X, beta=BETA, level_var=0.25, obs_var=4),
        {"level": H},
        structural,
    ),
    "dlm": (lambda: models.dlm(Y, [2.0], [[0.7]], obs_var=1, state_var=0.25), {"state": H[:, None]}, dlm, {"state": H}),
    "dynamic factor": (
        lambda: models.dynamic_factor(
            PANEL, intercept=0.3, loadings=BETA[:, None], transition=[[[0.7]]], obs_var=[1, 4]
        ),
        {"factor": H[:, None]},
        dynamic_factor,
        {"factor": H},
    ),
    "factor volatility": (
        lambda: models.factor_volatility(PANEL, loadings=BETA[:, None], factor_phi=0.8, factor_sigma=0.4, **VOLATILITY),
        {"factor_h": H[None], "h": PATHS},
        factor_volatility,
        {"factor_h": H, "h": PATHS},
    ),
    "arima": (lambda: models.arima(Y, (1, 1, 0), ar=[0.6], sigma2=4), {}, arima),
    "dsge": (lambda: models.dsge(Y, lambda: {"G": [[0.7]], "R": [[0.5]], "F": [[2.0]], "V": [[1.0]]}, {}), {}, dsge),
    "regression": (
        lambda: models.regression(Y, X, sigma2=4, **LINE),
        {},
        lambda: pm.Normal("y", regression(), 2, observed=Y),
    ),
    "tobit": (
        lambda: models.tobit(Y.clip(0), X, sigma2=4, **LINE),
        {},
        lambda: pm.Censored("y", pm.Normal.dist(regression(), 2), 0, None, observed=Y.clip(0)),
    ),
    "probit": (
        lambda: models.probit(Y > 0, X, **LINE),
        {},
        lambda: pm.Bernoulli("y", pm.math.invprobit(regression()), observed=Y > 0),
    ),
}


def summaries(y):
    """Each future value, and the sums and differences of neighbours in time or series, which show their dependence."""
    y = y.reshape(len(y), -1)
    return np.hstack([y, y[:, 1:] + y[:, :-1], y[:, 2:] - y[:, :-2]]).T


@pytest.mark.parametrize("case", CASES)
def test_a_factory_forecasts_as_the_same_model_written_by_hand(case):
    build, point, declare, *own = CASES[case]
    with pm.Model() as by_hand:
        declare()
    X = NEXT_X if "X" in by_hand else None
    expected = predict(repeated(unused=0.0, **point), STEPS, build(), X=X)["y"]
    found = predict(repeated(unused=0.0, **(own[0] if own else point)), STEPS, by_hand, X=X, random_seed=3)["y"]
    for first, second in zip(summaries(expected), summaries(found), strict=True):
        assert stats.ks_2samp(first, second, method="asymp").pvalue > LEAST_P_VALUE
