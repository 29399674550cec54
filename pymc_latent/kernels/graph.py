"""Builds and walks the scalar expression graph that `tape` evaluates."""

import math

import numpy as np

from pymc_latent.kernels.frame import OK, Frame, Index, Integers, Vector, Whole, inline, routine
from pymc_latent.kernels.special import to_bits
from pymc_latent.kernels.tape import (
    ABS,
    ADD,
    CALL,
    CONST,
    DIV,
    DOT,
    EQ,
    MUL,
    ONE,
    PIVOT,
    POW,
    RATIO,
    SIGN,
    SQRT,
    SUB,
    VARIANCE,
    WHEN,
    ZERO,
    apply,
)

NOBODY, SEVERAL = -1, -2


class Nodes(Frame):
    """The graph's arrays, of which `size[0]` nodes are in use."""

    op: Index
    a: Index
    b: Index
    value: Vector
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
    """The first node equal to this one, which is entered in the hash table if it is new."""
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
    """An existing node that equals op(a, b) by an identity, or -1."""
    if op == ADD and a == ZERO:
        return b
    if op == SUB and (a == b or b == ZERO):
        return ZERO if a == b else a
    if op == MUL and a <= ONE:
        return ZERO if a == ZERO else b
    if op in (DIV, RATIO) and (a == ZERO or b == ONE):
        return a
    if op == RATIO and b == ZERO:
        return ZERO
    if op == WHEN and (g.op[a] == CONST or b == ZERO):
        return ZERO if a == ZERO else b
    return -1


class Intern(Frame):
    """Find or add the nodes op(a[i], b[i]), or the constants `values[i]`, folding what is known.

    With no `out`, refill the hash table instead.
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
                if g.op[node] == CONST or g.op[node] >= ADD:
                    _find(g, self.table, node)
        for i in range(self.out.size):
            op, a, b, value = self.op, 0, 0, math.nan
            if op == CONST:
                value = self.values[i]
            else:
                a, b = self.a[i], self.b[i]
                if op <= EQ and a > b:
                    a, b = b, a
                self.out[i] = _shortcut(g, op, a, b)
                if g.op[a] == CONST and g.op[b] == CONST:
                    op, value = CONST, apply(op, g.value[a], g.value[b])
                elif self.out[i] >= 0:
                    continue
            new = g.size[0]
            g.op[new], g.a[new], g.b[new], g.value[new] = op, a, b, value + 0.0
            self.out[i] = _find(g, self.table, new)
            g.size[0] += self.out[i] == new
        return OK


@inline
def _join(x: int, y: int) -> int:
    return x if y in (NOBODY, x) else (y if x == NOBODY else SEVERAL)


class Spread(Frame):
    """Pass labels on to descendants. One that inherits different labels gets SEVERAL."""

    graph: Nodes
    label: Integers
    start: int

    def run(self) -> int:
        g, label = self.graph, self.label
        for i in range(self.start, label.size):
            if label[i] != NOBODY or g.op[i] <= CONST:
                continue
            if g.op[i] <= CALL:
                for e in range(g.a[i], g.b[i]):
                    label[i] = _join(label[i], _join(label[g.left[e]], label[g.right[e]]))
            else:
                label[i] = _join(label[g.a[i]], label[g.b[i]])
        return OK


class Ancestors(Frame):
    """Set `mark` to 1 on the ancestors of the nodes marked 1, without passing through those marked 2."""

    graph: Nodes
    mark: Index

    def run(self) -> int:
        g, mark = self.graph, self.mark
        for i in range(mark.size - 1, -1, -1):
            if mark[i] != 1 or g.op[i] <= CONST:
                continue
            if g.op[i] <= CALL:
                for e in range(g.a[i], g.b[i]):
                    mark[g.left[e]], mark[g.right[e]] = max(mark[g.left[e]], 1), max(mark[g.right[e]], 1)
            else:
                mark[g.a[i]], mark[g.b[i]] = max(mark[g.a[i]], 1), max(mark[g.b[i]], 1)
        return OK


class Degree(Frame):
    """Find d such that scaling some positive leaves by c scales a node by c^d; NaN if there is none.

    `degree` starts as 1 on those leaves and 0 elsewhere; `nodes` are their descendants, in order.
    """

    graph: Nodes
    nodes: Integers
    degree: Vector

    def run(self) -> int:
        g, degree = self.graph, self.degree
        for i in self.nodes:
            op, d = g.op[i], math.nan
            if op == DOT:
                for e in range(g.a[i], g.b[i]):
                    term = degree[g.left[e]] + degree[g.right[e]]
                    d = term if e == g.a[i] or term == d else math.nan
            elif op >= ADD:
                x, y = degree[g.a[i]], degree[g.b[i]]
                if op == MUL or op == VARIANCE:
                    d = x + y
                elif op == DIV or op == RATIO or op == SIGN:
                    d = x - y
                elif op == SQRT:
                    d = x / 2
                elif op == POW and g.op[g.b[i]] == CONST:
                    d = x * g.value[g.b[i]]
                elif op == WHEN and x == 0:
                    d = y
                elif x == y and (x == 0 or op == ADD or op == SUB or op == ABS or op == PIVOT):
                    d = x
            degree[i] = d
        return OK
