"""Bounds on the noise and the shocks of a dynamic linear model, which scale its default priors."""

import numpy as np

from pymc_latent.data.table import Array
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.regression import complete, reduction, residual_variance

_FEWEST_ROWS = 10  # beyond those that a filter or a regression uses up
_EXACT = 1e-8  # a filter that leaves a smaller share of the differences' standard deviation fits perfectly


def step_variance(y: Array, F: Array | None, G: Array | None) -> float:
    """Return the variance of the differences of the series `y` (n,), reduced if the model leaves much less.

    `F` is (1, k), or (n, k) if it varies in time, and `G` is (k, k). Either may be None, for unknown. The
    characteristic polynomial of G, as a filter, removes every path without shocks, such as a trend or a season.
    Loadings that vary in time are regressed out.
    """
    simple = defaults.noise_variance(y, lags=(1,))
    X = np.empty((len(y), 0)) if F is None or len(F) == 1 else F[:, np.ptp(F, axis=0) > 0]
    weights = np.array([1.0, -1.0])
    if G is not None:
        moving = ~(np.eye(len(G)) == G).all(axis=0) | ~(np.eye(len(G)) == G).all(axis=1)
        weights = np.atleast_1d(np.poly(G[np.ix_(moving, moving)]).real) if moving.any() else np.ones(1)
        if not moving.all():  # one difference removes all the constant states
            weights = np.convolve(weights, [1.0, -1.0])
    if len(y) < weights.size or not np.isfinite(weights).all():
        return simple
    weights *= np.sqrt(2) / np.linalg.norm(weights)  # white noise then has the variance of its differences
    filtered = np.column_stack([np.convolve(column, weights, "valid") for column in (y, *X.T)])
    y, X = filtered[:, 0], filtered[:, 1:]
    if complete(y, X).sum() < 2 * X.shape[1] + _FEWEST_ROWS or np.nanstd(y) <= _EXACT * np.sqrt(simple):
        return simple
    return float(simple * reduction(residual_variance(y, X) / simple))


def largest_shocks(y: Array, F: Array, G: Array) -> Array:
    """Return the standard deviation (k,) at which each state's shocks alone would explain the spread of a series.

    `y` is (n, m), `F` is (1, m, k) or (n, m, k), and `G` is (k, k). The result is inf for a state that no series
    shows. An explosive G is first scaled to a spectral radius of 1.
    """
    n, G = len(y), G / max(abs(np.linalg.eigvals(G)).max(), 1.0)
    loadings = F.swapaxes(0, 1) / defaults.by_column(defaults.spread, y)[:, None, None] / np.sqrt(len(F))
    responses = np.asarray(np.linalg.qr(loadings, mode="r"))  # (m, at most k, k), with the loadings' mean squares
    variances = np.zeros(F.shape[1:])  # (m, k): under unit shocks, on average over the times
    for lag in range(n):
        variances += (1 - lag / n) * (responses**2).sum(axis=1)
        responses = responses @ G
    with np.errstate(divide="ignore"):
        return variances.max(axis=0) ** -0.5
