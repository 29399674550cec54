"""Small general linear systems."""

from pymc_latent.kernels.runtime.frame import OK, Frame, Vector


class Solve(Frame):
    """outputs = A⁻¹ B, for inputs A (n, n) then B (n, k), by elimination with partial pivoting; and last det A."""

    n: int
    inputs: Vector
    outputs: Vector

    def run(self) -> int:
        n, a, x = self.n, self.inputs, self.outputs[:-1]
        k, self.outputs[-1] = x.size // n, 1.0
        for i in range(x.size):
            x[i] = a[n * n + i]
        for j in range(n):
            best = j
            for i in range(j + 1, n):
                best = i if abs(a[i * n + j]) > abs(a[best * n + j]) else best
            pivot = a[best * n + j]
            self.outputs[-1] *= 0.0 if not self.outputs[-1] else pivot if best == j else -pivot
            for values, width in ((a, n), (x, k)):
                for c in range(width):
                    top = values[best * width + c] / pivot
                    values[best * width + c] = values[j * width + c]
                    values[j * width + c] = top
            for i in range(n):
                factor = a[i * n + j] if i != j else 0.0
                for values, width in ((a, n), (x, k)):
                    for c in range(width):
                        values[i * width + c] -= factor * values[j * width + c]
        return OK
