"""Checks that the model of a backtest explains the very rows that its forecasts are scored against."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.expression import Floats, Graph
from pymc_latent.graph.translate import Translator
from pymc_latent.results.forecast.future import free_shape

_MOST_CHANGED = 0.25  # the share of a series' distinct values that trimming its outliers may change


def require_window(model: Any, y: Floats) -> None:
    """Refuse a model whose "y" is a transform of the window y (n, p), or holds other rows."""
    data = _observations(model)
    if data is not None and not _holds(data, y):
        raise ValueError(
            "The observations of 'y' in the model are not the rows that `build` was given, so its forecasts "
            "cannot be scored. Transform the series before the backtest, and let the model estimate a mean."
        )


def _observations(model: Any) -> Floats | None:
    """The values of "y", with NaN where the data do not fix them. None if it has none to compare."""
    if "y" not in model.named_vars:
        return None
    graph = Graph()
    numbers = Translator(graph, {})
    try:
        givens = {rv: numbers(model.rvs_to_values[rv]) for rv in model.observed_RVs}
        for rv in set(model.free_RVs).intersection(ancestors([model["y"]], blockers=model.basic_RVs)):
            givens[rv] = graph.leaves(np.zeros(free_shape(numbers, rv)))
        y = Translator(graph, givens).expr(model["y"])
    except Unreadable:  # the forecast says so
        return None
    return np.where(y.known, y.value, np.nan) if y.known.any() else None


def _holds(data: Floats, y: Floats) -> bool:
    """Whether the data are the last rows of y. The first may serve as lags, and rows with gaps may come or go."""
    if data.size % y.shape[1]:
        return False
    pairs = zip(_with_and_without_gaps(data.reshape(-1, y.shape[1])), _with_and_without_gaps(y), strict=True)
    return any(len(ours) and _is_end_of(ours, theirs) for ours, theirs in pairs)


def _with_and_without_gaps(rows: Floats) -> list[Floats]:
    missing = np.isnan(rows)
    return [rows, rows[~missing.all(axis=1)], rows[~missing.any(axis=1)]]


def _is_end_of(data: Floats, rows: Floats) -> bool:
    return len(data) <= len(rows) and all(map(_is_kept, data.T, rows[len(rows) - len(data) :].T))


def _is_kept(data: Floats, given: Floats) -> bool:
    """Whether a series is the given one, but for gaps filled or made and outliers trimmed.

    Distinct values are counted, since a transform may leave most rows as they are, as `log1p` does zeros.
    """
    both = ~np.isnan(data) & ~np.isnan(given)
    data, given = data[both], given[both]
    changed = ~np.isclose(data, given, rtol=1e-6, atol=0)
    few_values = np.unique(given[changed]).size <= _MOST_CHANGED * np.unique(given).size
    return bool(few_values and 2 * changed.sum() <= given.size)
