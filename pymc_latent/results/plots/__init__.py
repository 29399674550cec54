"""Plots of paths, forecasts and responses, each of which returns its Matplotlib axes.

Each shows the posterior median and a central credible band for every probability in `probs`. It draws on
`ax` if that is given, and otherwise on a new figure. `name` is the prefix that a factory was given.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from pymc_latent._compat import to_groups
from pymc_latent.data.arguments import entry_point, read_count
from pymc_latent.results.impact.summary import OBSERVED, read_impact
from pymc_latent.results.plots import drawing as _draw

__all__ = [
    "components",
    "forecast",
    "impact",
    "impulse_responses",
    "inclusion",
    "path",
    "regimes",
    "transition",
    "volatility",
]

_PROBS = (0.5, 0.9)
_DOTS = {"linestyle": "", "marker": ".", "markersize": 4}


@entry_point
def path(
    idata: Any,
    var_name: str,
    *,
    data: str | None = None,
    coords: Mapping[str, Any] | None = None,
    probs: Sequence[float] = _PROBS,
    ax: Any = None,
) -> Any:
    """Plot a variable's posterior over time, with one colour for each of its series.

    `data` names an observed variable to show behind it, and `coords` selects by label from both.
    """
    values = _draw.find(idata, "posterior", var_name, coords)
    points = None if data is None else _draw.observed(idata, data)
    if data is not None and points is None:
        raise ValueError(f"The result has no observed variable {data!r}.")
    ax = _draw.new_axes(ax)
    if points is not None:
        _draw.draw_data(ax, _select(points, coords), **_DOTS)
    _draw.draw_series(ax, values, probs)
    return _draw.finish(ax, var_name)


@entry_point
def volatility(
    idata: Any,
    *,
    name: str | None = None,
    coords: Mapping[str, Any] | None = None,
    probs: Sequence[float] = _PROBS,
    ax: Any = None,
) -> Any:
    """Plot the standard deviation exp(h / 2) of a volatility model over time, with `abs(y)` behind it for one series.

    `coords` selects series by label.
    """
    h, y = _draw.find(idata, "posterior", _named(name, "h"), coords), _draw.observed(idata, _named(name, "y"))
    ax = _draw.new_axes(ax)
    if y is not None and y.ndim == 1:
        if y.shape == h.shape[2:]:  # a model written without `dims` gives each variable its own
            y = h.isel(chain=0, draw=0, drop=True).copy(data=y.to_numpy())
        _draw.draw_data(ax, abs(y), color="0.75", linewidth=0.5, label="|y|")
    _draw.draw_series(ax, xr.apply_ufunc(np.exp, h / 2), probs)
    ax.set_ylim(bottom=0)
    return _draw.finish(ax, "volatility")


@entry_point
def regimes(
    idata: Any,
    var_name: str | None = None,
    *,
    name: str | None = None,
    coords: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """Plot the posterior probability of each state of a Markov chain over time, as stacked areas.

    `var_name` is by default the only integer-valued series in the posterior, or else `regime`. `coords` selects one
    Markov chain of a panel.
    """
    if var_name is None:
        series = [key for key, x in idata.posterior.items() if x.dtype.kind in "iu" and x.ndim > len(_draw.DRAWS)]
        var_name = series[0] if len(series) == 1 and name is None else "regime"
    states = _draw.find(idata, "posterior", _named(name, var_name), coords)
    if states.dtype.kind not in "iu" or states.ndim != len(_draw.DRAWS) + 1:
        raise ValueError(
            f"{states.name!r} must be one series of whole-number states. Choose one of a panel by `coords`."
        )
    ax, count = _draw.new_axes(ax), max(int(states.max()) + 1, 2)
    shares = [(states == k).mean(_draw.DRAWS).to_numpy() for k in range(count)]
    ax.stackplot(
        _draw.positions(states, _draw.time_dim(states)), shares, labels=[f"regime {k}" for k in range(count)], alpha=0.8
    )
    ax.set(ylim=(0, 1), yticks=np.linspace(0, 1, 5))
    return _draw.finish(ax, "probability")


@entry_point
def components(
    idata: Any,
    var_names: Sequence[str] | None = None,
    *,
    name: str | None = None,
    probs: Sequence[float] = _PROBS,
    ax: Any = None,
) -> Any:
    """Plot each path in `var_names` in its own panel, and return the array of axes.

    By default the paths are the components of a structural model, and its `beta` if that varies over time. The data are
    shown behind the level, unless they are counts.
    """
    posterior = to_groups(idata).get("posterior", {})
    if var_names is None:
        if _named(name, "level") not in posterior:
            raise ValueError(
                f"The posterior has no {_named(name, 'level')!r}. Pass the factory's `name`, or `var_names`."
            )
        each_season = re.compile(re.escape(_named(name, "seasonal_")) + r"[\d.e+]+")
        seasons = [part for part in posterior if each_season.fullmatch(part)] or [_named(name, "seasonal")]
        usual = [_named(name, "level"), _named(name, "slope"), *seasons]
        usual += [_named(name, part) for part in ("cycle", "ar", "regression", "beta")]
        time = _draw.time_dim(posterior[usual[0]])
        var_names = [part for part in usual if part in posterior and time in posterior[part].dims]
    var_names = [var_names] if isinstance(var_names, str) else var_names
    paths = {part: _draw.find(idata, "posterior", part) for part in var_names}
    axes = _draw.new_axes(ax, (len(paths),), (8, 0.6 + 1.9 * len(paths)))
    for panel, (part, values) in zip(axes, paths.items(), strict=True):
        if (
            part == _named(name, "level")
            and (y := _draw.observed(idata, _named(name, "y"))) is not None
            and not _are_counts(idata, name)
        ):
            _draw.draw_data(panel, y, **_DOTS)
        several = _draw.draw_series(panel, values, probs)
        _draw.finish(panel, part, legend=several or panel is axes[0])
    axes[0].figure.align_ylabels(list(axes))
    return axes


@entry_point
def inclusion(
    idata: Any, var_name: str = "included", *, name: str | None = None, most: int = 30, ax: Any = None
) -> Any:
    """Plot the posterior inclusion probabilities of the `most` likely regressors, as horizontal bars.

    If the result has `beta`, a bar's colour shows the sign of that coefficient's posterior mean.
    """
    chances = _draw.find(idata, "posterior", _named(name, var_name)).mean(_draw.DRAWS)
    if chances.ndim != 1 or not ((chances >= 0) & (chances <= 1)).all():
        raise ValueError(f"{chances.name!r} must be a vector of zeros and ones, as `select=` declares it.")
    beta = to_groups(idata)["posterior"].get(_named(name, "beta"))
    signed = beta is not None and beta.shape[len(_draw.DRAWS) :] == chances.shape
    order = np.argsort(-chances.to_numpy(), kind="stable")[: read_count(most, "most", 1)][::-1]
    negative = beta.mean(_draw.DRAWS).to_numpy()[order] < 0 if signed else np.zeros(order.size, bool)
    ax = _draw.new_axes(ax, size=(6, 1.2 + 0.25 * order.size))
    for bars, colour, label in ((~negative, "C0", "positive"), (negative, "C1", "negative")):
        if bars.any():
            ax.barh(np.flatnonzero(bars), chances.to_numpy()[order][bars], color=colour, label=label)
    ax.set_yticks(np.arange(order.size), map(str, chances[chances.dims[0]].to_numpy()[order]))
    _draw.as_plain_text(*ax.get_yticklabels())
    ax.set(xlim=(0, 1), xlabel="inclusion probability")
    if signed:
        ax.legend(loc="lower right", frameon=False)
    return ax


@entry_point
def impact(result: Any, *, history: int | None = None, probs: Sequence[float] = _PROBS, ax: Any = None) -> Any:
    """Plot a result of `pml.impact` in three panels: data and counterfactual, effect, and cumulative effect.

    Before the intervention the bands are those of the fitted model. `history` limits how many such times are shown.
    """
    found, seen = read_impact(result), _draw.find(result, "constant_data", OBSERVED)
    fitted = _draw.find(result, "posterior_predictive", "y")
    shown = slice(-read_count(history, "history", 1), None) if history is not None else slice(None)
    before, after = _draw.in_sequence(fitted.isel(time=shown), found["y"], "time")
    y = xr.concat([before, after], "time")
    data = y.isel(chain=0, draw=0, drop=True).copy(data=np.r_[seen[shown], found[OBSERVED]])
    total = xr.concat([xr.zeros_like(before, float), after.copy(data=found["cumulative_effect"].to_numpy())], "time")
    axes = _draw.new_axes(ax, (3,), (8, 7))
    _draw.draw_data(axes[0], data, linewidth=1)
    for panel, values, label in zip(axes, (y, data - y, total), ("y", "effect", "cumulative effect"), strict=True):
        _draw.draw_series(panel, values, probs)
        panel.axvline(_draw.positions(after, "time")[0], color="0.4", linewidth=0.8, linestyle=":")
        if panel is not axes[0]:
            panel.axhline(0, color="0.6", linewidth=0.8)
        _draw.finish(panel, label, legend=panel is axes[0])
    axes[0].figure.align_ylabels(list(axes))
    return axes


@entry_point
def forecast(
    idata: Any,
    var_name: str = "y",
    *,
    history: int | None = None,
    coords: Mapping[str, Any] | None = None,
    probs: Sequence[float] = _PROBS,
    ax: Any = None,
) -> Any:
    """Plot a fan chart of a result of `pml.forecast`, after the variable's observed or estimated past.

    `history` is the number of past times to show: by default four for each step, and at least 40.
    `coords` selects series by label.
    """
    ahead = _draw.find(idata, "predictions", var_name, coords)
    dim = _draw.time_dim(ahead)
    history = max(40, 4 * ahead.sizes[dim]) if history is None else read_count(history, "history", 0)
    data = _draw.observed(idata, var_name)
    past = to_groups(idata).get("posterior", {}).get(var_name) if data is None else data
    ax = _draw.new_axes(ax)
    if past is not None and history:
        past, ahead = _draw.in_sequence(_select(past, coords), ahead, dim)
        past = past.tail({dim: history})
        if data is not None:
            _draw.draw_data(ax, past, linewidth=1, marker=".", markersize=3)
            if (last := past.tail({dim: 1})).notnull().all():  # start the fan at the last observation
                ahead = xr.concat([last.broadcast_like(ahead.isel({dim: 0}, drop=True)), ahead], dim)
        else:
            ahead = xr.concat([past, ahead], dim)
        ax.axvline(_draw.positions(past, dim)[-1], color="0.6", linewidth=0.8, linestyle=":")
    _draw.draw_series(ax, ahead, probs)
    return _draw.finish(ax, var_name)


@entry_point
def transition(idata: Any, *, name: str | None = None, probs: Sequence[float] = _PROBS, ax: Any = None) -> Any:
    """Plot a `star` model's transition function: the high regime's weight against y[t - delay], with a data rug."""
    gamma, threshold = (_draw.find(idata, "posterior", _named(name, key)) for key in ("gamma", "threshold"))
    if (y := _draw.observed(idata, _named(name, "y"))) is None:
        y = _draw.find(idata, "observed_data", _named(name, "y_observed"))
    grid = np.linspace(float(y.min()), float(y.max()), 200)
    weight = (gamma * (xr.DataArray(grid, dims="value") - threshold)).pipe(expit)
    ax = _draw.new_axes(ax, size=(6, 3.8))
    ax.plot(y, np.full(y.size, -0.04), "|", color=_draw.DATA_COLOUR, alpha=0.6, label="data")
    _draw.draw_bands(ax, grid, weight, probs, "C0")
    ax.set(xlabel="y[t - delay]", ylim=(-0.08, 1.03), yticks=np.linspace(0, 1, 5))
    return _draw.finish(ax, "weight of the high regime")


@entry_point
def impulse_responses(
    responses: xr.Dataset,
    var_name: str = "y",
    *,
    coords: Mapping[str, Any] | None = None,
    probs: Sequence[float] = _PROBS,
    ax: Any = None,
) -> Any:
    """Plot impulse responses in a grid of axes, with a row for each series and a column for each shock.

    `responses` is what `impulse_responses` or `variance_decomposition` returns, and `var_name` is "y" or "states".
    `coords` selects shocks, series or states by label.
    """
    if not isinstance(responses, xr.Dataset) or "horizon" not in responses.dims:
        raise ValueError("`responses` must be the result of `impulse_responses`, not that of sampling.")
    if var_name not in responses:
        raise ValueError(f"`var_name` must be one of {list(responses.data_vars)}, not {var_name!r}.")
    values = responses[var_name].sel({dim: np.atleast_1d(labels) for dim, labels in (coords or {}).items()})
    shocks, rows = values["shock"].to_numpy(), _draw.each_series(values.isel(shock=0), "horizon")
    axes = _draw.new_axes(ax, (len(rows), len(shocks)), (1.2 + 2.6 * len(shocks), 1 + 1.8 * len(rows)))
    for (row, column), panel in np.ndenumerate(axes):
        label, selection = rows[row]
        panel.axhline(0, color="0.6", linewidth=0.8)
        _draw.draw_bands(panel, values["horizon"], values[selection | {"shock": column}], probs, "C0")
        panel.locator_params(axis="x", integer=True, nbins=5)
        _draw.as_plain_text(panel.set_title(f"shock: {shocks[column]}" if row == 0 else "", fontsize="medium"))
        panel.set_xlabel("horizon" if row == len(rows) - 1 else "")
        _draw.finish(panel, (label or var_name) if column == 0 else "", legend=False)
    return axes


def _named(prefix: str | None, variable: str) -> str:
    return f"{prefix}::{variable}" if prefix else variable


def _are_counts(idata: Any, prefix: str | None) -> bool:
    data = to_groups(idata).get("observed_data", {})
    return any(
        data[key].dtype.kind in "iu" for key in (_named(prefix, "y"), _named(prefix, "y_observed")) if key in data
    )


def _select(values: xr.DataArray, coords: Mapping[str, Any] | None) -> xr.DataArray:
    return _draw.select(values, {dim: labels for dim, labels in (coords or {}).items() if dim in values.dims})
