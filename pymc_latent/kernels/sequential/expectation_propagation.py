"""A filter for several Gaussian states under counts or choices, by expectation propagation at a fixed lag.

An observation depends on one linear combination of the states, its *signal*. Its likelihood is log-concave, and is
replaced by a Gaussian pseudo-observation that gives the signal the same mean and variance (Minka 2001). The latest
signals stay in the filter, and the pseudo-observation of each is fitted again whenever later data have moved it.
"""

import math

import numpy as np

from pymc_latent.kernels.filters.lattice_filter import CHUNK, Programs, log_densities
from pymc_latent.kernels.runtime.frame import NOT_FINITE, OK, Frame, Integers, Matrix, Vector, inline, routine
from pymc_latent.kernels.runtime.random import uniform
from pymc_latent.kernels.runtime.special import exp
from pymc_latent.kernels.sequential.gaussian_sum import ERROR, MEAN, NO_OPERAND, VARIANCE, project
from pymc_latent.kernels.sequential.kalman_hamilton import (
    CLEAR,
    COUNT,
    DETAIL,
    KIND,
    LEAST_REDUCTION,
    LOG_SCORE,
    SUBJECT,
    TOO_DIFFUSE,
    KalmanHamilton,
    take_steps,
)

# The grid for a signal.
_REACH = 6.5  # of the first grid, in standard deviations of the prediction
_DEPTH = 12.0  # a point is negligible if its log-weight is this far below the best
_FEWEST_POINTS, _FEWEST_INSIDE = 32, 12
_WIDEST_GAP = 0.75  # on the scale of a log rate or log odds
_MOST_GRIDS = 100

# A pseudo-observation is fitted again if its error may exceed this many standard deviations, or if its signal's squared
# change of mean and its change of variance add up to more than `_FAR`.
_TOLERANCE, _FAR = 0.003, 0.25
_MOST_SWEEPS = 8
# The columns of `sites`: the signal's moments when the pseudo-observation was fitted, and that one's log-likelihood
# HEIGHT + SLOPE d - PRECISION d² / 2 at a distance d from the fitted mean.
FITTED_MEAN, FITTED_VARIANCE, HEIGHT, SLOPE, PRECISION = range(5)


class ExpectationPropagation(Frame):
    """A kernel that takes the steps of `filter`, including those of the kind COUNT.

    The mixture has one component, whose last slots hold the latest signals in a ring. Each has a row of `sites`.
    """

    filter: KalmanHamilton
    programs: Programs  # the log-density of each observation, as a function of its signal
    sites: Matrix  # (lag, 5)
    program_of: Integers  # by site: (lag,)
    points: Vector  # (CHUNK,)
    masses: Vector  # (CHUNK,)

    def run(self) -> int:
        f, done, seen = self.filter, 0, 0
        for step in range(len(f.steps)):
            if f.steps[step, KIND] == CLEAR:
                seen = 0
            elif f.steps[step, KIND] == COUNT:
                status, done, seen = take_steps(f, done, step), step + 1, seen + 1
                if status == OK:
                    status = _observe(self, f.steps[step, SUBJECT], f.steps[step, DETAIL], seen)
                if status != OK:
                    return status
        return take_steps(f, done, len(f.steps))


@inline
def _observe(n: ExpectationPropagation, row: int, program: int, seen: int) -> int:
    """Condition on observation number `seen`, counted from one, whose equation's residual is its signal."""
    g, lag = n.filter.mixture, len(n.sites)
    newest, first_slot = (seen - 1) % lag, g.work.size - lag
    slot = first_slot + newest
    project(g, n.filter.equations, row, 0, NO_OPERAND)
    for i in range(g.work.size):
        g.covariances[0, slot, i] = g.covariances[0, i, slot] = g.gains[0, i]
    g.means[0, slot], g.errors[0, slot] = g.signals[0, MEAN], g.signals[0, ERROR]
    g.covariances[0, slot, slot] = g.signals[0, VARIANCE]
    for column in range(n.sites.shape[1]):
        n.sites[newest, column] = 0.0
    n.program_of[newest] = program
    status, log_score = _fit(n, newest, slot)
    for _ in range(_MOST_SWEEPS):
        has_changed = False
        for site in range(min(seen, lag)):
            if status == OK and _has_moved(n, site, first_slot + site):
                status, gain = _fit(n, site, first_slot + site)
                log_score, has_changed = log_score + gain, True
        if not has_changed:
            break
    n.filter.scores[LOG_SCORE, row] = log_score
    return status


@inline
def _has_moved(n: ExpectationPropagation, site: int, slot: int) -> bool:
    """Return whether a signal is so far from where its pseudo-observation was fitted that the slope there is wrong."""
    g = n.filter.mixture
    variance = g.covariances[0, slot, slot]
    change = (g.means[0, slot] - n.sites[site, FITTED_MEAN]) ** 2 + abs(variance - n.sites[site, FITTED_VARIANCE])
    return change > _FAR or (change * n.sites[site, PRECISION] / 2) ** 2 * variance > _TOLERANCE**2


@routine
def _fit(n: ExpectationPropagation, site: int, slot: int) -> tuple[int, float]:
    """Replace one pseudo-observation. Return a status code, and the change in the log-likelihood of all the data."""
    g, sites = n.filter.mixture, n.sites
    old_mean, old_variance = g.means[0, slot], g.covariances[0, slot, slot]
    distance, precision = old_mean - sites[site, FITTED_MEAN], sites[site, PRECISION]
    old_height = sites[site, HEIGHT] + distance * (sites[site, SLOPE] - precision * distance / 2)
    if not old_variance > (LEAST_REDUCTION * old_mean) ** 2:  # the signal is known
        n.points[0] = old_mean
        log_density = log_densities(n.programs, n.program_of[site], n.points[:1])[0]
        sites[site, FITTED_MEAN], sites[site, FITTED_VARIANCE] = old_mean, old_variance
        sites[site, HEIGHT], sites[site, SLOPE], sites[site, PRECISION] = log_density, 0.0, 0.0
        return OK if math.isfinite(log_density) else NOT_FINITE, log_density - old_height
    # The cavity is the signal's distribution without this observation.
    cavity_variance = old_variance / max(1 - old_variance * precision, LEAST_REDUCTION)
    cavity_mean = old_mean - cavity_variance * (sites[site, SLOPE] - precision * distance)
    count, peak = _cover(n, n.program_of[site], cavity_mean, cavity_variance)
    if not count:
        return NOT_FINITE, math.nan
    total, mean, variance, deviation = _moments(n, count, peak)
    if variance < LEAST_REDUCTION * old_variance:
        return TOO_DIFFUSE, math.nan
    sites[site, PRECISION] = 1 / variance - 1 / cavity_variance
    sites[site, SLOPE] = (mean - cavity_mean) / cavity_variance
    log_mass = peak + math.log(total / math.sqrt(2 * math.pi))  # of the likelihood times the unnormalised cavity
    sites[site, HEIGHT] = log_mass - (math.log(variance) - (mean - cavity_mean) ** 2 / cavity_variance) / 2
    old_log_mass = old_height + (math.log(old_variance) - (old_mean - cavity_mean) ** 2 / cavity_variance) / 2
    sites[site, FITTED_MEAN], sites[site, FITTED_VARIANCE] = mean, variance

    # All other unknowns follow the signal by their regression on it.
    slopes, covariance, jump = g.work, g.covariances[0], deviation - g.errors[0, slot]
    for i in range(slopes.size):
        slopes[i] = covariance[slot, i] / old_variance
    for i in range(slopes.size):
        g.means[0, i] += slopes[i] * (mean - old_mean)
        g.errors[0, i] += slopes[i] * jump
        for j in range(slopes.size):
            covariance[i, j] += (slopes[i] * slopes[j]) * (variance - old_variance)
    return OK, log_mass - old_log_mass


@inline
def _moments(n: ExpectationPropagation, count: int, peak: float) -> tuple[float, float, float, float]:
    """Return the integral of exp(masses - peak) over the grid, its mean and variance, and a draw less that mean."""
    points, masses, rng = n.points[:count], n.masses[:count], n.filter.mixture.rng
    for k in range(count):
        masses[k] = exp(masses[k] - peak)
    total = first = second = 0.0
    middle, gap = points[count // 2], points[1] - points[0]
    for k in range(count):
        distance = points[k] - middle
        total, first, second = total + masses[k], first + masses[k] * distance, second + masses[k] * distance**2
    mean, variance = middle + first / total, second / total - (first / total) ** 2
    # A point is drawn and spread over its cell, which keeps the skewness. The cell's own variance is taken out.
    left, k = uniform(rng) * total - masses[0], 0
    while left > 0 and k < count - 1:
        left, k = left - masses[k + 1], k + 1
    deviation = (points[k] + (uniform(rng) - 0.5) * gap - mean) / math.sqrt(1 + gap * gap / (12 * variance))
    return total * gap, mean, variance, deviation


@inline
def _cover(n: ExpectationPropagation, program: int, mean: float, variance: float) -> tuple[int, float]:
    """Find an even grid that resolves the posterior of a signal with this normal prior, by widening and narrowing.

    The grid goes to `points`, and the unnormalised log posterior to `masses`. Return the number of points, or zero on
    failure, and the largest value.
    """
    points, masses, reach, curvature = n.points, n.masses, _REACH * math.sqrt(variance), 0.5 / variance
    low, high = mean - reach, mean + reach
    for _ in range(_MOST_GRIDS):
        span = high - low
        count = int(max(min(span / _WIDEST_GAP, CHUNK), _FEWEST_POINTS)) if math.isfinite(span) else _FEWEST_POINTS
        for k in range(count):
            points[k] = low + k * (span / (count - 1))
        likelihood, peak = log_densities(n.programs, program, points[:count]), -math.inf
        for k in range(count):
            value = likelihood[k] - curvature * (points[k] - mean) ** 2
            masses[k] = value if value == value else -math.inf
            peak = max(peak, masses[k])
        if not math.isfinite(peak):
            break
        first, last = 0, count - 1
        while masses[first] < peak - _DEPTH:
            first += 1
        while masses[last] < peak - _DEPTH:
            last -= 1
        if first > 0 and last < count - 1 and last - first >= _FEWEST_INSIDE:
            return count, peak
        low = points[first - 1] if first > 0 else low - span
        high = points[last + 1] if last < count - 1 else high + span
    return 0, 0.0


def expectation_propagation(inner: KalmanHamilton, programs: Programs, lag: int) -> ExpectationPropagation:
    """Return the kernel that also takes the COUNT steps of `inner`, whose mixture has `lag` slots to spare."""
    return ExpectationPropagation(
        filter=inner,
        programs=programs,
        sites=np.zeros((lag, 5)),
        program_of=np.zeros(lag, np.int64),
        points=np.zeros(CHUNK),
        masses=np.zeros(CHUNK),
    )
