"""Find the values that a new vintage of data adds to a model's, revises or withdraws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.containers import as_frame
from pymc_latent.data.notices import warn
from pymc_latent.data.table import Table
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.results.nowcasting.published import Published, places_of
from pymc_latent.results.updating.rows import with_rows
from pymc_latent.storing.calls import RepeatableCall

_UNCHANGED = 1e-12  # of a series' largest value; growth rates that are computed again may differ by so much


@dataclass(frozen=True, eq=False)
class Changes:
    """The places (`rows`, `columns`) at which a vintage differs from the table `source`, and the labels of those rows.

    `old` is NaN for a value that is new, and `new` for one that is withdrawn.
    """

    source: Published
    rows: Ids
    columns: Ids
    labels: pd.Index
    old: Floats
    new: Floats

    def __getitem__(self, keep: Mask) -> "Changes":
        rows, columns = self.rows[keep], self.columns[keep]
        return Changes(self.source, rows, columns, self.labels[keep], self.old[keep], self.new[keep])

    def describe(self, mask: Mask) -> str:
        """Name the first of the values that `mask` marks, for a message."""
        first = int(mask.argmax())
        return f"{self.source.labels.tolist()[self.columns[first]]!r} at {self.labels[first]}"


def read_vintage(tables: Sequence[Published], y: Any) -> list[Changes]:
    """Match the rows `y` to each of the `tables` as `update` does, and return the changes."""
    return [_changes(source, parts) for source, parts in _by_table(tables, y).items()]


def _by_table(tables: Sequence[Published], y: Any) -> dict[Published, list[Any]]:
    """Divide `y` among the tables, by the names of variables or factories, or else by those of the series."""
    found: dict[Published, list[Any]] = {each: [] for each in tables}
    named = {name: each for each in tables for name in (each.name, each.name.removesuffix("::y"))}
    is_by_variable = isinstance(y, Mapping) and y and all(key in named for key in y)
    if is_by_variable and (len(tables) > 1 or not tables[0].labels.isin(list(y)).any()):
        return found | {named[key]: _frames(rows) for key, rows in y.items()}
    if len(tables) == 1:
        return {tables[0]: _frames(y)}
    for part in [pd.Series(rows).rename(key) for key, rows in y.items()] if isinstance(y, Mapping) else _frames(y):
        frame = as_frame(part, "y").data
        for name in frame.columns:
            if len(places := list(places_of(tables, name))) == 1:
                ((source, column),) = places
                found[source].append(frame[[name]].set_axis(source.labels[[column]], axis=1))
            elif places or not any(True for other in frame.columns for _ in places_of(tables, other)):
                raise ValueError(
                    f"The column {name!r} of y does not name one series. Pass y as a dict by the observed variables "
                    f"{[each.name for each in tables]}."
                )
            else:
                warn(f"The column {name!r} of y is not among the model's series, and is left out.")
    return found


def _frames(y: Any) -> list[Any]:
    """Return the parts of `y` that have rows: each frame of a list of them, or else `y` itself."""
    is_list = isinstance(y, list | tuple) and all(isinstance(each, pd.Series) or hasattr(each, "columns") for each in y)
    parts = list(y) if is_list else [] if y is None or (isinstance(y, Mapping) and not y) else [y]
    return [each for each in parts if not getattr(each, "empty", False)]


def _changes(source: Published, parts: list[Any]) -> Changes:
    past, call = source.table, _call_on(source)
    for rows in [parts] if len(parts) > 1 and call.arguments["aggregate"] is not None else parts:
        call = with_rows(call, {"y": rows}, keeps_parameters=True)
    merged = pd.DataFrame(call.arguments["y"])
    if not merged.index[: len(past)].equals(past.rows):
        raise ValueError(
            f"The new row {merged.index[~merged.index.isin(past.rows)][0]} lies between two rows of the data, and "
            "changes the time between them. Use `update` for it."
        )
    new, old = merged.to_numpy(), np.full(merged.shape, np.nan)
    old[: len(past)] = past.values
    tolerance = _UNCHANGED * np.abs(np.nan_to_num(old)).max(axis=0)
    rows, columns = np.nonzero((np.isnan(old) != np.isnan(new)) | (abs(new - old) > tolerance))
    changes = Changes(source, rows, columns, merged.index[rows], old[rows, columns], new[rows, columns])
    if (is_infinite := np.isinf(changes.new)).any():
        raise ValueError(f"y is infinite for {changes.describe(is_infinite)}. Make it NaN if it is missing.")
    if (is_lag := (rows < source.lead) & np.isnan(changes.old + changes.new)).any():
        raise ValueError(
            f"y adds or withdraws {changes.describe(is_lag)}, among the first {source.lead} rows, which the model "
            "takes as given. Leave those rows out of y, or use `update`."
        )
    return changes


def _call_on(source: Published) -> RepeatableCall:
    """Return a factory's call that has nothing but this table, to which `with_rows` can add rows."""
    table: Table = source.table
    y: Any = pd.DataFrame(table.values, table.index, table.columns)
    if table.values.shape[1] == 1:
        y = y.iloc[:, 0].rename(source.labels[0])
    if table.index is None and table.columns is None:
        y = y.to_numpy()
    rebuild = source.call.rebuild if source.call else None
    return RepeatableCall(
        "", {"y": y, "aggregate": rebuild.arguments.get("aggregate") if rebuild else None}, {}, "time"
    )
