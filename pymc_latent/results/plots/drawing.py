"""Draw credible bands and data on one Matplotlib axes, and format its ticks, labels and legend."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.results.coordinates import time_dim
from pymc_latent.results.plots.variables import each_series, positions
from pymc_latent.results.selection import DRAWS

PROBS = (0.5, 0.9)
DATA_COLOUR = "0.35"
DOTS = {"linestyle": "", "marker": ".", "markersize": 4}
JOINED_DOTS = {"linewidth": 1, "marker": ".", "markersize": 3}
RULE = {"color": "0.6", "linewidth": 0.8}

_COLOURS = 10  # in Matplotlib's cycle; a legend cannot tell more series apart
_TEX_CHARACTERS = set("$\\_%&#^{}~")
# A legend's sizes, in units of its font's: a character's width, an entry's width without its text, and a row's height.
_CHARACTER, _HANDLE, _ROW = 0.6, 3.2, 1.7
# the median lines drawn here, whose labels may be users' series names
_MEDIANS: weakref.WeakSet[Any] = weakref.WeakSet()


@dataclass
class Points:
    """Observed values `y` at the positions `x`, with the Matplotlib keywords `style`."""

    x: Any
    y: Any
    style: dict[str, Any]


@dataclass
class Curve:
    """One series of a plot: its posterior `median` (n,) at the positions `x`, its central bands, and its data.

    `bands` maps each probability, widest first, to the lower and upper limits (2, n).
    """

    x: Any
    median: Any
    bands: dict[float, Any]
    label: str = ""
    data: list[Points] = field(default_factory=list)


def summarise(x: Any, values: xr.DataArray, probs: Sequence[float], label: str = "") -> Curve:
    """Return the median of the draws `values` at each of `x`, with a central credible band for each of `probs`."""
    probs = sorted(np.atleast_1d(probs), reverse=True)
    if not all(0 < prob < 1 for prob in probs):
        raise ValueError(f"`probs` must lie strictly between 0 and 1, not {np.array(probs).tolist()}.")
    draws = values.transpose(*DRAWS, ...).to_numpy().reshape(-1, len(x)).astype(float, copy=False)
    levels = [0.5, *(0.5 + side * prob / 2 for prob in probs for side in (-1, 1))]
    median, *limits = np.quantile(draws, levels, axis=0)
    return Curve(x, median, dict(zip(probs, np.reshape(limits, (-1, 2, len(x))), strict=True)), label)


def curves_of(values: xr.DataArray, probs: Sequence[float], dim: str | None = None) -> list[Curve]:
    """Summarise each series in the draws `values` over the time dimension `dim`, which by default is guessed."""
    x = positions(values, dim := dim or time_dim(values))
    return [summarise(x, values[selection], probs, label) for label, selection in each_series(values, dim)]


def points_of(data: xr.DataArray, style: dict[str, Any]) -> list[Points]:
    """Return each observed series in `data`, over time. Several get a colour each."""
    series = each_series(data, dim := time_dim(data))
    looks = [style] if len(series) == 1 else [{"color": f"C{k}", "label": None} | style for k in range(len(series))]
    x = positions(data, dim)
    return [Points(x, data[at].to_numpy(), look) for (_, at), look in zip(series, looks, strict=True)]


def draw_curves(ax: Any, curves: Sequence[Curve], origin: Any = None) -> None:
    """Plot `curves` in front of their data, and shade the times after `origin`, which are those of a forecast.

    Several curves get a colour each, and the legend names them. For one, it names the median and each band.
    """
    several = len(curves) > 1
    for k, curve in enumerate(curves):
        look = {"color": f"C{k}"} if several else {"color": DATA_COLOUR, "label": "data"}
        for points in curve.data:
            ax.plot(points.x, points.y, zorder=1, **look | points.style)
    for k, curve in enumerate(curves):
        # A band at a single point has no width, so it is drawn as a thick line.
        alone = len(curve.x) == 1
        style = {"color": f"C{k}", "marker": "o" if alone else "", "label": curve.label if several else "median"}
        _MEDIANS.update(ax.plot(curve.x, curve.median, linewidth=1.3, zorder=3, **style))
        for depth, (prob, limits) in enumerate(curve.bands.items()):
            shade = {"color": f"C{k}", "alpha": min(0.2 + 0.15 * depth, 0.6), "linewidth": 6 if alone else 0}
            ax.fill_between(curve.x, *limits, label=None if several else f"{100 * prob:g}%", zorder=2, **shade)
    if origin is not None:
        shade = {"facecolor": "0.94", "edgecolor": "0.75", "linewidth": 0.6}
        ax.axvspan(origin, curves[0].x[-1], label=None if several else "forecast", zorder=0, **shade)


def finish(ax: Any, ylabel: str, legend: bool = True) -> Any:
    """Format the x ticks, the y label and the legend of `ax`, and return it."""
    from matplotlib import dates, ticker

    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif isinstance(locator, ticker.AutoLocator) and all(
        np.asarray(x.get_xdata()).dtype.kind in "iu" for x in ax.lines
    ):
        locator.set_params(integer=True, steps=[1, 2, 5, 10])
    as_plain_text(ax.set_ylabel(ylabel))
    ax.margins(x=0.01)
    if legend and sum(line in _MEDIANS for line in ax.lines) <= _COLOURS:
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
    """Add a legend at the top of `ax`, and raise the y limit so that it hides neither the data nor a title.

    Matplotlib would omit a series whose name begins with an underscore. So the lines of posterior medians get a
    placeholder label while the legend is built, and their own names afterwards.
    """
    from matplotlib import rcParams
    from matplotlib.font_manager import FontProperties

    names = {line: line.get_label() for line in ax.lines if line in _MEDIANS}
    for line in names:
        line.set_label("median")
    handles, labels = ax.get_legend_handles_labels()

    font = FontProperties(size=rcParams["legend.fontsize"]).get_size_in_points() * ax.figure.dpi / 72  # in pixels
    texts = [names.get(handle, label) for handle, label in zip(handles, labels, strict=True)]
    widths = [font * (_HANDLE + _CHARACTER * len(text)) for text in texts]
    columns = len(texts) if sum(widths) <= ax.bbox.width else max(int(ax.bbox.width / max(widths)), 1)
    share = min(np.ceil(len(labels) / columns) * _ROW * font / ax.bbox.height, 0.5)
    bottom, top = ax.get_ylim()
    ax.set_ylim(top=bottom + (top - bottom) / (1 - share), auto=None)

    spacing = {"handlelength": 1.5, "handletextpad": 0.5, "columnspacing": 1.2, "borderaxespad": 0.1}
    legend = ax.legend(handles, labels, loc="upper right", ncols=columns, frameon=False, **spacing)
    for handle, entry, text in zip(handles, legend.get_texts(), texts, strict=True):
        if handle in names:
            handle.set_label(text)
            entry.set_text(text)
            as_plain_text(entry)
