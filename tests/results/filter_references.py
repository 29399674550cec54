"""Filters by other means, for comparison: a dense Gaussian, a sum over all paths of regimes, and a fixed grid."""

from itertools import product

import numpy as np
from grid_reference import posterior
from scipy import stats
from scipy.special import logsumexp

import pymc_latent as pml

DRAWS = 2000
STICKY = np.array([[0.9, 0.1], [0.3, 0.7]])


def filtered(model, draws=DRAWS, **values):
    """The filtered states of a model, with the same parameters in each draw."""
    idata = posterior(**{name: [value] * draws for name, value in (values or {"nothing": 0}).items()})
    return pml.filtered_states(idata, model=model, random_seed=0).isel(chain=0)


def scored(model, **values):
    """The one-step log-densities and standardised errors of a model at one value of its parameters."""
    idata = posterior(**{name: [value] for name, value in (values or {"nothing": 0}).items()})
    result = pml.one_step_ahead(idata, model=model, random_seed=0)
    groups = result.log_likelihood, getattr(result, "standardized_errors", None)
    return [group and {name: draws.to_numpy()[0, 0] for name, draws in group.data_vars.items()} for group in groups]


def repeated_scores(model, draws=400):
    """The log-densities and standardised errors, (draws, observations), of a model without parameters."""
    result = pml.one_step_ahead(posterior(nothing=[0] * draws), model=model, random_seed=0)
    (found,) = result.log_likelihood.data_vars.values()
    return found.to_numpy().reshape(draws, -1), result.standardized_errors["y"].to_numpy().reshape(draws, -1)


def assert_scores(draws, expected):
    """Particle estimates are within 4.5 standard errors, plus their bias, which is of the size of their variance."""
    variance = draws.var(axis=0)
    np.testing.assert_array_less(
        abs(draws.mean(axis=0) - expected), 4.5 * np.sqrt(variance / len(draws)) + variance + 1e-9
    )


def assert_moments(draws, mean, variance, fourth=None):
    """Each time's mean and variance are within 4.5 standard errors."""
    draws, variance = np.asarray(draws), np.asarray(variance)
    fourth = 3 * variance**2 if fourth is None else fourth
    np.testing.assert_array_less(abs(draws.mean(axis=0) - mean), 4.5 * np.sqrt(variance / len(draws)) + 1e-9)
    error = np.sqrt(np.maximum(fourth - variance**2, 0) / len(draws))
    np.testing.assert_array_less(abs(((draws - mean) ** 2).mean(axis=0) - variance), 4.5 * error + 1e-9)


def dense_filter(prior, design, noise, y, times, state_times):
    """The moments of each entry of x ~ N(0, prior), given the y ~ N(design x, noise) up to its time."""
    moments = []
    for state, time in enumerate(state_times):
        seen = (times <= time) & ~np.isnan(y)
        cross = prior[state] @ design[seen].T
        gain = np.linalg.solve(design[seen] @ prior @ design[seen].T + noise * np.eye(seen.sum()), cross)
        moments.append([gain @ y[seen], prior[state, state] - gain @ cross])
    return np.transpose(moments)


def dense_scores(covariance, y):
    """The log-density and standardised error of each seen entry of y ~ N(0, covariance), given the earlier."""
    seen = ~np.isnan(y)
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    errors = np.linalg.solve(root, y[seen])
    return stats.norm.logpdf(errors) - np.log(root.diagonal()), errors


def enumerated(log_densities, n):
    """P(s[t] = 1 | y[:t + 1]) and each log p(y[t] | y[:t]), summed over all paths of the chain STICKY."""
    paths = np.array(list(product(range(2), repeat=n)))
    prior = np.log(0.5) + np.log(STICKY[paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    joint = prior[:, None] + np.nancumsum(log_densities(paths), axis=1)
    evidence = logsumexp(joint, axis=0)
    return (np.exp(joint - evidence) * paths).sum(axis=0), np.diff(evidence, prepend=0)


def on_grid(grid, first, likelihoods, moves):
    """The filtered mean, variance and fourth moment of `grid`, where `moves(t, weights)` leads from time t to t + 1."""
    weights, moments = first, []
    for t, likelihood in enumerate(likelihoods):
        weights = weights * likelihood / (weights @ likelihood)
        mean = weights @ grid
        moments.append([mean, weights @ (grid - mean) ** 2, weights @ (grid - mean) ** 4])
        weights = moves(t, weights)
    return np.transpose(moments)
