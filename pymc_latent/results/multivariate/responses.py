"""Impulse responses and forecast error variance decompositions of VARs and state-space models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_latent.data.arguments import entry_point, read_horizon, require_memory
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.models._scope import recorded_calls
from pymc_latent.results.multivariate.description import refusing
from pymc_latent.results.multivariate.reduced_form import ReducedForm
from pymc_latent.results.multivariate.signs import read_signs, rotate
from pymc_latent.results.rebuilding import model_of
from pymc_latent.results.selection import DRAWS, matching_posterior

_COPIES = 3  # of the responses that are in memory at once
_NODE_SIZE = 20  # floats that one coefficient of one horizon takes in the graph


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
    """Return the impulse responses of a VAR or a state-space model to shocks of one standard deviation.

    The model is a `var`, `ar`, `dsge` or `arima`, or is written by hand: a `KalmanLikelihood`, or series that are
    linear in lags taken as slices of a `pm.Data`. By default, correlated shocks are orthogonalised in their given
    order, by a Cholesky factor. With Student-t errors and no volatility, the shocks are of one unit of scale.

    Parameters
    ----------
    idata
        The result of sampling, or its posterior group.
    steps : int
        The last horizon. Horizon 0 is the time of the shock.
    model : pm.Model, optional
        By default the enclosing model, or else the factory's model that the result records.
    name : str, optional
        The factory's `name`, where the model holds several, or the name of one observed variable.
    order : list, optional
        For a VAR, the order of the series in the Cholesky identification: each shock has no effect on impact on the
        series before it.
    signs : dict or (series, shocks), optional
        For a VAR, the signs that identify shocks, as `{"demand": {"gdp": "+", "prices": "+"}}`. In an array or a data
        frame, 0 or NaN leaves a response free. In a dict, 0 would be a zero restriction, and is refused. Each draw
        gets a random rotation that satisfies the signs. Unrestricted shocks are named `other 1`, `other 2`, ...
    sign_steps : int
        The last horizon at which the signs must hold.
    time : label, optional
        The time at which any volatilities, regimes and drifting coefficients are held. By default the last.

    Returns
    -------
    xarray.Dataset
        `y` (chain, draw, horizon, shock, series), and for a state-space model, `states` (chain, draw, horizon, shock,
        state). A state-space model of one series has no dimension `series`.

    Examples
    --------
    >>> growth = np.log(pml.datasets.load("us_macro")[["realgdp", "realcons"]]).diff().dropna()
    >>> idata = pml.sample(model=pml.models.var(growth, lags=2), random_seed=1, progressbar=False)
    >>> pml.impulse_responses(idata, 8)["y"].dims
    ('chain', 'draw', 'horizon', 'shock', 'series')
    """
    steps, last = read_horizon(steps, "steps", 0), read_horizon(sign_steps, "sign_steps", 0)
    if last and signs is None:
        raise ValueError("`sign_steps` is the last horizon at which `signs` hold. Pass `signs` too, or leave it out.")
    if order is not None and signs is not None:
        raise ValueError("Pass `order` or `signs`, not both: under sign restrictions the order plays no part.")
    model, horizons = model_of(idata, model).root, max(steps, last) + 1
    posterior = matching_posterior(idata, model)
    sizes = [posterior.sizes[dim] for dim in DRAWS]
    _require_room(max(sizes[0] * sizes[1], _NODE_SIZE) * horizons, horizons)
    with refusing("impulse responses"):
        form = ReducedForm(posterior, model, name, horizons - 1, time)
        impact = form.impact()
    _require_room(impact.size * horizons, horizons)
    series = form.labels.to_flat_index()
    if form.kalman is not None:
        if order is not None or signs is not None:
            raise ValueError("`order` and `signs` are for a VAR. A state-space model identifies its own shocks.")
        responses, shocks = form.respond(impact), None
    elif signs is None:
        places = _places(order, series)
        responses, shocks = form.respond(_recursive(impact, places)), series[places].tolist()
    else:
        shocks, matrix = read_signs(signs, series)
        shocks += [f"other {k + 1}" for k in range(len(series) - len(shocks))]
        responses = rotate(form.respond(impact), matrix, last, np.random.default_rng(random_seed))
    responses = responses.reshape(*sizes, *responses.shape[1:])[:, :, : steps + 1].mT
    coords = {dim: posterior[dim].to_numpy() for dim in DRAWS} | {"horizon": np.arange(steps + 1)}
    if shocks is None:
        found = _with_states(responses, model, form.kalman, series).assign_coords(coords)
    else:
        coords |= {"shock": np.array(shocks), "series": series.to_numpy()}
        found = xr.Dataset({"y": ((*DRAWS, "horizon", "shock", "series"), responses)}, coords)
    return found.assign_attrs(shocks=found.sizes["shock"])


def _require_room(floats: int, horizons: int) -> None:
    way_out = "Ask for fewer horizons, or pass fewer draws."
    require_memory(_COPIES * floats, f"Responses over {horizons - 1:,} steps", way_out)


def _recursive(impact: Floats, places: Ids) -> Any:
    """Return the impact matrix with the covariance of `impact` that is lower triangular in the order `places`."""
    ordered = impact[:, places]
    return np.linalg.cholesky(ordered @ ordered.mT)[:, np.argsort(places)]


def _with_states(responses: Floats, model: pm.Model, variable: Any, series: pd.Index) -> xr.Dataset:
    """Split the responses (..., shocks, states and series) of the `KalmanLikelihood` `variable`, and label them."""
    dims, (states, y) = (*DRAWS, "horizon", "shock"), np.split(responses, [-len(series)], axis=-1)
    coords = {"shock": np.arange(states.shape[-2]), "state": np.arange(states.shape[-1]), "series": series.to_numpy()}
    for call in (call for call in recorded_calls(model) if call.name_for("y") == variable.name):
        labels = {"shock": call.shocks, "state": call.states}
        coords |= {dim: own.to_numpy() for dim, own in labels.items() if own is not None}
    result = xr.Dataset({"states": ((*dims, "state"), states), "y": ((*dims, "series"), y)}, coords)
    return result if len(series) > 1 else result.squeeze("series", drop=True)


def _places(order: Sequence[Any] | None, series: pd.Index) -> Any:
    places = np.arange(len(series)) if order is None else series.get_indexer(list(order))
    if sorted(places) != list(range(len(series))):
        raise ValueError(f"`order` must list each of {series.tolist()} once, not {order!r}.")
    return places


@entry_point
def variance_decomposition(responses: xr.Dataset) -> xr.Dataset:
    """Return the forecast error variance decomposition: each shock's share of the variance at each horizon.

    `responses` is the result of `impulse_responses`, with all its shocks, and the shares have the same dimensions.
    Horizon 0 is the one-step-ahead error. A state-space model's measurement errors are left out.
    """
    if not isinstance(responses, xr.Dataset) or not {"horizon", "shock"} <= set(responses.dims):
        raise ValueError("`responses` must be the whole result of `impulse_responses`.")
    counted = np.array_equal(responses["horizon"], np.arange(responses.sizes["horizon"]))
    if not counted or responses.sizes["shock"] != responses.attrs.get("shocks", responses.sizes["shock"]):
        raise ValueError("`responses` must have every shock, and every horizon from 0. Select from the shares instead.")
    variances = (responses**2).cumsum("horizon").assign_coords(horizon=responses["horizon"])
    return (variances / variances.sum("shock")).assign_attrs(quantity="variance share")
