"""The scales of the default priors of a structural model of counts.

A forecast exponentiates the components, so the upper tails of their priors decide its mean. The noise of small counts
is large on the log scale, and priors in proportion to it would let the forecast explode. But log rates and log odds
have natural units, in which a component is expected to move little, unless a pilot estimate shows that it moves more.

The Poisson and the binomial have no noise variance, so on overdispersed counts their likelihood favours a level that
jumps to every observation. The gain grows with the counts, and outweighs any weak prior. The variances are then held
near the pilot estimates.
"""

from dataclasses import replace

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.data.table import Table
from pymc_latent.models._structural.observations import BINOMIAL, NEGATIVE_BINOMIAL, Observations
from pymc_latent.models._structural.pilot import fit_pilot, unit_shocks
from pymc_latent.models._structural.scales import Scales
from pymc_latent.models._structural.seasons import Season

_WANDER = 0.3  # how far a component is expected to move a log rate over the length of the data, without evidence
_BEND = 0.1  # the same for the slope's shocks, whose effect grows fastest with the horizon
_SHORTEST = 50  # a shorter series counts as this long, since its forecast may well be longer than it is
_LEAST_DISPERSION = 1.3


def count_scales(
    scales: Scales, data: Observations, X: Table, seasons: list[Season], slope: bool, absorbed: bool
) -> Scales:
    """Adapt to counts the `scales` that were measured on their empirical log rates or log odds.

    Overdispersion gets a warning, unless the family or another component has `absorbed` it.
    """
    n, pilot = len(data.y), fit_pilot(data, X, seasons, slope)
    # Empirical log rates understate a change of the rate, by about the share of rows that are not zero.
    gain = (data.eventful + 1) / (np.isfinite(data.linked).sum() + 1)
    longer, drift_shares = max(n, _SHORTEST), np.sqrt([season.drift_share for season in seasons])
    # Each array of shocks holds the standard deviations for the level, the slope and each season.
    measured = np.array([scales.level_shock, scales.slope_shock, *(scales.seasonal_shock * drift_shares)])
    usual = np.array([_WANDER, _BEND, *[_WANDER] * len(seasons)])
    limit = np.maximum(usual * unit_shocks(longer, seasons), pilot.wander * unit_shocks(n, seasons))
    shocks, weight = np.maximum(np.minimum(measured / gain, limit), pilot.shocks), 0.0
    if pilot.dispersion > _LEAST_DISPERSION and data.family != NEGATIVE_BINOMIAL and not absorbed:
        _warn_of_overdispersion(data.family, pilot.dispersion)
        # The prior must outweigh Pearson's statistic. A constant component may wander by the mean's standard error.
        weight = 2 * n * pilot.dispersion
        shocks = np.maximum(pilot.noise / np.sqrt(longer) * unit_shocks(longer, seasons), pilot.shocks)
    level_shock, slope_shock, *seasonal_shocks = shocks
    widest_season = _WANDER + max(2 * scales.spread, 1) * np.sqrt(pilot.varying)
    return replace(
        scales,
        slope=float(
            np.linalg.norm([min(scales.slope / gain, _WANDER / longer), pilot.growth, np.sqrt(n) * pilot.shocks[1]])
        ),
        seasons=tuple(min(sd / gain, widest_season) for sd in scales.seasons),
        level_shock=level_shock,
        slope_shock=slope_shock,
        seasonal_shock=np.array(seasonal_shocks) / drift_shares,
        weight=weight,
    )


def _warn_of_overdispersion(family: str, dispersion: float) -> None:
    better = "family='negative_binomial'" + (" with the trials as `exposure`" if family == BINOMIAL else "")
    warn(
        f"family={family!r} does not fit: y is overdispersed, with about {dispersion:.1f} times the variance that it "
        f"allows, so intervals will be too narrow. Use {better}, or add `ar=1`."
    )
