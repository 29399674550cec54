"""Plots of any variable over time: its posterior path, and its forecast."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.data.arguments import entry_point, read_count
from pymc_latent.results.coordinates import time_dim
from pymc_latent.results.plots import variables
from pymc_latent.results.plots.drawing import DOTS, JOINED_DOTS, PROBS, Curve, curves_of, points_of, summarise
from pymc_latent.results.plots.panels import draw_panels, lay_out
from pymc_latent.results.plots.scales import is_log_of
from pymc_latent.results.plots.variables import Coords, find, group_of, prefix_of, select, select_known
from pymc_latent.results.selection import DRAWS


@entry_point
def path(
    idata: Any,
    var_name: str,
    *,
    data: str | None = None,
    coords: Coords = None,
    probs: Sequence[float] = PROBS,
    ax: Any = None,
) -> Any:
    """Plot a variable's posterior over time, with a colour or a panel for each of its series.

    `data` names an observed variable to show behind it, in logs if the variable follows its logarithm. `coords` selects
    by label from both.
    """
    prefix = prefix_of(group_of(idata, "posterior"), var_name)
    whole = find(idata, "posterior", prefix + var_name)
    values = select(whole, coords)
    curves = curves_of(values, probs, dim := time_dim(values))
    if data is not None:
        name = data if "::" in data else prefix + data
        if (seen := variables.observed(idata, name)) is None:
            raise ValueError(f"The result has no observed variable {data!r}.")
        seen, style = select_known(variables.on_dims_of(whole, seen), coords), DOTS
        if is_log_of(values, seen):
            seen, style = xr.apply_ufunc(np.log, seen), DOTS | {"label": "log of data"}
        if set(values.dims) - set(DRAWS) == set(seen.dims):
            for curve, (_, selection) in zip(curves, variables.each_series(values, dim), strict=True):
                curve.data = points_of(seen[selection], style)
        else:
            curves[0].data = points_of(seen, style)
    return draw_panels(lay_out(curves, ax), var_name)


@entry_point
def forecast(
    idata: Any,
    var_name: str = "y",
    *,
    history: int | None = None,
    coords: Coords = None,
    probs: Sequence[float] = PROBS,
    ax: Any = None,
) -> Any:
    """Plot a fan chart of a result of `pml.forecast`, after the variable's observed or estimated past.

    `history` is the number of past times to show: by default four for each step, and at least 40. The fan opens at a
    series' last observation, and so takes in the values that are missing after it. `coords` selects by label.
    """
    name = prefix_of(group_of(idata, "predictions"), var_name) + var_name
    ahead = find(idata, "predictions", name)
    dim = time_dim(ahead)
    if history is None:
        history = None if dim in (coords or {}) else max(40, 4 * ahead.sizes[dim])
    else:
        history = read_count(history, "history", 0)
    data, estimated = variables.observed(idata, name), group_of(idata, "posterior").get(name)
    if history == 0 or (data is None and estimated is None):
        return draw_panels(lay_out(curves_of(select(ahead, coords), probs), ax), var_name)

    others = variables.without(coords, dim)
    ahead = select(ahead, others)

    def recent(past: xr.DataArray | None) -> tuple[Any, xr.DataArray]:
        """Return the part of `past` that is shown, and that of the forecast, on one time axis."""
        if past is None:
            return None, ahead
        past, later = variables.in_sequence(select_known(past, others), ahead, dim, coords)
        return past.tail({dim: history or past.sizes[dim]}), later

    (data, after_data), (estimated, after_draws) = recent(data), recent(estimated)
    past, ahead = (estimated, after_draws) if data is None else (data, after_data)
    if not ahead.size:
        raise ValueError(f"`coords[{dim!r}]` selects no time of the forecast.")
    curves = []
    for label, at in variables.each_series(ahead, dim):
        own_data, own_past = (None if part is None else part[at] for part in (data, estimated))
        curves.append(_fan(own_data, own_past, ahead[at], dim, probs, label))
    return draw_panels(lay_out(curves, ax), var_name, variables.positions(past, dim)[-1] if past.size else None)


def _fan(data: Any, estimated: Any, ahead: xr.DataArray, dim: str, probs: Sequence[float], label: str) -> Curve:
    """Summarise one series' forecast `ahead`, joined to its `data` or to its `estimated` past. Either may be None."""
    start = estimated
    if data is not None:
        seen = np.flatnonzero(data.notnull())
        if estimated is not None:
            start = estimated[{dim: slice(seen[-1] if seen.size else 0, None)}]
        elif seen.size and seen[-1] == data.size - 1:
            start = data[-1:].broadcast_like(ahead.isel({dim: 0}, drop=True))
    fan = ahead if start is None else xr.concat([start, ahead], dim)
    curve = summarise(variables.positions(fan, dim), fan, probs, label)
    curve.data = points_of(data, JOINED_DOTS) if data is not None and data.size else []
    return curve
