"""Puts new values of mixed frequencies on the rows of the data that were fitted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data._mixed.aggregation import Aggregation
from pymc_latent.data._mixed.reading import read_mixed, rows_of, with_periods_for_years
from pymc_latent.data._mixed.rows import Positions, RowCalendar, wall_times
from pymc_latent.data.containers import Unpacked
from pymc_latent.data.notices import collected_warnings
from pymc_latent.data.table import Table
from pymc_latent.data.times import date_readings, plain_labels, read_times
from pymc_latent.storing.calls import RepeatableCall


def on_fitted_rows(call: RepeatableCall, frames: Sequence[Unpacked]) -> pd.DataFrame | None:
    """Return the rows of a mixed-frequency model's `y` that the new `frames` touch, with their values written in.

    A value of an aggregated series goes to the last row of the period that holds its date, and NaN there erases
    nothing. The result is None for one frame without dates, which is matched as in any other model.
    """
    with collected_warnings():  # the factory gives them
        fitted = read_mixed(call.arguments["y"], call.arguments["aggregate"])
    calendar, series = RowCalendar(fitted.y.rows), {str(label): label for label in fitted.y.column_labels}
    tables = [_dated(frame, fitted.y) for frame in frames if len(frame.data)]
    if not calendar.is_dated or None in tables:
        if len(frames) == 1:
            return None
        raise ValueError("To match a list of frames, each needs dates and named columns, and so do the data.")
    new: dict[Any, pd.Series] = {}  # by position
    touched = [np.zeros(0, np.int64)]
    for table in filter(None, tables):
        for name, values in zip(table.column_labels, table.values.T, strict=True):
            if (label := series.get(str(name), name)) in new:
                raise ValueError(f"The new rows of y have two columns named {name!r}.")
            if aggregation := fitted.aggregations.get(label):
                seen = ~np.isnan(values)
                rows = _last_rows(label, table.rows[seen], aggregation, calendar)
                new[label] = pd.Series(values[seen], rows)
                touched += [np.maximum(rows - back, np.minimum(rows, 0)) for back in range(aggregation.period)]
            else:
                _require_length(label, table.rows, 1, calendar)
                touched.append(rows := rows_of(replace(table, columns=pd.Index([label])), calendar, is_apart=False))
                new[label] = pd.Series(values, rows)
    rows = np.unique(np.concatenate(touched))
    merged = pd.DataFrame(fitted.y.values, columns=fitted.y.column_labels).reindex(rows, columns=list(new))
    for label, column in new.items():
        merged.loc[column.index, label] = column
    first, last = rows.min(initial=0), rows.max(initial=0)
    return merged.set_axis(calendar.labels(first, last + 1)[rows - first])


def _dated(frame: Unpacked, fitted: Table) -> Table | None:
    """Return new rows in the order of their dates, or None if they have no dates or their columns no names."""
    table = with_periods_for_years(frame.numbers("y"))
    if table.index is None or (table.columns is None and table.values.shape[1] != fitted.values.shape[1]):
        return None
    labels = plain_labels(table.index, "y")
    if len(readings := date_readings(labels)) > 1:
        readings = [read_times(labels, "y")]
    if wall_times(dates := readings[0] if readings else labels) is None:
        return None
    if dates.hasnans:
        raise ValueError(f"The new rows of y have no label at position {dates.isna().argmax()}.")
    if getattr(dates, "tz", None) is not None and getattr(fitted.index, "tz", None) is not None:
        dates = dates.tz_convert(fitted.rows.tz)
    order = dates.argsort()
    return Table(table.values[order], dates[order], fitted.column_labels if table.columns is None else table.columns)


def _last_rows(label: Any, dates: pd.Index, aggregation: Aggregation, calendar: RowCalendar) -> Positions:
    """Return the position of the last row of the period that each of a series' new `dates` names."""
    _require_length(label, dates, aggregation.period, calendar)
    times = dates.to_timestamp(how="end") if isinstance(dates, pd.PeriodIndex) else wall_times(dates)
    assert times is not None
    rows = calendar.positions(times)
    last: Positions = aggregation.last_row(rows)
    if (twice := np.diff(last) == 0).any():
        raise ValueError(
            f"The new rows have two values of {label!r} in one of its periods, at {dates[twice.argmax()]} and "
            f"{dates[twice.argmax() + 1]}. Keep one."
        )
    if isinstance(dates, pd.PeriodIndex) and (off := (rows != last) & (_lengths(dates, calendar) > 1)).any():
        raise ValueError(f"The new period {dates[off.argmax()]} of {label!r} does not end where its periods do.")
    return last


def _lengths(periods: pd.PeriodIndex, calendar: RowCalendar) -> Positions:
    last, before = (calendar.positions(each.to_timestamp(how="end")) for each in (periods, periods - 1))
    return last - before


def _require_length(label: Any, dates: pd.Index, rows: int, calendar: RowCalendar) -> None:
    """Raise a ValueError if `dates` are periods that are neither rows nor the series' own periods of `rows` rows."""
    if isinstance(dates, pd.PeriodIndex) and (wrong := ~np.isin(_lengths(dates, calendar), (0, 1, rows))).any():
        own = f"a value for every {rows} rows" if rows > 1 else "a value in every row"
        raise ValueError(f"The new period {dates[wrong.argmax()]} has the wrong length for {label!r}, which has {own}.")
