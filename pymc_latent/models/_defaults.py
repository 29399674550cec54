"""Default priors that follow the data's units.

Every scale here is multiplied by c when the data are, so rescaled data give the rescaled posterior.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy.stats import norm

from pymc_latent.data.table import Array

WIDTH = 10.0
"""How many of the data's standard deviations a weak normal prior has for its own."""

LAG_SCALE = 2.0
"""The prior standard deviation of the coefficient of a series' own lag, which has no units."""

OBSERVATION_SHARE = 0.05
STATE_SHARE = 0.01
"""The scales of the default priors of a state-space model's variances, as shares of the variance of the
series' steps. An inverse-gamma prior all but excludes values far below its scale, so they are small."""

# Variation below this fraction of the data's size is rounding error.
_NEGLIGIBLE = 1e-12


def centre(values: Array) -> float:
    """The mean of the values that are not missing, or 0 if all are."""
    seen = values[~np.isnan(values)]
    return float(seen.mean()) if seen.size else 0.0


def size(values: Array) -> float:
    """The root mean square, or 1 for data that are all zero or missing and so have no units."""
    return float(np.sqrt(centre(values**2))) or 1.0


def spread(values: Array) -> float:
    """The standard deviation, or the size of data that do not vary."""
    deviation = float(np.sqrt(centre((values - centre(values)) ** 2)))
    return deviation if deviation > _NEGLIGIBLE * size(values) else size(values)


def by_column(statistic: Any, values: Array) -> Array:
    """A statistic of each column of `values` (n, k)."""
    return np.array([statistic(column) for column in values.T])


def noise_variance(y: Array, X: Array | None = None, *, lags: tuple[int, ...] = ()) -> float:
    """A rough variance of what least squares on `X` and a constant leaves of `y`, differenced at `lags`.

    It comes from the median residual, so that outliers do not inflate it. Where the fit is perfect, it is
    the squared spread of `y`.
    """
    data = y[:, None] if X is None else np.column_stack([y, X])
    for lag in lags:
        data = data[lag:] - data[:-lag]
    data = data[~np.isnan(data).any(axis=1)]
    if len(data):
        data = data - data.mean(axis=0)
        target, design = data[:, 0], data[:, 1:] / by_column(size, data[:, 1:])
        residuals = np.abs(target - design @ np.linalg.lstsq(design, target)[0])
        for deviation in (np.median(residuals) / norm.ppf(0.75), np.sqrt(np.mean(residuals**2))):
            if deviation > _NEGLIGIBLE * size(y):
                return float(deviation**2)
    return spread(y) ** 2


def coefficient_scales(X: Array, y_scale: float) -> tuple[float, Array]:
    """Prior standard deviations of an intercept and of the coefficients of `X` (n, k).

    The intercept's is wide enough to offset the regressors' means, so they need not be centred.
    """
    slopes = WIDTH * y_scale / by_column(spread, X)
    return float(np.hypot(WIDTH * y_scale, np.linalg.norm(slopes * X.mean(axis=0)))), slopes


def normal(mu: Any, sigma: Any) -> partial[Any]:
    """A normal default prior."""
    return partial(pm.Normal.dist, mu=np.asarray(mu, dtype=float), sigma=np.asarray(sigma, dtype=float))


def variance(scale: Any) -> partial[Any]:
    """The default prior of a variance: IG(1, scale), which weighs as much as two observations."""
    return partial(pm.InverseGamma.dist, alpha=1.0, beta=np.asarray(scale, dtype=float))
