"""The representation of a linear-Gaussian state-space model that all the filters share.

    x[t] = c[t] b + G[t] x[t-1] + L[t] √D[t] w[t]      (G[0] = 0, so t = 0 gives the initial state)
    0    = o[i] b + z[i] x[t] + √H[i] v[i]             for each scalar observation i of time t

Here w and v are standard normal, D is diagonal, and b is 1 followed by the static regression coefficients. The observed
value is part of the offset o[i] b. The code calls a scalar observation a *row*, and a missing value has none. Each
matrix entry is stored as a *node*: a position in `memory`, the chain's array of values. So a system is laid out once,
and its numbers may change. Consecutive times that share c, G, L and D form a *segment*, and t = 0 is a segment alone.

The fast filters carry one column of state means for the data and one for each coefficient (de Jong 1991). So they
integrate the path out, and add the coefficients' Gaussian likelihood to their precision matrix, a `Precision`.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.kernels.linalg.precision import Precision
from pymc_latent.kernels.runtime.frame import (
    NOT_FINITE,
    OK,
    Frame,
    Index,
    Index2,
    Index3,
    Integers,
    Matrix,
    Vector,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.special import LOG_2PI

# Positions, of any integer type in Python. Linking converts them.
Nodes = Annotated[NDArray[Any], *Index.__metadata__]
Nodes2 = Annotated[NDArray[Any], *Index2.__metadata__]
Nodes3 = Annotated[NDArray[Any], *Index3.__metadata__]


class Sparse(Frame):
    """A sparse, time-varying matrix of a state-space model, in coordinate format and sorted by row.

    Entry e lies at (row[e], column[e]). Its value is `memory[nodes[s, e]]` during segment s, a stretch of time over
    which the matrix is constant.
    """

    row: Nodes
    column: Nodes
    nodes: Nodes2  # (segments, entries)


def full(nodes: Nodes3) -> Sparse:
    """Convert a dense, time-varying matrix of a state-space model to the `Sparse` format, listing every entry.

    `nodes` holds the entries' positions in the chain's array of values. Its shape is (segments, rows, columns), where a
    segment is a stretch of time over which the matrix is constant.
    """
    row, column = np.indices(nodes.shape[1:]).reshape(2, -1)
    return Sparse(row=row, column=column, nodes=nodes.reshape(len(nodes), -1))


class System(Frame):
    """A linear-Gaussian state-space model with n times, m states, k regression coefficients and N scalar observations.

    The state follows x[t] = c[t] b + G[t] x[t-1] + L[t] √D[t] w[t], and observation i says that 0 = o[i] b + z[i] x[t]
    + √H[i] v[i]. Here w and v are standard normal, and b is 1 followed by the coefficients. The matrices' entries are
    stored as positions in `memory`. The initial state loads on the first m shocks only.
    """

    segment: Nodes  # of each time: (n,)
    intercept: Nodes3  # c: (segments, 1 + k, m)
    transition: Sparse  # G
    loading: Sparse  # L
    noise: Nodes2  # D: (segments, shocks)
    first_row: Nodes  # of each time, and then N: (n + 1,)
    offset: Nodes2  # o: (N, 1 + k)
    observed: Nodes  # the states that z can touch: at least one
    design: Nodes2  # z: (N, observed)
    variance: Nodes  # H: (N,)
    memory: Vector = shared("memory")


def row_times(s: System) -> Integers:
    """Return the time index of each scalar observation of a state-space system."""
    return np.repeat(np.arange(s.segment.size), np.diff(s.first_row))


def noisy_shocks(s: System) -> Index:
    """Return the indices of the state equation's shocks whose variance can be nonzero after t = 0."""
    return np.flatnonzero((s.noise[1:] != ZERO).any(axis=0)).astype(np.uint32)


@inline
def offset(s: System, i: int, weights: Vector) -> float:
    """Return the constant plus the regression effects in the i-th scalar observation equation of a state-space model.

    The equation is 0 = o[i] b + z[i] x[t] + noise, with the observed value absorbed into o[i]. The result is o[i] b,
    where b is `weights`: 1 followed by the regression coefficients.
    """
    total, j = s.memory[s.offset[i, 0]], 1
    while j < weights.size:
        total, j = total + weights[j] * s.memory[s.offset[i, j]], j + 1
    return total


class TransitionMatrix(Frame):
    """A state transition matrix G, stored so that states which are mere lags cost no arithmetic.

    As in a companion matrix, some rows of G only copy a state: x[t][a] = x[t-1][a-1]. `lagged` lists the indices a of
    those rows. `rows` lists the indices of the other k rows, whose entries are stored in compressed sparse row format.
    """

    lagged: Index
    rows: Index  # (k,)
    first: Index  # each row's first entry: (k + 1,)
    column: Index
    nodes: Index2  # (segments, entries)


class SlottedSystem(System):
    """A linear-Gaussian state-space model, stored so that Kalman filters can shift lagged states without copying.

    In the filters' vectors and matrices, each state is stored at a position called its *slot*, which changes over time.
    A lagged state takes over the slot of the state that it lags, so shifting the lags costs nothing. At t = 0 the slots
    are in the states' own order.

    The model has one shock for each of its m states. Its regression coefficients are part of a larger Gaussian vector,
    whose precision matrix is `precision`. Their likelihood, with the states integrated out, is added to it.
    """

    slots: Index2  # of each state: (n, m)
    compressed: TransitionMatrix  # G
    covariance: Sparse  # L D L', for t > 0
    shifted: Index  # the states where c can be other than zero after t = 0
    coefficients: Integers  # their positions in the precision, ascending
    cells: Index2  # the position in the precision's values of each pair of them: (k, k)
    stored: Index  # the states that are variables of the model
    leaves: Index2  # the nodes that receive their draws: (n, stored)
    precision: Precision


@inline
def coefficient(s: SlottedSystem, j: int) -> float:
    """Return the current value of a system's j-th regression coefficient."""
    return s.memory[s.precision.leaves[s.coefficients[j]]]


@routine
def add_likelihood(s: SlottedSystem, cross: Matrix, log_determinant: float) -> int:
    """Add a Kalman filter's log-likelihood to the running log-density, and update the coefficients' normal equations.

    The coefficients are the regression coefficients of the state-space model. As a function of their change δ from the
    current values, the likelihood is proportional to exp(-[1 δ] cross [1 δ]' / 2). This quadratic form is added to the
    precision and the precision-weighted mean of their Gaussian full conditional. `log_determinant` is the sum of the
    logs of the one-step forecast variances. Return a status code.
    """
    p, k = s.precision, s.coefficients.size
    for i in range(k):
        row = s.coefficients[i]
        p.shift[row] -= cross[1 + i, 0]
        for j in range(k):
            p.shift[row] += cross[1 + max(i, j), 1 + min(i, j)] * coefficient(s, j)
        for j in range(i + 1):
            p.values[s.cells[i, j]] += cross[1 + i, 1 + j]
    value = -0.5 * (cross[0, 0] + log_determinant + s.variance.size * LOG_2PI)
    p.memory[p.log_density] += value
    return OK if math.isfinite(value) else NOT_FINITE
