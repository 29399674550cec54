"""Translate a model with some of its published values as variables, both where it observes them and in its lags."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.results.linear.equations import NotLinear
from pymc_latent.results.nowcasting.published import Published
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.equations import Equation
from pymc_latent.results.time.families import parameter_axes
from pymc_latent.results.time.future import Ahead
from pymc_latent.results.time.paths import path_parameters
from pymc_latent.results.time.shifted import by_time
from pymc_latent.results.time.translation import Reading


class SymbolicData:
    """A model's data, in which `replace` puts leaves. `changed` maps each array that holds some to its entries."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._future = dynamics, dynamics.future
        self.changed: dict[Any, Expr] = {}

    def translator(self, givens: dict[Any, Expr] | None = None) -> Reading:
        """Return a translator of the fitted model with those leaves, or with other `givens`."""
        future = self._future
        fitted = {rv: future.now(rv) for rv in future.model.basic_RVs}
        return Reading(future.graph, fitted | (self.changed if givens is None else givens))

    def replace(self, source: Published, rows: Ids, columns: Ids) -> Expr:
        """Put a new leaf at each of these places of a table, wherever the model holds it, and return the leaves."""
        graph, residuals = self._future.graph, [v for v, r in self._dynamics.responses.items() if r.mean is not None]
        leaves, inside = graph.leaves(np.ones(rows.size)), rows >= source.lead
        if not rows.size:
            return leaves
        parents = set(ancestors([source.tensor], blockers=self._future.model.basic_RVs))
        for rv in (rv for rv in self._future.model.observed_RVs if rv in parents and rv not in residuals):
            markers = graph.leaves(np.ones(self._future.now.shape(rv))).ravel()
            entries = self.translator({rv: markers.reshape(self._future.now.shape(rv))}).expr(source.tensor)
            places = source.cells(entries, rows[inside], columns[inside]).ids - markers.ids.min(initial=len(graph))
            is_own = (places >= 0) & (places < markers.size)
            self._write(rv, places[is_own], leaves[inside][is_own])
        for column in np.unique(columns):
            own = columns == column
            for data, places in self._copies(source, column, parents):
                held = places[rows[own]] >= 0
                self._write(data, places[rows[own]][held], leaves[own][held])
        return leaves

    def in_equations(self, equations: Sequence[Equation]) -> dict[Equation, Equation]:
        """Return each of the future's `equations` as it is with the leaves in its past and in its parameters."""
        future, longer = self._future, self._longer(equations)
        extended, found = future.extension(longer), {}
        for each in equations:
            pairs = parameter_axes(each.spec, each.axis) if each.spec else path_parameters(future, each.dist)
            parameters = list(each.parameters)
            for k, (tensor, _) in enumerate(pairs):
                if (axis := parameters[k].axis) is not None and self._reads(tensor, longer):
                    whole, length = extended.expr(tensor), future.now.shape(tensor)[axis]
                    if whole.shape[axis] != length + future.steps:
                        raise NotLinear(f"a parameter of {each.variable.name!r} cannot be continued on other data")
                    parameters[k] = Ahead(whole[(slice(None),) * axis + (slice(length, None),)], axis)
            past = longer[each.variable] if each.variable in longer and not each.is_residual else each.past
            found[each] = replace(each, past=past[tuple(map(slice, each.past.shape))], parameters=parameters)
        return found

    def _longer(self, equations: Sequence[Equation]) -> dict[Any, Expr]:
        """Return the past and the future entries of each array and variable that holds some of the leaves."""
        future, fitted, longer = self._future, self.translator(), {}
        for tensor in (*self.changed, *(e.variable for e in equations if self._reads(e.variable, self.changed))):
            past = fitted.expr(tensor)
            longer[tensor] = future.later(tensor, str(tensor.name)).replaced(tuple(map(slice, past.shape)), past)
        for data, found in self._dynamics.feedback.shifted.items():  # whose first steps repeat the last observations
            for shift in (shift for shift in found.shifts if shift.variable in longer):
                whole = longer.get(data) or future.later(data, str(data.name))
                places = by_time(np.arange(whole.size).reshape(whole.shape), found.axis)[-future.steps :, shift.column]
                series = by_time(longer[shift.variable].ids, shift.axis)[:, shift.series]
                lags = Expr(future.graph, series[-future.steps - shift.lag :][: future.steps])
                longer[data] = whole.ravel().replaced(places, lags).reshape(whole.shape)
        return longer

    def _reads(self, tensor: Any, sources: dict[Any, Expr]) -> bool:
        return not sources.keys().isdisjoint(ancestors([tensor], blockers=self._future.model.basic_RVs))

    def _write(self, tensor: Any, places: Ids, leaves: Expr) -> None:
        if places.size:
            entries = self.changed.get(tensor) or self._future.now.expr(tensor)
            self.changed[tensor] = entries.ravel().replaced(places, leaves).reshape(entries.shape)

    def _copies(self, source: Published, column: int, parents: set[Any]) -> Iterator[tuple[Any, Ids]]:
        """Yield each array of lags that repeats a series, with the flat position in it of each row, or else -1."""
        feedback, series = self._dynamics.feedback, source.table.values[:, column]

        def places(data: Any, axis: int, own_column: int, lag: int) -> Ids:
            shape = self._future.now.shape(data)
            flat = by_time(np.arange(np.prod(shape)).reshape(shape), axis)[:, own_column]
            return np.concatenate([np.full(series.size, -1), flat, np.full(lag, -1)])[-series.size :]

        for data, found in feedback.shifted.items():
            for shift in (s for s in found.shifts if s.variable is source.tensor and s.series == column):
                yield data, places(data, found.axis, shift.column, shift.lag)
        for variable, response in feedback.responses.items():
            is_held = False
            for data, axis in response.data.items():
                values = by_time(np.asarray(self._future.now(data), float), axis)[-series.size :]
                ours = series[-len(values) :, None]
                for own_column in np.flatnonzero(((values == ours) | np.isnan(ours)).all(axis=0)).tolist():
                    is_held = True
                    yield data, places(data, axis, own_column, 0)
            if not is_held and response.is_fed_back and (variable in parents or response.value is source.tensor):
                raise NotLinear(
                    f"{source.name!r} is computed from the data that hold its lags, so a revision of it does not say "
                    "how those change"
                )
