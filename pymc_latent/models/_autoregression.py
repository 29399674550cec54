"""Factories for linear and smooth-transition autoregressions, conditional on the first values of the series."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.arguments import check_choice, entry_point, read_count
from pymc_latent.data.reading import read_observations
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.regression import residual_variance, transition_variance
from pymc_latent.models._estimates.spikes import warn_of_spikes
from pymc_latent.models._lags import LaggedSeries
from pymc_latent.models._parameters import NON_NEGATIVE, Prior, optional, parameter
from pymc_latent.models._predictor import check_proper, error_sd, total
from pymc_latent.models._scope import Keyword, StatedPriors, add_dim, factory_scope, record
from pymc_latent.models._sizes import check_stationary_order
from pymc_latent.models._stationarity import stationary_coefficients


@entry_point
def ar(
    y: Any,
    order: int = 1,
    stationary: bool = False,
    *,
    intercept: Prior = None,
    rho: Prior = None,
    sigma2: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build an autoregression: y[t] ~ N(intercept + rho[0] y[t-1] + ... + rho[p-1] y[t-p], sigma2).

    Parameters
    ----------
    y : (n,)
        The series. Its first `order` values are taken as given.
    order : int
        The number of lags, p.
    stationary : bool
        Whether the prior of `rho` is confined to the stationary region.
    intercept, rho, sigma2
        Priors or fixed values. `intercept=False` leaves the intercept out.
    name : str, optional
        A prefix for the variables.
    """
    order = read_count(order, "order", 1)
    check_choice(stationary, "stationary", True, False)
    y = read_observations(y)
    series = LaggedSeries(y, order)
    if stationary:
        check_stationary_order(order, "order")
    check_proper(series.y.values, intercept=intercept, rho=(None if stationary else rho, series.data(order)))
    warn_of_spikes(y)
    priors = StatedPriors(intercept, lags=Keyword("rho", rho), order=Keyword("order", order))
    with factory_scope(name) as model:
        lags, dim = series.declare(), add_dim("lag", pd.RangeIndex(1, order + 1))
        constant = optional("intercept", intercept, defaults.normal(0, _intercept_scale(y.values)))
        default = defaults.normal(0, defaults.LAG_SCALE)
        if stationary:
            rho = stationary_coefficients("rho", rho, default, dim)
        else:
            rho = parameter("rho", rho, default, dims=(dim,))
        noise = residual_variance(series.y.values, series.data(order))
        series.observe(pm.Normal, total(constant, lags @ rho), error_sd(sigma2, noise))
        record("ar", series.dim, y, priors=priors)
    return model


@entry_point
def star(
    y: Any,
    order: int = 1,
    delay: int = 1,
    *,
    low: Prior = None,
    high: Prior = None,
    gamma: Prior = None,
    threshold: Prior = None,
    sigma2: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build a logistic smooth-transition autoregression: y[t] ~ N((1 - G) low'z + G high'z, sigma2).

    Here z = (1, y[t-1], ..., y[t-p]) and G = 1 / (1 + exp(-gamma (y[t-delay] - threshold))).

    Parameters
    ----------
    y : (n,)
        The series. Its first max(order, delay) values are taken as given.
    order : int
        The number of lags, p.
    delay : int
        The lag of y that determines the weight G of the two regimes.
    low, high, gamma, threshold, sigma2
        Priors or fixed values. `low` and `high` each hold an intercept, then the lags' coefficients.
    name : str, optional
        A prefix for the variables.
    """
    order, delay = read_count(order, "order", 1), read_count(delay, "delay", 1)
    y = read_observations(y)
    series = LaggedSeries(y, max(order, delay))
    design = np.column_stack([np.ones(len(series.y)), series.data(order)])
    check_proper(series.y.values, low=(low, design))
    check_proper(series.y.values, high=(high, design))
    warn_of_spikes(y)
    centre, spread = defaults.centre(y.values), defaults.spread(y.values)
    with factory_scope(name) as model:
        lags = series.declare()
        dims = (add_dim("term", pd.Index(["intercept", *(f"lag{i + 1}" for i in range(order))])),)
        default = defaults.normal(0, [_intercept_scale(y.values), *[defaults.LAG_SCALE] * order])
        low, high = parameter("low", low, default, dims=dims), parameter("high", high, default, dims=dims)
        gamma = parameter("gamma", gamma, partial(pm.Gamma.dist, 2.0, spread / 2), domain=NON_NEGATIVE)
        threshold = parameter("threshold", threshold, defaults.normal(centre, spread))
        z = pt.concatenate([series.ones(), lags[:, :order]], axis=1)
        weight = pt.sigmoid(gamma * (lags[:, delay - 1] - threshold))
        mean = (1 - weight) * (z @ low) + weight * (z @ high)
        noise = transition_variance(series.y.values, series.data(order), series.data(delay)[:, -1])
        series.observe(pm.Normal, mean, error_sd(sigma2, noise))
        record("star", series.dim, y)
    return model


def _intercept_scale(values: Any) -> float:
    """Return the default prior standard deviation of an autoregression's intercept.

    The intercept equals mean * (1 - sum(rho)), so its scale follows the series' root mean square, not its variance.
    """
    return defaults.WIDTH * defaults.size(values)
