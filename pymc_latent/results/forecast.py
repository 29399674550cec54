"""`pml.forecast`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc.util import get_random_generator

from pymc_latent._compat import from_groups
from pymc_latent._version import __version__
from pymc_latent.models._data import read_count
from pymc_latent.models._scope import _storable, factory_calls
from pymc_latent.results.dates import as_index, continue_index
from pymc_latent.results.future_graph import Future
from pymc_latent.results.future_series import Forecaster, Prediction
from pymc_latent.results.matching import Groups, changed_data, matching_groups, require_same_data
from pymc_latent.structure.errors import Unreadable
from pymc_latent.structure.model import find_model

_CROSS_SECTIONS = ("regression", "tobit", "probit")


def forecast(
    idata: Any,
    steps: int,
    *,
    model: Any = None,
    X: Any = None,
    freq: Any = None,
    var_names: Sequence[str] | None = None,
    random_seed: Any = None,
) -> Any:
    """Draw the future of a model's states and observations, once for each posterior draw.

    Each path goes on from its last states, and whatever depends on it is computed or drawn on the longer
    path. Where that would need something unknown, or would change the past, an error says so.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`. It is not changed.
    steps : int
        The number of times after the last row of the data, be that observed or missing.
    model : pm.Model, optional
        The model that was sampled, or one built again in the same way. By default the enclosing model.
    X : array, data frame or dict, optional
        `steps` future rows of the regressors. A dict has the names of `pm.Data` variables as keys, or those
        of a factory's arguments: "X", "F", "G", "lower" or "upper", after "name::" if it has a `name`.
    freq : str, pandas.DateOffset or number, optional
        The spacing of the future dates. By default it is inferred from the data.
    var_names : list of str, optional
        The variables to forecast. By default all that run over time.

    Returns
    -------
    A result of the type that `pml.sample` returns, with the groups of `idata` and `predictions`.
    """
    model, steps = find_model(model).root, read_count(steps, "steps", 1)
    groups = matching_groups(idata, model)
    posterior = groups["posterior"]
    names = [var_names] if isinstance(var_names, str) else None if var_names is None else list(var_names)
    try:
        future = Future(model, posterior, steps, get_random_generator(random_seed, copy=False))
        forecaster = Forecaster(future, X)
        _check_data(forecaster, groups)
        forecaster.run(names)
    except Unreadable as error:
        raise ValueError(f"Cannot forecast this model: {error}.") from error
    found = forecaster.predictions
    if timeless := [name for name in names or () if name not in found]:
        raise ValueError(f"`var_names` has {timeless[0]!r}, which does not run over time.")
    if not found:
        raise ValueError(
            "There is nothing to forecast. The model needs a path (pm.AR, a random walk, StatePath or "
            "KalmanLikelihood), or a `pm.Data` whose future is passed as X."
        )
    predictions = _dataset(forecaster, {name: found[name] for name in names or found}, posterior, freq)
    copies = {name: group.copy() for name, group in groups.items()}
    return from_groups(copies | {"predictions": predictions})


def _check_data(forecaster: Forecaster, groups: Groups) -> None:
    """The draws of a path belong to the data from which they were made. Those of parameters may serve others."""
    change = changed_data(groups, forecaster.model, forecaster.future.now)
    if forecaster.paths:
        require_same_data(change)
    elif change:
        warnings.warn(f"{change} The forecast applies the old draws to the model's data.", stacklevel=3)


def _dataset(
    forecaster: Forecaster, predictions: dict[str, Prediction], posterior: xr.Dataset, freq: Any
) -> xr.Dataset:
    model, sizes = forecaster.model, (posterior.sizes["chain"], posterior.sizes["draw"])
    coords: dict[str, Any] = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    variables = {}
    for name, prediction in predictions.items():
        shape = prediction.draws.shape[1:]
        draws = np.broadcast_to(prediction.draws, (forecaster.future.count, *shape))
        variables[name] = (("chain", "draw", *prediction.dims), np.array(draws).reshape(*sizes, *shape))
        for axis, dim in enumerate(prediction.dims):
            if dim in coords:
                continue
            if axis == prediction.axis:
                coords[dim] = _future_labels(forecaster, dim, prediction.length, freq)
            elif dim in posterior.indexes:
                coords[dim] = posterior[dim].to_numpy()
            else:
                labels = forecaster.labels.get(dim, model.coords.get(dim))
                coords[dim] = np.arange(shape[axis]) if labels is None else np.array(list(labels))
    return xr.Dataset(variables, coords, {"pymc_latent_version": __version__})


def _future_labels(forecaster: Forecaster, dim: str, length: int, freq: Any) -> Any:
    """The labels that follow those of `dim`, in the form that they have in the posterior."""
    model, steps = forecaster.model, forecaster.future.steps
    given = forecaster.dates[0] if forecaster.dates else None
    call = next((call for call in factory_calls(model) if call.dim == dim), None)
    if call is not None and call.factory in _CROSS_SECTIONS:
        return _storable(pd.RangeIndex(length, length + steps) if given is None else given)
    if call is not None:
        return _storable(continue_index(call.y.rows, steps, dim, freq, given))
    if model.coords.get(dim) is None:
        return np.arange(length, length + steps)
    return continue_index(as_index(model.coords[dim]), steps, dim, freq, given).to_numpy()
