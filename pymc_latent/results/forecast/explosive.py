"""Warn when a few explosive draws decide the mean of a forecast, as drifting coefficients can far ahead."""

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.results.forecast.series import Forecaster

_TAIL = 0.01  # the share of the draws, at each end, whose influence is measured
_SHIFT = 0.1  # of the width of the 90% interval: a third of a normal's standard deviation


def warn_of_explosive(forecaster: Forecaster) -> None:
    """Warn if the most extreme futures of a series with lags and latent paths move its mean far from the others'."""
    dynamics = forecaster.dynamics
    fed_back = {variable for _, variable in dynamics.feedback.sources} if dynamics.paths else set()
    for equation in (each for each in dynamics.equations if each.variable in fed_back):
        draws = np.moveaxis(forecaster.future.values(equation.ahead), 1 + equation.axis, 0)  # (steps, draws, ...)
        if _is_dominated(draws[-1]):
            step = next(step for step, values in enumerate(draws, 1) if _is_dominated(values))
            name = equation.variable.name.removesuffix("_equation") if equation.is_residual else equation.variable.name
            warn(
                f"From step {step} on, a few explosive draws decide the mean and the sd of the forecast of {name!r}. "
                "Use its median and intervals, which they do not affect, or forecast fewer steps."
            )


def _is_dominated(draws: Floats) -> bool:
    """Return whether the mean of any entry of `draws` (draws, ...) lies far from its winsorised mean."""
    with np.errstate(all="ignore"):
        least, low, high, most = np.quantile(draws, [_TAIL, 0.05, 0.95, 1 - _TAIL], axis=0)
        shift = abs((draws - np.clip(draws, least, most)).mean(axis=0))
        return bool(((shift > _SHIFT * (high - low)) & (high > low)).any())
