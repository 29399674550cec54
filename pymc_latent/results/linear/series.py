"""The names, labels and dates of the series that a model observes over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from pymc_latent.data.labels import as_index
from pymc_latent.models._scope import recorded_calls
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.equations import Equation


@dataclass(frozen=True, eq=False)
class ObservedSeries:
    """An observed variable with its `equation`. `labels` name its entries at one time, and `rows` its fitted times.

    One entry has the variable's name as its label. `dim` is the dimension of its time axis, if that has a name.
    """

    name: str
    equation: Equation
    labels: pd.Index
    rows: pd.Index
    dim: str | None


def observed_series(dynamics: Dynamics) -> list[ObservedSeries]:
    """Return the observed variables among the equations that `dynamics` has described."""
    return [_labelled(dynamics, each) for each in dynamics.equations if each.variable not in dynamics.model.free_RVs]


def joined_labels(series: Sequence[ObservedSeries]) -> pd.Index:
    """Return a label for each entry of several variables. One that is a number or is shared becomes `name[label]`."""
    if len(series) == 1:
        return series[0].labels
    pairs = [(each.name, label) for each in series for label in each.labels]
    shared = pd.Index([str(label) for _, label in pairs]).duplicated(keep=False)
    return pd.Index(
        [
            label if isinstance(label, str) and not is_shared else f"{name}[{label}]"
            for (name, label), is_shared in zip(pairs, shared, strict=True)
        ]
    )


def _labelled(dynamics: Dynamics, equation: Equation) -> ObservedSeries:
    model, variable, axis = dynamics.model, equation.variable, equation.axis
    if equation.is_residual:  # a deterministic joins its rows with those that are complete
        variable = next((whole for whole in model.deterministics if variable in ancestors([whole])), variable)
    name, shape = variable.name, dynamics.future.now.shape(variable)
    count, size = shape[axis], int(np.prod(shape)) // shape[axis]
    for call in (call for call in recorded_calls(model) if call.name_for("y") == name):
        labels = call.y.column_labels if size > 1 else pd.Index([name])
        return ObservedSeries(name, equation, labels, call.y.rows[-count:], call.dim)
    dims = list(model.named_vars_to_dims.get(name) or [None] * len(shape))
    dims = [own or of_data for own, of_data in zip(dims, _dims_of_data(dynamics, equation), strict=True)]
    dim = dims.pop(axis)
    rows = pd.RangeIndex(count) if model.coords.get(dim) is None else as_index(model.coords[dim])[-count:]
    coords = model.coords.get(dims[0]) if len(dims) == 1 else None
    labels = as_index(coords) if coords is not None else pd.RangeIndex(size) if size > 1 else pd.Index([name])
    return ObservedSeries(name, equation, labels, rows, dim)


def _dims_of_data(dynamics: Dynamics, equation: Equation) -> list[Any]:
    """Return the dimensions of the `pm.Data` whose last rows a variable observes, with None for any that is unknown."""
    response, shape, axis = dynamics.responses.get(equation.variable), equation.past.shape, equation.axis
    found: list[Any] = [None] * len(shape)
    for data, own_axis in response.data.items() if response else ():
        if not (dims := dynamics.model.named_vars_to_dims.get(data.name)):
            continue
        values = np.moveaxis(dynamics.future.now(data), own_axis, 0)[-shape[axis] :]
        if own_axis == axis and np.array_equal(values, np.moveaxis(equation.past.value, axis, 0)):
            return list(dims)
        found[axis] = dims[own_axis]
    return found
