"""Stochastic volatility, with heavy tails, leverage and a regression in the mean."""

from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.arguments import check_choice, entry_point, read_count
from pymc_latent.data.notices import warn
from pymc_latent.data.reading import read_regression
from pymc_latent.data.table import Array, Table
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._lags import LaggedSeries, as_fitted
from pymc_latent.models._parameters import (
    CORRELATION,
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Domain,
    Prior,
    check_errors,
    parameter,
    refuse_unused,
)
from pymc_latent.models._paths import autoregressive_path, first_state, has_zero
from pymc_latent.models._predictor import check_proper, linear_predictor
from pymc_latent.models._scope import Keyword, StatedPriors, add_dim, factory_scope, record

_FINITE_VARIANCE = Domain("above 2, for the errors to have a variance", lambda nu: nu > 2)

_LEVEL_SD = 10.0  # the default prior standard deviation of the mean log-variance

# Zero-mean returns are positive this many times in a row with probability one in a million.
_RUN_OF_PRICES = 20


@entry_point
def stochastic_volatility(
    y: Any,
    X: Any = None,
    errors: Literal["normal", "t"] = "normal",
    leverage: bool = False,
    *,
    lags: int = 0,
    mu: Prior = None,
    phi: Prior = None,
    sigma: Prior = None,
    nu: Prior = None,
    rho: Prior = None,
    intercept: Prior = False,
    beta: Prior = None,
    lag_beta: Prior = None,
    initial: Prior = None,
    resolution: float | None = None,
    name: str | None = None,
) -> pm.Model:
    """Build a stochastic volatility model: y[t] = mean[t] + exp(h[t]/2) e[t].

    The log-variance is an AR(1): h[t+1] = mu + phi (h[t] - mu) + sigma u[t].

    Parameters
    ----------
    y : (n,)
        Returns, in any unit.
    X : (n, k), optional
        Regressors in the mean, with coefficients `beta`.
    errors : {"normal", "t"}
        The distribution of e, which has variance 1 in both cases. Student-t errors have `nu` degrees of freedom.
    leverage : bool
        Whether e[t] and u[t] have the correlation `rho`.
    lags : int
        The number of lags of y in the mean, with coefficients `lag_beta`. The first `lags` values are taken as given.
    mu, phi, sigma, nu, rho, beta, lag_beta
        Priors or fixed values.
    intercept
        Left out by default. `True` or `None` adds an intercept to the mean, with the default prior.
    initial
        The prior or value of h[0]. By default it has the stationary distribution, which needs -1 < phi < 1.
    resolution : float, optional
        The step to which y was rounded; by default its smallest absolute value above zero. An exact zero
        has an unbounded likelihood, so it is replaced by ±resolution / sqrt(12), the root mean square of
        the rounding error.
    name : str, optional
        A prefix for the variables.
    """
    check_errors(errors, nu=nu)
    check_choice(leverage, "leverage", True, False)
    lags = read_count(lags, "lags", 0)
    if not leverage:
        refuse_unused("without leverage=True", rho=rho)
    if not lags:
        refuse_unused("without lags", lag_beta=lag_beta)
    y, X = read_regression(y, X, ordered=True)
    if not lags and not X.values.size:
        warn_of_prices(y.values, centred=intercept is False)
    y = _without_zeros(y, resolution)
    series = LaggedSeries(y, lags)
    values, regressors = series.y.values, X.tail(series.start)
    check_proper(values, intercept=intercept, beta=(beta, regressors.values), lag_beta=(lag_beta, series.data(lags)))
    centre = defaults.centre(values)
    spread = defaults.size(values) if lags else defaults.spread(values)
    design = np.column_stack([regressors.values, series.data(lags)])
    has_mean = intercept is not False or design.size > 0
    level = np.log(defaults.noise_variance(values, design) if has_mean else defaults.size(values) ** 2)

    with factory_scope(name) as model:
        lagged = series.declare()
        mean = linear_predictor(regressors, intercept, beta, response=values, centre=centre, spread=spread)
        if lags:
            dims = (add_dim("lag", pd.RangeIndex(1, lags + 1)),)
            mean += lagged @ parameter("lag_beta", lag_beta, defaults.normal(0, defaults.LAG_SCALE), dims=dims)

        constant = has_zero("sigma", sigma)
        mu = parameter("mu", mu, defaults.normal(level, _LEVEL_SD))
        phi = parameter("phi", phi, _beta_correlation(20, 1.5), domain=CORRELATION if initial is None else REAL)
        sigma = parameter(
            "sigma", sigma, partial(pm.HalfNormal.dist, 1.0), domain=POSITIVE if leverage else NON_NEGATIVE
        )
        start = first_state("initial", initial, mu, sigma / pt.sqrt(1 - phi**2))
        h = autoregressive_path("h", [phi], sigma, start, series.dim, constant, intercept=mu * (1 - phi))

        scale = pt.exp(h / 2)
        if leverage:
            rho = parameter("rho", rho, _beta_correlation(4, 4), domain=CORRELATION)
            # The last return has no next shock to be correlated with.
            u = pt.concatenate([(h[1:] - mu - phi * (h[:-1] - mu)) / sigma, np.zeros(1)])
            ones = as_fitted(pt.ones(h.shape[0] - 1), (len(values) - 1,))
            rest = pt.concatenate([pt.sqrt(1 - rho**2) * ones, np.ones(1)])
            mean, scale = mean + scale * rho * u, scale * rest
        if errors == "t":
            nu = degrees_of_freedom("nu", nu)
            series.observe(pm.StudentT, mean, student_scale(scale, nu), nu=nu)
        else:
            series.observe(pm.Normal, mean, scale)
        priors = StatedPriors(
            intercept, regressors=Keyword("beta", beta), lags=Keyword("lag_beta", lag_beta), order=Keyword("lags", lags)
        )
        record("stochastic_volatility", series.dim, y, X, priors=priors)
    return model


def log_variances(prefix: str, levels: Any, mu: Prior, phi: Prior, sigma: Prior, dims: tuple[str, str]) -> Any:
    """Declare a stationary AR(1) log-variance for each series, and return them with shape (time, series).

    The model variable is named `{prefix}h`, and its `dims` are (series, time). `mu`, `phi` and `sigma` are the user's
    priors or values for its mean, persistence and innovation standard deviation. The default prior of `mu` is normal
    and centred on `levels`. If `levels` is None, `mu` is not declared and the log-variances have mean zero.
    """
    each = dims[:1]
    phi = parameter(f"{prefix}phi", phi, _beta_correlation(20, 1.5), dims=each, domain=CORRELATION)
    sigma = parameter(f"{prefix}sigma", sigma, partial(pm.HalfNormal.dist, sigma=1.0), dims=each, domain=POSITIVE)
    mu = (
        pt.zeros_like(phi)
        if levels is None
        else parameter(f"{prefix}mu", mu, defaults.normal(levels, _LEVEL_SD), dims=each)
    )
    start = pm.Normal.dist(mu[:, None], (sigma / pt.sqrt(1 - phi**2))[:, None])
    rho = pt.stack([mu * (1 - phi), phi], axis=-1)
    return pm.AR(f"{prefix}h", rho, sigma=sigma, constant=True, init_dist=start, ar_order=1, dims=dims).T


def degrees_of_freedom(name: str, given: Prior, dims: tuple[str, ...] = ()) -> Any:
    """Declare the degrees of freedom of Student-t errors that have a variance, by default 2 + Exponential(0.1)."""
    return parameter(name, given, lambda: 2 + pm.Exponential.dist(0.1), dims=dims, domain=_FINITE_VARIANCE)


def student_scale(sd: Any, nu: Any) -> Any:
    """Return the scale of a Student-t with the standard deviation `sd`."""
    return sd * pt.sqrt((nu - 2) / nu)


def _beta_correlation(a: float, b: float) -> Any:
    """Return a function that creates the prior 2 Beta(a, b) - 1, for a parameter in (-1, 1)."""
    # PyTensor would hold plain numbers, and so the normalising constant, in single precision.
    return lambda: 2 * pm.Beta.dist(np.float64(a), np.float64(b)) - 1


def warn_of_prices(values: Array, *, centred: bool) -> None:
    """Warn if a series looks like prices and not returns. `centred` says that the model assumes a zero mean."""
    seen = values[~np.isnan(values)]
    if len(seen) < _RUN_OF_PRICES or (seen <= 0).any():
        return
    # Differencing doubles the variance of white noise, but greatly reduces that of a price.
    if centred or np.var(np.diff(seen)) < np.var(seen) / 2:
        warn(
            f"All {len(seen)} values of y are positive, so they look like prices and not returns. "
            "Pass returns, such as 100 * diff(log(price)), or model the level with `lags=1`."
        )


def _without_zeros(y: Table, resolution: float | None) -> Table:
    """Replace returns of exactly zero, whose stochastic volatility likelihood is unbounded, by small values.

    A zero is taken to come from rounding to a step of `resolution`, which is by default the smallest nonzero absolute
    return. The zeros become ±resolution / sqrt(12), the standard deviation of the rounding error, with alternating
    signs. A warning reports the change.
    """
    if resolution is not None and not 0 < resolution < np.inf:
        raise ValueError(f"resolution must be a positive number, not {resolution!r}.")
    zero = y.values == 0
    if not zero.any():
        return y
    if resolution is None:
        sizes = np.abs(y.values[~zero & ~np.isnan(y.values)])
        if not sizes.size:
            raise ValueError(
                "Every value of y is zero, so the likelihood grows without bound as the volatility falls. "
                "If they are rounded, pass the rounding step as `resolution`."
            )
        resolution = sizes.min()
    error, count = resolution / np.sqrt(12), int(zero.sum())
    warn(
        f"y has {count} exact zero{'s' if count > 1 else ''}, the first at {y.first(zero)}. A zero has an "
        f"unbounded likelihood, so each is taken as rounded to a step of {resolution:.3g} and replaced by "
        f"±{error:.3g}. Pass `resolution` to set the step, or NaN for a day without trading."
    )
    values = y.values.copy()
    values[zero] = error * (-1.0) ** np.arange(count)
    return Table(values, y.index)
