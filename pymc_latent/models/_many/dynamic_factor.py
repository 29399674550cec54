"""The dynamic factor model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data._mixed.reading import MixedData, is_frame_list, read_mixed
from pymc_latent.data._mixed.rows import RowCalendar
from pymc_latent.data.arguments import check_choice, entry_point, read_count
from pymc_latent.data.reading import read_observations
from pymc_latent.data.table import Array
from pymc_latent.distributions.state_path import StatePath
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.multivariate import unshared_variances
from pymc_latent.models._many.latent_series import LatentScales, observe_aggregates, warn_of_extremes
from pymc_latent.models._parameters import (
    CORRELATION,
    NON_NEGATIVE,
    REAL,
    Prior,
    fixed_value,
    is_dist,
    optional,
    parameter,
)
from pymc_latent.models._paths import check_noise, first_state, noise_count
from pymc_latent.models._predictor import total
from pymc_latent.models._scope import StatedPriors, add_column_dim, add_dim, dims_shape, factory_scope, record
from pymc_latent.models._sizes import check_factor_lags
from pymc_latent.storing.calls import decided, restate

# The stationary standard deviation of a factor with unit shocks and a persistence of about 0.95.
_START_SCALE = 3.0

# The scale of an idiosyncratic variance's prior is at most this share of what the other series leave unexplained.
_UNSHARED_SHARE = 0.2

# The default prior of an error's autoregressive coefficient, which aggregated data hardly identify.
_ERROR_AR = partial(pm.TruncatedNormal.dist, mu=np.float64(0), sigma=np.float64(0.5), lower=-1.0, upper=1.0)


@entry_point
def dynamic_factor(
    y: Any,
    factors: int = 1,
    order: int = 1,
    *,
    intercept: Prior = None,
    loadings: Prior = None,
    transition: Prior = None,
    obs_var: Prior = None,
    obs_ar: Prior = None,
    initial: Prior = None,
    aggregate: Mapping[Any, Any] | None = None,
    name: str | None = None,
) -> pm.Model:
    """Build a dynamic factor model: y[t] = intercept + loadings factor[t] + e[t], with e[t] ~ N(0, diag(obs_var)).

    The factors follow factor[t] = transition[0] factor[t-1] + ... + w[t]. They are identified by
    w[t] ~ N(0, I) and by loadings that are lower triangular with a positive diagonal, so put first the
    series that should define each factor.

    With mixed frequencies, the equation holds for the `latent` value of each series in each row, and each error follows
    an AR(1), e[t] = obs_ar e[t-1] + N(0, obs_var), as in Bańbura and Modugno (2014).

    Parameters
    ----------
    y : (n, m), or a list of frames
        The series, as columns, with NaN anywhere. Frames and series in a list are aligned by their dates, on the
        calendar of the most frequent.
    factors : int
        The number of factors k, at most m.
    order : int
        The number of lags in the factors' equation.
    intercept, obs_var
        Priors or fixed values, (m,). `intercept=False` leaves the intercept out.
    loadings
        A scalar `.dist()` is the prior of each free entry, truncated at zero on the diagonal. Anything else
        is the whole (m, k) matrix, taken as it is.
    transition
        The prior or value of the coefficients, (order, k, k).
    obs_ar
        The prior or value of the errors' autoregressive coefficients, (m,). True selects the default prior, and False
        makes the errors independent. By default it is True for mixed frequencies, and otherwise False.
    initial
        The prior or value of the first factors, and of the earlier ones that their lags refer to. "stationary" starts
        the factors and the errors from their stationary distribution.
    aggregate : dict, optional
        For each column that is seen once in a period of several rows, what it is of their latent values: "sum", "mean",
        "last", or "growth" for the change in the logarithm of a flow such as GDP. A value may be dated at the start or
        the end of its calendar period, or by a `Period`. A pair such as ("sum", "Y-JUN") names other periods, and
        ("sum", 4) says that each value is in the last of 4 rows.
    name : str, optional
        A prefix for the variables.

    Returns
    -------
    pm.Model
        With mixed frequencies, its `y` holds the aggregate that ends in each row, whether or not a period ends there.
        The dimension `latent_time` of `latent` begins earlier than `time`, with the rows that the first one covers.

    Examples
    --------
    >>> growth = 100 * np.log(pml.datasets.load("us_macro")[["realcons", "realinv", "realgdp"]]).diff().dropna()
    >>> yearly = growth.pop("realgdp").groupby(growth.index.year).sum()[1:-1]
    >>> model = pml.models.dynamic_factor([growth, yearly.to_frame()], aggregate={"realgdp": "sum"})
    >>> model.named_vars_to_dims["latent"]
    ('latent_time', 'series')
    """
    k, order = read_count(factors, "factors", 1), read_count(order, "order", 1)
    is_mixed = aggregate is not None or is_frame_list(y)
    data = read_mixed(y, aggregate) if is_mixed else MixedData(read_observations(y, several=True), {})
    y, m = data.y, data.y.values[0].size
    if m < max(k, 2):
        raise ValueError(f"y must have at least {max(k, 2)} columns for {k} common factor(s), but it has {m}.")
    check_factor_lags(k, order)
    check_noise(m, noise_count("obs_var", obs_var, m), k)
    has_latent = is_mixed or not (obs_ar is None or obs_ar is False)
    if is_mixed:
        restate(data.arguments)
        warn_of_extremes(data)
    scales = LatentScales.of(data) if has_latent else _plain_scales(y.values)
    unshared = unshared_variances(y.values, k) / (data.weights**2).sum(axis=0)
    noise_scales = np.minimum(defaults.OBSERVATION_SHARE * scales.shock_sd**2, _UNSHARED_SHARE * unshared)
    start_scale = _START_SCALE
    if intercept is False:  # the factors carry the series' levels, in units of their shocks
        start_scale = max(start_scale, (np.hypot(scales.centre, scales.spread) / scales.shock_sd).max())
    priors = StatedPriors(intercept, loadings=loadings, obs_var=obs_var)
    with factory_scope(name) as model:
        time, series = add_dim("time", y.rows), add_dim("series", y.column_labels)
        factor, lag = add_dim("factor_name", k), add_dim("lag", pd.RangeIndex(1, order + 1))
        default = defaults.normal(scales.centre, defaults.WIDTH * scales.spread)
        intercept = optional("intercept", intercept, default, dims=(series,))
        loadings = declare_loadings(loadings, scales.spread, (series, factor))
        dims = (lag, factor, add_column_dim(factor))
        transition = parameter("transition", transition, defaults.normal(0, 0.5), dims=dims)
        noise = parameter("obs_var", obs_var, defaults.variance(noise_scales), dims=(series,), domain=NON_NEGATIVE)
        earlier = len(data.weights) - 1  # the rows before the first that an aggregate may cover
        path_time = add_dim("latent_time", RowCalendar(y.rows).labels(-earlier, len(y))) if earlier else time
        path = _factors(transition, initial, start_scale, (path_time, factor), order, bool(earlier))
        if earlier:
            pm.Deterministic("factor", path[earlier:], dims=(time, factor))
        mean = total(intercept, path @ loadings.T)
        if has_latent:
            first_sd = None if _is_stationary(initial) else decided("first_error_sd", scales.spread)
            latent = _latent_series(mean, obs_ar, noise, first_sd, (path_time, series))
            lagged = [latent[earlier - back : -back or None] for back in range(earlier + 1)]
            observe_aggregates(data, lagged, (time, series))
        else:
            pm.Normal("y", mean, pt.sqrt(noise), observed=y.values, dims=(time, series))
        record("dynamic_factor", time, y, priors=priors, aggregations=data.aggregations)
    return model


def _plain_scales(y: Array) -> LatentScales:
    """Return the scales of series (n, m) with independent errors, for which a change stands in for a shock."""
    steps = defaults.by_column(lambda column: defaults.noise_variance(column, lags=(1,)), y)
    centre, spread = (defaults.by_column(statistic, y) for statistic in (defaults.centre, defaults.spread))
    return LatentScales(centre, spread, np.sqrt(steps), is_persistent=np.zeros(steps.size, bool))


def _is_stationary(initial: Prior) -> bool:
    if isinstance(initial, str):
        check_choice(initial, "initial", "stationary")
    return isinstance(initial, str)


def _latent_series(mean: Any, obs_ar: Prior, noise: Any, first_sd: Array | None, dims: tuple[str, str]) -> Any:
    """Declare the latent series (n, m), which differ from `mean` by independent AR(1) errors.

    The first errors have the standard deviations `first_sd`, or their stationary ones if that is None.
    """
    obs_ar = None if obs_ar is True else 0.0 if obs_ar is False else obs_ar
    is_independent = (fixed := fixed_value("obs_ar", obs_ar)) is not None and not fixed.any()
    rho = parameter("obs_ar", obs_ar, _ERROR_AR, dims=dims[1:], domain=CORRELATION if first_sd is None else REAL)
    first = noise / (1 - rho**2) if first_sd is None or is_independent else first_sd**2
    return StatePath("latent", rho, noise, c=mean[1:] - rho * mean[:-1], a=mean[0], P=first, dims=dims)


def declare_loadings(given: Prior, spreads: Array, dims: tuple[str, str]) -> Any:
    """Declare the factor loadings (m, k), by default lower triangular with a positive diagonal.

    `spreads` (m,) holds the series' standard deviations, which scale the default priors.
    """
    if given is not None and not (is_dist(given) and given.ndim == 0):
        return parameter("loadings", given, None, dims=dims)
    m, k = dims_shape(dims)
    rows, columns = np.tril_indices(m, -1, k)
    positive = None
    if given is not None:
        flat = isinstance(given.owner.op, pm.Flat.rv_type)
        positive = pm.HalfFlat.dist() if flat else pm.Truncated.dist(given, lower=0)
    default = partial(pm.HalfNormal.dist, spreads[:k])
    diagonal = parameter("loadings_diagonal", positive, default, dims=dims[1:])
    entry = add_dim("loadings_entry", pd.Index([f"{i},{j}" for i, j in zip(rows, columns, strict=True)]))
    below = parameter("loadings_lower", given, defaults.normal(0, spreads[rows]), dims=(entry,))
    matrix = pt.zeros((m, k))[np.arange(k), np.arange(k)].set(diagonal)[rows, columns].set(below)
    return parameter("loadings", matrix, None, dims=dims)


def _factors(transition: Any, initial: Prior, scale: float, dims: tuple[str, str], order: int, is_early: bool) -> Any:
    """Declare the factors (n, k) as a VAR with unit shocks, in companion form if it has more than one lag.

    They are named `factor`, unless `is_early` says that they begin before the data.
    """
    time, factor = dims
    (k,) = dims_shape((factor,))
    size, start = k * order, _first_factors(initial, scale, factor, order)
    if order == 1:
        return StatePath("factor_states" if is_early else "factor", transition[0], np.eye(k), **start, dims=dims)
    G = pt.concatenate([pt.concatenate([transition[i] for i in range(order)], axis=1), np.eye(size - k, size)])
    state = add_dim("factor_state", size)
    factors = StatePath("factor_states", G, np.eye(k), R=np.eye(size, k), **start, dims=(time, state))[:, :k]
    return factors if is_early else pm.Deterministic("factor", factors, dims=dims)


def _first_factors(initial: Prior, start_scale: float, factor: str, order: int) -> dict[str, Any]:
    """Return the keywords of `StatePath` for the first state, which holds `order` vectors of factors."""
    if _is_stationary(initial):
        return {"init": "stationary"}
    (k,), start = dims_shape((factor,)), first_state("initial", initial, 0, start_scale, (factor,))
    if order == 1:
        return {"a": start.mean, "P": start.covariance}
    block = start.covariance if start.full is not None else start.covariance * np.eye(k)
    P = pt.zeros((k * order, k * order))
    for first in range(0, k * order, k):
        P = P[first : first + k, first : first + k].set(block)
    return {"a": pt.concatenate([start.mean] * order), "P": P}
