"""Independent draws from a small model's posterior, by importance sampling from its prior."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from tests.transitions.languages import Simulated

_PILOT, _AT_A_TIME = 3000, 20_000  # draws of the prior
_LEAST_SHARE = 0.03  # of the draws, that must be effective
_DATA_SETS, _BLURS = 4, 1.4 ** np.arange(12)  # that are tried, for each multiple of the noise


@dataclass
class Posterior:
    """`values` by name have the draws as their last axis. Given their `weights`, the draws are exact."""

    values: dict
    weights: np.ndarray
    supports: dict
    data: dict
    blur: float


def _simulate(write, count, rng, blur, data=None):
    simulation = Simulated(count, rng, blur, data)
    with np.errstate(all="ignore"):
        write(simulation)
    simulation.log_weight = np.nan_to_num(simulation.log_weight, nan=-np.inf, neginf=-np.inf)
    return simulation


def _choose_data(write, rng):
    """Return a pilot simulation whose data are weak enough for importance sampling."""
    for blur in _BLURS.repeat(_DATA_SETS):
        pilot = _simulate(write, _PILOT, rng, blur)
        log_weight = pilot.log_weight[1:]
        if np.exp(2 * logsumexp(log_weight) - logsumexp(2 * log_weight)) > _LEAST_SHARE * _PILOT:
            return pilot
    raise AssertionError("no data are weak enough for importance sampling")


def draw_posterior(write, count, rng, data=None, blur=1.0):
    """Sample the model that `write` states in a language. Without `data`, some are simulated.

    Each draw of the prior is kept with a chance in proportion to its weight, or surely if that weight is large.
    """
    pilot = _choose_data(write, rng) if data is None else _simulate(write, _AT_A_TIME, rng, blur, data)
    log_weight = pilot.log_weight[1:]  # the first draw may have made the data
    log_typical = logsumexp(2 * log_weight) - logsumexp(log_weight)
    kept, weights = [], []
    while sum(map(len, weights)) < count:
        pool = _simulate(write, _AT_A_TIME, rng, pilot.blur, pilot.data)
        ratio = np.exp(pool.log_weight - log_typical)
        keep = rng.random(_AT_A_TIME) < ratio
        kept.append({name: values[..., keep] for name, values in pool.values.items()})
        weights.append(np.maximum(ratio[keep], 1))
    values = {name: np.concatenate([some[name] for some in kept], axis=-1)[..., :count] for name in pilot.values}
    return Posterior(values, np.concatenate(weights)[:count], pilot.supports, pilot.data, pilot.blur)
