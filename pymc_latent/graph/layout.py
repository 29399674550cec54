"""Lays the nodes of an expression out again, for one that is computed very many times.

Nodes lie in the order in which they were made, among others that the expression does not need. In the copy, all that
share a level and an operation lie side by side, and so do their constants, so that a few long runs compute it.
"""

import numpy as np

from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.expression import operations as ops


def laid_out(expr: Expr, moving: Mask) -> Expr:
    """An equal expression, in which the computed nodes that are marked as `moving` are new."""
    graph = expr.graph
    image = np.arange(len(graph))
    for nodes in graph.in_levels(graph.ancestors(expr, known=~moving)):
        op = int(nodes.op[0])
        if ops.ELEMENTWISE[op]:
            image[nodes.ids] = graph.repeat(op, *_operands(nodes, image, moving))
        elif op == ops.DOT:
            for alike in graph.in_batches(nodes.ids):  # apart, since some may be a matrix
                left, right, owner = graph.operands(alike.ids)
                image[alike.ids] = graph.sums(image[left], image[right], np.bincount(owner))
        elif op in (ops.VECTOR, ops.CALL):
            for head in nodes.ids.tolist():
                results = _results(graph, head, Expr(graph, image[graph.vector(head).ids]))
                image[head + 1 : head + 1 + results.size] = results.ids
    return Expr(graph, image[expr.ids])


def _operands(nodes: Expr, image: Ids, moving: Mask) -> tuple[Ids, Ids]:
    graph, a, b = nodes.graph, nodes.a.ids, nodes.b.ids
    if ops.COMMUTATIVE[nodes.op[0]]:
        swap = moving[a] & ~moving[b]
        a, b = np.where(swap, b, a), np.where(swap, a, b)
    return _with_constants_in_line(graph, image[a]), _with_constants_in_line(graph, image[b])


def _with_constants_in_line(graph: Graph, operands: Ids) -> Ids:
    constant = Expr(graph, operands).known
    if constant.any() and np.ptp(operands[constant]):
        operands[constant] = graph.repeat_constants(operands[constant])
    return operands


def _results(graph: Graph, head: int, arguments: Expr) -> Expr:
    if head in graph.matrices:
        return graph.product(graph.matrices[head], arguments)
    call = graph.calls[head]
    return graph.call(call.frame, arguments, call.results, call.pullback)
