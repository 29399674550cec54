"""The factorisation A = L L' of a small, dense, positive definite matrix, and division by its root L.

All of it is done in place, and reads only the lower triangle. For a covariance that may be singular see `roots`
and `ldl`, and for a sparse matrix see `sparse`.
"""

import math

from pymc_latent.kernels.runtime.frame import Matrix, inline


@inline
def cholesky(matrix: Matrix) -> None:
    """Replace A (k, k) by L. A negative pivot gives NaN."""
    for i in range(len(matrix)):
        cholesky_row(matrix, i, -math.inf)


@inline
def cholesky_row(matrix: Matrix, i: int, least_pivot: float) -> None:
    """Replace row i of A by row i of L, with L[i, i]² at least `least_pivot`. The rows above are already L's."""
    for j in range(i + 1):
        rest = matrix[i, j]
        for k in range(j):
            rest -= matrix[i, k] * matrix[j, k]
        matrix[i, j] = math.sqrt(max(rest, least_pivot)) if i == j else rest / matrix[j, j]


@inline
def left_divide_by_transpose(root: Matrix, x: Matrix) -> None:
    """x ← L'⁻¹ x, for L (k, k) and x (k, columns)."""
    for column in range(x.shape[1]):
        for i in range(len(root) - 1, -1, -1):
            for k in range(i + 1, len(root)):
                x[i, column] -= root[k, i] * x[k, column]
            x[i, column] /= root[i, i]


@inline
def right_divide_by_transpose(x: Matrix, root: Matrix) -> None:
    """x ← x L'⁻¹, for x (rows, k) and L (k, k)."""
    for row in range(len(x)):
        for i in range(len(root)):
            for k in range(i):
                x[row, i] -= root[i, k] * x[row, k]
            x[row, i] /= root[i, i]
