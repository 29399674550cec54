"""Integrates out and draws latent factors that are independent over time, in loops that are vectorised over time.

At each time t the model is a small regression on factors f: offset[i, t] + design[i] f[t] ~ N(0, variance[i, t]).
Each *row* i is an observed series or a factor's prior. The solution is by Givens rotations without square roots
(Gentleman 1973). Unlike a Cholesky factorisation of the precision, they stay accurate when one variance is tiny, as for
a pegged exchange rate.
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
FIRST_ERROR, SECOND_ERROR, SHARED, SLOPE, LEFT_OVER = range(5)  # the rows of `PredictPair.prediction`
LEAST_VARIANCE = 1e-150  # of a row, to which a move may take it; the rotations would soon overflow beyond
_NO_INFORMATION = 1e-150  # the precision of a factor before any row, so that no division is by zero


class TriangulariseRows(Frame):
    """A kernel that computes the Gaussian posterior of k latent factors f at each time, by a QR decomposition.

    Each *row* is an equation offset + design f ~ N(0, variance), for an observed series or a factor's prior. The rows
    are reduced to k independent ones, U f + u ~ N(0, 1 / d), with U unit triangular. A missing value has an infinite
    variance. The rows listed in `omitted` are left out. If there are none, `memory[result]` receives the log-likelihood
    with the factors integrated out, up to a constant.
    """

    design: Index2  # (rows, k)
    offsets: Index2  # (rows, n)
    variances: Index2  # (rows, n)
    omitted: Index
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
            if not _is_omitted(self, i):
                gather(self.memory, self.variances[i], weight)
                if not self.omitted.size:
                    for t in range(weight.size):
                        total[t] += log(weight[t] if weight[t] != math.inf else 1.0)
                squares += _add_row(self, i)
        for a in range(0 if self.omitted.size else k):
            precision = self.triangle[a, a]
            for t in range(total.size):
                total[t] += log(precision[t])
        self.memory[self.result] = -0.5 * (squares + sum_of(total))
        return OK if math.isfinite(self.memory[self.result]) else NOT_FINITE


@routine
def _is_omitted(s: TriangulariseRows, i: int) -> bool:
    found = False
    for row in s.omitted:
        found |= row == i
    return found


@inline
def _fill(out: Vector, value: float) -> None:
    for t in range(out.size):
        out[t] = value


@routine
def _load_row(s: TriangulariseRows, i: int) -> int:
    """Copy equation i's factor loadings and offsets into `s.row`, and return the index of its first nonzero loading."""
    k = first = len(s.triangle)
    for back in range(k):
        a = k - 1 - back
        _fill(s.row[a], s.memory[s.design[i, a]])
        first = a if s.memory[s.design[i, a]] != 0 else first
    gather(s.memory, s.offsets[i], s.row[k])
    return first


@routine
def _add_row(s: TriangulariseRows, i: int) -> float:
    """Add equation i to the QR decomposition of each time's regression on the factors, by Givens rotations.

    `s.work[WEIGHT]` must hold the equation's noise variances. Return the increase in the weighted residual sum of
    squares, summed over time.
    """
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
    """A kernel that predicts one series of a factor model from the other series, with the factors integrated out.

    `rows` must just have run with that series omitted. The prediction errors are normal and independent over time. The
    kernel writes their squares, and the part of their variances that is due to uncertainty about the factors.
    """

    rows: TriangulariseRows
    squares: Index  # (n,)
    variances: Index  # (n,)

    def run(self) -> int:
        s, k, variance = self.rows, len(self.rows.triangle), self.rows.work[TOTAL]
        _predict(s, s.omitted[0], variance)
        for t in range(variance.size):
            s.memory[self.squares[t]], s.memory[self.variances[t]] = s.row[k, t] * s.row[k, t], variance[t]
        return OK


@routine
def _predict(s: TriangulariseRows, i: int, variance: Vector) -> None:
    """Predict the omitted series i from the other series, and set `variance` to the error variance due to the factors.

    On exit, the last row of `s.row` holds the prediction error at each time. The first k rows hold the error's loadings
    on k linear combinations of the factors that are independent in the posterior.
    """
    k = len(s.triangle)
    _fill(variance, 0.0)
    for a in range(_load_row(s, i), k):
        x, precision = s.row[a], s.triangle[a, a]
        for t in range(x.size):
            variance[t] += x[t] * x[t] / precision[t]
        for b in range(a + 1, k + 1):
            other, upper = s.row[b], s.triangle[a, b]
            for t in range(x.size):
                other[t] -= x[t] * upper[t]


class PredictPair(Frame):
    """A kernel that predicts two series of a factor model from the other series, with the factors integrated out.

    `rows` must just have run with both series omitted. For each time, `prediction` receives the two prediction errors,
    and three numbers that give the covariance of the errors' components a and b that are due to the factors: a has the
    variance SHARED, and b is SLOPE times a plus an independent term with the variance LEFT_OVER.
    """

    rows: TriangulariseRows
    prediction: Matrix  # (5, n)
    second: Matrix  # the second error's loadings: (k, n)

    def run(self) -> int:
        s, k, out = self.rows, len(self.second), self.prediction
        _predict(s, s.omitted[1], out[SHARED])
        for t in range(out.shape[1]):
            out[SECOND_ERROR, t] = s.row[k, t]
            for a in range(k):
                self.second[a, t] = s.row[a, t]
        _predict(s, s.omitted[0], out[SHARED])
        for t in range(out.shape[1]):
            covariance = left_over = 0.0
            for a in range(k):
                covariance += s.row[a, t] * self.second[a, t] / s.triangle[a, a, t]
            slope = covariance / out[SHARED, t] if out[SHARED, t] > 0 else 0.0
            for a in range(k):
                left_over += (self.second[a, t] - slope * s.row[a, t]) ** 2 / s.triangle[a, a, t]
            out[FIRST_ERROR, t], out[SLOPE, t], out[LEFT_OVER, t] = s.row[k, t], slope, left_over
        return OK


class DrawFactors(Frame):
    """A kernel that draws the latent factors at every time from their Gaussian conditional, by back substitution.

    `rows`, which computes the triangular factor of their precision, must just have run with no series omitted.
    """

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
