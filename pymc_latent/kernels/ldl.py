"""The factorisation S = L D L' of a covariance that may be singular."""

from pymc_latent.kernels.frame import OK, Frame, Matrix, Vector, routine
from pymc_latent.kernels.products import unpack

# A pivot this small beside its diagonal entry is rounding error.
ZERO_PIVOT = 1e-12


@routine
def factor(S: Matrix, L: Matrix, D: Vector) -> bool:
    """Fill the unit lower L and the pivots D, without reordering. Says whether S is a covariance.

    Only the lower triangle of S is read. Below a zero pivot, the column of L is zero.
    """
    valid = True
    for j in range(len(S)):
        pivot = S[j, j]
        for k in range(j):
            pivot -= L[j, k] * L[j, k] * D[k]
            L[k, j] = 0.0
        if abs(pivot) <= ZERO_PIVOT * S[j, j]:
            pivot = 0.0 * pivot  # an infinite variance becomes NaN
        valid = valid and pivot >= 0.0
        D[j], L[j, j] = pivot, 1.0
        for i in range(j + 1, len(S)):
            total = S[i, j]
            for k in range(j):
                total -= L[i, k] * L[j, k] * D[k]
            L[i, j] = total / pivot if pivot != 0.0 else 0.0
    return valid


@routine
def invert_unit_lower(L: Matrix) -> None:
    """Replace a unit lower triangular matrix by its inverse."""
    for i in range(len(L)):
        for j in range(i):
            total = L[i, j]
            for k in range(j + 1, i):
                total += L[i, k] * L[k, j]
            L[i, j] = -total


class Decorrelation(Frame):
    """`count` covariances (m, m) -> every L⁻¹ (m, m), then every D (m,)."""

    inputs: Vector
    outputs: Vector
    count: int
    m: int

    def run(self) -> int:
        S, _ = unpack(self.inputs, 0, self.count, self.m, self.m)
        L, stop = unpack(self.outputs, 0, self.count, self.m, self.m)
        D, _ = unpack(self.outputs, stop, self.count, 1, self.m)
        for k in range(self.count):
            factor(S[k], L[k], D[k, 0])
            invert_unit_lower(L[k])
        return OK
