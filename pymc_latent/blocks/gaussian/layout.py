"""The nodes of one state-space system, arranged as the filters read them."""

from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.indices import Ids


@dataclass(frozen=True)
class Pattern:
    """A matrix with entries at (row, column), sorted by row, and their nodes for each time."""

    row: Ids
    column: Ids
    nodes: Ids


@dataclass(frozen=True)
class Layout:
    """The nodes of one system, as in `kernels.filters.system`. `coefficients` are positions among the block's."""

    regime: Ids
    intercept: Ids
    transition: Pattern
    loading: Pattern
    noise: Ids
    covariance: Pattern
    first_row: Ids
    rows: Ids  # which of the block's rows it observes
    offset: Ids
    observed: Ids
    design: Ids
    variance: Ids
    coefficients: Ids
    states: Ids  # (n, m): the leaf that each state holds, or ZERO beyond the ends of its path
    stored: Ids

    @property
    def nodes(self) -> Ids:
        """What the kernels read."""
        patterns = (self.transition.nodes, self.loading.nodes, self.covariance.nodes)
        arrays = (self.intercept, self.noise, self.offset, self.design, self.variance, *patterns)
        return np.concatenate([array.ravel() for array in arrays])
