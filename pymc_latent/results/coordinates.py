"""The time coordinate of a result: how it is stored, how it is found, and how the data's kind of labels is restored."""

import contextlib
import json
from typing import Any

import pandas as pd
import xarray as xr

from pymc_latent.data.labels import as_index, is_dated
from pymc_latent.results.selection import DRAWS
from pymc_latent.storing.priors import Unstorable
from pymc_latent.storing.values import from_plain, to_plain

_TIME_AXIS = {"axis": "T"}  # as in the CF conventions for NetCDF
_LABEL_TYPE = "label_type"  # an empty index of the data's periods or time zone, as JSON


def time_coordinate(dim: str, stored: Any, labels: pd.Index) -> xr.Variable:
    """Return the coordinate of a forecast's time dimension, with attributes from which `time_labels` restores `labels`.

    `stored` holds its values, in which periods may have become their starts, and zoned times may be in UTC.
    """
    attrs = dict(_TIME_AXIS)
    if isinstance(labels, pd.PeriodIndex) or getattr(labels, "tz", None) is not None:
        with contextlib.suppress(Unstorable):  # a zone without a name stays UTC
            attrs[_LABEL_TYPE] = json.dumps(to_plain(pd.Index([], dtype=labels.dtype)))
    return xr.Variable(dim, stored, attrs)


def time_labels(values: xr.DataArray, dim: str) -> pd.Index:
    """Return the labels of the time dimension `dim`, as periods or in a time zone if the data's were."""
    index, kind = as_index(values[dim].to_index()), values[dim].attrs.get(_LABEL_TYPE)
    if kind is None or not isinstance(index, pd.DatetimeIndex) or index.tz is not None:
        return index
    like = from_plain(json.loads(kind))
    if isinstance(like, pd.PeriodIndex):
        return index.to_period(like.freq)
    return index.tz_localize("UTC").tz_convert(like.tz)


def time_dim(values: xr.DataArray) -> str:
    """Return the dimension of `values` that is time: the one that a forecast has marked, or else the likeliest.

    A dimension labelled by dates is preferred. Next comes one whose name ends in "time", and then one with numeric
    labels that start above 1, as a forecast's do. Any remaining tie goes to the longest dimension.
    """

    def merit(dim: str) -> tuple[bool, bool, bool, bool, int]:
        index = as_index(values[dim].to_index())
        marked, numbered = _TIME_AXIS.items() <= values[dim].attrs.items(), index.dtype.kind in "iuf"
        return marked, is_dated(index), dim.endswith("time"), numbered and index[0] > 1, len(index)

    dims = [str(dim) for dim in values.dims if dim not in DRAWS]
    if not dims:
        raise ValueError(f"{values.name!r} does not run over time.")
    return max(dims, key=merit)
