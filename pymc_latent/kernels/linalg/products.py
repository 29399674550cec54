"""Products of small matrices, written in place, and views into a packed vector."""

from pymc_latent.kernels.runtime.frame import Cube, Matrix, Vector, routine


@routine
def unpack(packed: Vector, start: int, count: int, rows: int, columns: int) -> tuple[Cube, int]:
    """Read a stack of matrices, of shape (count, rows, columns), from position `start` of the flat vector `packed`.

    Return the stack as a view, and the position in `packed` just after it.
    """
    stop = start + count * rows * columns
    return packed[start:stop].reshape((count, rows, columns)), stop


@routine
def assign(out: Matrix, source: Matrix) -> None:
    """Copy into `out` the leading rows and columns of `source`."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@routine
def multiply(left: Matrix, right: Matrix, out: Matrix) -> None:
    """Set `out` to left @ right."""
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@routine
def add_outer(left: Matrix, right: Matrix, out: Matrix) -> None:
    """Add left @ right' to `out`."""
    for i in range(left.shape[0]):
        for j in range(right.shape[0]):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            out[i, j] += total


@routine
def largest(matrix: Matrix) -> float:
    """Return the largest absolute entry of a matrix, or NaN if any entry is NaN."""
    size = 0.0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            if abs(matrix[i, j]) > size or matrix[i, j] != matrix[i, j]:
                size = abs(matrix[i, j])
    return size
