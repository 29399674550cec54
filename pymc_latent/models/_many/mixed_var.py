"""A vector autoregression of latent series, of which some are seen only as aggregates (Schorfheide and Song 2015)."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent import limits
from pymc_latent.data._mixed.reading import MixedData, read_mixed
from pymc_latent.data.reading import check_finite, pair_rows
from pymc_latent.distributions.state_path import StatePath
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.multivariate import VarNoise
from pymc_latent.models._many.latent_series import LatentScales, observe_aggregates, warn_of_extremes
from pymc_latent.models._many.series import check_distinct
from pymc_latent.models._many.var_priors import covariance_prior, shrinkage_prior, weak_prior
from pymc_latent.models._parameters import Prior, check_shape, parameter, refuse_unused
from pymc_latent.models._predictor import total
from pymc_latent.models._scope import Keyword, StatedPriors, add_column_dim, add_dim, factory_scope, record
from pymc_latent.storing.calls import decided, restate

_START_WIDTH = 2.0  # the prior sd of the first latent values, in standard deviations of their series


def mixed_var(
    y: Any,
    aggregate: Any,
    lags: int,
    X: Any,
    prior: str,
    *,
    own_lag: Any,
    tightness: Prior,
    intercept: Prior,
    B: Prior,
    beta: Prior,
    cov: Prior,
    name: str | None,
) -> pm.Model:
    """Build the model of `var` for mixed frequencies. The parameters and their default priors are as in `var`."""
    data = read_mixed(y, aggregate)
    if (m := data.y.values.shape[1]) < 2:
        raise ValueError("y must have at least 2 columns: a series to aggregate, and one that is more frequent.")
    restate(data.arguments)
    check_distinct(data.y)
    y, X = pair_rows(data.y, np.empty((len(data.y), 0)) if X is None else X, "X", ordered=True)
    check_finite(X, "X")
    if not X.values.size:
        refuse_unused("without X", beta=beta)
    if B is not None:
        refuse_unused("beside a `B` of your own", tightness=tightness, own_lag=own_lag)
        refuse_unused("beside a `B` of your own", prior=None if prior == "minnesota" else prior)
    states = _states(data, lags)
    warn_of_extremes(data)
    scales = LatentScales.of(data)
    noise, variances = scales.shock_sd, np.diag(scales.shock_sd**2)
    own_lag = np.asarray(scales.is_persistent if own_lag is None else own_lag, dtype=float)
    check_shape("own_lag", own_lag.shape, (m,))

    with factory_scope(name) as model:
        time, series = add_dim("time", y.rows), add_dim("series", y.column_labels)
        cov = covariance_prior(cov, variances, (series, add_column_dim(series)))
        conjugate = cov if B is None and prior == "minnesota" else None
        terms = pd.Index([f"{label}.L{lag}" for lag in range(1, lags + 1) for label in y.column_labels])
        dims, estimates = (add_dim("term", terms), series), VarNoise(noise, variances, variances)
        if B is None:
            B = shrinkage_prior(prior, tightness, np.eye(lags * m, m) * own_lag, estimates, conjugate, dims)
        B = parameter("B", B, None, dims=dims)

        # The other coefficients have weak priors, in units of their equation's noise.
        width = defaults.WIDTH * (np.hypot(scales.centre, scales.spread) / noise).max()
        slopes, shifts = width / defaults.by_column(defaults.spread, X.values), []
        if intercept is not False:
            offset = np.hypot(width, np.linalg.norm(slopes * X.values.mean(axis=0)))
            given = None if intercept is True else intercept
            shifts.append(weak_prior("intercept", given, offset, noise, conjugate, (series,)))
        if X.values.size:
            dims = (add_dim("regressor", X.column_labels), series)
            shifts.append(pt.dot(X.values, weak_prior("beta", beta, slopes[:, None], noise, conjugate, dims)))

        path = _companion_path(data, states, scales, B, shifts, cov, time)
        pm.Deterministic("latent", path[:, :m], dims=(time, series))
        # A lag that no state holds has the weight zero.
        columns = [[states.get((i, back), i) for i in range(m)] for back in range(len(data.weights))]
        observe_aggregates(data, [path[:, np.array(own)] for own in columns], (time, series))
        priors = StatedPriors(intercept, regressors=Keyword("beta", beta))
        record("var", time, y, X, priors=priors, aggregations=data.aggregations)
    return model


def _states(data: MixedData, lags: int) -> dict[tuple[int, int], int]:
    """Number the states, by (series, lag): the VAR's companion form, and then any further lags of an aggregate."""
    depths = [max(lags, len(each.weights)) for each in data.by_column]
    pairs = [(i, back) for back in range(max(depths)) for i, depth in enumerate(depths) if back < depth]
    if not limits.STATES.allows(len(pairs)):
        raise ValueError(
            f"The lags and aggregates of these series need {len(pairs):,} states, over {limits.STATES}. Use fewer lags "
            "or series, or `dynamic_factor`."
        )
    return {pair: position for position, pair in enumerate(pairs)}


def _companion_path(
    data: MixedData,
    states: dict[tuple[int, int], int],
    scales: LatentScales,
    B: Any,
    shifts: list[Any],
    cov: Any,
    time: str,
) -> Any:
    """Declare the path (n, states) of the latent series and their lags. `shifts` are added to the VAR's mean."""
    (m,), size, labels = scales.centre.shape, len(states), data.y.column_labels
    G, series = np.zeros((size, size)), [i for i, _ in states]
    for (i, back), position in states.items():
        if back:
            G[position, states[i, back - 1]] = 1.0
    G = pt.as_tensor(G)[:m, : B.shape[0]].set(B.T)
    c = pt.dot(total(*shifts), np.eye(m, size)) if shifts else None
    first, sd = decided("first_mean", _first_values(data, scales)), decided("first_sd", _START_WIDTH * scales.spread)
    dims = (time, add_dim("latent_state", pd.Index([f"{labels[i]}.L{back}" for i, back in states])))
    return StatePath("latent_states", G, cov, c=c, R=np.eye(size, m), a=first[series], P=sd[series] ** 2, dims=dims)


def _first_values(data: MixedData, scales: LatentScales) -> Any:
    """Return the prior means (m,) of the first latent values: a persistent series' first value, or else its mean."""
    firsts = np.array([column[~np.isnan(column)][0] for column in data.y.values.T]) / data.weights.sum(axis=0)
    return np.where(scales.is_persistent, firsts, scales.centre)
