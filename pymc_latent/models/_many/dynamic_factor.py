"""The dynamic factor model."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.arguments import entry_point, read_count
from pymc_latent.data.reading import read_observations
from pymc_latent.data.table import Array
from pymc_latent.distributions.state_path import StatePath
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.multivariate import unshared_variances
from pymc_latent.models._parameters import NON_NEGATIVE, Prior, is_dist, optional, parameter
from pymc_latent.models._paths import check_noise, first_state, noise_count
from pymc_latent.models._predictor import total
from pymc_latent.models._scope import StatedPriors, add_column_dim, add_dim, dims_shape, factory_scope, record
from pymc_latent.models._sizes import check_factor_lags

# The stationary standard deviation of a factor with unit shocks and a persistence of about 0.95.
_START_SCALE = 3.0

# The scale of an idiosyncratic variance's prior is at most this share of what the other series leave unexplained.
_UNSHARED_SHARE = 0.2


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
    initial: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build a dynamic factor model: y[t] ~ N(intercept + loadings factor[t], diag(obs_var)).

    The factors follow factor[t] = transition[0] factor[t-1] + ... + w[t]. They are identified by
    w[t] ~ N(0, I) and by loadings that are lower triangular with a positive diagonal, so put first the
    series that should define each factor.

    Parameters
    ----------
    y : (n, m)
        The series, as columns.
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
    initial
        The prior or value of factor[0], and of the earlier factors that its lags refer to.
    name : str, optional
        A prefix for the variables.
    """
    k, order = read_count(factors, "factors", 1), read_count(order, "order", 1)
    y = read_observations(y, several=True)
    m = y.values[0].size
    if m < max(k, 2):
        raise ValueError(f"y must have at least {max(k, 2)} columns for {k} common factor(s), but it has {m}.")
    check_factor_lags(k, order)
    check_noise(m, noise_count("obs_var", obs_var, m), k)
    spreads = defaults.by_column(defaults.spread, y.values)
    steps = defaults.by_column(lambda column: defaults.noise_variance(column, lags=(1,)), y.values)
    noise_scales = np.minimum(defaults.OBSERVATION_SHARE * steps, _UNSHARED_SHARE * unshared_variances(y.values, k))
    start_scale = _START_SCALE
    if intercept is False:  # the factors carry the series' levels, in units of their shocks
        start_scale = max(start_scale, (defaults.by_column(defaults.size, y.values) / np.sqrt(steps)).max())
    priors = StatedPriors(intercept, loadings=loadings, obs_var=obs_var)
    with factory_scope(name) as model:
        time, series = add_dim("time", y.rows), add_dim("series", y.column_labels)
        factor, lag = add_dim("factor_name", k), add_dim("lag", pd.RangeIndex(1, order + 1))
        default = defaults.normal(defaults.by_column(defaults.centre, y.values), defaults.WIDTH * spreads)
        intercept = optional("intercept", intercept, default, dims=(series,))
        loadings = declare_loadings(loadings, spreads, (series, factor))
        dims = (lag, factor, add_column_dim(factor))
        transition = parameter("transition", transition, defaults.normal(0, 0.5), dims=dims)
        noise = parameter("obs_var", obs_var, defaults.variance(noise_scales), dims=(series,), domain=NON_NEGATIVE)
        mean = total(intercept, _factors(transition, initial, start_scale, time, factor, order) @ loadings.T)
        pm.Normal("y", mean, pt.sqrt(noise), observed=y.values, dims=(time, series))
        record("dynamic_factor", time, y, priors=priors)
    return model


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


def _factors(transition: Any, initial: Prior, start_scale: float, time: str, factor: str, order: int) -> Any:
    """Declare the factors (n, k) as a VAR with unit shocks, in companion form if it has more than one lag."""
    (k,) = dims_shape((factor,))
    start = first_state("initial", initial, 0, start_scale, (factor,))
    if order == 1:
        return StatePath("factor", transition[0], np.eye(k), a=start.mean, P=start.covariance, dims=(time, factor))
    size = k * order
    G = pt.concatenate([pt.concatenate([transition[i] for i in range(order)], axis=1), np.eye(size - k, size)])
    block = start.covariance if start.full is not None else start.covariance * np.eye(k)
    P = pt.zeros((size, size))
    for first in range(0, size, k):
        P = P[first : first + k, first : first + k].set(block)
    a, dims = pt.concatenate([start.mean] * order), (time, add_dim("factor_state", size))
    states = StatePath("factor_states", G, np.eye(k), R=np.eye(size, k), a=a, P=P, dims=dims)
    return pm.Deterministic("factor", states[:, :k], dims=(time, factor))
