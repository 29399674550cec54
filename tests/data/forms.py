"""One series in the many forms in which people hold it, and results that need no sampling."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr

import pymc_latent as pml
from pymc_latent._compat import from_groups

UP = np.linspace(10, 70, 60)
DAYS = pd.date_range("2024-01-01", periods=60)
QUIET = {"cores": 1, "tune": 0, "progressbar": False, "compute_convergence_checks": False, "random_seed": 0}


def _text(spelling):
    return lambda dates: dates.strftime(spelling)


INDEXES = {
    "datetime": lambda dates: dates,
    "no freq": lambda dates: pd.DatetimeIndex(dates.to_numpy()),
    "date objects": lambda dates: pd.Index(dates.date),
    "datetime objects": lambda dates: dates.astype(object),
    "categories": pd.CategoricalIndex,
    "arrow timestamp": lambda dates: dates.astype("timestamp[us][pyarrow]"),
    "arrow date": lambda dates: pd.Index(dates.date, dtype="date32[pyarrow]"),
    "arrow text": lambda dates: dates.strftime("%Y/%m/%d").astype(pd.ArrowDtype(pa.string())),
    "text categories": lambda dates: pd.CategoricalIndex(dates.strftime("%d %b %Y")),
    "iso": _text("%Y-%m-%d"),
    "iso time": _text("%Y-%m-%dT%H:%M:%S"),
    "american": _text("%m/%d/%Y"),
    "german": _text("%d.%m.%Y"),
    "spreadsheet": _text("%d-%b-%y"),
    "packed": _text("%Y%m%d"),
    "words": _text(" %A, %B %d, %Y"),
    "shop and date": lambda dates: pd.MultiIndex.from_product([["north"], dates], names=["shop", "date"]),
    "text and shop": lambda dates: pd.MultiIndex.from_product([dates.strftime("%Y-%m-%d"), [7]]),
    "parts": lambda dates: pd.MultiIndex.from_arrays(
        [dates.year, dates.month, dates.day], names=["Year", "Month", "Day"]
    ),
}


def _columns(frame, dates):
    return {"date": dates, **{name: column.to_numpy() for name, column in frame.items()}}


CONTAINERS = {
    **{name: lambda frame, make=make: frame.set_axis(make(frame.index)) for name, make in INDEXES.items()},
    "pandas column": lambda frame: frame.reset_index(names="date"),
    "polars": lambda frame: pl.DataFrame(_columns(frame, frame.index.to_numpy())),
    "polars date": lambda frame: pl.DataFrame(_columns(frame, list(frame.index.date))),
    "polars text": lambda frame: pl.DataFrame(_columns(frame, list(frame.index.strftime("%Y-%m-%d")))),
    "polars lazy": lambda frame: pl.LazyFrame(_columns(frame, frame.index.to_numpy())),
    "arrow table": lambda frame: pa.table(_columns(frame, list(frame.index.date))),
    "arrow batch": lambda frame: pa.record_batch(_columns(frame, frame.index.to_numpy())),
    "xarray, time last": lambda frame: xr.DataArray(frame.rename_axis(index="day", columns="site").T),
    "xarray, dates beside the index": lambda frame: xr.Dataset.from_dataframe(
        frame.reset_index(drop=True)
    ).assign_coords(when=("index", frame.index)),
    "xarray": lambda frame: xr.Dataset.from_dataframe(frame),
}
"""Each takes a pandas frame with a `DatetimeIndex`."""


def with_fixed_offsets(times):
    """As a database or a JSON file gives them: each with its own offset from UTC, and no zone."""
    return pd.Index([datetime.datetime.fromisoformat(time.isoformat()) for time in times], dtype=object)


def walk(y, **options):
    """A model whose forecast is its last level, plus its regressors."""
    return pml.models.structural(y, False, obs_var=1e-20, level_var=1e-20, **options)


def at_rest(model, **groups):
    """A result in which every path is zero."""
    time = np.array(model.coords["time"])
    paths = {rv.name: (("chain", "draw", "time"), np.zeros((1, 2, len(time)))) for rv in model.free_RVs}
    return from_groups({"posterior": xr.Dataset(paths, {"chain": [0], "draw": [0, 1], "time": time}), **groups})


def ahead(model, steps=2, **options):
    """The forecast of `y` from paths of zero, by its labels."""
    result = pml.forecast(at_rest(model), steps, model=model, random_seed=0, **options)
    return result.predictions["y"].isel(chain=0, draw=0, drop=True).to_series()
