"""Estimates of the noise in several series, which scale the default priors of a VAR and of a factor model."""

from dataclasses import dataclass

import numpy as np

from pymc_latent.data.table import Array
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.regression import complete, reduction, residual_variance, residuals

_COLLINEAR_SLACK = 20.0  # two series count as nearly collinear if their errors' correlation is above 1 - 1 / this
_EXACT = 1e-10  # a combination of series with a smaller share of their variance is a deterministic constraint
_EM_STEPS = 50


@dataclass(frozen=True, eq=False)
class VarNoise:
    """Estimates of a VAR's errors. Both matrices are diag(sd²), except along combinations that vary far less."""

    sd: Array  # (m,): of each series, given its own lags and the regressors
    own: Array  # (m, m): the covariance of those errors
    joint: Array  # (m, m): the covariance of the errors, given the lags of all series too


def var_noise(y: Array, lags: list[Array], X: Array) -> VarNoise:
    """Estimate the errors of a VAR with the responses `y` (n, m), a matrix (n, m) for each lag, and `X` (n, k)."""
    n, m = y.shape
    own = [np.column_stack([*(lag[:, j] for lag in lags[: max(n // 4, 1)]), X]) for j in range(m)]
    sd = np.sqrt([residual_variance(y[:, j], own[j]) for j in range(m)])
    errors = np.column_stack([residuals(y[:, j], own[j]) for j in range(m)])
    alone = joint = _narrowed(sd, errors, own[0].shape[1], _COLLINEAR_SLACK)
    for count in range(len(lags), 0, -1):  # as many lags as leave enough rows
        design = np.hstack([*lags[:count], X])
        if (freedom := complete(y, design).sum() - design.shape[1] - 1) >= 2 * m:
            # With this slack, the prior's scale moves a variance by at most half of its posterior sd.
            joint = _narrowed(sd, residuals(y, design), design.shape[1], np.sqrt(freedom / 2))
            break
    return VarNoise(sd, alone, joint)


def conditional_sd(covariance: Array) -> Array:
    """Return the standard deviation (m,) of each entry of a normal vector, given all the others."""
    sd = np.sqrt(covariance.diagonal())
    return sd / np.sqrt(np.linalg.inv(covariance / np.outer(sd, sd)).diagonal())


def _narrowed(sd: Array, errors: Array, regressors: int, slack: float) -> Array:
    """Return diag(sd²), reduced along each principal axis of the residuals `errors` (n, m) that varies much less."""
    errors = errors[~np.isnan(errors).any(axis=1)] / sd
    if (freedom := len(errors) - regressors - 1) < 2 * sd.size:
        return np.diag(sd**2)
    ratios, axes = np.linalg.eigh(errors.T @ errors / freedom)
    removed = axes * np.sqrt(1 - np.where(ratios > _EXACT, reduction(ratios, slack), 1))
    return (np.eye(sd.size) - removed @ removed.T) * np.outer(sd, sd)


def unshared_variances(y: Array, factors: int) -> Array:
    """Estimate the variance (m,) of each column of `y` (n, m) given the others, under a static factor model.

    It bounds the idiosyncratic variance from above. The model is fitted by EM (Rubin and Thayer 1982), from the
    principal components. A series that the others fit perfectly, or that has too few values, keeps its whole variance.
    """
    seen, spreads = ~np.isnan(y), defaults.by_column(defaults.spread, y)
    z = np.nan_to_num((y - defaults.by_column(defaults.centre, y)) / spreads)
    enough = seen.sum(axis=0) >= 4 * (factors + 1)
    if enough.sum() <= factors:
        return spreads**2
    z, seen = z[:, enough], seen[:, enough].astype(float)
    _, singular, axes = np.linalg.svd(z, full_matrices=False)
    loadings, means = axes[:factors].T * singular[:factors] / np.sqrt(len(z)), np.zeros(z.shape[1])
    noise = np.full(z.shape[1], 0.5)
    for _ in range(_EM_STEPS):
        weighted = loadings / noise[:, None]  # (m, k)
        covariances = np.linalg.inv(np.eye(factors) + np.tensordot(seen, weighted[:, :, None] * loadings[:, None], 1))
        scores = np.einsum("tab,tb->ta", covariances, (seen * (z - means)) @ weighted)
        design = np.column_stack([np.ones(len(z)), scores])  # a series with gaps needs an intercept of its own
        moments = design[:, :, None] * design[:, None]  # (n, k + 1, k + 1)
        moments[:, 1:, 1:] += covariances
        products = z.T @ design
        fitted = np.linalg.solve(np.tensordot(seen.T, moments, 1), products[..., None])[..., 0]
        means, loadings = fitted[:, 0], fitted[:, 1:]
        noise = np.maximum(((z**2).sum(axis=0) - (fitted * products).sum(axis=1)) / seen.sum(axis=0), _EXACT)
    implied = loadings @ loadings.T + np.diag(noise)
    shares = np.ones(y.shape[1])
    shares[enough] = np.where(noise > _EXACT, conditional_sd(implied) ** 2, 1)
    return shares * spreads**2
