"""Reverse-mode differentiation of expressions. Derivatives are new graph nodes, so they need no compilation.

The *adjoint* of a node is the derivative of Σ seeds · outputs with respect to that node. Nodes are visited from the
outputs down, and each passes its adjoint, times its partial derivatives, to its operands.
"""

from typing import NamedTuple

import numpy as np

from pymc_latent import limits
from pymc_latent.graph.errors import NoGradient
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Ids, Mask, grouped
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.kernels.runtime.frame import Callback


class _Shares(NamedTuple):
    """A list of chain-rule terms in the reverse-mode differentiation of the expression graph.

    Term e adds the product of `adjoint[e]` and `derivative[e]` to the gradient with respect to `node[e]`. All three
    arrays hold ids of graph nodes.
    """

    node: Ids
    adjoint: Ids
    derivative: Ids
    gated: Mask  # the contribution passed through a switch, so it is zero when its branch is not taken


class _AdjointSums:
    """An accumulator for reverse-mode differentiation, which sums the chain-rule contributions to each adjoint.

    The nodes of the expression graph are given in groups, and the adjoints of a group are summed together.
    """

    def __init__(self, graph: Graph, groups: list[Expr]) -> None:
        self.graph, self._groups = graph, groups
        self._group, self._position = np.full(len(graph), -1), np.zeros(len(graph), np.int64)
        for k, nodes in enumerate(groups):
            self._group[nodes.ids], self._position[nodes.ids] = k, np.arange(nodes.size)
        self._shares: list[list[_Shares]] = [[] for _ in groups]

    def wanted(self, nodes: Expr) -> Mask:
        return self._group[nodes.ids] >= 0

    def add(self, nodes: Expr, adjoint: Expr, derivative: Expr | float, gated: Mask | bool = False) -> None:
        """Add the chain-rule contribution `adjoint * derivative` to the adjoint of each of the graph nodes `nodes`.

        `gated` marks the contributions that came through a switch. For these an adjoint of zero gives exactly zero,
        since a branch that is not taken may have a derivative of NaN.
        """
        slope, gated = self.graph(derivative).broadcast(nodes.shape), np.broadcast_to(gated, nodes.shape)
        live = self.wanted(nodes) & (adjoint.ids != ZERO) & (slope.ids != ZERO)
        if (risky := live & gated & ~(slope.known & np.isfinite(slope.value))).any():
            adjoint = adjoint.replaced(risky, adjoint[risky].apply(ops.WHEN, adjoint[risky] * slope[risky]))
            slope = slope.replaced(risky, self.graph(1.0))
        at = np.flatnonzero(live)
        for some in grouped(at, self._group[nodes.ids[at]]):
            shares = _Shares(nodes.ids[some], adjoint.ids[some], slope.ids[some], gated[some])
            self._shares[self._group[shares.node[0]]].append(shares)

    def total(self, k: int) -> tuple[Expr, Mask]:
        """Return the adjoints of the k-th group of expression-graph nodes, in reverse-mode differentiation.

        A node's adjoint is the derivative of the output with respect to that node, and is the sum of the chain-rule
        contributions collected so far. The first result holds the adjoints, as expressions. The second is a mask of the
        nodes whose contributions all came through a branch of a conditional (`switch`), and so vanish when that branch
        is not taken.
        """
        graph, size, parts = self.graph, self._groups[k].size, self._shares[k]
        if not parts:
            return Expr(graph, np.full(size, ZERO)), np.zeros(size, bool)
        node, adjoint, derivative, gated = map(np.concatenate, zip(*parts, strict=True))
        position = self._position[node]
        total = graph.dot(Expr(graph, adjoint), Expr(graph, derivative), position, size)
        return total, np.bincount(position, ~gated, size) == 0


def gradient(outputs: Expr, leaves: Expr, seeds: Expr | float = 1.0) -> Expr:
    """Differentiate symbolically the weighted sum Σ seeds · outputs with respect to the inputs `leaves`.

    `leaves` is a vector of distinct input nodes of the expression graph, such as a variable's entries, and the result
    has an expression for each. The weights `seeds` are treated as constants. Raises `NoGradient` if an operation has no
    derivative, or if the graph is too large to differentiate.
    """
    graph = outputs.graph
    moving = graph.descendants(leaves)
    levels = graph.in_levels(graph.ancestors(outputs, known=~moving))
    groups = [leaves, *(nodes for nodes in levels if nodes.op[0] not in (ops.LEAF, ops.VECTOR, ops.CALL))]
    if not limits.GROUPS.allows(len(groups)):
        raise NoGradient(f"computing its density is over {limits.GROUPS}")
    adjoints = _AdjointSums(graph, groups)
    adjoints.add(outputs.ravel(), graph(seeds).broadcast(outputs.shape).ravel(), 1.0)
    for k in range(len(groups) - 1, 0, -1):
        adjoint, gated = adjoints.total(k)
        if (live := adjoint.ids != ZERO).any():
            op = groups[k].op[0]
            rule = _through_sums if op == ops.DOT else _through_elementwise if ops.ELEMENTWISE[op] else _through_kernels
            rule(adjoints, groups[k][live], adjoint[live], gated[live])
    of_leaves, _ = adjoints.total(0)
    return of_leaves


def _through_elementwise(adjoints: _AdjointSums, nodes: Expr, adjoint: Expr, gated: Mask) -> None:
    op = int(nodes.op[0])
    operation = ops.TABLE[op]
    if operation.derivative is None:
        raise NoGradient(f"its density uses {operation.name}, which has no compiled derivative")
    value = nodes
    if op == ops.LOG_ADD_EXP:  # between two impossible terms the slopes are zero, and not exp(∞ - ∞)
        may_vanish = ~((nodes.a.known & np.isfinite(nodes.a.value)) | (nodes.b.known & np.isfinite(nodes.b.value)))
        value = nodes.replaced(may_vanish, nodes[may_vanish].apply(ops.MAX, np.finfo(float).min))
    derivatives = operation.derivative(nodes.a, nodes.b, value)
    in_a, in_b = derivatives if isinstance(derivatives, tuple) else (derivatives, 0.0)
    if op == ops.SQRT and nodes.a.exponential.any():  # which may underflow to zero, where its own slope is zero
        in_a = nodes.graph(0.5).apply(ops.RATIO, nodes)
    adjoints.add(nodes.a, adjoint, in_a, gated)
    if op == ops.WHEN:
        adjoint, in_b = nodes.a.apply(ops.WHEN, adjoint), 1.0
    adjoints.add(nodes.b, adjoint, in_b, gated | (op == ops.WHEN))


def _through_sums(adjoints: _AdjointSums, nodes: Expr, adjoint: Expr, gated: Mask) -> None:
    graph = nodes.graph
    left, right, owner = graph.operands(nodes.ids)
    squared = left == right
    share = adjoint[owner].replaced(squared, (adjoint * 2.0)[owner[squared]]) if squared.any() else adjoint[owner]
    adjoints.add(Expr(graph, right), share, Expr(graph, left), gated[owner])
    adjoints.add(Expr(graph, left[~squared]), share[~squared], Expr(graph, right[~squared]), gated[owner[~squared]])


def _through_kernels(adjoints: _AdjointSums, nodes: Expr, adjoint: Expr, gated: Mask) -> None:
    """Backpropagate adjoints through products with constant matrices and through calls of compiled routines.

    `nodes` are the results, and `adjoint` their adjoints. Raises `NoGradient` if a routine has no derivative.
    """
    graph = nodes.graph
    for head in np.unique(nodes.a.ids).tolist():
        own, arguments = nodes.a.ids == head, graph.vector(head)
        count = len(graph.matrices[head]) if head in graph.matrices else graph.calls[head].results
        whole = Expr(graph, np.full(count, ZERO)).replaced(nodes.ids[own] - head - 1, adjoint[own])
        if head in graph.matrices:
            shares = graph.product(graph.matrices[head].T, whole)
        elif pullback := graph.calls[head].pullback:
            shares = pullback(arguments, Expr(graph, head + 1 + np.arange(count)), whole)
        elif isinstance(frame := graph.calls[head].frame, Callback):
            raise NoGradient(f"its density calls {frame}")
        else:
            raise NoGradient(f"its density calls {type(frame).__name__}, which has no compiled derivative")
        branches = head in graph.calls and graph.calls[head].gated
        adjoints.add(arguments, shares, 1.0, branches or bool(gated[own].all()))
