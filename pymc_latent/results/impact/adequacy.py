"""Diagnostics that warn when the pre-intervention fit is too poor to support a causal impact estimate.

If the model is correct, the standardised observation errors and the shocks to the level in any one posterior draw are
white noise (Johnson 2007). Both are tested in many draws, and a tiny median p-value gives a warning.
"""

import numpy as np
import xarray as xr
from scipy import stats

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.models._structural.observations import LOGNORMAL, NORMAL, POISSON, STUDENT_T, Observations

_FEWEST = 15  # observations
_TESTED_DRAWS = 100
_LONGEST_LAG = 60
_TINY_P = 1e-3
_LEAST_EXPLAINED = 0.1  # the share of the variance of y that the controls should account for
_GROWTH = 2.0  # of y and of the variance of its changes, from the first third of the rows to the last


def check_fit(posterior: xr.Dataset, data: Observations, replicas: Floats, centres: Floats) -> None:
    """Warn if the fit before `start` has too few observations, outliers, patterned or growing errors, or weak controls.

    `replicas` (draws, n) holds posterior predictive draws of y, and `centres` their expected values. For the lognormal
    family, both are of log y.
    """
    y, problems = np.where(data.is_open, data.y.values, np.nan) if data.are_counts else data.linked, []
    if (count := np.isfinite(y).sum()) < _FEWEST:
        problems.append(f"it rests on only {count} observations")
    elif not np.nan_to_num(data.y.values).any():
        problems.append("y is zero throughout, as before a launch, so all that follows counts as the effect")
    elif np.nanmin(y) == np.nanmax(y):
        problems.append("y is constant")
    else:
        chosen = np.linspace(0, len(centres) - 1, _TESTED_DRAWS).astype(int)
        spread = (replicas - centres).std(axis=0)
        errors = (y - centres[chosen]) / np.where(spread > 0, spread, np.nan)
        changes = np.diff(_draws(posterior, "level")[chosen])
        changes -= _draws(posterior, "slope")[chosen, :-1] if "slope" in posterior else 0
        problems += _patterns(errors, "errors") + _patterns(changes, "level's changes")
        if data.family in (NORMAL, LOGNORMAL) and (row := _outlier(errors)) is not None:
            problems.append(f"y has an outlier at {data.y.rows[row]} (make it NaN, or try `family='t'`)")
        if (row := _outlier(changes)) is not None:
            problems.append(f"the level jumps at {data.y.rows[row + 1]} (begin later, or add a control for it)")
        if problems and data.family == POISSON:
            problems.append("counts may vary more than a Poisson's do (try `family='negative_binomial'`)")
        if data.family in (NORMAL, STUDENT_T) and _grows_with_its_noise(posterior, y):
            problems.append("y more than doubles, and its noise grows with it (try `family='lognormal'`)")
        problems += _weak_controls(posterior, data.linked)
    if problems:
        warn(f"The fit before `start` is too poor to support a conclusion: {'; '.join(problems)}.")


def _outlier(noise: Floats) -> int | None:
    """Return the time index of the largest outlier in a series of residuals, or None if there is no outlier.

    `noise` holds posterior draws of the residuals, with shape (draws, n). Each draw is divided by its root mean square,
    and the median over draws is taken at each time. The largest in size is an outlier if it would be very improbable
    among n standard normals.
    """
    size = np.sqrt(np.nanmean(noise**2, axis=1, keepdims=True))
    scores = abs(np.median(np.nan_to_num(noise) / np.where(size > 0, size, np.inf), axis=0))
    return int(scores.argmax()) if 2 * scores.size * stats.norm.sf(scores.max()) < _TINY_P else None


def _draws(posterior: xr.Dataset, name: str) -> Floats:
    return posterior[name].to_numpy().reshape(-1, posterior.sizes["time"])


def _patterns(noise: Floats, name: str) -> list[str]:
    """Test draws of supposedly white noise (draws, n) for a nonzero mean and for autocorrelation.

    Return a list with a description of the first problem found, or an empty list. NaN marks missing values.
    """
    n, noise = np.isfinite(noise[0]).sum(), np.nan_to_num(noise)
    size = np.sqrt((noise**2).sum(axis=1, keepdims=True))
    if not size.all():
        return []
    noise = noise / size
    if np.median(2 * stats.norm.sf(abs(noise.sum(axis=1)))) < _TINY_P:
        return [f"its {name} keep one sign, as under a trend (try `slope=True`, or a control that shares it)"]
    lags = np.arange(1, min(n // 3, _LONGEST_LAG) + 1)
    correlations = np.median([(noise[:, lag:] * noise[:, :-lag]).sum(axis=1) for lag in lags], axis=1)
    if 2 * lags.size * stats.norm.sf(abs(correlations).max() * np.sqrt(n)) < _TINY_P:
        lag = lags[correlations.argmax() if correlations.max() > -correlations.min() / 2 else correlations.argmin()]
        return [f"its {name} are correlated at a lag of {lag} (try `seasonal=`, `ar=` or `slope=True`)"]
    return []


def _mean(posterior: xr.Dataset, name: str) -> Floats:
    """Return the posterior mean of a component (n,), which is zero if the model lacks it."""
    return _draws(posterior, name).mean(axis=0) if name in posterior else np.zeros(posterior.sizes["time"])


def _grows_with_its_noise(posterior: xr.Dataset, y: Floats) -> bool:
    """Return whether a positive series and its unexplained changes both grow, which constant variances miss."""
    seen = np.isfinite(y)
    changes = np.diff((y - _mean(posterior, "seasonal") - _mean(posterior, "regression"))[seen])
    y, squares, third = y[seen], (changes - changes.mean()) ** 2, changes.size // 3
    return y.min() > 0 and all(x[-third:].mean() > _GROWTH * x[:third].mean() for x in (y, squares))


def _weak_controls(posterior: xr.Dataset, linked: Floats) -> list[str]:
    """Describe, in a list, controls that explain neither the seasonally adjusted series nor its changes."""
    if "regression" not in posterior:
        return []
    both = np.stack([_mean(posterior, "regression"), linked - _mean(posterior, "seasonal")])[:, np.isfinite(linked)]
    if any(explained.var() >= _LEAST_EXPLAINED * whole.var() for explained, whole in (both, np.diff(both))):
        return []
    return ["the controls explain almost none of y, so the counterfactual only extends its past"]
