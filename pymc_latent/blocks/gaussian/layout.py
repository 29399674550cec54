"""The nodes of one state-space system, arranged as the filters read them."""

from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.indices import Ids


@dataclass(frozen=True)
class Pattern:
    """A matrix with entries at (row, column), sorted by row, and their nodes (regimes, entries)."""

    row: Ids
    column: Ids
    nodes: Ids


@dataclass(frozen=True)
class Layout:
    """The nodes of one system, as in `kernels.filters.system`. `coefficients` are positions among the block's."""

    regime: Ids  # (n,)
    intercept: Ids  # c: (regimes, 1 + k, m)
    transition: Pattern  # G
    loading: Pattern  # L
    noise: Ids  # D: (regimes, m)
    covariance: Pattern  # L D L', for t > 0
    first_row: Ids  # of each time: (n + 1,)
    rows: Ids  # which of the block's rows it observes: (N,)
    offset: Ids  # o: (N, 1 + k)
    observed: Ids  # the states that z can touch
    design: Ids  # z: (N, observed)
    variance: Ids  # H: (N,)
    coefficients: Ids  # (k,)
    states: Ids  # (n, m): the leaf that each state holds, or ZERO beyond the ends of its path
    stored: Ids  # the states that elements are drawn into

    @property
    def nodes(self) -> Ids:
        """What the kernels read."""
        patterns = (self.transition.nodes, self.loading.nodes, self.covariance.nodes)
        arrays = (self.intercept, self.noise, self.offset, self.design, self.variance, *patterns)
        return np.concatenate([array.ravel() for array in arrays])
