"""The plot of how releases of data have moved a nowcast."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.arguments import entry_point, read_count
from pymc_latent.results.plots.drawing import RULE, as_plain_text
from pymc_latent.results.plots.panels import new_axes

_OTHERS, _OTHERS_COLOUR = "other series", "0.75"
_COLOURS = [f"C{k}" for k in (0, 1, 2, 3, 4, 5, 6, 8, 9)]  # without Matplotlib's grey
_MOST_TICKS = 12


@entry_point
def news(
    tables: pd.DataFrame | Mapping[Any, pd.DataFrame] | Sequence[pd.DataFrame], *, top: int = 9, ax: Any = None
) -> Any:
    """Plot how the releases of each series moved a nowcast.

    Parameters
    ----------
    tables : data frame, or a dict or list of them
        What `pml.news` returned. One table is drawn as a waterfall, from the nowcast before to the nowcast after. The
        tables of successive vintages are drawn as stacked bars under the path of the nowcast, with a dict's keys as
        their labels.
    top : int
        The number of series that are shown apart. Those with the least impact are added up.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> growth = 100 * np.log(pml.datasets.load("us_macro")[["realcons", "realinv", "realgdp"]]).diff().dropna()
    >>> idata = pml.sample(model=pml.models.var(growth[:-1]), progressbar=False)
    >>> ax = pml.plots.news(pml.news(idata, growth[["realcons", "realinv"]], "realgdp"))
    """
    is_several = isinstance(tables, Mapping | list | tuple)
    listed: Any = tables if is_several else [tables]
    vintages = dict(listed) if isinstance(listed, Mapping) else dict(enumerate(listed, 1))
    if not vintages or not all(map(_is_news, vintages.values())):
        raise ValueError("`tables` must be a table from `pml.news`, or a dict or list of them.")
    impacts, each = _by_series(list(vintages.values()), read_count(top, "top", 1)), list(vintages.values())
    if is_several:
        ax = new_axes(ax, size=(9, 4))
        _draw_vintages(ax, vintages, impacts)
    else:
        ax = new_axes(ax, size=(7, 1.6 + 0.3 * impacts.shape[1]))
        _draw_waterfall(ax, each[0].attrs["before"], impacts.iloc[0])
    periods = ", ".join(dict.fromkeys(_text(table.attrs["period"]) for table in each))
    as_plain_text(ax.set_title(f"Nowcast of {each[0].attrs['series']} for {periods}", fontsize="medium"))
    return ax


def _is_news(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and "impact" in table and {"series", "period", "before"} <= set(table.attrs)


def _text(label: Any) -> str:
    return str(label.date() if isinstance(label, pd.Timestamp) and label == label.normalize() else label)


def _by_series(tables: Sequence[pd.DataFrame], top: int) -> pd.DataFrame:
    """Return the impacts (vintages, series) of the `top` series, largest first, and the sum of any others."""
    sums = [table["impact"].groupby(level="series", sort=False).sum().to_dict() for table in tables]
    impacts = pd.DataFrame(sums, index=range(len(sums)), dtype=float).fillna(0.0)
    impacts = impacts.iloc[:, np.argsort(-impacts.abs().sum().to_numpy(), kind="stable")].rename(columns=str)
    if impacts.shape[1] <= top:
        return impacts
    return impacts.iloc[:, :top].assign(**{_OTHERS: impacts.iloc[:, top:].sum(axis=1)})


def _draw_waterfall(ax: Any, before: float, impacts: pd.Series) -> None:
    levels, rows = before + np.append(0.0, impacts.cumsum()), np.arange(impacts.size + 2)
    bars = ax.barh(rows[1:-1], impacts, left=levels[:-1], height=0.6, color=np.where(impacts < 0, "C3", "C0").tolist())
    ax.bar_label(bars, [f"{impact:+.2g}" for impact in impacts], padding=3, fontsize="small")
    ax.vlines(levels, rows[:-1], rows[1:], zorder=0, **RULE)
    ax.plot(levels[[0, -1]], rows[[0, -1]], "o", color="black")
    ax.set_yticks(rows, [f"before: {before:.4g}", *impacts.index, f"after: {levels[-1]:.4g}"])
    as_plain_text(*ax.get_yticklabels())
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.set_ylim(rows[-1] + 0.6, -0.6)


def _draw_vintages(ax: Any, vintages: Mapping[Any, pd.DataFrame], impacts: pd.DataFrame) -> None:
    """Stack each vintage's impacts above and below zero, and draw its step of the nowcast, which starts one earlier."""
    x, above, below, handles = np.arange(len(vintages)), np.zeros(len(vintages)), np.zeros(len(vintages)), []
    for k, (name, column) in enumerate(impacts.items()):
        own, colour = column.to_numpy(), _OTHERS_COLOUR if name == _OTHERS else _COLOURS[k % len(_COLOURS)]
        handles.append(ax.bar(x, own, 0.7, np.where(own < 0, below, above), color=colour))
        above, below = above + own.clip(min=0), below + own.clip(max=0)
    before = np.array([table.attrs["before"] for table in vintages.values()])
    after = before + above + below
    # The line breaks where the period changes, or a refit has moved the nowcast.
    steps = np.column_stack([before, after, np.full(x.size, np.nan)]).ravel()
    (line,) = ax.plot((x[:, None] + [-1, 0, 0]).ravel(), steps, color="black", marker="o", markersize=3, linewidth=1.3)
    ax.axhline(0, **RULE)
    shown = x[:: -(-x.size // _MOST_TICKS)]
    ax.set_xticks(shown, np.array([_text(label) for label in vintages])[shown], rotation=30, ha="right")
    ax.use_sticky_edges = False
    ax.set_ylabel("nowcast, and impacts")
    labels = ["nowcast", *impacts.columns]
    legend = ax.legend([line, *handles], [""] * len(labels), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for entry, label in zip(legend.get_texts(), labels, strict=True):  # Matplotlib would drop a name such as "_x"
        entry.set_text(label)
    as_plain_text(*legend.get_texts(), *ax.get_xticklabels())
