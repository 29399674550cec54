"""Time-varying covariances and correlations of multivariate volatility models: `pml.covariances`."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.data.arguments import entry_point, require_memory
from pymc_latent.graph.expression import Floats
from pymc_latent.results.factory_fits import DRAWS, FactoryFit, find_call
from pymc_latent.results.rebuilding import model_of

_COPIES = 3  # this many copies of the covariances are in memory at once


@entry_point
def covariances(
    idata: Any,
    *,
    model: Any = None,
    name: str | None = None,
    group: str = "posterior",
    time: Any = None,
    series: Any = None,
) -> xr.Dataset:
    """Return the covariance and correlation matrices at each time, for `factor_volatility` or `var` with volatility.

    Parameters
    ----------
    idata
        The result of sampling, or of `forecast`.
    model : pm.Model, optional
        By default the enclosing model.
    name : str, optional
        The factory's `name`, where the model holds several.
    group : {"posterior", "predictions"}
        Use "predictions" for the covariances of a forecast.
    time, series : label, list or slice, optional
        The times and the series to keep. By default all, which can take much memory.

    Returns
    -------
    xarray.Dataset
        `covariance` and `correlation` (chain, draw, time, series, series_column). For a `var` they are those of the
        errors.
    """
    model = model_of(idata, model)
    fit = FactoryFit(idata, model, find_call(model, name, "factor_volatility", "var"), group, time)
    if fit.call.name_for("h") not in model.root.named_vars:
        raise ValueError("This `var` has no volatility. Its constant covariance is `cov` in the posterior.")
    labels = fit.call.y.column_labels.to_flat_index()
    chosen = np.arange(len(labels))
    if series is not None:
        chosen = (
            chosen[labels.slice_indexer(series.start, series.stop, series.step)]
            if isinstance(series, slice)
            else labels.get_indexer(np.atleast_1d(series))
        )
    if (chosen < 0).any() or np.unique(chosen).size < chosen.size:
        raise ValueError(f"`series` must be among {labels.tolist()}, each once, not {series!r}.")
    h = fit.path("h")
    require_memory(_COPIES * h[..., 0].size * chosen.size**2, "The covariances", "Choose some by `time` or `series`.")
    if fit.call.factory == "var":
        covariance = covariance_through(np.linalg.inv(fit.parameter("U")).mT[..., chosen, :], h)
    else:
        covariance = covariance_through(fit.parameter("loadings")[..., chosen, :], fit.path("factor_h"))
        covariance[..., range(chosen.size), range(chosen.size)] += np.exp(h[..., chosen])
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    dims = (*DRAWS, fit.call.dim, "series", "series_column")
    coords = (
        fit.coords
        | {fit.call.dim: fit.paths[fit.call.dim].to_numpy()}
        | dict.fromkeys(dims[-2:], labels[chosen].to_numpy())
    )
    return xr.Dataset(
        {"covariance": (dims, covariance), "correlation": (dims, covariance / sd[..., None] / sd[..., None, :])}, coords
    )


def covariance_through(loadings: Floats, log_variances: Floats) -> Floats:
    """Return the covariances L diag(exp(h[t])) L', for loadings L (chain, draw, m, k) and h (chain, draw, time, k)."""
    return (loadings[:, :, None] * np.exp(log_variances)[..., None, :]) @ loadings.mT[:, :, None]
