"""Find the columns of a linear design whose future values the observed rows do not determine.

The leverage of a new row d, given the observed rows D, is d (D'D)⁻¹ d'. It is the variance of the least-squares
prediction at d, as a multiple of the variance of the noise. It is infinite if d is not a combination of the rows of D,
and then only the prior bounds the prediction. A holiday that was seen once has a leverage of about 1.
"""

import numpy as np

from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids, Mask

FAR = 100.0
"""The leverage at which the standard error of a prediction is ten times the standard deviation of the noise."""

OUTSIDE = 1e12
"""A leverage that in practice only a row outside the span of the observed rows reaches."""

_ROUNDING = 1e-12  # variation below this share of a column's size counts as none
_INVOLVED = 0.1  # the least weight, relative to the largest, with which a column is part of a collinear set


class ForecastDesign:
    """A design matrix over past and future rows, to which blocks of columns are added in turn.

    `seen` and `wanted` mark the observed rows and the rows to be forecast. Each block is judged by what the earlier
    blocks leave of it. A row that one block leaves undetermined is no longer wanted, so that it has only one cause.
    """

    def __init__(self, seen: Mask, wanted: Mask) -> None:
        self.seen, self.wanted = seen, wanted.copy()
        self._groups: Ids | None = None
        self._basis = np.empty((len(seen), 0))  # spans the blocks so far, and is orthonormal over the observed rows

    def add_dummies(self, groups: Ids) -> None:
        """Give each group of rows a mean of its own, without forming the dummy columns. Call this before `add`."""
        self._groups = groups

    def add(self, columns: Floats, limit: float, jointly: bool = True) -> tuple[Mask, Mask]:
        """Add `columns` (rows, k), and return masks (k,) of those that take a wanted row's leverage above `limit`.

        The first mask marks the columns that do so alone. The second marks those that do so only together, as collinear
        columns do, and is empty unless `jointly`. Every column adds leverage, so together they have `limit` each.
        """
        sizes = abs(columns[self.seen | self.wanted]).max(axis=0)
        residuals = self._residuals(columns / np.where(sizes > 0, sizes, 1))
        past, future = residuals[self.seen], residuals[self.wanted]
        floor = _ROUNDING * np.sqrt(len(past))
        norms = np.maximum(np.linalg.norm(past, axis=0), floor)
        beyond = (future / norms) ** 2 > limit
        alone, together, lost = beyond.any(axis=0), np.zeros(len(norms), bool), beyond.any(axis=1)
        if jointly and (rest := np.flatnonzero(~alone)).size:
            # With fewer rows than columns, only the full decomposition has every direction.
            _, singular, directions = np.linalg.svd(past[:, rest], full_matrices=len(past) < rest.size)
            singular = np.maximum(np.pad(singular, (0, rest.size - singular.size)), floor)
            whitened = future[:, rest] @ directions.T / singular
            far = (whitened**2).sum(axis=1) > limit * rest.size
            weights = abs(whitened[far] / singular @ directions) * norms[rest]  # (D'D)⁻¹ d', in standard units
            together[rest] = (weights >= _INVOLVED * weights.max(axis=1, keepdims=True)).any(axis=0)
            lost |= far
            spanned = singular > floor
            self._basis = np.column_stack([self._basis, residuals[:, rest] @ directions[spanned].T / singular[spanned]])
        self.wanted[np.flatnonzero(self.wanted)[lost]] = False
        return alone, together

    def _residuals(self, columns: Floats) -> Floats:
        """Subtract from each row of `columns` its least-squares prediction from the earlier blocks."""
        if (groups := self._groups) is not None:
            sums = np.zeros((groups.max() + 1, columns.shape[1]))
            np.add.at(sums, groups[self.seen], columns[self.seen])
            counts = np.bincount(groups[self.seen], minlength=len(sums))
            columns = columns - (sums / np.maximum(counts, 1)[:, None])[groups]
        for _ in range(2):  # a second pass removes the rounding error of the first
            columns = columns - self._basis @ (self._basis[self.seen].T @ columns[self.seen])
        return columns
