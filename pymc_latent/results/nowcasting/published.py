"""The tables of published values that a model observes over time, and the periods of each series in them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.future import Horizon
from pymc_latent.data.labels import as_index
from pymc_latent.data.table import Table
from pymc_latent.data.times import read_times
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.models._scope import FactoryCall, recorded_calls
from pymc_latent.results.filtering.axes import holds_times
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.shifted import by_time

_FEWEST_SPACED = 5  # published values; fewer may be evenly spaced by chance


@dataclass(frozen=True, eq=False)
class Published:
    """The published values of one observed variable, as a `table` (rows, series) with NaN for all others.

    The model's `tensor` holds those rows along `axis`, except the first `lead`, which are only lags. `call` is the
    record of the factory that declared it, if one did.
    """

    name: str
    tensor: Any
    axis: int
    table: Table
    lead: int
    call: FactoryCall | None = None

    @property
    def labels(self) -> pd.Index:
        """The names of the series. One that is alone and has no name takes the variable's."""
        is_unnamed = self.table.columns is None and self.table.values.shape[1] == 1
        return pd.Index([self.name]) if is_unnamed else self.table.column_labels

    def cells(self, entries: Expr, rows: Ids, columns: Ids) -> Expr:
        """Select some places of the table from the `entries` of the tensor, which may run on beyond the data."""
        return Expr(entries.graph, by_time(entries.ids, self.axis)[rows - self.lead, columns])

    def horizon(self, steps: int) -> Horizon:
        return Horizon(self.table.rows, "time", steps, period=self.call.period if self.call else None)

    def row_labels(self, rows: Ids) -> pd.Index:
        """Return the labels of some rows, which may lie beyond the data. Without a calendar, those are numbered."""
        labels, steps = self.table.rows, int(rows.max(initial=0)) + 1 - len(self.table)
        try:
            return (labels.append(self.horizon(steps).labels()) if steps > 0 else labels)[rows].rename("time")
        except ValueError:
            return pd.Index(rows, name="time")


@dataclass(frozen=True, eq=False)
class Unpublished:
    """The next unpublished periods of one `column` of a table: the `rows` in which they end, and their `labels`."""

    source: Published
    column: int
    rows: Ids
    labels: pd.Index


def published_tables(dynamics: Dynamics) -> list[Published]:
    """Return a table for each factory's `y`, and for each other observed variable that has an axis."""
    model, future = dynamics.model, dynamics.future
    calls, found = [call for call in recorded_calls(model) if call.name_for("y") in model.named_vars], []
    for call in (call for call in calls if not call.is_cross_section):
        tensor, y = model[call.name_for("y")], call.y
        table = Table(y.values.reshape(len(y), -1), y.index, y.columns if y.values.ndim > 1 else _own_name(call))
        found.append(Published(tensor.name, tensor, 0, table, len(y) - future.now.shape(tensor)[0], call))
    declared = {call.name_for(name) for call in calls for name in ("y", "y_observed", "y_equation")}
    observed = (variable for variable in dynamics.dists if variable not in model.free_RVs and variable.ndim)
    return found + [_written_by_hand(dynamics, variable) for variable in observed if variable.name not in declared]


def find_target(tables: Sequence[Published], series: Any, ahead: int) -> Unpublished:
    """Return the first `ahead` periods of a series after its last published value."""
    found = list(places_of(tables, series))
    if len(found) != 1:
        names = [name for each in tables for name in series_names(tables, each)]
        reason = "names several series" if found else "is not among the series that the model observes over time"
        raise ValueError(f"`series` is {series!r}, which {reason}. Choose one of {names}.")
    ((source, column),) = found
    published = np.flatnonzero(~np.isnan(source.table.values[:, column]))
    aggregation = source.call.aggregations.get(source.labels[column]) if source.call else None
    period = int(np.gcd.reduce(np.diff(published))) if published.size >= _FEWEST_SPACED else 1
    first = max(published[-1] + period if published.size else 0, source.lead)
    if aggregation:
        period, first = aggregation.period, aggregation.last_row(published.max(initial=-1) + 1)
    rows = first + period * np.arange(ahead)
    labels = source.row_labels(rows)
    if aggregation and aggregation.freq and isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        dates = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels.tz_localize(None)
        labels = dates.to_period(aggregation.freq)
    return Unpublished(source, column, rows, labels)


def series_names(tables: Sequence[Published], source: Published) -> list[Any]:
    """Return the names of a table's series. One that another table has too becomes `variable[name]`."""
    others = {str(label) for each in tables if each is not source for label in each.labels}
    return [f"{source.name}[{label}]" if str(label) in others else label for label in source.labels.tolist()]


def places_of(tables: Sequence[Published], series: Any) -> Iterator[tuple[Published, int]]:
    """Yield each table and column that has this name. A series that is alone also goes by its variable's name."""
    for each in tables:
        own = [each.name, each.name.removesuffix("::y")] if len(each.labels) == 1 else []
        for column, label in enumerate(each.labels):
            if str(series) in (str(label), f"{each.name}[{label}]", *own):
                yield each, column


def _own_name(call: FactoryCall) -> pd.Index | None:
    """Return the name that a factory's only series had in pandas, if any."""
    y = call.rebuild.arguments["y"] if call.rebuild else None
    if isinstance(y, pd.Series) and y.name is not None:
        return pd.Index([y.name])
    return y.columns if isinstance(y, pd.DataFrame) else None


def _written_by_hand(dynamics: Dynamics, variable: Any) -> Published:
    """Return the table of an observed variable. If it is the end of an array that holds its lags, that is the table."""
    model, now, response = dynamics.model, dynamics.future.now, dynamics.responses.get(variable)
    tensor = variable if response is None or response.mean is None else response.value
    entries, dims = now.expr(tensor), list(model.named_vars_to_dims.get(variable.name) or [None] * tensor.ndim)
    timed = [k for k, dim in enumerate(dims) if dim in dynamics.time_dims or (dim and holds_times(model, dim))]
    axis = timed[0] if timed else int(np.argmax(entries.shape))
    values: Floats = by_time(np.where(entries.known, entries.value, np.nan), axis)
    count = len(values)
    for data, own_axis in response.data.items() if response else ():
        whole, of_data = by_time(np.asarray(now(data), float), own_axis), model.named_vars_to_dims.get(data.name)
        is_alike = data.ndim == tensor.ndim and own_axis == axis and whole[-count:].shape == values.shape
        if is_alike and (np.isnan(values) | (whole[-count:] == values)).all():
            dims = [own or other for own, other in zip(dims, of_data or dims, strict=True)]
            own_dim = of_data[axis] if of_data else None
            if own_dim or not dims[axis]:  # or else the first rows would have no labels
                dims[axis], values = own_dim, np.vstack([whole[:-count], values])
        elif of_data and not dims[axis]:
            dims[axis] = of_data[own_axis]
    dim = dims.pop(axis)
    times, series = model.coords.get(dim), model.coords.get(dims[0]) if len(dims) == 1 else None
    index = None if times is None else read_times(as_index(times)[-len(values) :], repr(dim))
    table = Table(values, index, None if series is None else as_index(series))
    return Published(variable.name, tensor, axis, table, len(values) - count)
