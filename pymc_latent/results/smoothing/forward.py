"""The forecast errors and the last state of a state-space model, for which no smoothing pass is needed."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from pymc_latent.data.table import Array
from pymc_latent.distributions.kernel_op import LinkedKernel
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.kernels.filters.companion import companion_filter, may_be_companion
from pymc_latent.kernels.filters.dense import dense_filter
from pymc_latent.kernels.filters.square_root_filter import History
from pymc_latent.kernels.rank import ROUND_OFF
from pymc_latent.results.smoothing.passes import filter_each


class ForwardPass(NamedTuple):
    """What a Kalman filter finds from N observed values. The next pass may overwrite the arrays."""

    errors: Array  # standardised, of each value given the earlier ones: (N,)
    variances: Array  # of those errors before standardising: (N,)
    last_mean: Array  # of the last state: (m,)
    last_root: Array  # of its covariance: (m, m)

    @staticmethod
    def of(history: History) -> "ForwardPass":
        return ForwardPass(history.errors, history.variances, history.filtered_mean[-1], history.filtered_root[-1])


def forward_passes(systems: Iterable[StateSpace], y: Array) -> Iterator[ForwardPass]:
    """Filter the data `y` (n, p) under each of `systems`, which hold arrays of the same shapes."""
    later = iter(systems)
    first = next(later)
    systems, shapes, missing = chain([first], later), [array.shape for array in (*first, y)], np.isnan(y)
    if not may_be_companion(shapes):
        yield from (ForwardPass.of(filtered.history) for filtered in filter_each(systems, y))
        return
    dense, seen = dense_filter(shapes, missing, record=True), ~missing[:, 0]
    kernel = LinkedKernel(fast := companion_filter(dense, shapes, missing))
    for system in systems:
        if not np.isfinite(kernel([*system, y])).all():
            yield ForwardPass.of(next(filter_each([system], y)).history)  # which says where the data have no density
        elif np.isnan(fast.variances[-1]):
            yield ForwardPass.of(dense.history)
        else:
            variances, root = fast.variances[seen], _root(fast.last_covariance, fast.variances[-1])
            yield ForwardPass(fast.errors[seen] / np.sqrt(variances), variances, fast.last_mean, root)


def _root(covariance: Array, size: float) -> Array:
    """Return a square root of a singular covariance, which was found by subtracting variances of this `size`."""
    root = np.zeros_like(covariance)
    if covariance.diagonal().max() > ROUND_OFF * size:
        factor, order, rank, _ = dpstrf(covariance, tol=ROUND_OFF * size, lower=True)
        root[order - 1, :rank] = np.tril(factor)[:, :rank]
    return root
