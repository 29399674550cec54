"""Factorises a likelihood's probability or rate into powers of one variable's entries, to detect conjugacy.

Other variables may select which product of powers applies, as in `p[z]` and `switch(t < tau, early, late)`.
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
    """A table of the factors u ** k that make up a vector of symbolic products, used to detect conjugacy.

    Entry e says that product number `row[e]` has the factor u ** `power[e]` whenever the condition `gate[e]` is 1.
    Here u is the expression `node[e]`, or 1 - `node[e]` if `is_complement[e]`. `is_alone[e]` says that no other factor
    of that product depends on the variable being sampled. The product then equals `multiple[e]` times this factor.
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
    """Factorise each entry of the vector `expr` into powers of x[i] and of 1 - x[i], and return the factors.

    With `complement`, 1 - `expr` is factorised instead. Factors that do not depend on x are left out. `switches` are
    binary variables, which may select among products. Raises `Nonlinear` if x enters in any other way.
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
    """Take one step in factorising expressions: split each factor in `p` into its operands, and return the new factors.

    All the factors must have the same outermost operation, such as a product or a quotient. `moving` marks the graph
    nodes that depend on the variable being sampled, and `switches` are binary variables. Raises `Nonlinear` if the
    operation cannot be factorised.
    """
    op, a, b = p.node.op[0], p.node.a, p.node.b
    if op in (ops.ADD, ops.SUB):
        other = _subtracted_from_one(p.node)
        flipped = replace(p, node=other, is_complement=~p.is_complement)
        return [flipped[other.ids != ZERO], _cases(p[other.ids == ZERO], moving, switches)]
    if op == ops.EXP and not p.is_complement.any():
        return [_without_offset(p, moving)]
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
    """Return the factors `node ** power` of the products `node ** power * other ** other_power` listed in `p`.

    Only factors that depend on the variable being sampled are kept; `moving` marks such graph nodes. Where `other`
    does not depend on that variable, it is absorbed into the coefficient `multiple`.
    """
    at, multiple = moving[node.ids], p.multiple.copy()
    for op, sign in ((ops.MUL, 1), (ops.DIV, -1)):
        fixed = at & ~moving[other.ids] & (other_power == sign)
        multiple.ids[fixed] = multiple[fixed].apply(op, other[fixed]).ids
    return replace(p, node=node, power=power, multiple=multiple, is_alone=p.is_alone & ~moving[other.ids])[at]


def _without_offset(p: Powers, moving: Mask) -> Powers:
    """Return u for each factor exp(log(u) + offset) in `p`, with exp(offset) absorbed into the coefficient `multiple`.

    Raises `Nonlinear` if an exponent has another form, or its offset depends on the variable being sampled.
    """
    exponent, offset = p.node.a.copy(), p.node.graph(np.zeros(p.row.size))
    while (at := np.flatnonzero(np.isin(exponent.op, (ops.ADD, ops.SUB)))).size:
        a, b, is_subtracted = exponent[at].a, exponent[at].b, exponent[at].op == ops.SUB
        is_second = moving[b.ids]
        if (is_second & (moving[a.ids] | is_subtracted)).any():
            raise Nonlinear(ops.EXP)
        added = b.replaced(is_second, a[is_second]) * np.where(is_subtracted, -1.0, 1.0)
        exponent.ids[at], offset.ids[at] = np.where(is_second, b.ids, a.ids), (offset[at] + added).ids
    if (exponent.op != ops.LOG).any():
        raise Nonlinear(ops.EXP)
    return replace(p, node=exponent.a, multiple=p.multiple * (offset * p.power).exp())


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
    """Write each expression in `nodes` as "v if c, else 0", and return the conditions c and the values v.

    c must not depend on the variable being sampled; `moving` marks the graph nodes that do. A product with a comparison
    or with one of the binary variables `switches` has this form. An expression of any other form gets c = 0.
    """
    condition, value = Expr(nodes.graph, np.full(nodes.size, ZERO)), nodes.copy()
    at = np.flatnonzero(np.isin(nodes.op, (ops.WHEN, ops.MUL)))
    is_product, a, b = nodes[at].op == ops.MUL, nodes[at].a, nodes[at].b
    for c, v, fits in ((b, a, is_product & _is_binary(b, switches)), (a, b, ~is_product | _is_binary(a, switches))):
        fits &= ~moving[c.ids]
        condition.ids[at[fits]], value.ids[at[fits]] = c.ids[fits], v.ids[fits]
    return condition, value


def _cases(p: Powers, moving: Mask, switches: Expr) -> Powers:
    """Split each factor in `p` that is a sum of mutually exclusive cases into one factor for each case.

    An example is `z * a + (1 - z) * b` for a binary z. Raises `Nonlinear` unless it can be proved that at most one
    term of each sum is non-zero at a time.
    """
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
    """Return a mask of where the symbolic condition c is the negation of the condition d.

    Three forms of c are recognised: `d == 0`; `1 - d` for a binary d; and `u <= v` where d is `v < u`.
    """
    a, b = c.a.ids, c.b.ids
    is_zero = (c.op == ops.EQ) & (a == ZERO) & (b == d.ids)
    is_reverse = (c.op == ops.LE) & (d.op == ops.LT) & (a == d.b.ids) & (b == d.a.ids)
    return is_zero | is_reverse | ((_subtracted_from_one(c).ids == d.ids) & _is_binary(d, switches))
