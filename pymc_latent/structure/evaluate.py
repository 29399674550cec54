"""Turns a set of nodes into the kernels that compute them."""

from typing import Any

import numpy as np

from pymc_latent.kernels.frame import OK, Callback, Frame, Linker
from pymc_latent.kernels.tape import CALL, CONST, DOT, OUTPUT, DenseProduct, External, Tape
from pymc_latent.structure.graph import Expr, Floats, Graph, Ids

_DENSE_PRODUCTS = 64  # a run of sums with fewer products than this is not worth a matrix


def schedule(graph: Graph, ids: Ids) -> list[Frame]:
    """Kernels that compute these nodes, given in order, from nodes that are already in memory."""
    nodes = graph.nodes
    ids = ids[(nodes.op[ids] > CONST) & (nodes.op[ids] != OUTPUT)]
    if not ids.size:
        return []
    batch = np.searchsorted(graph.batches, ids, side="right")
    cuts = np.flatnonzero((np.diff(ids) != 1) | (np.diff(batch) != 0)) + 1
    starts, stops = ids[np.r_[0, cuts]], ids[np.r_[cuts - 1, -1]] + 1
    runs = np.column_stack([nodes.op[starts], starts, stops]).astype(np.uint32)
    products = nodes.b[stops - 1].astype(np.int64) - nodes.a[starts]
    frames: list[Frame] = []
    done = 0

    def flush(stop: int) -> None:
        if stop > done:
            frames.append(
                Tape(runs=runs[done:stop], a=nodes.a, b=nodes.b, left=nodes.left, right=nodes.right)
            )

    for k in np.flatnonzero((runs[:, 0] == CALL) | ((runs[:, 0] == DOT) & (products >= _DENSE_PRODUCTS))):
        special = _external(graph, starts[k]) if runs[k, 0] == CALL else _dense(graph, starts[k], stops[k])
        if special is not None:
            flush(k)
            frames.append(special)
            done = k + 1
    flush(len(runs))
    return frames


def _external(graph: Graph, head: int) -> Frame:
    call = graph.calls[head]
    return External(
        body=[call.frame],
        arguments=graph.operands(np.array([head]))[0].astype(np.uint32),
        results=np.arange(head + 1, head + 1 + call.results, dtype=np.uint32),
        inputs=call.frame.inputs,
        outputs=call.frame.outputs,
    )


def _dense(graph: Graph, start: int, stop: int) -> Frame | None:
    left, right, row = graph.operands(np.arange(start, stop))
    columns, column = np.unique(right, return_inverse=True)
    if (graph.nodes.op[left] != CONST).any() or 3 * left.size < (stop - start) * columns.size:
        return None
    matrix = np.zeros((stop - start, columns.size))
    matrix[row, column] = graph.nodes.value[left]
    tall = len(matrix) > columns.size
    matrix = np.ascontiguousarray(matrix.T if tall else matrix)
    matrix.flags.writeable = False
    vector = np.zeros(columns.size)
    return DenseProduct(
        matrix=matrix, tall=tall, columns=columns.astype(np.uint32), start=start, vector=vector
    )


def calls_python(expr: Expr) -> bool:
    """Whether computing an expression needs an operation that has no compiled form."""
    heads = [head for head, call in expr.graph.calls.items() if isinstance(call.frame, Callback)]
    return bool(heads) and bool(np.isin(heads, expr.graph.ancestors(expr)).any())


class State:
    """Values of the leaves, from which any expression can be computed. Starts at their first values."""

    def __init__(self, graph: Graph, memory: Floats | None = None) -> None:
        self.graph = graph
        self._memory = np.zeros(0) if memory is None else memory

    @property
    def memory(self) -> Floats:
        """One number for each node that the graph has now."""
        if self._memory.size < len(self.graph):
            self._memory = np.r_[self._memory, self.graph.nodes.value[self._memory.size : len(self.graph)]]
        return self._memory

    def copy(self) -> "State":
        return State(self.graph, self.memory.copy())

    def __getitem__(self, expr: Expr) -> Floats:
        """The values that memory holds, without computing anything."""
        return self.memory[expr.ids]

    def __setitem__(self, leaves: Expr, values: Any) -> None:
        self.memory[leaves.ids] = values

    def evaluate(self, expr: Expr) -> Floats:
        linker = Linker({"memory": self.memory})
        for frame in schedule(self.graph, self.graph.ancestors(expr)):
            if linker.link(frame)() != OK:
                raise linker.error or RuntimeError("A compiled operation failed.")
        return self[expr]
