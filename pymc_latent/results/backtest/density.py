"""Estimate a forecast's log predictive density from its draws."""

import numpy as np
from scipy import optimize, special, stats

from pymc_latent.graph.expression import Floats

_LEAST_TIES = 20  # this many equal draws are needed to estimate a point mass by their frequency
_LEAST_NU, _MOST_NU = 1.0, 1000.0  # bounds on the degrees of freedom of the fitted Student-t


def are_counts(draws: np.ndarray) -> bool:
    """Return whether forecast draws are whole numbers, and not only so large that they look it."""
    return draws.dtype.kind in "biu" or bool((draws == np.round(draws)).all() and np.unique(draws).size < draws.size)


def log_density(draws: np.ndarray, value: float) -> float:
    """Estimate the log predictive density at `value` from forecast `draws`.

    If the draws have a point mass at `value`, as for counts or at a censoring limit, the result is a log-probability.
    """
    points, counts = np.unique(draws, return_counts=True)
    whole = are_counts(draws)
    # A continuous draw equals the value only at an atom, however seldom that is reached.
    if (ties := counts[points == value].sum()) >= (_LEAST_TIES if whole else 1):
        return float(np.log(ties / draws.size))
    if whole:  # spread each count evenly over its unit interval
        spread = np.sort(draws) + (np.arange(draws.size) * (np.sqrt(5) - 1) / 2 % 1 - 0.5)
        return _smooth_log_density(spread, value)
    rest = draws[~np.isin(draws, points[counts >= _LEAST_TIES])]
    if np.unique(rest).size < _LEAST_TIES:
        return -np.inf if rest.size == 0 else np.nan
    return float(np.log(rest.size / draws.size)) + _smooth_log_density(rest, value)


def log_density_of_positive(draws: np.ndarray, value: float) -> float:
    """Estimate the log predictive density at `value` from the logarithms of skewed, positive forecast `draws`.

    Draws of zero, as for a closed day, are a point mass.
    """
    if value <= 0 or not draws.any():
        return float(np.log(share)) if (share := np.mean(draws == value)) else -np.inf
    limits = np.finfo(float)
    return log_density(np.log(np.clip(draws, limits.tiny, limits.max)), np.log(value)) - float(np.log(value))


def _smooth_log_density(draws: Floats, value: float) -> float:
    """Estimate the log-density at `value` from continuous draws, by a Student-t fit with a kernel correction.

    The estimate is the fitted t density times a kernel density estimate of the draws' probability integral transforms
    under that t, so it integrates to one. The kernel corrects the shape where there are draws. It is bounded, so the
    tails remain those of the t, whereas a plain kernel estimate would vanish beyond the last draw.
    """
    student = _fit_student(draws)
    ranks, rank = student.cdf(draws), student.cdf(value)
    width = 0.25 * draws.size**-0.2
    mirrored = np.concatenate([-ranks, ranks, 2 - ranks])
    # Mixing in a uniform density with the weight of one draw keeps the estimate above zero.
    ratio = (stats.norm.pdf(rank, mirrored, width).sum() + 1) / (draws.size + 1)
    return float(student.logpdf(value) + np.log(ratio))


def _fit_student(draws: Floats) -> stats.rv_continuous:
    """Fit a Student-t distribution to `draws` by maximum likelihood, standardising them for the optimiser."""
    centre = np.median(draws)
    unit = np.median(np.abs(draws - centre))
    x = (draws - centre) / unit

    def cost(point: Floats) -> float:
        location, log_scale, inverse_nu = point
        nu = 1 / inverse_nu
        kernel = np.log1p(((x - location) * np.exp(-log_scale)) ** 2 / nu).mean()
        return log_scale + special.betaln(0.5, nu / 2) + np.log(nu) / 2 + (nu + 1) / 2 * kernel

    bounds = [(None, None), (-10, 10), (1 / _MOST_NU, 1 / _LEAST_NU)]
    location, log_scale, inverse = optimize.minimize(cost, [0.0, 0.3, 0.1], bounds=bounds).x
    return stats.t(1 / inverse, centre + unit * location, unit * np.exp(log_scale))
