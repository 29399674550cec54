"""Plots of a structural model: its components, its selected regressors, and the effect of an intervention."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.data.arguments import entry_point, read_count
from pymc_latent.results.coordinates import time_dim
from pymc_latent.results.impact.summary import OBSERVED, read_impact
from pymc_latent.results.plots import drawing, variables
from pymc_latent.results.plots.drawing import DOTS, PROBS, Curve, curves_of, draw_curves, finish, points_of
from pymc_latent.results.plots.panels import group_curves, new_axes
from pymc_latent.results.plots.scales import is_log_of
from pymc_latent.results.plots.variables import find, group_of, prefix_of
from pymc_latent.results.selection import DRAWS

_SUMMED = ("level", "seasonal", "cycle", "ar", "regression")  # their sum is the centre of y, on the link's scale
_SEASON = r"seasonal_[\d.e+]+"
_COMPONENT = re.compile("|".join([*_SUMMED, "slope", _SEASON]))
_LOG = "log"


@entry_point
def components(
    idata: Any,
    var_names: Sequence[str] | None = None,
    *,
    name: str | None = None,
    probs: Sequence[float] = PROBS,
    ax: Any = None,
) -> Any:
    """Plot each path in `var_names` in its own panel, and return the array of axes.

    By default the paths are the components of a structural model, and its `beta` if that varies over time. Behind the
    level are the data, less any regression. For counts the components are on the scale of the link, without the data.
    In a lognormal model the level is in the data's units, at the regression's mean, and the rest are factors of it.
    """
    posterior = group_of(idata, "posterior")
    prefix = prefix_of(posterior, "level", name)
    if var_names is None:
        var_names = _default_components(posterior, prefix)
    y = variables.observed(idata, f"{prefix}y")
    if y is not None and f"{prefix}level" in posterior:
        y = variables.on_dims_of(posterior[f"{prefix}level"], y)
    link = _link(idata, prefix, y)
    regression = posterior.get(f"{prefix}regression")

    panels: list[tuple[str, list[Curve]]] = []
    for given in [var_names] if isinstance(var_names, str) else var_names:
        var_name = prefix + given if prefix + given in posterior else given
        values, part, unit = find(idata, "posterior", var_name), var_name.removeprefix(prefix), ""
        if link and _COMPONENT.fullmatch(part):
            values, unit = _as_factor(part, values, regression) if link == _LOG else (values, link)
        curves = curves_of(values, probs)
        if var_name == f"{prefix}level" and y is not None and link in (None, _LOG):
            # The regression's mean would shift the data away from the level.
            if link is None and regression is not None and set(y.dims) <= set(regression.dims):
                curves[0].data = points_of(y - regression.median(DRAWS), DOTS | {"label": "data - regression"})
            else:
                curves[0].data = points_of(y, DOTS)
        groups = group_curves(curves) if ax is None else [curves]
        for group in groups:
            note = group[0].label if len(groups) > 1 else unit
            panels.append((f"{var_name}\n({note})" if note else var_name, group))

    axes = new_axes(ax, (len(panels),), (8, 0.6 + 1.9 * len(panels)))
    for panel, (label, curves) in zip(axes, panels, strict=True):
        draw_curves(panel, curves)
        finish(panel, label, legend=len(curves) > 1 or panel is axes[0])
    axes[0].figure.align_ylabels(list(axes))
    return axes


def _default_components(posterior: xr.Dataset, prefix: str) -> list[str]:
    """Return the names of a structural model's components, with each season apart, and of a time-varying `beta`."""
    if f"{prefix}level" not in posterior:
        raise ValueError(f"The posterior has no '{prefix}level'. Pass the factory's `name`, or `var_names`.")
    seasons = [str(key) for key in posterior if re.fullmatch(re.escape(prefix) + _SEASON, str(key))]
    usual = [f"{prefix}level", f"{prefix}slope", *(seasons or [f"{prefix}seasonal"])]
    usual += [prefix + part for part in ("cycle", "ar", "regression", "beta")]
    time = time_dim(posterior[usual[0]])
    return [part for part in usual if part in posterior and time in posterior[part].dims]


def _link(idata: Any, prefix: str, y: xr.DataArray | None) -> str | None:
    """Name the scale on which a structural model's components add up. Return None if it is that of the data `y`."""
    posterior, data, constants = (group_of(idata, key) for key in ("posterior", "observed_data", "constant_data"))
    if any(data[prefix + key].dtype.kind in "iu" for key in ("y", "y_observed") if prefix + key in data):
        if f"{prefix}trials" in constants:
            return "log odds"
        return "log rate" if f"{prefix}exposure" in constants or f"{prefix}alpha" in posterior else "link scale"
    if y is None or (level := posterior.get(f"{prefix}level")) is None:
        return None
    parts = [posterior[prefix + key] for key in _SUMMED[1:] if prefix + key in posterior]
    return _LOG if is_log_of(sum((part for part in parts if part.dims == level.dims), level), y) else None


def _as_factor(part: str, values: xr.DataArray, regression: xr.DataArray | None) -> tuple[xr.DataArray, str]:
    """Return the component `part` of a model in logs as a factor, with a note of its unit for the axis.

    The regression's mean over time is moved into the level, which then has the size of the data.
    """
    unit = {"level": "", "slope": "factor a step"}.get(part, "factor")
    if regression is not None and part in ("level", "regression"):
        mean = regression.mean(time_dim(regression))
        values, unit = (values + mean, "at mean regression") if part == "level" else (values - mean, unit)
    return xr.apply_ufunc(np.exp, values), unit


@entry_point
def inclusion(
    idata: Any, var_name: str = "included", *, name: str | None = None, most: int = 30, ax: Any = None
) -> Any:
    """Plot the posterior inclusion probabilities of the `most` likely regressors, as horizontal bars.

    If the result has `beta`, a bar's colour shows the sign of that coefficient's posterior mean.
    """
    posterior = group_of(idata, "posterior")
    prefix = prefix_of(posterior, var_name, name)
    chances = find(idata, "posterior", prefix + var_name).mean(DRAWS)
    if chances.ndim != 1 or not ((chances >= 0) & (chances <= 1)).all():
        raise ValueError(f"{chances.name!r} must be a vector of zeros and ones, as `select=` declares it.")
    beta = posterior.get(f"{prefix}beta")
    means = beta.mean(DRAWS).to_numpy() if beta is not None and beta.shape[len(DRAWS) :] == chances.shape else None
    order = np.argsort(-chances.to_numpy(), kind="stable")[: read_count(most, "most", 1)][::-1]
    negative = np.zeros(order.size, bool) if means is None else means[order] < 0
    ax = new_axes(ax, size=(6, 1.2 + 0.25 * order.size))
    for bars, colour, label in ((~negative, "C0", "positive"), (negative, "C1", "negative")):
        if bars.any():
            ax.barh(np.flatnonzero(bars), chances.to_numpy()[order][bars], color=colour, label=label)
    ax.set_yticks(np.arange(order.size), map(str, chances[chances.dims[0]].to_numpy()[order]))
    drawing.as_plain_text(*ax.get_yticklabels())
    ax.set(xlim=(0, 1), xlabel="inclusion probability")
    if means is not None:
        ax.set_ylim(-0.6, order.size + 0.8)  # an empty row for the legend
        ax.legend(loc="upper right", ncols=2, frameon=False, borderaxespad=0.1)
    return ax


@entry_point
def impact(result: Any, *, history: int | None = None, probs: Sequence[float] = PROBS, ax: Any = None) -> Any:
    """Plot a result of `pml.impact` in three panels: data and counterfactual, effect, and cumulative effect.

    Before the intervention the bands are those of the fitted model. `history` limits how many such times are shown.
    """
    found, seen = read_impact(result), find(result, "constant_data", OBSERVED)
    fitted = find(result, "posterior_predictive", "y")
    shown = slice(-read_count(history, "history", 1), None) if history is not None else slice(None)
    before, after = variables.in_sequence(fitted.isel(time=shown), found["y"], "time")
    y = xr.concat([before, after], "time")
    data = y.isel(chain=0, draw=0, drop=True).copy(data=np.r_[seen[shown], found[OBSERVED]])
    total = xr.concat([xr.zeros_like(before, float), after.copy(data=found["cumulative_effect"].to_numpy())], "time")
    axes = new_axes(ax, (3,), (8, 7))
    for panel, values, label in zip(axes, (y, data - y, total), ("y", "effect", "cumulative effect"), strict=True):
        (curve,) = curves_of(values, probs, "time")
        if panel is axes[0]:
            curve.data = points_of(data, drawing.JOINED_DOTS)
            panel.set_title("data and counterfactual", fontsize="medium")
        draw_curves(panel, [curve])
        start = variables.positions(after, "time")[0]
        panel.axvline(start, color="0.4", linewidth=0.8, linestyle=":", label="intervention")
        if panel is not axes[0]:
            panel.axhline(0, **drawing.RULE)
        finish(panel, label, legend=panel is axes[0])
    axes[0].figure.align_ylabels(list(axes))
    return axes
