"""Turns the draws of a forecast, or of a batch of forecasts, into a table by time and series."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent._compat import to_groups
from pymc_latent.data.labels import is_dated, is_numeric
from pymc_latent.graph.expression import Floats
from pymc_latent.results.coordinates import time_dim, time_labels
from pymc_latent.results.forecast.batch import Forecasts, is_batch
from pymc_latent.results.selection import DRAWS


@dataclass(frozen=True, eq=False)
class Predicted:
    """The pooled draws (draws, time, ...) of one forecast variable, with the labels of each axis after the first."""

    draws: Floats
    labels: list[pd.Index]

    def table(self, columns: Mapping[str, Floats]) -> pd.DataFrame:
        """Return statistics of shape (time, ...) as a table, with a row for each time and series."""
        index = self.labels[0] if len(self.labels) == 1 else pd.MultiIndex.from_product(self.labels)
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def tabulate(result: Any, var_name: str, summarise: Callable[[Predicted], pd.DataFrame]) -> pd.DataFrame:
    """Summarise one variable of a forecast. The tables of a batch are joined, with its names as the first level."""
    if not is_batch(result):
        return summarise(_read(_predictions(result), var_name))
    tables = {}
    for name in result:
        try:
            group = result.predictions[name] if isinstance(result, Forecasts) else _predictions(result[name])
            tables[name] = summarise(_read(group, var_name))
        except ValueError as error:
            raise ValueError(f"For the series {name!r}: {error}") from None
    table = _joined(tables)
    table.attrs["errors"] = dict(getattr(result, "errors", {}))
    return table


def read_probabilities(values: Any, name: str) -> list[float]:
    """Return the probabilities of central intervals as a list. Raise a ValueError unless each is between 0 and 1."""
    found = np.atleast_1d(values).tolist()
    if not all(isinstance(value, float) and 0 < value < 1 for value in found):
        raise ValueError(f"`{name}` must be probabilities between 0 and 1, such as 0.9, not {found}.")
    return found


def percent(probability: float) -> str:
    """Return a probability as it appears in the name of a column, such as "90" in `lower_90`."""
    return f"{100 * probability:g}"


def _predictions(result: Any) -> xr.Dataset:
    """Return the group `predictions` of a result. `result` may also be that group alone."""
    if isinstance(result, xr.Dataset):
        return result
    if hasattr(result, "predictions"):
        return to_groups(result)["predictions"]
    if isinstance(result, xr.DataTree) and result.is_leaf and result.name == "predictions":
        return result.to_dataset()
    raise ValueError("The result has no group 'predictions'. Pass the result of `pml.forecast`.")


def _read(predictions: xr.Dataset, var_name: str) -> Predicted:
    """Pool the draws of a variable. Its name may leave out a factory's prefix, if only one factory has it."""
    names = [str(name) for name in predictions.data_vars]
    found = [var_name] if var_name in names else [name for name in names if name.endswith(f"::{var_name}")]
    if len(found) != 1:
        raise ValueError(f"`var_name` must be one of {found or names}, not {var_name!r}.")
    values = predictions[found[0]]
    time, pooled = time_dim(values), [dim for dim in DRAWS if dim in values.dims]
    if not pooled:
        raise ValueError(f"{found[0]!r} has no dimension 'chain' or 'draw'. Pass the result of `pml.forecast`.")
    others = [dim for dim in values.dims if dim not in (*pooled, time)]
    draws = values.transpose(*pooled, time, *others).to_numpy().astype(float, copy=False)
    labels = [time_labels(values, time).rename(time), *(values[dim].to_index().rename(dim) for dim in others)]
    return Predicted(draws.reshape(-1, *draws.shape[len(pooled) :]), labels)


def _joined(tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Stack the tables of a batch under a new first level of the index, "series", or "name" if they have that one.

    Their times may be of different kinds, such as months and quarters, which `pd.concat` would try to compare.
    """
    parts = list(tables.values())
    if not parts:
        raise ValueError("The batch has no forecast.")
    inner = list(parts[0].index.names)
    for name, table in tables.items():
        if table.index.nlevels != len(inner):
            raise ValueError(f"The forecast of {name!r} has other dimensions than the first. Summarise them apart.")
    names = pd.Index(list(tables), tupleize_cols=False).repeat([len(table) for table in parts])
    levels = [names, *(_appended([table.index.get_level_values(j) for table in parts]) for j in range(len(inner)))]
    codes, labels = zip(*(level.factorize(sort=is_dated(level) or is_numeric(level)) for level in levels), strict=True)
    index = pd.MultiIndex(labels, codes, names=["name" if "series" in inner else "series", *inner])
    return pd.concat(parts, ignore_index=True).set_axis(index)


def _appended(indexes: Sequence[pd.Index]) -> pd.Index:
    if len({index.dtype for index in indexes}) == 1 or all(index.dtype.kind == "M" for index in indexes):
        return indexes[0].append(list(indexes[1:]))
    return pd.Index([label for index in indexes for label in index], dtype=object, tupleize_cols=False)
