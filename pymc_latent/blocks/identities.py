"""Decides whether an identity between expressions holds for every value of the leaves.

A rational function that is zero at a random point is zero everywhere (Schwartz 1980). That is not so for a comparison,
a table lookup or a sigmoid, each of which can be constant over a whole region. So here every node that is not algebraic
gets a random value of its own, and so does every leaf, be it continuous or discrete. An identity that still holds does
not rely on those values. One that needs a law such as exp(a) exp(b) = exp(a + b) is missed, at the cost of a shortcut.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats, Graph
from pymc_latent.kernels.expression import operations as ops

_RANGE = (0.25, 0.75)  # of the random values: none hides another, and 1 - x is positive
_RATIONAL: dict[int, Callable[[Floats, Floats], Floats]] = {
    ops.ADD: np.add,
    ops.SUB: np.subtract,
    ops.MUL: np.multiply,
    ops.DIV: np.divide,
    ops.VARIANCE: np.multiply,  # a unary node has its operand twice
    ops.RATIO: lambda x, y: np.where(y == 0, 0.0, x / y),
    ops.PIVOT: lambda left, variance: np.where(abs(left) <= ops.PIVOT_TOLERANCE * abs(variance), 0.0, left),
}
_COMPUTED = (*_RATIONAL, ops.SQRT, ops.WHEN, ops.DOT, ops.VECTOR, ops.ROW)


class GenericPoint(State):
    """A state with random values for the leaves, and for the nodes that are not algebraic.

    `root` is the sign that square roots take. An identity must hold for both, or √(x²) would pass for x.
    """

    def __init__(self, graph: Graph, root: float, rng: np.random.Generator) -> None:
        known = graph.nodes.op[: len(graph)] == ops.CONST
        super().__init__(graph, np.where(known, graph.nodes.value[: len(graph)], rng.uniform(*_RANGE, len(graph))))
        self._root, self._rng = root, rng
        self._is_true = rng.uniform(*_RANGE, len(graph))  # stands for each node's truth, as the condition of a WHEN

    def moved(self, leaves: Expr, values: Any) -> "GenericPoint":
        """A copy with other values for some leaves, and new random values for whatever depends on those."""
        other, same = GenericPoint(self.graph, self._root, self._rng), ~self.graph.descendants(leaves)
        other.memory[same], other._is_true[same] = self.memory[same], self._is_true[same]
        other[leaves] = values
        return other

    def evaluate(self, expr: Expr) -> Floats:
        graph = self.graph
        given = ~np.isin(graph.nodes.op[: len(graph)], _COMPUTED)
        with np.errstate(all="ignore"):
            for nodes in graph.in_levels(graph.ancestors(expr, known=given)):
                if (op := nodes.op[0]) != ops.VECTOR:
                    self[nodes] = self._compute(op, nodes)
        return self[expr]

    def _compute(self, op: int, nodes: Expr) -> Floats:
        graph, memory = self.graph, self.memory
        if op == ops.DOT:
            left, right, owner = graph.operands(nodes.ids)
            return np.bincount(owner, memory[left] * memory[right], nodes.size).astype(float)
        if op == ops.ROW:
            values, heads = np.zeros(nodes.size), nodes.a.ids
            for head in np.unique(heads).tolist():
                own = heads == head
                values[own] = graph.matrices[head][nodes.ids[own] - head - 1] @ self[graph.vector(head)]
            return values
        if op == ops.WHEN:
            return self._is_true[nodes.a.ids] * self[nodes.b]
        if op == ops.SQRT:
            return self._root * np.sqrt(abs(self[nodes.a]))
        return _RATIONAL[op](self[nodes.a], self[nodes.b])


def generic_points(graph: Graph) -> list[GenericPoint]:
    """Return the points at which an identity must hold. They serve the nodes that the graph has now."""
    rng = np.random.default_rng(0)
    return [GenericPoint(graph, root, rng) for root in (1.0, -1.0)]
