"""Small general linear systems, solved by Gauss-Jordan elimination with partial pivoting."""

from pymc_latent.kernels.linalg.products import unpack
from pymc_latent.kernels.runtime.frame import OK, Frame, Matrix, Vector, routine


@routine
def solve_in_place(A: Matrix, B: Matrix) -> float:
    """Replace B by A⁻¹ B and return det A. A is overwritten. If a pivot is exactly zero, B is left not finite."""
    (m, columns), determinant = B.shape, 1.0
    for k in range(m):
        best = k
        for i in range(k + 1, m):
            if abs(A[i, k]) > abs(A[best, k]):
                best = i
        pivot = A[best, k]
        if determinant:
            determinant *= pivot if best == k else -pivot
        for j in range(k, m):
            A[best, j], A[k, j] = A[k, j], A[best, j] / pivot
        for j in range(columns):
            B[best, j], B[k, j] = B[k, j], B[best, j] / pivot
        for i in range(m):
            weight = A[i, k]
            if i != k and weight != 0:
                for j in range(k, m):
                    A[i, j] -= weight * A[k, j]
                for j in range(columns):
                    B[i, j] -= weight * B[k, j]
    return determinant


class Solve(Frame):
    """A kernel that solves A X = B. `inputs` holds A (n, n) and B (n, k), and `outputs` receives X and det A."""

    n: int
    inputs: Vector
    outputs: Vector

    def run(self) -> int:
        A, start = unpack(self.inputs, 0, 1, self.n, self.n)
        X, size = unpack(self.outputs, 0, 1, self.n, (self.outputs.size - 1) // self.n)
        for i in range(size):
            self.outputs[i] = self.inputs[start + i]
        self.outputs[size] = solve_in_place(A[0], X[0])
        return OK
