"""`pml.impact_summary`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent._compat import to_groups
from pymc_latent.data.arguments import entry_point

OBSERVED = "y_actual"  # in `constant_data` before the start, and in `predictions_constant_data` from it


def read_impact(result: Any) -> xr.Dataset:
    """The predictions of a result of `impact`, with what was observed at their times."""
    groups = to_groups(result) if hasattr(result, "posterior") else {}
    if "cumulative_effect" not in groups.get("predictions", ()):
        raise ValueError("This needs a result of `pml.impact`.")
    return groups["predictions"].assign({OBSERVED: groups["predictions_constant_data"][OBSERVED]})


@entry_point
def impact_summary(result: Any, prob: float = 0.9) -> pd.DataFrame:
    """The effect of an intervention as a table, over the rows that were observed.

    Parameters
    ----------
    result
        What `impact` returned.
    prob : float
        The probability of the central intervals.

    Returns
    -------
    pandas.DataFrame
        The rows `average` and `cumulative` are the effect in the units of y, and `relative` is its ratio to the
        counterfactual. `actual` and `predicted` are what was observed and the counterfactual's mean. Then come the
        effect's `mean`, `sd`, `lower` and `upper`. `tail_probability` is the share of counterfactuals beyond what
        was observed, on the nearer side. A ratio may have no mean, so `relative` has its median there.
    """
    if not isinstance(prob, float) or not 0 < prob < 1:
        raise ValueError(f"`prob` must be a probability between 0 and 1, such as 0.9, not {prob!r}.")
    found = read_impact(result)
    seen = found[OBSERVED].notnull().to_numpy()
    actual = float(found[OBSERVED].sum())
    predicted = found["y"].isel(time=seen).sum("time").to_numpy().ravel()
    effect, levels = actual - predicted, [(1 - prob) / 2, (1 + prob) / 2]
    tail = (1 + min((effect >= 0).sum(), (effect <= 0).sum())) / (1 + effect.size)
    total = np.array([actual, predicted.mean(), effect.mean(), effect.std(), *np.quantile(effect, levels)])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = effect / np.abs(predicted)
        relative = [np.nan, np.nan, np.median(ratio), ratio.std(), *np.quantile(ratio, levels, method="nearest")]
    table = pd.DataFrame(
        [total / seen.sum(), total, relative],
        index=["average", "cumulative", "relative"],
        columns=["actual", "predicted", "mean", "sd", "lower", "upper"],
    )
    return table.assign(tail_probability=tail)
