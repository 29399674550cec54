"""Put a scenario's values for an aggregated series, such as quarterly GDP, at the steps where its periods end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data._mixed.aggregation import Aggregation
from pymc_latent.data._mixed.new_values import last_rows, with_dates
from pymc_latent.data._mixed.rows import RowCalendar, wall_times
from pymc_latent.data.table import Table
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Mask
from pymc_latent.models._scope import recorded_calls
from pymc_latent.results.linear.series import ObservedSeries


@dataclass(frozen=True, eq=False)
class AggregatedSeries:
    """The column `label` of the data `fitted`, which is seen once in each period, over a forecast of `steps` rows."""

    label: Any
    aggregation: Aggregation
    fitted: Table
    steps: int

    @property
    def _first_end(self) -> int:
        """The position among the steps at which the first period ends."""
        return int(self.aggregation.last_row(len(self.fitted))) - len(self.fitted)

    @property
    def _is_end(self) -> Mask:
        return np.arange(self.steps) % self.aggregation.period == self._first_end

    def in_every_period(self, value: float) -> Floats:
        """Return an array (steps,) with `value` wherever a period ends, and NaN elsewhere."""
        if not np.isnan(value):
            self._require_steps(self._first_end)
        return np.where(self._is_end, value, np.nan)

    def by_date(self, values: Floats, dates: pd.Index) -> Floats:
        """Return an array (steps,) with each of the `values` at the end of the period that holds its date."""
        result, is_fixed = np.full(self.steps, np.nan), ~np.isnan(values)
        if not is_fixed.any():
            return result
        ends = last_rows(self.label, dates[is_fixed], self.aggregation, RowCalendar(self.fitted.rows))
        places = ends - len(self.fitted)
        if places[0] < 0:
            raise ValueError(
                f"`given` fixes {self.label!r} at {dates[is_fixed][0]}, but that period ends within the data, which "
                f"run to {self.fitted.rows[-1]}. Add the value to them with `update`."
            )
        self._require_steps(places[-1])
        result[places] = values[is_fixed]
        return result

    def require_at_ends(self, values: Floats) -> None:
        """Raise a ValueError if `values` (steps,) fixes the series at a step where no period ends."""
        if (is_inside := ~np.isnan(values) & ~self._is_end).any():
            first, period = self._first_end + 1, self.aggregation.period
            raise ValueError(
                f"`given` fixes {self.label!r} at step {is_inside.argmax() + 1}, where none of its periods ends. They "
                f"end at steps {first}, {first + period} and so on. Put NaN at the other steps, or pass a series with "
                "a date or a period for each value."
            )

    def _require_steps(self, place: int) -> None:
        if place >= self.steps:
            raise ValueError(
                f"`given` fixes {self.label!r} in a period that ends at step {place + 1}, but the forecast has "
                f"{self.steps} steps. Raise `steps`."
            )


def aggregated_columns(series: ObservedSeries, model: Any, steps: int) -> list[AggregatedSeries | None]:
    """Return the description of each entry of an observed variable that is aggregated, and None for the others."""
    for call in (call for call in recorded_calls(model) if call.name_for("y") == series.name and call.aggregations):
        return [
            AggregatedSeries(label, call.aggregations[label], call.y, steps) if label in call.aggregations else None
            for label in call.y.column_labels
        ]
    return [None] * len(series.labels)


def split_dated(table: Table, aggregated: Mapping[Any, AggregatedSeries]) -> tuple[dict[Any, Floats], Table]:
    """Return the values (steps,) of a dated table's `aggregated` columns, by label, and the rest of the table.

    The rest has no rows that only served to date those values. A table without dates is all left in the rest.
    """
    is_aggregated = table.column_labels.isin(list(aggregated))
    if not is_aggregated.any() or not len(table):
        return {}, table
    fitted = aggregated[table.column_labels[is_aggregated][0]].fitted
    calendar = RowCalendar(fitted.rows)
    if not calendar.is_dated or (dated := with_dates(table, fitted, "given")) is None:
        return {}, table
    columns = zip(dated.column_labels[is_aggregated], dated.values.T[is_aggregated], strict=True)
    placed = {label: aggregated[label].by_date(values, dated.rows) for label, values in columns}

    others, times = dated.values[:, ~is_aggregated], wall_times(dated.rows)
    assert times is not None
    has_value, rows = ~np.isnan(others).all(axis=1), calendar.positions(times)
    kept = has_value | ((rows >= len(fitted)) & (rows < rows[has_value].max(initial=0)))
    return placed, Table(others[kept], dated.rows[kept], dated.column_labels[~is_aggregated])
