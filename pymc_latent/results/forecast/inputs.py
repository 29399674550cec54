"""Read and validate the future values of regressors and other data that a forecast needs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import imputed_variables
from pymc_latent.data.columns import as_one_row, has_columns, select_columns
from pymc_latent.data.containers import as_frame, count_axes, read_array
from pymc_latent.data.table import Table
from pymc_latent.graph.expression import Floats
from pymc_latent.models._scope import FactoryCall, recorded_calls


@dataclass(frozen=True, eq=False)
class Input:
    """A data array whose future values a forecast may need: a `pm.Data`, or regressors passed to `pml.models`.

    It may also be a censoring limit or a time-varying system matrix of such a model. `tensors` are the PyTensor
    variables that hold it, and `past` is its value in the fitted model. `is_limit` marks a censoring limit, which may
    be infinite.
    """

    tensors: list[Any]
    past: Any
    columns: pd.Index | None = None
    dims: tuple[str | None, ...] = ()
    call: FactoryCall | None = None
    is_limit: bool = False
    aliases: pd.Index | None = None  # other names of the columns


def find_inputs(model: Any) -> dict[str, Input]:
    """Return, by name, the model's data arrays whose future values the user may pass to `forecast` as `X`."""
    inputs = {}
    for data in model.data_vars:
        if isinstance(data, SharedVariable) and data.ndim:
            dims = tuple(model.named_vars_to_dims.get(data.name, ()))
            labels = model.coords.get(dims[1]) if len(dims) == 2 else None
            columns = None if labels is None else pd.Index(list(labels))
            inputs[data.name] = Input([data], data.get_value(), columns, dims)
    for call in recorded_calls(model):
        if call.X is not None:
            rows = call.X.values[len(call.X) - len(model.coords[call.dim]) :]
            inputs[call.name_for("X")] = Input(_constants(model, call, rows), rows, call.X.columns, call=call)
        for each in call.row_arguments:
            inputs[call.name_for(each.keyword)] = Input(
                [each.constant], each.constant.data, each.columns, (), call, each.is_limit, each.aliases
            )
    return inputs


def name_inputs(X: Any, inputs: dict[str, Input], model: Any, lags: Collection[Any]) -> dict[str, Any]:
    """Convert the argument `X` of `forecast` to a dict from the names of data arrays to their future values.

    `inputs` holds the model's data arrays by name. If `X` is a single array or data frame, the model must use exactly
    one of them, and `X` is assigned to that one. The arrays `lags`, which the forecast continues, count only if there
    is no other.
    """
    is_frame = isinstance(X, xr.Dataset) and not set(X) <= set(inputs)  # it is a mapping too
    if X is None or (isinstance(X, Mapping) and not is_frame):
        if unknown := [name for name in X or () if name not in inputs]:
            raise ValueError(f"X has {unknown[0]!r}, which is not among the model's data {list(inputs)}.")
        return dict(X or {})
    used = set(ancestors([*model.basic_RVs, *model.deterministics]))
    observed = {model.rvs_to_values[rv] for rv in model.observed_RVs}
    names = [name for name, data in inputs.items() if data.call or data.tensors[0] in used - observed]
    names = [name for name in names if not any(tensor in lags for tensor in inputs[name].tensors)] or names
    if not names:
        raise ValueError("X was given, but the model has no regressors and no `pm.Data` to take it.")
    if len(names) > 1:
        raise ValueError(f"The model has the data {names}. Pass X as a dict with their names as keys.")
    return {names[0]: X}


def read_input(
    name: str, data: Input, given: Any, steps: int, time_dims: set[str], has_lags: bool = False
) -> tuple[Floats, int, pd.Index | None]:
    """Validate the future values of one data array, and return them, their time axis, and their index or None.

    If the array `has_lags`, those may be left as NaN.
    """
    past, index, label = data.past, None, name if name.endswith("X") else f"X[{name!r}]"
    if past.ndim <= 2 and count_axes(given) <= 2:
        table = _read_rows(label, data, np.full(steps, given) if np.isscalar(given) else given, steps)
        values, index = table.values, table.index
        if past.ndim == 1 and values.shape[1] == 1:
            values = values[:, 0]
    else:
        values = read_array(given, label)
    named = [axis for axis, dim in enumerate(data.dims) if dim in time_dims]
    axes = named or ([0] if data.call else range(past.ndim))
    shapes = {axis: (*past.shape[:axis], steps, *past.shape[axis + 1 :]) for axis in axes}
    if not (fits := [axis for axis, shape in shapes.items() if shape == values.shape]):
        raise ValueError(
            f"{label} must hold the {steps} future values only, in shape {shapes[axes[0]]}, "
            f"but it has shape {values.shape}."
        )
    left = np.isnan(values) & has_lags
    if (bad := np.isnan(values) if data.is_limit else ~np.isfinite(values) & ~left).any():
        raise ValueError(f"{label} is {values[bad][0]} at position {np.argwhere(bad)[0].tolist()}.")
    if past.dtype.kind in "biu" and (values[~left].astype(past.dtype) != values[~left]).any():
        raise ValueError(f"{label} must hold values of type {past.dtype}, as its past does.")
    return values if left.any() else values.astype(past.dtype), fits[0], index if fits[0] == 0 else None


def _read_rows(label: str, data: Input, given: Any, steps: int) -> Table:
    """Convert the future values that a user gave for a data array, such as regressors, to a table for a forecast.

    `given` is the user's input, `data` describes the array in the fitted model, and `label` names it in error messages.
    The table has a row for each forecast step, and its columns are in the order of the fitted data.
    """
    frame = as_frame(given, label, keep_axes=data.call is None and data.past.ndim > 1)
    if data.past.ndim == 1:
        own = pd.Index([data.tensors[0].name])
        return (select_columns(frame, own, label) if has_columns(frame, own) else frame).numbers(label)
    if steps == 1:
        frame = as_one_row(frame, data.columns, data.past.shape[1])
    wanted = data.columns
    if data.aliases is not None and has_columns(frame, data.aliases):
        wanted = data.aliases
    return select_columns(frame, wanted, label).numbers(label)


def _constants(model: Any, call: FactoryCall, values: Any) -> list[Any]:
    """Find the PyTensor constants that hold the data `values`, such as regressors, in a ready-made model.

    A forecast replaces them by longer arrays. Only those on which the observations depend time by time are returned,
    and not those that enter through a parameter. `call` records how the model was built.
    """
    observations = {*model.observed_RVs, *imputed_variables(model)}
    timeless = (v for name, v in model.named_vars.items() if call.dim not in model.named_vars_to_dims.get(name, ()))
    found = ancestors([model[call.name_for("y")]], blockers=[v for v in timeless if v not in observations])
    return [v for v in found if isinstance(v, Constant) and np.array_equal(v.data, values)]
