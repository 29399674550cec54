"""What the mixed-frequency models share: the scales of their latent series, and the observation of aggregates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import ImputationWarning

from pymc_latent.data._mixed.reading import MixedData
from pymc_latent.data.notices import collected_warnings, warn
from pymc_latent.data.table import Array
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.regression import residual_variance
from pymc_latent.models._predictor import total

_PERSISTENT = 0.8  # the autocorrelation, in a series' own periods, above which it is taken for a level
_EXTREME = 10.0  # interquartile ranges from the median, as in McCracken and Ng (2016)
_DOMINANT = 0.5  # the share of a series' sum of squares above which its extreme values decide the fit
_SINGLE = 0.2  # and that of the largest; without one such, the series is just often still, as a policy rate is
_WORST = 0.2  # the warning dates the extreme values that reach this share of the largest
_FEWEST_VALUES = 20  # for quartiles
_MOST_NAMED = 3


@dataclass(frozen=True, eq=False)
class LatentScales:
    """Rough estimates (m,) of the latent series, made from each series at its own frequency, to scale priors."""

    centre: Array
    spread: Array
    shock_sd: Array  # of the error of an autoregression, from one row to the next
    is_persistent: Any

    @staticmethod
    def of(data: MixedData) -> "LatentScales":
        estimates = []
        for values, aggregation in zip(data.own_frequency, data.by_column, strict=True):
            weights, is_persistent = aggregation.weights, _is_persistent(values)
            # The weights of the rows' shocks in one period's error, for a random walk or else for white noise.
            of_shocks = np.convolve(weights, np.ones(aggregation.period)) if is_persistent else weights
            spread = defaults.spread(values) / (weights.sum() if is_persistent else np.linalg.norm(weights))
            shock_sd = np.sqrt(residual_variance(values[1:], values[:-1, None])) / np.linalg.norm(of_shocks)
            estimates.append((defaults.centre(values) / weights.sum(), spread, shock_sd, is_persistent))
        return LatentScales(*map(np.array, zip(*estimates, strict=True)))


def _is_persistent(values: Array) -> bool:
    deviations = (values - defaults.centre(values)) / defaults.spread(values)
    return 1 - defaults.centre(np.diff(deviations) ** 2) / 2 > _PERSISTENT and not np.isnan(np.diff(values)).all()


def observe_aggregates(data: MixedData, lagged: Sequence[Any], dims: tuple[str, str]) -> None:
    """Declare `y` as the weighted sum of the latent series' lags, each (n, m) from lag 0 on, with no noise.

    Every row has such a sum, so `y` continues in a forecast with no calendar. The data fix those that end a period.
    """
    mean = total(*(values * weights for values, weights in zip(lagged, data.weights, strict=True)))
    with collected_warnings(ImputationWarning):  # an aggregate always has missing rows
        pm.Normal("y", mean, np.float64(0), observed=data.y.values, dims=dims)


def warn_of_extremes(data: MixedData) -> None:
    """Warn if a few extreme values, such as those of 2020, make up most of the variation of some series."""
    names, rows = [], []
    for label, values, each in zip(data.y.column_labels, data.own_frequency, data.by_column, strict=True):
        moves = np.diff(values, prepend=np.nan) if _is_persistent(values) else values
        if (~np.isnan(moves)).sum() < _FEWEST_VALUES:
            continue
        lower, median, upper = np.nanpercentile(moves, [25, 50, 75])
        distances = np.nan_to_num(abs(moves - median))
        extreme = distances > _EXTREME * (upper - lower)
        shares = distances[extreme] ** 2 / (distances**2).sum()
        if upper > lower and shares.sum() > _DOMINANT and shares.max() > _SINGLE:
            names.append(repr(label))
            rows += [*(each.end + each.period * np.flatnonzero(extreme & (distances > _WORST * distances.max())))]
    if names:
        listed = ", ".join(names[:_MOST_NAMED])
        listed += f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        first, last = data.y.rows[min(rows)], data.y.rows[max(rows)]
        warn(
            f"A few extreme values, from {first} to {last}, make up most of the variation of {listed}. The errors are "
            "normal, so those rows will decide the coefficients, and widen every interval. Make the rows of that "
            "episode NaN in all the series, and fit again."
        )
