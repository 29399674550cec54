"""Vector autoregressions."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data._mixed.reading import is_frame_list
from pymc_latent.data.arguments import check_choice, entry_point, read_count
from pymc_latent.data.reading import check_finite, pair_rows, read_observations
from pymc_latent.data.table import Table
from pymc_latent.distributions.triangular_normal import TriangularNormal, TriangularStudentT
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.multivariate import conditional_sd
from pymc_latent.models._estimates.regression import least_widths
from pymc_latent.models._estimates.spikes import warn_of_spikes, without_spikes
from pymc_latent.models._many.drift import Drift, Mean, Start, drifting_coefficients
from pymc_latent.models._many.mixed_var import mixed_var
from pymc_latent.models._many.series import LaggedVectors, check_distinct
from pymc_latent.models._many.var_priors import (
    covariance_prior,
    lag_scales,
    persistent,
    prior_means,
    shrinkage_prior,
    tightness_prior,
    unit_triangle,
    weak_prior,
)
from pymc_latent.models._many.zeros import without_zeros
from pymc_latent.models._parameters import (
    POSITIVE,
    Prior,
    check_errors,
    parameter,
    refuse_unused,
)
from pymc_latent.models._scope import Keyword, StatedPriors, add_column_dim, add_dim, factory_scope, record
from pymc_latent.models._volatility import degrees_of_freedom, log_variances, student_scale


@entry_point
def var(
    y: Any,
    lags: int = 1,
    X: Any = None,
    prior: Literal["minnesota", "horseshoe"] = "minnesota",
    volatility: bool = False,
    *,
    time_varying: bool = False,
    aggregate: Mapping[Any, Any] | None = None,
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
    drift_scale: Prior = None,
    B_drift: Prior = None,
    intercept_drift: Prior = None,
    beta_drift: Prior = None,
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
    time_varying : bool
        If True, each entry of `intercept`, `B` and `beta` follows a random walk, and gains a last axis of time. The
        priors of those keywords are then for the first time, and each equation has its own `tightness`.
        By default the intercept follows from the random walk `level`, the mean of y[t] if the lags and regressors are
        at their averages. It is itself a random walk if `intercept` or `intercept_drift` is given, or if some
        coefficients are kept constant.
    aggregate : dict, optional
        For each column that is seen once in several rows, what it is of their latent values, as in `dynamic_factor`.
        `y` may then be a list of frames with different calendars. The VAR holds for the series `latent`, with constant
        coefficients and normal errors, and every row is used.
    errors : {"normal", "t"}
        Without volatility, "t" makes e[t] a multivariate Student-t with `nu` degrees of freedom. `cov` is then its
        scale matrix, and its covariance is cov nu / (nu - 2). With volatility, each entry of e[t] U is a Student-t
        with its own `nu` above 2, and still has the variance exp(h).
    own_lag : number or (m,), optional
        The prior mean of each series' own first lag. By default 1 for a persistent series, and otherwise 0.
    tightness, intercept, B, beta, cov, U, mu, phi, sigma, nu
        Priors or fixed values. A `.dist()` for `U` is the prior of its free entries. `intercept=False` leaves the
        intercept out.
    B_drift, intercept_drift, beta_drift
        With `time_varying`, priors or fixed values for the standard deviations of the random walks' steps. 0 keeps
        those coefficients constant. The default shrinks the drift to none unless the data show it.
    drift_scale
        The prior or value of that default's overall scale in each equation. At 1, a typical coefficient's drift over
        the whole sample moves the mean by about one standard deviation of the errors.
    name : str, optional
        A prefix for the variables.

    Returns
    -------
    pm.Model
        The enclosing model, or a new one.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(size=(80, 2))
    >>> model = var(y, lags=2, time_varying=True)
    >>> model.named_vars_to_dims["B"]
    ('term', 'series', 'time')
    """
    lags = read_count(lags, "lags", 1)
    check_choice(prior, "prior", "minnesota", "horseshoe")
    check_choice(volatility, "volatility", True, False)
    check_choice(time_varying, "time_varying", True, False)
    check_errors(errors, nu=nu)
    if aggregate is not None or is_frame_list(y):
        if volatility or time_varying or errors == "t":
            raise ValueError("With mixed frequencies, a VAR takes no `volatility`, `time_varying` or errors='t'.")
        drifts = {"B_drift": B_drift, "intercept_drift": intercept_drift, "beta_drift": beta_drift}
        refuse_unused("with mixed frequencies", U=U, mu=mu, phi=phi, sigma=sigma, drift_scale=drift_scale, **drifts)
        priors = {"own_lag": own_lag, "tightness": tightness, "intercept": intercept, "B": B, "beta": beta, "cov": cov}
        return mixed_var(y, aggregate, lags, X, prior, **priors, name=name)
    y, X = _read(y, X)
    series = LaggedVectors(y, lags)
    check_distinct(y)
    if volatility:
        y = without_zeros(y, levels=persistent(without_spikes(y).values), tolerated=lags * y.values.shape[1] + 1)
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
        refuse_unused("without X", beta=beta, beta_drift=beta_drift)
    if intercept is False:
        refuse_unused("with intercept=False", intercept_drift=intercept_drift)
    present = {"B": True, "intercept": intercept is not False, "beta": regressors.size > 0}
    steps = {"B": B_drift, "intercept": intercept_drift, "beta": beta_drift}
    drifting = drifting_coefficients(time_varying, {key: steps[key] for key in steps if present[key]}, drift_scale)
    has_default_intercept = intercept_drift is None and (intercept is None or intercept is True)
    is_centred = has_default_intercept and len(drifting) == sum(present.values())
    warn_of_spikes(y, X.values)
    typical = without_spikes(y, X.values) if errors == "t" else y  # the data that scale the default priors
    typical_series = LaggedVectors(typical, lags)
    estimates = typical_series.noise(regressors)
    noise = estimates.sd
    with factory_scope(name) as model:
        dims = add_dim("time", series.y.rows), add_dim("series", y.column_labels)
        each, square = dims[1:], (dims[1], add_column_dim(dims[1]))
        series.declare_gaps(typical)
        cov = None if volatility else covariance_prior(cov, estimates.joint, square)
        conjugate = cov if B is None and prior == "minnesota" and not drifting else None
        mean = Mean(Drift(noise, dims, drift_scale), drifting, is_centred)

        lag_dims = (add_dim("term", series.terms), *each)
        means = prior_means(own_lag, y, X, lags) if B is None else None
        if "B" in drifting:
            start: Start = None
            if means is not None:  # a tightness for each equation can move with that equation's paths integrated out
                start = means, lag_scales(prior, tightness_prior(tightness, each), lags, noise, lag_dims)
            mean.add_drifting("B", B, start, series.design(), typical_series.data, lag_dims)
        else:
            B = B if means is None else shrinkage_prior(prior, tightness, means, estimates, conjugate, lag_dims)
            mean.add(series.times(parameter("B", B, None, dims=lag_dims)))

        # The other coefficients have weak priors, in units of their equation's noise.
        sizes, responses = defaults.by_column(defaults.size, typical.values), typical_series.y.values
        width = defaults.WIDTH * (sizes / conditional_sd(estimates.joint)).max()
        needed = [least_widths(column, regressors) / sd for column, sd in zip(responses.T, noise, strict=True)]
        slopes = np.maximum(width / defaults.by_column(defaults.spread, regressors), np.max(needed, axis=0))
        offset = np.hypot(width, np.linalg.norm(slopes * regressors.mean(axis=0)))
        given = None if intercept is True else intercept
        if "intercept" in drifting:
            centres, spreads = (defaults.by_column(stat, responses) for stat in (defaults.centre, defaults.spread))
            start = (centres, defaults.WIDTH * spreads) if is_centred else (0.0, offset * noise)
            mean.add_drifting_intercept(given, start, each)
        elif intercept is not False:
            mean.add(weak_prior("intercept", given, offset, noise, conjugate, each))
        if regressors.size:
            beta_dims, slopes = (add_dim("regressor", X.column_labels), *each), slopes[:, None]
            if "beta" in drifting:
                mean.add_drifting("beta", beta, (0.0, slopes * noise), pt.as_tensor(regressors), regressors, beta_dims)
            else:
                mean.add(pt.dot(regressors, weak_prior("beta", beta, slopes, noise, conjugate, beta_dims)))

        if errors == "t" and volatility:
            nu = degrees_of_freedom("nu", nu, each)
        elif errors == "t":
            nu = parameter("nu", nu, defaults.DEGREES_OF_FREEDOM, domain=POSITIVE)
        if volatility:
            U = unit_triangle(U, estimates, square)
            sd = pt.exp(log_variances("", 2 * np.log(noise), mu, phi, sigma, dims[::-1]) / 2)
            series.observe(partial(_triangular_errors, U, sd, nu), mean.finish(), dims)
        else:
            series.observe(partial(_constant_errors, cov, nu), mean.finish(), dims)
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
