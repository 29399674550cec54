"""Checks that posterior draws match the PyMC model that is passed with them, in variables, labels and data.

A saved result does not contain its model, so the user may supply a different one by mistake.
"""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_latent._compat import to_groups
from pymc_latent.models._scope import FactoryCall, factory_calls

Groups = dict[str, xr.Dataset]


def matching_groups(idata: Any, model: Any) -> Groups:
    """Return the groups of `idata` by name, after checking that its variables and labels match `model`."""
    groups = to_groups(idata) if isinstance(idata, xr.DataTree) or hasattr(idata, "posterior") else {}
    posterior = groups.get("posterior")
    if posterior is None or not (posterior.sizes.get("chain") and posterior.sizes.get("draw")):
        raise ValueError("`idata` must have a `posterior` group with the dimensions 'chain' and 'draw'.")
    groups["posterior"], superseded = _with_fixed_seasons(posterior, model)
    for name in json.loads(posterior.attrs.get("steps", "{}")):
        if name not in model.named_vars and name not in superseded:
            raise ValueError(f"{name!r} was sampled, but the model has no such variable. Pass the model that was.")
    for dim, labels in model.coords.items():
        theirs = posterior.indexes[dim].tolist() if dim in posterior.indexes else []
        if labels and all(isinstance(label, str) for label in (*labels, *theirs)) and len(labels) == len(theirs):
            _require_same_labels(dim, theirs, labels)
    # The series' names may appear only in the observed data. Renaming them is allowed, but reordering them is not.
    for dim, index in groups.get("observed_data", xr.Dataset()).indexes.items():
        labels = model.coords.get(dim) or ()
        if index.inferred_type == "string" and sorted(index) == sorted(map(str, labels)):
            _require_same_labels(str(dim), index.tolist(), [str(label) for label in labels])
    return groups


def _with_fixed_seasons(posterior: xr.Dataset, model: Any) -> tuple[xr.Dataset, list[str]]:
    """Convert a posterior saved by version 0.1.0, which stored a fixed seasonal component as a state path.

    The path's first state becomes `seasonal_start`, the coefficients that the model now has. Return the new posterior
    and the names of the old paths.
    """
    paths = []
    for call in (call for call in factory_calls(model) if call.factory == "structural"):
        start = call.name_for("seasonal_start")
        for path in map(call.name_for, ("seasonal_states", "seasonal")):  # a season of period 2 had no `_states`
            if path in posterior and start not in posterior and model.named_vars.get(path) not in model.free_RVs:
                paths.append(path)
                if start in model.named_vars:
                    first, dims = posterior[path].isel({call.dim: 0}), model.named_vars_to_dims[start]
                    posterior = posterior.assign({start: (("chain", "draw", *dims), np.atleast_3d(first))})
    return posterior, paths


def _require_same_labels(dim: str, theirs: Sequence[str], ours: Sequence[str]) -> None:
    for sampled, label in zip(theirs, ours, strict=True):
        if sampled != label:
            raise ValueError(
                f"The dimension {dim!r} has {str(sampled)!r} in the posterior where the model has {str(label)!r}. "
                "Build the model from the same columns, in the same order."
            )


def require_shape(name: str, draws: np.ndarray, shape: tuple[int, ...]) -> None:
    """Raise a ValueError unless the posterior `draws` (chain, draw, ...) of a variable have the model's `shape`."""
    if draws.shape[2:] != shape:
        raise ValueError(
            f"{name!r} has shape {draws.shape[2:]} in the posterior and {shape} in the model. "
            "Pass the model that was sampled, with the same data."
        )


def dims_of(model: Any, name: str, ndim: int) -> tuple[str, ...]:
    """Return the dimension names of a model variable, with ArviZ's `{name}_dim_{axis}` for any unnamed axis."""
    named = model.named_vars_to_dims.get(name) or [None] * ndim
    return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named))


def changed_data(groups: Groups, model: Any, value: Callable[[Any], Any]) -> str | None:
    """Return a message naming the first data variable that differs between `model` and the result, or None.

    `value` returns the numbers that one of the model's observed or `pm.Data` variables holds.
    """
    for group, variables in (("observed_data", model.observed_RVs), ("constant_data", model.data_vars)):
        for variable in (v for v in variables if v.name in groups.get(group, ())):
            ours, theirs = np.ravel(value(variable)), np.ravel(groups[group][variable.name])
            if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-6, atol=0, equal_nan=True):
                return f"The data of {variable.name!r} in the model are not those that were sampled."
    return None


def lost_record(call: FactoryCall) -> str:
    """Return the error message for using a copy of a model from `pml.models` where the original is needed.

    The original holds a record of its data and lags. A copy, as from `model.copy()`, `pm.do` or `pm.observe`, cannot
    use it.
    """
    return (
        f"This model is a copy of one that the `{call.factory}` factory built, as from `model.copy()`, `pm.do` or "
        "`pm.observe`, and a copy lacks the factory's record of its data and lags. Use the factory's own model. "
        "To fix a parameter, give the factory its value as a keyword."
    )


def require_same_data(change: str | None) -> None:
    if change:
        raise ValueError(f"{change} Pass the model with the same data, or sample again.")
