"""Helpers shared by the plots: finding variables in a result, and drawing their credible bands."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent._compat import to_groups
from pymc_latent.data.labels import are_years, as_index, is_dated, is_increasing, is_numeric
from pymc_latent.data.spans import select_rows
from pymc_latent.data.times import drawn_times
from pymc_latent.results.factory_fits import DRAWS

DATA_COLOUR = "0.35"
_TEX_CHARACTERS = set("$\\_%&#^{}~")
# the median lines drawn here, whose labels may be users' series names
_MEDIANS: weakref.WeakSet[Any] = weakref.WeakSet()


def find(idata: Any, group: str, name: str, coords: Mapping[str, Any] | None = None) -> xr.DataArray:
    """Return the variable `name` of a result's `group`, selected by `coords`.

    A bare Dataset, as from `covariances`, is treated as the posterior.
    """
    groups = {"posterior": idata} if isinstance(idata, xr.Dataset) else to_groups(idata)
    if group not in groups:
        hint = " Pass the result of `pml.forecast`." if group == "predictions" else ""
        raise ValueError(f"The result has no group {group!r}.{hint}")
    if name not in groups[group]:
        raise ValueError(f"There is no {name!r} in the {group}, which has {list(groups[group].data_vars)}.")
    return select(groups[group][name], coords or {})


def select(values: xr.DataArray, coords: Mapping[str, Any]) -> xr.DataArray:
    """Select from `values` by the labels in `coords`. On a dimension of dates or years, a label means its period.

    For example, "2020" selects every month of 2020.
    """
    for dim, labels in coords.items():
        rows = as_index(values.indexes[dim]) if dim in values.indexes and dim not in DRAWS else pd.Index([])
        if not ((is_dated(rows) or are_years(rows)) and is_increasing(rows)):
            values = values.sel({dim: labels})
            continue
        found = select_rows(rows, labels, f"coords[{dim!r}]")
        is_single = found.size == 1 and np.ndim(labels) == 0 and not isinstance(labels, slice)
        values = values.isel({dim: found[0] if is_single and values.ndim > len(DRAWS) + 1 else found})
    return values


def observed(idata: Any, name: str) -> xr.DataArray | None:
    """Return the observed data of the variable `name`, with NaN where missing, or None if it was not observed."""
    groups = to_groups(idata)
    data = groups.get("observed_data", ())
    if name in data:
        return data[name]
    if (f"{name}_observed" in data or f"{name}_equation" in data) and name in groups.get("posterior", ()):
        # PyMC stores the data with their imputed gaps, and only the gaps vary from draw to draw.
        lowest = groups["posterior"][name].min(DRAWS)
        return lowest.where(lowest == groups["posterior"][name].max(DRAWS))
    return None


def time_dim(values: xr.DataArray) -> str:
    """Guess which dimension of `values` is time.

    A dimension labelled by dates is preferred. Next comes one whose name ends in "time", and then one with numeric
    labels that start above 1, as a forecast's do. Any remaining tie goes to the longest dimension.
    """

    def merit(dim: str) -> tuple[bool, bool, bool, int]:
        index = as_index(values[dim].to_index())
        numbered = index.dtype.kind in "iuf"
        return is_dated(index), dim.endswith("time"), numbered and index[0] > 1, len(index)

    dims = [str(dim) for dim in values.dims if dim not in DRAWS]
    if not dims:
        raise ValueError(f"{values.name!r} does not run over time.")
    return max(dims, key=merit)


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


def in_sequence(past: xr.DataArray, ahead: xr.DataArray, dim: str) -> tuple[xr.DataArray, xr.DataArray]:
    """Put a series' history `past` and its forecast `ahead` on one time axis for plotting, and return both.

    Their own coordinates along `dim` are used if both are dates or both are numbers, and the forecast begins after the
    history ends. Otherwise the time points are numbered consecutively, with the forecast last.
    """
    before, after = positions(past, dim), positions(ahead, dim)
    labelled = is_dated(times := drawn_times(past[dim].to_index())) or is_numeric(times)
    if not labelled or (before.dtype.kind == "M") != (after.dtype.kind == "M") or after[0] <= before[-1]:
        before, after = np.split(np.arange(len(before) + len(after)), [len(before)])
    past, ahead = (values.drop_vars([k for k, c in values.coords.items() if dim in c.dims]) for values in (past, ahead))
    return past.assign_coords({dim: before}), ahead.assign_coords({dim: after})


def each_series(values: xr.DataArray, dim: str) -> list[tuple[str, dict[Any, int]]]:
    """Return a legend label and an index selection for each series in `values`, where `dim` is the time dimension."""
    others = [other for other in values.dims if other not in (*DRAWS, dim)]
    found = []
    for at in np.ndindex(*(values.sizes[other] for other in others)):
        selection = dict(zip(others, at, strict=True))
        found.append((", ".join(str(values[d].to_numpy()[i]) for d, i in selection.items()), selection))
    return found


def draw_bands(ax: Any, x: Any, values: xr.DataArray, probs: Sequence[float], colour: str, label: str = "") -> None:
    """Plot the posterior median of `values` against `x`, with a central credible band for each of `probs`.

    Without a `label`, the legend names the median and each band's probability.
    """
    probs = sorted(np.atleast_1d(probs), reverse=True)
    if not all(0 < prob < 1 for prob in probs):
        raise ValueError(f"`probs` must lie strictly between 0 and 1, not {np.array(probs).tolist()}.")
    draws = values.transpose(*DRAWS, ...).to_numpy().reshape(-1, len(x))
    levels = [0.5, *(0.5 + side * prob / 2 for prob in probs for side in (-1, 1))]
    median, *limits = np.quantile(draws, levels, axis=0)
    # A band at a single point has no width, so it is drawn as a thick line.
    alone = len(x) == 1
    marker = "o" if alone else ""
    _MEDIANS.update(ax.plot(x, median, color=colour, linewidth=1.3, marker=marker, label=label or "median", zorder=3))
    for k, prob in enumerate(probs):
        name = None if label else f"{100 * prob:g}%"
        style = {"color": colour, "alpha": min(0.2 + 0.15 * k, 0.6), "linewidth": 6 if alone else 0, "zorder": 2}
        ax.fill_between(x, limits[2 * k], limits[2 * k + 1], label=name, **style)


def draw_series(ax: Any, values: xr.DataArray, probs: Sequence[float]) -> bool:
    """Plot the median and credible bands of each series in `values` over time. Return whether there are several."""
    dim = time_dim(values)
    series = each_series(values, dim)
    for k, (label, selection) in enumerate(series):
        draw_bands(ax, positions(values, dim), values[selection], probs, f"C{k}", label if len(series) > 1 else "")
    return len(series) > 1


def draw_data(ax: Any, data: xr.DataArray, **style: Any) -> None:
    """Plot each observed series in `data` over time, behind any credible bands."""
    dim = time_dim(data)
    series = each_series(data, dim)
    for k, (_, selection) in enumerate(series):
        look = {"color": DATA_COLOUR, "label": "data"} if len(series) == 1 else {"color": f"C{k}"}
        ax.plot(positions(data, dim), data[selection].to_numpy(), zorder=1, **look | style)


def new_axes(ax: Any, shape: tuple[int, ...] = (), size: tuple[float, float] = (8, 3.5)) -> Any:
    """Return `ax` as axes of the given `shape`, or if it is None, the axes of a new figure with a shared x axis."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(*shape, figsize=size, sharex=True, squeeze=False, layout="constrained")
    if np.size(ax) != np.prod(shape):
        raise ValueError(f"`ax` must hold {np.prod(shape, dtype=int)} axes, but it has {np.size(ax)}.")
    return np.reshape(np.array(ax, dtype=object), shape)[()]


def finish(ax: Any, ylabel: str, legend: bool = True) -> Any:
    """Format the dates, the y label and the legend of `ax`, and return it."""
    from matplotlib import dates

    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    as_plain_text(ax.set_ylabel(ylabel))
    ax.margins(x=0.01)
    if legend:
        # Make room for the legend at the top, so that it hides neither the data nor a title.
        bottom, top = ax.get_ylim()
        ax.set_ylim(top=top + 0.15 * (top - bottom), auto=None)
        _add_legend(ax)
    return ax


def as_plain_text(*texts: Any) -> None:
    """Make Matplotlib draw the text objects `texts` literally, without parsing them as mathematics or TeX."""
    for text in texts:
        if "$" in text.get_text():
            text.set_parse_math(False)
        if not _TEX_CHARACTERS.isdisjoint(text.get_text()):
            text.set_usetex(False)


def _add_legend(ax: Any) -> None:
    """Add a legend that also lists series whose names begin with an underscore, which Matplotlib would omit.

    To achieve that, the lines of posterior medians get a placeholder label while the legend is built, and their own
    names afterwards.
    """
    names = {line: line.get_label() for line in ax.lines if line in _MEDIANS}
    for line in names:
        line.set_label("median")
    handles, labels = ax.get_legend_handles_labels()
    legend = ax.legend(handles, labels, loc="upper right", ncols=6, frameon=False, borderaxespad=0.1)
    for handle, text in zip(handles, legend.get_texts(), strict=True):
        if handle in ax.lines and handle in names:
            handle.set_label(names[handle])
            text.set_text(names[handle])
            as_plain_text(text)
