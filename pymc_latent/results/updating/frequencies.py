"""Puts new values of mixed frequencies on the rows of the data that were fitted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data._mixed.new_values import last_rows, require_length, with_dates
from pymc_latent.data._mixed.reading import read_mixed, rows_of
from pymc_latent.data._mixed.rows import RowCalendar
from pymc_latent.data.containers import Unpacked
from pymc_latent.data.notices import collected_warnings
from pymc_latent.storing.calls import RepeatableCall


def on_fitted_rows(call: RepeatableCall, frames: Sequence[Unpacked]) -> pd.DataFrame | None:
    """Return the rows of a mixed-frequency model's `y` that the new `frames` touch, with their values written in.

    A value of an aggregated series goes to the last row of the period that holds its date, and NaN there erases
    nothing. The result is None for one frame without dates, which is matched as in any other model.
    """
    with collected_warnings():  # the factory gives them
        fitted = read_mixed(call.arguments["y"], call.arguments["aggregate"])
    calendar, series = RowCalendar(fitted.y.rows), {str(label): label for label in fitted.y.column_labels}
    tables = [with_dates(frame.numbers("y"), fitted.y, "y") for frame in frames if len(frame.data)]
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
                rows = last_rows(label, table.rows[seen], aggregation, calendar)
                new[label] = pd.Series(values[seen], rows)
                touched += [np.maximum(rows - back, np.minimum(rows, 0)) for back in range(aggregation.period)]
            else:
                require_length(label, table.rows, 1, calendar)
                touched.append(rows := rows_of(replace(table, columns=pd.Index([label])), calendar, is_apart=False))
                new[label] = pd.Series(values, rows)
    rows = np.unique(np.concatenate(touched))
    merged = pd.DataFrame(fitted.y.values, columns=fitted.y.column_labels).reindex(rows, columns=list(new))
    for label, column in new.items():
        merged.loc[column.index, label] = column
    first, last = rows.min(initial=0), rows.max(initial=0)
    return merged.set_axis(calendar.labels(first, last + 1)[rows - first])
