"""Helpers with which the functions in `pml.models` (factories) set up a PyMC model and its dimensions.

Each factory also records its data and options on the model, for forecasts and other results.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_latent.data.labels import storable
from pymc_latent.data.table import Table
from pymc_latent.storing.calls import note_call

_RECORDS = "_latent_factory_calls"


@dataclass(frozen=True, eq=False)
class FactoryCall:
    """A record of the data and options with which a function in `pml.models` (a factory) built a model.

    Forecasts and other results use it. `y` and `X` hold the complete data, and `y.index` is their time index, with its
    type, time zone and frequency. `dim` names the model's dimension for the observations in the likelihood, which omits
    any that serve only as initial lags. `options` holds the arguments that set the model's structure. Under "priors" it
    holds the user's arguments for the coefficients, from which a forecast tells whether their priors are vague.
    """

    factory: str
    prefix: str
    dim: str
    y: Table
    X: Table | None
    options: dict[str, Any]

    def name_for(self, variable: str) -> str:
        """Return a variable's full name in a model from `pml.models`, with any prefix that the user gave as `name=`."""
        return f"{self.prefix}::{variable}" if self.prefix else variable


@contextmanager
def factory_scope(name: str | None) -> Iterator[pm.Model]:
    """Enter a context in which new variables get the prefix `name`, and yield the enclosing model or a new one.

    On leaving it, the factory's call is noted on the model, so that a result can build the model again.
    """
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        model = pm.Model()
    with model, pm.Model(name=name) if name else model as scope:
        check_unused(scope.name_for("y"))
        known, earlier = set(model.root.named_vars), len(factory_calls(model))
        yield model
        for call in factory_calls(model)[earlier:]:
            note_call(model, call.prefix, call.dim, tuple(name for name in model.root.named_vars if name not in known))


def check_unused(name: str) -> None:
    """Raise a ValueError if the current model already has a variable called `name`."""
    if name in pm.modelcontext(None).root.named_vars:
        raise ValueError(f"The model already has a variable {name!r}. Pass `name=` to prefix the factory's variables.")


def add_dim(dim: str, labels: pd.Index | int) -> str:
    """Add a dimension with the given labels or length to the current model, and return the dimension's name.

    If the model already has `dim` with the same labels, that dimension is reused. If its labels differ, the new
    dimension's name gets the factory's prefix.
    """
    model = pm.modelcontext(None)
    values = np.arange(labels) if isinstance(labels, int) else storable(labels)
    for candidate in (dim, model.name_for(dim)):
        if candidate in model.root.named_vars:
            continue
        if candidate not in model.coords:
            model.add_coord(candidate, values)
            return candidate
        if (known := model.coords[candidate]) is None:
            continue
        if np.array_equal(storable(pd.Index(list(known))), values):
            return candidate
    raise ValueError(
        f"The model already uses the name {dim!r}, and not for a dimension with the labels of these data. "
        "Pass `name=` to give the factory its own dimension."
    )


def add_column_dim(dim: str) -> str:
    """Add the dimension `{dim}_column`, with the labels of `dim`, for a square matrix's columns. Return its name."""
    return add_dim(f"{dim}_column", pd.Index(list(pm.modelcontext(None).coords[dim])))


def dims_shape(dims: tuple[str, ...]) -> tuple[int, ...]:
    """Return the lengths of the named dimensions of the current model."""
    return tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)


def record(factory: str, dim: str, y: Table, X: Table | None = None, **options: Any) -> None:
    """Store on the current model the data and options with which a function in `pml.models` built it.

    Forecasts and other results use this record, a `FactoryCall`. `factory` is the function's name, and `dim` is the
    dimension of its observations.
    """
    scope = pm.modelcontext(None)
    X = X if X is not None and X.values.size else None
    call = FactoryCall(factory, scope.prefix, dim, y, X, options)
    setattr(scope.root, _RECORDS, (*factory_calls(scope), call))
    # PyMC's copies of a model drop its attributes, but keep the tags of its variables.
    for variable in _tagged(scope.root):
        setattr(variable.tag, _RECORDS, (*getattr(variable.tag, _RECORDS, ()), call))


def factory_calls(model: pm.Model) -> tuple[FactoryCall, ...]:
    """Return the recorded data and options of each `pml.models` function call that built `model`, in order."""
    return getattr(model.root, _RECORDS, ())


def copied_calls(model: pm.Model) -> tuple[FactoryCall, ...]:
    """If `model` is a copy, return the records of the `pml.models` function calls that built its original.

    Copies come from `model.copy()`, `pm.do` or `pm.observe`, for example. A copy's data and variables may differ from
    those that the records describe.
    """
    tagged = (call for variable in _tagged(model.root) for call in getattr(variable.tag, _RECORDS, ()))
    return tuple(call for call in dict.fromkeys(tagged) if call not in factory_calls(model))


def _tagged(model: pm.Model) -> list[Any]:
    """Return the variables that are tagged with the record of how a function in `pml.models` built the model.

    Copying a PyMC model drops its attributes but keeps its variables' tags, so the tags let a copy be recognised. Both
    the random variables and their value variables are tagged, because copying may rebuild or replace some of either.
    """
    return [*model.basic_RVs, *(value for value in model.rvs_to_values.values() if value not in model.data_vars)]
