"""Linearised dynamic stochastic general equilibrium models."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.arguments import entry_point
from pymc_latent.data.reading import read_observations
from pymc_latent.distributions.kalman_likelihood import KalmanLikelihood
from pymc_latent.distributions.linear_ops import StableSolution
from pymc_latent.distributions.state_equation import (
    as_covariances,
    as_float,
    as_matrices,
    as_vectors,
    count_shocks,
    length,
)
from pymc_latent.models._lags import as_fitted
from pymc_latent.models._parameters import Prior, parameter
from pymc_latent.models._scope import add_dim, factory_scope, record

_SOLVED = ("G", "R")
_UNSOLVED = ("lead", "current", "lag", "shock")
_OPTIONAL = ("W", "V", "intercept", "trend")


@entry_point
def dsge(
    y: Any,
    system: Callable[..., Mapping[str, Any]],
    parameters: Mapping[str, Prior] | None = None,
    *,
    states: Any = None,
    shocks: Any = None,
    name: str | None = None,
) -> pm.Model:
    """Build a linearised DSGE model, y[t] = intercept + trend t + F x[t] + v, with its states integrated out.

    The states x start from their stationary distribution, and t counts from zero. Parameters with no unique stable
    solution have zero density.

    Parameters
    ----------
    y : (n,) or (n, p)
        The observed series.
    system : callable
        Takes the parameters by name, and returns a dict of matrices. Nested lists will do. It holds
        `F` (p, m) and one of two laws of motion:

        - `G` (m, m) and `R` (m, r), for x[t] = G x[t-1] + R w[t];
        - `lead`, `current`, `lag` (m, m) and `shock` (m, r), with a row for each equation of
          lead E[x[t+1]] + current x[t] + lag x[t-1] + shock w[t] = 0, which is solved for G and R.

        It may also hold `W`, the covariance of w (the identity matrix by default); `V`, the covariance of v (zero); and
        `intercept` and `trend` (zero).
    parameters : dict, optional
        The prior or fixed value of each deep parameter, a scalar.
    states, shocks : list of str, optional
        Names for the entries of x and w.
    name : str, optional
        A prefix for the variables.
    """
    y = read_observations(y, several=True)
    p = y.values.size // len(y)
    for key, given in (parameters or {}).items():
        if given is None:
            raise ValueError(f"{key} needs a prior or a value: a deep parameter has no default.")
    with factory_scope(name) as model:
        dims = (add_dim("time", y.rows), *([add_dim("series", y.column_labels)] if p > 1 else []))
        matrices = system(**{key: parameter(key, given, None) for key, given in (parameters or {}).items()})
        G, R = _law_of_motion(matrices)
        m, r = length(R, 0), length(R, 1)
        states, shocks = _labels("states", states, m), _labels("shocks", shocks, r)
        F = _constant("F", as_matrices("F", matrices["F"], p, m), 2)
        W = _constant("W", as_covariances("W", matrices.get("W", np.eye(r)), r), 2)
        V = _constant("V", as_covariances("V", matrices.get("V", np.zeros((p, p))), p), 2)
        intercept, trend = (
            _constant(key, as_vectors(key, matrices.get(key, np.zeros(p)), p), 1) for key in ("intercept", "trend")
        )
        times = as_fitted(pt.arange(model.dim_lengths[dims[0]]), (len(y),))
        A = intercept + trend * times[:, None] if "trend" in matrices else intercept
        KalmanLikelihood("y", G, W, F, V, A=A, R=R, init="stationary", observed=y.values, dims=dims)
        record("dsge", dims[0], y, states=states, shocks=shocks)
    return model


def _law_of_motion(matrices: Any) -> tuple[Any, Any]:
    """Return G (m, m) and R (m, r) of the state equation x[t] = G x[t-1] + R w[t], from the user's `matrices`.

    If they describe a rational-expectations system, its stable solution is used.
    """
    if not isinstance(matrices, Mapping):
        raise TypeError(f"`system` must return a dict of matrices, not {type(matrices).__name__}.")
    keys = _SOLVED if "G" in matrices else _UNSOLVED
    missing = [key for key in (*keys, "F") if key not in matrices]
    unknown = [key for key in matrices if key not in (*keys, "F", *_OPTIONAL)]
    if missing or unknown:
        fault = f"lacks {missing}" if missing else f"has the unknown keys {unknown}"
        raise ValueError(
            f"The result of `system` {fault}. It needs 'F' and either {_SOLVED} or {_UNSOLVED}, "
            f"and may have {_OPTIONAL}."
        )
    *squares, loadings = (as_float(key, matrices[key]) for key in keys)
    m = next((length(value, 0) for value in (*squares, loadings) if value.ndim), 1)
    widths = [m] * len(squares) + [count_shocks(loadings, m)]
    arrays = [
        _constant(key, as_matrices(key, value, m, width), 2)
        for key, value, width in zip(keys, (*squares, loadings), widths, strict=True)
    ]
    G, R = arrays if keys is _SOLVED else StableSolution()(*arrays)
    return G, R


def _constant(key: str, value: Any, rank: int) -> Any:
    if value.ndim > rank:
        raise ValueError(f"`{key}` has too many axes: a DSGE model's matrices do not vary in time.")
    return value


def _labels(key: str, names: Any, count: int) -> pd.Index:
    labels = pd.RangeIndex(count) if names is None else pd.Index(names)
    if len(labels) != count or labels.has_duplicates:
        raise ValueError(f"`{key}` must be {count} different names, not {labels.tolist()}.")
    return labels
