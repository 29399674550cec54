"""Vector autoregressions."""

from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.arguments import check_choice, entry_point, read_count
from pymc_latent.data.reading import check_finite, pair_rows, read_observations
from pymc_latent.data.table import Array, Table
from pymc_latent.distributions.matrix_normal import MatrixNormal
from pymc_latent.distributions.state_equation import check_covariance
from pymc_latent.distributions.triangular_normal import TriangularNormal, TriangularStudentT
from pymc_latent.distributions.wishart import InverseWishart
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.multivariate import VarNoise, conditional_sd
from pymc_latent.models._estimates.regression import least_widths, residuals
from pymc_latent.models._estimates.spikes import warn_of_spikes, without_spikes
from pymc_latent.models._many.series import LaggedVectors, check_distinct
from pymc_latent.models._many.zeros import without_zeros
from pymc_latent.models._parameters import (
    POSITIVE,
    Prior,
    check_errors,
    check_shape,
    fixed_value,
    parameter,
    refuse_unused,
)
from pymc_latent.models._predictor import total
from pymc_latent.models._scope import Keyword, StatedPriors, add_column_dim, add_dim, factory_scope, record
from pymc_latent.models._volatility import degrees_of_freedom, log_variances, student_scale
from pymc_latent.storing.calls import decided

# above this autocorrelation a series' prior is centred on a random walk, and otherwise on white noise
_PERSISTENT = 0.8
_CROSS = 0.5  # the prior sd of another series' lag, relative to that of an own lag
_TIGHTNESS = (1.64, 3.2)  # a gamma prior with mode 0.2 and standard deviation 0.4 (Giannone, Lenza and Primiceri 2015)


@entry_point
def var(
    y: Any,
    lags: int = 1,
    X: Any = None,
    prior: Literal["minnesota", "horseshoe"] = "minnesota",
    volatility: bool = False,
    *,
    errors: Literal["normal", "t"] = "normal",
    own_lag: Any = None,
    tightness: Prior = None,
    intercept: Prior = None,
    B: Prior = None,
    beta: Prior = None,
    cov: Prior = None,
    U: Prior = None,
    mu: Prior = None,
    phi: Prior = None,
    sigma: Prior = None,
    nu: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build a vector autoregression: y[t] = intercept + (y[t-1], ..., y[t-lags]) B + X[t] beta + e[t].

    Parameters
    ----------
    y : (n, m)
        The series, as columns, with NaN anywhere. The first `lags` rows are taken as given.
    lags : int
        The number of lags. `B` is (lags m, m): a row for each lag of each series, and a column for each equation.
    X : (n, k), optional
        Exogenous regressors, without a column of ones. `beta` is (k, m).
    prior : {"minnesota", "horseshoe"}
        The default prior of `B`. Both have the overall scale `tightness`, which is inferred, and shrink longer lags
        more. The horseshoe also gives each coefficient a local scale.
    volatility : bool
        If False, e[t] ~ N(0, cov). If True, e[t] U has independent entries with log-variances h[:, t], each an AR(1),
        where U is upper triangular with a unit diagonal. That model depends on the order of the series.
    errors : {"normal", "t"}
        Without volatility, "t" makes e[t] a multivariate Student-t with `nu` degrees of freedom. `cov` is then its
        scale matrix, and its covariance is cov nu / (nu - 2). With volatility, each entry of e[t] U is a Student-t
        with its own `nu` above 2, and still has the variance exp(h).
    own_lag : number or (m,), optional
        The prior mean of each series' own first lag. By default 1 for a persistent series, and otherwise 0.
    tightness, intercept, B, beta, cov, U, mu, phi, sigma, nu
        Priors or fixed values. A `.dist()` for `U` is the prior of its free entries. `intercept=False` leaves the
        intercept out.
    name : str, optional
        A prefix for the variables.
    """
    lags = read_count(lags, "lags", 1)
    check_choice(prior, "prior", "minnesota", "horseshoe")
    check_choice(volatility, "volatility", True, False)
    check_errors(errors, nu=nu)
    y, X = _read(y, X)
    series = LaggedVectors(y, lags)
    check_distinct(y)
    if volatility:
        y = without_zeros(y, levels=_persistent(without_spikes(y).values), tolerated=lags * y.values.shape[1] + 1)
        series = LaggedVectors(y, lags)
    regressors = X.values[series.start :]
    if volatility:
        refuse_unused("with volatility=True", cov=cov)
    else:
        refuse_unused("without volatility=True", U=U, mu=mu, phi=phi, sigma=sigma)
    if B is not None:
        refuse_unused("beside a `B` of your own", tightness=tightness, own_lag=own_lag)
        refuse_unused("beside a `B` of your own", prior=None if prior == "minnesota" else prior)
    if not regressors.size:
        refuse_unused("without X", beta=beta)
    warn_of_spikes(y, X.values)
    typical = without_spikes(y, X.values) if errors == "t" else y  # the data that scale the default priors
    typical_series = LaggedVectors(typical, lags)
    estimates = typical_series.noise(regressors)
    noise = estimates.sd
    with factory_scope(name) as model:
        dims = add_dim("time", series.y.rows), add_dim("series", y.column_labels)
        each, square = dims[1:], (dims[1], add_column_dim(dims[1]))
        series.declare_gaps(typical)
        cov = None if volatility else _covariance(cov, estimates.joint, square)
        conjugate = cov if B is None and prior == "minnesota" else None
        lag_dims = (add_dim("term", series.terms), *each)
        if B is None:
            B = _shrinkage_prior(prior, tightness, _prior_means(own_lag, y, X, lags), estimates, conjugate, lag_dims)
        terms = [series.times(parameter("B", B, None, dims=lag_dims))]

        # The other coefficients have weak priors, in units of their equation's noise.
        sizes, responses = defaults.by_column(defaults.size, typical.values), typical_series.y.values
        width = defaults.WIDTH * (sizes / conditional_sd(estimates.joint)).max()
        needed = [least_widths(column, regressors) / sd for column, sd in zip(responses.T, noise, strict=True)]
        slopes = np.maximum(width / defaults.by_column(defaults.spread, regressors), np.max(needed, axis=0))
        if intercept is not False:
            offset = np.hypot(width, np.linalg.norm(slopes * regressors.mean(axis=0)))
            terms.append(
                _weak_prior("intercept", None if intercept is True else intercept, offset, noise, conjugate, each)
            )
        if regressors.size:
            beta_dims = (add_dim("regressor", X.column_labels), *each)
            terms.append(pt.dot(regressors, _weak_prior("beta", beta, slopes[:, None], noise, conjugate, beta_dims)))
        mean = total(*terms)

        if errors == "t" and volatility:
            nu = degrees_of_freedom("nu", nu, each)
        elif errors == "t":
            nu = parameter("nu", nu, defaults.DEGREES_OF_FREEDOM, domain=POSITIVE)
        if volatility:
            U = _unit_triangle(U, estimates, square)
            sd = pt.exp(log_variances("", 2 * np.log(noise), mu, phi, sigma, dims[::-1]) / 2)
            series.observe(partial(_triangular_errors, U, sd, nu), mean, dims)
        else:
            series.observe(partial(_constant_errors, cov, nu), mean, dims)
        record("var", dims[0], y, X, priors=StatedPriors(intercept, regressors=Keyword("beta", beta)))
    return model


def _constant_errors(cov: Any, nu: Any, name: str, mean: Any, rows: Any, **data: Any) -> Any:
    """Declare the VAR's likelihood without volatility. It is normal if `nu` is None."""
    return pm.MvNormal(name, mean, cov, **data) if nu is None else pm.MvStudentT(name, nu, mu=mean, scale=cov, **data)


def _triangular_errors(U: Any, sd: Any, nu: Any, name: str, mean: Any, rows: Any, **data: Any) -> Any:
    """Declare the VAR's likelihood at the times `rows`, with the volatilities `sd`. It is normal if `nu` is None."""
    if nu is None:
        return TriangularNormal(name, mean, U, sd[rows], **data)
    return TriangularStudentT(name, mean, U, student_scale(sd[rows], nu), nu, **data)


def _read(y: Any, X: Any) -> tuple[Table, Table]:
    y = read_observations(y, several=True)
    if y.values.ndim == 1:
        raise ValueError("y must have at least 2 columns. For one series, use `ar` or `stochastic_volatility`.")
    y, X = pair_rows(y, np.empty((len(y), 0)) if X is None else X, "X", ordered=True)
    check_finite(X, "X")
    return y, X


def _covariance(given: Prior, mean: Array, dims: tuple[str, str]) -> Any:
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


def _persistent(values: Array) -> Array:
    """Return whether each column of `values` (n, m) is persistent, as a level is."""
    return np.array([pd.Series(column).autocorr() > _PERSISTENT for column in values.T])


def _prior_means(own_lag: Any, y: Table, X: Table, lags: int) -> Array:
    m = y.values.shape[1]
    if own_lag is None:
        columns = without_spikes(y, X.values).values.T
        own_lag = _persistent(np.column_stack([residuals(column, X.values) for column in columns]))
    own_lag = np.asarray(own_lag, dtype=float)
    check_shape("own_lag", own_lag.shape, (m,))
    return np.eye(lags * m, m) * own_lag


def _shrinkage_prior(
    prior: str, tightness: Prior, means: Array, estimates: VarNoise, cov: Any, dims: tuple[str, str]
) -> Any:
    """Declare the VAR's lag coefficients `B` with a Minnesota or horseshoe prior.

    In equation j, lag l of series i has the prior sd tightness * noise[j] / (l * noise[i]), where `noise` holds the
    residual standard deviations. Given `cov`, the prior is the conjugate matrix normal, in which `cov` takes the place
    of noise[j]², and the errors' precision that of 1 / noise[i]², so that the spread between two nearly collinear
    series has dynamics of its own. Otherwise the sd is halved for i ≠ j.
    """
    noise, m = estimates.sd, estimates.sd.size
    decay = 1 / np.arange(1, len(means) // m + 1)
    default = partial(pm.Gamma.dist, *map(np.float64, _TIGHTNESS))
    tightness = parameter("tightness", tightness, default, domain=POSITIVE)
    if cov is not None:
        root = np.linalg.cholesky(np.linalg.inv(estimates.own / np.outer(noise, noise))) / noise[:, None]
        return MatrixNormal("B", means, rowchol=tightness * np.kron(np.diag(decay), root), colcov=cov, dims=dims)
    by_term = np.outer(decay, 1 / noise).ravel()
    scales = np.outer(by_term, noise) * np.tile(np.where(np.eye(m), 1, _CROSS), (len(means) // m, 1))
    local = pm.HalfCauchy("local_scale", np.float64(1), dims=dims) if prior == "horseshoe" else 1
    return pm.Normal("B", means, tightness * local * scales, dims=dims)


def _weak_prior(name: str, given: Prior, width: Any, noise: Array, cov: Any, dims: tuple[str, ...]) -> Any:
    """Declare a VAR's intercept or the coefficients of its exogenous regressors, with a weak default prior.

    The default is normal with mean zero and standard deviation `width * noise`, where `noise` holds each equation's
    residual standard deviation. If the error covariance `cov` is passed, the default is instead the conjugate N(0,
    width² cov).
    """
    if given is None and cov is not None:
        given = decided(f"{name}_unit", width) * pm.MvNormal(f"{name}_raw", np.zeros(noise.size), cov, dims=dims)
    return parameter(name, given, defaults.normal(0, width * noise), dims=dims)


def _unit_triangle(given: Prior, estimates: VarNoise, dims: tuple[str, str]) -> Any:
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
