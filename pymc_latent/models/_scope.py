"""Helpers with which the functions in `pml.models` (factories) set up a PyMC model and its dimensions.

Each factory also records on the model what a graph cannot show: labels, the calendar, the keywords by which messages
name its parts, and how to build it again. How the model moves in time is read from the graph, in `results.time`.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import pymc as pm

from pymc_latent.data._mixed.aggregation import Aggregation
from pymc_latent.data.labels import storable
from pymc_latent.data.table import Array, Table
from pymc_latent.storing.calls import RECORDS, RepeatableCall, running_call


class Keyword(NamedTuple):
    """An argument of a factory, with the name by which a message refers to it."""

    name: str
    value: Any


class SeasonalCalendar(Protocol):
    """A seasonal component's period in rows, and its harmonics, which are None for dummy effects."""

    @property
    def period(self) -> float: ...
    @property
    def harmonics(self) -> int | None: ...
    @property
    def label(self) -> str: ...
    @property
    def size(self) -> int: ...
    @property
    def angles(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class StatedPriors:
    """What the user gave for each kind of term. A forecast warns if it rests on a vague prior that no data inform.

    The graph shows a prior, but not whether the user chose it. None is the default prior, and False means that the
    model has no such term.
    """

    intercept: Any = False  # or the first level
    initial_slope: Any = False
    initial_seasonal: Any = False
    seasons: Sequence[SeasonalCalendar] = ()
    initial_state: Any = False  # of a dynamic linear model
    regressors: Keyword | None = None  # the coefficients of X
    inclusion: Array | None = None  # each regressor's prior probability, if they are selected
    lags: Keyword | None = None  # the coefficients of the lags
    order: Keyword | None = None  # the number of lags
    loadings: Any = False
    obs_var: Any = False
    switching: Sequence[Keyword] = ()  # the parameters that differ between regimes


@dataclass(frozen=True, eq=False)
class RowArgument:
    """An argument other than X that has a row for each time, and whose future a forecast takes under `keyword`.

    `constant` is the tensor that holds it. Its columns may be matched by `columns` or by `aliases`. A censoring limit
    may be infinite.
    """

    keyword: str
    constant: Any
    columns: pd.Index | None = None
    aliases: pd.Index | None = None
    is_limit: bool = False


@dataclass(frozen=True, eq=False)
class FactoryCall:
    """The record that a function in `pml.models` (a factory) leaves on its model.

    Attributes
    ----------
    factory, prefix
        The function's name, and the prefix of its variables.
    dim
        The model's dimension for the observations in the likelihood, which omits any that serve only as initial lags.
    y, X, row_arguments
        The complete data with their labels. `y.index` is the time index, with its type, time zone and frequency.
    period
        The seasonal period that sets the calendar, as 5 implies weekdays.
    is_cross_section
        Whether the rows have no order in time.
    states, shocks
        Labels for the states and the shocks of a `KalmanLikelihood`, which are not variables of the model.
    priors
        The user's priors, or None if forecasts are not to be checked against them.
    positive_option
        The words for an option that keeps y positive, if the factory has one.
    exchangeable
        The variable whose entries have one prior, and ascend only to prevent label switching.
    aggregations
        The rule of each column of `y` that is seen once in several rows, by its label.
    rebuild
        The call as it can be made again. A copy of the model has none, since it may have been changed.
    """

    factory: str
    prefix: str
    dim: str
    y: Table
    X: Table | None = None
    row_arguments: Sequence[RowArgument] = ()
    period: float | None = None
    is_cross_section: bool = False
    states: pd.Index | None = None
    shocks: pd.Index | None = None
    priors: StatedPriors | None = None
    positive_option: str | None = None
    exchangeable: str | None = None
    aggregations: Mapping[Any, Aggregation] = field(default_factory=dict)
    rebuild: RepeatableCall | None = None

    def name_for(self, variable: str) -> str:
        """Return a variable's full name in a model from `pml.models`, with any prefix that the user gave as `name=`."""
        return f"{self.prefix}::{variable}" if self.prefix else variable


@contextmanager
def factory_scope(name: str | None) -> Iterator[pm.Model]:
    """Enter a context in which new variables get the prefix `name`, and yield the enclosing model or a new one.

    The factory must call `record` inside it. On leaving it, that record gains the means to build the model again.
    """
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        model = pm.Model()
    with model, pm.Model(name=name) if name else model as scope:
        check_unused(scope.name_for("y"))
        known = set(model.root.named_vars)
        yield model
        *earlier, call = factory_calls(model)
        added = tuple(name for name in model.root.named_vars if name not in known)
        setattr(model.root, RECORDS, (*earlier, replace(call, rebuild=running_call(call.prefix, call.dim, added))))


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


def record(
    factory: str,
    dim: str,
    y: Table,
    X: Table | None = None,
    *,
    row_arguments: Sequence[RowArgument] = (),
    period: float | None = None,
    is_cross_section: bool = False,
    states: pd.Index | None = None,
    shocks: pd.Index | None = None,
    priors: StatedPriors | None = None,
    positive_option: str | None = None,
    exchangeable: str | None = None,
    aggregations: Mapping[Any, Aggregation] | None = None,
) -> None:
    """Store a `FactoryCall` with these fields on the current model."""
    scope = pm.modelcontext(None)
    call = FactoryCall(
        factory,
        scope.prefix,
        dim,
        y,
        X if X is not None and X.values.size else None,
        row_arguments=row_arguments,
        period=period,
        is_cross_section=is_cross_section,
        states=states,
        shocks=shocks,
        priors=priors,
        positive_option=positive_option,
        exchangeable=exchangeable,
        aggregations=aggregations or {},
    )
    setattr(scope.root, RECORDS, (*factory_calls(scope), call))
    # PyMC's copies of a model drop its attributes, but keep the tags of its variables.
    for variable in _tagged(scope.root):
        setattr(variable.tag, RECORDS, (*getattr(variable.tag, RECORDS, ()), call))


def factory_calls(model: pm.Model) -> tuple[FactoryCall, ...]:
    """Return the record of each call of a factory that built `model`, in order."""
    return getattr(model.root, RECORDS, ())


def copied_calls(model: pm.Model) -> tuple[FactoryCall, ...]:
    """If `model` is a copy, return the records of the `pml.models` function calls that built its original.

    Copies come from `model.copy()`, `pm.do` or `pm.observe`, for example. A copy's data and variables may differ from
    those that the records describe.
    """
    own = {call.prefix for call in factory_calls(model)}
    tagged = (call for variable in _tagged(model.root) for call in getattr(variable.tag, RECORDS, ()))
    return tuple(call for call in dict.fromkeys(tagged) if call.prefix not in own)


def recorded_calls(model: pm.Model) -> list[FactoryCall]:
    """Return the records of the factories that built `model`, or the model of which it is a copy."""
    copied = (call for call in copied_calls(model) if call.name_for("y") in model.named_vars)
    return [*factory_calls(model), *copied]


def _tagged(model: pm.Model) -> list[Any]:
    """Return the variables that are tagged with the record of how a function in `pml.models` built the model.

    Copying a PyMC model drops its attributes but keeps its variables' tags, so the tags let a copy be recognised. Both
    the random variables and their value variables are tagged, because copying may rebuild or replace some of either.
    """
    return [*model.basic_RVs, *(value for value in model.rvs_to_values.values() if value not in model.data_vars)]
