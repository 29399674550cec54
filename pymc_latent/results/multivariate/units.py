"""Scale impulse responses to a stated effect on impact, and cumulate them over the horizons."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent.data.notices import warn
from pymc_latent.results.selection import DRAWS

IDENTIFIED = "identified_shocks"  # the attribute that lists them as text, those with the most zero restrictions first
CUMULATED = "cumulated"  # the attribute that lists the cumulated series as text
SIZE = "shock_size"  # the coordinate (chain, draw, shock) with the size of scaled shocks, in standard deviations
_NO_EFFECT = 1e-9  # of the standard deviation of a series' error
_UNSURE_SIGN = 0.025  # the share of draws with the rarer sign, above which a 95% band holds zero


def listed(responses: xr.Dataset, attribute: str) -> list[str]:
    """Return the labels in one of the attributes above. NetCDF stores a list of one as its entry."""
    return np.atleast_1d(responses.attrs.get(attribute, [])).tolist()


def identified_shocks(responses: xr.Dataset) -> dict[str, Any]:
    """Return the labels of the identified shocks, by their text, since numbers beside `other 1` are stored as text."""
    names = listed(responses, IDENTIFIED)
    return {str(shock): shock for shock in responses.get_index("shock").tolist() if not names or str(shock) in names}


def cumulated(responses: xr.Dataset, cumulative: Any) -> xr.Dataset:
    """Add up over the horizons the responses of the series that the argument `cumulative` selects."""
    series = responses.get_index("series")
    if isinstance(cumulative, bool) or cumulative is None:
        chosen = series.tolist() if cumulative else []
    else:
        chosen = list(cumulative) if pd.api.types.is_list_like(cumulative) else [cumulative]
    if not all(isinstance(label, Hashable) and not isinstance(label, bool) and label in series for label in chosen):
        raise ValueError(f"`cumulative` must be True, False or series among {series.tolist()}, not {cumulative!r}.")
    if not chosen:
        return responses
    y = responses["y"]
    sums = np.where(series.isin(chosen), y.to_numpy().cumsum(y.get_axis_num("horizon")), y)
    return responses.assign(y=y.copy(data=sums)).assign_attrs({CUMULATED: [str(label) for label in chosen]})


def scaled(responses: xr.Dataset, scale: Any) -> xr.Dataset:
    """Give each shock that the argument `scale` names the size at which it has the stated effect on impact."""
    if scale is None:
        return responses
    impact = responses["y"].isel(horizon=0, drop=True)
    sizes = xr.ones_like(impact.isel(series=0, drop=True))
    for shock, (label, effect) in _read_scale(scale, responses).items():
        own, error_sd = impact.sel(shock=shock, series=label), np.sqrt((impact.sel(series=label) ** 2).sum("shock"))
        if (abs(own) <= _NO_EFFECT * error_sd).any():
            raise ValueError(f"`scale` cannot size {shock!r} by {label!r}, on which it has no effect on impact.")
        if (rarer := min(float((own > 0).mean()), float((own < 0).mean()))) > _UNSURE_SIGN:
            warn(
                f"The effect of {shock!r} on {label!r} on impact has the opposite sign in {rarer:.0%} of the draws, so "
                "scaling by it gives very wide bands. Scale by a series that the shock clearly moves."
            )
        sizes.loc[{"shock": shock}] = effect / own.to_numpy()
    result = (responses * sizes).assign_coords({SIZE: sizes.transpose(*DRAWS, "shock").variable})
    return result.assign_attrs(responses.attrs)


def in_standard_deviations(responses: xr.Dataset) -> xr.Dataset:
    """Undo any scaling of the responses."""
    if SIZE not in responses.coords:
        return responses
    return (responses.drop_vars(SIZE) / responses[SIZE].variable).assign_attrs(responses.attrs)


def _read_scale(scale: Any, responses: xr.Dataset) -> dict[Any, tuple[Any, float]]:
    """Return the series and the effect on it for each shock that is to be scaled."""
    series, shocks = responses.get_index("series"), identified_shocks(responses)
    names, found = list(shocks.values()), {}
    for key, value in (scale if isinstance(scale, Mapping) else dict.fromkeys(names, scale)).items():
        shock = shocks.get(str(key))
        if isinstance(value, Mapping) and len(value) == 1:
            ((label, effect),) = value.items()
        else:  # the key names a series, a shock, or both
            label = next((own for own in series if str(own) == str(key)), None)
            shock = names[0] if shock is None and label is not None and len(names) == 1 else shock
            label, effect = series[0] if len(series) == 1 else label, value
        is_effect = isinstance(effect, Real) and not isinstance(effect, bool) and 0 < abs(float(effect)) < np.inf
        if shock is None or shock in found or label not in series or not is_effect:
            raise ValueError(
                f"`scale` must give a shock among {names} one effect other than zero on a series among "
                f"{series.tolist()}, as in {{{names[0]!r}: {{{series.tolist()[0]!r}: 0.25}}}}, not {scale!r}."
            )
        found[shock] = label, float(effect)
    return found
