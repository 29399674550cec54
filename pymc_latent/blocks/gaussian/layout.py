"""A linear Gaussian state-space system, with the map from its states to the model's variables."""

import numpy as np

from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.filters.system import Sparse, System
from pymc_latent.kernels.runtime.frame import Integers, Table


class Layout(System):
    """A linear Gaussian state-space system with symbolic matrices, and its map to the model's variables.

    Besides the matrices of a `System`, it records which of a Gaussian block's observations and regression coefficients
    the system uses, and which entry of a latent path each state holds at each time.
    """

    covariance: Sparse  # L D L', for t > 0
    rows: Integers  # which of the block's rows it observes: (N,)
    coefficients: Integers  # their positions among the block's: (k,)
    states: Table  # (n, m): the leaf that each state holds, or ZERO beyond the ends of its path
    stored: Integers  # the states that elements are drawn into

    @property
    def nodes(self) -> Ids:
        """The symbolic entries of all of a state-space model's matrices, as one flat array of expression-graph ids.

        These are the quantities that must be evaluated before the Kalman filter runs.
        """
        patterns = (self.transition.nodes, self.loading.nodes, self.covariance.nodes)
        arrays = (self.intercept, self.noise, self.offset, self.design, self.variance, *patterns)
        return np.concatenate([array.ravel() for array in arrays])
