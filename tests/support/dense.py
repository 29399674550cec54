"""State-space posteriors as one dense Gaussian."""

import numpy as np
from scipy.linalg import block_diag


def path_prior(n, G, Q, a, P, c=None):
    """The mean (n m,) and covariance of x[t] = c[t] + G[t] x[t-1] + N(0, Q[t]); time axes have length n - 1."""
    m = len(a)
    G, Q = np.broadcast_to(G, (n - 1, m, m)), np.broadcast_to(Q, (n - 1, m, m))
    difference = np.eye(n * m)
    for t in range(1, n):
        difference[t * m : (t + 1) * m, (t - 1) * m : t * m] = -G[t - 1]
    solve = np.linalg.inv(difference)
    shifts = np.concatenate([a, np.broadcast_to(0.0 if c is None else c, (n - 1, m)).ravel()])
    return solve @ shifts, solve @ block_diag(P, *Q) @ solve.T


def condition(mean, cov, design, noise, y):
    """Given y = design x + N(0, noise), with NaN for what is missing."""
    seen = ~np.isnan(y)
    design, noise = design[seen], noise[np.ix_(seen, seen)]
    gain = np.linalg.solve(design @ cov @ design.T + noise, design @ cov).T
    return mean + gain @ (y[seen] - design @ mean), cov - gain @ design @ cov
