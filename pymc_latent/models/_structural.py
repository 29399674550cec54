"""Structural time series: a level, a slope, a seasonal and a regression, observed with noise."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.arguments import check_choice, read_count
from pymc_latent.data.reading import read_regression
from pymc_latent.data.table import Table
from pymc_latent.distributions.state_path import StatePath
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._parameters import NON_NEGATIVE, Prior, parameter, refuse_unused
from pymc_latent.models._paths import (
    FirstState,
    autoregressive_path,
    check_noise,
    first_state,
    has_zero,
    noise_count,
)
from pymc_latent.models._predictor import check_proper, total
from pymc_latent.models._scope import add_dim, factory_scope, record


def local_level(
    y: Any,
    *,
    obs_var: Prior = None,
    level_var: Prior = None,
    initial_level: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """A random walk observed with noise: y[t] ~ N(level[t], obs_var), level[t] ~ N(level[t-1], level_var).

    Parameters
    ----------
    y : (n,)
        The series.
    obs_var, level_var, initial_level
        Priors or fixed values. Either variance may be fixed at zero.
    name : str, optional
        A prefix for the variables.
    """
    return structural(y, False, obs_var=obs_var, level_var=level_var, initial_level=initial_level, name=name)


def structural(
    y: Any,
    slope: bool = True,
    seasonal: int | None = None,
    X: Any = None,
    *,
    time_varying: bool = False,
    obs_var: Prior = None,
    level_var: Prior = None,
    slope_var: Prior = None,
    seasonal_var: Prior = None,
    beta: Prior = None,
    beta_var: Prior = None,
    initial_level: Prior = None,
    initial_slope: Prior = None,
    initial_seasonal: Prior = None,
    initial_beta: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """A structural time series: y[t] ~ N(level[t] + seasonal[t] + X[t] beta, obs_var).

    The level moves by the last slope and a shock, the slope is a random walk, and the seasonal effects of
    one period sum to a shock.

    Parameters
    ----------
    y : (n,)
        The series.
    slope : bool
        Whether the level has a slope.
    seasonal : int, optional
        The period of the seasonal, in rows. A date that is absent from the data's calendar is a missing row.
    X : (n, k), optional
        Regressors, without a column of ones.
    time_varying : bool
        Whether `beta` is a path of k random walks, with variances `beta_var` and start `initial_beta`.
    obs_var, level_var, slope_var, seasonal_var, beta_var
        Priors or fixed values. A variance of zero makes its component deterministic.
    beta
        The prior or value of static coefficients.
    initial_level, initial_slope, initial_seasonal, initial_beta
        Priors or values of the first states. `initial_seasonal` is for each of the first period - 1 effects.
    name : str, optional
        A prefix for the variables.
    """
    check_choice(slope, "slope", True, False)
    check_choice(time_varying, "time_varying", True, False)
    period = None if seasonal is None or seasonal is False else read_count(seasonal, "seasonal", 2)
    y, X = read_regression(y, X, ordered=True, period=period)
    k = X.values.shape[1]
    shocks = noise_count("level_var", level_var, 1)
    if slope:
        shocks += noise_count("slope_var", slope_var, 1)
    else:
        refuse_unused("without a slope", slope_var=slope_var, initial_slope=initial_slope)
    if period:
        shocks += noise_count("seasonal_var", seasonal_var, 1)
    else:
        refuse_unused("without `seasonal`", seasonal_var=seasonal_var, initial_seasonal=initial_seasonal)
    if not k:
        refuse_unused("without X", beta=beta, time_varying=time_varying or None)
    if time_varying:
        refuse_unused("with time_varying=True; its start is `initial_beta`", beta=beta)
        shocks += noise_count("beta_var", beta_var, k)
    else:
        refuse_unused("without time_varying=True", beta_var=beta_var, initial_beta=initial_beta)
    check_noise(1, noise_count("obs_var", obs_var, 1), shocks)
    check_proper(y.values, initial_level=(initial_level, np.ones((len(y), 1))), beta=(beta, X.values))

    step = defaults.noise_variance(y.values, X.values, lags=(1, period) if period else (1,))
    spread = defaults.spread(y.values)
    level_scale, beta_scales = defaults.coefficient_scales(X.values, spread)
    with factory_scope(name) as model:
        dim = add_dim("time", y.rows)
        noise = _variance("obs_var", obs_var, defaults.OBSERVATION_SHARE * step)
        level_noise = _variance("level_var", level_var, defaults.STATE_SHARE * step)
        start = first_state("initial_level", initial_level, defaults.centre(y.values), level_scale)
        if slope:
            slope_noise = _variance("slope_var", slope_var, defaults.STATE_SHARE**2 * step)
            slope_start = first_state("initial_slope", initial_slope, 0, defaults.WIDTH * spread)
            terms = [_trend(level_noise, slope_noise, start, slope_start, dim)]
        else:
            noiseless = has_zero("level_var", level_var)
            terms = [autoregressive_path("level", [1.0], pt.sqrt(level_noise), start, dim, noiseless)]
        if period:
            sigma = pt.sqrt(_variance("seasonal_var", seasonal_var, defaults.STATE_SHARE * step))
            start = first_state("initial_seasonal", initial_seasonal, 0, defaults.WIDTH * spread)
            noiseless = has_zero("seasonal_var", seasonal_var)
            terms.append(autoregressive_path("seasonal", [-1.0] * (period - 1), sigma, start, dim, noiseless))
        if time_varying:
            terms.append(_drifting_regression(X, beta_var, initial_beta, step, beta_scales, dim))
        elif k:
            dims = (add_dim("regressor", X.column_labels),)
            terms.append(pt.dot(X.values, parameter("beta", beta, defaults.normal(0, beta_scales), dims=dims)))
        pm.Normal("y", total(*terms), pt.sqrt(noise), observed=y.values, dims=dim)
        record("structural", dim, y, X, slope=slope, seasonal=period, time_varying=time_varying)
    return model


def _variance(name: str, given: Prior, scale: Any, dims: tuple[str, ...] = ()) -> Any:
    return parameter(name, given, defaults.variance(scale), dims=dims, domain=NON_NEGATIVE)


def _trend(level_var: Any, slope_var: Any, level: FirstState, slope: FirstState, dim: str) -> Any:
    """Declare the level and the slope as one path, and return the level."""
    trend = StatePath(
        "trend",
        np.array([[1.0, 1.0], [0.0, 1.0]]),
        pt.stack([level_var, slope_var]),
        a=pt.stack([level.mean, slope.mean]),
        P=pt.stack([level.covariance, slope.covariance]),
        dims=(dim, add_dim("trend_state", pd.Index(["level", "slope"]))),
    )
    pm.Deterministic("slope", trend[:, 1], dims=dim)
    return pm.Deterministic("level", trend[:, 0], dims=dim)


def _drifting_regression(X: Table, beta_var: Prior, initial: Prior, step: float, scales: Any, dim: str) -> Any:
    dims = (add_dim("regressor", X.column_labels),)
    scale = defaults.STATE_SHARE * step / defaults.by_column(defaults.size, X.values) ** 2
    noise = _variance("beta_var", beta_var, scale, dims)
    start = first_state("initial_beta", initial, 0, scales, dims)
    G = np.eye(len(scales))
    beta = StatePath("beta", G, noise * G, a=start.mean, P=start.covariance, dims=(dim, *dims))
    return (X.values * beta).sum(axis=1)
