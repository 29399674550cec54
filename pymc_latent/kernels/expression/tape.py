"""Kernels that evaluate the expression graph. `memory` is a chain's array of values, with one for each graph node."""

import numpy as np

from pymc_latent.kernels.expression.interpreter import apply_along, apply_to_nodes
from pymc_latent.kernels.expression.operations import DOT
from pymc_latent.kernels.runtime.frame import (
    OK,
    Calls,
    Frame,
    Index,
    Index2,
    Matrix,
    Vector,
    execute,
    inline,
    reduction,
    shared,
)

# How a run of nodes reads an operand: node by node (then both are), via a buffer, as a slice, or as one repeated value.
DIRECT, GATHERED, CONSECUTIVE, REPEATED = range(4)
CHUNK = 256  # the number of nodes whose operands are buffered at a time, so that they stay in cache


@reduction
def _sparse_dot(memory: Vector, left: Index, right: Index, start: np.uint64, stop: np.uint64) -> float:
    total = 0.0
    for e in range(start, stop):
        total += memory[left[e]] * memory[right[e]]
    return total


@reduction
def dot(x: Vector, y: Vector) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i] * y[i]
    return total


@reduction
def sum_of(x: Vector) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i]
    return total


@inline
def gather(memory: Vector, nodes: Index, out: Vector) -> None:
    for i in range(nodes.size):
        out[i] = memory[nodes[i]]


@inline
def values_of(memory: Vector, nodes: Index, stage: Vector) -> Vector:
    """Return the current values of some expressions as one contiguous array, for use in a vectorised loop.

    `memory` holds the value of every node of the expression graph, and `nodes` are the indices wanted. Their values are
    copied into the buffer `stage`. An empty `stage` means that the indices are consecutive, and a view of `memory` is
    returned instead.
    """
    if not stage.size:
        return memory[nodes[0] : nodes[0] + nodes.size]
    gather(memory, nodes, stage)
    return stage


@inline
def scatter(values: Vector, nodes: Index, memory: Vector) -> None:
    for i in range(nodes.size):
        memory[nodes[i]] = values[i]


@inline
def _operand(memory: Vector, nodes: Index, place: int, stage: Vector, staged: bool) -> Vector:
    """Return a contiguous array that begins with an operand's values, so that a loop over them can vectorise.

    `memory` holds the value of every node of the expression graph, `nodes` are the operand's indices in it, and `place`
    says how those indices are arranged. If they are CONSECUTIVE, the result is a view of `memory`. If they are
    arbitrary (GATHERED) or all the same (REPEATED), the values are copied into the buffer `stage`. `staged` says that
    the buffer already holds the repeated value.
    """
    if place == CONSECUTIVE:
        return memory[nodes[0] :]
    if place == GATHERED:
        gather(memory, nodes, stage)
    elif not staged:
        value = memory[nodes[0]]
        for k in range(nodes.size):
            stage[k] = value
    return stage


class Tape(Frame):
    """A compiled interpreter that evaluates a sequence of scalar operations from the model's expression graph.

    For speed it works in batches. A batch consists of consecutive graph nodes that apply the same operation and do not
    depend on each other, so it can be vectorised. Each row of `runs` describes one batch: the operation's code, the
    start and stop of its range of nodes, and two codes for how its first and second operands are fetched from memory.
    """

    runs: Index2
    a: Index
    b: Index
    left: Index
    right: Index
    stage: Matrix  # (2, CHUNK)
    memory: Vector = shared("memory")

    def run(self) -> int:
        memory, a, b, runs = self.memory, self.a, self.b, self.runs
        for k in range(len(runs)):
            op, start, stop, a_place, b_place = runs[k, 0], runs[k, 1], runs[k, 2], runs[k, 3], runs[k, 4]
            if op == DOT:
                for i in range(start, stop):
                    memory[i] = _sparse_dot(memory, self.left, self.right, np.uint64(a[i]), np.uint64(b[i]))
            elif a_place == DIRECT:
                apply_to_nodes(op, memory, a, b, start, stop)
            else:
                for first in range(start, stop, CHUNK):
                    last = min(first + CHUNK, stop)
                    x = _operand(memory, a[first:last], a_place, self.stage[0], first > start)
                    y = _operand(memory, b[first:last], b_place, self.stage[1], first > start)
                    apply_along(op, x, y, memory[first:last])
        return OK


class DenseProduct(Frame):
    """A compiled routine that multiplies a constant matrix by a vector, as in a linear predictor X β.

    It evaluates a run of consecutive dot products of the expression graph at once. `memory` holds the value of every
    node of that graph. The vector is read from the positions `columns`, and the product is written from position
    `start` on. The matrix is stored with its longer side contiguous, so it is transposed if `tall`.
    """

    matrix: Matrix
    tall: bool
    columns: Index
    start: int
    vector: Vector
    memory: Vector = shared("memory")

    def run(self) -> int:
        matrix, x = self.matrix, values_of(self.memory, self.columns, self.vector)
        if not self.tall:
            for i in range(len(matrix)):
                self.memory[self.start + i] = dot(matrix[i], x)
            return OK
        out = self.memory[self.start : self.start + matrix.shape[1]]
        for i in range(out.size):
            out[i] = 0.0
        for j in range(x.size):
            column, weight = matrix[j], x[j]
            for i in range(out.size):
                out[i] += weight * column[i]
        return OK


class External(Frame):
    """Kernel that evaluates a function of whole arrays, such as a matrix factorisation, within the expression graph.

    The graph represents the function by a CALL node. This kernel copies the arguments' values to `inputs`, runs the
    compiled steps `body`, and copies `outputs` back to the graph's result nodes.
    """

    body: Calls
    arguments: Index
    results: Index
    inputs: Vector
    outputs: Vector
    memory: Vector = shared("memory")

    def run(self) -> int:
        gather(self.memory, self.arguments, self.inputs)
        status = execute(self.body)
        scatter(self.outputs, self.results, self.memory)
        return status


class Copy(Frame):
    """Kernel that copies the values of the graph nodes `source` to the nodes `target`."""

    source: Index
    target: Index
    memory: Vector = shared("memory")

    def run(self) -> int:
        for i in range(self.source.size):
            self.memory[self.target[i]] = self.memory[self.source[i]]
        return OK
