"""The default trend of `impact`, and the priors of its variances.

An effect sums many forecast errors, so a small drift that a forecast would hardly notice decides its interval. Each log
variance therefore has a mixture of normals as its prior, with a spike at which the component is as good as constant.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.graph.expression import Floats
from pymc_latent.models._defaults import by_column, size
from pymc_latent.models._parameters import parameter
from pymc_latent.models._structural.count_pilot import fit_pilot
from pymc_latent.models._structural.log_scales import holds_variances
from pymc_latent.models._structural.observations import Observations
from pymc_latent.models._structural.seasons import Season

_SLOPE_KEYWORDS = ("slope_var", "initial_slope", "damped", "damping")
_REMAINDERS = ("ar", "cycle", "time_varying")  # each can take up the overdispersion of counts
_SMALL_COUNT = 25  # the differenced logarithms of Poisson counts with a mean of m have a variance of about 2 / m


def declare_defaults(
    options: dict[str, Any], data: Observations, X: Floats, step: float, seasons: list[Season]
) -> dict[str, Any]:
    """Return the user's keywords of `structural` with `impact`'s defaults filled in. Call it inside the model.

    `data` is the series before the intervention, and `X` (n, k) holds the controls.
    `step` is the variance of the differences that the controls leave unexplained, on the scale of the components.
    """
    given, n = {key: value for key, value in options.items() if value is not None}, len(data.y)
    asks_for_slope = any(given.get(key, False) is not False for key in _SLOPE_KEYWORDS)
    # Noisy counts can hardly rule out a steep slope, which would make their rate explode. They get one only if it is
    # clear, with the priors of `structural`. Overdispersed counts keep its other priors too.
    is_held = is_noisy = lacks_trend = False
    if data.are_counts:
        pilot = fit_pilot(data, X, seasons, slope=True)
        is_held = holds_variances(data, pilot) and not any(np.any(given.get(key, 0)) for key in _REMAINDERS)
        is_noisy = is_held or step > 2 / _SMALL_COUNT or float(np.nanmean(data.y.values)) < _SMALL_COUNT
        lacks_trend = is_noisy and not pilot.has_trend
    defaults: dict[str, Any] = {
        "slope": asks_for_slope or not ("level_var" in given or lacks_trend),
        "select": bool(X.shape[1]) and not given.get("time_varying") and "select" not in options,
    }
    if is_held:
        return defaults | given
    defaults["level_var"] = _constant_or_drifting(step, n)
    if seasons:  # each harmonic has shocks of its own, so it takes a smaller share
        share = min(season.drift_share for season in seasons)
        defaults["seasonal_var"] = _constant_or_drifting(share * step, n)
    if given.get("slope", defaults["slope"]) and "slope_var" not in given and not is_noisy:
        scale = step + _drift(data.linked, X) ** 2
        defaults["slope_var"] = parameter("slope_var", _absent_steady_or_wandering(scale, n), None)
        if "slope" not in given and "initial_slope" not in given:
            defaults["initial_slope"] = _vanishing_start(defaults["slope_var"], scale, n)
    return defaults | given


def _constant_or_drifting(scale: float, n: int) -> Any:
    """Return the prior of the variance of a level's or a season's shocks, in a series of n rows."""
    return _mixture(weights=[1 / 3, 2 / 3], medians=[0.02 * scale / n**2, 0.12 * scale], log_sds=[1.5, 1.5])


def _absent_steady_or_wandering(scale: float, n: int) -> Any:
    """Return the prior of the variance of a slope's shocks, in a series of n rows.

    A wandering slope is given large shocks. A stationary series rules those out, and so loses no power to them, while
    a short trending series cannot, and gets an interval that allows its trend to turn.
    """
    medians = [0.003 * scale / n**3, 0.2 * scale / n**2, 0.2 * scale]
    return _mixture(weights=[0.35, 0.05, 0.6], medians=medians, log_sds=[1.0, 2.0, 1.0])


def _vanishing_start(slope_var: Any, scale: float, n: int) -> Any:
    """Return a prior for the first slope that is negligible unless the data show a trend.

    The slope starts as if it had already walked for n rows. A further variance, `trend_var`, is tiny but for a long
    tail, so that a straight trend need not be explained by a slope that changes.
    """
    trend_var = parameter("trend_var", pt.exp(pm.Normal.dist(np.log(1e-7 * scale), 8.0)), None)
    return pm.Normal.dist(0, pt.sqrt(n * slope_var + trend_var))


def _mixture(weights: list[float], medians: list[float], log_sds: list[float]) -> Any:
    return pt.exp(pm.NormalMixture.dist(np.array(weights), np.log(medians), np.array(log_sds)))


def _drift(y: Floats, X: Floats) -> float:
    """Return the mean change of `y` in a row that the changes of the controls `X` leave unexplained."""
    seen = np.flatnonzero(~np.isnan(y))
    changes = np.diff(X[seen], axis=0) if 2 * X.shape[1] < seen.size else np.empty((seen.size - 1, 0))
    design = np.column_stack([np.diff(seen), changes / by_column(size, changes)])
    return float(np.linalg.lstsq(design, np.diff(y[seen]))[0][0])
