"""Create a plot's axes, and decide which series share one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.results.plots.drawing import Curve, as_plain_text, draw_curves, finish

_MOST_TOGETHER = 4  # the bands of more series than this hide one another
_LEAST_SHARE = 1 / 3  # of a common axis, that each series must fill
_MOST_PANELS = 60


def new_axes(ax: Any, shape: tuple[int, ...] = (), size: tuple[float, float] = (8, 3.5), **options: Any) -> Any:
    """Return `ax` as axes of the given `shape`, or if it is None, the axes of a new figure with a shared x axis."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(*shape, figsize=size, sharex=True, squeeze=False, layout="constrained", **options)
    if np.size(ax) != np.prod(shape):
        raise ValueError(f"`ax` must hold {np.prod(shape, dtype=int)} axes, but it has {np.size(ax)}.")
    return np.reshape(np.array(ax, dtype=object), shape)[()]


def group_curves(curves: Sequence[Curve]) -> list[list[Curve]]:
    """Return the curves of each panel: all in one if they can be read on a common axis, and otherwise one in each."""
    if len(curves) > _MOST_PANELS:
        warn(f"The plot has {len(curves)} series, too many for a panel each. Choose some by `coords`.")
        return [list(curves)]
    if len(curves) <= _MOST_TOGETHER:
        lows, highs = np.transpose([_extent(curve) for curve in curves])
        if (highs - lows).min() >= _LEAST_SHARE * (highs.max() - lows.min()):
            return [list(curves)]
    return [[curve] for curve in curves]


def _extent(curve: Curve) -> tuple[float, float]:
    """Return the lowest and the highest finite value that a curve draws."""
    parts = [curve.median, *curve.bands.values(), *(points.y for points in curve.data)]
    values = np.concatenate([np.ravel(part) for part in parts])
    values = values[np.isfinite(values)]
    return (values.min(), values.max()) if values.size else (0.0, 0.0)


def lay_out(curves: Sequence[Curve], ax: Any) -> list[tuple[Any, list[Curve]]]:
    """Return the axes of a plot, each with its curves. `ax` is None, one axes for all curves, or one for each."""
    if ax is None:
        groups = group_curves(curves)
    else:
        groups = [list(curves)] if np.size(ax) == 1 else [[curve] for curve in curves]
    if ax is not None or len(groups) == 1:
        return list(zip(new_axes(ax, (len(groups),)), groups, strict=True))
    columns = 1 if len(groups) <= _MOST_TOGETHER else int(np.ceil(np.sqrt(len(groups) / 3)))
    rows = -(-len(groups) // columns)
    axes = new_axes(None, (rows, columns), (max(8, 5 * columns), 0.6 + 2 * rows)).ravel()
    for spare in range(len(groups), axes.size):
        axes[spare].remove()
        axes[spare - columns].xaxis.set_tick_params(labelbottom=True)
    return list(zip(axes, groups, strict=False))


def draw_panels(
    panels: list[tuple[Any, list[Curve]]], ylabel: str, origin: Any = None, bottom: float | None = None
) -> Any:
    """Draw each panel's curves, with y axes from `bottom` and a forecast after `origin`. Return the first axes."""
    first = panels[0][0]
    for ax, curves in panels:
        draw_curves(ax, curves, origin)
        if len(panels) > 1:
            as_plain_text(ax.set_title(curves[0].label, loc="center", fontsize="medium"))
        if bottom is not None:
            ax.set_ylim(bottom=bottom)
        finish(ax, ylabel, legend=ax is first)
    return first
