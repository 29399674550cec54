"""Finds a density's mode and a normal approximation there, without gradients and at any scale."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

LogDensity = Callable[[np.ndarray], float]

_ROUNDS = 12
# In units of the current standard deviations: the move that counts as converged, and the differencing step.
_CONVERGED = 0.01
_STEP = 0.1


def fit_mode(logp: LogDensity, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find a mode of `logp`, and a square root R of the covariance of a normal approximation there.

    The mode has shape (d,) and R has shape (d, d). If `logp` is Gaussian, R R' is its covariance. The optimisation is
    repeated, each time in coordinates standardised by the previous R. The numerical Hessian gives only the directions
    of R's columns. Their lengths are the distances over which `logp` falls by 0.5, which also works where the mode is
    at a kink or on the boundary of the support.
    """
    with np.errstate(all="ignore"):
        if not np.isfinite(logp(start)):
            raise ValueError(f"The search for a mode cannot start at {start}: the density there is zero.")
        mode, root = start, np.eye(start.size)
        for _ in range(_ROUNDS):
            root = _rescale(logp, mode, root)
            move = _climb(_whitened(logp, mode, root), start.size)
            mode = mode + root @ move
            root = _rescale(logp, mode, root)
            root = root @ _directions(_whitened(logp, mode, root), start.size)
            if np.linalg.norm(move) < _CONVERGED:
                return mode, _rescale(logp, mode, root)
    raise ValueError(
        f"The search for a mode did not settle (last point {mode}): the density may be unbounded or improper."
    )


def _whitened(logp: LogDensity, origin: np.ndarray, root: np.ndarray) -> LogDensity:
    height = logp(origin)
    return lambda z: height - logp(origin + root @ z)


def _climb(cost: LogDensity, size: int) -> np.ndarray:
    found = optimize.minimize(cost, np.zeros(size), method="BFGS", jac="3-point", options={"gtol": 1e-4})
    if found.success and found.fun <= 0:
        return found.x
    start = found.x if found.fun <= 0 else np.zeros(size)
    simplex = start + np.vstack([np.zeros(size), np.eye(size)])
    return optimize.minimize(cost, start, method="Nelder-Mead", options={"initial_simplex": simplex}).x


def _rescale(logp: LogDensity, point: np.ndarray, root: np.ndarray) -> np.ndarray:
    return root * [_width(logp, point, axis) for axis in root.T]


def _width(logp: LogDensity, point: np.ndarray, axis: np.ndarray) -> float:
    """Measure a density's scale along `axis`, as the distance from `point` at which `logp` has fallen by 0.5.

    The distance is a multiple of `axis`. For a normal density, from its mode, it is one standard deviation. The fall is
    averaged over the two directions, leaving out a direction that goes outside the support.
    """
    height = logp(point)

    def too_far(log_width: float) -> bool:
        falls = [height - logp(point + sign * 2.0**log_width * axis) for sign in (-1, 1)]
        inside = [fall for fall in falls if np.isfinite(fall)]
        return not inside or sum(inside) > len(inside) / 2

    near, far = -1.0, 1.0
    while too_far(near) and near > -200:
        near, far = 2 * near, near
    while not too_far(far):
        near, far = far, 2 * far
        if far > 200:
            raise ValueError(f"The density does not fall away from {point}: it seems to be improper.")
    while far - near > 0.01:
        middle = (near + far) / 2
        near, far = (near, middle) if too_far(middle) else (middle, far)
    return 2.0**near


def _directions(cost: LogDensity, size: int) -> np.ndarray:
    """Return a square root of the inverse Hessian of `cost` at zero, or the identity if it is not positive definite."""
    steps = _STEP * np.eye(size)
    hessian = np.zeros((size, size))
    for i, j in zip(*np.tril_indices(size), strict=True):
        along, across = steps[i] + steps[j], steps[i] - steps[j]
        hessian[i, j] = (cost(along) + cost(-along) - cost(across) - cost(-across)) / (2 * _STEP) ** 2
    try:
        lower = linalg.cholesky(hessian, lower=True)
    except (linalg.LinAlgError, ValueError):
        return np.eye(size)
    return linalg.solve_triangular(lower, np.eye(size), lower=True).T
