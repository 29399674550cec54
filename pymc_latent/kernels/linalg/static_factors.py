"""Integrates out and draws factors that are independent over time, for all the times at once in vector loops.

At each time t the model is a small regression: offset[i, t] + design[i] f[t] ~ N(0, variance[i, t]) for each row i,
the factors' priors included. It is solved by Givens rotations without square roots (Gentleman 1973). Unlike a Cholesky
factor of the precision, they lose no accuracy where one variance is tiny, as that of a pegged series is.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.tape import dot, gather, scatter, sum_of
from pymc_latent.kernels.runtime.frame import (
    NOT_FINITE,
    OK,
    Cube,
    Frame,
    Index,
    Index2,
    Matrix,
    Stream,
    Vector,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import fill_normal
from pymc_latent.kernels.runtime.special import log

WEIGHT, COSINE, SINE, TOTAL = range(4)  # the rows of `TriangulariseRows.work`
_NO_INFORMATION = 1e-150  # the precision of a factor before any row, so that no division is by zero


class TriangulariseRows(Frame):
    """A kernel that reduces the rows of each time to k independent ones, U f + u ~ N(0, 1 / d), with U unit triangular.

    Row `omitted` is left out, unless it is negative. If no row is, the marginal log-likelihood of the rows, up to a
    constant, is written to `memory[result]`. A row that is absent at some time has an infinite variance there.
    """

    design: Index2  # (rows, k)
    offsets: Index2  # (rows, n)
    variances: Index2  # (rows, n)
    omitted: int
    result: int
    triangle: Cube  # U above the diagonal, d on it, and u as a last column: (k, k + 1, n)
    row: Matrix  # the design and then the offset of the row in hand: (k + 1, n)
    work: Matrix  # (4, n)
    memory: Vector = shared("memory")

    def run(self) -> int:
        k, weight, total = len(self.triangle), self.work[WEIGHT], self.work[TOTAL]
        for a in range(k):
            for b in range(a, k + 1):
                _fill(self.triangle[a, b], _NO_INFORMATION if a == b else 0.0)
        _fill(total, 0.0)
        squares = 0.0
        for i in range(len(self.design)):
            if i != self.omitted:
                gather(self.memory, self.variances[i], weight)
                if self.omitted < 0:
                    for t in range(weight.size):
                        total[t] += log(weight[t] if weight[t] != math.inf else 1.0)
                squares += _add_row(self, i)
        for a in range(k if self.omitted < 0 else 0):
            precision = self.triangle[a, a]
            for t in range(total.size):
                total[t] += log(precision[t])
        self.memory[self.result] = -0.5 * (squares + sum_of(total))
        return OK if math.isfinite(self.memory[self.result]) else NOT_FINITE


@inline
def _fill(out: Vector, value: float) -> None:
    for t in range(out.size):
        out[t] = value


@routine
def _load_row(s: TriangulariseRows, i: int) -> int:
    """Copy the design and the offsets of row i into `s.row`, and return the first column that is not zero."""
    k = first = len(s.triangle)
    for back in range(k):
        a = k - 1 - back
        _fill(s.row[a], s.memory[s.design[i, a]])
        first = a if s.memory[s.design[i, a]] != 0 else first
    gather(s.memory, s.offsets[i], s.row[k])
    return first


@routine
def _add_row(s: TriangulariseRows, i: int) -> float:
    """Rotate row i into the triangle, given its variances in `s.work`. Return what it adds to the sum of squares."""
    k, weight, cosine, sine = len(s.triangle), s.work[WEIGHT], s.work[COSINE], s.work[SINE]
    for t in range(weight.size):
        weight[t] = 1 / weight[t]
    for a in range(_load_row(s, i), k):
        x, precision = s.row[a], s.triangle[a, a]
        for t in range(x.size):
            pull = weight[t] * x[t]
            grown = precision[t] + pull * x[t]
            inverse = 1 / grown
            cosine[t], sine[t] = precision[t] * inverse, pull * inverse
            precision[t], weight[t] = grown, weight[t] * cosine[t]
        for b in range(a + 1, k + 1):
            other, upper = s.row[b], s.triangle[a, b]
            for t in range(x.size):
                other[t], upper[t] = other[t] - x[t] * upper[t], cosine[t] * upper[t] + sine[t] * other[t]
    left = s.row[k]
    for t in range(left.size):
        weight[t] *= left[t]
    return dot(weight, left)


class PredictRow(Frame):
    """A kernel that predicts the row that a `TriangulariseRows` has just left out, from all the other rows.

    With the factors integrated out, that row's errors are independent normals. This writes their squares, and the part
    of their variances that comes from the factors.
    """

    rows: TriangulariseRows
    squares: Index  # (n,)
    variances: Index  # (n,)

    def run(self) -> int:
        s, k, variance = self.rows, len(self.rows.triangle), self.rows.work[TOTAL]
        _fill(variance, 0.0)
        for a in range(_load_row(s, s.omitted), k):
            x, precision = s.row[a], s.triangle[a, a]
            for t in range(x.size):
                variance[t] += x[t] * x[t] / precision[t]
            for b in range(a + 1, k + 1):
                other, upper = s.row[b], s.triangle[a, b]
                for t in range(x.size):
                    other[t] -= x[t] * upper[t]
        for t in range(variance.size):
            s.memory[self.squares[t]], s.memory[self.variances[t]] = s.row[k, t] * s.row[k, t], variance[t]
        return OK


class DrawFactors(Frame):
    """A kernel that draws the factors of every time by back substitution, after a `TriangulariseRows` of all rows."""

    rows: TriangulariseRows
    leaves: Index2  # (k, n)
    rng: Stream = shared("rng")

    def run(self) -> int:
        s, k = self.rows, len(self.leaves)
        for back in range(k):
            a = np.int64(k - 1 - back)
            f, precision, offset = s.row[a], s.triangle[a, a], s.triangle[a, k]
            fill_normal(self.rng, f)
            for t in range(f.size):
                f[t] = f[t] / math.sqrt(precision[t]) - offset[t]
            for b in range(a + 1, k):
                later, upper = s.row[b], s.triangle[a, b]
                for t in range(f.size):
                    f[t] -= upper[t] * later[t]
            scatter(f, self.leaves[a], s.memory)
        return OK if math.isfinite(sum_of(s.row[0])) else NOT_FINITE
