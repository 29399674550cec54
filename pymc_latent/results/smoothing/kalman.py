"""The Kalman filter and smoother for a state space model with known system matrices, outside any PyMC model."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_latent.data.arguments import entry_point
from pymc_latent.data.reading import read_observations
from pymc_latent.distributions.gaussian import apply
from pymc_latent.distributions.state_equation import evaluate, finite_array
from pymc_latent.distributions.state_space import StateSpace, check_enough_noise, state_space
from pymc_latent.kernels.filters.dense import DenseFilter
from pymc_latent.results.smoothing.passes import filter_each, smooth, smoothed_roots

_STATE, _STATE_PAIR = ("time", "state"), ("time", "state", "state_column")
_SERIES, _SERIES_PAIR = ("time", "series"), ("time", "series", "series_column")


@entry_point
def kalman_filter(
    y: Any,
    G: Any,
    W: Any,
    F: Any,
    V: Any,
    *,
    A: Any = None,
    c: Any = None,
    R: Any = None,
    init: str | None = None,
    a: Any = None,
    P: Any = None,
    states: Any = None,
) -> xr.Dataset:
    """Run the Kalman filter with known system matrices, and return the states' predicted and filtered moments.

    The model is x[t] = c + G x[t-1] + R w[t] and y[t] = A + F x[t] + v[t], with w[t] ~ N(0, W), v[t] ~ N(0, V) and x[0]
    ~ N(a, P).

    Parameters
    ----------
    y : (n,) or (n, p)
        The series, with NaN for a missing value. An index and column names become coordinates.
    G, W, F, V, A, c, R, init, a, P
        The model, as in `KalmanLikelihood`, but given as numbers or arrays and not as tensors.
    states : list of str, optional
        The names of the states.

    Returns
    -------
    xarray.Dataset
        `predicted_mean`, `predicted_covariance`, `filtered_mean` and `filtered_covariance` of the states;
        `forecast_mean`, `forecast_covariance` and `forecast_error` of y, one step ahead; and
        `log_likelihood`, with its `log_likelihood_terms` by time.
    """
    return _filter(y, states, init, G=G, W=W, F=F, V=V, A=A, c=c, R=R, a=a, P=P)[0]


@entry_point
def kalman_smoother(
    y: Any,
    G: Any,
    W: Any,
    F: Any,
    V: Any,
    *,
    A: Any = None,
    c: Any = None,
    R: Any = None,
    init: str | None = None,
    a: Any = None,
    P: Any = None,
    states: Any = None,
) -> xr.Dataset:
    """Run the Kalman smoother with known system matrices, and return the states' moments given all the data.

    The arguments are those of `kalman_filter`. The result holds everything that it returns, and also the states'
    `smoothed_mean` and `smoothed_covariance`. `smoothed_shock` is the mean of the state shock w[t] given all the data,
    and is NaN at the first time.
    """
    result, filtered = _filter(y, states, init, G=G, W=W, F=F, V=V, A=A, c=c, R=R, a=a, P=P)
    (mean, shocks), roots = smooth(filtered), smoothed_roots(filtered.history)
    return result.assign(
        smoothed_mean=(_STATE, mean),
        smoothed_covariance=(_STATE_PAIR, roots @ roots.mT),
        smoothed_shock=(("time", "shock"), np.insert(shocks, 0, np.nan, axis=0)),
    )


def _filter(y: Any, states: Any, init: str | None, **given: Any) -> tuple[xr.Dataset, DenseFilter]:
    """Validate a user's data and system matrices, and run the Kalman filter on them.

    Return the labelled Dataset of results, and the filter object, whose recorded history the smoother needs.
    """
    table = read_observations(y, several=True)
    values = table.values.reshape(len(table), -1)
    system = _numbers(*values.shape, init, given)
    m = len(system.a)
    labels = pd.RangeIndex(m) if states is None else pd.Index(states)
    if len(labels) != m:
        raise ValueError(f"`states` has {len(labels)} names, but the model has {m} states.")
    check_enough_noise("y", values, system.V, system.W, m)

    (filtered,) = filter_each([system], values)
    history = filtered.history
    forecast = system.A + apply(system.F, history.predicted_mean)
    forecast_root = system.F @ history.predicted_root
    series = pd.RangeIndex(values.shape[1]) if table.columns is None else table.columns
    coords = {
        "time": table.rows,
        "state": labels,
        "state_column": labels,
        "series": series,
        "series_column": series,
    }
    result = xr.Dataset(
        {
            "predicted_mean": (_STATE, history.predicted_mean),
            "predicted_covariance": (_STATE_PAIR, history.predicted_root @ history.predicted_root.mT),
            "filtered_mean": (_STATE, history.filtered_mean),
            "filtered_covariance": (_STATE_PAIR, history.filtered_root @ history.filtered_root.mT),
            "forecast_mean": (_SERIES, forecast),
            "forecast_covariance": (_SERIES_PAIR, forecast_root @ forecast_root.mT + system.V),
            "forecast_error": (_SERIES, values - forecast),
            "log_likelihood_terms": ("time", history.terms),
            "log_likelihood": history.terms.sum(),
        },
        coords={dim: index.to_flat_index().rename(dim) for dim, index in coords.items()},
    )
    return result.squeeze(_SERIES_PAIR[1:], drop=True) if table.values.ndim == 1 else result, filtered


def _numbers(n: int, p: int, init: str | None, given: dict[str, Any]) -> StateSpace:
    """Validate the system matrices that a user gave for a state-space model, and return them as NumPy arrays.

    `given` holds the matrices by name, for a model with n times and p observed series. The result is a `StateSpace`. An
    error is raised if a matrix is symbolic or invalid, or if a stationary initial state is requested and none exists.
    """
    for name, value in given.items():
        if isinstance(value, Variable):
            raise TypeError(f"`{name}` must be numbers. For unknown parameters, use KalmanLikelihood in a model.")
    arrays = {name: None if value is None else finite_array(name, value) for name, value in given.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        system = StateSpace(*evaluate(state_space(**arrays, init=init, n=pt.constant(n), p=p)))
    if np.isnan(system.P).any():
        raise ValueError("G has a root on or outside the unit circle, so the first state cannot be stationary.")
    return system
