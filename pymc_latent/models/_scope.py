"""Where a factory declares its variables: the model, its coords, and a record of the call."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_latent.data.labels import storable
from pymc_latent.data.table import Table

_RECORDS = "_latent_factory_calls"


@dataclass(frozen=True, eq=False)
class FactoryCall:
    """What it takes, beside the posterior, to continue a factory's model past its last row.

    `y` and `X` hold every row that was read, and `y.index` is their time axis, with its type, time
    zone and frequency. `dim` labels the rows that the model explains, which are the last ones. `options`
    are the arguments that shape the model. Each parameter is a variable of the model, fixed ones too.
    """

    factory: str
    prefix: str
    dim: str
    y: Table
    X: Table | None
    options: dict[str, Any]

    def name_for(self, variable: str) -> str:
        """The name that one of the factory's variables has in the model."""
        return f"{self.prefix}::{variable}" if self.prefix else variable


@contextmanager
def factory_scope(name: str | None) -> Iterator[pm.Model]:
    """Declare variables under the prefix `name`. Yields the enclosing model, or a new one."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        model = pm.Model()
    with model, pm.Model(name=name) if name else model as scope:
        check_unused(scope.name_for("y"))
        yield model


def check_unused(name: str) -> None:
    """Refuse a variable name that the model already has."""
    if name in pm.modelcontext(None).root.named_vars:
        raise ValueError(f"The model already has a variable {name!r}. Pass `name=` to prefix the factory's variables.")


def add_dim(dim: str, labels: pd.Index | int) -> str:
    """Add a dimension with these labels, or of this length, and return its name.

    A dimension of the model with the same name and labels is shared. If its labels differ, the new one
    takes the factory's prefix.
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
    """A second dimension with the labels of `dim`, for the columns of a square matrix."""
    return add_dim(f"{dim}_column", pd.Index(list(pm.modelcontext(None).coords[dim])))


def dims_shape(dims: tuple[str, ...]) -> tuple[int, ...]:
    """The lengths of dimensions made by `add_dim`."""
    return tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)


def record(factory: str, dim: str, y: Table, X: Table | None = None, **options: Any) -> None:
    """Attach the description of the current factory call to the model."""
    scope = pm.modelcontext(None)
    X = X if X is not None and X.values.size else None
    call = FactoryCall(factory, scope.prefix, dim, y, X, options)
    setattr(scope.root, _RECORDS, (*factory_calls(scope), call))
    # PyMC's copies of a model drop its attributes, but keep the tags of its variables.
    for variable in _tagged(scope.root):
        setattr(variable.tag, _RECORDS, (*getattr(variable.tag, _RECORDS, ()), call))


def factory_calls(model: pm.Model) -> tuple[FactoryCall, ...]:
    """The factory calls that built `model`, in order."""
    return getattr(model.root, _RECORDS, ())


def copied_calls(model: pm.Model) -> tuple[FactoryCall, ...]:
    """The factory calls that built a model of which this is a copy, as from `model.copy()`, `pm.do` or `pm.observe`.

    The copy may have other data and variables than they describe.
    """
    tagged = (call for variable in _tagged(model.root) for call in getattr(variable.tag, _RECORDS, ()))
    return tuple(call for call in dict.fromkeys(tagged) if call not in factory_calls(model))


def _tagged(model: pm.Model) -> list[Any]:
    """The variables and their value variables, since a copy may rebuild or replace some of either."""
    return [*model.basic_RVs, *(value for value in model.rvs_to_values.values() if value not in model.data_vars)]
