"""The square-root Kalman filter and its backward smoothing pass, for system matrices given as NumPy arrays."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pymc_latent.data.table import Array
from pymc_latent.distributions.gaussian import apply
from pymc_latent.distributions.kernel_op import LinkedKernel
from pymc_latent.distributions.linear_ops import Propagate
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.kernels.filters.dense import DenseFilter, dense_filter
from pymc_latent.kernels.filters.square_root_filter import History


def filter_each(systems: Iterable[StateSpace], y: Array) -> Iterator[DenseFilter]:
    """Run the Kalman filter on the data `y`, of shape (n, p), under each state space model in `systems`.

    The models, typically one for each posterior draw, must hold NumPy arrays of the same shapes. The same filter object
    is yielded after each run, and the next run overwrites the results in its `history`.
    """
    kernel = None
    for system in systems:
        kernel = kernel or LinkedKernel(dense_filter([array.shape for array in (*system, y)], np.isnan(y), record=True))
        kernel.frame.history.terms[:] = np.nan
        if not np.isfinite(kernel([*system, y])).all():
            raise ValueError(
                f"The model is singular at position {np.argmin(np.isfinite(kernel.frame.history.terms))}: a "
                "combination of the observed series has a forecast with no variance, or an infinite one, so the data "
                "have no density. Add a shock or a measurement error, or drop a series."
            )
        yield kernel.frame


def smooth(filtered: DenseFilter, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
    """Draw the states and state shocks jointly given all the data, from a completed run of the Kalman filter.

    If `rng` is None, return their smoothed means instead. The states have shape (n, m), and the shocks (n - 1, r).
    """
    history = filtered.history
    n, m = history.filtered_mean.shape
    r = history.link.shape[1] - m
    noise: Any = np.zeros if rng is None else rng.standard_normal
    link = history.link[1:]
    pushes = history.link_mean[1:] + apply(link[:, :, m:], noise((n - 1, r)))
    (backwards,) = Propagate().compute(np.vstack([noise(m), pushes[::-1, :m]]), link[::-1, :m, :m])
    z = backwards[::-1]
    shocks = (pushes[:, m:] + apply(link[:, m:, :m], z[1:])).reshape(n - 1, filtered.shock_roots.shape[-1])
    return history.filtered_mean + apply(history.filtered_root, z), apply(filtered.shock_roots, shocks)


def smoothed_roots(history: History) -> Array:
    """Return square roots (n, m, m) of the states' smoothed covariances, from a square-root filter's history."""
    n, m = history.filtered_mean.shape
    roots = np.tile(np.eye(m), (n, 1, 1))
    for t in range(n - 1, 0, -1):
        link = history.link[t, :m]
        upper: Any = np.linalg.qr(np.hstack([link[:, :m] @ roots[t], link[:, m:]]).T, mode="r")
        roots[t - 1] = upper.T
    return history.filtered_root @ roots
