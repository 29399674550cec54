"""Impulse responses and forecast error variance decompositions of VARs and state-space models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_latent.data.arguments import entry_point, read_horizon, require_memory
from pymc_latent.graph.expression import Floats
from pymc_latent.models._scope import recorded_calls
from pymc_latent.results.multivariate.description import refusing
from pymc_latent.results.multivariate.identified import record_identification
from pymc_latent.results.multivariate.reduced_form import ReducedForm
from pymc_latent.results.multivariate.schemes import Scheme
from pymc_latent.results.multivariate.units import cumulated, in_standard_deviations, scaled
from pymc_latent.results.rebuilding import model_of
from pymc_latent.results.selection import DRAWS, matching_posterior

_COPIES = 4  # of the responses that are in memory at once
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
    instrument: Any = None,
    long_run: Any = None,
    cumulative: Any = False,
    scale: Any = None,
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
        For a VAR, the signs that identify shocks, as `{"demand": {"gdp": "+", "prices": "+"}}`. In a dict, 0 means no
        effect on impact. In an array or a data frame, 0 or NaN leaves a response free. Each draw gets a random rotation
        that meets the restrictions. With zeros, the draws are resampled by importance weights.
    sign_steps : int
        The last horizon at which the signs must hold. They apply to the responses before any are cumulated.
    instrument : series or dict, optional
        For a VAR, a series that is correlated with one shock and no other, or `{shock: series}` to name that shock. It
        is matched to the data by label, and may cover a part of them. The shock raises the series of its own name, or
        else rises with the instrument. A weak instrument gets a warning.
    long_run : bool, list or dict, optional
        For a VAR, restrictions on the sums of the responses over all horizons. A list orders the series: each shock has
        no long-run effect on the series before it. True takes their own order, or `order`. A dict has zeros and signs
        as `signs` does, and may be combined with it. Unstable draws are replaced by stable ones, with a warning.
    cumulative : bool or list
        Whether to add up the responses over the horizons, or the series for which to do so. The responses of a growth
        rate then become those of its level.
    scale : dict or number, optional
        The effect on impact to which a shock is scaled in every draw, as `{"policy": {"rate": 0.25}}`. `{"rate": 0.25}`
        scales the shock of that name, or the only identified one. A number scales each by its effect on its own series.
    time : label, optional
        The time at which any volatilities, regimes and drifting coefficients are held. By default the last.
    random_seed : int or numpy.random.Generator, optional
        The seed of the rotations and the resampling.

    Returns
    -------
    xarray.Dataset
        `y` (chain, draw, horizon, shock, series), and for a state-space model, `states` (chain, draw, horizon, shock,
        state). A state-space model of one series has no dimension `series`. Shocks that are not identified are named
        `other 1`, `other 2`, ... If draws were replaced, the coordinates `posterior_chain` and `posterior_draw` say
        where each came from. As they apply, `attrs` has the `share_kept` of the rotations, the `effective_sample_size`,
        the `share_stable` of the draws, and an instrument's `first_stage_f` and number of `instrument_rows`.

    References
    ----------
    Arias, Rubio-Ramírez and Waggoner (2018), Inference based on structural vector autoregressions identified with sign
    and zero restrictions. Blanchard and Quah (1989), The dynamic effects of aggregate demand and supply disturbances.

    Examples
    --------
    >>> growth = np.log(pml.datasets.load("us_macro")[["realgdp", "realcons"]]).diff().dropna()
    >>> idata = pml.sample(model=pml.models.var(growth, lags=2), random_seed=1, progressbar=False)
    >>> pml.impulse_responses(idata, 8)["y"].dims
    ('chain', 'draw', 'horizon', 'shock', 'series')
    """
    steps = read_horizon(steps, "steps", 0)
    scheme = Scheme(order, signs, read_horizon(sign_steps, "sign_steps", 0), instrument, long_run)
    model, horizons = model_of(idata, model).root, max(steps, scheme.sign_steps) + 1
    posterior = matching_posterior(idata, model)
    sizes = [posterior.sizes[dim] for dim in DRAWS]
    _require_room(max(sizes[0] * sizes[1], _NODE_SIZE) * horizons, horizons)
    with refusing("impulse responses"):
        form = ReducedForm(posterior, model, name, horizons - 1, time)
        root = form.impact()
        _require_room(root.size * horizons, horizons)
        if form.kalman is not None:
            scheme.require_default()
            identification, responses = None, form.respond(root)
        else:
            responses = form.error_responses()
            identification = scheme.identify(form, root, responses, np.random.default_rng(random_seed))
            responses = responses[identification.source, : steps + 1] @ identification.impact[:, None]
    responses, series = responses.reshape(*sizes, *responses.shape[1:]).mT, form.labels.to_flat_index()
    coords = {dim: posterior[dim].to_numpy() for dim in DRAWS} | {"horizon": np.arange(steps + 1)}
    if identification is None:
        found = _with_states(responses, model, form.kalman, series).assign_coords(coords)
    else:
        coords |= {"shock": np.array(identification.shocks), "series": series.to_numpy()}
        found = xr.Dataset({"y": ((*DRAWS, "horizon", "shock", "series"), responses)}, coords)
        found = record_identification(found, identification)
    found = cumulated(scaled(found, scale), cumulative)
    found = found.assign_attrs({"shocks": found.sizes["shock"]} | ({} if name is None else {"name": name}))
    return found.squeeze("series", drop=True) if identification is None and len(series) == 1 else found


def _require_room(floats: int, horizons: int) -> None:
    way_out = "Ask for fewer horizons, or pass fewer draws."
    require_memory(_COPIES * floats, f"Responses over {horizons - 1:,} steps", way_out)


def _with_states(responses: Floats, model: pm.Model, variable: Any, series: pd.Index) -> xr.Dataset:
    """Split the responses (..., shocks, states and series) of the `KalmanLikelihood` `variable`, and label them."""
    dims, (states, y) = (*DRAWS, "horizon", "shock"), np.split(responses, [-len(series)], axis=-1)
    coords = {"shock": np.arange(states.shape[-2]), "state": np.arange(states.shape[-1]), "series": series.to_numpy()}
    for call in (call for call in recorded_calls(model) if call.name_for("y") == variable.name):
        labels = {"shock": call.shocks, "state": call.states}
        coords |= {dim: own.to_numpy() for dim, own in labels.items() if own is not None}
    return xr.Dataset({"states": ((*dims, "state"), states), "y": ((*dims, "series"), y)}, coords)


@entry_point
def variance_decomposition(responses: xr.Dataset) -> xr.Dataset:
    """Return the forecast error variance decomposition: each shock's share of the variance at each horizon.

    Horizon 0 is the one-step-ahead error. A state-space model's measurement errors are left out.

    Parameters
    ----------
    responses : xarray.Dataset
        The result of `impulse_responses`, with all its shocks. The shares follow its identification, and do not depend
        on its `scale`. For a series whose responses are cumulated, they are shares of the variance of its level.

    Returns
    -------
    xarray.Dataset
        The shares, with the dimensions of `responses`. They sum to one over `shock`.

    Examples
    --------
    >>> growth = np.log(pml.datasets.load("us_macro")[["realgdp", "realcons"]]).diff().dropna()
    >>> idata = pml.sample(model=pml.models.var(growth, lags=2), random_seed=1, progressbar=False)
    >>> shares = pml.variance_decomposition(pml.impulse_responses(idata, 8))
    >>> float(shares["y"].sel(horizon=0, shock="realgdp", series="realgdp").mean())
    1.0
    """
    if not isinstance(responses, xr.Dataset) or not {"horizon", "shock"} <= set(responses.dims):
        raise ValueError("`responses` must be the whole result of `impulse_responses`.")
    counted = np.array_equal(responses["horizon"], np.arange(responses.sizes["horizon"]))
    if not counted or responses.sizes["shock"] != responses.attrs.get("shocks", responses.sizes["shock"]):
        raise ValueError("`responses` must have every shock, and every horizon from 0. Select from the shares instead.")
    variances = (in_standard_deviations(responses) ** 2).cumsum("horizon").assign_coords(horizon=responses["horizon"])
    return (variances / variances.sum("shock")).assign_attrs(responses.attrs, quantity="variance share")
