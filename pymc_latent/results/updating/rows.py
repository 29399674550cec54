"""Adds new and revised rows to the arguments with which a factory was called."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data._mixed.reading import is_frame_list
from pymc_latent.data.columns import as_one_row, has_columns, select_columns
from pymc_latent.data.containers import Unpacked, as_frame, count_axes, read_array
from pymc_latent.data.labels import are_positions, is_dated
from pymc_latent.data.notices import collected_warnings, warn
from pymc_latent.data.reading import with_checked_index
from pymc_latent.data.table import Array, Table
from pymc_latent.results.updating.frequencies import on_fitted_rows
from pymc_latent.results.updating.labels import are_times, following, joined, read_labels, skipped, warn_of_long_gap
from pymc_latent.storing.calls import RepeatableCall

BY_ROW = ("X", "exposure", "trials", "lower", "upper", "F", "G")  # the arguments that may have a row for each of y's
_MATRICES = ("F", "G")
_UNSTATED = {"exposure": 1.0, "trials": 1.0, "lower": 0.0, "upper": np.inf}  # the factories' defaults
_NO_LIMIT = {"lower": -np.inf, "upper": np.inf}
_FEWEST_REPEATED = 5  # rows; fewer may equal the data's by chance


@dataclass(frozen=True, eq=False)
class _Argument:
    """A factory's argument as a `table` (n, k), with the `shape` that one row had."""

    name: str
    table: Table
    shape: tuple[int, ...]

    @staticmethod
    def of(name: str, value: Any) -> "_Argument":
        if count_axes(value) > 2:
            array = read_array(value, name)
            return _Argument(name, Table(array.reshape(len(array), -1)), array.shape[1:])
        frame = as_frame(value, name)
        return _Argument(name, frame.numbers(name), frame.data.shape[1:] if frame.ndim == 2 else ())

    @property
    def width(self) -> int:
        return self.table.values.shape[1]

    def packed(self, values: Array, rows: pd.Index, is_labelled: bool) -> Any:
        """Return the argument's `values` (rows, k) in its own form, with the labels `rows` if it `is_labelled`."""
        columns = self.table.columns
        if not is_labelled or len(self.shape) > 1 or (self.name != "y" and self.table.index is None):
            return values.reshape(len(rows), *self.shape)
        if not self.shape:
            return pd.Series(values[:, 0], rows, name=None if columns is None else columns[0])
        return pd.DataFrame(values, rows, columns)


def with_rows(call: RepeatableCall, new: Mapping[str, Any], keeps_parameters: bool = False) -> RepeatableCall:
    """Return a factory's call with rows added to its data, or revised. `new` holds them by the arguments' names.

    A series that `keeps_parameters` must keep its first row, from which a season's phase or a trend may count.
    """
    y, ordered = _Argument.of("y", call.arguments["y"]), not call.is_cross_section
    if call.arguments.get("aggregate") is not None and "y" in new:
        frames = [_unpacked(each, y) for each in (new["y"] if is_frame_list(new["y"]) else [new["y"]])]
        new = new if (aligned := on_fitted_rows(call, frames)) is None else {**new, "y": aligned}
    others = _others(call, len(y.table), new)
    index = next((each.table.index for each in (y, *others) if each.table.index is not None), None)
    with collected_warnings():  # the factory gives them
        past = with_checked_index(replace(y.table, index=index), "y", ordered=ordered, strict=False).rows

    news = {each.name: _read_new(new[each.name], each, past, ordered) for each in (y, *others) if each.name in new}
    labels = _labels_of_y(news, y, past, ordered)
    rows = joined(past, labels, ordered)
    if keeps_parameters and ordered and rows[0] != past[0]:
        raise ValueError(
            f"The new row {rows[0]} comes before the data's first, to which parameters may refer. Use `refit=True`."
        )
    # A seasonal model adds the skipped dates itself, on the calendar that its period implies.
    absent = skipped(past, rows) if ordered and are_times(past) else rows[:0]
    if ordered and are_times(past) and not len(absent) and not call.is_seasonal:
        warn_of_long_gap(past, rows)
    absent = absent[:0] if call.is_seasonal and is_dated(past) else absent
    rows = joined(past, labels.append(absent), ordered) if len(absent) else rows
    old_places = np.arange(len(past)) if past.equals(rows[: len(past)]) else rows.get_indexer(past)

    arguments, is_labelled = dict(call.arguments), index is not None or not are_positions(rows)
    for each in (y, *others):
        values = np.full((len(rows), each.width), np.nan)
        values[old_places] = each.table.values
        known = np.isin(np.arange(len(rows)), old_places)
        if each.name in news:
            known[_write(values, news[each.name], each, labels, rows, past)] = True
        if each is not y and not known.all():
            _fill_constant(values, known, each, call, rows)
        arguments[each.name] = each.packed(values, rows, is_labelled)
    if len(absent):
        warn(f"The new rows skip {len(absent)} of the data's times, first {absent[0]}. y is taken as missing there.")
    return replace(call, arguments=arguments)


def _others(call: RepeatableCall, n: int, new: Mapping[str, Any]) -> list[_Argument]:
    """Return the arguments other than y that have a row for each of its `n`. A constant counts if it has `new` rows."""
    found = []
    for name in BY_ROW:
        if _has_rows(value := call.arguments.get(name), n):
            found.append(_Argument.of(name, value))
        elif name in new and name in _UNSTATED and np.isscalar(constant := _constant(call, name)):
            found.append(_Argument.of(name, np.full(n, constant)))
        elif name in new:
            raise ValueError(f"New rows of {name} were given, but the model was built without rows of {name}.")
    return [each for each in found if each.width]


def _has_rows(value: Any, n: int) -> bool:
    is_data = isinstance(value, list | tuple | np.ndarray | pd.Series | pd.DataFrame)
    return is_data and getattr(value, "ndim", 1) > 0 and len(value) == n


def _constant(call: RepeatableCall, name: str) -> Any:
    value = call.arguments.get(name, _UNSTATED[name])
    return _NO_LIMIT.get(name, _UNSTATED[name]) if value is None else value


def _fill_constant(values: Array, known: Any, argument: _Argument, call: RepeatableCall, rows: pd.Index) -> None:
    """Fill the rows of `values` that are not `known` with the argument's constant. Raise if it had rows instead."""
    name = argument.name
    if name in _UNSTATED and np.isscalar(constant := _constant(call, name)):
        values[~known] = constant
        return
    way = "X" if name == "X" else f"`{name}=`"
    raise ValueError(
        f"{name} has no row for {rows[~known][0]}, and the model needs one for each row of y, skipped ones too. Pass "
        f"them as {way}."
    )


def _read_new(value: Any, argument: _Argument, past: pd.Index, ordered: bool) -> Table:
    """Read the new rows of an argument. The table's `columns` are positions among the argument's own."""
    name, everything = argument.name, pd.RangeIndex(argument.width)
    if len(argument.shape) > 1:
        array = read_array(value, name)
        if array.shape[-len(argument.shape) :] != argument.shape:
            raise ValueError(f"Each new row of {name} must have shape {argument.shape}, but they have {array.shape}.")
        return Table(array.reshape(-1, argument.width), None, everything)
    frame, wanted = _unpacked(value, argument), argument.table.columns
    if name == "y" and argument.width > 1 and frame.named and wanted is not None:
        frame, columns = _some_series(frame, wanted)
    else:
        is_any_name = not argument.shape and name != "X" and frame.data.shape[1] == 1
        if is_any_name and name == "y" and frame.named and wanted is not None:
            _warn_of_other_name(frame.data.columns[0], wanted[0])
        is_unnamed = wanted is None or (name in _MATRICES and are_positions(frame.data.columns))
        frame, columns = (
            frame if is_any_name else select_columns(frame, None if is_unnamed else wanted, name),
            everything,
        )
    table = frame.numbers(name)
    if len(table) and table.values.shape[1] != len(columns):
        raise ValueError(f"The new rows of {name} have {table.values.shape[1]} columns, but it has {len(columns)}.")
    values = table.values.reshape(len(table), len(columns))
    return Table(values, read_labels(table.index, past, name, ordered), columns)


def _warn_of_other_name(given: Any, fitted: Any) -> None:
    if isinstance(given, str) and isinstance(fitted, str) and fitted not in (given, "y"):
        warn(f"The new rows are named {given!r}, and are added to the series {fitted!r}. Check that they belong to it.")


def _unpacked(value: Any, argument: _Argument) -> Unpacked:
    """Convert new rows in any form to a frame. One row may be a number, a series or a dict by column."""
    name, wanted = argument.name, argument.table.columns
    if isinstance(value, Mapping):
        has_columns_as_keys = argument.width > 1 or (wanted is not None and str(wanted[0]) in map(str, value))
        if not has_columns_as_keys:  # the keys label the rows of one column
            return as_frame(pd.Series(value), name)
        data = pd.DataFrame(dict(value) if any(count_axes(entry) for entry in value.values()) else [value])
        frame = as_frame(data, name)
        return replace(frame, indexed=not are_positions(frame.data.index), ndim=2)
    frame = as_frame([value] if value is pd.NA or count_axes(value) == 0 else value, name)
    is_dated_column = is_dated(frame.data.index) and frame.named and wanted is not None
    if not len(frame.data) or (is_dated_column and str(frame.data.columns[0]) in argument.table.column_labels.map(str)):
        return frame
    if frame.ndim == 1 and frame.indexed and wanted is not None and name == "y" and argument.width > 1:
        labels = frame.data.index
        if labels.map(str).isin(wanted.map(str)).any():  # a row, which may lack some series
            return Unpacked(frame.data.T, indexed=frame.named, named=True)
    return as_one_row(frame, wanted, argument.width)


def _some_series(frame: Unpacked, wanted: pd.Index) -> tuple[Unpacked, pd.Index]:
    """Return the columns of new rows that are among the series `wanted`, and their positions among those."""
    places = wanted.map(str).get_indexer(frame.data.columns.map(str))
    if (places < 0).any():
        stranger = frame.data.columns[places.argmin()]
        if not has_columns(frame, wanted):
            raise ValueError(f"y has the new column {stranger!r}, but the model's series are {wanted.tolist()}.")
        warn(f"The column {stranger!r} of y is not among the model's series, and is left out. To add it, fit anew.")
    return replace(frame, data=frame.data.loc[:, places >= 0]), pd.Index(places[places >= 0])


def _labels_of_y(news: Mapping[str, Table], y: _Argument, past: pd.Index, ordered: bool) -> pd.Index:
    """Return the labels of the new rows of y: their own, those of as many rows beside them, or the next ones."""
    if (new := news.get("y")) is None:
        return past[:0]
    if new.index is not None:
        return new.index
    for other in news.values():
        if other.index is not None and len(other) == len(new):
            return other.index
    old = y.table.values[:, new.columns]
    if (
        len(old) >= _FEWEST_REPEATED
        and np.array_equal(old, new.values[: len(old)], equal_nan=True)
        and np.ptp(old) != 0
    ):
        raise ValueError(
            f"The new rows of y have no labels, so they would be appended, but they begin with the {len(old)} rows "
            f"that were fitted. Pass only the rows after those, as `y[{len(old)}:]`."
        )
    return following(past, len(new), ordered)


def _write(values: Array, new: Table, argument: _Argument, labels: pd.Index, rows: pd.Index, past: pd.Index) -> Any:
    """Write an argument's `new` rows into `values`, which has the labels `rows`. Return their positions.

    Rows without labels go with those of y, which are `labels`. Rows beyond the data, such as future regressors, are
    left out.
    """
    name, own, entries = argument.name, new.index, new.values
    if own is None and len(new) == len(rows) != len(labels):
        places = np.arange(len(rows))
    else:
        own = own if own is not None else _unlabelled(new, name, labels, past)
        if not rows.is_unique and own.isin(past).any():
            raise ValueError(f"The data's labels repeat, so the new row {own[own.isin(past)][0]} cannot be matched.")
        first = 0 if rows.is_unique else len(past)
        places = rows[first:].get_indexer(own)
        entries = np.broadcast_to(entries, (len(own), entries.shape[1]))[places >= 0]
        places = first + places[places >= 0]
        if len(own) and not len(places):
            raise ValueError(f"No new row of {name} belongs to a row of y: the first has the label {own[0]}.")
    cells = np.ix_(places, new.column_labels)
    if name == "y" and (erased := np.isnan(entries) & ~np.isnan(values[cells])).any():
        warn(
            f"The new rows make {erased.sum()} observed values of y missing, first at "
            f"{rows[places[erased.any(axis=1)][0]]}. To keep a value, leave its row or its column out."
        )
    values[cells] = entries
    return places


def _unlabelled(new: Table, name: str, labels: pd.Index, past: pd.Index) -> pd.Index:
    """Return the labels of unlabelled rows of an argument: those of y's new rows, or of the ones among them added."""
    added = labels[~labels.isin(past)]
    if len(new) == len(labels):
        return labels
    if len(new) == len(added) or (len(new) == 1 and name in _UNSTATED and len(added)):
        return added
    raise ValueError(f"y has {len(labels)} new rows but {name} has {len(new)}, and no labels by which to match them.")
