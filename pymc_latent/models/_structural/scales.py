"""Summaries of a series that set the default priors of a structural model.

The standard deviation of each component's shocks has an exponential prior (Simpson et al. 2017). Its mode is zero, so
a component that the data do not need shrinks away. Its mean is a share of what the series shows at the time scale at
which that component acts: one row for the noise, and a fifth of the series for the trend. The shares were chosen for
the accuracy of forecasts; see docs/structural.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_latent.data.table import Array
from pymc_latent.models import _defaults as defaults

_STRETCHES = 5  # the trend is measured by the changes over this fraction of the series
_UNSTEADY_SHARE = 0.1  # of the variance of those changes, which counts towards the typical slope
# Each is a share, and the power of the seasonal period by which it is divided: a trend that is seen more often in a
# year does not change more often.
_LEVEL_SHARE, _LEVEL_POWER = 0.4, 0.4
_SLOPE_SHARE, _SLOPE_POWER = 1.5, 0.75
_LONGEST_YEAR = 12  # rows; the period counts as no longer than this
_SEASON_SHARE = 0.15
_NEGLIGIBLE = 1e-12  # relative to the series' root mean square


class Periodic(Protocol):
    """A seasonal component: its period in rows, and its frequencies if it is trigonometric."""

    @property
    def period(self) -> float: ...
    @property
    def harmonics(self) -> int | None: ...
    @property
    def angles(self) -> Array: ...


@dataclass(frozen=True)
class Scales:
    """The locations and scales of a structural model's default priors, in the units of its components."""

    centre: float  # the series' mean
    spread: float  # its standard deviation
    step: float  # the variance of its differences, estimated so that outliers do not inflate it
    # The prior standard deviations of the first states
    level: float
    slope: float
    seasons: tuple[float, ...]
    # The prior means of the shocks' standard deviations
    noise: float
    level_shock: float
    slope_shock: float
    seasonal_shock: float | Array  # one for all seasons, or one for each
    # If positive, the priors hold the trend's and the seasons' shocks at those means, with the weight of so many rows
    weight: float = 0.0


def measure(y: Array, X: Array, seasons: Sequence[Periodic], has_slope: bool, spread: float, level: float) -> Scales:
    """Return the scales of the default priors for the series `y` (n,), after regressing it on `X` (n, k).

    `spread` is the standard deviation of y, which stands in for what too few rows cannot show. `level` is the prior
    standard deviation of the first level.
    """
    periods = [int(season.period) for season in seasons if season.harmonics is None]
    seen = np.flatnonzero(~np.isnan(y))
    rows = slice(seen[0], seen[-1] + 1) if seen.size else slice(None)
    least = _NEGLIGIBLE * defaults.size(y)

    def or_else(value: float, fallback: float) -> float:
        return value if value > least else fallback

    rest = unexplained(y[rows], X[rows], seasons)
    # Each seasonal difference doubles the variance of white noise.
    noise = or_else(_deviation(differences(rest, (1, *periods))) / np.sqrt(2 ** len(periods)), spread)

    lag = _long_lag(len(rest), max(periods, default=1))
    changes = differences(rest, (lag,))
    unsteady = or_else(_deviation(changes), noise)
    slope = float(np.sqrt(defaults.centre(changes) ** 2 + _UNSTEADY_SHARE * unsteady**2)) / lag
    wander = unsteady if has_slope else float(np.hypot(unsteady, defaults.centre(changes)))
    year = min(max((season.period for season in seasons), default=1), _LONGEST_YEAR)
    return Scales(
        centre=defaults.centre(y),
        spread=spread,
        step=defaults.noise_variance(rest, lags=(1, *periods)),
        level=level,
        slope=slope,
        seasons=tuple(or_else(_amplitude(rest, season), 2 * spread) for season in seasons),
        noise=noise,
        level_shock=_LEVEL_SHARE * wander / np.sqrt(lag) / year**_LEVEL_POWER,
        slope_shock=_SLOPE_SHARE * slope / np.sqrt(max(len(rest), 1)) / year**_SLOPE_POWER,
        seasonal_shock=_SEASON_SHARE * max(noise, _deviation(differences(rest, (1,)))),
    )


def differences(values: Array, lags: Sequence[int]) -> Array:
    """Difference `values` along its first axis at each of `lags` in turn."""
    for lag in lags:
        values = values[lag:] - values[:-lag]
    return values


def unexplained(y: Array, X: Array, seasons: Sequence[Periodic]) -> Array:
    """Return `y` (n,) less its regression on `X` (n, k) and on the waves of any trigonometric season.

    The coefficients are fitted to the differences, from which the level and the dummy seasons are gone. With under two
    rows for each coefficient, y is returned as it is.
    """
    time = np.arange(len(y))[:, None]
    design = np.column_stack([X, *(wave(time * season.angles) for season in seasons for wave in (np.cos, np.sin))])
    lags = (1, *(int(season.period) for season in seasons if season.harmonics is None))
    data = differences(np.column_stack([y, design]), lags)
    data = data[~np.isnan(data).any(axis=1)]
    if not 0 < 2 * design.shape[1] < len(data):
        return y
    data = data - data.mean(axis=0)
    sizes = defaults.by_column(defaults.size, design)
    # A column that the differences remove, such as a trend, leaves only rounding errors, and is left out.
    moving = data[:, 1:].std(axis=0) > np.sqrt(_NEGLIGIBLE) * defaults.by_column(defaults.spread, design)
    beta = np.linalg.lstsq((data[:, 1:] / sizes)[:, moving], data[:, 0])[0]
    return y - (design / sizes)[:, moving] @ beta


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
