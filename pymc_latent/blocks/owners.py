"""Finds which single entry of a variable each graph node depends on."""

import numpy as np

from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.graph import NOBODY


def owners(nodes: Expr, leaves: Expr) -> Ids:
    """Return, for each graph node, the position in `leaves` of the one that it depends on, or NOBODY, or SEVERAL."""
    return leaves.graph.propagate(leaves, np.arange(leaves.size))[nodes.ids]


def sum_by_owner(nodes: Expr, leaves: Expr) -> Expr:
    """Return, for each of `leaves`, the sum of the graph nodes that depend on it. No node may depend on several."""
    owner = owners(nodes, leaves)
    return nodes[owner != NOBODY].sum_by(owner[owner != NOBODY], leaves.size)
