"""Warn when the order that numbers a factory's regimes cuts through their posterior, and so blends them."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.data.notices import warn
from pymc_latent.distributions.ascending import ascending_part

# The ratio of a gap's 5% quantile to its median. It is 0.09 if the regimes do not differ, and this if they differ by
# 1.5 standard errors, so that one draw in fifteen has them the wrong way round.
_CUT = 0.2
_FEWEST_DRAWS = 200


def check_regime_order(posterior: xr.Dataset, model: Any) -> None:
    """Warn if the posterior of a parameter that must ascend over the regimes reaches a tie between two of them."""
    for rv, transform in model.rvs_to_transforms.items():
        if (order := ascending_part(transform)) is None or rv.name not in posterior:
            continue
        draws = posterior[rv.name].to_numpy()
        draws = draws if order.column is None else draws[..., order.column]
        gaps = np.diff(draws.reshape(-1, draws.shape[-1]))
        if len(gaps) < _FEWEST_DRAWS:
            continue
        low, median = np.quantile(gaps, [0.05, 0.5], axis=0)
        if pairs := [f"{i} and {i + 1}" for i in np.flatnonzero(low < _CUT * median)]:
            warn(
                f"The regimes are numbered by ascending {rv.name!r}, which does not tell regimes {', or '.join(pairs)} "
                "apart. Summaries by regime therefore blend them, although forecasts hold. Pass `order_by=` a "
                "parameter in which they differ, or use fewer regimes."
            )
