"""Turns a set of nodes into the kernels that compute them."""

from typing import Any

import numpy as np

from pymc_latent.kernels.frame import OK, Callback, Frame, Linker
from pymc_latent.kernels.lanes import LANES
from pymc_latent.kernels.tape import (
    ADD,
    CALL,
    CONST,
    DIV,
    DOT,
    MUL,
    OUTPUT,
    SUB,
    DenseProduct,
    External,
    Tape,
)
from pymc_latent.structure.graph import Expr, Floats, Graph, Ids, Mask

_SHORTEST_REGULAR = 16  # nodes in a run that is worth vector instructions
_DENSE_PRODUCTS = 64  # a run of sums with fewer products than this is not worth a matrix


def schedule(graph: Graph, ids: Ids) -> list[Frame]:
    """Kernels that compute these nodes, given in order, from nodes that are already in memory."""
    nodes = graph.nodes
    ids = ids[(nodes.op[ids] > CONST) & (nodes.op[ids] != OUTPUT)]
    if not ids.size:
        return []
    batch = np.searchsorted(graph.batches, ids, side="right")
    cut = (np.diff(ids) != 1) | (np.diff(batch) != 0)
    regular = _regular(graph, ids, cut)
    cuts = np.flatnonzero(cut | (np.diff(regular) != 0)) + 1
    starts, stops = ids[np.r_[0, cuts]], ids[np.r_[cuts - 1, -1]] + 1
    runs = np.column_stack([nodes.op[starts], starts, stops, regular[np.r_[0, cuts]] > 0]).astype(np.uint32)
    products = nodes.b[stops - 1].astype(np.int64) - nodes.a[starts]
    frames: list[Frame] = []
    done = 0

    def flush(stop: int) -> None:
        if stop > done:
            arrays = {name: getattr(nodes, name) for name in ("a", "b", "left", "right")}
            frames.append(Tape(runs=runs[done:stop], repeated=np.zeros(2 * LANES), **arrays))

    for k in np.flatnonzero((runs[:, 0] == CALL) | ((runs[:, 0] == DOT) & (products >= _DENSE_PRODUCTS))).tolist():
        special = _external(graph, starts[k]) if runs[k, 0] == CALL else _dense(graph, starts[k], stops[k])
        if special is not None:
            flush(k)
            frames.append(special)
            done = k + 1
    flush(len(runs))
    return frames


def _regular(graph: Graph, ids: Ids, cut: Mask) -> Ids:
    """Number the long stretches of arithmetic in which each operand stays put or advances by one; else zero."""
    label = np.zeros(ids.size, np.int64)
    if ids.size > _SHORTEST_REGULAR:
        a, b, op = np.diff(graph.nodes.a[ids]), np.diff(graph.nodes.b[ids]), graph.nodes.op[ids[1:]]
        usable = ~cut & (a <= 1) & (b <= 1) & ((op == ADD) | (op == MUL) | (op == SUB) | (op == DIV))
        edges = np.flatnonzero(np.diff(np.where(usable, 1 + a + 2 * b, 0), prepend=0, append=0))
        for k in np.flatnonzero(np.diff(edges) >= _SHORTEST_REGULAR):
            label[edges[k] : edges[k + 1] + 1] = (k + 1) * usable[edges[k]]
    return label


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
    return DenseProduct(matrix=matrix, tall=tall, columns=columns.astype(np.uint32), start=start, vector=vector)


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
