"""Splits leaves into sets that nothing ties together."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.operations import HAS_EDGES, HAS_OPERANDS

UNTIED = -1


def label_components(leaves: Expr, entries: Iterable[Expr]) -> Ids:
    """Number the sets from zero, and give each node the number of the set that it depends on, or UNTIED.

    Each of `entries` has shape (parts, n): n things, each made of some nodes. Leaves on which one thing depends
    are in one set. Only the leaves, and the nodes between them and the entries, are labelled.
    """
    graph, entries = leaves.graph, list(entries)
    moving = graph.descendants(leaves)
    between = Expr(graph, graph.ancestors(graph.join([leaves, *entries]), known=~moving))
    summed = between[HAS_EDGES[between.op]]
    plain = between[HAS_OPERANDS[between.op] & ~HAS_EDGES[between.op]]
    left, right, owner = graph.operands(summed.ids)
    links = [(plain.ids, plain.a.ids), (plain.ids, plain.b.ids), (summed.ids[owner], left), (summed.ids[owner], right)]
    for things in entries:
        anchor = np.where(moving[things.ids], things.ids, 0).max(axis=0)
        links.append((np.tile(anchor, len(things.ids)), things.ids.ravel()))
    source, target = map(np.concatenate, zip(*links, strict=True))
    live = moving[source] & moving[target]
    position = np.searchsorted(between.ids, source[live]), np.searchsorted(between.ids, target[live])
    ties = sparse.coo_array((np.ones(live.sum(), bool), position), shape=(between.size,) * 2)
    label = np.full(len(graph), UNTIED)
    label[between.ids] = connected_components(ties, directed=False)[1]
    return label
