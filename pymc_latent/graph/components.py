"""Finds which entries of a model's variables each graph node depends on, and which are conditionally independent."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent.graph.algebra import affine, linear_parts
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.graph import NOBODY
from pymc_latent.kernels.expression.operations import HAS_EDGES, HAS_OPERANDS

UNTIED = -1


def owners(nodes: Expr, leaves: Expr) -> Ids:
    """Return, for each expression in `nodes`, which one of the scalar unknowns `leaves` it depends on.

    The result is a position in `leaves`. It is `NOBODY` (-1) if the expression depends on none of them, and `SEVERAL`
    (-2) if it depends on more than one.
    """
    return leaves.graph.propagate(leaves, np.arange(leaves.size))[nodes.ids]


def sum_by_owner(nodes: Expr, leaves: Expr) -> Expr:
    """Group symbolic terms by the scalar unknown on which each depends, and return the sum of each group.

    `nodes` holds the terms and `leaves` the unknowns, and the result has one sum for each unknown. For example, if the
    unknowns are conditionally independent entries of a variable and the terms make up a log-density, the sums are the
    entries' conditional log-densities. No term may depend on more than one of the unknowns. Terms that depend on none
    are left out.
    """
    owner = owners(nodes, leaves)
    return nodes[owner != NOBODY].sum_by(owner[owner != NOBODY], leaves.size)


def summands(total: Expr) -> Expr:
    """Split a scalar sum, such as a log Jacobian, into the terms that are not constant."""
    parts = linear_parts(total.ravel())
    form = affine(total.ravel(), parts)
    return form.coefficient * parts[form.column]


def label_components(leaves: Expr, entries: Iterable[Expr]) -> Ids:
    """Partition sampled values into sets that are conditionally independent, given everything else in the model.

    `leaves` are the values, as inputs of the expression graph. Two of them are in the same set if they enter the same
    factor of the density. Each array in `entries` has shape (parts, n), and describes n factors by `parts` expressions
    each, such as a residual and a variance.

    Returns the set's number, from zero, for every node of the graph. Only the values, and the nodes between them and
    the factors, belong to a set: all other nodes get UNTIED.
    """
    graph, entries = leaves.graph, list(entries)
    moving = graph.descendants(leaves)
    between = Expr(graph, graph.ancestors(graph.join([leaves, *entries]), known=~moving))
    summed = between[HAS_EDGES[between.op]]
    plain = between[HAS_OPERANDS[between.op] & ~HAS_EDGES[between.op]]
    left, right, owner = graph.operands(summed.ids)
    links = [(plain.ids, plain.a.ids), (plain.ids, plain.b.ids), (summed.ids[owner], left), (summed.ids[owner], right)]
    for factors in entries:
        anchor = np.where(moving[factors.ids], factors.ids, 0).max(axis=0)
        links.append((np.tile(anchor, len(factors.ids)), factors.ids.ravel()))
    source, target = map(np.concatenate, zip(*links, strict=True))
    live = moving[source] & moving[target]
    position = np.searchsorted(between.ids, source[live]), np.searchsorted(between.ids, target[live])
    ties = sparse.coo_array((np.ones(live.sum(), bool), position), shape=(between.size,) * 2)
    label = np.full(len(graph), UNTIED)
    label[between.ids] = connected_components(ties, directed=False)[1]
    return label
