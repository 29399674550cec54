"""The scales of the default priors of a structural model on the log scale: of counts, or of lognormal data.

A forecast exponentiates the components, so the upper tails of their priors decide its mean. The noise of small counts
is large on the log scale, and priors in proportion to it would let the forecast explode. But log rates and log odds
have natural units, in which a component is expected to move little, unless a pilot estimate shows that it moves more.

The Poisson and the binomial have no noise variance, so on overdispersed counts their likelihood favours a level that
jumps to every observation. The gain grows with the counts, and outweighs any weak prior. The variances are then held
near the pilot estimates. So are those of a negative binomial, if its level would jump to a few spikes.
"""

from dataclasses import replace

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.data.table import Table
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._structural.count_pilot import CountPilot, fit_pilot, unit_shocks
from pymc_latent.models._structural.movement import measure_movement, spline_design
from pymc_latent.models._structural.observations import BINOMIAL, NEGATIVE_BINOMIAL, Observations
from pymc_latent.models._structural.scales import Scales
from pymc_latent.models._structural.seasons import Season

_LEVEL = 1.5  # the prior sd of a steady series' log rate, around that of all its rows together
# How far a component is expected to move a log rate over the length of the data, without evidence. The slope's shocks
# get less, since their effect grows fastest with the horizon.
_DRIFT, _SLOPE_DRIFT = 0.3, 0.1
# The same as multiples of the slow movements that the series shows. A fitted line hides most of a slope's drift.
_WANDER, _SLOPE_WANDER = 2.0, 8.0
_SHORTEST = 25  # a shorter series counts as this long, since its forecast may well be longer than it is
_LEAST_DISPERSION = 1.3
_LOG_NOISE = 0.4  # the sd of a lognormal's noise, beyond which more noise narrows the priors of the trend
_FEWEST_ROWS = 4


def count_scales(
    scales: Scales, data: Observations, X: Table, seasons: list[Season], slope: bool, absorbed: bool
) -> Scales:
    """Adapt to counts the `scales` that were measured on their empirical log rates or log odds.

    Overdispersion gets a warning, unless the family or another component has `absorbed` it.
    """
    if not np.isfinite(data.linked).any():
        return scales
    n, pilot = len(data.y), fit_pilot(data, X.values, seasons, slope)
    longer, shares = max(n, _SHORTEST), np.sqrt([season.drift_share for season in seasons])
    # Each array of shocks holds the standard deviations for the level, the slope and each season.
    measured = np.array([scales.level_shock, scales.slope_shock, *(scales.seasonal_shock * shares)]) / pilot.gain
    usual = np.array([_DRIFT, _SLOPE_DRIFT, *[_DRIFT] * len(seasons)]) * unit_shocks(longer, seasons)
    shown = np.array([_WANDER, _SLOPE_WANDER, *[0] * len(seasons)]) * unit_shocks(n, seasons) * pilot.wander
    shocks, weight = np.maximum(np.minimum(measured, np.maximum(usual, shown)), pilot.shocks), 0.0
    first_slope = np.linalg.norm(
        [min(scales.slope / pilot.gain, _DRIFT / longer), pilot.growth, np.sqrt(n) * pilot.shocks[1]]
    )
    first_level = _first_level(scales, pilot, n * first_slope)

    if _is_misfit(data, pilot) and not absorbed:
        _warn_of_overdispersion(data.family, pilot.dispersion)
        # The prior must outweigh Pearson's statistic. A constant component may drift by the mean's standard error.
        weight = 2 * n * pilot.dispersion
        shocks = np.maximum(pilot.noise / np.sqrt(longer) * unit_shocks(longer, seasons), pilot.shocks)
        if not pilot.shocks[:2].any():  # the likelihood overstates the evidence for a straight trend by the dispersion
            first_slope /= np.sqrt(pilot.dispersion)
    elif pilot.has_spikes and not absorbed:
        weight = 2 * n

    level_shock, slope_shock, *seasonal_shocks = shocks
    widest_season = _DRIFT + max(2 * scales.spread, 1) * np.sqrt(pilot.varying)
    sole_slope_shock = max(slope_shock, level_shock / longer, pilot.shocks[0])
    return replace(
        scales,
        centre=pilot.centre,
        level=first_level,
        slope=float(first_slope),
        vague_slope=np.hypot(2 * first_slope, np.sqrt(n) * sole_slope_shock),
        seasons=tuple(min(sd / pilot.gain, widest_season) for sd in scales.seasons),
        level_shock=level_shock,
        slope_shock=slope_shock,
        sole_slope_shock=sole_slope_shock,
        seasonal_shock=np.array(seasonal_shocks) / shares,
        weight=weight,
    )


def lognormal_scales(scales: Scales, data: Observations, X: Table, seasons: list[Season], slope: bool) -> Scales:
    """Narrow the `scales` of the trend where the logarithms of `data` are noisy, but not below what the data show."""
    if len(rows := np.flatnonzero(np.isfinite(data.linked))) < _FEWEST_ROWS:
        return scales
    moves = measure_movement(data.linked[rows], spline_design(rows, len(rows), X.values, seasons), slope)
    share = (_LOG_NOISE**2 / max(moves.roughness, _LOG_NOISE**2)) ** 2
    level, bend = np.array([_WANDER, _SLOPE_WANDER]) * unit_shocks(len(data.y), []) * moves.wander

    def narrowed(measured: float, shown: float) -> float:
        return float(np.clip(shown, share * measured, measured))

    return replace(
        scales,
        slope=narrowed(scales.slope, moves.growth + np.sqrt(len(data.y)) * bend),
        level_shock=narrowed(scales.level_shock, level),
        slope_shock=narrowed(scales.slope_shock, bend),
    )


def holds_variances(data: Observations, pilot: CountPilot) -> bool:
    """Return whether the default priors hold the variances, since under weak ones the level would follow the noise."""
    return _is_misfit(data, pilot) or pilot.has_spikes


def _is_misfit(data: Observations, pilot: CountPilot) -> bool:
    return pilot.dispersion > _LEAST_DISPERSION and data.family != NEGATIVE_BINOMIAL


def _first_level(scales: Scales, pilot: CountPilot, trend: float) -> float:
    """Return the prior sd of the first level, given how far the `trend` may move it over the length of the data.

    The usual width is too much: a few lumpy counts hardly bound a negative binomial's mean from above. What that width
    adds to offset the regressors' means is kept.
    """
    offset = np.sqrt(max(scales.level**2 - (defaults.WIDTH * scales.spread) ** 2, 0))
    return float(np.linalg.norm([_LEVEL, trend, _WANDER * pilot.wander, offset]))


def _warn_of_overdispersion(family: str, dispersion: float) -> None:
    better = "family='negative_binomial'" + (" with the trials as `exposure`" if family == BINOMIAL else "")
    warn(
        f"family={family!r} does not fit: y is overdispersed, with about {dispersion:.1f} times the variance that it "
        f"allows, so intervals will be too narrow. Use {better}, or add `ar=1`."
    )
