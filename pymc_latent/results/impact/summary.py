"""A summary table of an intervention's effect: `pml.impact_summary`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent._compat import to_groups
from pymc_latent.data.arguments import entry_point
from pymc_latent.data.notices import warn
from pymc_latent.models._defaults import size

OBSERVED = "y_actual"  # in `constant_data` before the start, and in `predictions_constant_data` from it
NEGLIGIBLE = 1e-9  # a counterfactual below this share of the size of y is zero, as on a closed row
_NEAR_ZERO = 0.005  # the probability on each side of zero above which a counterfactual is no base for a ratio


def read_impact(result: Any) -> xr.Dataset:
    """Return the `predictions` group of a result of `pml.impact`, with the values observed at those times added."""
    groups = to_groups(result) if hasattr(result, "posterior") else {}
    if "cumulative_effect" not in groups.get("predictions", ()):
        raise ValueError("This needs a result of `pml.impact`.")
    return groups["predictions"].assign({OBSERVED: groups["predictions_constant_data"][OBSERVED]})


@entry_point
def impact_summary(result: Any, prob: float = 0.9) -> pd.DataFrame:
    """Summarise an intervention's average, cumulative and relative effect, over the rows that were observed.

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
        effect's `mean`, `sd`, `lower` and `upper`. `tail_probability` is the one-sided posterior probability of a
        counterfactual total at least as extreme as the observed one. The row `relative` has the median in the column
        `mean`, because a ratio may have no mean. So have the other rows, with a warning, if the counterfactual is so
        skewed that its mean lies outside its quartiles. If its total may be zero, a warning says to ignore `relative`.
    """
    if not isinstance(prob, float) or not 0 < prob < 1:
        raise ValueError(f"`prob` must be a probability between 0 and 1, such as 0.9, not {prob!r}.")
    found = read_impact(result)
    seen = found[OBSERVED].notnull().to_numpy()
    actual = float(found[OBSERVED].sum())
    predicted = found["y"].isel(time=seen).sum("time").to_numpy().ravel()
    effect, levels = actual - predicted, [(1 - prob) / 2, (1 + prob) / 2]
    tail = (1 + min((effect >= 0).sum(), (effect <= 0).sum())) / (1 + effect.size)
    centre = _centre(predicted)
    _warn_of_zero(predicted, size(to_groups(result)["constant_data"][OBSERVED].to_numpy()))
    with np.errstate(all="ignore"):
        total = np.array([actual, centre, actual - centre, effect.std(), *np.quantile(effect, levels)])
        ratio = actual / np.abs(predicted) - np.sign(predicted)
        relative = [np.nan, np.nan, np.median(ratio), ratio.std(), *np.quantile(ratio, levels, method="nearest")]
    table = pd.DataFrame(
        [total / seen.sum(), total, relative],
        index=["average", "cumulative", "relative"],
        columns=["actual", "predicted", "mean", "sd", "lower", "upper"],
    )
    return table.assign(tail_probability=tail)


def _warn_of_zero(totals: np.ndarray, scale: float) -> None:
    """Warn if the counterfactual's `totals` reach zero or lie on both sides of it. `scale` is the size of y."""
    lower, upper = np.quantile(totals, [_NEAR_ZERO, 1 - _NEAR_ZERO], method="nearest")
    if lower <= NEGLIGIBLE * scale and upper >= -NEGLIGIBLE * scale:
        warn(
            f"The counterfactual's total may be zero: its {1 - 2 * _NEAR_ZERO:.0%} interval is from {lower:.3g} to "
            f"{upper:.3g}. A ratio to it means little, so ignore the row `relative`, and report `average` or "
            "`cumulative`."
        )


def _centre(totals: np.ndarray) -> float:
    """Return the mean of the counterfactual's `totals`, or their median if a few extreme draws decide the mean."""
    lower, upper = np.quantile(totals, [0.25, 0.75], method="nearest")
    slack = 1 if totals.dtype.kind in "iu" else 1e-9 * abs(upper)  # for the steps between counts, or for rounding
    if lower - slack <= totals.mean() <= upper + slack:
        return float(totals.mean())
    warn(
        "The counterfactual is so skewed that a few draws decide its mean and sd. The columns `predicted` and `mean` "
        "hold medians instead."
    )
    return float(np.median(totals))
