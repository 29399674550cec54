"""Plots of models that switch: the probabilities of regimes, and a smooth transition function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from pymc_latent.data.arguments import entry_point
from pymc_latent.results.coordinates import time_dim
from pymc_latent.results.plots import variables
from pymc_latent.results.plots.drawing import DATA_COLOUR, PROBS, draw_curves, finish, summarise
from pymc_latent.results.plots.panels import new_axes
from pymc_latent.results.plots.variables import Coords, find, group_of, prefix_of, select
from pymc_latent.results.selection import DRAWS


@entry_point
def regimes(
    idata: Any,
    var_name: str | None = None,
    *,
    name: str | None = None,
    coords: Coords = None,
    ax: Any = None,
) -> Any:
    """Plot the posterior probability of each state of a Markov chain over time, and in a forecast, as stacked areas.

    `var_name` is by default the only integer-valued series in the posterior, or else `regime`. `coords` selects one
    Markov chain of a panel, or times.
    """
    posterior = group_of(idata, "posterior")
    if var_name is None:
        series = [str(key) for key, x in posterior.items() if x.dtype.kind in "iu" and x.ndim > len(DRAWS)]
        var_name = series[0] if len(series) == 1 and name is None else "regime"
    var_name = prefix_of(posterior, var_name, name) + var_name
    past, ahead = find(idata, "posterior", var_name), group_of(idata, "predictions").get(var_name)
    dim = time_dim(past if ahead is None else ahead)
    others = variables.without(coords, dim)
    states, origin = variables.with_forecast(
        select(past, others), None if ahead is None else select(ahead, others), dim, coords
    )
    if past.dtype.kind not in "iu" or states.ndim != len(DRAWS) + 1:
        raise ValueError(f"{var_name!r} must be one series of whole-number states. Choose one of a panel by `coords`.")
    ax, count = new_axes(ax), max(int(states.max()) + 1, 2)
    shares = [(states == k).mean(DRAWS).to_numpy() for k in range(count)]
    x = variables.positions(states, time_dim(states))
    ax.stackplot(x, shares, labels=[f"regime {k}" for k in range(count)], alpha=0.8)
    if origin is not None:
        ax.plot([origin, origin], [0, 1], color="black", linewidth=1, linestyle=":", label="end of data")
    ax.set(ylim=(0, 1), yticks=np.linspace(0, 1, 5))
    return finish(ax, "probability")


@entry_point
def transition(idata: Any, *, name: str | None = None, probs: Sequence[float] = PROBS, ax: Any = None) -> Any:
    """Plot a `star` model's transition function: the high regime's weight against y[t - delay], with a data rug."""
    prefix = prefix_of(group_of(idata, "posterior"), "threshold", name)
    gamma, threshold = (find(idata, "posterior", prefix + key) for key in ("gamma", "threshold"))
    if (y := variables.observed(idata, f"{prefix}y")) is None:
        y = find(idata, "observed_data", f"{prefix}y_observed")
    grid = np.linspace(float(y.min()), float(y.max()), 200)
    curve = summarise(grid, (gamma * (xr.DataArray(grid, dims="value") - threshold)).pipe(expit), probs)
    ax = new_axes(ax, size=(6, 3.8))
    ax.plot(y, np.full(y.size, -0.04), "|", color=DATA_COLOUR, alpha=0.6, label="data")
    draw_curves(ax, [curve])
    ax.set(xlabel="y[t - delay]", ylim=(-0.08, 1.03), yticks=np.linspace(0, 1, 5))
    return finish(ax, "weight of the high regime")
