"""Take the posterior of a result, and the times that a user selects from it."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_latent._compat import from_groups
from pymc_latent.data.labels import storable
from pymc_latent.data.notices import warn
from pymc_latent.data.spans import select_rows
from pymc_latent.graph.expression import Floats, Graph
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.translate import Translator
from pymc_latent.results.matching import changed_data, matching_groups

DRAWS = ("chain", "draw")


def matching_posterior(idata: Any, model: pm.Model) -> xr.Dataset:
    """Return the posterior group of `idata`, after checking that its variables and labels match `model`.

    If the model's data have changed since sampling, a warning is issued and the draws are still returned.
    """
    if isinstance(idata, xr.DataTree) and "posterior" not in idata.children:
        idata = idata.to_dataset()
    groups = matching_groups(from_groups({"posterior": idata}) if isinstance(idata, xr.Dataset) else idata, model)
    numbers = Translator(Graph(), {})
    if change := changed_data(groups, model, lambda variable: numbers(model.rvs_to_values.get(variable, variable))):
        warn(f"{change} The old draws are applied to the model's data.")
    return groups["posterior"]


def require_solutions(first_covariance: Floats) -> None:
    """Raise a ValueError if a state-space model's stationary covariance (..., m, m) is NaN at some draws."""
    if (unsolved := np.isnan(first_covariance).any(axis=(-2, -1))).any():
        raise ValueError(
            f"The model has no unique stable solution at {unsolved.sum()} of the {unsolved.size} draws, "
            "so they are not from its posterior."
        )


def fitted_rows(rows: pd.Index, time: Any) -> Ids:
    """Return the positions among the data's `rows` that the selection `time` refers to, counted from the end."""
    return np.arange(-len(rows), 0)[rows_at(pd.Index(storable(rows)), rows, time)].reshape(-1)


def rows_at(stored: pd.Index, rows: pd.Index, time: Any) -> Any:
    """Return the positions in a result's time coordinate, `stored`, that the user's selection `time` refers to.

    A result stores pandas periods as their start times, and time-zone-aware times in UTC. The user selects by the
    labels of the original data, so `stored` is first converted back to the type of the data's index, `rows`.
    """
    if isinstance(stored, pd.DatetimeIndex) and isinstance(rows, pd.PeriodIndex):
        stored = stored.to_period(rows.freq)
    elif isinstance(stored, pd.DatetimeIndex) and getattr(rows, "tz", None) is not None:
        ends = [time.start, time.stop] if isinstance(time, slice) else np.ravel(time)
        if not all(_is_stored_label(label, stored) for label in ends if label is not None):
            stored = stored.tz_localize("UTC").tz_convert(rows.tz)
    return select_rows(stored, time, "time")


def _is_stored_label(label: Any, stored: pd.DatetimeIndex) -> bool:
    """Return whether a time that the user selected seems to be copied from the result's UTC time coordinate.

    If so, the time must not be read in the time zone of the original data. The test is that `label` has a time of day,
    has no time zone, and occurs in `stored`, the result's time coordinate.
    """
    if isinstance(label, np.datetime64):
        has_clock = np.datetime_data(label.dtype)[0] not in ("Y", "M", "W", "D")
    else:
        has_clock = isinstance(label, datetime.datetime) or (isinstance(label, str) and ":" in label)
    return has_clock and pd.Timestamp(label).tz is None and pd.Timestamp(label) in stored
