"""The draws of a graph's leaves, and the evaluation of expressions at each of them."""

import numpy as np

from pymc_latent.graph.evaluate import State, schedule
from pymc_latent.graph.expression import Expr, Floats, Graph
from pymc_latent.graph.indices import Ids, grouped
from pymc_latent.kernels.expression.operations import CALL, DOT, ELEMENTWISE, LEAF, OUTPUT, VECTOR
from pymc_latent.kernels.expression.rows import EachRow, LoadRow
from pymc_latent.kernels.runtime.frame import OK, Frame, Linker

_NO_TABLE = -1


class NodeDraws:
    """Tables of draws, with a column for each of some nodes of `graph`. They are read in place.

    A table with fewer rows than an evaluation is repeated, so posterior draws serve several futures each.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._tables: list[Floats] = []
        self._table_of = self._column_of = np.zeros(0, np.int64)  # by node
        self._kept = np.zeros(0, np.int64)  # nodes that have draws although they are no leaves

    def add(self, nodes: Ids, draws: Floats) -> None:
        """Store the `draws` (rows, k) of the `nodes` (k,), in place of any that they have."""
        self._fit_graph()
        if (self._table_of[nodes] != _NO_TABLE).any():  # what was computed from their old draws no longer holds
            self._kept = self._kept[:0]
        self._table_of[nodes], self._column_of[nodes] = len(self._tables), np.arange(nodes.size)
        self._tables.append(draws)

    def keep_calls(self, expr: Expr, unknown: Expr, count: int) -> None:
        """Evaluate now the calls, such as loops over the data, on which `expr` depends but which `unknown` cannot move.

        Later evaluations then read their results, and do not run them again.
        """
        nodes = Expr(self.graph, self.graph.ancestors(expr))
        self._keep(nodes.ids[(nodes.op == OUTPUT) & ~self.graph.descendants(unknown)[nodes.ids]], count)

    def keep_states(self, expr: Expr, drawn: Expr, unknown: Expr, count: int) -> None:
        """Evaluate now the results of the leaves `drawn` that `expr` combines with the leaves `unknown`.

        Such a result, as the level is in a model of differences, may rest on all earlier steps.
        """
        graph = self.graph
        waiting = graph.descendants(unknown)
        ready = np.unique(self._operands(graph.ancestors(expr, known=~waiting)))
        ready = ready[graph.descendants(drawn)[ready] & ~waiting[ready] & ELEMENTWISE[graph.nodes.op[ready]]]
        self._keep(ready, count)

    def evaluate(self, expr: Expr, count: int, others: Floats | None = None) -> Floats:
        """Return the values (count, *expr.shape) of `expr` at the first `count` draws.

        Leaves without draws are NaN. If the table `others` is given, they take its columns in turn.
        """
        self._fit_graph()
        graph, memory = self.graph, State(self.graph).memory
        is_kept = np.zeros(len(graph), bool)
        is_kept[self._kept] = True
        nodes = graph.ancestors(expr, known=is_kept)
        inputs = nodes[graph.nodes.op[nodes] == LEAF]
        if self._kept.size:
            read = np.append(self._operands(nodes), expr.ids)
            inputs = np.append(inputs, np.unique(read[is_kept[read]]))
        drawn = self._table_of[inputs] != _NO_TABLE
        loads = [self._load(same) for same in grouped(inputs[drawn], self._table_of[inputs[drawn]]) if same.size]
        memory[inputs[~drawn]] = np.nan
        if others is not None:
            loads.append(_loader(others, np.arange((~drawn).sum()) % others.shape[1], inputs[~drawn]))
        results = np.empty((count, expr.size))
        loop = EachRow(
            body=[*loads, *schedule(graph, nodes)], wanted=expr.ids.ravel().astype(np.uint32), results=results
        )
        linker = Linker({"memory": memory, "row": np.zeros(1)})
        if linker.link(loop)() != OK:
            raise linker.error or RuntimeError("A compiled operation failed.")
        return results.reshape(count, *expr.shape)

    def _keep(self, nodes: Ids, count: int) -> None:
        if (nodes := np.setdiff1d(nodes, self._kept)).size:
            draws = self.evaluate(Expr(self.graph, nodes), count)
            self._table_of[nodes] = _NO_TABLE
            self.add(nodes, draws)
            self._kept = np.append(self._kept, nodes)

    def _operands(self, ids: Ids) -> Ids:
        """Return the nodes that the nodes `ids` read directly."""
        nodes = Expr(self.graph, ids)
        left, right, _ = self.graph.operands(ids[np.isin(nodes.op, (DOT, CALL, VECTOR))])
        plain = nodes[ELEMENTWISE[nodes.op]]
        return np.concatenate([left, right, plain.a.ids, plain.b.ids])

    def _load(self, nodes: Ids) -> Frame:
        """Return the kernel that loads some nodes of one table."""
        table, columns = self._tables[self._table_of[nodes[0]]], self._column_of[nodes]
        if table.dtype != np.float64 or not table.flags.c_contiguous:  # the whole table would be converted
            table, columns = np.ascontiguousarray(table[:, columns], np.float64), np.arange(columns.size)
        return _loader(table, columns, nodes)

    def _fit_graph(self) -> None:
        if new := len(self.graph) - self._table_of.size:
            self._table_of = np.append(self._table_of, np.full(new, _NO_TABLE))
            self._column_of = np.append(self._column_of, np.zeros(new, np.int64))


def _loader(table: Floats, columns: Ids, nodes: Ids) -> Frame:
    return LoadRow(table=table, columns=columns.astype(np.uint32), leaves=nodes.astype(np.uint32))
