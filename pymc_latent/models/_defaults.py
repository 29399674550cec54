"""Default priors whose scales are computed from the data.

Multiplying the data by a constant rescales every prior to match, so inference does not depend on the units.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy.stats import norm

from pymc_latent.data.table import Array

WIDTH = 10.0
"""The standard deviation of a weak normal prior, as a multiple of the data's standard deviation."""

LAG_SCALE = 2.0
"""The prior standard deviation of the coefficient of a series' own lag, which has no units."""

DEGREES_OF_FREEDOM = partial(pm.Gamma.dist, 2.0, 0.1)
"""The prior of a Student-t's degrees of freedom, where its variance need not exist (Juárez and Steel 2010)."""

OBSERVATION_SHARE = 0.05
STATE_SHARE = 0.01
"""The scales of the default inverse-gamma priors of the observation and state variances.

Each is a fraction of the variance of the differenced series. They are small, because an inverse-gamma prior has almost
no mass far below its scale.
"""

# Variation is treated as rounding error below these fractions of the data's root mean square and standard deviation.
_LAST_DIGITS, _NEGLIGIBLE = 1e-14, 1e-12


def centre(values: Array) -> float:
    """Return the mean of the values that are not NaN, or 0 if all are NaN."""
    seen = values[~np.isnan(values)]
    return float(seen.mean()) if seen.size else 0.0


def size(values: Array) -> float:
    """Return the root mean square of the values that are not NaN, or 1 if all are zero or NaN."""
    return float(np.sqrt(centre(values**2))) or 1.0


def spread(values: Array) -> float:
    """Return the standard deviation of the values that are not NaN, or their root mean square if they are constant."""
    deviation = float(np.sqrt(centre((values - centre(values)) ** 2)))
    return deviation if deviation > _LAST_DIGITS * size(values) else size(values)


def rounding_error(values: Array) -> float:
    """Return the size below which the residuals of a fit to `values` may be due to rounding alone."""
    return max(_LAST_DIGITS * size(values), _NEGLIGIBLE * spread(values))


def by_column(statistic: Any, values: Array) -> Array:
    """Apply `statistic` to each column of `values` (n, k), and return the results (k,)."""
    return np.array([statistic(column) for column in values.T])


def noise_variance(y: Array, X: Array | None = None, *, lags: tuple[int, ...] = ()) -> float:
    """Estimate the residual variance of a least-squares regression of `y` on `X` and a constant.

    Both are first differenced at each of `lags`. The estimate uses the median absolute residual, so that outliers do
    not inflate it. If the fit is perfect, the variance of `y` is returned instead.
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
            if deviation > rounding_error(y):
                return float(deviation**2)
    return spread(y) ** 2


def coefficient_scales(X: Array, y_scale: float, least: Any = 0.0) -> tuple[float, Array]:
    """Return the default prior standard deviations of a regression's intercept and of the coefficients of `X` (n, k).

    `y_scale` is the standard deviation of the response. The intercept's prior is wide enough to offset the regressors'
    means, so the regressors need not be centred. No coefficient's prior is narrower than its entry of `least`.
    """
    slopes = np.maximum(WIDTH * y_scale / by_column(spread, X), least)
    return float(np.hypot(WIDTH * y_scale, np.linalg.norm(slopes * X.mean(axis=0)))), slopes


def normal(mu: Any, sigma: Any) -> partial[Any]:
    """Return a function that creates the prior `pm.Normal.dist(mu, sigma)`."""
    return partial(pm.Normal.dist, mu=np.asarray(mu, dtype=float), sigma=np.asarray(sigma, dtype=float))


def shrinking_variance(sd: Any) -> partial[Any]:
    """Return a function that creates a prior for a variance whose square root is exponential with mean `sd`.

    This is the penalised-complexity prior of Simpson et al. (2017). Unlike an inverse gamma, it does not exclude zero.
    """
    return partial(pm.Weibull.dist, alpha=np.float64(0.5), beta=np.asarray(sd, dtype=float) ** 2)


def variance(scale: Any) -> partial[Any]:
    """Return a function that creates the default prior of a variance, InverseGamma(1, scale).

    This prior carries the weight of two observations.
    """
    return partial(pm.InverseGamma.dist, alpha=1.0, beta=np.asarray(scale, dtype=float))
