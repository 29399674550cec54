"""Estimates of how the noise and the seasonal pattern of a structural model grow with the series.

Most economic series vary more as they grow. Constant variances would average over the whole past, and give intervals
that are too narrow at its end. As in feasible generalised least squares, the weights are estimated first and then taken
as known, which keeps the model linear and Gaussian. They are 1 from the last observation on.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logsumexp, softmax

from pymc_latent.data.table import Array
from pymc_latent.models import _defaults as defaults

_FEWEST_CHANGES = 6
_PER_OUTLIER = 4  # the changes that one outlier enters, in a seasonal series
_OUTLYING = 3.0  # the largest of them count as no more than this multiple of the next
_GROWTHS = np.linspace(0.05, 8, 160)  # the grid of the log ratio of the noise's last sd to its first
_ELASTICITY, _GROWTH_SD = 0.8, 0.5  # its prior: normal, around this multiple of the log ratio of the levels
_UNGUIDED_SD = 1.5  # in place of that sd, for a series that changes sign and so has no ratio of levels
_INDEPENDENT_SHARE = 0.8  # neighbouring differences are correlated, so each counts as less than an observation
_RISEN = 0.2  # the log ratio of the levels from which growing noise is as likely as not
_ODDS_AGAINST = 10.0  # growing noise, if the level has risen less
_FALLEN = -0.7  # the log ratio of the levels below which the noise may shrink, against the same odds
_AMPLITUDE_EVIDENCE = 3.0  # the log likelihood ratio at which a season is proportional to the level
_LEAST_RANGE = 1.1  # the ratio of the highest level to the lowest, below which the two kinds of season are alike
_LOWEST_LEVEL = 0.02  # as a share of the highest; a level nearer to zero is too uncertain to scale a season
# Candidates for the level at which a season vanishes: its distance beyond the levels seen, in multiples of their range
_ORIGINS = np.geomspace(_LOWEST_LEVEL, 2, 8)


@dataclass(frozen=True, eq=False)
class Growth:
    """The sd of each row's noise and shocks, and the size of its seasonal pattern, relative to the last observation's.

    Each has shape (n,), or is None if it is constant.
    """

    noise: Array | None = None
    amplitude: Array | None = None

    def variances(self, dim: str) -> Any:
        """Return the factor of each row's variances, along `dim`, or the number 1 if the noise does not grow."""
        return 1.0 if self.noise is None else _continued(self.noise**2, dim)

    def amplitudes(self, dim: str) -> Any:
        """Return the factor of each row's seasonal effect, along `dim`."""
        return _continued(np.ones(1) if self.amplitude is None else self.amplitude, dim)


def _continued(values: Array, dim: str) -> Any:
    """Return `values` as a tensor that repeats its last entry where a forecast lengthens `dim`."""
    time = pt.arange(pm.modelcontext(None).dim_lengths[dim])
    return pt.as_tensor(values)[pt.minimum(time, np.int64(len(values) - 1))]


def without_outliers(changes: Array) -> Array:
    """Centre the `changes` that are not NaN on their median, and winsorise those that one gross outlier can cause."""
    seen = changes[~np.isnan(changes)]
    if seen.size < _FEWEST_CHANGES:
        return seen
    seen = seen - np.median(seen)
    limit = _OUTLYING * np.sort(np.abs(seen))[-_PER_OUTLIER - 1] or np.inf
    return np.clip(seen, -limit, limit)


def noise_growth(y: Array, changes: Array, stretch: int) -> Array | None:
    """Return the sd of the noise at each row of `y` (n,) relative to the last, or None unless it probably changes.

    `changes` are the differences of y that remove its trend and seasons. They are taken to be Laplace, which resists
    outliers, with a scale that is exponential in time. Its prior expects it to follow the level, which is measured over
    the first and the last `stretch` rows. Intervals that are too narrow cost more than wide ones, so the noise may
    shrink only where the level has fallen far.
    """
    n, seen, sizes = len(y), np.flatnonzero(~np.isnan(changes)), np.abs(without_outliers(changes))
    if seen.size < _FEWEST_CHANGES or not sizes.any():
        return None
    first, last = defaults.centre(y[:stretch]), defaults.centre(y[-stretch:])
    has_ratio = _keeps_its_sign(y) and first != 0 and last != 0 and stretch < n
    rise = np.log(last / first) * (n - 1) / (n - stretch) if has_ratio else 0.0
    growths, expected = (-_GROWTHS, rise) if rise < _FALLEN else (_GROWTHS, max(rise, 0.0))

    weighted = np.exp(-np.outer(growths, (seen - seen.mean()) / (n - 1))) @ sizes
    log_ratio = -_INDEPENDENT_SHARE * seen.size * np.log(weighted / sizes.sum())  # against constant noise
    log_prior = -0.5 * ((growths - _ELASTICITY * expected) / (_GROWTH_SD if has_ratio else _UNGUIDED_SD)) ** 2
    if logsumexp(log_prior + log_ratio) - logsumexp(log_prior) <= (0.0 if rise > _RISEN else np.log(_ODDS_AGAINST)):
        return None
    return np.exp(softmax(log_prior + log_ratio) @ growths * np.linspace(-1, 0, n))


def seasonal_amplitude(y: Array, rest: Array, design: Array, window: int, noise: Array) -> Array | None:
    """Return the size of the season of `y` (n,) relative to the last, or None unless it follows the level.

    `rest` is y less its regression, `design` (n, k) spans the seasonal patterns, and `noise` (n,) is the relative sd of
    the noise. The level is a moving average over `window` rows, the longest period.
    """
    seen = ~np.isnan(rest)
    if len(y) < 2 * window or seen.sum() < 2 * design.shape[1] + _FEWEST_CHANGES:
        return None
    if not (amplitudes := [size / size[-1] for size in _sizes_of_season(y, _moving_average(y, window))]):
        return None
    target = ((rest - _moving_average(rest, window)) / noise)[seen]

    def log_likelihood(amplitude: Array) -> float:
        X = (design * (amplitude / noise)[:, None])[seen]
        residuals = target - X @ np.linalg.lstsq(X.T @ X, X.T @ target)[0]
        return -seen.sum() * np.log(defaults.size(residuals))

    log_ratios = np.array([*map(log_likelihood, amplitudes)]) - log_likelihood(np.ones(len(y)))
    evidence = logsumexp(log_ratios) - np.log(len(amplitudes))
    return amplitudes[log_ratios.argmax()] if evidence > _AMPLITUDE_EVIDENCE else None


def _sizes_of_season(y: Array, level: Array) -> list[Array]:
    """Return the positive series (n,) to which a season may be proportional.

    That is the level itself if it stays clear of zero. Otherwise, as for a profit, it is the level's distance from an
    unknown origin, above or below its range.
    """
    size, width = np.abs(level), np.ptp(level)
    if _keeps_its_sign(y) and size.min() > _LOWEST_LEVEL * size.max():
        return [size] if size.max() > _LEAST_RANGE * size.min() else []
    if width <= defaults.rounding_error(y):
        return []
    return [distance + origin * width for distance in (level - level.min(), level.max() - level) for origin in _ORIGINS]


def _keeps_its_sign(y: Array) -> bool:
    return bool(np.nanmin(y) >= 0 or np.nanmax(y) <= 0)


def _moving_average(y: Array, window: int) -> Array:
    """Return the centred moving average of `y` (n,), which is constant towards the ends.

    A window with a gap would let the season through, so a gap first takes the value of its phase in nearby periods.
    """
    time, filled = np.arange(len(y)), y.copy()
    for phase in np.unique(time[np.isnan(y)] % window):
        rows = time[phase::window]
        known = rows[~np.isnan(y[rows])] if not np.isnan(y[rows]).all() else time[~np.isnan(y)]
        filled[rows] = np.interp(rows, known, y[known])
    means = np.convolve(filled, np.full(window, 1 / window), "valid")
    return np.interp(time, np.arange(len(means)) + (window - 1) / 2, means)
