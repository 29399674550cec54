"""A linear-Gaussian state-space system whose entries are nodes.

    x[t] = c[t] b + G[t] x[t-1] + L[t] √D[t] w[t]      (G[0] = 0, so t = 0 gives the start)
    0    = o[i] b + z[i] x[t] + √H[i] v[i]             for each observation row i of time t

Here b is 1 followed by the static coefficients. A filter carries one column of means for the data and one
for each coefficient (de Jong 1991), so it integrates the path out and hands the coefficients' likelihood
to a `Precision`. Times that share their matrices share a *regime*: `regime[t]` is their row in each array.

In a filter's vectors and matrices, each state has a *slot*. A lagged state takes over the slot of the state before it,
so a shift costs nothing. At t = 0 the slots are in the states' own order.
"""

import math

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


class Sparse(Frame):
    """The nodes (regimes, entries) of a matrix with a fixed pattern, sorted by row."""

    row: Index
    column: Index
    nodes: Index2


class TransitionMatrix(Frame):
    """G, as the states that only take over from the one before them, and compressed rows for the k others."""

    lagged: Index
    rows: Index  # (k,)
    first: Index  # each row's first entry: (k + 1,)
    column: Index
    nodes: Index2  # (regimes, entries)


class System(Frame):
    """The system above, with n times, m states, k coefficients and N observation rows."""

    regime: Index  # (n,)
    slots: Index2  # of each state: (n, m)
    shifted: Index  # the states where c can be other than zero after t = 0
    intercept: Index3  # c: (regimes, 1 + k, m)
    transition: TransitionMatrix
    loading: Sparse  # L
    noise: Index2  # D: (regimes, m)
    covariance: Sparse  # L D L', for t > 0
    first_row: Index  # (n + 1,)
    offset: Index2  # o: (N, 1 + k)
    observed: Index  # the states that z can touch: at least one
    design: Index2  # z: (N, observed)
    variance: Index  # H: (N,)
    coefficients: Integers  # their positions in the precision, ascending
    cells: Index2  # the slot there of each pair of them: (k, k)
    stored: Index  # the states that are variables of the model
    leaves: Index2  # (n, stored)
    precision: Precision
    memory: Vector = shared("memory")


@inline
def coefficient(s: System, j: int) -> float:
    """The current value of the j-th coefficient."""
    return s.memory[s.precision.leaves[s.coefficients[j]]]


@routine
def add_likelihood(s: System, cross: Matrix, log_determinant: float) -> int:
    """Hand over exp(-[1 δ] cross [1 δ]' / 2), where δ is the change from the current coefficients."""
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
