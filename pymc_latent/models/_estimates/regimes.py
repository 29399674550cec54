"""A rough fit of a Markov-switching regression by EM, which shows its noise and what tells its regimes apart."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import rankdata

from pymc_latent.data.table import Array
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.regression import complete

_STAY = 0.9  # the probability of staying in a regime, which is not estimated
_EM_STEPS = 15
_FEWEST_ROWS = 8  # beyond its coefficients, for a regime to have a variance of its own
_MOST_COEFFICIENTS = 100
_MOST_SLOPE_STARTS = 6
_NU = 4.0  # the degrees of freedom of Student-t errors
_TRACE = 1e-12  # every row's least weight in every regime, which keeps an empty regime's coefficients defined
_EXACT = 1e-14  # a regime with a smaller share of the pooled variance is fitted perfectly


@dataclass(frozen=True, eq=False)
class RegimeFit:
    """What a rough fit says of the regimes. Their parameters are the p coefficients, and then the log-variance.

    A separation is the least difference between two regimes' values of a parameter, in standard errors.
    """

    least_variance: float  # inf if no regime has enough rows, or all are fitted perfectly
    values: Array  # (k, p + 1)
    separations: Array  # (p + 1,), and 0 for a parameter that does not switch


def fit_regimes(y: Array, X: Array, switches: Any, k: int, *, variances: bool, robust: bool) -> RegimeFit | None:
    """Fit `k` regimes to a regression of `y` (n,) on `X` (n, p), or return None if the rows are too few.

    `switches` (p,) marks the coefficients that differ between regimes, and `variances` says whether the variance does.
    `robust` makes the errors Student-t. Several starts run side by side, and the likeliest result is used.
    """
    seen, count = complete(y, X), switches.size + (k - 1) * switches.sum()
    if k == 1 or count > _MOST_COEFFICIENTS or seen.sum() < count + k * _FEWEST_ROWS:
        return None
    sizes = defaults.by_column(defaults.size, X[seen])
    levels, X = y[seen], X[seen] / sizes
    pooled = np.linalg.lstsq(X, levels)[0]
    unit = defaults.size(levels - X @ pooled)
    y = (levels - X @ pooled) / unit  # this shifts every regime's coefficients alike
    # Regime j's coefficients are the entries `entries[j]` of one vector, in which the shared ones occur once.
    own = switches * np.arange(k)[:, None] * switches.size + np.arange(switches.size)
    entries = np.unique(own, return_inverse=True)[1].reshape(own.shape)

    chances = _starts(levels, y, X[:, switches], k)  # (starts, k, n)
    variance, weights = np.ones(chances.shape[:2]), np.ones(chances.shape)
    for _ in range(_EM_STEPS):
        coefficients, root = _weighted_fit(y, X, entries, (chances * weights + _TRACE) / variance[..., None])
        squares, rows = (y - coefficients @ X.T) ** 2, chances.sum(axis=-1)
        sums, freedom = (chances * weights * squares).sum(axis=-1), rows - switches.sum()
        variance = np.broadcast_to(sums.sum(axis=1, keepdims=True) / (len(y) - count), sums.shape)
        filled = freedom >= _FEWEST_ROWS
        if variances:
            variance = np.where(filled, sums / np.maximum(freedom, 1), variance)
        variance = np.maximum(variance, _EXACT)
        squares /= variance[..., None]
        if robust:
            weights, squares = (_NU + 1) / (_NU + squares), (_NU + 1) * np.log1p(squares / _NU)
        chances, log_likelihood = _smooth(-(squares + np.log(variance)[..., None]) / 2)

    best = log_likelihood.argmax()
    coefficients, root, variance, rows = coefficients[best], root[best], variance[best], rows[best]
    i, j = np.triu_indices(k, 1)
    errors = np.linalg.norm(root[i] - root[j], axis=-1)  # (pairs, p)
    separations = abs(coefficients[i] - coefficients[j]) / np.where(errors > 0, errors, np.inf)
    log_variance = 2 / np.maximum(rows, 1)  # the sampling variance of a log-variance
    ratios = abs(np.log(variance[i] / variance[j])) / np.sqrt(log_variance[i] + log_variance[j])
    least = variance[filled[best] & (variance > _EXACT)].min(initial=np.inf)
    values = np.column_stack([(pooled + unit * coefficients) / sizes, np.log(unit**2 * variance)])
    return RegimeFit(float(least * unit**2), values, np.column_stack([separations, ratios]).min(axis=0))


def _starts(y: Array, errors: Array, X: Array, k: int) -> Array:
    """Return first guesses of the regimes, as indicators (starts, k, n), from `y` and a pooled fit's errors.

    They split the rows by time, by y, by the errors' value and size, and by the slope that each of `X` suggests.
    """
    slopes = errors * (X - X.mean(axis=0)).T[np.ptp(X, axis=0) > 0][:_MOST_SLOPE_STARTS]
    ranks = rankdata([np.arange(y.size), y, errors, abs(errors), *slopes], method="ordinal", axis=1) - 1
    by_range = [(x - x.min()) / (np.ptp(x) or 1) for x in (y, errors)]  # for regimes of very different lengths
    labels = np.minimum(k * np.vstack([ranks / y.size, *by_range]), k - 1).astype(int)
    return (labels[:, None] == np.arange(k)[:, None]).astype(float)


def _weighted_fit(y: Array, X: Array, entries: Any, weights: Array) -> tuple[Array, Array]:
    """Fit the regimes' coefficients by weighted least squares, given each row's precision (starts, k, n).

    Return the coefficients (starts, k, p), and their rows (starts, k, p, ·) of a square root of their covariance.
    """
    triangles = np.asarray(np.linalg.qr(np.sqrt(weights)[..., None] * np.column_stack([X, y]), mode="r"))
    design = triangles[..., :-1] @ np.eye(np.unique(entries).size)[entries]  # (starts, k, p + 1, coefficients)
    root = np.linalg.pinv(np.concatenate(design.swapaxes(0, 1), axis=1))
    coefficients = np.einsum("scr,sr->sc", root, triangles[..., -1].reshape(len(weights), -1))
    return coefficients[:, entries], root[:, entries]


def _smooth(log_densities: Array) -> tuple[Array, Array]:
    """Return the regimes' smoothed probabilities (starts, k, n), and the log-likelihoods (starts,).

    The transition matrix is symmetric, so the backward pass is the forward pass on the reversed series.
    """
    (_, k, n), peaks = log_densities.shape, log_densities.max(axis=1, keepdims=True)
    densities = np.moveaxis(np.exp(log_densities - peaks), 2, 0)  # (n, starts, k)
    both = np.stack([densities, densities[::-1]], axis=1)
    transition = np.where(np.eye(k, dtype=bool), _STAY, (1 - _STAY) / (k - 1))
    predicted = np.full(both.shape, 1 / k)
    for t in range(n - 1):
        ahead = (predicted[t] * both[t]) @ transition
        predicted[t + 1] = ahead / ahead.sum(axis=-1, keepdims=True)
    filtered = predicted[:, 0] * densities
    smoothed = filtered * predicted[::-1, 1]
    log_likelihood = np.log(filtered.sum(axis=-1)).sum(axis=0) + peaks.sum(axis=(1, 2))
    return np.moveaxis(smoothed / smoothed.sum(axis=-1, keepdims=True), 0, 2), log_likelihood
