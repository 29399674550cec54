"""A check that a backtest's model observes the same data that its forecasts are scored against."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.expression import Floats, Graph
from pymc_latent.graph.translate import Translator
from pymc_latent.models._scope import recorded_calls
from pymc_latent.results.time.future import free_shape

_MOST_CHANGED = 0.25  # the share of a series' distinct values that trimming its outliers may change


def require_window(model: Any, y: Floats) -> str:
    """Return the name of the variable in which the model for one backtest origin observes the data that it was given.

    `y` holds those data, with shape (n, p). The variable is "y" if there is one, and otherwise the last that holds
    them. Raise a ValueError if there is none, as when the model observes a transformed series, since its forecasts
    could then not be scored.
    """
    for call in (call for call in recorded_calls(model) if call.aggregations and call.y.values.shape[1] == y.shape[1]):
        rows = min(len(y), len(call.y))
        if not np.array_equal(np.isnan(call.y.values[-rows:]), np.isnan(y[-rows:])):
            raise ValueError(
                "The model moves values of y to other rows, so a forecast could see the future. For a backtest, put "
                "each aggregated value in the last row of its period, and give every date of the calendar a row."
            )
    observed = set(model.observed_RVs)
    names = [name for name, variable in model.named_vars.items() if not observed.isdisjoint(ancestors([variable]))]
    if "y" in model.named_vars and model["y"] not in model.data_vars:
        if (data := _observations(model, "y")) is None or _holds(data, y):
            return "y"
        names = []
    for name in reversed(names):
        if (data := _observations(model, name)) is not None and _holds(data, y):
            return name
    raise ValueError(
        "The model's observations are not the rows that `build` was given, so its forecasts cannot be scored. "
        "Transform the series before the backtest, and let the model estimate a mean."
    )


def _observations(model: Any, name: str) -> Floats | None:
    """Return the values that the data give the model's variable `name`, with NaN where missing, or None if none."""
    graph = Graph()
    numbers = Translator(graph, {})
    try:
        givens = {rv: numbers(model.rvs_to_values[rv]) for rv in model.observed_RVs}
        for rv in set(model.free_RVs).intersection(ancestors([model[name]], blockers=model.basic_RVs)):
            givens[rv] = graph.leaves(np.zeros(free_shape(numbers, rv)))
        y = Translator(graph, givens).expr(model[name])
    except Unreadable:  # `forecast` will report this error
        return None
    return np.where(y.known, y.value, np.nan) if y.known.any() else None


def _holds(data: Floats, y: Floats) -> bool:
    """Return whether a model's observed `data` are the last rows of the backtest window `y`.

    The model may use the first rows as lags, and may add or drop rows that have missing values.
    """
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
    """Return whether a model observes the series that was passed to it, and not a transformation such as its log.

    `given` is the series that was passed, and `data` is the model's observed series. Missing values are ignored, and a
    few outliers may have been trimmed: at most half of the observations and a quarter of the distinct values may
    differ. Distinct values are counted because a transformation can leave most observations unchanged, as `log1p` does
    in a series of mostly zeros.
    """
    both = ~np.isnan(data) & ~np.isnan(given)
    data, given = data[both], given[both]
    changed = ~np.isclose(data, given, rtol=1e-6, atol=0)
    few_values = np.unique(given[changed]).size <= _MOST_CHANGED * np.unique(given).size
    return bool(few_values and 2 * changed.sum() <= given.size)
