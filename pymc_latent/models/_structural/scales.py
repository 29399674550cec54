"""Summaries of a series that set the default priors of a structural model.

The standard deviation of each component's shocks has an exponential prior (Simpson et al. 2017). Its mode is zero, so
a component that the data do not need shrinks away. Its mean is a share of what the series shows at the time scale at
which that component acts: one row for the noise, and a fifth of the series for the trend. The shares were chosen for
the accuracy of forecasts; see docs/structural.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pymc_latent.data.table import Array
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._structural.growth import Growth, noise_growth, seasonal_amplitude, without_outliers

_STRETCHES = 5  # the trend is measured by the changes over this fraction of the series
_UNSTEADY_SHARE = 0.03  # of the variance of those changes, which counts towards the typical slope
# Each is a share, and the power of the seasonal period by which it is divided: a trend that is seen more often in a
# year does not change more often.
_NOISE_SHARE, _NOISE_POWER = 1.0, 0.3
_LEVEL_SHARE, _LEVEL_POWER = 0.65, 0.55
_SLOPE_SHARE, _SLOPE_POWER = 0.75, 0.5
_LONGEST_YEAR = 12  # rows; the period counts as no longer than this
_SEASON_SHARE = 0.2
# A short series has shown less of what its trend can do, so the trend's priors are wider below `_LONG` rows.
_SHORT, _LONG = 15, 100
_NEGLIGIBLE = 1e-12  # relative to a regressor's variance


class Periodic(Protocol):
    """A seasonal component: its period in rows, its frequencies if it is trigonometric, and its closed phases."""

    @property
    def period(self) -> float: ...
    @property
    def harmonics(self) -> int | None: ...
    @property
    def angles(self) -> Array: ...
    @property
    def closed(self) -> tuple[int, ...]: ...
    def design(self, time: Array) -> Array: ...


@dataclass(frozen=True)
class Scales:
    """The locations and scales of a structural model's default priors, in the units of its components."""

    centre: float  # the series' mean
    spread: float  # its standard deviation
    step: float  # the variance of its differences, estimated so that outliers do not inflate it
    # The prior standard deviations of the first states
    level: float
    slope: float
    vague_slope: float  # for a slope whose shocks do not have the usual prior
    seasons: tuple[float, ...]
    # The prior means of the shocks' standard deviations
    noise: float
    level_shock: float
    slope_shock: float
    sole_slope_shock: float  # for a slope that decays, or that alone moves the level
    seasonal_shock: float | Array  # one for all seasons, or one for each
    # If positive, the priors hold the trend's and the seasons' shocks at those means, with the weight of so many rows
    weight: float = 0.0
    growth: Growth = field(default_factory=Growth)  # the shocks' scales are those at the last observation


def measure(
    y: Array, X: Array, seasons: Sequence[Periodic], has_slope: bool, spread: float, level: float, may_grow: bool
) -> Scales:
    """Return the scales of the default priors for the series `y` (n,), after regressing it on `X` (n, k).

    `spread` is the standard deviation of y, which stands in for what too few rows cannot show. `level` is the prior
    standard deviation of the first level. If `may_grow`, the noise and the seasons are tested for growth.
    """
    periods = [int(season.period) for season in seasons if season.harmonics is None]
    seen = np.flatnonzero(~np.isnan(y))
    rows = slice(seen[0], seen[-1] + 1) if seen.size else slice(0, len(y))
    least = defaults.rounding_error(y)

    def or_else(value: float, fallback: float) -> float:
        return value if value > least else fallback

    less_regression, rest = unexplained(y[rows], X[rows], seasons)
    n, lag = len(rest), _long_lag(len(rest), max(periods, default=1))
    weights, amplitude = _growth(y[rows], less_regression, rest, seasons, lag) if may_grow else (None, None)

    def changes_at(*lags: int) -> Array:
        """Return the differences at `lags`, as large as they would be at the last observation."""
        sd, span = _or_ones(weights, n), min(sum(lags), n)
        return differences(rest, lags) / np.sqrt(sd[span:] * sd[: n - span])

    def winsorised_sd(*lags: int) -> float:
        return _deviation(without_outliers(changes_at(*lags)))

    def slope_of(changes: Array) -> float:
        unsteady = or_else(_deviation(changes), noise)
        return float(np.sqrt(defaults.centre(changes) ** 2 + _UNSTEADY_SHARE * unsteady**2)) / lag

    def padded(values: Array | None) -> Array | None:
        return None if values is None else np.pad(values, (rows.start, len(y) - rows.stop), "edge")

    # Each seasonal difference doubles the variance of white noise.
    noise = or_else(_deviation(changes_at(1, *periods)) / np.sqrt(2 ** len(periods)), spread)
    # A season's shock is reversed in the next row, so its prior must not be wide enough to explain a last outlier.
    seasonal = max(winsorised_sd(1, *periods) / np.sqrt(2 ** len(periods)), winsorised_sd(1))
    changes = changes_at(lag)
    unsteady = or_else(_deviation(changes), noise)
    wander = unsteady if has_slope else float(np.hypot(unsteady, defaults.centre(changes)))
    year = min(max((season.period for season in seasons), default=1), _LONGEST_YEAR)
    shortness, mean_amplitude = _LONG / min(max(n, _SHORT), _LONG), _or_ones(amplitude, n).mean()
    level_shock = _LEVEL_SHARE * shortness * wander / np.sqrt(lag) / year**_LEVEL_POWER
    slope_shock = _SLOPE_SHARE * np.sqrt(shortness / max(n, 1)) * slope_of(changes) / year**_SLOPE_POWER
    return Scales(
        centre=defaults.centre(y),
        spread=spread,
        step=defaults.noise_variance(rest, lags=(1, *periods)),
        level=level,
        slope=slope_of(differences(rest, (lag,))),
        vague_slope=defaults.WIDTH * spread,
        seasons=tuple(or_else(_amplitude(rest, season), 2 * spread) / mean_amplitude for season in seasons),
        noise=_NOISE_SHARE * noise / year**_NOISE_POWER,
        level_shock=level_shock,
        slope_shock=slope_shock,
        sole_slope_shock=max(slope_shock, level_shock),
        seasonal_shock=_SEASON_SHARE * or_else(seasonal, noise),
        growth=Growth(padded(weights), padded(amplitude)),
    )


def _growth(
    y: Array, less_regression: Array, rest: Array, seasons: Sequence[Periodic], stretch: int
) -> tuple[Array | None, Array | None]:
    """Return the relative sd of the noise and the seasons' relative amplitude, each (n,) or None if it is constant."""
    # Fixed waves leave some of a season that grows, so a short trigonometric season is differenced away too.
    n = len(y)
    periods = [s.period for s in seasons if s.harmonics is None or (s.period % 1 == 0 and s.period * _STRETCHES <= n)]
    changes = differences(rest, (1, *map(int, periods)))
    if _deviation(changes) <= defaults.rounding_error(y):
        return None, None
    weights = noise_growth(y, changes, max(stretch, 2))
    if not seasons or any(season.closed for season in seasons):
        return weights, None
    design = np.hstack([season.design(np.arange(n, dtype=float)) for season in seasons])
    window = round(max(season.period for season in seasons))
    return weights, seasonal_amplitude(y, less_regression, design, window, _or_ones(weights, n))


def _or_ones(weights: Array | None, n: int) -> Array:
    return np.ones(n) if weights is None else weights


def differences(values: Array, lags: Sequence[int]) -> Array:
    """Difference `values` along its first axis at each of `lags` in turn."""
    for lag in lags:
        values = values[lag:] - values[:-lag]
    return values


def unexplained(y: Array, X: Array, seasons: Sequence[Periodic]) -> tuple[Array, Array]:
    """Return `y` (n,) less its regression on `X` (n, k), and that less the waves of any trigonometric season too.

    The coefficients are fitted to the differences, from which the level and the dummy seasons are gone. With under two
    rows for each coefficient, y is returned as it is.
    """
    time = np.arange(len(y))[:, None]
    design = np.column_stack([X, *(wave(time * season.angles) for season in seasons for wave in (np.cos, np.sin))])
    lags = (1, *(int(season.period) for season in seasons if season.harmonics is None))
    data = differences(np.column_stack([y, design]), lags)
    data = data[~np.isnan(data).any(axis=1)]
    if not 0 < 2 * design.shape[1] < len(data):
        return y, y
    data = data - data.mean(axis=0)
    sizes = defaults.by_column(defaults.size, design)
    # A column that the differences remove, such as a trend, leaves only rounding errors, and is left out.
    moving = data[:, 1:].std(axis=0) > np.sqrt(_NEGLIGIBLE) * defaults.by_column(defaults.spread, design)
    beta = np.zeros(design.shape[1])
    beta[moving] = np.linalg.lstsq((data[:, 1:] / sizes)[:, moving], data[:, 0])[0] / sizes[moving]
    return y - X @ beta[: X.shape[1]], y - design @ beta


def _deviation(values: Array) -> float:
    """Return the sample standard deviation of the values that are not NaN, or 0 if there are under three."""
    seen = values[~np.isnan(values)]
    return float(seen.std(ddof=1)) if seen.size > 2 else 0.0


def _long_lag(n: int, period: int) -> int:
    """Return a lag of about a fifth of the n rows, which is a whole number of periods if the rows allow."""
    lag = period * max(1, round(n / _STRETCHES / period))
    return lag if lag + 2 < n else max(1, n // _STRETCHES)


def _amplitude(y: Array, season: Periodic) -> float:
    """Return the prior standard deviation of a dummy season's first effects, or 0 if y cannot show it.

    It is the spread of the effects' means, less where they are no more than noise, and enough for the largest of them.
    """
    period = int(season.period)
    if season.harmonics is not None or len(y) <= 2 * period:
        return 0.0
    seen = ~np.isnan(y)
    window = np.ones(period) if period % 2 else np.convolve(np.ones(period), [0.5, 0.5])
    inside = slice(period // 2, len(y) - period // 2)
    weight = np.convolve(seen, window, "valid")
    detrended = y[inside] - np.convolve(np.where(seen, y, 0), window, "valid") / np.where(weight > 0, weight, 1)
    phase, detrended = np.flatnonzero(seen[inside]) % period, detrended[seen[inside]]
    counts = np.bincount(phase, minlength=period)
    if (phases := np.count_nonzero(counts)) < 2 or len(phase) < phases + 3:
        return 0.0
    means = np.bincount(phase, detrended, period) / np.maximum(counts, 1)
    error = ((detrended - means[phase]) ** 2).sum() / (len(phase) - phases) * phases / len(phase)  # of one mean
    between, largest = means[counts > 0].var(ddof=1), (means**2).max()
    beyond_chance = max(largest - 2 * np.log(phases) * error, 0)
    return float(np.sqrt(max(between**2 / (between + 3 * error or 1), beyond_chance / 4)))
