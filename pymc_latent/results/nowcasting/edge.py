"""A fitted model at the ragged edge of its data, continued as far as some values that are asked for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_latent.data.containers import count_axes
from pymc_latent.data.labels import is_dated
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.translate import Translator
from pymc_latent.results.forecast.series import Forecaster
from pymc_latent.results.matching import changed_data, matching_groups, require_same_data
from pymc_latent.results.nowcasting.published import Published, published_tables
from pymc_latent.results.rebuilding import model_of
from pymc_latent.results.time.future import Future


class RaggedEdge:
    """A result with its model. `tables` hold the published values, and `dynamics` describes the model's time."""

    def __init__(self, idata: Any, model: Any, rng: np.random.Generator) -> None:
        self._model, self._rng = model_of(idata, model).root, rng
        self.groups = matching_groups(idata, self._model)
        try:
            self._start(1, None)
            require_same_data(changed_data(self.groups, self._model, self.future.now))
            self.tables = published_tables(self.dynamics)
        except Unreadable as reason:
            raise ValueError(f"The model cannot be read: {reason}.") from None

    def reach(self, rows: Sequence[tuple[Published, Ids]], X: Any) -> None:
        """Forecast the tables that have some `rows` beyond the data, up to the last. `X` is as in `forecast`."""
        excess = [(source, int(own.max(initial=0)) + 1 - len(source.table)) for source, own in rows]
        if not (beyond := {source: None for source, steps in excess if steps > 0}):
            return
        steps = max(steps for _, steps in excess)
        if steps > 1 or X is not None:
            self._start(steps, _first_rows(X, steps))
        for source in beyond if self._forecaster.dates else ():
            source.horizon(steps).labels(self._forecaster.dates)  # which checks the dates of X
        try:
            self._forecaster.run([source.name for source in beyond])
        except Unreadable as reason:
            raise ValueError(f"Cannot forecast this model: {reason}.") from None
        for source in beyond:
            if self.future.growing_axis(source.tensor, source.name) != source.axis:
                raise ValueError(f"It is not clear which axis of {source.name!r} is time. Give the variable `dims`.")

    def cells(self, fitted: Translator, source: Published, rows: Ids, columns: Ids) -> Expr:
        """Return some places of a table: within the data as `fitted` translates them, and beyond after `reach`."""
        inside, found = rows < len(source.table), self.future.graph(np.zeros(rows.size))
        found = found.replaced(inside, source.cells(fitted.expr(source.tensor), rows[inside], columns[inside]))
        if inside.all():
            return found
        longer = self.future.later(source.tensor, source.name)
        return found.replaced(~inside, source.cells(longer, rows[~inside], columns[~inside]))

    def _start(self, steps: int, X: Any) -> None:
        self.future = Future(self._model, self.groups["posterior"], steps, self._rng)
        self._forecaster = Forecaster(self.future, X)
        self.dynamics = self._forecaster.dynamics


def _first_rows(X: Any, steps: int) -> Any:
    """Cut future regressors to the `steps` that are needed, which the user need not count."""
    if isinstance(X, Mapping):
        return {name: _first_rows(values, steps) for name, values in X.items()}
    axes = 0 if X is None else count_axes(X)
    if not axes or (axes == 1 and steps == 1 and not (hasattr(X, "iloc") and is_dated(X.index))):
        return X  # which may be one row of several regressors
    return X.iloc[:steps] if hasattr(X, "iloc") else X[:steps]
