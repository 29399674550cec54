"""Converts a user's state-space model to dense matrices, and checks that its observations are not degenerate."""

from typing import Any, NamedTuple

import numpy as np

from pymc_latent.distributions.linear_ops import Decorrelate
from pymc_latent.distributions.state_equation import (
    as_covariances,
    as_float,
    as_matrices,
    as_vectors,
    count_states,
    length,
    over_time,
    state_equation,
)


class StateSpace(NamedTuple):
    """The system matrices of a linear Gaussian state-space model, as dense tensors or arrays.

    The observations are y[t] = A[t] + F[t] x[t] + v[t], with v[t] ~ N(0, V[t]). The states are x[t] = c[t] + G[t]
    x[t-1] + R[t] w[t], with w[t] ~ N(0, W[t]) and x[0] ~ N(a, P). `kernels.filters.dense` converts the matrices to the
    format that the Kalman filters read.
    """

    A: Any  # (1 or n, p)
    F: Any  # (1 or n, p, m)
    V: Any  # (1 or n, p, p)
    c: Any
    G: Any
    R: Any
    W: Any
    a: Any
    P: Any


def state_space(G: Any, W: Any, F: Any, V: Any, *, A: Any, R: Any, n: Any, p: int, **state: Any) -> StateSpace:
    """Validate a user's state-space model of `p` series at `n` times, and return its matrices in standard form.

    Omitted arguments get their defaults, and shorthands such as a diagonal are expanded to matrices, with a time axis
    where one applies. `state` holds the state equation's c, init, a and P.
    """
    F = as_float("F", F)
    m = count_states(G, W, R, length(F, -1) if F.ndim >= 2 else p if F.ndim == 0 else 1)
    if p == 1 and F.ndim == 2 and F.type.shape[0] != 1:
        F = F[:, None, :]
    system = StateSpace(
        over_time("A", as_vectors("A", np.zeros(p) if A is None else A, p), 1, n, first=0),
        over_time("F", as_matrices("F", F, p, m), 2, n, first=0),
        over_time("V", as_covariances("V", V, p), 2, n, first=0),
        *state_equation(G, W, R=R, n=n, m=m, **state),
    )
    for name, value, rank in zip(system._fields, system, (2, 3, 3, 2, 3, 3, 3, 1, 2), strict=True):
        if value.ndim > rank:
            raise ValueError(f"`{name}` has too many axes: the Kalman filter takes one model, not a batch.")
    return system


def check_enough_noise(name: str, y: Any, V: Any, W: Any, m: int) -> None:
    """Raise if a state-space model is stochastically singular: it has too few shocks and errors for the data y (n, p).

    The test counts an upper bound on the rank of the state's covariance through time. Each shock raises the rank by at
    most one, and each series that is observed without error lowers it by one. If the count goes negative, the data have
    no density.
    """
    seen = ~np.isnan(y)
    errors, shocks = (np.count_nonzero(Decorrelate().compute(S)[1], axis=-1) for S in (V, W))
    errors = np.minimum(errors, (seen & (np.diagonal(V, axis1=1, axis2=2) != 0)).sum(axis=1))
    shocks = np.append(m, np.broadcast_to(shocks, len(y) - 1))
    exact, uncertain = seen.sum(axis=1) - errors, 0
    for t in range(len(y) if exact.any() else 0):
        uncertain = min(m, uncertain + shocks[t]) - exact[t]
        if uncertain < 0:
            raise ValueError(
                f"The model of {name!r} is singular: it has more observed series ({seen[t].sum()}) than "
                f"shocks ({shocks[t] if t else shocks[-1]}) and measurement errors ({errors[t]}), so the "
                "data have no density. Add a shock or a measurement error, or drop a series."
            )
