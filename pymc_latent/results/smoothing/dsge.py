"""The matrices, shocks and states of a DSGE model, at each posterior draw."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_latent.data.arguments import entry_point
from pymc_latent.distributions.kalman_likelihood import kalman_system
from pymc_latent.distributions.state_equation import evaluate
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.models._scope import FactoryCall, copied_calls, factory_calls
from pymc_latent.results.matching import lost_record
from pymc_latent.results.rebuilding import model_of
from pymc_latent.results.selection import DRAWS, matching_posterior, require_solutions
from pymc_latent.results.smoothing.passes import filter_each, smooth


@entry_point
def smoothed_shocks(
    idata: Any, *, model: pm.Model | None = None, name: str | None = None, random_seed: Any = None
) -> xr.Dataset:
    """Return the shocks and states of a `dsge` model given all the data, at each draw of the parameters.

    `idata`, `model` and `name` are as in `impulse_responses`.

    Returns
    -------
    xarray.Dataset
        `shocks` (chain, draw, time, shock) and `states` (chain, draw, time, state) are joint posterior
        draws, so their quantiles are credible bands. `expected_shocks` and `expected_states` are the
        means given each draw's parameters, which vary less.
    """
    model, rng = model_of(idata, model), np.random.default_rng(random_seed)
    call = _find_call(model, name)
    systems, coords = _systems(idata, model, call)
    y = call.y.values.reshape(len(call.y), -1)
    # The first state is stationary, so it may as well be one time earlier, which gives the first time a shock.
    y = np.insert(y, 0, np.nan, axis=0)
    shape = (2, *systems.a.shape[:2], len(call.y))
    states, shocks = np.empty((*shape, systems.R.shape[-2])), np.empty((*shape, systems.R.shape[-1]))
    if systems.A.shape[-2] > 1:
        systems = systems._replace(A=np.insert(systems.A, 0, 0.0, axis=-2))
    draws = list(np.ndindex(systems.a.shape[:2]))
    each = (StateSpace(*(array[draw] for array in systems)) for draw in draws)
    for draw, filtered in zip(draws, filter_each(each, y), strict=True):
        for kind, source in enumerate((rng, None)):
            path, shocks[kind][draw] = smooth(filtered, source)
            states[kind][draw] = path[1:]
    dims = (*DRAWS, "time")
    return xr.Dataset(
        {
            "shocks": ((*dims, "shock"), shocks[0]),
            "states": ((*dims, "state"), states[0]),
            "expected_shocks": ((*dims, "shock"), shocks[1]),
            "expected_states": ((*dims, "state"), states[1]),
        },
        coords={**coords, "time": np.array(model.coords[call.dim])},
    )


def _find_call(model: pm.Model, name: str | None) -> FactoryCall:
    """Return the record of the model's `dsge`, or of the one with the prefix `name` if it has several."""
    calls = [call for call in factory_calls(model) if call.shocks is not None]
    for call in (call for call in copied_calls(model) if call.shocks is not None):
        if call.prefix == (name or "") or not calls:
            raise ValueError(lost_record(call))
    if not calls:
        raise ValueError("The model was not built by the `dsge` factory.")
    found = [call for call in calls if call.prefix == (name or "")] or (calls if name is None else [])
    if len(found) != 1:
        raise ValueError(f"`name` must be one of {[call.prefix for call in calls]}, not {name!r}.")
    return found[0]


def _systems(idata: Any, model: pm.Model, call: FactoryCall) -> tuple[StateSpace, dict[str, Any]]:
    """Return a `dsge` model's matrices at each posterior draw, with leading axes (chain, draw), and their labels."""
    posterior = matching_posterior(idata, model.root)
    tensors, _ = kalman_system(model.root.named_vars[call.name_for("y")], model.root)
    free, draws = set(model.root.free_RVs), {}
    for rv in free.intersection(ancestors(tensors, blockers=free)):
        if rv.name not in posterior:
            raise ValueError(f"The posterior lacks {rv.name!r}, on which the model's matrices depend.")
        draws[rv] = pt.constant(np.array(posterior[rv.name].transpose(*DRAWS, ...), dtype=rv.dtype))
    size = tuple(posterior.sizes[dim] for dim in DRAWS)
    values = evaluate(vectorize_graph(list(tensors), draws) if draws else tensors)
    system = StateSpace(
        *(
            np.broadcast_to(value, size + value.shape[value.ndim - tensor.ndim :])
            for value, tensor in zip(values, tensors, strict=True)
        )
    )
    require_solutions(system.P)
    labels = {dim: pd.Index(own, name=dim) for dim, own in (("state", call.states), ("shock", call.shocks))}
    return system, {dim: posterior[dim].to_numpy() for dim in DRAWS} | labels
