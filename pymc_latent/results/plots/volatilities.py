"""The plot of a volatility model's standard deviations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.data.arguments import entry_point
from pymc_latent.results.coordinates import time_dim
from pymc_latent.results.plots import variables
from pymc_latent.results.plots.drawing import PROBS, curves_of, points_of
from pymc_latent.results.plots.panels import draw_panels, lay_out
from pymc_latent.results.plots.scales import absolute_returns
from pymc_latent.results.plots.variables import Coords, find, group_of, in_sequence, prefix_of, select, select_known
from pymc_latent.results.selection import DRAWS

# With any of these in the result, several series share shocks, and `h` gives only a part of their variance.
_SHARING = ("loadings", "factor", "factor_h", "U", "U_upper", "B")
_SOURCE = "source of variance"
_FAINT = {"color": "0.7", "linewidth": 0.5}


@entry_point
def volatility(
    idata: Any,
    *,
    name: str | None = None,
    coords: Coords = None,
    probs: Sequence[float] = PROBS,
    ax: Any = None,
) -> Any:
    """Plot the standard deviation of a volatility model's errors over time, and its forecast if the result has one.

    For one series it is exp(h / 2). In `factor_volatility` and `var` it also takes in the shocks that a series shares
    with others. The absolute returns are drawn behind a series that has a panel to itself, unless its mean dwarfs its
    errors. `coords` selects series or times by label.
    """
    posterior = group_of(idata, "posterior")
    prefix = prefix_of(posterior, "h", name)
    h = find(idata, "posterior", f"{prefix}h")
    dim = time_dim(h)
    others = variables.without(coords, dim)
    past, whole = _standard_deviation(posterior, posterior, prefix, others)
    ahead = None
    if f"{prefix}h" in (predictions := group_of(idata, "predictions")):
        ahead, whole_ahead = _standard_deviation(posterior, predictions, prefix, others)
        ahead = ahead if whole_ahead == whole else None
    sd, origin = variables.with_forecast(past, ahead, dim, coords)

    panels = lay_out(curves_of(sd, probs, dim if dim in sd.dims else None), ax)
    y = _returns(idata, prefix, h)
    if y is not None and dim in sd.dims and len(panels[0][1]) == 1:
        y, typical = select_known(y, others), past.mean(DRAWS)
        for (_, (curve,)), (_, at) in zip(panels, variables.each_series(sd, dim), strict=True):
            if (sizes := absolute_returns(y[at], typical[at])) is not None:
                shown = select_known(sizes, coords) if ahead is None else in_sequence(sizes, ahead, dim, coords)[0]
                curve.data = points_of(shown, _FAINT | {"label": sizes.name}) if shown.size else []
    return draw_panels(panels, "volatility" if whole else "volatility of own shock", origin, bottom=0)


def _standard_deviation(
    posterior: xr.Dataset, paths: xr.Dataset, prefix: str, coords: Coords
) -> tuple[xr.DataArray, bool]:
    """Return the draws of each series' standard deviation, from the log-variances in `paths`, and whether it is whole.

    It is not whole if the result lacks a variable that the shared shocks need. It is then exp(h / 2).
    """
    h = paths[f"{prefix}h"]
    dim = time_dim(h)
    series = [other for other in h.dims if other not in (*DRAWS, dim)]
    variance = xr.apply_ufunc(np.exp, select(h, coords))
    U, loadings = (posterior.get(prefix + key) for key in ("U", "loadings"))
    factor_h = paths.get(f"{prefix}factor_h")
    if U is not None and series == [U.dims[-2]] and _is_unit_triangular(U.to_numpy()):
        # The errors are e = u U⁻¹, for independent shocks u with the log-variances h.
        inverse = U.copy(data=np.linalg.inv(U.to_numpy()).mT).rename({U.dims[-1]: _SOURCE})
        variance = _through(select_known(inverse, coords), h.rename({series[0]: _SOURCE}))
    elif loadings is not None and factor_h is not None and _loads(loadings, factor_h, h):
        variance = variance + _through(select_known(loadings, coords), factor_h)
    elif series and any(prefix + key in posterior for key in _SHARING):
        return variance**0.5, False
    return variance**0.5, True


def _is_unit_triangular(U: Any) -> bool:
    """Return whether the draws `U` are of an upper triangular matrix with a unit diagonal."""
    return U.ndim == len(DRAWS) + 2 and U.shape[-2] == U.shape[-1] and bool((np.tril(U) == np.eye(U.shape[-1])).all())


def _loads(loadings: xr.DataArray, factor_h: xr.DataArray, h: xr.DataArray) -> bool:
    """Return whether the dimensions of `loadings` lead from the factors of `factor_h` to the series of `h`."""
    return set(loadings.dims) - set(DRAWS) == set(factor_h.dims) ^ set(h.dims)


def _through(weights: xr.DataArray, log_variances: xr.DataArray) -> xr.DataArray:
    """Return the variance of a weighted sum of independent shocks, over the dimensions that both arguments have."""
    shocks = [dim for dim in weights.dims if dim in log_variances.dims and dim not in DRAWS]
    return xr.dot(weights**2, xr.apply_ufunc(np.exp, log_variances), dim=shocks, optimize=True)


def _returns(idata: Any, prefix: str, h: xr.DataArray) -> xr.DataArray | None:
    """Return the observed `y`, or else the only observed variable, if it has an entry for each of those of `h`."""
    names = [str(key).removesuffix("_observed") for key in group_of(idata, "observed_data")]
    y = variables.observed(idata, names[0] if len(names) == 1 and not prefix else f"{prefix}y")
    if y is None:
        return None
    y = variables.on_dims_of(h, y)
    return y if set(y.dims) == set(h.dims) - set(DRAWS) else None
