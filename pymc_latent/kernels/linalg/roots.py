"""Square roots S of a covariance P = S S', and the rotations that keep them lower triangular."""

import math

from pymc_latent.kernels.linalg.products import assign, largest
from pymc_latent.kernels.rank import ROUND_OFF, is_round_off
from pymc_latent.kernels.runtime.frame import Matrix, Vector, routine

TINY = 1e-150  # below this, a square underflows
OVERSHOOT = 1e-8  # the correlation that round-off may leave unexplained in a singular covariance


@routine
def covariance_root(P: Matrix, root: Matrix, rest: Matrix) -> bool:
    """Fill `root` with a square root of a possibly singular covariance P, and return whether P is a valid covariance.

    The result has shape (k, k) and satisfies root root' = P. `rest` is working memory.

    This is Cholesky's method with pivoting, so the root is not triangular. Unlike `decorrelate`, it stays accurate for
    a singular P that was itself computed, such as a stationary variance. Round-off is first judged relative to each
    variable's own variance. If P then seems indefinite, it is judged relative to the largest entry, since a solver may
    leave an error of that scale in a variance that should be zero.
    """
    size = largest(P)
    return math.isfinite(size) and (_eliminate(P, 0.0, root, rest) or _eliminate(P, size, root, rest))


@routine
def _eliminate(P: Matrix, floor: float, root: Matrix, rest: Matrix) -> bool:
    """Run a pivoted Cholesky factorisation P = root root' + rest, and return whether `rest` is only round-off.

    Each step pivots on the variable i with the largest ratio of its remaining variance to P[i, i] + `floor`. A positive
    `floor` also widens the tolerance for `rest`.
    """
    k = len(P)
    assign(rest, P)
    root[:] = 0.0
    for column in range(k):
        best, share = -1, 0.0
        for i in range(k):
            if rest[i, i] > share * abs(P[i, i] + floor) and not is_round_off(rest[i, i], P[i, i]):
                best, share = i, rest[i, i] / abs(P[i, i] + floor)
        if best < 0:
            break
        for i in range(k):
            root[i, column] = rest[i, best] / math.sqrt(rest[best, best])
        for i in range(k):
            for j in range(k):
                rest[i, j] = 0.0 if i == best or j == best else rest[i, j] - root[i, column] * root[j, column]
    for i in range(k):
        for j in range(k):
            if not abs(rest[i, j]) <= OVERSHOOT * math.sqrt(abs(P[i, i] * P[j, j])) + ROUND_OFF * floor:
                return False
    return True


@routine
def triangularise(root: Matrix, m: int) -> None:
    """Rotate the columns of `root` until its first m rows are lower triangular, leaving root root' unchanged."""
    for i in range(m):
        for j in range(i + 1, root.shape[1]):
            if abs(root[i, j]) > TINY:
                radius = math.sqrt(root[i, i] ** 2 + root[i, j] ** 2)
                cos, sin = root[i, i] / radius, root[i, j] / radius
                root[i, i] = radius
                for row in range(i + 1, len(root)):
                    left, right = root[row, i], root[row, j]
                    root[row, i], root[row, j] = cos * left + sin * right, cos * right - sin * left
            root[i, j] = 0.0


@routine
def condition_root(root: Matrix, loading: Vector, sd: float, gain: Vector) -> float:
    """Make a square-root Kalman update for the scalar observation `loading` @ x + N(0, sd²), by Givens rotations.

    `root` is a square root of a covariance, and is updated in place. Its first rows are the triangular factor for x,
    and any further rows belong to other variables that are correlated with x. Return the standard deviation of the
    forecast error. `gain` is filled with the change in each variable's mean for an error of one standard deviation.
    """
    m = len(loading)
    gain[:] = 0.0
    for j in range(m - 1, -1, -1):
        exposure = 0.0
        for i in range(j, m):
            exposure += loading[i] * root[i, j]
        if abs(exposure) > TINY:
            radius = math.sqrt(sd**2 + exposure**2)
            cos, sin, sd = sd / radius, exposure / radius, radius
            for row in range(j, len(root)):
                left, right = gain[row], root[row, j]
                gain[row], root[row, j] = cos * left + sin * right, cos * right - sin * left
    return sd
