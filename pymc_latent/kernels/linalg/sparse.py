"""Sparse Cholesky factorisation in place: the factor's pattern and values, triangular solves, and selected inversion.

The factor L is stored column by column, each from its diagonal down, with room for all fill-in. The last columns, from
`tail` on, form one dense square block, which LAPACK handles. So Markov chains, trees, crossed effects and dense
matrices share these routines.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.tape import dot
from pymc_latent.kernels.runtime.blas import POTRF, POTRI, on_triangle
from pymc_latent.kernels.runtime.frame import OK, Frame, Index, Integers, Matrix, Vector, inline, routine

NO_PARENT = -1


class Sparsity(Frame):
    """The pattern of a sparse Cholesky factor L, whose entries are stored column by column in one vector.

    Column j occupies the positions from start[j] up to stop[j] of that vector, and the entry at position e is in row
    row[e]. The columns from number `tail` on form one dense block. For access by rows, by_row[row_start[i] :
    row_start[i + 1]] lists the positions of row i's entries that lie left of both the diagonal and that block.
    """

    start: Index
    stop: Index
    row: Index
    tail: int
    row_start: Index
    by_row: Index
    by_row_stop: Index  # where the column of each of those slots ends
    potrf: int = POTRF
    potri: int = POTRI


class Fill(Frame):
    """A compiled routine that finds a sparse Cholesky factor's nonzeros, using the elimination tree (Liu 1986).

    Row i of the matrix to be factorised has nonzeros in the columns `column[first[i] : first[i + 1]]`, left of its
    diagonal. `count[j]` receives the number of nonzeros below the diagonal in column j of the factor. For the first
    `start.size` columns, the row indices of those nonzeros are also written to `row`, after position `start[j]`. The
    routine stops early once the factorisation would need more than `most` multiplications.
    """

    first: Integers
    column: Integers
    most: int
    count: Integers
    start: Integers
    row: Index

    def run(self) -> int:
        n, multiplications = self.count.size, 0
        parent, visited = np.empty(n, np.int64), np.empty(n, np.int64)
        for i in range(n):
            self.count[i], parent[i], visited[i] = 0, NO_PARENT, i
            for e in range(self.first[i], self.first[i + 1]):
                j = self.column[e]
                while visited[j] != i:
                    parent[j], visited[j] = i if parent[j] == NO_PARENT else parent[j], i
                    self.count[j] += 1
                    multiplications += self.count[j]
                    if j < self.start.size:
                        self.row[self.start[j] + self.count[j]] = i
                    j = parent[j]
            if multiplications > self.most:
                break
        return OK


@routine
def factorise(s: Sparsity, values: Vector, work: Vector) -> None:
    """Replace the `values` of a sparse symmetric matrix by those of its Cholesky factor, column by column.

    A pivot that is not positive leaves a diagonal entry that is not positive, or is NaN. The caller checks the rank.
    """
    n = s.start.size
    for j in range(s.tail):
        first, last = s.start[j], s.stop[j]
        if s.row_start[j] < s.row_start[j + 1]:
            for e in range(first, last):
                work[s.row[e]] = values[e]
            _subtract_earlier_columns(s, values, j, work)
            for e in range(first, last):
                values[e] = work[s.row[e]]
        root = math.sqrt(values[first])
        inverse = 1 / root
        for e in range(first, last):
            values[e] *= inverse
        values[first] = root
    for j in range(s.tail, n):
        _subtract_earlier_columns(s, values, j, values[s.start[j] - j :])
    if s.tail < n:
        on_triangle(s.potrf, values[s.start[s.tail] :], n - s.tail)


@inline
def _subtract_earlier_columns(s: Sparsity, values: Vector, j: int, column: Vector) -> None:
    """Update column j of a sparse Cholesky factorisation by the earlier columns (the left-looking step).

    This subtracts L[i, k] L[j, k] from `column[i]`, for every row i ≥ j and every sparsely stored column k < j of the
    factor L. `values` holds L's entries, and `s` its sparsity pattern.
    """
    for r in range(s.row_start[j], s.row_start[j + 1]):
        factor = values[s.by_row[r]]
        for e in range(s.by_row[r], s.by_row_stop[r]):
            column[s.row[e]] -= factor * values[e]


@inline
def column_times(s: Sparsity, values: Vector, j: int, x: Vector) -> float:
    """Return entry j of L'x, where `values` holds the sparse Cholesky factor L."""
    if j >= s.tail:
        return dot(values[s.start[j] : s.stop[j]], x[j:])
    total = 0.0
    for e in range(s.start[j], s.stop[j]):
        total += values[e] * x[s.row[e]]
    return total


@routine
def solve(s: Sparsity, values: Vector, x: Vector) -> None:
    """Replace x by L⁻¹ x, where `values` holds the sparse Cholesky factor L."""
    for j in range(x.size):
        known = x[j] / values[s.start[j]]
        if j >= s.tail:
            column, rest = values[s.start[j] : s.stop[j]], x[j:]
            for i in range(column.size):
                rest[i] -= known * column[i]
        else:
            for e in range(s.start[j], s.stop[j]):
                x[s.row[e]] -= known * values[e]
        x[j] = known


@routine
def solve_transposed(s: Sparsity, values: Vector, x: Vector, start: int) -> None:
    """Replace the entries of x from `start` on by those of L'⁻¹ x, where `values` holds the Cholesky factor L."""
    for j in range(x.size - 1, start - 1, -1):
        own, x[j] = x[j], 0.0
        x[j] = (own - column_times(s, values, j, x)) / values[s.start[j]]


@routine
def solve_columns(s: Sparsity, values: Vector, X: Matrix, transposed: bool) -> None:
    """Replace X (n, c) by L⁻¹ X, or if `transposed` by L'⁻¹ X, where `values` holds the Cholesky factor L."""
    for k in range(len(X)):
        j = len(X) - 1 - k if transposed else k
        if transposed:
            for e in range(s.start[j] + 1, s.stop[j]):
                _subtract_multiple(X[j], values[e], X[s.row[e]])
        own, inverse = X[j], 1 / values[s.start[j]]
        for c in range(own.size):
            own[c] *= inverse
        if not transposed:
            for e in range(s.start[j] + 1, s.stop[j]):
                _subtract_multiple(X[s.row[e]], values[e], own)


@inline
def _subtract_multiple(out: Vector, factor: float, x: Vector) -> None:
    for c in range(out.size):
        out[c] -= factor * x[c]


@routine
def invert(s: Sparsity, values: Vector, Z: Vector) -> None:
    """Fill Z with the entries of (L L')⁻¹ that lie on the pattern of the Cholesky factor L in `values`.

    The recursion runs from the last column to the first (Takahashi, Fagan and Chin 1973). With l the part of column
    j below the diagonal, divided by L[j, j], it sets Z[:, j] = -Z l and Z[j, j] = 1 / L[j, j]² - l' Z[:, j].
    """
    n = s.start.size
    if s.tail < n:
        for e in range(s.start[s.tail], Z.size):
            Z[e] = values[e]
        on_triangle(s.potri, Z[s.start[s.tail] :], n - s.tail)
    for j in range(s.tail - 1, -1, -1):
        first, last = np.int64(s.start[j]), np.int64(s.stop[j])
        for e in range(first, last):
            Z[e] = 0.0
        for e in range(first + 1, last):
            k = np.int64(s.row[e])
            at = np.int64(s.start[k])
            Z[e] -= Z[at] * values[e]
            for f in range(e + 1, last):  # column k has every later row of column j
                at = np.int64(s.start[k]) + np.int64(s.row[f]) - k if k >= s.tail else at
                while s.row[at] != s.row[f]:
                    at += 1
                Z[f] -= Z[at] * values[e]
                Z[e] -= Z[at] * values[f]
        inverse, total = 1 / values[first], 0.0
        for e in range(first + 1, last):
            Z[e] *= inverse
            total += Z[e] * values[e]
        Z[first] = inverse * (inverse - total)
