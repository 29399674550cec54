"""The factory for seasonal ARIMA models, and for regressions with ARIMA errors."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_latent.data.arguments import entry_point
from pymc_latent.data.notices import warn
from pymc_latent.data.reading import read_regression
from pymc_latent.data.table import Table
from pymc_latent.distributions.kalman_likelihood import KalmanLikelihood
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._arima.orders import Orders
from pymc_latent.models._arima.scales import PriorScales
from pymc_latent.models._arima.state_space import Factors, state_equation
from pymc_latent.models._estimates.spikes import warn_of_spikes
from pymc_latent.models._parameters import POSITIVE, Prior, optional, parameter, refuse_unused
from pymc_latent.models._predictor import check_proper, total
from pymc_latent.models._scope import Keyword, StatedPriors, add_dim, factory_scope, record
from pymc_latent.models._stationarity import UNIFORM_CORRELATION, stationary_coefficients


@entry_point
def arima(
    y: Any,
    order: tuple[int, int, int] = (1, 0, 0),
    seasonal_order: tuple[int, int, int, int] | None = None,
    X: Any = None,
    *,
    intercept: Prior = None,
    drift: Prior = False,
    beta: Prior = None,
    ar: Prior = None,
    ma: Prior = None,
    seasonal_ar: Prior = None,
    seasonal_ma: Prior = None,
    sigma2: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build a seasonal ARIMA model, or a regression with ARIMA errors: y[t] = intercept + drift t + X[t] beta + u[t].

    With L for the lag operator, the errors follow φ(L) Φ(L^s) (1 - L)^d (1 - L^s)^D u[t] = θ(L) Θ(L^s) e[t], where
    e[t] ~ N(0, sigma2). The signs are those of statsmodels and R: φ(L) = 1 - ar[0] L - ... and θ(L) = 1 + ma[0] L + ...

    The likelihood is exact. The differenced errors start from their stationary distribution, and the first d + D s
    values of `y` are taken as given. So `log_evidence` can compare models that have the same differences.

    Parameters
    ----------
    y : (n,)
        The series, with NaN for a missing value.
    order : (p, d, q)
        The numbers of autoregressive lags, differences and moving-average lags.
    seasonal_order : (P, D, Q, s), optional
        The same at multiples of the period s, which counts rows.
    X : (n, k), optional
        The regressors, without a column of ones. They are differenced along with `y`.
    intercept
        The prior or fixed value of the mean, which only a model without differences has. `False` leaves it out.
    drift
        `True`, a prior or a fixed value adds a trend with this slope in each row. It allows at most one difference.
    ar, ma, seasonal_ar, seasonal_ma
        Priors or fixed values, confined to the stationary or invertible region. By default each polynomial's partial
        autocorrelations are uniform. A list such as `[None, 0, None]` leaves lags out.
    beta, sigma2
        Priors or fixed values.
    name : str, optional
        A prefix for the variables.

    Returns
    -------
    pm.Model
        The enclosing model, or a new one.

    Examples
    --------
    >>> gas = np.log(pml.datasets.load("uk_gas").iloc[:, 0])
    >>> model = pml.models.arima(gas, order=(0, 1, 1), seasonal_order=(0, 1, 1, 4))
    >>> [rv.name for rv in model.free_RVs]
    ['ma', 'seasonal_ma', 'sigma2']
    """
    orders = Orders.read(order, seasonal_order)
    intercept, drift = _trend_terms(orders, intercept, drift)
    y, X = read_regression(y, X, ordered=True, period=orders.s)
    begin = _first_row(y, orders)
    start, values, regressors = begin + orders.given, y.values[begin:], X.tail(begin)
    scales = PriorScales(values, regressors, orders)
    times = np.arange(begin, len(y), dtype=float)[:, None]
    designs = {"beta": (beta, orders.differenced(regressors.values)), "drift": (drift, orders.differenced(times))}
    check_proper(scales.changes, None, intercept=intercept, **designs)
    scales.warn_of_vanishing()
    _warn_of_long_lags(len(y) - start, orders, ar=ar, ma=ma, seasonal_ar=seasonal_ar, seasonal_ma=seasonal_ma)
    if not orders.s:  # a season may well have one high row in each period
        warn_of_spikes(y, X.values)
    priors = StatedPriors(intercept, regressors=Keyword("beta", beta))
    with factory_scope(name) as model:
        dim = add_dim("time", y.rows[start:])
        intercept_prior, drift_prior, beta_prior = scales.mean_priors(times, intercept is not False, drift is not False)
        intercept, drift = optional("intercept", intercept, intercept_prior), optional("drift", drift, drift_prior)
        if X.values.size:
            beta = parameter("beta", beta, beta_prior, dims=(add_dim("regressor", X.column_labels),))
        else:
            refuse_unused("without X", beta=beta)

        def mean(times: Any, rows: Table) -> TensorVariable:
            trend = None if drift is None else drift * times
            return total(intercept, trend, None if beta is None else pt.dot(rows.values, beta))

        autoregression = [*_factor("ar", ar, orders.p, 1), *_factor("seasonal_ar", seasonal_ar, orders.P, orders.s)]
        moving_average = [*_factor("ma", ma, orders.q, 1), *_factor("seasonal_ma", seasonal_ma, orders.Q, orders.s)]
        sigma2 = parameter("sigma2", sigma2, defaults.variance(scales.innovation_variance() / 2), domain=POSITIVE)
        first, first_sd = scales.first_values()
        earlier = first - mean(times[: orders.given, 0], Table(X.values[begin:start]))
        equation = state_equation(orders, autoregression, moving_average, sigma2, earlier, first_sd)
        later = mean(start + pt.arange(model.dim_lengths[dim]), X.tail(start))
        KalmanLikelihood("y", **equation, A=later, observed=y.values[start:], dims=dim)
        record("arima", dim, y, X, period=orders.s or None, priors=priors, states=pd.RangeIndex(orders.states))
    return model


def _trend_terms(orders: Orders, intercept: Prior, drift: Prior) -> tuple[Prior, Prior]:
    """Return the user's `intercept` and `drift`, with False for one left out. Refuse one that differencing removes."""
    count = len(orders.differences)
    if count and not (intercept is None or intercept is False):
        advice = "For a constant in the differences, pass `drift=`." if count == 1 else "Leave it out."
        raise ValueError(f"intercept was given, but differencing removes it. {advice}")
    if count > 1 and drift is not False:
        raise ValueError(f"drift was given, but {count} differences remove it. The forecast has a trend without it.")
    return False if count else intercept, drift


def _first_row(y: Table, orders: Orders) -> int:
    """Return the row at which the model begins: with differences, the first that is observed. Refuse too few rows."""
    seen = ~np.isnan(y.values)
    begin = int(seen.argmax()) if orders.given else 0
    if (seen.sum() if seen.any() else len(y)) <= orders.given:
        raise ValueError(
            f"y is too short: the differences use up {orders.given} values and the model needs at least one more, "
            f"but y has {seen.sum()}."
        )
    return begin


def _warn_of_long_lags(rows: int, orders: Orders, **given: Prior) -> None:
    """Warn of a polynomial with its default prior whose last lag joins no two of the `rows` left by the differences."""
    last = {"ar": orders.p, "ma": orders.q, "seasonal_ar": orders.P * orders.s, "seasonal_ma": orders.Q * orders.s}
    if names := [name for name, prior in given.items() if prior is None and last[name] >= rows]:
        warn(
            f"y is too short to estimate {names[0]!r}, which reaches back {last[names[0]]} rows: it has {rows}"
            f"{' after differencing' if orders.given else ''}. The prior decides it. Lower the orders, or pass "
            f"`{names[0]}=` what you know."
        )


def _factor(name: str, given: Prior, order: int, spacing: int) -> Factors:
    """Declare the `order` coefficients of a lag polynomial, at multiples of `spacing`. An order of 0 gives none."""
    if not order:
        refuse_unused("at these orders", **{name: given})
        return []
    lags, is_ma = range(spacing, order * spacing + 1, spacing), name.endswith("ma")
    default = UNIFORM_CORRELATION if order == 1 else defaults.normal(0, defaults.LAG_SCALE)
    dim = add_dim(f"{name}_lag", pd.Index(lags))
    coefficients = stationary_coefficients(name, given, default, dim, moving_average=is_ma)
    return [(coefficients if is_ma else -coefficients, lags)]
