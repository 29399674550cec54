"""The log-density of a forecast that is known only by its draws."""

import numpy as np
from scipy import optimize, special, stats

from pymc_latent.graph.expression import Floats

_LEAST_TIES = 20  # draws on one value, for their share to stand for its probability
_DEGREES = (1.0, 1000.0)


def log_density(draws: np.ndarray, value: float) -> float:
    """A log-probability where the draws have an atom, as for counts or at a limit; else a log-density."""
    points, counts = np.unique(draws, return_counts=True)
    are_counts = bool((points == np.round(points)).all() and counts.max() > 1) or draws.dtype.kind in "biu"
    # A continuous draw equals the value only at an atom, however seldom that is reached.
    if (ties := counts[points == value].sum()) >= (_LEAST_TIES if are_counts else 1):
        return float(np.log(ties / draws.size))
    if are_counts:  # spread each count evenly over its unit interval
        spread = np.sort(draws) + (np.arange(draws.size) * (np.sqrt(5) - 1) / 2 % 1 - 0.5)
        return _smooth_log_density(spread, value)
    rest = draws[~np.isin(draws, points[counts >= _LEAST_TIES])]
    if np.unique(rest).size < _LEAST_TIES:
        return -np.inf if rest.size == 0 else np.nan
    return float(np.log(rest.size / draws.size)) + _smooth_log_density(rest, value)


def _smooth_log_density(draws: Floats, value: float) -> float:
    """A fitted Student-t, times a kernel estimate of the density of the draws' ranks under it.

    The product integrates to one. The kernel estimate mends the shape where there are draws, and since it is
    bounded, the tails are the t's: a kernel estimate of the draws themselves collapses beyond the last one.
    """
    law = _fit_student(draws)
    ranks, rank = law.cdf(draws), law.cdf(value)
    width = 0.25 * draws.size**-0.2
    mirrored = np.concatenate([-ranks, ranks, 2 - ranks])
    # One draw's worth of the uniform keeps the estimate above zero.
    ratio = (stats.norm.pdf(rank, mirrored, width).sum() + 1) / (draws.size + 1)
    return float(law.logpdf(value) + np.log(ratio))


def _fit_student(draws: Floats) -> stats.rv_continuous:
    """By maximum likelihood, on draws that are standardised first so that their units do not matter."""
    centre = np.median(draws)
    unit = np.median(np.abs(draws - centre))
    x = (draws - centre) / unit

    def cost(point: Floats) -> float:
        location, log_scale, nu = point[0], point[1], 1 / point[2]
        kernel = np.log1p(((x - location) * np.exp(-log_scale)) ** 2 / nu).mean()
        return log_scale + special.betaln(0.5, nu / 2) + np.log(nu) / 2 + (nu + 1) / 2 * kernel

    bounds = [(None, None), (-10, 10), (1 / _DEGREES[1], 1 / _DEGREES[0])]
    location, log_scale, inverse = optimize.minimize(cost, [0.0, 0.3, 0.1], bounds=bounds).x
    return stats.t(1 / inverse, centre + unit * location, unit * np.exp(log_scale))
