"""The square-root filter on numbers, and the backward passes over what it records."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_latent.distributions.gaussian import apply
from pymc_latent.distributions.linear_ops import Propagate
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.kernels.filters.square_root_filter import History, square_root_filter
from pymc_latent.kernels.runtime.frame import OK

Array = NDArray[np.float64]


def run_filter(system: StateSpace, y: Array) -> History:
    """Filter y (n, p) through a system of numbers."""
    arrays = [*system, y]
    frame = square_root_filter(*(array.shape for array in arrays), record=True)
    frame.inputs[:] = np.concatenate([array.ravel() for array in arrays])
    if (status := frame()) != OK:
        raise RuntimeError(f"The Kalman filter failed with status {status.name}.")
    if not np.isfinite(frame.outputs[0]):
        raise ValueError(
            f"The model is singular at position {np.argmin(np.isfinite(frame.history.terms))}: a combination "
            "of the observed series has a forecast with no variance, or an infinite one, so the data have no "
            "density. Add a shock or a measurement error, or drop a series."
        )
    return frame.history


def smooth(history: History, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
    """States (n, m) and the shocks (n - 1, r) between them, given all data: a joint draw, or the mean."""
    n, m = history.filtered_mean.shape
    r = history.link.shape[1] - m
    noise: Any = np.zeros if rng is None else rng.standard_normal
    link = history.link[1:]
    pushes = history.link_mean[1:] + apply(link[:, :, m:], noise((n - 1, r)))
    (backwards,) = Propagate().compute(np.vstack([noise(m), pushes[::-1, :m]]), link[::-1, :m, :m])
    z = backwards[::-1]
    return history.filtered_mean + apply(history.filtered_root, z), pushes[:, m:] + apply(link[:, m:, :m], z[1:])


def smoothed_roots(history: History) -> Array:
    """Square roots (n, m, m) of the states' covariances given all data."""
    n, m = history.filtered_mean.shape
    roots = np.tile(np.eye(m), (n, 1, 1))
    for t in range(n - 1, 0, -1):
        link = history.link[t, :m]
        upper: Any = np.linalg.qr(np.hstack([link[:, :m] @ roots[t], link[:, m:]]).T, mode="r")
        roots[t - 1] = upper.T
    return history.filtered_root @ roots
