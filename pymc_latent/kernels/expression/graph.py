"""Kernels that add nodes to the expression graph and traverse it."""

import math

import numpy as np

from pymc_latent.kernels.expression.interpreter import apply
from pymc_latent.kernels.expression.operations import (
    ADD,
    CHECKED,
    COMMUTATIVE,
    CONST,
    DIV,
    DOT,
    ELEMENTWISE,
    EXP,
    FORMS,
    HAS_EDGES,
    HAS_OPERANDS,
    HOMOGENEOUS,
    MUL,
    ONE,
    POW,
    POWERS,
    RATIO,
    ROW,
    SIGMOID,
    SUB,
    VECTOR,
    WHEN,
    ZERO,
    Form,
)
from pymc_latent.kernels.runtime.frame import OK, Frame, Index, Integers, Vector, Whole, inline, routine
from pymc_latent.kernels.runtime.special import to_bits

NOBODY, SEVERAL = -1, -2
# The bits of a node's traits. The logarithm of an EXPONENTIAL node can be computed without computing the node.
NON_NEGATIVE, EXPONENTIAL = 1, 2
_CLOSE = 1e-7  # a value this close to its upper limit has lost half the digits of its distance from that limit
_HUGE = 1e300
# The marks of `Ancestors`.
UNMARKED, WANTED, KNOWN = range(3)


class Nodes(Frame):
    """The arrays that store a model's computation graph, in which each node is one scalar input, constant or operation.

    Entry i of each array but `size` describes node i: for example, `op[i]` is its operation, and `a[i]` and `b[i]` are
    the numbers of its operands. The arrays have spare capacity, and only the first `size[0]` entries are in use.
    """

    op: Index
    a: Index
    b: Index
    value: Vector
    traits: Index
    left: Index
    right: Index
    size: Integers


@inline
def _slot(table: Index, op: Whole, key: Whole) -> Whole:
    mixed = (key ^ (key >> 31) ^ (op << 56)) * -7046029254386353131
    return (mixed >> 30) & (table.size - 1)


@inline
def _key(g: Nodes, node: Whole) -> Whole:
    return to_bits(g.value[node]) if g.op[node] == CONST else (np.int64(g.a[node]) << 32) | np.int64(g.b[node])


@routine
def _find(g: Nodes, table: Index, node: Whole) -> Whole:
    """Return an existing graph node with the same operation and operands as `node`, or else `node` itself.

    This lets equal subexpressions share one node. A node with no match is added to the hash table `table`.
    """
    op, key = np.int64(g.op[node]), _key(g, node)
    slot = _slot(table, op, key)
    while table[slot] != 0:
        other = np.int64(table[slot]) - 1
        if g.op[other] == op and _key(g, other) == key:
            return other
        slot = (slot + 1) & (table.size - 1)
    table[slot] = node + 1
    return node


@inline
def _shortcut(g: Nodes, op: int, a: int, b: int) -> int:
    """Return an existing graph node that equals op(a, b) by a rule such as 0 + b = b, or -1 if there is none."""
    if op == ADD and a == ZERO:
        return b
    if op == SUB and (a == b or b == ZERO):
        return ZERO if a == b else a
    if op == MUL and (a == ZERO or a == ONE):
        return ZERO if a == ZERO else b
    if op in (DIV, RATIO) and (a == ZERO or b == ONE):
        return a
    if op == RATIO and b == ZERO:
        return ZERO
    if op == WHEN and (g.op[a] == CONST or b == ZERO):
        return ZERO if a == ZERO else b
    if op == CHECKED and a == ONE:
        return b
    return -1


@inline
def _traits(g: Nodes, op: int, a: int, b: int) -> Whole:
    """Infer whether the symbolic expression op(a, b) is non-negative, and whether its log has a stable formula.

    The result combines the bit flags NON_NEGATIVE and EXPONENTIAL. They follow from the flags of the operands, whose
    node numbers in the computation graph `g` are a and b. EXPONENTIAL marks an expression, such as exp(x), whose log
    can be computed without its value, which might overflow.
    """
    form, first, second = FORMS[op], np.int64(g.traits[a]), np.int64(g.traits[b])
    both, either = first & second, first | second
    if form == Form.EXPONENTIAL:
        return NON_NEGATIVE | EXPONENTIAL
    if form == Form.SUM:
        return either if both & NON_NEGATIVE else 0
    if form == Form.DIFFERENCE:
        return either & EXPONENTIAL if both & NON_NEGATIVE else 0
    if form == Form.PRODUCT:  # log(x y) = log x + log y, unless both can be negative
        sign = NON_NEGATIVE if a == b else both & NON_NEGATIVE
        return sign | (either & EXPONENTIAL if either & NON_NEGATIVE else 0)
    if form == Form.ROOT:
        return NON_NEGATIVE | first
    if form == Form.POWER:
        return first if first & NON_NEGATIVE else 0
    if form == Form.GATE:
        return second
    return NON_NEGATIVE if form == Form.NON_NEGATIVE else 0


@inline
def _saturates(op: int, x: float, value: float) -> bool:
    """Return whether replacing the exp, sigmoid or erfc of a constant by its value would lose precision.

    `op` is the operation's code, `x` is its argument, and `value` is its result. If `x` is finite and the result is too
    near 0 or the function's upper limit, a later log(value) or 1 - value would be inaccurate. The operation then stays
    symbolic in the expression graph. The answer is False for any other kind of operation.
    """
    if FORMS[op] != Form.EXPONENTIAL or not math.isfinite(x):
        return False
    ceiling = _HUGE if op == EXP else (1.0 if op == SIGMOID else 2.0) - _CLOSE
    return value < 1 / _HUGE or value > ceiling


class Intern(Frame):
    """A compiled routine that adds scalar operations or constants to the model's computation graph, without duplicates.

    It adds the nodes op(a[i], b[i]), where a and b are the operands' node numbers, or the constants `values[i]`. Their
    own node numbers are written to `out`. If the hash table `table` shows that an equal node exists, that one is
    reused. An operation on constants is replaced by its value, unless that would lose precision (see `_saturates`). If
    `out` is empty, the routine rebuilds the hash table instead.
    """

    graph: Nodes
    table: Index
    op: int
    a: Integers
    b: Integers
    values: Vector
    out: Integers

    def run(self) -> int:
        g = self.graph
        if self.out.size == 0:
            for node in range(g.size[0]):
                if g.op[node] == CONST or ELEMENTWISE[g.op[node]]:
                    _find(g, self.table, node)
        for i in range(self.out.size):
            op, a, b, value = self.op, 0, 0, math.nan
            if op == CONST:
                value = self.values[i]
            else:
                a, b = self.a[i], self.b[i]
                if COMMUTATIVE[op] and a > b:
                    a, b = b, a
                self.out[i] = _shortcut(g, op, a, b)
                if g.op[a] == CONST and g.op[b] == CONST:
                    value = apply(op, g.value[a], g.value[b])
                    op, value = (op, math.nan) if _saturates(op, g.value[a], value) else (CONST, value)
                elif self.out[i] >= 0:
                    continue
            new = g.size[0]
            g.op[new], g.a[new], g.b[new], g.value[new] = op, a, b, value + 0.0
            g.traits[new] = NON_NEGATIVE * (value >= 0) if op == CONST else _traits(g, op, a, b)
            self.out[i] = _find(g, self.table, new)
            g.size[0] += self.out[i] == new
        return OK


@inline
def _join(x: int, y: int) -> int:
    return x if y in (NOBODY, x) else (y if x == NOBODY else SEVERAL)


class PropagateLabels(Frame):
    """A compiled routine that finds which group of inputs each node of an expression graph depends on.

    The inputs start with integer labels that name their groups, and each node passes its label on to the nodes computed
    from it. A node that depends on two different groups gets the label `SEVERAL`, and one that depends on none keeps
    the label `NOBODY`.
    """

    graph: Nodes
    label: Integers
    start: int

    def run(self) -> int:
        g, label = self.graph, self.label
        for i in range(self.start, label.size):
            if label[i] != NOBODY or not HAS_OPERANDS[g.op[i]]:
                continue
            if HAS_EDGES[g.op[i]]:
                for e in range(g.a[i], g.b[i]):
                    label[i] = _join(label[i], _join(label[g.left[e]], label[g.right[e]]))
            else:
                label[i] = _join(label[g.a[i]], label[g.b[i]])
        return OK


@inline
def _want(mark: Index, node: Whole) -> None:
    mark[node] = KNOWN if mark[node] == KNOWN else WANTED


class Ancestors(Frame):
    """Kernel that finds every node of the expression graph that must be evaluated to compute some requested nodes.

    On entry, `mark` is WANTED at the requested nodes, and KNOWN at those whose values are already available. The kernel
    marks the requested nodes' ancestors as WANTED too, stopping at KNOWN nodes.
    """

    graph: Nodes
    mark: Index

    def run(self) -> int:
        g, mark = self.graph, self.mark
        for i in range(mark.size - 1, -1, -1):
            if mark[i] != WANTED or not HAS_OPERANDS[g.op[i]]:
                continue
            if HAS_EDGES[g.op[i]]:
                for e in range(g.a[i], g.b[i]):
                    _want(mark, g.left[e])
                    _want(mark, g.right[e])
            else:
                _want(mark, g.a[i])
                _want(mark, g.b[i])
        return OK


class Degree(Frame):
    """Kernel that finds each graph node's degree of homogeneity in some positive inputs of the graph.

    The degree is d if scaling those inputs by c scales the node by c^d, and NaN if the node is not homogeneous.
    `degree` starts as 1 on the inputs and 0 elsewhere. `nodes` are their descendants, in topological order.
    """

    graph: Nodes
    nodes: Integers
    degree: Vector

    def run(self) -> int:
        g, degree = self.graph, self.degree
        for i in self.nodes:
            op, d = g.op[i], math.nan
            if op == ROW:
                d = degree[g.a[i]]
            elif op == DOT or op == VECTOR:
                for e in range(g.a[i], g.b[i]):
                    term = degree[g.left[e]] + degree[g.right[e]]
                    d = term if e == g.a[i] or term == d else math.nan
            elif ELEMENTWISE[op]:
                x, y = degree[g.a[i]], degree[g.b[i]]
                if x == y and (x == 0 or HOMOGENEOUS[op]):
                    d = x
                elif op == POW and g.op[g.b[i]] == CONST:
                    d = x * g.value[g.b[i]]
                else:
                    d = POWERS[op, 0] * x + POWERS[op, 1] * y
            degree[i] = d
        return OK


class Levels(Frame):
    """A compiled routine that computes the depth of nodes in an expression graph.

    A node's depth is one more than that of its deepest operand. `nodes` lists the nodes to process, in topological
    order, and the depths are written to `level`. All other nodes keep depth zero.
    """

    graph: Nodes
    nodes: Integers
    level: Integers

    def run(self) -> int:
        g, level = self.graph, self.level
        for i in self.nodes:
            if HAS_EDGES[g.op[i]]:
                for e in range(g.a[i], g.b[i]):
                    level[i] = max(level[i], level[g.left[e]] + 1, level[g.right[e]] + 1)
            elif HAS_OPERANDS[g.op[i]]:
                level[i] = max(level[g.a[i]], level[g.b[i]]) + 1
        return OK
