"""Access to the posterior draws of a ready-made model from `pml.models`, as impulse responses need."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_latent._compat import from_groups, to_groups
from pymc_latent.data.notices import warn
from pymc_latent.data.spans import select_rows
from pymc_latent.graph.expression import Floats, Graph
from pymc_latent.graph.translate import Translator
from pymc_latent.models._scope import FactoryCall, copied_calls, factory_calls
from pymc_latent.results.matching import changed_data, lost_record, matching_groups

DRAWS = ("chain", "draw")


def find_call(model: pm.Model, name: str | None, *factories: str) -> FactoryCall:
    """Return the recorded data and options of the `pml.models` function call that built `model`.

    `factories` names the acceptable functions, such as "var". If the model holds several such calls, `name` chooses one
    by the prefix of its variables. A ValueError is raised unless exactly one matches.
    """
    calls = [call for call in factory_calls(model) if call.factory in factories]
    copied = [call for call in copied_calls(model) if call.factory in factories]
    for call in copied:
        if call.prefix == (name or "") or not calls:
            raise ValueError(lost_record(call))
    if not calls:
        raise ValueError(
            f"The model was not built by the {' or '.join(f'`{factory}`' for factory in factories)} factory."
        )
    found = [call for call in calls if call.prefix == (name or "")] or (calls if name is None else [])
    if len(found) != 1:
        raise ValueError(f"`name` must be one of {[call.prefix for call in calls]}, not {name!r}.")
    return found[0]


def _matching_posterior(idata: Any, model: pm.Model) -> xr.Dataset:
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


def _rows_at(stored: pd.Index, rows: pd.Index, time: Any) -> Any:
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


class FactoryFit:
    """The draws of a ready-made model from `pml.models`, looked up by variable name without its prefix.

    Parameters come from the posterior. Time-varying variables come from the group `group` of `idata`, such as
    "predictions", at the times that `time` selects.
    """

    def __init__(
        self, idata: Any, model: pm.Model, call: FactoryCall, group: str = "posterior", time: Any = None
    ) -> None:
        self.call, self.posterior = call, _matching_posterior(idata, model.root)
        groups = {"posterior": self.posterior} if group == "posterior" else to_groups(idata)
        if group not in groups:
            raise ValueError(f"The result has no group {group!r}. Pass the result of `pml.forecast`.")
        self.paths = groups[group]
        if time is not None and call.dim in self.paths.dims:
            self.paths = self.paths.isel({call.dim: _rows_at(self.paths.get_index(call.dim), call.y.rows, time)})

    def parameter(self, name: str) -> Any:
        return self._draws(self.posterior, name).to_numpy()

    def path(self, name: str) -> Floats:
        """Return the draws of a time-varying variable, with shape (chain, draw, time, series)."""
        return self._draws(self.paths, name).transpose(*DRAWS, self.call.dim, ...).to_numpy()

    def _draws(self, group: xr.Dataset, name: str) -> xr.DataArray:
        if (name := self.call.name_for(name)) not in group:
            raise ValueError(f"The result lacks {name!r}. Sample or forecast again, with that among the `var_names`.")
        return group[name].transpose(*DRAWS, ...)

    @property
    def coords(self) -> dict[str, Any]:
        return {dim: self.posterior[dim].to_numpy() for dim in DRAWS}
