"""Copies an expression into a contiguous layout, to speed up one that is evaluated very many times.

Graph nodes are stored in the order of their creation, among others that the expression does not need. In the copy,
nodes with the same depth and operation are consecutive, and so are their constants, so that a few long loops evaluate
it.
"""

import numpy as np

from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.expression import operations as ops


def laid_out(expr: Expr, moving: Mask) -> Expr:
    """Return an equivalent expression whose intermediate values are adjacent in memory, so it evaluates faster.

    `moving` is a mask of the expression graph's nodes whose values change between evaluations. The operations among
    those are copied to new, consecutive positions. The graph's inputs and all unchanging nodes are shared with the
    original expression.
    """
    graph = expr.graph
    image = np.arange(len(graph))
    for nodes in graph.in_levels(graph.ancestors(expr, known=~moving)):
        op = int(nodes.op[0])
        if ops.ELEMENTWISE[op]:
            image[nodes.ids] = graph.repeat(op, *_operands(nodes, image, moving))
        elif op == ops.DOT:
            for alike in graph.in_batches(nodes.ids):  # kept apart, since a batch may be one matrix product
                left, right, owner = graph.operands(alike.ids)
                image[alike.ids] = graph.sums(image[left], image[right], np.bincount(owner))
        elif op in (ops.VECTOR, ops.CALL):
            for head in nodes.ids.tolist():
                results = _results(graph, head, Expr(graph, image[graph.vector(head).ids]))
                image[head + 1 : head + 1 + results.size] = results.ids
    return Expr(graph, image[expr.ids])


def _operands(nodes: Expr, image: Ids, moving: Mask) -> tuple[Ids, Ids]:
    """Return the left and right operands of a batch of scalar operations, arranged for one vectorised loop.

    `nodes` are nodes of the expression graph that all apply the same operation, such as addition. The graph is being
    copied into an order in which such a loop reads consecutive memory. `image[i]` is the id of node i's copy, and the
    results are two arrays of the ids of the operands' copies.

    `moving` marks the nodes whose values change between evaluations. If the operation is commutative and only one
    operand changes, the other is put on the left.
    """
    graph, a, b = nodes.graph, nodes.a.ids, nodes.b.ids
    if ops.COMMUTATIVE[nodes.op[0]]:
        swap = moving[a] & ~moving[b]
        a, b = np.where(swap, b, a), np.where(swap, a, b)
    return _with_constants_in_line(graph, image[a]), _with_constants_in_line(graph, image[b])


def _with_constants_in_line(graph: Graph, operands: Ids) -> Ids:
    """Copy the constant operands of a vectorised operation to consecutive memory, so that they are faster to read.

    `operands` holds the ids of nodes in the expression graph. It is changed in place, so that each constant's id is
    that of its copy, and is returned. No copies are made if the constants are all the same.
    """
    constant = Expr(graph, operands).known
    if constant.any() and np.ptp(operands[constant]):
        operands[constant] = graph.repeat_constants(operands[constant])
    return operands


def _results(graph: Graph, head: int, arguments: Expr) -> Expr:
    """Copy a matrix product or function call in the expression graph, with new arguments; return its outputs.

    `head` is the number of the node that stores the original operation. The copy is symbolic: nothing is evaluated.
    """
    if head in graph.matrices:
        return graph.product(graph.matrices[head], arguments)
    call = graph.calls[head]
    return graph.call(call.frame, arguments, call.results, call.pullback, call.gated)
