"""Evaluates scalar expressions. Node i holds `op[i](memory[a[i]], memory[b[i]])`, with a[i], b[i] < i."""

import math

import numpy as np

from pymc_latent.kernels.frame import (
    OK,
    Calls,
    Frame,
    Index,
    Index2,
    Matrix,
    Vector,
    Whole,
    execute,
    inline,
    reduction,
    routine,
    shared,
)
from pymc_latent.kernels.lanes import LANES, add, divide, load, multiply, repeat, store, subtract
from pymc_latent.kernels.special import erfcx, exp, log, log_ndtr, square

# A DOT sums memory[left[e]] * memory[right[e]] over the edges a[i] <= e < b[i]. A CALL has its arguments
# as edges, and its results in the OUTPUT nodes that follow it. A unary node has b[i] == a[i].
LEAF, CONST, DOT, CALL, OUTPUT = range(5)
ADD, MUL, MAX, EQ, SUB, DIV, POW, LT, LE, WHEN, RATIO, PIVOT = range(5, 17)
EXP, LOG, SQRT, VARIANCE, ABS, SIGN, LOG1P, EXPM1, SIGMOID, SOFTPLUS, TANH = range(17, 28)
SIN, COS, ARCTAN, FLOOR, GAMMALN, ERF, ERFC, ERFCX, LOG_NDTR = range(28, 37)

ZERO, ONE = 0, 1  # the first two nodes of every graph
PIVOT_TOLERANCE = 1e-12


@routine
def apply(op: Whole, x: float, y: float) -> float:
    """The meaning of each operation."""
    if op == ADD:
        return x + y
    if op == MUL:
        return x * y
    if op == MAX:
        return x if x > y or x != x else y
    if op == EQ:
        return 1.0 if x == y else 0.0
    if op == SUB:
        return x - y
    if op == DIV:
        return x / y
    if op == POW:
        return x**y
    if op == LT:
        return 1.0 if x < y else 0.0
    if op == LE:
        return 1.0 if x <= y else 0.0
    if op == WHEN:
        return y if x != 0 else 0.0
    if op == RATIO:
        return x / y if y != 0 else 0.0
    if op == PIVOT:  # what elimination leaves of a variance y: zero if only round-off, NaN if negative
        return 0.0 if abs(x) <= PIVOT_TOLERANCE * y else (x if x > 0 else math.nan)
    if op == EXP:
        return math.exp(x)
    if op == LOG:
        return math.log(x)
    if op == SQRT:
        return math.sqrt(x)
    if op == VARIANCE:  # of a standard deviation, which must be positive
        return x * x if x > 0 else math.nan
    if op == ABS:
        return abs(x)
    if op == SIGN:
        return math.copysign(1.0, x) if abs(x) > 0 else x
    if op == LOG1P:
        return math.log1p(x)
    if op == EXPM1:
        return math.expm1(x)
    if op == SIGMOID:
        return 1 / (1 + math.exp(-x))
    if op == SOFTPLUS:
        return (x if x > 0 else 0.0) + math.log1p(math.exp(-abs(x)))
    if op == TANH:
        return math.tanh(x)
    if op == SIN:
        return math.sin(x)
    if op == COS:
        return math.cos(x)
    if op == ARCTAN:
        return math.atan(x)
    if op == FLOOR:
        return np.floor(x)
    if op == GAMMALN:
        return math.lgamma(x)
    if op == ERF:
        return math.erf(x)
    if op == ERFC:
        return math.erfc(x)
    if op == ERFCX:
        return erfcx(x)
    return log_ndtr(x)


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


@inline
def gather(memory: Vector, nodes: Index, out: Vector) -> None:
    for i in range(nodes.size):
        out[i] = memory[nodes[i]]


@inline
def scatter(values: Vector, nodes: Index, memory: Vector) -> None:
    for i in range(nodes.size):
        memory[nodes[i]] = values[i]


@inline
def _operand(t: "Tape", nodes: Index, start: Whole, spare: int) -> tuple[Vector, Whole, int]:
    """Where the packs of a regular operand lie: the array, the first position and the distance between them."""
    if nodes[start + 1] != nodes[start]:
        return t.memory, np.int64(nodes[start]), LANES
    store(t.repeated, spare, repeat(t.memory[nodes[start]]))
    return t.repeated, spare, 0


class Tape(Frame):
    """Evaluate runs of nodes, each a row (op, start, stop, regular). No node of a run reads another of it.

    In a regular run of arithmetic, each operand is one node or consecutive nodes, so whole lanes are used.
    """

    runs: Index2
    a: Index
    b: Index
    left: Index
    right: Index
    repeated: Vector  # (2 LANES,)
    memory: Vector = shared("memory")

    def run(self) -> int:
        memory, a, b = self.memory, self.a, self.b
        for k in range(len(self.runs)):
            op, start, stop = (
                np.int64(self.runs[k, 0]),
                np.uint64(self.runs[k, 1]),
                np.uint64(self.runs[k, 2]),
            )
            if self.runs[k, 3]:
                at = np.int64(start)
                (x, x_at, x_step), (y, y_at, y_step) = _operand(self, a, at, 0), _operand(self, b, at, LANES)
                while at + LANES <= np.int64(stop):
                    first, second = load(x, x_at), load(y, y_at)
                    if op == MUL:
                        store(memory, at, multiply(first, second))
                    elif op == ADD:
                        store(memory, at, add(first, second))
                    elif op == SUB:
                        store(memory, at, subtract(first, second))
                    else:
                        store(memory, at, divide(first, second))
                    at, x_at, y_at = at + LANES, x_at + x_step, y_at + y_step
                start = np.uint64(at)
            if op == MUL:
                for i in range(start, stop):
                    memory[i] = memory[a[i]] * memory[b[i]]
            elif op == ADD:
                for i in range(start, stop):
                    memory[i] = memory[a[i]] + memory[b[i]]
            elif op == SUB:
                for i in range(start, stop):
                    memory[i] = memory[a[i]] - memory[b[i]]
            elif op == DIV:
                for i in range(start, stop):
                    memory[i] = memory[a[i]] / memory[b[i]]
            elif op == VARIANCE:
                for i in range(start, stop):
                    memory[i] = square(memory[a[i]]) if memory[a[i]] > 0 else math.nan
            elif op == DOT:
                for i in range(start, stop):
                    memory[i] = _sparse_dot(memory, self.left, self.right, np.uint64(a[i]), np.uint64(b[i]))
            elif stop - start >= 8 and (op == EXP or op == LOG):
                out = memory[start:stop]
                gather(memory, a[start:stop], out)
                if op == EXP:
                    for j in range(out.size):
                        out[j] = exp(out[j])
                else:
                    for j in range(out.size):
                        out[j] = log(out[j])
            else:
                for i in range(start, stop):
                    memory[i] = apply(op, memory[a[i]], memory[b[i]])
        return OK


class DenseProduct(Frame):
    """A run of DOT nodes that is a constant matrix times a vector of nodes.

    The matrix is stored with its longer side contiguous: as (columns, rows) if `tall`.
    """

    matrix: Matrix
    tall: bool
    columns: Index
    start: int
    vector: Vector
    memory: Vector = shared("memory")

    def run(self) -> int:
        matrix, x = self.matrix, self.vector
        gather(self.memory, self.columns, x)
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
    """Evaluate a CALL node: fill `inputs`, run the body, and store `outputs`."""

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
    """Copy the values of some nodes to others."""

    source: Index
    target: Index
    memory: Vector = shared("memory")

    def run(self) -> int:
        for i in range(self.source.size):
            self.memory[self.target[i]] = self.memory[self.source[i]]
        return OK
