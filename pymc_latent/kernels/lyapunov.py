"""The discrete Lyapunov equation X = G X H' + S, solved by doubling."""

import numpy as np

from pymc_latent.kernels.frame import OK, Cube, Frame, Matrix, Vector, routine
from pymc_latent.kernels.products import add_outer, assign, largest, multiply, unpack

# 2^45 terms: a root within about 1e-12 of the unit circle counts as on it.
DOUBLINGS = 45
NEGLIGIBLE = 1e-30


@routine
def solve_lyapunov(G: Matrix, H: Matrix, S: Matrix, X: Matrix, work: Cube) -> None:
    """X = Σ Gᵏ S H'ᵏ, or NaN if G is not stable. No root of H may exceed one. `work` is (3, m, m)."""
    left, right, product = work[0], work[1], work[2]
    assign(left, G)
    assign(right, H)
    assign(X, S)
    for _ in range(DOUBLINGS):
        size = largest(left)
        if size < NEGLIGIBLE:
            return
        if not np.isfinite(size):
            break
        multiply(left, X, product)
        add_outer(product, right, X)
        multiply(left, left, product)
        assign(left, product)
        multiply(right, right, product)
        assign(right, product)
    X[:] = np.nan


class Lyapunov(Frame):
    """`count` each of G, H and S (m, m) -> X (m, m)."""

    inputs: Vector
    outputs: Vector
    work: Cube
    count: int

    def run(self) -> int:
        m = self.work.shape[1]
        G, start = unpack(self.inputs, 0, self.count, m, m)
        H, start = unpack(self.inputs, start, self.count, m, m)
        S, _ = unpack(self.inputs, start, self.count, m, m)
        X, _ = unpack(self.outputs, 0, self.count, m, m)
        for k in range(self.count):
            solve_lyapunov(G[k], H[k], S[k], X[k], self.work)
        return OK
