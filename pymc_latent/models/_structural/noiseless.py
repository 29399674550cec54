"""The default prior of a structural model's variances for a series without noise, such as a constant.

The likelihood of such a series grows without bound as all the variances fall, and the series has no scale of noise from
which to set the usual defaults.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_latent.data.notices import warn
from pymc_latent.data.table import Array
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._parameters import Prior, fixed_value
from pymc_latent.models._structural.seasons import Season

_SURPLUS = 2  # observations beyond the number of coefficients, without which an exact fit may be chance
_ROUNDING = 1e-14  # residuals below this share of the series' root mean square count as zero
_NOISE = 1e-6  # the scale of the prior's standard deviations, as a share of that root mean square
_MOST_NOISE = 1e-3  # a bound on that scale, as a share of the series' standard deviation


@dataclass(frozen=True)
class Noiseless:
    """The default priors for a series without noise. `sd` is a negligible standard deviation in its units."""

    sd: float
    is_constant: bool

    def variance(self, given: Prior, unit: Any = 1.0) -> Prior:
        """Return the user's argument for a variance, or else an inverse gamma, which keeps the posterior proper."""
        return pm.InverseGamma.dist(np.float64(1), (self.sd / np.asarray(unit)) ** 2) if given is None else given

    def start(self, given: Prior) -> Prior:
        """Return the prior of an initial slope or season, which by default is negligible too for a constant."""
        return pm.Normal.dist(0.0, self.sd) if given is None and self.is_constant else given


def find_noiseless(y: Array, X: Array, slope: bool, seasons: list[Season], variances: list[Prior]) -> Noiseless | None:
    """Return the default priors for `y`, with a warning, if the model fits it exactly. Otherwise return None.

    `variances` holds the user's arguments for the model's variances. If any is a prior or is above zero, it sets the
    scale of the noise, and the result is None.
    """
    fixed = [fixed_value("A variance", given) for given in variances if given is not None]
    if any(value is None or value.any() for value in fixed):
        return None
    seen = y[~np.isnan(y)]
    is_constant = bool(len(seen) > _SURPLUS and np.ptp(seen) <= _ROUNDING * defaults.size(seen))
    if not is_constant and not _fits_exactly(y, X, slope, seasons):
        return None
    finding = "y is constant" if is_constant else "The model fits y exactly"
    warn(f"{finding}, so its forecast has almost no uncertainty. If there can be noise, pass `obs_var`.")
    return Noiseless(min(_NOISE * defaults.size(seen), _MOST_NOISE * defaults.spread(seen)), is_constant)


def _fits_exactly(y: Array, X: Array, slope: bool, seasons: list[Season]) -> bool:
    """Return whether `y` is a sum of a level, any slope, fixed seasons and multiples of the columns of `X`."""
    time = np.arange(len(y), dtype=float)[:, None]
    waves = [wave(time * season.angles) for season in seasons for wave in (np.cos, np.sin)]
    data = np.column_stack([y, X, *waves, *([time] if slope else [])])
    sizes = defaults.by_column(defaults.size, data)
    lags = [int(season.period) for season in seasons if season.harmonics is None] or [1]
    for lag in lags:
        data = data[lag:] - data[:-lag]  # removes the level, and a dummy season
    data = data[~np.isnan(data).any(axis=1)] / sizes
    target, design = data[:, 0], data[:, 1:]
    if len(target) < design.shape[1] + max(_SURPLUS, max(lags) // 2):
        return False
    residuals = target - design @ np.linalg.lstsq(design, target)[0]
    return bool(np.sqrt(np.mean(residuals**2)) < _ROUNDING)
