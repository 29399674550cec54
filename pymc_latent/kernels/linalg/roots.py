"""Square roots S of a covariance P = S S', and the rotations that keep them lower triangular."""

import math

from pymc_latent.kernels.linalg.products import assign, largest
from pymc_latent.kernels.runtime.frame import Matrix, Vector, routine

# Below this, a square underflows.
TINY = 1e-150
# The share of a variance that is taken for rounding error, and how far below zero such error may lead.
ROUNDING = 1e-14
OVERSHOOT = 1e-8


@routine
def covariance_root(P: Matrix, root: Matrix, rest: Matrix) -> bool:
    """Fill `root` (k, k) by Cholesky's method, largest pivot first. Says whether P is a covariance.

    The pivoting matters for a singular P that was itself computed, such as a stationary variance.
    """
    k, size = len(P), largest(P)
    if not math.isfinite(size):
        return False
    assign(rest, P)
    root[:] = 0.0
    for column in range(k):
        best, pivot = -1, 0.0
        for i in range(k):
            if rest[i, i] > max(pivot, ROUNDING * P[i, i]):
                best, pivot = i, rest[i, i]
        if best < 0:
            break
        for i in range(k):
            root[i, column] = rest[i, best] / math.sqrt(pivot)
        for i in range(k):
            for j in range(k):
                rest[i, j] = 0.0 if i == best or j == best else rest[i, j] - root[i, column] * root[j, column]
    for i in range(k):
        for j in range(k):
            if abs(rest[i, j]) > OVERSHOOT * math.sqrt(abs(P[i, i] * P[j, j])) + ROUNDING * size:
                return False
    return True


@routine
def triangularise(root: Matrix, m: int) -> None:
    """Rotate the columns until the first m rows are lower triangular. This leaves root @ root' alone."""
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
def condition(root: Matrix, loading: Vector, sd: float, gain: Vector) -> float:
    """Condition a triangular root on `loading` @ x plus an error of size `sd`, where x is its first rows.

    Returns the standard deviation of that observation, and fills `gain` with the change in each row's
    mean per standard deviation of surprise.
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
