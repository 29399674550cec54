"""Repeats the arithmetic of one step of a loop for all times at once."""

import numpy as np

from pymc_latent.graph import stable
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression import operations as ops


class Replay:
    """Copies expressions of the graph `source` into the graph `target`, once for each of n times.

    Some nodes are first bound to their values at each time. If the two graphs are the same, whatever depends on none of
    those is shared by all times. Between the bound nodes and the results there must be no call of a kernel.
    """

    def __init__(self, source: Graph, target: Graph, n: int) -> None:
        self._source, self._target, self._n = source, target, n
        self._copies: dict[int, Ids] = {}

    def bind(self, nodes: Expr, values: Expr) -> None:
        """Let the k `nodes` take the `values` (k, n)."""
        self._copies.update(zip(nodes.ids.ravel().tolist(), values.ids.reshape(-1, self._n), strict=True))

    def __call__(self, expr: Expr) -> Expr:
        """Return the value of each entry of `expr` at each time, with time as a new last axis."""
        source, copied = self._source, np.fromiter(self._copies, np.int64)
        done = ~source.descendants(Expr(source, copied)) if source is self._target else np.zeros(len(source), bool)
        done[copied] = True
        for nodes in source.in_levels(source.ancestors(expr, known=done)):
            self.bind(nodes, self._copied(nodes))
        return self._of(expr.ids.ravel()).reshape((*expr.shape, self._n))

    def _of(self, ids: Ids) -> Expr:
        result = np.empty((ids.size, self._n), np.int64)
        for k, node in enumerate(ids.tolist()):
            result[k] = self._copies.get(node, node)
        return Expr(self._target, result)

    def _copied(self, nodes: Expr) -> Expr:
        """Return the copies (k, n) of k nodes that apply one operation to operands which have been copied."""
        op, n = int(nodes.op[0]), self._n
        if op == ops.CONST:
            return self._target(nodes.value[:, None]).broadcast((nodes.size, n))
        if op == ops.DOT:
            left, right, owner = self._source.operands(nodes.ids)
            return self._target.dot(self._of(left), self._of(right), owner[:, None] * n + np.arange(n), nodes.size * n)
        assert ops.ELEMENTWISE[op], ops.TABLE[op].name
        if op == ops.LOG and self._source is self._target:  # a sequence may turn out to hold exponentials
            return stable.log(self._of(nodes.a.ids))
        return self._of(nodes.a.ids).apply(op, self._of(nodes.b.ids))
