"""Finds the rows of fitted mixed-frequency data to which new dated values belong, for updates and scenarios."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data._mixed.aggregation import Aggregation
from pymc_latent.data._mixed.reading import with_periods_for_years
from pymc_latent.data._mixed.rows import Positions, RowCalendar, wall_times
from pymc_latent.data.table import Table
from pymc_latent.data.times import date_readings, plain_labels, read_times


def with_dates(table: Table, fitted: Table, name: str) -> Table | None:
    """Return new rows in the order of their dates, or None if they have no dates or their columns no names."""
    table = with_periods_for_years(table)
    if table.index is None or (table.columns is None and table.values.shape[1] != fitted.values.shape[1]):
        return None
    labels = plain_labels(table.index, name)
    if len(readings := date_readings(labels)) > 1:
        readings = [read_times(labels, name)]
    if wall_times(dates := readings[0] if readings else labels) is None:
        return None
    if dates.hasnans:
        raise ValueError(f"The new rows of {name} have no label at position {dates.isna().argmax()}.")
    if getattr(dates, "tz", None) is not None and getattr(fitted.index, "tz", None) is not None:
        dates = dates.tz_convert(fitted.rows.tz)
    order = dates.argsort()
    return Table(table.values[order], dates[order], fitted.column_labels if table.columns is None else table.columns)


def last_rows(label: Any, dates: pd.Index, aggregation: Aggregation, calendar: RowCalendar) -> Positions:
    """Return the position of the last row of the period that each of a series' new `dates` names."""
    require_length(label, dates, aggregation.period, calendar)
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


def require_length(label: Any, dates: pd.Index, rows: int, calendar: RowCalendar) -> None:
    """Raise a ValueError if `dates` are periods that are neither rows nor the series' own periods of `rows` rows."""
    if isinstance(dates, pd.PeriodIndex) and (wrong := ~np.isin(_lengths(dates, calendar), (0, 1, rows))).any():
        own = f"a value for every {rows} rows" if rows > 1 else "a value in every row"
        raise ValueError(f"The new period {dates[wrong.argmax()]} has the wrong length for {label!r}, which has {own}.")
