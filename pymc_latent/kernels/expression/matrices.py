"""Kernels for products with a constant matrix, which is stored once as a read-only array that all chains share."""

from pymc_latent.kernels.expression.tape import dot, gather, values_of
from pymc_latent.kernels.runtime.blas import GEMM, GEMV, add_cross_product, multiply_transposed, multiply_vector
from pymc_latent.kernels.runtime.frame import OK, Frame, Index, Matrix, Vector, shared


class MatrixProduct(Frame):
    """Kernel that multiplies a constant `matrix`, of shape (n, k), by the vector `memory[columns]`.

    `memory` is the chain's array of values, and receives the n results from position `start` on. If `rows` is not
    empty, only those rows of the product are computed.
    """

    matrix: Matrix
    columns: Index
    rows: Index
    start: int
    vector: Vector  # (k,)
    gemv: int = GEMV
    memory: Vector = shared("memory")

    def run(self) -> int:
        gather(self.memory, self.columns, self.vector)
        if not self.rows.size:
            multiply_vector(self.gemv, self.matrix, self.vector, self.memory[self.start :])
        for row in self.rows:
            self.memory[self.start + row] = dot(self.matrix[row], self.vector)
        return OK


class TransposedProduct(Frame):
    """Kernel that multiplies the transpose of a constant `matrix`, of shape (n, k), by the vector `memory[columns]`.

    `memory` is the chain's array of values, and receives the k results from position `start` on.
    """

    matrix: Matrix
    columns: Index
    start: int
    vector: Vector  # (n,)
    gemv: int = GEMV
    memory: Vector = shared("memory")

    def run(self) -> int:
        multiply_transposed(
            self.gemv, self.matrix, values_of(self.memory, self.columns, self.vector), self.memory[self.start :]
        )
        return OK


class WeightedGram(Frame):
    """A compiled routine that computes A'WB for constant matrices A and B and a diagonal weight matrix W.

    `inputs` holds the weights, and `a_rows` and `b_rows` select the row of A and of B that goes with each weight. The
    result is therefore Σᵢ inputs[i] A[a_rows[i]]' B[b_rows[i]]. It has shape (p, q), and is written flattened to
    `outputs`. A few rows are processed at a time, so that they stay in cache.
    """

    A: Matrix
    B: Matrix
    a_rows: Index
    b_rows: Index
    a_stage: Matrix  # (rows at a time, p)
    b_stage: Matrix  # (rows at a time, q)
    inputs: Vector
    outputs: Vector
    gemm: int = GEMM

    def run(self) -> int:
        self.outputs[:] = 0.0
        for first in range(0, self.inputs.size, len(self.a_stage)):
            count = min(len(self.a_stage), self.inputs.size - first)
            for i in range(count):
                weight, a, b = self.inputs[first + i], self.A[self.a_rows[first + i]], self.B[self.b_rows[first + i]]
                for j in range(a.size):
                    self.a_stage[i, j] = weight * a[j]
                for j in range(b.size):
                    self.b_stage[i, j] = b[j]
            add_cross_product(self.gemm, self.a_stage, self.b_stage, count, self.outputs)
        return OK


class WeightedRows(Frame):
    """A compiled routine that computes X'w, for a constant matrix X and weights w, within each of several groups.

    X is `matrix` and w is `inputs`. Weight i multiplies row `rows[i]` of X, and the product is added to the total of
    group `groups[i]`. `outputs` receives the totals, as a flattened array of shape (number of groups, columns of X).
    """

    matrix: Matrix
    rows: Index
    groups: Index
    inputs: Vector
    outputs: Vector

    def run(self) -> int:
        k = self.matrix.shape[1]
        self.outputs[:] = 0.0
        for i in range(self.inputs.size):
            weight, row, total = self.inputs[i], self.matrix[self.rows[i]], self.outputs[self.groups[i] * k :]
            for j in range(k):
                total[j] += weight * row[j]
        return OK
