"""A state-space model written out as one joint Gaussian: the oracle of these tests."""

import numpy as np
from scipy import stats
from scipy.linalg import block_diag


def random_covariance(rng, m, batch=()):
    root = rng.normal(size=(*batch, m, m + 2))
    return root @ root.mT / (m + 2)


def random_states(rng, n, m, r):
    """A state equation in which everything varies in time, with time axes of length n."""
    return {
        "c": rng.normal(size=(n, m)),
        "G": 0.7 * rng.normal(size=(n, m, m)) / np.sqrt(m),
        "R": rng.normal(size=(n, m, r)),
        "W": random_covariance(rng, r, (n,)),
        "a": rng.normal(size=m),
        "P": random_covariance(rng, m),
    }


def path_moments(c, G, R, W, a, P):
    """Mean and covariance of the flattened path, from (I - shift) x = pushes."""
    n, m = c.shape
    system = np.eye(n * m)
    for t in range(1, n):
        system[t * m : (t + 1) * m, (t - 1) * m : t * m] = -G[t]
    solution = np.linalg.inv(system)
    pushes = block_diag(P, *(R @ W @ R.mT)[1:])
    return solution @ np.concatenate([a, *c[1:]]), solution @ pushes @ solution.T


def assert_gaussian_moments(draws, mean, covariance):
    """Every mean and covariance of independent draws (N, k) is within 4.5 standard errors."""
    count, variances = len(draws), np.diag(covariance)
    assert np.all(np.abs(draws.mean(axis=0) - mean) <= 4.5 * np.sqrt(variances / count))
    error = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert np.all(np.abs(np.cov(draws.T) - covariance) <= 4.5 * error)


def random_observations(rng, n, p, m):
    return {
        "A": rng.normal(size=(n, p)),
        "F": rng.normal(size=(n, p, m)),
        "V": random_covariance(rng, p, (n,)),
    }


def observation_moments(A, F, V, **states):
    """Mean and covariance of the flattened observations."""
    mean, covariance = path_moments(**states)
    loadings = block_diag(*F)
    return A.ravel() + loadings @ mean, loadings @ covariance @ loadings.T + block_diag(*V)


def constant_system(n, **matrices):
    """Repeat constant matrices over time, as the functions above expect."""
    return {name: np.array(value if name in "aP" else [value] * n, dtype=float) for name, value in matrices.items()}


def dense_logp(y, **system):
    mean, covariance = observation_moments(**system)
    seen = ~np.isnan(y.ravel())
    return stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(y.ravel()[seen])
