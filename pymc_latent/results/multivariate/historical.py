"""The historical decomposition of a VAR's data into the effects of its identified shocks."""

from typing import Any

import xarray as xr

from pymc_latent.data.arguments import entry_point, require_memory
from pymc_latent.data.labels import storable
from pymc_latent.results.coordinates import time_coordinate
from pymc_latent.results.linear.equations import NotLinear
from pymc_latent.results.multivariate.description import refusing
from pymc_latent.results.multivariate.fitted_shocks import FittedShocks
from pymc_latent.results.multivariate.identified import SCHEME, SOURCES, draws_behind, read_impact, require_whole
from pymc_latent.results.multivariate.reduced_form import ReducedForm
from pymc_latent.results.multivariate.units import IDENTIFIED
from pymc_latent.results.rebuilding import model_of
from pymc_latent.results.selection import DRAWS, matching_posterior

_WORKING_ARRAYS = 4  # of the size of the baseline, that are in memory beside the result


@entry_point
def historical_decomposition(idata: Any, responses: xr.Dataset, *, model: Any = None) -> xr.Dataset:
    """Split the data of a VAR into the part that each identified shock has caused, and a baseline.

    Parameters
    ----------
    idata
        The result of sampling, or its posterior group.
    responses : xarray.Dataset
        The result of `impulse_responses` for `idata`, with all its shocks. It supplies the identification and the
        draws. Its horizons, and whether it is scaled or cumulated, make no difference.
    model : pm.Model, optional
        By default the enclosing model, or else the factory's model that the result records.

    Returns
    -------
    xarray.Dataset
        `y` (chain, draw, time, shock, series) is the effect of each shock's values from the first fitted time up to
        each time. `baseline` (chain, draw, time, series) is the path without shocks, which follows from the first lags,
        the intercept and any regressors. In every draw they sum to the data, with that draw's missing values.

    Examples
    --------
    >>> growth = np.log(pml.datasets.load("us_macro")[["realgdp", "realcons"]]).diff().dropna()
    >>> idata = pml.sample(model=pml.models.var(growth, lags=2), random_seed=1, progressbar=False)
    >>> history = pml.historical_decomposition(idata, pml.impulse_responses(idata))
    >>> np.allclose(history["y"].sum("shock") + history["baseline"], growth[2:])
    True
    """
    require_whole(responses)
    model = model_of(idata, model).root
    posterior = draws_behind(responses, matching_posterior(idata, model))
    sizes = [posterior.sizes[dim] for dim in DRAWS]
    with refusing("a historical decomposition"):
        form = ReducedForm(posterior, model, responses.attrs.get("name"), 0)
        if form.kalman is not None:
            raise NotLinear(
                f"{form.kalman.name!r} is a state-space model, not a VAR. For a `dsge`, see `smoothed_shocks`"
            )
        series = form.labels.to_flat_index()
        floats = sizes[0] * sizes[1] * len(form.rows) * len(series) * (len(series) + _WORKING_ARRAYS)
        require_memory(floats, "The decomposition", "Pass fewer draws, as `responses.isel(draw=slice(0, None, 10))`.")
        fitted = FittedShocks(form)
        parts = fitted.contributions(*read_impact(responses, series, fitted))
        baseline = fitted.values() - parts.sum(axis=-1)
    variables = {
        "y": ((*DRAWS, "time", "shock", "series"), parts.reshape(*sizes, *parts.shape[1:]).mT),
        "baseline": ((*DRAWS, "time", "series"), baseline.reshape(*sizes, *baseline.shape[1:])),
    }
    coords = {key: responses[key].variable for key in (*DRAWS, "shock", *SOURCES.values()) if key in responses.coords}
    coords |= {
        "time": time_coordinate("time", storable(form.rows), form.rows),
        "series": xr.Variable("series", series.to_numpy()),
    }
    attrs = {key: responses.attrs[key] for key in (SCHEME, IDENTIFIED) if key in responses.attrs}
    return xr.Dataset(variables, coords, attrs)
