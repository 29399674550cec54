"""Finds the future values of a model's regressors, exposure and other data at one origin of a backtest.

`build` may pass its inputs on whole, split them into columns, or compute others from them. The first two are recognised
by their values. For the third, `build` is called on rows that reach to the end of the forecast, with y made up there.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_latent.data.containers import read_array, read_table
from pymc_latent.data.table import Array
from pymc_latent.results.backtest.building import WindowBuilder
from pymc_latent.results.backtest.windows import Origin, with_future
from pymc_latent.results.forecast.inputs import find_inputs

_VERSIONS = 2  # of the future of y, on which an array must agree
_ROUNDING = 1e-6  # as a share of a column's range; data may be held in single precision


def copied_inputs(model: Any, origin: Origin) -> dict[str, Array]:
    """Return, by name, the future of each of the model's data arrays that copies an input, or some of its columns."""
    steps, futures = len(origin.observed), {}
    sources = {name: _columns(rows) for name, rows in origin.extended.inputs.items()}
    for name, data in find_inputs(model).items() if sources else ():
        past = _columns(data.past)
        known = {key: rows[-steps - len(past) :] for key, rows in sources.items() if len(rows) >= steps + len(past)}
        wholes = {key: rows for key, rows in known.items() if np.array_equal(rows[:-steps], past)}
        found = wholes[name] if name in wholes else _only(list(wholes.values()))
        if found is None and known:
            found = _by_column(past, np.hstack(list(known.values())))
        if found is not None:
            futures[name] = found[-steps:].reshape(steps, *np.shape(data.past)[1:])
    return futures


def computed_inputs(model: Any, origin: Origin, builder: WindowBuilder) -> dict[str, Array]:
    """Return, by name, the future of each of the model's data arrays that `build` computes from its inputs or dates.

    An array whose future depends on that of y is left out. Raise a ValueError if an array's past depends on later rows,
    unless they only change the centre and scale of its columns.
    """
    steps, futures = len(origin.observed), {}
    versions = [find_inputs(longer) for longer in itertools.islice(_longer_models(origin, builder), _VERSIONS)]
    for name, data in find_inputs(model).items():
        arrays = [np.asarray(inputs[name].past, float) for inputs in versions if name in inputs]
        longer = _only(arrays) if len(arrays) == _VERSIONS else None
        if longer is None or longer.ndim != np.ndim(data.past):
            continue
        gains = np.subtract(longer.shape, np.shape(data.past))
        if np.count_nonzero(gains) == 1 and gains.sum() == steps:
            axis = int(gains.argmax())
            past, longer = (np.moveaxis(values, axis, 0) for values in (data.past, longer))
            future = _in_units_of(_columns(past), _columns(longer), name).reshape(steps, *past.shape[1:])
            futures[name] = np.moveaxis(future, 0, axis)
    return futures


def _columns(values: Any) -> Array:
    """Return data of any shape as floats (rows, columns)."""
    array = read_table(values, "an input").values if hasattr(values, "iloc") else read_array(values, "an input")
    return array.reshape(len(array), -1)


def _only(arrays: list[Array]) -> Array | None:
    """Return the first of the arrays if all are equal, and otherwise None."""
    return arrays[0] if arrays and all(np.array_equal(arrays[0], other) for other in arrays[1:]) else None


def _by_column(past: Array, known: Array) -> Array | None:
    """Return the columns of `known` that begin with those of `past`, or None unless each is found beyond doubt."""
    found = []
    for column in past.T:
        match = _only([longer for longer in known.T if np.array_equal(longer[: len(column)], column)])
        if match is None or (column == column[0]).all():
            return None
        found.append(match)
    return np.column_stack(found) if found else None


def _longer_models(origin: Origin, builder: WindowBuilder) -> Iterator[Any]:
    """Yield the models that `build` makes of the rows up to the end of the forecast, with made-up futures of y."""
    past = np.ma.masked_invalid(_columns(origin.past.y))
    lowest, highest = past.min(axis=0).filled(0), past.max(axis=0).filled(0)
    for filler in (lowest, np.where(highest > lowest, highest, lowest + 1), np.full(lowest.shape, np.nan)):
        try:
            yield builder.quietly(with_future(origin.extended, len(origin.observed), filler.squeeze()[()]))
        except Exception:  # the model may refuse these values, as a binomial refuses more successes than trials
            continue


def _in_units_of(past: Array, longer: Array, name: str) -> Array:
    """Return the rows of `longer` that follow `past`, after undoing any change in the centre and scale of a column."""
    again, future = longer[: len(past)], longer[len(past) :].copy()
    for j in np.flatnonzero((again != past).any(axis=0)):
        centre, spread = again[:, j].mean(), np.ptp(again[:, j])
        slope, level = np.polyfit(again[:, j] - centre, past[:, j], 1) if spread else (0.0, past[0, j])
        error = np.abs(level + slope * (again[:, j] - centre) - past[:, j]).max()
        if not spread or error > _ROUNDING * np.ptp(past[:, j]):
            raise ValueError(
                f"The past of {name!r} changes when `build` is given more rows, so its future is unknown. Compute it "
                "before the backtest, and pass it in X."
            )
        future[:, j] = level + slope * (future[:, j] - centre)
    return future
