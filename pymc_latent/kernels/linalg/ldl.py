"""The factorisation S = L D L' of a covariance that may be singular."""

from pymc_latent.kernels.linalg.products import unpack
from pymc_latent.kernels.runtime.frame import OK, Frame, Matrix, Vector, routine

# With K = L⁻¹, pivot j is the variance of Σ K[j, k] x[k]. Rounding in S moves it in proportion to the variances
# K[j, k]² S[k, k] of those terms, which dwarf S[j, j] after a small pivot. So a pivot is rounding error if it is within
#     ZERO_PIVOT (S[j, j] + CARRIED Σ K[j, k]² S[k, k]),  k < j.
# The sum takes a pivot for zero only if the correlation matrix has an eigenvalue near ZERO_PIVOT CARRIED, or below.
ZERO_PIVOT = 1e-12
CARRIED = 1e-2


@routine
def decorrelate(S: Matrix, K: Matrix, D: Vector) -> bool:
    """Fill the unit lower K = L⁻¹ and the pivots D, without reordering. Says whether S is a covariance.

    Only the lower triangle of S is read. Below a zero pivot, the column of L is zero.
    """
    valid, U = True, K  # until row j is done, L[j, :j] waits above the diagonal as U[:j, j]
    for j in range(len(S)):
        pivot, carried = S[j, j], 0.0
        for k in range(j):
            pivot -= U[k, j] * U[k, j] * D[k]
            total = U[k, j]
            for i in range(k + 1, j):
                total += U[i, j] * K[i, k]
            K[j, k] = -total
            carried += total * total * S[k, k]
        if abs(pivot) <= ZERO_PIVOT * (S[j, j] + CARRIED * carried):
            pivot = 0.0 * pivot  # an infinite variance becomes NaN
        valid = valid and pivot >= 0.0
        D[j], K[j, j] = pivot, 1.0
        for i in range(j + 1, len(S)):
            total = S[i, j]
            for k in range(j):
                total -= U[k, i] * U[k, j] * D[k]
            U[j, i] = total / pivot if pivot != 0.0 else 0.0
        for k in range(j):
            U[k, j] = 0.0
    return valid


class Decorrelation(Frame):
    """`count` covariances (m, m) -> every L⁻¹ (m, m), then every D (m,)."""

    inputs: Vector
    outputs: Vector
    count: int
    m: int

    def run(self) -> int:
        S, _ = unpack(self.inputs, 0, self.count, self.m, self.m)
        K, stop = unpack(self.outputs, 0, self.count, self.m, self.m)
        D, _ = unpack(self.outputs, stop, self.count, 1, self.m)
        for k in range(self.count):
            decorrelate(S[k], K[k], D[k, 0])
        return OK
