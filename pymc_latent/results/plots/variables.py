"""Find in a result the variables that the plots show, select from them, and place them on a time axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent._compat import to_groups
from pymc_latent.data.labels import are_years, as_index, is_dated, is_increasing, is_numeric
from pymc_latent.data.spans import select_rows
from pymc_latent.data.times import drawn_times
from pymc_latent.results.selection import DRAWS

Coords = Mapping[str, Any] | None


def group_of(idata: Any, group: str) -> xr.Dataset:
    """Return a result's `group`, which is empty if there is none. A bare Dataset is treated as the posterior."""
    return _groups(idata).get(group, xr.Dataset())


def find(idata: Any, group: str, name: str) -> xr.DataArray:
    """Return the variable `name` of a result's `group`, or raise a ValueError that lists what the group has."""
    if group not in (groups := _groups(idata)):
        hint = " Pass the result of `pml.forecast`." if group == "predictions" else ""
        raise ValueError(f"The result has no group {group!r}.{hint}")
    if name not in groups[group]:
        raise ValueError(f"There is no {name!r} in the {group}, which has {list(groups[group].data_vars)}.")
    return groups[group][name]


def _groups(idata: Any) -> dict[str, xr.Dataset]:
    return {"posterior": idata} if isinstance(idata, xr.Dataset) else to_groups(idata)


def prefix_of(variables: xr.Dataset, variable: str, name: str | None = None) -> str:
    """Return the prefix, such as "oil::" or "", of `variable` among `variables`.

    It comes from the factory's `name`. If the user gave none, and only one factory has the variable, it is that one's.
    """
    if name:
        return f"{name}::"
    found = [str(key).removesuffix(variable) for key in variables if str(key).endswith(f"::{variable}")]
    return found[0] if len(found) == 1 and variable not in variables else ""


def select(values: xr.DataArray, coords: Coords) -> xr.DataArray:
    """Select from `values` by the labels in `coords`. On a dimension of dates or years, a label means its period.

    For example, "2020" selects every month of 2020.
    """
    for dim, labels in (coords or {}).items():
        rows = as_index(values.indexes[dim]) if dim in values.indexes and dim not in DRAWS else pd.Index([])
        if not ((is_dated(rows) or are_years(rows)) and is_increasing(rows)):
            values = values.sel({dim: labels})
            continue
        found = select_rows(rows, labels, f"coords[{dim!r}]")
        is_single = found.size == 1 and np.ndim(labels) == 0 and not isinstance(labels, slice)
        values = values.isel({dim: found[0] if is_single and len(set(values.dims) - set(DRAWS)) > 1 else found})
    return values


def select_known(values: xr.DataArray, coords: Coords) -> xr.DataArray:
    """Select as `select` does, but ignore the dimensions in `coords` that `values` lacks."""
    return select(values, {dim: labels for dim, labels in (coords or {}).items() if dim in values.dims})


def without(coords: Coords, dim: str) -> dict[str, Any]:
    """Return the selection `coords` without its entry for `dim`."""
    return {key: labels for key, labels in (coords or {}).items() if key != dim}


def observed(idata: Any, name: str) -> xr.DataArray | None:
    """Return the observed data of the variable `name`, with NaN where missing, or None if it was not observed."""
    data, posterior = group_of(idata, "observed_data"), group_of(idata, "posterior")
    if name in data:
        return data[name]
    if (f"{name}_observed" in data or f"{name}_equation" in data) and name in posterior:
        # PyMC stores the data with their imputed gaps, and only the gaps vary from draw to draw.
        lowest = posterior[name].min(DRAWS)
        return lowest.where(lowest == posterior[name].max(DRAWS))
    return None


def on_dims_of(values: xr.DataArray, data: xr.DataArray) -> xr.DataArray:
    """Give `data` the dimensions of the draws `values`, if they have its shape but none of its dimensions.

    In a model written without `dims`, each variable has dimensions of its own.
    """
    one = values.isel(dict.fromkeys(DRAWS, 0), drop=True)
    return one.copy(data=data.to_numpy()) if one.shape == data.shape and set(one.dims).isdisjoint(data.dims) else data


def positions(values: xr.DataArray, dim: str) -> Any:
    """Return x coordinates for Matplotlib from the labels of the dimension `dim`: dates, numbers or 0, 1, 2, ..."""
    index = drawn_times(values[dim].to_index())
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        return (index / pd.Timedelta(days=1)).to_numpy()
    return index.to_numpy() if is_numeric(index) else np.arange(len(index))


def in_sequence(past: xr.DataArray, ahead: xr.DataArray, dim: str, coords: Coords = None) -> list[xr.DataArray]:
    """Put a series' history `past` and its forecast `ahead` on one time axis for plotting, and return both.

    Their own coordinates along `dim` are used if both are dates or both are numbers, and the forecast begins after the
    history ends. Otherwise the time points are numbered consecutively, with the forecast last. An entry of `coords` for
    `dim` selects among the times of both, and so may leave either empty.
    """
    before, after = positions(past, dim), positions(ahead, dim)
    labelled = is_dated(times := drawn_times(past[dim].to_index())) or is_numeric(times)
    if not labelled or (before.dtype.kind == "M") != (after.dtype.kind == "M") or after[0] <= before[-1]:
        before, after = np.split(np.arange(len(before) + len(after)), [len(before)])
    kept: list[Any] = [slice(None), slice(None)]
    if coords and dim in coords:
        labels = past.get_index(dim).append(ahead.get_index(dim))
        rows = np.atleast_1d(select_known(xr.DataArray(np.arange(len(labels)), {dim: labels}, dim), coords))
        kept = [rows[rows < len(before)], rows[rows >= len(before)] - len(before)]
    return [
        part.drop_vars([key for key, c in part.coords.items() if dim in c.dims]).assign_coords({dim: x})[{dim: at}]
        for part, x, at in zip((past, ahead), (before, after), kept, strict=True)
    ]


def with_forecast(past: xr.DataArray, ahead: xr.DataArray | None, dim: str, coords: Coords) -> tuple[xr.DataArray, Any]:
    """Join a path's posterior draws to its forecast, if it has one, at the times that `coords` selects along `dim`.

    Also return the last time before the forecast, or None unless both are shown.
    """
    if ahead is None:
        return select(past, {dim: coords[dim]} if coords and dim in coords else None), None
    past, ahead = in_sequence(past, ahead, dim, coords)
    return xr.concat([past, ahead], dim), positions(past, dim)[-1] if past.size and ahead.size else None


def each_series(values: xr.DataArray, dim: str) -> list[tuple[str, dict[Any, int]]]:
    """Return a legend label and an index selection for each series in `values`, where `dim` is the time dimension."""
    others = [other for other in values.dims if other not in (*DRAWS, dim)]
    found = []
    for at in np.ndindex(*(values.sizes[other] for other in others)):
        selection = dict(zip(others, at, strict=True))
        found.append((", ".join(str(values[d].to_numpy()[i]) for d, i in selection.items()), selection))
    return found
