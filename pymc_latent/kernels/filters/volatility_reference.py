"""Estimates the log-variance path around which a stochastic volatility likelihood gets its Gaussian approximation.

This *reference* path is the mean log-variance over tuning sweeps, plus a shift that tracks the current residuals. The
shift matters if the residuals change between sweeps, as in a latent factor model. To compute it, the residuals are put
in groups of four. Each group's log sum of squares, minus its mean in tuning, is smoothed as in a local level model.

A reference that depended on the current log-variances would bias the parameters' update towards a rougher path. So even
in tuning, the means are updated only at the ends of adaptation windows, which double in length.
"""

import math

import numpy as np

from pymc_latent.kernels.runtime.frame import Cube, Frame, Matrix, Vector, inline, routine
from pymc_latent.kernels.runtime.special import exp, log, square

_GROUP = 4  # residuals
_GROUP_MEAN, _GROUP_VARIANCE = 1.116, 0.645  # of log χ²(4)
_FIRST_WINDOW = 8  # sweeps, after as many that are discarded
_FIRST_STEP = 0.2  # the sd of a log-variance's step, before anything is learnt
_WIDEST = 1.0  # the most variance of a log-variance l that the expansion allows for

# The rows of `Reference.times`. CENTRE is the reference and UNIT the mean of exp(-l / 2); the others lack the shift.
CENTRE, UNIT, _MEAN, _MEAN_UNIT = range(4)
_SIZE, _MEAN_SIZE, _SHIFT, _SHIFT_UNIT = range(4)  # the rows of `Reference.groups`; a size is held less its mean
_OF_TIMES, _OF_GROUPS, _OF_SHIFTS = range(3)  # the first axis of `Reference.moments`
_SUM, _SUM_OF_SQUARES = range(2)
# The entries of `Reference.state`: the sweeps learnt from, the mean variance of l's steps and its sum over the window,
# and the mean variance of a group's size from sweep to sweep.
_SWEEPS, _STEP, _STEP_SUM, RESTLESSNESS = range(4)


class Reference(Frame):
    """The log-variance path around which a stochastic volatility likelihood is expanded, and its tuning statistics."""

    times: Matrix  # (4, times)
    groups: Matrix  # (4, times / _GROUP)
    moments: Cube  # over the window, of l less the reference, of the sizes and of the shifts: (3, 2, times)
    state: Vector


@routine
def follow_residuals(r: Reference, residuals: Vector) -> None:
    """Update the log-variance path around which the volatility likelihood is expanded, to track the current residuals.

    The path is its mean in tuning, plus the smoothed deviation of the residuals' local log sum of squares from its own
    mean in tuning. There is one residual for each time, and zeros stand for missing values.
    """
    sizes, shifts, units = r.groups[_SIZE], r.groups[_SHIFT], r.groups[_SHIFT_UNIT]
    for k in range(sizes.size):
        sizes[k] = 0.0
        for i in range(_GROUP):
            sizes[k] += square(residuals[np.uint64(_GROUP * k + i)])
    for k in range(sizes.size):
        sizes[k] = log(sizes[k]) - r.groups[_MEAN_SIZE, k]
    ratio = _GROUP * r.state[_STEP] / _GROUP_VARIANCE  # of signal to noise
    gain, seen, level = 2 / (1 + math.sqrt(1 + 4 / ratio)), 0, 0.0
    for k in range(sizes.size):
        if math.isfinite(sizes[k]):
            seen += 1
            weight = gain if gain * seen > 1 else 1 / seen
            level = (1 - weight) * level + weight * sizes[k]
        else:
            sizes[k] = 0.0
        shifts[k] = level
    for k in range(sizes.size - 1, -1, -1):
        level = shifts[k] = (1 - gain) * level + gain * shifts[k]
    for k in range(sizes.size):
        units[k] = exp(-0.5 * shifts[k])
    for k in range(sizes.size):
        shift, unit = shifts[k], units[k]
        for i in range(_GROUP):
            t = np.uint64(_GROUP * k + i)
            r.times[CENTRE, t], r.times[UNIT, t] = r.times[_MEAN, t] + shift, r.times[_MEAN_UNIT, t] * unit


@routine
def learn_log_variances(r: Reference, log_variances: Vector, step_variance: float) -> None:
    """Add one tuning sweep's log-variances to the running sums that estimate the likelihood's expansion point.

    `step_variance` is the mean variance of their innovations. The estimates are refreshed whenever the number of sweeps
    doubles. `follow_residuals` must have run in this sweep, and the expansion point that it set is not changed.
    """
    for t in range(log_variances.size):
        _add(r.moments[_OF_TIMES], t, log_variances[t] - r.times[CENTRE, t])
    for k in range(r.groups.shape[1]):
        _add(r.moments[_OF_GROUPS], k, r.groups[_SIZE, k])
        _add(r.moments[_OF_SHIFTS], k, r.groups[_SHIFT, k])
    r.state[_STEP_SUM] += step_variance
    r.state[_SWEEPS] += 1
    sweeps = int(r.state[_SWEEPS])
    if sweeps & (sweeps - 1) == 0:
        if sweeps > _FIRST_WINDOW:
            _renew_means(r, sweeps / 2)
        r.state[_STEP_SUM] = 0.0
        for t in range(log_variances.size):
            for kind in range(len(r.moments)):
                r.moments[kind, _SUM, t] = r.moments[kind, _SUM_OF_SQUARES, t] = 0.0


@inline
def _add(moments: Matrix, at: int, value: float) -> None:
    moments[_SUM, at] += value
    moments[_SUM_OF_SQUARES, at] += value * value


@inline
def _mean_and_variance(moments: Matrix, at: int, count: float) -> tuple[float, float]:
    mean = moments[_SUM, at] / count
    return mean, moments[_SUM_OF_SQUARES, at] / count - mean * mean


@routine
def _renew_means(r: Reference, count: float) -> None:
    """Re-estimate the mean log-variance path, and the other tuned means, from sums over the last `count` sweeps."""
    groups = r.groups.shape[1]
    r.state[_STEP], r.state[RESTLESSNESS] = r.state[_STEP_SUM] / count, 0.0
    for k in range(groups):
        change, variance = _mean_and_variance(r.moments[_OF_GROUPS], k, count)
        r.groups[_MEAN_SIZE, k] += change
        r.state[RESTLESSNESS] += variance / groups
    for t in range(r.times.shape[1]):
        change, variance = _mean_and_variance(r.moments[_OF_TIMES], t, count)
        r.times[_MEAN, t] += change + r.moments[_OF_SHIFTS, _SUM, t // _GROUP] / count
        r.times[_MEAN_UNIT, t] = exp(0.25 * min(variance, _WIDEST) - 0.5 * r.times[_MEAN, t])


def new_reference(times: int) -> Reference:
    """Return an untuned `Reference`: the expansion point of a stochastic volatility likelihood of length `times`.

    Until it is tuned, the log-variance path that it gives is a smoothed log of the squared residuals.
    """
    groups = -(-times // _GROUP)
    r = Reference(
        times=np.zeros((_MEAN_UNIT + 1, groups * _GROUP)),
        groups=np.zeros((_SHIFT_UNIT + 1, groups)),
        moments=np.zeros((_OF_SHIFTS + 1, 2, groups * _GROUP)),
        state=np.zeros(RESTLESSNESS + 1),
    )
    r.times[_MEAN_UNIT], r.groups[_MEAN_SIZE], r.state[_STEP] = 1.0, _GROUP_MEAN, _FIRST_STEP**2
    return r
