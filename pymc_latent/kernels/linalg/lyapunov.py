"""The discrete Lyapunov equation X = G X H' + S, solved by doubling."""

import numpy as np

from pymc_latent.kernels.linalg.ldl import decorrelate
from pymc_latent.kernels.linalg.products import add_outer, assign, largest, multiply, unpack
from pymc_latent.kernels.linalg.roots import covariance_root, triangularise
from pymc_latent.kernels.runtime.frame import OK, Cube, Frame, Matrix, Vector, routine

# 2^45 terms: a root within about 1e-12 of the unit circle counts as on it.
DOUBLINGS = 45
NEGLIGIBLE = 1e-30
# Where G is far from normal, doubling can leave this share of a variance in a pivot that should be zero.
DOUBTFUL_PIVOT = 1e-4


@routine
def solve_lyapunov(G: Matrix, H: Matrix, S: Matrix, X: Matrix, work: Cube) -> None:
    """Fill X with the solution Σ Gᵏ S H'ᵏ of X = G X H' + S, or with NaN if G is not stable.

    No eigenvalue of H may lie outside the unit circle. `work` is (3, m, m).
    """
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


@routine
def _rank_in_doubt(X: Matrix, work: Cube) -> bool:
    """Return whether round-off may have made a singular covariance X look nonsingular or indefinite.

    That is so if a pivot of its LDL' factorisation is neither zero nor clearly positive.
    """
    D = work[1, 0]
    decorrelate(X, work[0], D)
    doubt = False
    for j in range(len(X)):
        doubt = doubt or (D[j] != 0 and D[j] < DOUBTFUL_PIVOT * X[j, j])
    return doubt


@routine
def _solve_by_roots(G: Matrix, S: Matrix, X: Matrix, work: Cube, pair: Matrix) -> None:
    """Solve the Lyapunov equation X = G X G' + S in square-root form, which keeps a singular X accurate.

    G must be stable. X is left unchanged unless S is a valid covariance. `pair` is working memory of shape (m, 2 m).

    With X = Z Z', each doubling step rotates the columns of (Z, Gᵏ Z) back to m columns. Rounding error in Z reaches
    the null space of X only as its square.
    """
    m, power, Z, product = len(G), work[0], work[1], work[2]
    if not covariance_root(S, Z, product):
        return
    assign(power, G)
    for _ in range(DOUBLINGS):
        if largest(power) < NEGLIGIBLE:
            break
        multiply(power, Z, product)
        for i in range(m):
            for j in range(m):
                pair[i, j], pair[i, m + j] = Z[i, j], product[i, j]
        triangularise(pair, m)
        for i in range(m):
            for j in range(m):
                Z[i, j] = pair[i, j]
        multiply(power, power, product)
        assign(power, product)
    X[:] = 0.0
    add_outer(Z, Z, X)


@routine
def _equal(A: Matrix, B: Matrix) -> bool:
    same = True
    for i in range(len(A)):
        for j in range(len(A)):
            same = same and A[i, j] == B[i, j]
    return same


class Lyapunov(Frame):
    """A kernel that solves `count` discrete Lyapunov equations X = G X H' + S.

    `inputs` holds every G, then every H, then every S, all (m, m). `outputs` receives every X.
    """

    inputs: Vector
    outputs: Vector
    work: Cube
    pair: Matrix
    count: int

    def run(self) -> int:
        m = self.work.shape[1]
        G, start = unpack(self.inputs, 0, self.count, m, m)
        H, start = unpack(self.inputs, start, self.count, m, m)
        S, _ = unpack(self.inputs, start, self.count, m, m)
        X, _ = unpack(self.outputs, 0, self.count, m, m)
        for k in range(self.count):
            solve_lyapunov(G[k], H[k], S[k], X[k], self.work)
            if _equal(G[k], H[k]) and _rank_in_doubt(X[k], self.work):
                _solve_by_roots(G[k], S[k], X[k], self.work, self.pair)
        return OK
