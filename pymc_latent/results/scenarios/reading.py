"""Read the future values that a user fixes with `given=`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.arguments import plain
from pymc_latent.data.containers import as_frame, count_axes, read_table
from pymc_latent.data.labels import are_positions, as_index, is_numeric, may_be_row_numbers
from pymc_latent.data.reading import check_no_infinity
from pymc_latent.graph.expression import Floats
from pymc_latent.models._scope import recorded_calls
from pymc_latent.results.linear.series import ObservedSeries, joined_labels
from pymc_latent.results.scenarios.aggregated import AggregatedSeries, aggregated_columns, split_dated
from pymc_latent.results.time.dynamics import Dynamics


def read_scenario(
    given: Any, series: Sequence[ObservedSeries], dynamics: Dynamics
) -> tuple[list[Floats], list[pd.Index]]:
    """Read the future values on which a forecast is conditioned.

    Return an array (steps, entries) for each of the `series`, with NaN for free entries, and the row indexes that the
    user supplied. Each index must begin at the first step, and the caller checks its dates against the forecast's.
    """
    labels, steps, past = joined_labels(series), dynamics.future.steps, series[0].rows
    if len(labels) == 1:
        given = _named(given, series[0].name, dynamics.model)
    whole = {}
    if isinstance(given, Mapping):  # a key may name a variable with several series
        whole = {each: given[each.name] for each in series if each.name in given and each.name not in labels}
        given = {key: value for key, value in given.items() if all(key != each.name for each in whole)}
    columns = {each: aggregated_columns(each, dynamics.model, steps) for each in series}
    values, indexes = _read_values(given, labels, [column for own in columns.values() for column in own], past, steps)
    parts = np.split(values, np.cumsum([len(each.labels) for each in series])[:-1], axis=1)
    for each, part in zip(series, parts, strict=True):
        if each in whole:
            own, more = _read_values(whole[each], each.labels, columns[each], each.rows, steps)
            if (~np.isnan(own) & ~np.isnan(part)).any():
                raise ValueError(f"`given` fixes a value of {each.name!r} twice.")
            part[:], indexes = np.where(np.isnan(own), part, own), indexes + more
    return parts, indexes


def _named(given: Any, name: str, model: Any) -> Any:
    """Put the values for a model's only series under its variable's `name`, which the name of the data may replace."""
    calls = [call.rebuild for call in recorded_calls(model) if call.name_for("y") == name and call.rebuild]
    data = [call.arguments["y"] for call in calls]
    aliases = [each.name if isinstance(each, pd.Series) else each.columns[0] for each in data if hasattr(each, "iloc")]
    if isinstance(given, Mapping):
        return {name if key in aliases else key: value for key, value in given.items()}
    if count_axes(given) < 2:
        return {name: given}
    frame = as_frame(given, "given")
    return frame.data.rename(columns=dict.fromkeys(aliases, name)) if frame.named and frame.indexed else given


def _read_values(
    given: Any, series: pd.Index, columns: Sequence[AggregatedSeries | None], past: pd.Index, steps: int
) -> tuple[Floats, list[pd.Index]]:
    """Read values for the `series` into an array (steps, series), and return it with the indexes of their rows.

    `columns` describes each series that is aggregated. Its dates name periods, and are not among those indexes.
    """
    aggregated = {label: column for label, column in zip(series, columns, strict=True) if column}
    if isinstance(given, pd.Series) and given.name in series:
        given = given.to_frame()
    elif isinstance(given, pd.Series) and given.index.inferred_type == "string" and given.index.isin(series).all():
        given = given.to_frame().T.infer_objects()  # one row
    values, indexes = np.full((steps, len(series)), np.nan), []
    for part in _frames(given, aggregated, steps) if isinstance(given, Mapping) else [given]:
        table = as_frame(part, "given").numbers("given")
        check_no_infinity(table, "given")
        labels = series if table.columns is None and table.values.shape[1] == len(series) else table.columns
        if isinstance(part, pd.DataFrame) and part.columns.isin(series).all():
            labels = part.columns
        if labels is None or series.get_indexer(labels).min(initial=0) < 0:
            raise ValueError(f"`given` must have columns named among {series.tolist()}, or one for each of them.")
        dated, table = split_dated(replace(table, columns=labels), aggregated)
        for label, column in dated.items():
            values[:, series.get_loc(label)] = column
        if len(table) > steps:
            raise ValueError(f"`given` has {len(table)} rows, but the forecast has {steps} steps.")
        values[: len(table), series.get_indexer(table.column_labels)] = table.values
        if table.index is not None and len(table):
            _check_numbered_rows(table.index, past, steps)
            indexes.append(table.index)
    for label, each in aggregated.items():
        each.require_at_ends(values[:, series.get_loc(label)])
    return values, indexes


def _frames(given: Mapping[Any, Any], aggregated: Mapping[Any, AggregatedSeries], steps: int) -> list[pd.DataFrame]:
    """Convert a forecast's conditioning values from a dict of series into data frames.

    Series with different kinds of index, such as dates and step numbers, cannot be aligned with each other, so each
    kind gets its own data frame. So does each series that is `aggregated`.
    """
    by_kind: dict[Any, dict[Any, pd.Series]] = {}
    for name, value in given.items():
        if isinstance(value, Mapping):
            value = pd.Series(value)
        table = read_table([plain(value)] * steps if count_axes(value) == 0 else value, f"given[{name!r}]")
        if table.values.shape[1] != 1:
            raise ValueError(f"given[{name!r}] must be a number or one column, but it has {table.values.shape[1]}.")
        rows = as_index(table.rows)
        if rows.has_duplicates:
            raise ValueError(f"given[{name!r}] has the label {rows[rows.duplicated()][0]} twice.")
        column, kind = table.values[:, 0], _kind(rows, steps)
        if name in aggregated:
            kind = aggregated[name]
            column = kind.in_every_period(column[0]) if count_axes(value) == 0 else column
        by_kind.setdefault(kind, {})[name] = pd.Series(column, rows)
    return [pd.DataFrame(columns) for columns in by_kind.values()]


def _kind(rows: pd.Index, steps: int) -> Any:
    if isinstance(rows, pd.DatetimeIndex):
        return "dates" if rows.tz is None else "zoned dates"
    if is_numeric(rows):
        return "steps" if rows.isin(range(steps)).all() else "numbers"
    return rows.dtype


def _check_numbered_rows(rows: pd.Index, past: pd.Index, steps: int) -> None:
    """Raise a ValueError if the numeric index of a forecast's conditioning values seems to skip steps.

    Values with a numeric index are assigned by position to the first forecast steps, so an index such as [2, 4] would
    be silently misread. `rows` is that index, and `past` is the index of the fitted data.
    """
    if not is_numeric(rows) or are_positions(rows) or are_positions(rows - 1):
        return
    later = rows - past[-1] - 1 if may_be_row_numbers(past) else rows
    skips = not are_positions(later) and (rows.isin(range(steps + 1)).all() or later.isin(range(steps)).all())
    is_finer = isinstance(past, pd.DatetimeIndex | pd.PeriodIndex) and past.year.has_duplicates
    if skips or (is_finer and rows[0] - past[-1].year in (0, 1)):
        raise ValueError(
            f"The rows of `given` must be the first of the forecast, one for each step, but they are labelled "
            f"{rows.tolist()}. Put NaN in those that are free, or pass lists to go by position."
        )
