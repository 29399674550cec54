"""The general dynamic linear model."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pymc_latent.data.arguments import entry_point, read_count
from pymc_latent.data.containers import count_axes, read_table
from pymc_latent.data.reading import check_finite, pair_rows, read_observations
from pymc_latent.data.table import Array, Table
from pymc_latent.distributions.state_equation import check_covariance, length
from pymc_latent.distributions.state_path import StatePath
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.states import largest_shocks, step_variance
from pymc_latent.models._parameters import (
    NON_NEGATIVE,
    Domain,
    Prior,
    fixed_value,
    is_dist,
    optional,
    parameter,
)
from pymc_latent.models._paths import check_noise, first_state, noise_count
from pymc_latent.models._predictor import total
from pymc_latent.models._scope import (
    RowArgument,
    StatedPriors,
    add_column_dim,
    add_dim,
    dims_shape,
    factory_scope,
    record,
)
from pymc_latent.models._sizes import check_states

# The default prior sd of the initial state, as a multiple of the state's scale. It is wide because the state can be far
# larger than y when large regressors in F offset each other.
_START_WIDTH = 100.0
# The prior mean of the sd of a state's shocks, as a multiple of the sd at which they alone would explain a series.
_SHOCK_WIDTH = 2.0
# More variances than this are drawn given the states, and would then hardly move near zero.
_MOST_VANISHING = 24


@entry_point
def dlm(
    y: Any,
    F: Prior,
    G: Prior,
    *,
    states: Any = None,
    obs_var: Prior = None,
    state_var: Prior = None,
    intercept: Prior = False,
    drift: Prior = False,
    initial: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build a dynamic linear model: y[t] = intercept + F[t] state[t] + v, state[t] = drift + G[t] state[t-1] + w.

    Parameters
    ----------
    y : (n,) or (n, m)
        One series, or m series as columns.
    F : (k,) or (n, k) for one series; (m, k) or (n, m, k) for several
        The loadings: data, a prior or an expression.
    G : (k, k) or (n, k, k)
        The transition matrix: data, a prior or an expression. G[0] is not used.
    states : int or list of str, optional
        The number of states k, or their names. Needed only where the shapes of F and G do not show k.
    obs_var, state_var
        The variances of v and w, which may be zero. A matrix, or a prior for one, is a full covariance.
    intercept, drift
        Left out by default. `True` or `None` adds one with the default prior.
    initial
        The prior or value of state[0], or "stationary".
    name : str, optional
        A prefix for the variables.
    """
    y = read_observations(y, several=True)
    columns = y.values.reshape(len(y), -1)
    m = columns.shape[1]
    F, loading_names = _read_loadings(F, y)
    labels = _state_labels(states, loading_names, F, G)
    k = len(labels)
    check_states(k, len(y), free_transition=G is None or is_dist(G))
    errors, shocks = noise_count("obs_var", obs_var, m), noise_count("state_var", state_var, k)
    check_noise(m, errors, shocks)
    if isinstance(initial, str) and initial != "stationary":
        raise ValueError(f"initial must be a prior, a value or 'stationary', not {initial!r}.")

    sizes = defaults.by_column(defaults.size, columns)
    loadings, transition = _if_known("F", F, (m, k), len(y)), _if_known("G", G, (k, k), 1)
    state_sizes = _in_state_units(sizes, loadings, k)
    # Beside a series without noise, the likelihood may grow without bound as the states' variances vanish.
    may_vanish = errors == m and shocks <= _MOST_VANISHING
    obs_default, state_default = _variance_priors(y.values, loadings, transition, k, may_vanish)
    priors = StatedPriors(intercept, initial_state=initial, obs_var=obs_var)
    with factory_scope(name) as model:
        time, state = add_dim("time", y.rows), add_dim("state_name", labels)
        series = (add_dim("series", y.column_labels),) if m > 1 else ()
        shape = y.values.shape[1:]
        loading_scale = np.broadcast_to(sizes[:, None] / state_sizes, (m, k)).reshape(*shape, k)
        F = _system_matrix("F", F, defaults.normal(0, loading_scale), (*series, state), time)
        G = _system_matrix("G", G, defaults.normal(0, 0.5), (state, add_column_dim(state)), time)
        V = _covariance("obs_var", obs_var, obs_default, series)
        W = _covariance("state_var", state_var, state_default, (state,))
        default = defaults.normal(0, defaults.WIDTH * sizes.reshape(shape))
        intercept = optional("intercept", intercept, default, dims=series)
        drift = optional("drift", drift, defaults.normal(0, defaults.WIDTH * state_sizes), dims=(state,))

        if isinstance(initial, str):
            start = {"init": "stationary"}
        else:
            first = first_state("initial", initial, 0, _START_WIDTH * state_sizes, (state,))
            start = {"a": first.mean, "P": first.covariance}
        W = W if W.ndim == 2 else W * np.eye(k)
        path = StatePath("state", G, W, c=drift, dims=(time, state), **start)

        if F.ndim == len(shape) + 1:
            mean = total(intercept, path @ F.T)
        else:
            mean = total(intercept, (F * (path[:, None, :] if series else path)).sum(axis=-1))
        if V.ndim == 2:
            pm.MvNormal("y", mean, cov=V, observed=y.values, dims=(time, *series))
        else:
            pm.Normal("y", mean, pt.sqrt(V), observed=y.values, dims=(time, *series))
        by_row = []
        if isinstance(F, Constant) and F.ndim > y.values.ndim:
            named = F.ndim == 2 and labels.dtype.kind not in "iu"
            by_row.append(RowArgument("F", F, pd.Index(list(model.coords[state])) if named else None, loading_names))
        if isinstance(G, Constant) and G.ndim > 2:
            by_row.append(RowArgument("G", G))
        record("dlm", time, y, row_arguments=by_row, priors=priors)
    return model


def _read_loadings(F: Prior, y: Table) -> tuple[Prior, pd.Index | None]:
    """Split a dynamic linear model's loadings `F` into values and column names, if they are a table of data.

    The column names become the names of the states. Any other `F`, such as a prior, is returned unchanged, with None
    for the names.
    """
    if F is None or isinstance(F, Variable | list | tuple) or count_axes(F) != 2:
        return F, None
    table = read_table(F, "F")
    if y.values.ndim == 1 and len(table) > 1:
        _, table = pair_rows(y, F, "F", ordered=True, strict=False)
    check_finite(table, "F")
    return table.values, table.columns


def _state_labels(states: Any, columns: pd.Index | None, F: Prior, G: Prior) -> pd.Index:
    """Return a label for each state, from `states`, the column names of F, or the shape of G or F."""
    if states is not None:
        return pd.RangeIndex(read_count(states, "states", 1)) if np.isscalar(states) else pd.Index(states)
    if columns is not None:
        return columns
    for name, given in (("G", G), ("F", F)):
        value = fixed_value(name, given)
        if value is not None and value.ndim:
            return pd.RangeIndex(value.shape[-1])
        if isinstance(given, Variable) and given.ndim:
            return pd.RangeIndex(length(given, -1))
        if isinstance(given, list | tuple):
            return pd.RangeIndex(len(given))
    if F is None or G is None:
        raise ValueError("Neither F nor G shows how many states there are. Pass `states`.")
    return pd.RangeIndex(1)


def _if_known(name: str, given: Prior, shape: tuple[int, int], times: int) -> Array | None:
    """Return a fixed matrix as (1, *shape), or (times, *shape) if it varies in time. Return None for anything else."""
    value = fixed_value(name, given)
    if value is None or not np.isfinite(value).all() or value.size not in np.prod(shape) * np.array([1, times]):
        return None
    return value.reshape(-1, *shape)


def _variance_priors(y: Array, F: Array | None, G: Array | None, k: int, may_vanish: bool) -> tuple[Any, Any]:
    """Return the default priors of `obs_var` and `state_var`, given F and G as `_if_known` returns them.

    The states' standard deviations are exponential if they `may_vanish`. Otherwise their variances are inverse gamma.
    """
    columns, G = y.reshape(len(y), -1), None if G is None else G[0]
    steps = np.array([step_variance(column, None if F is None else F[:, j], G) for j, column in enumerate(columns.T)])
    noise = defaults.variance(defaults.OBSERVATION_SHARE * steps.reshape(y.shape[1:]))
    if not may_vanish:
        return noise, defaults.variance(defaults.STATE_SHARE * _in_state_units(np.sqrt(steps), F, k) ** 2)
    changes = defaults.by_column(_typical_change, columns)
    shocks = _in_state_units(changes, F, k)
    if F is not None and G is not None:
        largest = largest_shocks(columns, F, G)
        shocks = np.where(np.isfinite(largest), _SHOCK_WIDTH * largest, shocks)
    return noise, defaults.shrinking_variance(shocks)


def _typical_change(y: Array) -> float:
    """Return the root mean square of the changes between the observed values of `y`, or its size if there are none."""
    changes = np.diff(y[~np.isnan(y)])
    return defaults.size(changes if changes.any() else y)


def _in_state_units(scales: Array, F: Array | None, k: int) -> Array:
    """Convert typical magnitudes of the m observed series into those of the k states, to scale default priors.

    The conversion divides `scales` by the size of the loadings F. If F is not fixed, every state gets the largest of
    `scales`. A state on which no series loads, such as a slope, gets the largest scale of the other states.
    """
    if F is None or not F.any():
        return np.full(k, scales.max())
    weights = np.sqrt(np.mean(F**2, axis=0))
    strongest = (weights / scales[:, None]).max(axis=0)
    return 1 / np.where(strongest > 0, strongest, strongest[strongest > 0].min(initial=np.inf))


def _system_matrix(name: str, given: Prior, default: Any, dims: tuple[str, ...], time: str) -> Any:
    """Return a dynamic linear model's matrix F or G as a tensor, from the value or prior `given` by the user.

    The tensor has the dimensions `dims`, preceded by `time` if it varies over time. A fixed array becomes a PyTensor
    constant, so that it is not stored with every draw. Anything else is declared as a model parameter.
    """
    shape, timed = dims_shape(dims), dims_shape((time, *dims))
    value = fixed_value(name, given)
    if value is None:
        varies = isinstance(given, Variable) and given.ndim > len(dims)
        return parameter(name, given, default, dims=(time, *dims) if varies else dims)
    if not np.isfinite(value).all():
        raise ValueError(f"{name} is not finite at position {np.argwhere(~np.isfinite(value))[0].tolist()}.")
    if value.shape == (1, *shape) or value.size == np.prod(shape) == 1:
        value = value.reshape(shape)
    elif shape[-1] == 1 and value.shape == timed[:-1]:
        value = value[..., None]
    if value.shape not in (shape, timed):
        raise ValueError(f"{name} must have shape {shape} or {timed}, but it has shape {value.shape}.")
    return pt.as_tensor(value)


def _covariance(name: str, given: Prior, default: Any, dims: tuple[str, ...]) -> Any:
    """Declare the variance parameter of a dynamic linear model's observation noise or state noise.

    It is a full covariance matrix if the user's value or prior, `given`, is a matrix. Otherwise each series or state
    has its own variance, whose default prior is `default`.
    """
    value = fixed_value(name, given)
    if dims and getattr(given if value is None else value, "ndim", 0) == 2:
        return parameter(name, given, None, dims=(*dims, add_column_dim(dims[0])), domain=_COVARIANCE)
    return parameter(name, given, default, dims=dims, domain=NON_NEGATIVE)


def _is_covariance(matrix: Array) -> bool:
    try:
        check_covariance("", matrix)
    except ValueError:
        return False
    return True


_COVARIANCE = Domain("symmetric and positive semi-definite", _is_covariance)
