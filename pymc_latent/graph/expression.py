"""The expression graph, which holds a model's arithmetic as scalar nodes, and `Expr`, an array of those nodes.

With the data known, every tensor becomes an array of node numbers. Indexing, stacking and broadcasting then happen
once, while the graph is built, and cost nothing while sampling. Arithmetic on data alone is folded into constants,
equal expressions share one node, and dependence is known element by element.

A *leaf* is an input node, such as one element of a model variable. A chain's state is the values of the leaves.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_latent.graph.indices import Ids, Mask, distinct_pairs, grouped, ranges
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.graph import (
    EXPONENTIAL,
    KNOWN,
    NOBODY,
    NON_NEGATIVE,
    WANTED,
    Ancestors,
    Intern,
    Levels,
    Nodes,
    PropagateLabels,
)
from pymc_latent.kernels.expression.operations import CALL, CONST, DIV, DOT, LEAF, MUL, ONE, OUTPUT, ZERO

Floats = NDArray[np.float64]
Pullback = Callable[["Expr", "Expr", "Expr"], "Expr"]

_NO_IDS, _NO_VALUES = np.zeros(0, np.int64), np.zeros(0)
_SPARE_NODES = 4096  # extra room whenever the graph's arrays grow, so that small graphs grow only once
_MOST_ANSWERS, _SHORT_ANSWER = 512, 1000  # for so few nodes, starting the kernel takes longer than running it
_SHORT_SUM = 3  # sums of up to this many products become binary nodes, which are shared when equal


@dataclass(frozen=True)
class Call:
    """A call from the expression graph to an opaque compiled routine, such as a Kalman filter or a linear solve.

    `frame` is the routine with its arrays `inputs` and `outputs`, and `results` is its number of outputs. `pullback` is
    its reverse-mode derivative, if it has one: it takes the arguments, the results and the results' adjoints, each as a
    vector, and returns the arguments' adjoints. `gated` says that the routine has branches, so that an argument which
    it does not use may be NaN.
    """

    frame: Any
    results: int
    pullback: "Pullback | None" = None
    gated: bool = False


def _grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    larger = np.zeros(size, array.dtype)
    larger[: array.size] = array
    return larger


class Graph:
    """A model's arithmetic as a directed acyclic graph of scalar nodes, numbered in topological order.

    `nodes.value` holds the value of each constant, and a valid initial value for each leaf (input node).
    """

    def __init__(self) -> None:
        arrays = {name: np.zeros(0, np.uint32) for name in ("op", "a", "b", "traits", "left", "right")}
        self.nodes = Nodes(value=np.zeros(0), size=np.zeros(1, np.int64), **arrays)
        self.calls: dict[int, Call] = {}
        self.matrices: dict[int, Floats] = {}  # by the VECTOR node that each multiplies
        self.data: dict[Any, Expr] = {}  # what stands for each of PyTensor's shared variables that is no constant here
        self.batch = np.zeros(0, np.uint32)  # for each node, the first node created by the same array operation
        self.edges = 0
        self.schedules: dict[bytes, list[Any]] = {}  # the kernels that `State.evaluate` ran last, by expression
        self._table = np.zeros(1, np.uint32)
        self._answers: dict[tuple[int, bytes], Ids] = {}  # of `_intern`, which is asked the same again and again
        self.constant([0.0, 1.0])

    def __len__(self) -> int:
        return int(self.nodes.size[0])

    def __call__(self, value: "Expr | ArrayLike") -> "Expr":
        """Convert a number or an array to constant graph nodes. An `Expr` is returned unchanged."""
        return value if isinstance(value, Expr) else self.constant(value)

    def constant(self, values: ArrayLike) -> "Expr":
        values = np.asarray(values, dtype=np.float64)
        return Expr(self, self._intern(CONST, _NO_IDS, _NO_IDS, values.ravel()).reshape(values.shape))

    def leaves(self, values: ArrayLike) -> "Expr":
        """Create new input nodes (leaves) of the graph, with these initial values."""
        values = np.asarray(values, dtype=np.float64)
        ids = self._append(LEAF, values.size, 0, 0)
        self.nodes.value[ids] = values.ravel()
        return Expr(self, ids.reshape(values.shape))

    def apply(self, op: int, x: "Expr | ArrayLike", y: "Expr | ArrayLike | None" = None) -> "Expr":
        """Return the graph nodes for the elementwise operation op(x, y), or op(x), with NumPy's broadcasting."""
        a, b = self(x).ids, self(x if y is None else y).ids
        if a.shape != b.shape:
            a, b = np.broadcast_arrays(a, b)
        return Expr(self, self._intern(op, a.ravel(), b.ravel(), _NO_VALUES).reshape(a.shape))

    def call(
        self, frame: Any, arguments: "Expr", results: int, pullback: Pullback | None = None, gated: bool = False
    ) -> "Expr":
        """Add a call of the compiled routine `frame` on `arguments` to the graph, and return its outputs.

        `results` is the number of outputs. `pullback` and `gated` are as in `Call`.
        """
        head = int(self._append(CALL, 1, *self._add_edges(arguments.ids.ravel(), arguments.ids.ravel()))[0])
        self.calls[head] = Call(frame, results, pullback, gated)
        return Expr(self, self._append(OUTPUT, results, head, head))

    def product(self, matrix: Floats, vector: "Expr") -> "Expr":
        """Return the graph nodes for a constant matrix (n, k) times a vector (k,). The matrix stays one array.

        Each result counts as depending on the whole vector, even where the matrix has zeros.
        """
        if vector.known.all():
            return self.constant(matrix @ vector.value)
        head = int(self._append(ops.VECTOR, 1, *self._add_edges(np.full(vector.size, ONE), vector.ids))[0])
        self.matrices[head] = matrix
        return Expr(self, self._append(ops.ROW, len(matrix), head, head))

    def vector(self, head: int) -> "Expr":
        """Return the arguments of a matrix product or function call in the expression graph, as one symbolic vector.

        `head` is the number of the graph node that represents the operation. For a product A x with a constant matrix
        A, the result is x.
        """
        return Expr(self, self.nodes.right[self.nodes.a[head] : self.nodes.b[head]])

    def join(self, parts: Iterable["Expr"]) -> "Expr":
        """Flatten several expressions and concatenate them into one vector."""
        return Expr(self, np.concatenate([_NO_IDS, *(part.ids.ravel() for part in parts)]))

    def dot(self, x: "Expr", y: "Expr", group: Ids, size: int) -> "Expr":
        """Return `size` grouped dot products as graph nodes: out[g] = Σ x[e] y[e] over the e with group[e] == g."""
        if not x.size:
            return Expr(self, np.full(size, ZERO))
        left, right, group = self._collect(x.ravel(), y.ravel(), np.ravel(group), size)
        counts = np.bincount(group, minlength=size)
        starts = np.cumsum(counts) - counts
        out = np.zeros(size, np.int64)
        for k in range(counts[counts <= _SHORT_SUM].max(initial=0)):
            short = np.flatnonzero((k < counts) & (counts <= _SHORT_SUM))
            term = Expr(self, left[starts[short] + k]) * Expr(self, right[starts[short] + k])
            out[short] = (Expr(self, out[short]) + term if k else term).ids
        if (long := np.flatnonzero(counts > _SHORT_SUM)).size:
            edges, _ = ranges(starts[long], starts[long] + counts[long])
            out[long] = self.sums(left[edges], right[edges], counts[long])
            first, second = self.nodes.traits[left[edges]], self.nodes.traits[right[edges]]
            offsets = np.cumsum(counts[long]) - counts[long]
            signed = np.bitwise_and.reduceat(first & second, offsets) & NON_NEGATIVE == 0
            self.nodes.traits[out[long]] = np.where(signed, 0, np.bitwise_or.reduceat(first | second, offsets))
        return Expr(self, out)

    def _collect(self, x: "Expr", y: "Expr", group: Ids, size: int) -> tuple[Ids, Ids, Ids]:
        """Collect like terms in several symbolic sums of products, Σ x[e] y[e].

        `group[e]` says which sum product e belongs to. Products with a zero factor are dropped, and constant multiples
        of one expression within a sum are merged, so that 2 a + 3 a becomes 5 a. Return three arrays, sorted by sum:
        the expression-graph ids of the remaining left and right factors, and the sum that each product belongs to.
        """
        keep = (x.ids != ZERO) & (y.ids != ZERO)
        left, right, group = x.ids[keep], y.ids[keep], group[keep]
        swap = self.nodes.op[right] == CONST
        left, right = np.where(swap, right, left), np.where(swap, left, right)
        scaled = self.nodes.op[left] == CONST
        if scaled.any():
            factor, node = Expr(self, right[scaled]).split()
            multiples = distinct_pairs(group[scaled], node.ids)
            sums = np.bincount(multiples.inverse, factor * self.nodes.value[left[scaled]], multiples.first.size)
            kept = sums != 0
            group = np.concatenate([multiples.first[kept], group[~scaled]])
            left = np.concatenate([self.constant(sums[kept]).ids, left[~scaled]])
            right = np.concatenate([multiples.second[kept], right[~scaled]])
        order = np.argsort(group, kind="stable")
        return left[order], right[order], group[order]

    def operands(self, ids: Ids) -> tuple[Ids, Ids, Ids]:
        """Return the factors of each product in some dot products Σ left * right of the expression graph.

        `ids` holds the node numbers of the dot products. The result is three arrays with an entry for each product: the
        node of its left factor, the node of its right factor, and the position in `ids` of the sum that it belongs to.
        """
        edges, source = ranges(self.nodes.a[ids].astype(np.int64), self.nodes.b[ids].astype(np.int64))
        return self.nodes.left[edges].astype(np.int64), self.nodes.right[edges].astype(np.int64), source

    def propagate(self, sources: "Expr", labels: ArrayLike) -> Ids:
        """Find which group of the expressions `sources` each node of the expression graph depends on.

        `labels` gives each source's group as an integer, and the result has one such label for every node of the graph.
        It is `NOBODY` for a node that depends on no source, and `SEVERAL` for one that depends on more than one group.
        """
        label = np.full(len(self), NOBODY, np.int64)
        label[sources.ids] = labels
        PropagateLabels(graph=self.nodes, label=label, start=int(sources.ids.min(initial=len(self))))()
        return label

    def descendants(self, sources: "Expr") -> Mask:
        """Return a mask over the graph's current nodes that marks `sources` and every node that depends on them."""
        return self.propagate(sources, 0) != NOBODY

    def ancestors(self, roots: "Expr", known: Mask | None = None) -> Ids:
        """Return the numbers of `roots` and of all graph nodes needed to compute them, in topological order.

        Nodes marked as `known` are left out, and so are those that only known nodes need.
        """
        mark = np.zeros(len(self), np.uint32)
        mark[roots.ids] = WANTED
        if known is not None:
            mark[: known.size][known] = KNOWN
        Ancestors(graph=self.nodes, mark=mark)()
        return np.flatnonzero(mark == WANTED)

    def in_batches(self, ids: Ids) -> list["Expr"]:
        """Group nodes of the expression graph by the array operation that created them.

        `ids` holds the nodes' indices, in ascending order. The nodes of a group apply the same operation and do not
        depend on each other, so they can be processed together as one array.
        """
        return [Expr(self, group) for group in grouped(ids, self.batch[ids])]

    def in_levels(self, ids: Ids) -> list["Expr"]:
        """Split some nodes of the expression graph into batches that can each be evaluated as one array operation.

        `ids` holds the nodes' numbers, in ascending order. The nodes of a batch apply the same operation and have the
        same depth in the graph, so they do not depend on each other. Each batch comes after the batches that it depends
        on.
        """
        level = np.zeros(len(self), np.int64)
        Levels(graph=self.nodes, nodes=ids, level=level)()
        return [Expr(self, group) for group in grouped(ids, level[ids] * len(ops.TABLE) + self.nodes.op[ids])]

    def repeat(self, op: int, a: Ids, b: Ids) -> Ids:
        """Add the scalar operations op(a[i], b[i]) to the graph as new, consecutive nodes, and return their ids.

        Normally the graph reuses an equal node that already exists. Here it does not, so that the results lie next to
        each other in memory.
        """
        return self._append(op, a.size, a, b)

    def repeat_constants(self, ids: Ids) -> Ids:
        """Duplicate some constants of the computation graph side by side, so that a vectorised loop can read them.

        A node's number is also its position in memory. `ids` holds the constants' node numbers, and the result holds
        the consecutive numbers of their copies.
        """
        copies = self._append(CONST, ids.size, 0, 0)
        self.nodes.value[copies] = self.nodes.value[ids]
        return copies

    def sums(self, left: Ids, right: Ids, counts: Ids) -> Ids:
        """Add several dot products to the expression graph, and return the ids of the new nodes.

        `left` and `right` hold the ids of the operands, with the vectors of all the dot products laid end to end. Dot
        product i has the length `counts[i]`.
        """
        ends = self._add_edges(left, right)[0] + np.cumsum(counts)
        return self._append(DOT, counts.size, ends - counts, ends)

    def assume_non_negative(self, leaves: "Expr") -> None:
        """Declare that these input nodes are non-negative wherever the model's density is positive."""
        self.nodes.traits[leaves.ids] = NON_NEGATIVE

    def _reserve(self, count: int) -> None:
        """Grow the graph's arrays and hash table, if necessary, so that `count` more nodes fit."""
        if (needed := len(self) + count + 1) > self.nodes.op.size:
            for name in ("op", "a", "b", "value", "traits"):
                setattr(self.nodes, name, _grown(getattr(self.nodes, name), needed * 3 // 2 + _SPARE_NODES))
        if self.batch.size < self.nodes.op.size:
            self.batch = _grown(self.batch, self.nodes.op.size)
        self.batch[len(self) : needed] = len(self)
        if needed * 3 // 2 > self._table.size:
            self._table = np.zeros(2 ** (2 * (needed + _SPARE_NODES)).bit_length(), np.uint32)
            self._run_intern(CONST, _NO_IDS, _NO_IDS, _NO_VALUES, _NO_IDS)

    def _run_intern(self, op: int, a: Ids, b: Ids, values: Floats, out: Ids) -> None:
        Intern(graph=self.nodes, table=self._table, op=op, a=a, b=b, values=values, out=out)()

    def _intern(self, op: int, a: Ids, b: Ids, values: Floats) -> Ids:
        """Add scalar operations or constants to the expression graph, reusing equal nodes, and return their indices.

        Node i applies the operation `op` to the existing nodes a[i] and b[i], or else is the constant values[i]. Reuse
        means that a repeated subexpression is computed only once.
        """
        out = np.zeros(max(a.size, values.size), np.int64)
        key = (op, a.tobytes() + b.tobytes() + values.tobytes()) if out.size <= _SHORT_ANSWER else None
        if key in self._answers:
            return self._answers[key].copy()
        if out.size:
            self._reserve(out.size)
            self._run_intern(op, a, b, values, out)
        if key is not None:
            if len(self._answers) >= _MOST_ANSWERS:
                self._answers.clear()
            self._answers[key] = out.copy()
        return out

    def _append(self, op: int, count: int, a: ArrayLike, b: ArrayLike) -> Ids:
        self._reserve(count)
        ids = np.arange(len(self), len(self) + count)
        self.nodes.op[ids], self.nodes.a[ids], self.nodes.b[ids], self.nodes.value[ids] = op, a, b, np.nan
        self.nodes.traits[ids] = 0
        self.nodes.size[0] += count
        return ids

    def _add_edges(self, left: Ids, right: Ids) -> tuple[int, int]:
        """Append operand pairs to the shared table that holds the operands of dot products and function calls.

        Returns the range (start, stop) that they occupy, by which a graph node with many operands refers to them.
        """
        start, self.edges = self.edges, self.edges + left.size
        if self.edges > self.nodes.left.size:
            self.nodes.left = _grown(self.nodes.left, self.edges * 3 // 2)
            self.nodes.right = _grown(self.nodes.right, self.edges * 3 // 2)
        self.nodes.left[start : self.edges], self.nodes.right[start : self.edges] = left, right
        return start, self.edges


def _binary(op: int, flip: bool = False) -> Callable[["Expr", Any], "Expr"]:
    return lambda x, y: x.graph.apply(op, y, x) if flip else x.graph.apply(op, x, y)


class Expr:
    """A symbolic array: an array of expression-graph nodes with NumPy's arithmetic, indexing and broadcasting."""

    __array_ufunc__ = None  # so that NumPy leaves `array * expr` to `__rmul__`

    def __init__(self, graph: Graph, ids: ArrayLike) -> None:
        self.graph = graph
        self.ids: Ids = np.asarray(ids, dtype=np.int64)

    __add__ = __radd__ = _binary(ops.ADD)
    __mul__ = __rmul__ = _binary(MUL)
    __sub__, __rsub__ = _binary(ops.SUB), _binary(ops.SUB, flip=True)
    __truediv__, __rtruediv__ = _binary(DIV), _binary(DIV, flip=True)

    def __neg__(self) -> "Expr":
        return self * -1.0

    def __getitem__(self, index: Any) -> "Expr":
        return Expr(self.graph, self.ids[index])

    def __matmul__(self, other: "Expr") -> "Expr":
        """Return the symbolic matrix product `self @ other`, broadcasting over batch axes.

        Entries of `self` that are the constant zero throughout the batch are skipped, so a sparse left matrix keeps the
        expression graph small.
        """
        batch = np.broadcast_shapes(self.shape[:-2], other.shape[:-2])
        i, k = np.nonzero((self.ids != ZERO).any(axis=tuple(range(self.ids.ndim - 2))))
        shape = (*batch, self.shape[-2], other.shape[-1])
        group = np.arange(int(np.prod(shape))).reshape(shape)[..., i, :]
        x, y = self[..., i, k, None].broadcast(group.shape), other[..., k, :].broadcast(group.shape)
        return self.graph.dot(x, y, group, int(np.prod(shape))).reshape(shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    @property
    def size(self) -> int:
        return self.ids.size

    @property
    def op(self) -> NDArray[np.uint32]:
        return self.graph.nodes.op[self.ids]

    @property
    def a(self) -> "Expr":
        """Return the first operand of each scalar expression in this array, such as u for exp(u) or for u + v.

        The result is meaningful only for entries that are computed by an elementwise operation.
        """
        return Expr(self.graph, self.graph.nodes.a[self.ids])

    @property
    def b(self) -> "Expr":
        return Expr(self.graph, self.graph.nodes.b[self.ids])

    @property
    def known(self) -> Mask:
        """Return a mask of the entries that are constants."""
        return self.op == CONST

    @property
    def non_negative(self) -> Mask:
        """Return a mask of the entries that are proved to be non-negative whenever they are not NaN."""
        return self.graph.nodes.traits[self.ids] & NON_NEGATIVE != 0

    @property
    def exponential(self) -> Mask:
        """Return a mask of the entries that are built from exponentials, such as exp(u) + exp(v) or sigmoid(u).

        The logarithm of such an entry can be rewritten so that it does not overflow, as `stable.log` does.
        """
        return self.graph.nodes.traits[self.ids] & EXPONENTIAL != 0

    @property
    def value(self) -> Floats:
        """Return the value of each constant entry, the initial value of each input node, and NaN for other entries."""
        return self.graph.nodes.value[self.ids]

    @property
    def transposed(self) -> "Expr":
        return Expr(self.graph, self.ids.swapaxes(-1, -2))

    def reshape(self, shape: Sequence[int]) -> "Expr":
        return Expr(self.graph, self.ids.reshape(shape))

    def ravel(self) -> "Expr":
        return Expr(self.graph, self.ids.ravel())

    def broadcast(self, shape: Sequence[int]) -> "Expr":
        return Expr(self.graph, np.broadcast_to(self.ids, shape))

    def copy(self) -> "Expr":
        return Expr(self.graph, self.ids.copy())

    def replaced(self, index: Any, other: "Expr") -> "Expr":
        """Return a copy of this expression in which the entries at `index` are replaced by `other`."""
        result = self.copy()
        result.ids[index] = other.ids
        return result

    def apply(self, op: int, other: "Expr | ArrayLike | None" = None) -> "Expr":
        return self.graph.apply(op, self, other)

    def log(self) -> "Expr":
        return self.apply(ops.LOG)

    def exp(self) -> "Expr":
        return self.apply(ops.EXP)

    def sqrt(self) -> "Expr":
        return self.apply(ops.SQRT)

    def sum_by(self, group: Ids, size: int) -> "Expr":
        """Return `size` sums: the g-th adds up the entries e of this expression with group[e] == g."""
        return self.graph.dot(Expr(self.graph, np.full(self.size, ONE)), self, group, size)

    def sum(self) -> "Expr":
        return Expr(self.graph, np.full(self.size, ONE)).inner(self)

    def inner(self, other: "Expr") -> "Expr":
        """Return the scalar Σ self[e] other[e] over all entries."""
        return self.graph.dot(self, other, np.zeros(self.size, np.int64), 1).reshape(())

    def split(self) -> tuple[Floats, "Expr"]:
        """Split each entry of a vector into a constant factor and the remaining graph node, and return both.

        For example, 3 x becomes (3, x), and the constant 3 becomes (3, ONE).
        """
        factor, rest = np.ones(self.size), self.copy()
        for op, constant_first in ((DIV, False), (MUL, False), (MUL, True)):
            if not (at := np.flatnonzero(rest.op == op)).size:
                continue
            nodes = rest[at]
            number, other = (nodes.a, nodes.b) if constant_first else (nodes.b, nodes.a)
            usable = number.known & np.isfinite(number.value) & (number.value != 0)
            factor[at[usable]] *= number.value[usable] ** (-1 if op == DIV else 1)
            rest.ids[at[usable]] = other.ids[usable]
        known = rest.known
        factor[known] *= rest.value[known]
        rest.ids[known] = ONE
        return factor, rest
