"""One state-space system of a Gaussian block, and where it lies in that block."""

import numpy as np

from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.filters.system import Sparse, System
from pymc_latent.kernels.runtime.frame import Integers, Table


class Layout(System):
    """A state-space `System` of graph nodes, with the rows, coefficients and path elements of its Gaussian block."""

    covariance: Sparse  # L D L', for t > 0
    rows: Integers  # which of the block's rows it observes: (N,)
    coefficients: Integers  # their positions among the block's: (k,)
    states: Table  # (n, m): the leaf that each state holds, or ZERO beyond the ends of its path
    stored: Integers  # the states that elements are drawn into

    @property
    def nodes(self) -> Ids:
        """Every graph node that the system's filter reads."""
        patterns = (self.transition.nodes, self.loading.nodes, self.covariance.nodes)
        arrays = (self.intercept, self.noise, self.offset, self.design, self.variance, *patterns)
        return np.concatenate([array.ravel() for array in arrays])
