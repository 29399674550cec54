"""Impulse responses and forecast error variance decompositions of VAR and DSGE models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_latent.data.arguments import entry_point, read_horizon, require_memory
from pymc_latent.distributions.linear_ops import Decorrelate
from pymc_latent.graph.expression import Floats
from pymc_latent.models._scope import FactoryCall
from pymc_latent.results.factory_fits import DRAWS, FactoryFit, find_call
from pymc_latent.results.matching import require_shape
from pymc_latent.results.multivariate.covariances import covariance_through
from pymc_latent.results.multivariate.signs import read_signs, rotate
from pymc_latent.results.rebuilding import model_of
from pymc_latent.results.smoothing.dsge import dsge_systems


@entry_point
def impulse_responses(
    idata: Any,
    steps: int = 20,
    *,
    model: pm.Model | None = None,
    name: str | None = None,
    order: Sequence[Any] | None = None,
    signs: Any = None,
    sign_steps: int = 0,
    time: Any = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Return the impulse responses of a `var` or `dsge` model to shocks of one standard deviation.

    By default, correlated shocks are orthogonalised in their given order, by a Cholesky factor. For a `var` with
    Student-t errors and no volatility, the shocks are of one unit of scale, since `cov` is then the scale matrix.

    Parameters
    ----------
    idata
        The result of sampling, or its posterior group.
    steps : int
        The last horizon. Horizon 0 is the time of the shock.
    model : pm.Model, optional
        By default the enclosing model.
    name : str, optional
        The factory's `name`, where the model holds several.
    order : list, optional
        For a `var`, the order of the series in the Cholesky identification: each shock has no effect on impact on the
        series before it.
    signs : dict or (series, shocks), optional
        For a `var`, the signs that identify shocks, as `{"demand": {"gdp": "+", "prices": "+"}}`. In an array or a data
        frame, 0 or NaN leaves a response free. In a dict, 0 would be a zero restriction, and is refused. Each draw
        gets a random rotation that satisfies the signs. Unrestricted shocks are named `other 1`, `other 2`, ...
    sign_steps : int
        The last horizon at which the signs must hold.
    time : label, optional
        For a `var` with volatility, the time whose covariance is used. By default the last.

    Returns
    -------
    xarray.Dataset
        `y` (chain, draw, horizon, shock, series), and for a `dsge`, `states` (chain, draw, horizon, shock, state).
    """
    steps, last = read_horizon(steps, "steps", 0), read_horizon(sign_steps, "sign_steps", 0)
    if last and signs is None:
        raise ValueError("`sign_steps` is the last horizon at which `signs` hold. Pass `signs` too, or leave it out.")
    model = model_of(idata, model)
    call = find_call(model, name, "dsge", "var")
    if call.factory == "dsge":
        if any(option is not None for option in (order, signs, time)):
            raise ValueError("`order`, `signs` and `time` are for a `var`. A `dsge` model identifies its own shocks.")
        found = _dsge_responses(idata, steps, model, call)
        return found.assign_attrs(shocks=found.sizes["shock"])
    if order is not None and signs is not None:
        raise ValueError("Pass `order` or `signs`, not both: under sign restrictions the order plays no part.")
    if time is not None and call.name_for("h") not in model.root.named_vars:
        raise ValueError("`time` is for a `var` with volatility. This one has the same responses at every time.")
    fit, series = FactoryFit(idata, model, call, time=time), call.y.column_labels.to_flat_index()
    places, B = _places(order, series), fit.parameter("B")
    require_shape("B", B, (len(model.coords[model.named_vars_to_dims[call.name_for("B")][0]]), len(series)))
    root = np.linalg.cholesky(_covariance(fit, time)[..., places[:, None], places])[..., np.argsort(places), :]
    responses, shocks = _responses(B, root, max(steps, last)), series[places].tolist()
    if signs is not None:
        shocks, matrix = read_signs(signs, series)
        shocks += [f"other {k + 1}" for k in range(len(series) - len(shocks))]
        flat = responses.reshape(-1, *responses.shape[2:])
        responses = rotate(flat, matrix, last, np.random.default_rng(random_seed)).reshape(responses.shape)
    coords = fit.coords | {"horizon": np.arange(steps + 1), "shock": np.array(shocks), "series": series.to_numpy()}
    return xr.Dataset(
        {"y": ((*DRAWS, "horizon", "shock", "series"), responses[:, :, : steps + 1].mT)},
        coords,
        {"shocks": len(shocks)},
    )


def _dsge_responses(idata: Any, steps: int, model: pm.Model, call: FactoryCall) -> xr.Dataset:
    """Return the impulse responses of a `dsge` model's states and series, at each posterior draw."""
    system, coords = dsge_systems(idata, model, call)
    F, G, R, W = (matrix[:, :, 0] for matrix in (system.F, system.G, system.R, system.W))
    K, D = Decorrelate().compute(W)
    # The state equation is a VAR with one lag.
    states = _responses(G.mT, R @ np.linalg.inv(K) * np.sqrt(D)[..., None, :], steps).mT
    y, dims = states @ F.mT[:, :, None], (*DRAWS, "horizon", "shock")
    series = call.y.column_labels.to_flat_index().rename("series") if y.shape[-1] > 1 else [0]
    result = xr.Dataset(
        {"states": ((*dims, "state"), states), "y": ((*dims, "series"), y)},
        coords={**coords, "horizon": np.arange(steps + 1), "series": series},
    )
    return result if y.shape[-1] > 1 else result.squeeze("series", drop=True)


def _responses(B: Floats, impact: Floats, steps: int) -> Floats:
    """Return a VAR's impulse responses at horizons 0 to `steps`, or raise if they would not fit in memory.

    `B` holds the lag coefficients, and `impact` the responses at horizon 0. The result has the shape (..., steps + 1,
    series, shock).
    """
    copies = 3
    way_out = "Ask for fewer horizons, or pass fewer draws."
    require_memory(copies * impact.size * (steps + 1), f"Responses over {steps:,} steps", way_out)
    return propagate(B, impact, steps)


def propagate(B: Floats, impact: Floats, steps: int) -> Floats:
    """Return a VAR's impulse responses (..., steps + 1, series, shock) at horizons 0 to `steps`.

    `impact` (..., series, shock) is the response at horizon 0, and B (..., lags * m, m) holds the lag coefficients.
    """
    m, responses = B.shape[-1], [impact]
    for _ in range(steps):
        recent = np.concatenate(responses[: -B.shape[-2] // m - 1 : -1], axis=-2)
        responses.append(B[..., : recent.shape[-2], :].mT @ recent)
    return np.stack(responses, axis=-3)


def _places(order: Sequence[Any] | None, series: pd.Index) -> Any:
    places = np.arange(len(series)) if order is None else series.get_indexer(list(order))
    if sorted(places) != list(range(len(series))):
        raise ValueError(f"`order` must list each of {series.tolist()} once, not {order!r}.")
    return places


def _covariance(fit: FactoryFit, time: Any) -> Any:
    if fit.call.name_for("cov") in fit.posterior:
        return fit.parameter("cov")
    h, mixing = fit.path("h"), np.linalg.inv(fit.parameter("U"))
    if time is not None and h.shape[2] != 1:
        raise ValueError(f"`time` must be one label, but {time!r} selects {h.shape[2]}.")
    return covariance_through(mixing.mT, h[:, :, -1:])[:, :, 0]


@entry_point
def variance_decomposition(responses: xr.Dataset) -> xr.Dataset:
    """Return the forecast error variance decomposition: each shock's share of the variance at each horizon.

    `responses` is the result of `impulse_responses`, with all its shocks, and the shares have the same dimensions.
    Horizon 0 is the one-step-ahead error. A `dsge` model's measurement errors are left out.
    """
    if not isinstance(responses, xr.Dataset) or not {"horizon", "shock"} <= set(responses.dims):
        raise ValueError("`responses` must be the whole result of `impulse_responses`.")
    counted = np.array_equal(responses["horizon"], np.arange(responses.sizes["horizon"]))
    if not counted or responses.sizes["shock"] != responses.attrs.get("shocks", responses.sizes["shock"]):
        raise ValueError("`responses` must have every shock, and every horizon from 0. Select from the shares instead.")
    variances = (responses**2).cumsum("horizon").assign_coords(horizon=responses["horizon"])
    return (variances / variances.sum("shock")).assign_attrs(quantity="variance share")
