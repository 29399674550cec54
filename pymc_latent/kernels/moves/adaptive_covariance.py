"""Estimates the mean and the covariance of a chain's recent points, to shape its Metropolis proposals."""

import numpy as np

from pymc_latent.kernels.linalg.cholesky import cholesky_row
from pymc_latent.kernels.runtime.frame import Cube, Frame, Matrix, Vector, routine
from pymc_latent.kernels.runtime.special import square

DEGREES = 6.0  # of a Student-t proposal
_FIRST_SD = 0.3  # before anything is learnt
_LEAST_WINDOW = 6  # points, before anything is fitted to them
_LEAST_SHRINKAGE, _LEAST_PIVOT = 1e-9, 1e-12  # shares of a covariance and of a variance: the root stays regular
_OLDER, _NEWER = range(2)


class AdaptiveCovariance(Frame):
    """A running estimate of a posterior's mean `centre` and of the Cholesky factor `root` of its covariance.

    To forget early draws, `moments` accumulates over two overlapping windows. They begin at the last two iteration
    counts that were powers of two. For each window it holds the scatter matrix, with the mean as a last row.
    """

    centre: Vector  # (d,)
    root: Matrix  # lower triangular: (d, d)
    moments: Cube  # (2, d + 1, d)
    counts: Vector  # the points in each window: (2,)


@routine
def learn(s: AdaptiveCovariance, x: Vector) -> None:
    """Add the draw x to the running means and scatter matrices that adapt a Metropolis proposal (Welford 1962).

    `s` tracks two overlapping windows of recent draws. Each window has its own mean and scatter matrix, and x is added
    to both windows.
    """
    d = x.size
    for window in range(s.counts.size):
        s.counts[window] += 1
        count, scatter, mean = s.counts[window], s.moments[window], s.moments[window, d]
        for i in range(d):
            for j in range(i + 1):
                scatter[i, j] += (x[i] - mean[i]) * (x[j] - mean[j]) * (1 - 1 / count)
        for i in range(d):
            mean[i] += (x[i] - mean[i]) / count


@routine
def fit_covariance(s: AdaptiveCovariance, sweeps: int) -> None:
    """Set an adaptive Metropolis proposal's mean and covariance to those of the chain's recent draws.

    The correlations are shrunk towards zero, the more so the fewer the draws. Draws are accumulated in two overlapping
    windows, and the estimates come from the window that began earlier. When the iteration count `sweeps` is a power of
    two, that window is then discarded and an empty one begins, so that early draws are forgotten.
    """
    d = s.centre.size
    count, scatter, mean = s.counts[_OLDER], s.moments[_OLDER], s.moments[_OLDER, d]
    shrink = 1 / (1 + _LEAST_SHRINKAGE + square(2 * d / count))
    for i in range(d if count >= _LEAST_WINDOW else 0):
        if scatter[i, i] > 0:  # a scalar that has not moved keeps its centre and its row of the root
            s.centre[i] = mean[i]
            for j in range(i + 1):
                s.root[i, j] = scatter[i, j] / count * (1.0 if i == j else shrink)
            cholesky_row(s.root, i, _LEAST_PIVOT * scatter[i, i] / count)
    if sweeps & (sweeps - 1) == 0:
        s.counts[_OLDER], s.counts[_NEWER] = s.counts[_NEWER], 0.0
        for i in range(d + 1):
            for j in range(d):
                s.moments[_OLDER, i, j], s.moments[_NEWER, i, j] = s.moments[_NEWER, i, j], 0.0


def new_adaptive_covariance(d: int) -> AdaptiveCovariance:
    return AdaptiveCovariance(
        centre=np.zeros(d), root=_FIRST_SD * np.eye(d), moments=np.zeros((2, d + 1, d)), counts=np.zeros(2)
    )
