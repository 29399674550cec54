"""Records the call of a factory on its model, so that it can be made again, on the same data or on longer ones."""

import contextlib
import contextvars
import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_latent.data.arguments import current_call
from pymc_latent.data.containers import Unpacked, as_frame

RECORDS = "_latent_factory_calls"  # the attribute of a model that holds its factories' records
_KEPT: contextvars.ContextVar[Mapping[str, Any] | None] = contextvars.ContextVar("kept_decisions", default=None)

Decision = TypeVar("Decision")


@dataclass(frozen=True, eq=False)
class RepeatableCall:
    """The call of a function in `pml.models`, with copies of its arguments, as NumPy and pandas objects.

    `decisions` are the choices that it made from the data, and on which the meaning of its parameters depends. `dim` is
    the dimension of its observations, and `variables` names all that it added to the model. `data` has the first values
    of the `pm.Data` among them.
    """

    factory: str
    arguments: dict[str, Any]
    decisions: dict[str, Any]
    dim: str
    variables: tuple[str, ...] = ()
    data: dict[str, Any] = field(default_factory=dict)

    @property
    def is_cross_section(self) -> bool:
        """Whether the rows have no order in time."""
        return self.dim.rpartition("::")[-1] == "obs"

    @property
    def is_seasonal(self) -> bool:
        """Whether the model has a season, for which its factory adds any dates that the data skip."""
        return any(np.any(self.arguments.get(name)) for name in ("seasonal", "seasonal_order"))


def running_call(prefix: str, dim: str, variables: tuple[str, ...]) -> RepeatableCall | None:
    """Return the call of the factory that is running, which has added `variables` to its model under `prefix`."""
    if (call := current_call()) is None:
        return None
    given = inspect.signature(call.function).bind(*call.args, **call.kwargs).arguments | call.restated
    arguments = _with_shared_index({key: _copied(value, key) for key, value in given.items()})
    arguments["name"] = prefix or None
    data = {each.name: each.get_value() for each in pm.modelcontext(None).root.data_vars if each.name in variables}
    return RepeatableCall(call.function.__name__, arguments, call.decisions, dim, variables, data)


def repeatable_calls(model: Any) -> tuple[RepeatableCall, ...]:
    """Return the calls of the factories that built `model`, in order. A copy of a model has none."""
    return tuple(record.rebuild for record in getattr(model.root, RECORDS, ()) if record.rebuild is not None)


def decisions_of(calls: Sequence[RepeatableCall]) -> dict[str, Any]:
    """Return the choices that these calls made from their data, by names that have each call's prefix."""
    return {name: choice for call in calls for name, choice in call.decisions.items()}


def decided(name: str, choice: Decision) -> Decision:
    """Record a choice that the running factory has made from its data, and return it.

    Inside `keeping`, the earlier choice is returned instead. Use this for whatever gives a parameter its meaning, such
    as the row to which a variance refers, so that its draws remain valid on longer data. `choice` must be plain data,
    and the factory's model must enclose this call.
    """
    name = pm.modelcontext(None).name_for(name)
    choice = (_KEPT.get() or {}).get(name, choice)
    if call := current_call():
        call.decisions[name] = choice
    return choice


def restate(arguments: Mapping[str, Any]) -> None:
    """Store these `arguments` of the running factory in place of those that it was given, which mean the same."""
    if call := current_call():
        call.restated.update(arguments)


@contextlib.contextmanager
def keeping(decisions: Mapping[str, Any]) -> Iterator[None]:
    """Make a factory repeat these earlier `decisions`, in a `with` block."""
    token = _KEPT.set(decisions)
    try:
        yield
    finally:
        _KEPT.reset(token)


def _copied(value: Any, name: str) -> Any:
    """Copy an argument, which its owner may change later. A table of any library becomes an `Unpacked` of floats."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, np.ndarray) or (isinstance(value, pd.Series) and _has_plain_numbers(value)):
        return value.copy()
    if type(value) in (list, tuple):
        return type(value)(np.array(entry) if _is_array(entry) else _copied(entry, name) for entry in value)
    if isinstance(value, Mapping):
        return {key: np.array(entry) if _is_array(entry) else _copied(entry, name) for key, entry in value.items()}
    if isinstance(value, pd.Index) or not (_is_array(value) or _is_table(value)):
        return value
    try:
        frame = as_frame(value, name)
        table = frame.numbers(name)
    except (TypeError, ValueError):  # it holds labels, or has other than one or two axes
        return np.array(value)
    data = pd.DataFrame(table.values, frame.data.index, frame.data.columns)
    return Unpacked(data, frame.indexed, frame.named, frame.ndim)


def _has_plain_numbers(series: pd.Series) -> bool:
    return isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"


def _is_array(value: Any) -> bool:
    return hasattr(value, "__array__") and hasattr(value, "__len__") and not hasattr(value, "owner")


def _is_table(value: Any) -> bool:
    wrapped = nw.from_native(value, allow_series=True, pass_through=True)
    return isinstance(value, xr.Dataset) or isinstance(wrapped, nw.Series | nw.DataFrame | nw.LazyFrame)


def _with_shared_index(arguments: dict[str, Any]) -> dict[str, Any]:
    """Convert each `Unpacked` to pandas or NumPy. One that has only column names takes the rows' labels from y or X."""
    indexes = [
        value.index if isinstance(value, pd.Series) else value.data.index
        for value in map(arguments.get, ("y", "X"))
        if isinstance(value, pd.Series) or (isinstance(value, Unpacked) and value.indexed)
    ]

    def packed(value: Unpacked) -> Any:
        data = value.data
        if not value.indexed and indexes and len(indexes[0]) == len(data):
            data = data.set_axis(indexes[0])
        data = data.iloc[:, 0].rename(data.columns[0] if value.named else None) if value.ndim == 1 else data
        return data if value.indexed or value.named else data.to_numpy()

    return {key: packed(value) if isinstance(value, Unpacked) else value for key, value in arguments.items()}
