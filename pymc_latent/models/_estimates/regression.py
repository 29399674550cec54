"""Least-squares estimates that scale the default priors of a regression. Rows that hold a NaN are left out."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit

from pymc_latent.data.table import Array
from pymc_latent.models import _defaults as defaults

SLACK = 2.0
"""The factor by which a simple estimate of a variance may exceed a better one, and still scale its prior."""

_COLLINEAR = 1e-10  # a singular value below this share of the largest counts as zero
_COVER = 3.0  # the least ratio of a coefficient's prior sd to its estimate
_GROSS = 15.0  # a residual of this many median residuals, or 10 standard deviations, is an outlier
_LAD_STEPS = 30
_THRESHOLDS = np.linspace(0.05, 0.95, 19)  # as quantiles, and as shares of the range
_SPEEDS = (2.0, 8.0, 64.0)  # of a smooth transition, per standard deviation


def reduction(ratio: Any, slack: float = SLACK) -> Any:
    """Return the factor by which to multiply a simple estimate of a variance, if a better one is `ratio` times it.

    The factor is 1 down to a ratio of 1 / slack, and then falls continuously to equal the ratio from 1 / slack² on.
    """
    return np.minimum(np.maximum((slack * ratio) ** 2, ratio), 1.0)


def complete(y: Array, X: Array) -> Any:
    """Return a mask (n,) of the rows in which neither `y`, (n,) or (n, m), nor `X` (n, k) holds a NaN."""
    return ~np.isnan(np.column_stack([y, X])).any(axis=1)


def residual_variance(y: Array, X: Array) -> float:
    """Return `noise_variance(y, X)`, corrected for coefficients that use up more than a tenth of the rows."""
    rows, coefficients = complete(y, X).sum(), X.shape[1] + 1
    correction = max(0.9 * rows / (rows - coefficients), 1.0) if rows > coefficients else 1.0
    return float(defaults.noise_variance(y, X) * correction)


def residuals(y: Array, X: Array) -> Array:
    """Return the residuals of `y`, (n,) or (n, m), on a constant and `X` (n, k), with NaN in incomplete rows."""
    seen, left = complete(y, X), np.full(y.shape, np.nan)
    if seen.any():
        target, (basis, _) = y[seen] - y[seen].mean(axis=0), _principal_components(X[seen], centred=True)
        left[seen] = target - basis @ (basis.T @ target)
    return left


def least_widths(y: Array, X: Array, *, intercept: bool = True) -> Array:
    """Return prior standard deviations (k,) that are just wide enough for the coefficients of `y` on `X` (n, k).

    Nearly collinear regressors, such as a year and its square, can have large coefficients that offset each other. Only
    principal components of X that are significant at 5% count, so collinearity alone widens no prior.
    """
    seen = complete(y, X)
    if not X.shape[1] or not seen.any():
        return np.zeros(X.shape[1])
    basis, to_coefficients = _principal_components(X[seen], centred=intercept)
    target, freedom = y[seen] - (y[seen].mean() if intercept else 0), len(basis) - basis.shape[1] - intercept
    if freedom < 1:
        return np.zeros(X.shape[1])
    effects = basis.T @ target
    chance = stats.t.ppf(0.975, freedom) ** 2 * np.sum((target - basis @ effects) ** 2) / freedom
    return _COVER * abs(to_coefficients @ (np.sign(effects) * np.sqrt(np.maximum(effects**2 - chance, 0))))


def without_outliers(y: Array, X: Array) -> Array:
    """Return `y` with NaN in place of gross outliers, judged by a least-absolute-deviations regression on `X`."""
    seen, kept = complete(y, X), y.copy()
    if seen.sum() < 4 * (X.shape[1] + 1):
        return kept
    design = np.column_stack([np.ones(seen.sum()), _principal_components(X[seen], centred=True)[0]])
    target, weights = y[seen] - np.median(y[seen]), np.ones(len(design))
    for _ in range(_LAD_STEPS):
        errors = abs(target - design @ np.linalg.lstsq(weights[:, None] * design, weights * target)[0])
        if not (typical := np.median(errors)):
            return kept
        weights = np.maximum(errors / typical, 0.1) ** -0.5
    kept[np.flatnonzero(seen)[errors > _GROSS * typical]] = np.nan
    return kept


def variance_within(y: Array, X: Array, part: Array) -> float:
    """Return the residual variance of `y` on `X`, reduced if `part` leaves much less.

    `part` is `y` with NaN in the rows that would mislead least squares, such as outliers or censored values.
    """
    overall = residual_variance(y, X)
    if complete(part, X).sum() <= X.shape[1] + 2:
        return overall
    return float(overall * reduction(residual_variance(part, X) / overall))


def transition_variance(y: Array, lags: Array, switch: Array) -> float:
    """Return the residual variance of `y` on `lags`, reduced if a logistic transition in `switch` leaves much less."""
    linear, seen = residual_variance(y, lags), complete(y, np.column_stack([lags, switch]))
    if seen.sum() < 8 * (lags.shape[1] + 1):
        return linear
    y, lags, switch = y[seen], lags[seen] - lags[seen].mean(axis=0), switch[seen]
    thresholds = np.r_[np.quantile(switch, _THRESHOLDS), switch.min() + np.ptp(switch) * _THRESHOLDS]
    distances = (switch - thresholds[:, None]) / defaults.spread(switch)
    weights = (expit(speed * distance)[:, None] for speed in _SPEEDS for distance in distances)
    designs = (np.hstack([lags, weight, weight * lags]) for weight in weights)
    best = min(designs, key=lambda design: np.sum(residuals(y, design) ** 2))
    return float(linear * reduction(residual_variance(y, best) / linear))


def _principal_components(X: Array, *, centred: bool) -> tuple[Array, Array]:
    """Return an orthonormal basis (n, r) of the columns of `X` (n, k), and the matrix (k, r) that maps X to it."""
    scales = defaults.by_column(defaults.spread if centred else defaults.size, X)
    basis, singular, axes = np.linalg.svd((X - X.mean(axis=0) if centred else X) / scales, full_matrices=False)
    kept = singular > _COLLINEAR * singular.max(initial=1.0)
    return basis[:, kept], axes[kept].T / singular[kept] / scales[:, None]
