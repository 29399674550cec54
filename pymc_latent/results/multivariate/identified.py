"""Store an identification with its impulse responses, and read it back for decompositions and scenarios.

The effects on impact are the responses at horizon 0, so only labels are added. They survive `to_netcdf`, and a
selection of draws.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent.graph.expression import Floats
from pymc_latent.results.multivariate.fitted_shocks import FittedShocks
from pymc_latent.results.multivariate.units import IDENTIFIED, in_standard_deviations, listed
from pymc_latent.results.selection import DRAWS
from pymc_latent.results.svar.identification import Identification

SCHEME = "identification"  # the attribute that names it
SOURCES = {"chain": "posterior_chain", "draw": "posterior_draw"}  # the coordinates of draws that were resampled
_OTHER_FIT = "`responses` do not belong to this result: {}. Compute them from it with `impulse_responses`."


def record_identification(responses: xr.Dataset, identification: Identification) -> xr.Dataset:
    """Return `responses` with the coordinates and attributes that describe their `identification`."""
    source, shape = identification.source, [responses.sizes[dim] for dim in DRAWS]
    if not np.array_equal(source, np.arange(source.size)):
        for dim, places in zip(DRAWS, np.unravel_index(source.reshape(shape), shape), strict=True):
            responses = responses.assign_coords({SOURCES[dim]: (DRAWS, responses[dim].to_numpy()[places])})
    identified = [str(identification.named[shock]) for shock in identification.precedence]
    return responses.assign_attrs({SCHEME: identification.scheme, IDENTIFIED: identified} | identification.diagnostics)


def require_whole(responses: Any) -> None:
    """Raise a ValueError unless `responses` are impulse responses with their draws, all shocks and horizon 0."""
    is_responses = isinstance(responses, xr.Dataset) and "y" in responses and "quantity" not in responses.attrs
    if not is_responses or not {*DRAWS, "horizon", "shock"} <= set(responses.dims) or 0 not in responses["horizon"]:
        raise ValueError("`responses` must be the whole result of `impulse_responses`.")
    if responses.sizes["shock"] != responses.attrs.get("shocks", responses.sizes["shock"]):
        raise ValueError("`responses` must have every shock. Pass the whole result of `impulse_responses`.")


def draws_behind(responses: xr.Dataset, group: xr.Dataset) -> xr.Dataset:
    """Return the draws of a result's `group` from which `responses` were computed, labelled as theirs are."""
    coords = {dim: responses[dim].to_numpy() for dim in DRAWS}
    is_resampled = SOURCES["draw"] in responses.coords
    if not is_resampled and all(np.array_equal(group[dim], labels) for dim, labels in coords.items()):
        return group
    places = {}
    for dim in DRAWS:
        labels = responses[SOURCES[dim] if is_resampled else dim].variable
        labels = labels.set_dims({axis: len(own) for axis, own in coords.items()})
        found = group.get_index(dim).get_indexer(labels.to_numpy().ravel())
        if (found < 0).any():
            raise ValueError(_OTHER_FIT.format("it lacks some of their draws"))
        places[dim] = xr.Variable(tuple(SOURCES.values()), found.reshape(labels.shape))
    chosen = group.drop_vars(DRAWS, errors="ignore").isel(places)
    return chosen.rename_dims({source: dim for dim, source in SOURCES.items()}).assign_coords(coords)


def read_impact(responses: xr.Dataset, series: pd.Index, fitted: FittedShocks) -> tuple[Floats, list[int]]:
    """Return the effects (draws, series, shocks) on impact of shocks of one standard deviation, and their precedence.

    Raise a ValueError if `responses` are not those of the VAR with these `series`, which `fitted` has at their draws.
    """
    y = in_standard_deviations(responses.sel(horizon=0))["y"]
    if set(y.dims) != {*DRAWS, "shock", "series"}:
        raise ValueError(f"`responses` must be those of a VAR at one time, but they have the dimensions {y.dims}.")
    places = y.get_index("series").map(str).get_indexer(series.map(str))
    if (places < 0).any():
        raise ValueError(_OTHER_FIT.format(f"they lack the series {series[places.argmin()]!r}"))
    impact = y.isel(series=places).transpose(*DRAWS, "series", "shock").to_numpy().reshape(-1, len(series), len(series))
    if not fitted.has_covariance(impact):
        raise ValueError(_OTHER_FIT.format("their shocks do not have the covariance of its errors"))
    shocks = [str(shock) for shock in responses.get_index("shock")]
    first = [shocks.index(shock) for shock in listed(responses, IDENTIFIED) if shock in shocks]
    return impact, first + [place for place in reversed(range(len(shocks))) if place not in first]
