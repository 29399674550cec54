"""Writes a likelihood's parameter as a product of powers of a variable's entries, for every value of the others.

The parameter may choose among such products, as `p[z]` and `switch(t < tau, early, late)` do.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pymc_latent.graph.algebra import Nonlinear
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.operations import ONE, ZERO


@dataclass(frozen=True)
class Powers:
    """Factors of some expressions. Where `gate[e]` is 1, expression `row[e]` has the factor u ** `power[e]`.

    Here u is `node[e]`, or 1 - `node[e]` if `is_complement[e]`. If a row has no other factor that depends on the
    variable, then `is_alone[e]`, and the row equals `multiple[e]` times this one.
    """

    row: Ids
    node: Expr
    power: Ids
    is_complement: Mask
    gate: Expr
    multiple: Expr
    is_alone: Mask

    def __getitem__(self, at: Mask | Ids | slice) -> "Powers":
        return Powers(*(getattr(self, field.name)[at] for field in fields(self)))

    @staticmethod
    def join(parts: list["Powers"]) -> "Powers":
        graph, columns = parts[0].node.graph, ([getattr(part, f.name) for part in parts] for f in fields(Powers))
        joined: list[Any] = [graph.join(c) if isinstance(c[0], Expr) else np.concatenate(c) for c in columns]
        return Powers(*joined)


def powers_of(expr: Expr, x: Expr, switches: Expr, complement: bool = False) -> Powers:
    """Factorise each entry of the vector `expr`, or of 1 - `expr`, until every node is an entry of x.

    Factors that are free of x are left out. `switches` are variables that are always 0 or 1. Raises `Nonlinear` if x
    enters in any other way.
    """
    graph, n = expr.graph, expr.size
    moving, ones = graph.descendants(x), graph(np.ones(n))
    pending = Powers(np.arange(n), expr, np.ones(n, int), np.full(n, complement), ones, ones, np.ones(n, bool))
    found = [pending[:0]]
    while (pending := pending[moving[pending.node.ids]]).row.size:
        op = pending.node.op
        found.append(pending[op == ops.LEAF])
        parts = [part for k in set(op) - {ops.LEAF} for part in _opened(pending[op == k], moving, switches)]
        pending = Powers.join([pending[:0], *parts])
    return Powers.join(found)


def _opened(p: Powers, moving: Mask, switches: Expr) -> list[Powers]:
    """Replace nodes that all have one operation by their operands."""
    op, a, b = p.node.op[0], p.node.a, p.node.b
    if op in (ops.ADD, ops.SUB):
        other = _subtracted_from_one(p.node)
        flipped = replace(p, node=other, is_complement=~p.is_complement)
        return [flipped[other.ids != ZERO], _cases(p[other.ids == ZERO], moving, switches)]
    if op not in (ops.WHEN, ops.MUL, ops.DIV):
        raise Nonlinear(op)
    condition, value = _gated(p.node, moving, switches)
    is_gated = condition.ids != ZERO
    gated = replace(p[is_gated], node=value[is_gated], gate=condition[is_gated].apply(ops.WHEN, p.gate[is_gated]))
    p, a, b = p[~is_gated], a[~is_gated], b[~is_gated]
    if p.is_complement.any() or (op == ops.WHEN and p.row.size):
        raise Nonlinear(op)
    b_power = p.power * (-1 if op == ops.DIV else 1)
    return [gated, _factor(p, a, p.power, b, b_power, moving), _factor(p, b, b_power, a, p.power, moving)]


def _factor(p: Powers, node: Expr, power: Ids, other: Expr, other_power: Ids, moving: Mask) -> Powers:
    """Follow one operand of a product, and take the other into the multiple if it is free of the variable."""
    at, multiple = moving[node.ids], p.multiple.copy()
    for op, sign in ((ops.MUL, 1), (ops.DIV, -1)):
        fixed = at & ~moving[other.ids] & (other_power == sign)
        multiple.ids[fixed] = multiple[fixed].apply(op, other[fixed]).ids
    return replace(p, node=node, power=power, multiple=multiple, is_alone=p.is_alone & ~moving[other.ids])[at]


def _subtracted_from_one(nodes: Expr) -> Expr:
    """Return u for each node that is 1 - u or 1 + (-u), and zero for any other."""
    op, found = nodes.op, np.full(nodes.size, ZERO)
    at = (op == ops.SUB) & (nodes.a.ids == ONE)
    found[at] = nodes[at].b.ids
    at = np.flatnonzero((op == ops.ADD) & (nodes.a.ids == ONE))
    factor, rest = nodes[at].b.split()
    found[at[factor == -1]] = rest.ids[factor == -1]
    return Expr(nodes.graph, found)


def _is_binary(nodes: Expr, switches: Expr) -> Mask:
    other = _subtracted_from_one(nodes)
    plain = nodes.replaced(other.ids != ZERO, other[other.ids != ZERO])
    return np.isin(plain.op, (ops.EQ, ops.LT, ops.LE)) | np.isin(plain.ids, switches.ids)


def _gated(nodes: Expr, moving: Mask, switches: Expr) -> tuple[Expr, Expr]:
    """Return c and v for each node that is v if a fixed condition c holds, and else zero. Others get c = 0."""
    condition, value = Expr(nodes.graph, np.full(nodes.size, ZERO)), nodes.copy()
    at = np.flatnonzero(np.isin(nodes.op, (ops.WHEN, ops.MUL)))
    is_product, a, b = nodes[at].op == ops.MUL, nodes[at].a, nodes[at].b
    for c, v, fits in ((b, a, is_product & _is_binary(b, switches)), (a, b, ~is_product | _is_binary(a, switches))):
        fits &= ~moving[c.ids]
        condition.ids[at[fits]], value.ids[at[fits]] = c.ids[fits], v.ids[fits]
    return condition, value


def _cases(p: Powers, moving: Mask, switches: Expr) -> Powers:
    """Replace sums by their summands, or raise `Nonlinear` unless at most one of these can be non-zero at a time."""
    graph, owner, parts = p.node.graph, np.arange(p.row.size), p.node
    while (at := parts.op == ops.ADD).any():
        owner, parts = np.r_[owner[~at], owner[at], owner[at]], graph.join([parts[~at], parts[at].a, parts[at].b])
    order = np.argsort(owner, kind="stable")
    owner, parts = owner[order], parts[order]
    condition, _ = _gated(parts, moving, switches)
    is_repeated = distinct_pairs(owner, condition.ids).first.size < owner.size
    first = np.flatnonzero(np.diff(owner) == 0)  # of two neighbours in one sum
    c, d, is_pair = condition[first], condition[first + 1], np.bincount(owner)[owner[first]] == 2
    differ = (_compared(c) == _compared(d)) & (_compared(c) != ZERO)
    if (
        (condition.ids == ZERO).any()
        or is_repeated
        or not (differ | (is_pair & (_negates(c, d, switches) | _negates(d, c, switches)))).all()
    ):
        raise Nonlinear(ops.ADD)
    return replace(p[owner], node=parts)


def _compared(conditions: Expr) -> Ids:
    """Return the node s for each condition s == k with a constant k, and zero for any other."""
    at, found = conditions.op == ops.EQ, np.full(conditions.size, ZERO)
    a, b = conditions[at].a, conditions[at].b
    found[at] = np.select([a.known, b.known], [b.ids, a.ids], ZERO)
    return found


def _negates(c: Expr, d: Expr, switches: Expr) -> Mask:
    """Mark the conditions c that cannot hold with d: d == 0, 1 - d for a binary d, or u <= v where d is v < u."""
    a, b = c.a.ids, c.b.ids
    is_zero = (c.op == ops.EQ) & (a == ZERO) & (b == d.ids)
    is_reverse = (c.op == ops.LE) & (d.op == ops.LT) & (a == d.b.ids) & (b == d.a.ids)
    return is_zero | is_reverse | ((_subtracted_from_one(c).ids == d.ids) & _is_binary(d, switches))
