"""Gram-Schmidt orthogonalisation of many small matrices at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_latent.graph.expression import Floats


def next_column(vector: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Return the direction (..., m, 1) and the length of the part of `vector` (..., m) orthogonal to `basis`.

    `basis` (..., m, k) has orthonormal columns.
    """
    column = vector[..., None]
    for _ in range(2 if basis.shape[-1] else 0):  # the second pass removes the rounding error of the first
        column = column - basis @ (basis.mT @ column)
    length = np.sqrt(column.mT @ column)
    return column / np.where(length > 0, length, 1.0), length[..., 0, 0]


def orthonormalise(matrices: Floats) -> Floats:
    """Make each column of `matrices` (..., m, k) orthogonal to those before it, and of length one."""
    result = np.empty(matrices.shape)
    for j in range(matrices.shape[-1]):
        result[..., j : j + 1], _ = next_column(matrices[..., j], result[..., :j])
    return result


def complete(columns: Floats, rng: np.random.Generator) -> Floats:
    """Extend orthonormal `columns` (draws, m, k) to orthogonal matrices, uniformly at random."""
    count, m, k = columns.shape
    return orthonormalise(np.concatenate([columns, rng.standard_normal((count, m, m - k))], axis=-1))


def carried_rotation(root: Floats, impact: Floats, order: Sequence[int]) -> Floats:
    """Return the rotations of `root` that carry the identification `impact` to the covariances of other dates.

    `root` (draws, times, series, shocks) holds square roots of those covariances, and `impact` is (draws, series,
    shocks). The first shock in `order` keeps the proportions of its effects, and each later one is made orthogonal to
    those before it. So an ordering of the series holds at every date, as do all the restrictions of the first shock.
    """
    whitened: Any = np.linalg.solve(root, impact[:, None, :, order])
    return orthonormalise(whitened)[..., np.argsort(order)]
