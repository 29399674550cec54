"""The one format of a linear-Gaussian state-space system, which every filter reads.

    x[t] = c[t] b + G[t] x[t-1] + L[t] √D[t] w[t]      (G[0] = 0, so t = 0 gives the initial state)
    0    = o[i] b + z[i] x[t] + √H[i] v[i]             for each observation row i of time t

Here w and v are standard normal, D is diagonal, and b is 1 followed by the static regression coefficients. A missing
value has no row. Each entry is a *node*: a position in `memory`, so a system is laid out once and its numbers may
change. Consecutive times that share c, G, L and D form a *segment*, and t = 0 is a segment alone.

The fast filters carry one column of means for the data and one for each coefficient (de Jong 1991). So they
integrate the path out, and hand the coefficients' likelihood to a `Precision`.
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
    """A matrix that has entries at (row, column), sorted by row, and a node for each entry in each segment."""

    row: Nodes
    column: Nodes
    nodes: Nodes2  # (segments, entries)


def full(nodes: Nodes3) -> Sparse:
    """Return matrices of nodes (segments, rows, columns) as a `Sparse` that lists every entry."""
    row, column = np.indices(nodes.shape[1:]).reshape(2, -1)
    return Sparse(row=row, column=column, nodes=nodes.reshape(len(nodes), -1))


class System(Frame):
    """A linear-Gaussian state-space system with n times, m states, k coefficients and N scalar observation rows.

    The module's docstring has its equations. The initial state loads on the first m shocks only.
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
    """Return the time of each observation row of a system."""
    return np.repeat(np.arange(s.segment.size), np.diff(s.first_row))


def noisy_shocks(s: System) -> Index:
    """Return the shocks of a system whose variance can be other than zero after t = 0."""
    return np.flatnonzero((s.noise[1:] != ZERO).any(axis=0)).astype(np.uint32)


@inline
def offset(s: System, i: int, weights: Vector) -> float:
    """Return o[i] b, the part of observation row i that does not involve the state. `weights` is b."""
    total, j = s.memory[s.offset[i, 0]], 1
    while j < weights.size:
        total, j = total + weights[j] * s.memory[s.offset[i, j]], j + 1
    return total


class TransitionMatrix(Frame):
    """A transition matrix G, split into the states that only lag the state before them, and k compressed rows."""

    lagged: Index
    rows: Index  # (k,)
    first: Index  # each row's first entry: (k + 1,)
    column: Index
    nodes: Index2  # (segments, entries)


class SlottedSystem(System):
    """A `System` with m shocks that lies in a Gaussian block, and the indexes that the fast filters add to it.

    In those filters' vectors and matrices, each state has a *slot*. A lagged state takes over the slot of the state
    before it, so a shift costs nothing. At t = 0 the slots are in the states' own order.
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
    """Add a filter's likelihood to the log-density, and to the precision and shift of the coefficients.

    The likelihood is proportional to exp(-[1 δ] cross [1 δ]' / 2), where δ is the change from the current
    coefficients. `log_determinant` is the sum of the logs of the one-step variances. Returns a status.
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
