"""Least-squares estimates of the trend, the slow movements and the noise of a series of logarithms."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_latent.data.table import Array
from pymc_latent.graph.indices import Ids
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._structural.seasons import Season

EVIDENCE = 3.0
"""The number of standard errors by which an estimate is clear."""

_FEWEST_SPARE = 8  # residual degrees of freedom, below which the regressors and the seasons are left out
_ROWS_PER_KNOT, _MOST_KNOTS = 15, 30


class SplineDesign(NamedTuple):
    """The columns of a regression at the m observed `rows` of a series."""

    rows: Ids
    spline: Array  # (m, knots), linear in time
    effects: Array  # (m, k), of the regressors and the seasons
    is_whole: bool  # false if the effects were left out for lack of rows


class Movement(NamedTuple):
    """How a series moves, apart from the effects of its regressors and seasons."""

    detrended: Array  # (m,), less those effects and any straight trend
    residuals: Array  # (m,), less those effects and the spline
    roughness: float  # the variance of white noise with the same differences
    wander: float  # the standard deviation of the slow movements, or 0 unless they are clear
    growth: float  # the size of a straight trend's change in a row, shrunk where it is not clear
    has_trend: bool  # whether it is clear


def spline_design(rows: Ids, informative: int, X: Array, seasons: list[Season]) -> SplineDesign:
    """Return the design at four or more `rows`. Its spline has more knots, the more of them are `informative`."""
    knots = np.linspace(rows[0], rows[-1], 2 + min(informative // _ROWS_PER_KNOT, _MOST_KNOTS))
    spline = np.maximum(1 - np.abs(rows[:, None] - knots) / (knots[1] - knots[0]), 0)
    regressors = (X - X.mean(axis=0)) / defaults.by_column(defaults.spread, X)
    effects = np.hstack([regressors[rows], *(season.design(rows.astype(float)) for season in seasons)])
    is_whole = not effects.size or len(rows) - len(knots) - effects.shape[1] >= _FEWEST_SPARE
    return SplineDesign(rows, spline, effects if is_whole else effects[:, :0], is_whole)


def measure_movement(z: Array, design: SplineDesign, slope: bool) -> Movement:
    """Measure the series `z` (m,) at the rows of `design`. Without a `slope`, a trend counts as a slow movement."""
    rows, spline, effects, _ = design
    on_spline, on_effects = np.split(np.linalg.lstsq(np.hstack([spline, effects]), z)[0], [spline.shape[1]])
    adjusted = z - effects @ on_effects
    detrended = adjusted - np.polyval(np.polyfit(rows, adjusted, int(slope)), rows)
    roughness = np.mean(np.diff(detrended) ** 2) / 2
    detrended = _without_end_spikes(detrended)
    # White noise has a variance of about its roughness. Twice that, and more in a short series, is not chance.
    slow = detrended.var() - roughness * (2 + EVIDENCE**2 / len(rows))
    growth, chance = _growth(z, rows, effects)
    shrunk = growth**5 / (growth**4 + chance**4 or 1)
    residuals = adjusted - spline @ on_spline
    return Movement(detrended, residuals, roughness, np.sqrt(max(slow, 0)), shrunk, growth > chance)


def _growth(z: Array, rows: Ids, effects: Array) -> tuple[float, float]:
    """Return the size of the least-squares slope of `z` on `rows`, beside `effects`, and what chance could give."""
    others, both = np.column_stack([np.ones(len(rows)), effects]), np.column_stack([z, rows])
    z, time = (both - others @ np.linalg.lstsq(others, both)[0]).T
    if (information := time @ time) < 1:  # a regressor is the trend
        return 0.0, 0.0
    slope, freedom = z @ time / information, len(rows) - others.shape[1] - 1
    error = np.sqrt(np.sum((z - slope * time) ** 2) / freedom / information)
    return abs(slope), error * stats.t.isf(stats.norm.sf(EVIDENCE), freedom)


def _without_end_spikes(z: Array) -> Array:
    """Return `z` with its ends smoothed by Tukey's rule, since an outlier there would pass for a shift of the level."""
    first, last = (np.median([end, inner, 3 * inner - 2 * further]) for end, inner, further in (z[:3], z[:-4:-1]))
    return np.concatenate([[first], z[1:-1], [last]])
