"""The plot of a historical decomposition."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.data.arguments import entry_point
from pymc_latent.results.multivariate.units import IDENTIFIED, listed
from pymc_latent.results.plots.drawing import RULE, as_plain_text, finish
from pymc_latent.results.plots.panels import new_axes
from pymc_latent.results.plots.variables import Coords, positions, select
from pymc_latent.results.selection import DRAWS

_OTHERS_COLOUR = "0.8"
_LEGEND_COLUMNS = 4


@entry_point
def historical_decomposition(decomposition: xr.Dataset, *, coords: Coords = None, ax: Any = None) -> Any:
    """Plot each shock's contribution to the data as stacked bars, with a panel for each series.

    The bars are posterior means, so they add up to the line, which is the data less the baseline.

    Parameters
    ----------
    decomposition : xarray.Dataset
        The result of `pml.historical_decomposition`.
    coords : dict, optional
        Selects series, times or shocks by label. Shocks that are not selected, or not identified, share a grey bar.
    ax : array of matplotlib axes, optional
        One for each series. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes.

    Examples
    --------
    >>> growth = np.log(pml.datasets.load("us_macro")[["realgdp", "realcons"]]).diff().dropna()
    >>> idata = pml.sample(model=pml.models.var(growth, lags=2), random_seed=1, progressbar=False)
    >>> history = pml.historical_decomposition(idata, pml.impulse_responses(idata))
    >>> pml.plots.historical_decomposition(history, coords={"time": slice("2000", None)}).shape
    (2,)
    """
    if not isinstance(decomposition, xr.Dataset) or not {"y", "baseline"} <= set(decomposition.data_vars):
        raise ValueError("`decomposition` must be the result of `historical_decomposition`.")
    coords = dict(coords or {})
    chosen = coords.pop("shock", None)
    parts = select(decomposition["y"], coords)
    parts = parts.mean([dim for dim in DRAWS if dim in parts.dims])
    parts = parts.expand_dims([dim for dim in ("series", "shock", "time") if dim not in parts.dims])
    shocks = parts.get_index("shock")
    if chosen is not None:
        shown = parts.sel(shock=np.atleast_1d(chosen)).get_index("shock")
    else:
        identified = listed(decomposition, IDENTIFIED)
        shown = shocks[shocks.map(str).isin(identified)] if identified else shocks

    x, axes = positions(parts, "time"), new_axes(ax, (parts.sizes["series"],), (8, 1.1 + 2 * parts.sizes["series"]))
    for panel, label, values in zip(
        axes, parts.get_index("series"), parts.transpose("series", "shock", "time").values, strict=True
    ):
        bars = [(str(shock), f"C{k}", values[shocks.get_loc(shock)]) for k, shock in enumerate(shown)]
        if len(shown) < len(shocks):
            bars.append(("other shocks", _OTHERS_COLOUR, values[~shocks.isin(shown)].sum(axis=0)))
        handles = _stack(panel, x, bars)
        panel.axhline(0, **RULE)
        handles += panel.plot(x, values.sum(axis=0), color="black", linewidth=0.9, marker="." if len(x) == 1 else "")
        finish(panel, str(label), legend=False)
    labels, columns = [label for label, *_ in bars] + ["data - baseline"], min(len(handles), _LEGEND_COLUMNS)
    owner, place = (axes[0].figure, "outside upper center") if ax is None else (axes[0], "best")
    legend = owner.legend(handles, ["shock"] * len(handles), loc=place, ncols=columns, frameon=False)
    for entry, label in zip(legend.get_texts(), labels, strict=True):  # Matplotlib omits labels that begin with _
        entry.set_text(label)
        as_plain_text(entry)
    return axes


def _stack(ax: Any, x: Any, bars: list[tuple[str, str, Any]]) -> list[Any]:
    """Stack positive values above zero and negative ones below. `bars` has a label, a colour and values for each."""
    above, below, handles = np.zeros(len(x)), np.zeros(len(x)), []
    half = np.diff(x) / 2 if len(x) > 1 else np.array([np.timedelta64(12, "h") if x.dtype.kind == "M" else 0.5])
    edges = np.concatenate([x[:1] - half[:1], x[:-1] + half[: len(x) - 1], x[-1:] + half[-1:]])
    for _, colour, values in bars:
        base = np.where(values >= 0, above, below)
        lower, upper = (np.repeat(limit, 2) for limit in (base, base + values))
        handles.append(ax.fill_between(np.repeat(edges, 2)[1:-1], lower, upper, color=colour, linewidth=0))
        above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
    return handles
