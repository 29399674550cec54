"""Numerical evaluation of the expression graph, by choosing and running the compiled routines that compute it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_latent.graph.expression import Expr, Floats, Graph
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.graph.matrices import LEAST_DENSITY
from pymc_latent.kernels.expression.matrices import MatrixProduct, TransposedProduct
from pymc_latent.kernels.expression.operations import (
    CALL,
    CHEAP,
    CONST,
    DOT,
    ELEMENTWISE,
    ROW,
    UNARY,
)
from pymc_latent.kernels.expression.tape import (
    CHUNK,
    CONSECUTIVE,
    DIRECT,
    GATHERED,
    REPEATED,
    DenseProduct,
    External,
    Tape,
)
from pymc_latent.kernels.runtime.frame import OK, Callback, Frame, Linker, Status
from pymc_latent.kernels.runtime.random import new_stream

_SHORTEST_REGULAR = 24  # the fewest nodes in a run of cheap operations for which SIMD pays
_SHORTEST_GATHERED = 8  # the fewest for costly operations, whose operands may have to be copied first
_MOST_SCHEDULES, _SMALL_GRAPH = 64, 100_000  # how many schedules a graph keeps, if it has at most this many nodes
_FEW_ROWS = 0.5  # the share of a product's rows up to which they are computed one by one
_DENSE_PRODUCTS = 64  # a run of sums with fewer products than this is not worth a matrix


def schedule(graph: Graph, ids: Ids) -> list[Frame]:
    """Return the compiled routines that, run in order, compute the nodes `ids` of the expression graph.

    `ids` must be sorted. Any operand that is not among them must already have its value in memory.
    """
    nodes = graph.nodes
    op = nodes.op[ids]
    rows, ids = ids[op == ROW], ids[ELEMENTWISE[op] | (op == DOT) | (op == CALL)]
    if rows.size:  # the first row of each matrix product stands for all its rows
        ids = np.union1d(ids, rows[np.diff(nodes.a[rows].astype(np.int64), prepend=-1) != 0])
    if not ids.size:
        return []
    runs = _runs(graph, ids)
    op, starts, stops, _, _ = runs.T
    products = nodes.b[stops - 1].astype(np.int64) - nodes.a[starts]
    frames: list[Frame] = []
    done = 0

    def flush(stop: int) -> None:
        if stop > done:
            arrays = {name: getattr(nodes, name) for name in ("a", "b", "left", "right")}
            frames.append(Tape(runs=runs[done:stop].astype(np.uint32), stage=np.zeros((2, CHUNK)), **arrays))

    for k in np.flatnonzero((op == CALL) | (op == ROW) | ((op == DOT) & (products >= _DENSE_PRODUCTS))).tolist():
        if op[k] == ROW:
            special: Frame | None = _product(graph, int(nodes.a[starts[k]]), rows)
        else:
            special = _external(graph, starts[k]) if op[k] == CALL else _dense(graph, starts[k], stops[k])
        if special is not None:
            flush(k)
            frames.append(special)
            done = k + 1
    flush(len(runs))
    return frames


def _runs(graph: Graph, ids: Ids) -> Ids:
    """Group the scalar operations of an expression graph into runs that one vectorised loop can evaluate.

    `ids` are the sorted indices of the operations' nodes. A run's nodes are consecutive, were created by one array
    operation, and read their operands from memory in the same pattern.

    The result has one row for each run, in the format of the interpreter's table `Tape.runs`: the operation code, the
    start index, the stop index, and the memory access pattern of each of the two operands.
    """
    nodes = graph.nodes
    apart = (np.diff(ids) != 1) | (np.diff(graph.batch[ids]) != 0)
    strides = [np.diff(Expr(graph, operand[ids]).ids) for operand in (nodes.a, nodes.b)]
    stretch = _regular_stretches(strides, ~apart & CHEAP[nodes.op[ids[1:]]])
    first = np.flatnonzero(np.append(True, apart | (np.diff(stretch) != 0)))
    last = np.append(first[1:], ids.size) - 1
    op = nodes.op[ids[first]]
    staged = np.where(CHEAP[op], stretch[first] > 0, ELEMENTWISE[op] & (last - first + 1 >= _SHORTEST_GATHERED))
    a_place, b_place = (np.where(staged, _places(stride, first, last), DIRECT) for stride in strides)
    # A unary operation does not read its second operand, so that is not gathered again.
    b_place[staged & UNARY[op]] = CONSECUTIVE
    return np.column_stack([op, ids[first], ids[last] + 1, a_place, b_place])


def _throughout(holds: Mask, first: Ids, last: Ids) -> Mask:
    """Return, for each range k, whether `holds[first[k]:last[k]]` is all true.

    This tests whether a run of scalar operations can be evaluated by one vectorised loop. For example, `holds[i]` may
    say that operations i and i + 1 read their operands from adjacent addresses.
    """
    failures = np.append(0, np.cumsum(~holds))
    return failures[last] == failures[first]


def _places(stride: Ids, first: Ids, last: Ids) -> Ids:
    """Classify an operand's memory access pattern in each of several loops, so that the loops can be vectorised.

    The result is CONSECUTIVE for a loop that reads adjacent addresses, REPEATED for one that reads a single address
    throughout, and GATHERED for any other. `stride` holds the differences between the operand's successive addresses,
    and loop k covers the positions first[k] to last[k].
    """
    otherwise = np.where(_throughout(stride == 0, first, last), REPEATED, GATHERED)
    return np.where(_throughout(stride == 1, first, last), CONSECUTIVE, otherwise)


def _regular_stretches(strides: list[Ids], usable: Mask) -> Ids:
    """Find the long stretches of expression-graph nodes whose operands are laid out regularly enough for SIMD.

    In such a stretch each operand has a fixed stride in memory of 0 or 1. `usable` marks the pairs of neighbouring
    nodes that may share a stretch. Returns a label for each node: a positive number for its stretch, or zero if it is
    in none.
    """
    label, (a, b) = np.zeros(usable.size + 1, np.int64), strides
    if usable.size >= _SHORTEST_REGULAR:
        usable = usable & ((a == 0) | (a == 1)) & ((b == 0) | (b == 1))
        edges = np.flatnonzero(np.diff(np.where(usable, 1 + a + 2 * b, 0), prepend=0, append=0))
        for k in np.flatnonzero(np.diff(edges) >= _SHORTEST_REGULAR):
            if usable[edges[k]]:
                label[edges[k] : edges[k + 1] + 1] = k + 1
    return label


def _external(graph: Graph, head: int) -> Frame:
    """Return the compiled routine that evaluates a function call in the expression graph, at node number `head`.

    It gathers the arguments, runs the function, such as a Kalman filter, and stores the results in the graph's memory.
    """
    call = graph.calls[head]
    return External(
        body=[call.frame],
        arguments=graph.vector(head).ids.astype(np.uint32),
        results=np.arange(head + 1, head + 1 + call.results, dtype=np.uint32),
        inputs=call.frame.inputs,
        outputs=call.frame.outputs,
    )


def _product(graph: Graph, head: int, needed: Ids) -> Frame:
    """Return the compiled routine for the product of a constant matrix and a vector, at graph node `head`.

    `needed` lists the graph nodes whose values are wanted. If they cover few of the matrix's rows, the routine may
    compute only those rows.
    """
    matrix, start, columns = graph.matrices[head], head + 1, graph.vector(head).ids.astype(np.uint32)
    if not matrix.flags.c_contiguous:
        return TransposedProduct(matrix=matrix.T, columns=columns, start=start, vector=_stage(columns))
    rows = needed[slice(*np.searchsorted(needed, [start, start + len(matrix)]))] - start
    return MatrixProduct(
        matrix=matrix,
        columns=columns,
        rows=rows[: 0 if rows.size > _FEW_ROWS * len(matrix) else None].astype(np.uint32),
        start=start,
        vector=np.zeros(matrix.shape[1]),
    )


def _dense(graph: Graph, start: int, stop: int) -> Frame | None:
    """Return a compiled routine that evaluates several dot products at once, as one matrix-vector product.

    The dot products are the nodes numbered `start` to `stop` - 1 in the expression graph. The result is None unless
    their coefficients are constants that form a mostly dense matrix.
    """
    left, right, row = graph.operands(np.arange(start, stop))
    columns, column = np.unique(right, return_inverse=True)
    if (graph.nodes.op[left] != CONST).any() or left.size < LEAST_DENSITY * ((stop - start) * columns.size):
        return None
    matrix = np.zeros((stop - start, columns.size))
    np.add.at(matrix, (row, column), graph.nodes.value[left])
    tall = len(matrix) > columns.size
    matrix = np.ascontiguousarray(matrix.T if tall else matrix)
    matrix.flags.writeable = False
    return DenseProduct(
        matrix=matrix, tall=tall, columns=columns.astype(np.uint32), start=start, vector=_stage(columns)
    )


def _stage(nodes: Any) -> Floats:
    """Allocate a buffer in which a vector's entries can be copied side by side, for a matrix product.

    `nodes` holds the entries' positions in the array of all computed values. If those positions are already
    consecutive, no copy is needed and the buffer is empty.
    """
    return np.zeros(0 if (np.diff(nodes.astype(np.int64)) == 1).all() else nodes.size)


def python_calls(expr: Expr) -> list[str]:
    """Describe each operation in `expr` that has no compiled form and so is called through Python, for messages."""
    calls = {head: call.frame for head, call in expr.graph.calls.items() if isinstance(call.frame, Callback)}
    needed = np.intersect1d(list(calls), expr.graph.ancestors(expr)).tolist() if calls else []
    return list(dict.fromkeys(str(calls[head]) for head in needed))


class State:
    """A point in the model's parameter space, at which any expression of the graph can be evaluated.

    It holds a value for each input of the expression graph. By default these are the inputs' initial values.
    """

    def __init__(self, graph: Graph, memory: Floats | None = None) -> None:
        self.graph = graph
        self._memory = np.zeros(0) if memory is None else memory

    @property
    def memory(self) -> Floats:
        """Return the flat array that stores a numerical value for each node of the model's expression graph.

        If nodes have been added to the graph since the last access, the array is first extended with their initial
        values.
        """
        if self._memory.size < len(self.graph):
            self._memory = np.append(self._memory, self.graph.nodes.value[self._memory.size : len(self.graph)])
        return self._memory

    def copy(self) -> "State":
        return State(self.graph, self.memory.copy())

    def __getitem__(self, expr: Expr) -> Floats:
        """Return the stored values of an expression's nodes, without recomputing them."""
        return self.memory[expr.ids]

    def __setitem__(self, leaves: Expr, values: Any) -> None:
        self.memory[leaves.ids] = values

    def evaluate(self, expr: Expr) -> Floats:
        graph, key, linker = self.graph, expr.ids.tobytes(), Linker({"memory": self.memory})
        # Kernels have working arrays, so they are taken out while they run, where no other thread finds them.
        if (frames := graph.schedules.pop(key, None)) is None:
            frames = schedule(graph, graph.ancestors(expr))
        for frame in frames:
            if linker.link(frame)() != OK:
                raise linker.error or RuntimeError("A compiled operation failed.")
        if len(graph.schedules) >= _MOST_SCHEDULES:
            graph.schedules.clear()
        if len(graph) <= _SMALL_GRAPH:
            graph.schedules[key] = frames
        return self[expr]


class Runner:
    """A callable that evaluates some of a model's expressions, and runs compiled kernels, at given values.

    It is built once and then called at each posterior draw or other parameter value. A call assigns its argument to the
    expression-graph inputs `leaves`, computes the expressions `reads`, and runs the kernels `frames`, such as a Kalman
    filter. It returns a status code, which is `OK` unless a kernel failed. `state[expr]` then gives the value of a
    computed expression. Expressions created after the runner need `state.evaluate`.
    """

    def __init__(
        self, leaves: Expr, reads: Expr, frames: Sequence[Frame] = (), rng: np.random.Generator | None = None
    ) -> None:
        graph = leaves.graph
        self.state, self._leaves = State(graph), leaves
        self.stream = new_stream(rng or np.random.default_rng(0))
        self._frames = [*schedule(graph, graph.ancestors(reads)), *frames]
        self._link()

    def _link(self) -> None:
        self._linker = Linker({"memory": self.state.memory, "rng": self.stream})
        self._kernels = [self._linker.link(frame) for frame in self._frames]

    def __call__(self, values: Floats) -> Status:
        if self.state.memory is not self._linker.arrays["memory"]:  # the graph has grown
            self._link()
        self.state[self._leaves] = values
        for kernel in self._kernels:
            if (status := kernel()) != OK:
                if self._linker.error is not None:
                    raise self._linker.error
                return status
        return Status.OK
