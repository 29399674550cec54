"""Regression of a continuous, censored or binary outcome."""

from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.stats import norm

from pymc_latent.data.arguments import check_choice, entry_point
from pymc_latent.data.containers import read_table
from pymc_latent.data.reading import pair_rows, read_regression
from pymc_latent.data.table import Array, Table
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.regression import variance_within, without_outliers
from pymc_latent.models._parameters import POSITIVE, Prior, parameter, refuse_unused
from pymc_latent.models._predictor import check_proper, error_sd, linear_predictor
from pymc_latent.models._scope import Keyword, RowArgument, StatedPriors, add_dim, factory_scope, record

# The response scale for a probit's default priors. It gives standardised coefficients a prior sd of 5.
_PROBIT_SPREAD = 0.5


@entry_point
def regression(
    y: Any,
    X: Any,
    errors: Literal["normal", "t"] = "normal",
    *,
    intercept: Prior = None,
    beta: Prior = None,
    sigma2: Prior = None,
    nu: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build a linear regression: y = intercept + X beta + sqrt(sigma2) e.

    Parameters
    ----------
    y : (n,)
        The outcome.
    X : (n, k) or None
        The regressors, without a column of ones.
    errors : {"normal", "t"}
        The distribution of e: standard normal, or Student-t with `nu` degrees of freedom and scale 1.
    intercept, beta, sigma2, nu
        Priors or fixed values. `intercept=False` leaves the intercept out.
    name : str, optional
        A prefix for the variables.
    """
    check_choice(errors, "errors", "normal", "t")
    if errors == "normal":
        refuse_unused("without errors='t'", nu=nu)
    y, X = read_regression(y, X, ordered=False)
    check_proper(y.values, intercept=intercept, beta=(beta, X.values))
    centre, spread = defaults.centre(y.values), defaults.spread(y.values)
    ordinary = without_outliers(y.values, X.values) if errors == "t" else y.values
    with factory_scope(name) as model:
        dim = add_dim("obs", y.rows)
        mean = linear_predictor(X, intercept, beta, response=ordinary, centre=centre, spread=spread)
        sigma = error_sd(sigma2, variance_within(y.values, X.values, ordinary))
        if errors == "t":
            nu = parameter("nu", nu, partial(pm.Gamma.dist, 2.0, 0.1), domain=POSITIVE)
            pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=y.values, dims=dim)
        else:
            pm.Normal("y", mean, sigma, observed=y.values, dims=dim)
        record("regression", dim, y, X, is_cross_section=True, priors=_stated(intercept, beta))
    return model


@entry_point
def tobit(
    y: Any,
    X: Any,
    lower: Any = 0,
    upper: Any = None,
    *,
    intercept: Prior = None,
    beta: Prior = None,
    sigma2: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build a censored regression: y = clip(z, lower, upper), with z ~ N(intercept + X beta, sigma2).

    Parameters
    ----------
    y : (n,)
        The outcome. A value equal to a limit is censored, and one beyond it is an error.
    X : (n, k) or None
        The regressors, without a column of ones.
    lower, upper : number, (n,) or None
        The limits. None, or an infinite entry, is no limit.
    intercept, beta, sigma2
        Priors or fixed values. `intercept=False` leaves the intercept out.
    name : str, optional
        A prefix for the variables.
    """
    y, X = read_regression(y, X, ordered=False)
    lower, upper = _read_limit(lower, "lower", y, -np.inf), _read_limit(upper, "upper", y, np.inf)
    y = _within_limits(y, lower, upper)
    sides = (y.values == upper).astype(float) - (y.values == lower)
    check_proper(y.values, sides, intercept=intercept, beta=(beta, X.values))
    # Under heavy censoring the sd of all rows understates that of z, so the uncensored rows are also consulted.
    exact, centre = np.where(sides == 0, y.values, np.nan), defaults.centre(y.values)
    spread = max(defaults.spread(y.values), np.sqrt(defaults.centre((exact - centre) ** 2)))
    with factory_scope(name) as model:
        dim = add_dim("obs", y.rows)
        mean = linear_predictor(X, intercept, beta, response=exact, centre=centre, spread=spread)
        latent = pm.Normal.dist(mean, error_sd(sigma2, variance_within(y.values, X.values, exact)))
        limits = {"lower": pt.as_tensor(lower), "upper": pt.as_tensor(upper)}
        pm.Censored("y", latent, **limits, observed=y.values, dims=dim)
        by_row = [RowArgument(side, limit, is_limit=True) for side, limit in limits.items() if limit.ndim]
        record("tobit", dim, y, X, row_arguments=by_row, is_cross_section=True, priors=_stated(intercept, beta))
    return model


@entry_point
def probit(y: Any, X: Any, *, intercept: Prior = None, beta: Prior = None, name: str | None = None) -> pm.Model:
    """Build a binary regression: P(y = 1) = Φ(intercept + X beta).

    Parameters
    ----------
    y : (n,)
        Zeros and ones, or booleans.
    X : (n, k) or None
        The regressors, without a column of ones.
    intercept, beta
        Priors or fixed values. `intercept=False` leaves the intercept out.
    name : str, optional
        A prefix for the variables.
    """
    y, X = read_regression(y, X, ordered=False)
    missing = np.isnan(y.values)
    if (other := ~missing & ~np.isin(y.values, (0, 1))).any():
        raise ValueError(f"y must be 0 or 1, but it is {y.values[other][0]:g} at {y.first(other)}.")
    check_proper(y.values, sides=2 * y.values - 1, intercept=intercept, beta=(beta, X.values))
    outcomes = (y.values == 1).astype(np.int64)
    linearised = (y.values - 0.5) / norm.pdf(0)  # the inverse of Φ, to first order
    with factory_scope(name) as model:
        dim = add_dim("obs", y.rows)
        mean = linear_predictor(X, intercept, beta, response=linearised, centre=0.0, spread=_PROBIT_SPREAD)
        observed = np.ma.array(outcomes, mask=missing) if missing.any() else outcomes
        pm.Bernoulli("y", p=pm.math.invprobit(mean), observed=observed, dims=dim)
        record("probit", dim, y, X, is_cross_section=True, priors=_stated(intercept, beta))
    return model


def _stated(intercept: Prior, beta: Prior) -> StatedPriors:
    return StatedPriors(intercept, regressors=Keyword("beta", beta))


def _read_limit(limit: Any, name: str, y: Table, absent: float) -> Array:
    """Return a censoring limit as an array of shape () or (n,). A limit of None becomes `absent`, which is ±inf."""
    if limit is None:
        return np.array(absent)
    scalar = np.isscalar(limit) or getattr(limit, "ndim", None) == 0
    table = read_table([limit], name) if scalar else pair_rows(y, limit, name, ordered=False)[1]
    if table.values.shape[1] != 1:
        raise ValueError(f"{name} must be a number or one column, but it has {table.values.shape[1]}.")
    if np.isnan(table.values).any():
        raise ValueError(f"{name} is NaN at {table.first(np.isnan(table.values))}. Use {absent} for no limit.")
    return table.values.reshape(() if scalar else -1)


def _within_limits(y: Table, lower: Array, upper: Array) -> Table:
    """Return `y` after checking that it lies between its censoring limits.

    A value that equals a limit rounded to single precision is set to the exact limit, so it counts as censored.
    """
    if (crossed := np.broadcast_to(lower >= upper, len(y))).any():
        raise ValueError(f"lower must be below upper, but it is not at {y.first(crossed)}.")
    values = y.values
    for side, limit, beyond in (("lower", lower, np.less), ("upper", upper, np.greater)):
        with np.errstate(over="ignore"):
            values = np.where(values == limit.astype(np.float32), limit, values)
        if (outside := beyond(values, limit)).any():
            raise ValueError(
                f"y is {values[outside][0]} at {y.first(outside)}, beyond its {side} limit "
                f"{np.broadcast_to(limit, len(y))[outside][0]}. A censored value must equal its limit."
            )
    return Table(values, y.index)
