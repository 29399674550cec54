"""The plot of impulse responses and of their variance shares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.data.arguments import entry_point
from pymc_latent.results.multivariate.identified import SCHEME
from pymc_latent.results.multivariate.units import CUMULATED, IDENTIFIED, listed
from pymc_latent.results.plots.drawing import PROBS, RULE, as_plain_text, draw_curves, finish, summarise
from pymc_latent.results.plots.panels import new_axes
from pymc_latent.results.plots.variables import Coords, each_series


@entry_point
def impulse_responses(
    responses: xr.Dataset,
    var_name: str = "y",
    *,
    coords: Coords = None,
    probs: Sequence[float] = PROBS,
    ax: Any = None,
) -> Any:
    """Plot impulse responses in a grid of axes, with a row for each series and a column for each shock.

    `responses` is what `impulse_responses` or `variance_decomposition` returns, and `var_name` is "y" or "states".
    `coords` selects shocks, series or states by label. In a new figure, the panels of a row have one y axis. With an
    instrument, only its shock is shown by default.
    """
    if not isinstance(responses, xr.Dataset) or "horizon" not in responses.dims:
        raise ValueError("`responses` must be the result of `impulse_responses`, not that of sampling.")
    if var_name not in responses:
        raise ValueError(f"`var_name` must be one of {list(responses.data_vars)}, not {var_name!r}.")
    values = responses[var_name].sel({dim: np.atleast_1d(labels) for dim, labels in (coords or {}).items()})
    if responses.attrs.get(SCHEME) == "instrument" and "shock" not in (coords or {}):
        is_identified = values.get_index("shock").map(str).isin(listed(responses, IDENTIFIED))
        values = values.isel(shock=is_identified) if is_identified.any() else values
    cumulated = listed(responses, CUMULATED) if var_name == "y" else []
    are_shares = responses.attrs.get("quantity") == "variance share" and float(values.max()) <= 1
    shocks, rows = values["shock"].to_numpy(), each_series(values.isel(shock=0), "horizon")
    size = (1.2 + 2.6 * len(shocks), 1.4 + 1.8 * len(rows))
    axes = new_axes(ax, (len(rows), len(shocks)), size, sharey="row")
    for (row, column), panel in np.ndenumerate(axes):
        label, selection = rows[row]
        panel.axhline(0, **RULE)
        draw_curves(panel, [summarise(values["horizon"].to_numpy(), values[selection | {"shock": column}], probs)])
        panel.locator_params(axis="x", integer=True, nbins=5)
        as_plain_text(panel.set_title(f"shock: {shocks[column]}" if row == 0 else "", fontsize="medium"))
        panel.set_xlabel("horizon" if row == len(rows) - 1 else "")
        if are_shares:
            panel.set_ylim(-0.03, 1.03)
        note = "\n(cumulated)" if label in cumulated or (cumulated and not label) else ""
        finish(panel, (label or var_name) + note if column == 0 else "", legend=False)
    if ax is None:
        title = "share of the forecast error variance" if are_shares else None
        handles, labels = axes[0, 0].get_legend_handles_labels()
        axes[0, 0].figure.legend(handles, labels, title=title, loc="outside upper center", ncols=3, frameon=False)
    return axes
