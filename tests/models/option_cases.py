"""A small call of each factory with each of its main options, by name."""

import numpy as np
import pymc as pm

import pymc_latent as pml
from pymc_latent import models
from tests.models.factory_cases import LINEAR, NOISE, PANEL, TREND, WALK, N, X

COUNTS = np.round(np.exp(1 + NOISE / 2))
RETURNS = np.diff(PANEL, axis=0, prepend=0)


def gaps(y):
    """With two neighbouring rows missing, and one more value, which for several series is a part of a row."""
    y = y.astype(float)
    y[[9, 10]] = np.nan
    y.reshape(N, -1)[20, 0] = np.nan
    return y


def persistent_shock(rho):
    return {"G": rho, "R": 1, "F": 1, "V": 0.5}


CALLS = {
    "regression": lambda: models.regression(LINEAR, X),
    "regression t gaps": lambda: models.regression(gaps(LINEAR), X, errors="t"),
    "tobit gaps": lambda: models.tobit(gaps(np.clip(LINEAR, 0, 2)), X, upper=2),
    "probit gaps": lambda: models.probit(gaps(LINEAR > 0), X),
    "ar stationary": lambda: models.ar(NOISE, 1, stationary=True),
    "ar stationary gaps": lambda: models.ar(gaps(NOISE), 3, stationary=True),
    "arima": lambda: models.arima(LINEAR, (2, 0, 1), X=X),
    "arima drift": lambda: models.arima(WALK, (0, 1, 2), drift=True),
    "arima seasonal gaps": lambda: models.arima(gaps(WALK), (1, 1, 0), (1, 1, 1, 12), X),
    "star gaps": lambda: models.star(gaps(WALK), 2, 2),
    "switching": lambda: models.markov_switching(NOISE),
    "switching lags gaps": lambda: models.markov_switching(gaps(LINEAR), 3, 1, X, ("intercept", "rho", "beta")),
    "switching t gaps": lambda: models.markov_switching(gaps(NOISE), order=1, errors="t"),
    "volatility": lambda: models.stochastic_volatility(NOISE),
    "volatility t leverage gaps": lambda: models.stochastic_volatility(gaps(NOISE), errors="t", leverage=True),
    "volatility lags gaps": lambda: models.stochastic_volatility(gaps(NOISE), X, lags=2, intercept=True),
    "volatility constant": lambda: models.stochastic_volatility(NOISE, sigma=0),
    "local level gaps": lambda: models.local_level(gaps(WALK)),
    "structural": lambda: models.structural(WALK + LINEAR, seasonal=4, X=X, damped=True),
    "structural smooth": lambda: models.structural(WALK, seasonal=[4, 7.5], harmonics=[None, 2], level_var=0),
    "structural cycle": lambda: models.structural(WALK, slope=False, cycle=True, ar=2, family="t"),
    "structural selected": lambda: models.structural(LINEAR, False, 4, X, select=True, seasonal_var=0),
    "structural drifting": lambda: models.structural(LINEAR, X=X, time_varying=True, slope_var=0),
    "structural poisson gaps": lambda: models.structural(gaps(COUNTS), False, family="poisson", exposure=np.ones(N)),
    "structural lognormal gaps": lambda: models.structural(gaps(COUNTS + 1.0), False, family="lognormal"),
    "structural negative binomial": lambda: models.structural(COUNTS, False, family="negative_binomial"),
    "structural binomial": lambda: models.structural(COUNTS, False, family="binomial", trials=20),
    "dlm singular": lambda: models.dlm(WALK, [1, 0], TREND, state_var=[0, None], drift=True),
    "dlm unknown": lambda: models.dlm(WALK, [1, 0], None, initial="stationary", intercept=True),
    "dlm covariance gaps": lambda: models.dlm(
        gaps(PANEL), np.ones((3, 1)), [[1]], obs_var=pml.InverseWishart.dist(5, np.eye(3))
    ),
    "dynamic factor": lambda: models.dynamic_factor(PANEL),
    "dynamic factor lags gaps": lambda: models.dynamic_factor(gaps(PANEL), 2, 2),
    "factor volatility": lambda: models.factor_volatility(RETURNS),
    "factor volatility gaps": lambda: models.factor_volatility(gaps(RETURNS), 2, intercept=True),
    "factor volatility t gaps": lambda: models.factor_volatility(gaps(RETURNS), errors="t"),
    "var": lambda: models.var(PANEL, 2, X),
    "var named gaps": lambda: models.var(gaps(PANEL), name="macro"),
    "var horseshoe": lambda: models.var(PANEL, prior="horseshoe"),
    "var volatility": lambda: models.var(PANEL, volatility=True),
    "var volatility gaps": lambda: models.var(gaps(PANEL), 2, X, volatility=True),
    "var drifting": lambda: models.var(PANEL, 1, X, time_varying=True),
    "var drifting volatility gaps": lambda: models.var(gaps(PANEL), volatility=True, time_varying=True),
    "var t gaps": lambda: models.var(gaps(PANEL), 2, X, errors="t"),
    "var t volatility gaps": lambda: models.var(gaps(PANEL), volatility=True, errors="t"),
    "dsge gaps": lambda: models.dsge(gaps(NOISE), persistent_shock, {"rho": pm.Beta.dist(2, 2)}),
}
