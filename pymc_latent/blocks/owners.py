"""Which entry of a variable each node depends on."""

import numpy as np

from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.graph import NOBODY


def owners(nodes: Expr, leaves: Expr) -> Ids:
    """For each node, the one leaf that it depends on, or NOBODY, or SEVERAL."""
    return leaves.graph.spread(leaves, np.arange(leaves.size))[nodes.ids]


def sum_by_owner(nodes: Expr, leaves: Expr) -> Expr:
    """For each leaf, the sum of the nodes that depend on it. No node may depend on several."""
    owner = owners(nodes, leaves)
    return nodes[owner != NOBODY].sum_by(owner[owner != NOBODY], leaves.size)
