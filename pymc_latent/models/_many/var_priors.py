"""The default priors of a vector autoregression's coefficients and errors."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.table import Array, Table
from pymc_latent.distributions.matrix_normal import MatrixNormal
from pymc_latent.distributions.state_equation import check_covariance
from pymc_latent.distributions.wishart import InverseWishart
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.multivariate import VarNoise, conditional_sd
from pymc_latent.models._estimates.regression import residuals
from pymc_latent.models._estimates.spikes import without_spikes
from pymc_latent.models._parameters import (
    POSITIVE,
    Prior,
    check_shape,
    fixed_value,
    parameter,
)
from pymc_latent.models._scope import add_dim
from pymc_latent.storing.calls import decided

# above this autocorrelation a series' prior is centred on a random walk, and otherwise on white noise
_PERSISTENT = 0.8
_CROSS = 0.5  # the prior sd of another series' lag, relative to that of an own lag
# a gamma prior with mode 0.2 and standard deviation 0.4 (Giannone, Lenza and Primiceri 2015)
_TIGHTNESS = np.float64(1.64), np.float64(3.2)


def covariance_prior(given: Prior, mean: Array, dims: tuple[str, str]) -> Any:
    """Declare the VAR's error covariance, by default inverse-Wishart with the given `mean` (m, m).

    The default has m + 2 degrees of freedom, the smallest whole number for which the mean exists.
    """
    m, fixed = len(mean), fixed_value("cov", given)
    if fixed is not None and fixed.ndim < 2:
        check_shape("cov", fixed.shape, (m,))
        given = fixed = fixed * np.eye(m)
    if fixed is not None and fixed.shape == (m, m):
        check_covariance("cov", fixed)
    return parameter("cov", given, partial(InverseWishart.dist, m + 2.0, mean), dims=dims)


def persistent(values: Array) -> Array:
    """Return whether each column of `values` (n, m) is persistent, as a level is."""
    return np.array([pd.Series(column).autocorr() > _PERSISTENT for column in values.T])


def prior_means(own_lag: Any, y: Table, X: Table, lags: int) -> Array:
    m = y.values.shape[1]
    if own_lag is None:
        columns = without_spikes(y, X.values).values.T
        own_lag = persistent(np.column_stack([residuals(column, X.values) for column in columns]))
    own_lag = np.asarray(own_lag, dtype=float)
    check_shape("own_lag", own_lag.shape, (m,))
    return np.eye(lags * m, m) * own_lag


def lag_scales(prior: str, tightness: Any, lags: int, noise: Array, dims: tuple[str, str]) -> Any:
    """Return the sds (lags m, m) of independent Minnesota priors on `B`, or declare and add a horseshoe's scales.

    In equation j, lag l of series i has tightness * noise[j] / (l * noise[i]), halved for i ≠ j. `noise` holds the
    residual standard deviations.
    """
    by_term = np.outer(1 / np.arange(1, lags + 1), 1 / noise).ravel()
    scales = np.outer(by_term, noise) * np.tile(np.where(np.eye(noise.size), 1, _CROSS), (lags, 1))
    local = pm.HalfCauchy("local_scale", np.float64(1), dims=dims) if prior == "horseshoe" else 1
    return tightness * local * scales


def shrinkage_prior(
    prior: str, tightness: Prior, means: Array, estimates: VarNoise, cov: Any, dims: tuple[str, str]
) -> Any:
    """Declare the VAR's constant lag coefficients `B` with a Minnesota or horseshoe prior, as in `lag_scales`.

    Given `cov`, the prior is the conjugate matrix normal. `cov` then takes the place of noise[j]², and the errors'
    precision that of 1 / noise[i]², so that the spread between two nearly collinear series has dynamics of its own.
    """
    noise, lags = estimates.sd, len(means) // estimates.sd.size
    tightness = tightness_prior(tightness)
    if cov is None:
        return pm.Normal("B", means, lag_scales(prior, tightness, lags, noise, dims), dims=dims)
    root = np.linalg.cholesky(np.linalg.inv(estimates.own / np.outer(noise, noise))) / noise[:, None]
    rows = tightness * np.kron(np.diag(1 / np.arange(1, lags + 1)), root)
    return MatrixNormal("B", means, rowchol=rows, colcov=cov, dims=dims)


def tightness_prior(given: Prior, dims: tuple[str, ...] = ()) -> Any:
    """Declare the overall scale of the prior on `B`, or one for each equation if `dims` is that of the series."""
    shape, rate = _TIGHTNESS
    return parameter("tightness", given, partial(pm.Gamma.dist, alpha=shape, beta=rate), dims=dims, domain=POSITIVE)


def weak_prior(name: str, given: Prior, width: Any, noise: Array, cov: Any, dims: tuple[str, ...]) -> Any:
    """Declare a VAR's intercept or the coefficients of its exogenous regressors, with a weak default prior.

    The default is normal with mean zero and standard deviation `width * noise`, where `noise` holds each equation's
    residual standard deviation. If the error covariance `cov` is passed, the default is instead the conjugate N(0,
    width² cov).
    """
    if given is None and cov is not None:
        given = decided(f"{name}_unit", width) * pm.MvNormal(f"{name}_raw", np.zeros(noise.size), cov, dims=dims)
    return parameter(name, given, defaults.normal(0, width * noise), dims=dims)


def unit_triangle(given: Prior, estimates: VarNoise, dims: tuple[str, str]) -> Any:
    m, fixed = estimates.sd.size, fixed_value("U", given)
    rows, columns = np.triu_indices(m, 1)
    if fixed is not None and fixed.ndim == 2:
        if fixed.shape != (m, m) or not np.array_equal(np.tril(fixed), np.eye(m)):
            raise ValueError(f"U must be upper triangular with a unit diagonal, in shape {(m, m)}.")
        given = fixed[rows, columns]
    entry = add_dim("U_entry", pd.Index([f"{i},{j}" for i, j in zip(rows, columns, strict=True)]))
    scales = estimates.sd[columns] / conditional_sd(estimates.own)[rows]
    free = parameter("U_upper", given, defaults.normal(0, scales), dims=(entry,))
    return parameter("U", pt.as_tensor(np.eye(m))[rows, columns].set(free), None, dims=dims)
