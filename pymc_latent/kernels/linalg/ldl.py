"""The factorisation S = L D L' of a covariance that may be singular, with the variables in their given order."""

from pymc_latent.kernels.linalg.products import unpack
from pymc_latent.kernels.rank import CARRIED, is_round_off
from pymc_latent.kernels.runtime.frame import OK, Frame, Matrix, Vector, routine


@routine
def decorrelate(S: Matrix, K: Matrix, D: Vector) -> bool:
    """Factorise S = L D L' without reordering, and return whether no pivot is negative or NaN.

    Fills K with the unit lower triangular L⁻¹, and D with the pivots, which are the variances of each variable given
    those before it. Only the lower triangle of S is read. Below a zero pivot, the column of L is zero.
    """
    valid, U = True, K  # until row j is done, L[j, :j] waits above the diagonal as U[:j, j]
    for j in range(len(S)):
        pivot, carried, first = S[j, j], 0.0, 0
        while first < j and U[first, j] == 0:  # skipping leading zeros makes a diagonal S cheap
            first += 1
        for k in range(j):
            pivot -= U[k, j] * U[k, j] * D[k]
            total = U[k, j]
            for i in range(max(k + 1, first), j):
                total += U[i, j] * K[i, k]
            K[j, k] = -total
            carried += total * total * S[k, k]
        if is_round_off(pivot, S[j, j] + CARRIED * carried):
            pivot = 0.0 * pivot  # an infinite variance becomes NaN
        valid = valid and pivot >= 0.0
        D[j], K[j, j] = pivot, 1.0
        for i in range(j + 1, len(S)):
            total = S[i, j]
            for k in range(first, j):
                total -= U[k, i] * U[k, j] * D[k]
            U[j, i] = total / pivot if pivot != 0.0 else 0.0
        for k in range(j):
            U[k, j] = 0.0
    return valid


class Decorrelation(Frame):
    """A compiled routine that factorises covariance matrices as L D L', and computes L⁻¹ and the diagonal D.

    `inputs` holds `count` covariances of shape (m, m), flattened. `outputs` receives all the matrices L⁻¹, each of
    shape (m, m), followed by all the diagonals D, each of length m.
    """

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
