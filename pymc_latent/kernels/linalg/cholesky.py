"""The Cholesky factorisation A = L L' of a small, dense, positive definite matrix, and division by L'.

Everything is done in place, and only the lower triangle is read. No rank is decided here. For a covariance that may
be singular see `roots` and `ldl`, and for a sparse matrix see `sparse`.
"""

import math

from pymc_latent.kernels.runtime.frame import Matrix, inline


@inline
def cholesky(matrix: Matrix) -> None:
    """Replace the lower triangle of a positive definite matrix by its Cholesky factor. A negative pivot gives NaN."""
    for i in range(len(matrix)):
        cholesky_row(matrix, i, -math.inf)


@inline
def cholesky_row(matrix: Matrix, i: int, least_pivot: float) -> None:
    """Compute row i of a matrix's lower Cholesky factor L in place, given that the rows above already hold L.

    If the pivot L[i, i]² would be less than `least_pivot`, it is set to `least_pivot`.
    """
    for j in range(i + 1):
        rest = matrix[i, j]
        for k in range(j):
            rest -= matrix[i, k] * matrix[j, k]
        matrix[i, j] = math.sqrt(max(rest, least_pivot)) if i == j else rest / matrix[j, j]


@inline
def left_divide_by_transpose(root: Matrix, x: Matrix) -> None:
    """Replace x (k, columns) by L'⁻¹ x, where L is the lower triangular `root` (k, k)."""
    for column in range(x.shape[1]):
        for i in range(len(root) - 1, -1, -1):
            for k in range(i + 1, len(root)):
                x[i, column] -= root[k, i] * x[k, column]
            x[i, column] /= root[i, i]


@inline
def right_divide_by_transpose(x: Matrix, root: Matrix) -> None:
    """Replace x (rows, k) by x L'⁻¹, where L is the lower triangular `root` (k, k)."""
    for row in range(len(x)):
        for i in range(len(root)):
            for k in range(i):
                x[row, i] -= root[i, k] * x[row, k]
            x[row, i] /= root[i, i]
