"""What can be proved about expressions: affine forms, scaling laws, logarithms and factorisations."""

from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.graph import Degree
from pymc_latent.kernels.expression.operations import ADD, CALL, DIV, DOT, MUL, ONE, OUTPUT, SUB, WHEN, ZERO
from pymc_latent.kernels.linalg.ldl import CARRIED


class Nonlinear(Exception):
    """An expression lacks the form asked for, because of a node with this operation."""

    def __init__(self, op: int) -> None:
        self.op = op


@dataclass(frozen=True)
class Affine:
    """expr[i] = offset[i] + Σ coefficient[e] * source[column[e]] over row[e] == i; sorted by row and column."""

    offset: Expr
    row: Ids
    column: Ids
    coefficient: Expr


def _merge(row: Ids, node: Ids, weight: Expr) -> tuple[Ids, Ids, Expr]:
    """Sum the weights of each pair of a row and a node, and drop those that cancel."""
    rows, nodes, inverse = distinct_pairs(row, node)
    total = weight[np.argsort(inverse)] if rows.size == row.size else weight.sum_by(inverse, rows.size)
    keep = total.ids != ZERO
    return rows[keep], nodes[keep], total[keep]


def affine(expr: Expr, sources: Expr) -> Affine:
    """Write a vector as an affine function of some nodes, by pushing coefficients down towards them."""
    graph = expr.graph
    moving = graph.descendants(sources)
    position = np.full(len(graph), -1)
    position[sources.ids.ravel()] = np.arange(sources.size)
    row, node, weight = np.arange(expr.size), expr.ids, Expr(graph, np.full(expr.size, ONE))
    finished = [(row[:0], node[:0], node[:0])]
    gated = False  # whether a weight can be the zero of a branch that is not taken
    while row.size:
        done = ~moving[node] | (position[node] >= 0)
        finished.append((row[done], node[done], weight.ids[done]))
        row, current, weight = row[~done], Expr(graph, node[~done]), weight[~done]
        parts = [(row[:0], node[:0], node[:0])]
        for op in np.unique(current.op):
            at, gated = current.op == op, gated or op == WHEN
            for source, child, factor in _push(op, current[at], weight[at], moving, gated):
                parts.append((row[at][source], child.ids, factor.ids))
        row, node, weights = map(np.concatenate, zip(*parts, strict=True))
        row, node, weight = _merge(row, node, Expr(graph, weights))
    row, node, weights = map(np.concatenate, zip(*finished, strict=True))
    fixed = ~moving[node]
    weight, constant = Expr(graph, weights[fixed]), Expr(graph, node[fixed])
    offset = graph.dot(weight, weight.apply(WHEN, constant) if gated else constant, row[fixed], expr.size)
    return Affine(offset, *_merge(row[~fixed], position[node[~fixed]], Expr(graph, weights[~fixed])))


def _push(op: int, nodes: Expr, weight: Expr, moving: Mask, gated: bool) -> list[tuple[Ids, Expr, Expr]]:
    """The operands of nodes of one kind, with their coefficients and the node that each belongs to.

    If `gated`, a weight of zero stays zero, though the branch that it switches off may be NaN or infinite.
    """
    graph, each = nodes.graph, np.arange(nodes.size)

    def scaled(weight: Expr, product: Expr) -> Expr:
        return weight.apply(WHEN, product) if gated else product

    if op in (ADD, SUB):
        return [(each, nodes.a, weight), (each, nodes.b, weight if op == ADD else -weight)]
    if op in (MUL, DOT):
        left, right, each = graph.operands(nodes.ids) if op == DOT else (nodes.a.ids, nodes.b.ids, each)
        if not (moving[left] & moving[right]).any():
            child, other = np.where(moving[left], left, right), np.where(moving[left], right, left)
            return [(each, Expr(graph, child), scaled(weight[each], weight[each] * Expr(graph, other)))]
    if op == DIV and not moving[nodes.b.ids].any():
        return [(each, nodes.a, scaled(weight, weight / nodes.b))]
    if op == WHEN and not moving[nodes.a.ids].any():
        return [(each, nodes.b, nodes.a.apply(WHEN, weight))]
    raise Nonlinear(op)


def degree(expr: Expr, leaves: Expr) -> Floats:
    """The d for which scaling the positive leaves by c scales each entry by c^d; NaN if there is none."""
    graph = expr.graph
    below = graph.descendants(leaves)
    below[leaves.ids] = False
    result = np.zeros(len(graph))
    result[leaves.ids] = 1
    Degree(graph=graph.nodes, nodes=np.flatnonzero(below), degree=result)()
    return result[expr.ids]


def exponentials(expr: Expr, sources: Expr) -> tuple[Ids, Expr, Floats]:
    """Write the part of a vector that depends on the sources as a product of powers of EXP nodes.

    Returns each factor's row, node and power.
    """
    moving = expr.graph.descendants(sources)
    pending, found = [(np.arange(expr.size), expr, np.ones(expr.size))], []
    while pending:
        rows, nodes, power = pending.pop()
        for op in np.unique(nodes.op[moving[nodes.ids]]):
            at = moving[nodes.ids] & (nodes.op == op)
            row, node, p = rows[at], nodes[at], power[at]
            if op == ops.EXP:
                found.append((row, node.ids, p))
            elif op in (MUL, DIV):
                pending += [(row, node.a, p), (row, node.b, p if op == MUL else -p)]
            elif op == ops.PIVOT and np.array_equal(node.a.ids, node.b.ids):  # nothing was eliminated
                pending.append((row, node.a, p))
            elif op == ops.POW and node.b.known.all():
                pending.append((row, node.a, p * node.b.value))
            elif ops.UNARY[op] and (powers := ops.TABLE[op].powers):
                pending.append((row, node.a, p * powers[0]))
            else:
                raise Nonlinear(op)
    row, ids, power = map(np.concatenate, zip(*found, strict=True))
    return row, Expr(expr.graph, ids), power


def substitute(expr: Expr, old: Expr, new: Expr) -> Expr:
    """The expression with some nodes replaced by others."""
    graph = expr.graph
    moving = graph.descendants(old)
    moving[old.ids] = False
    ids = graph.ancestors(expr, known=~moving)
    image = np.arange(len(graph))
    image[old.ids] = new.ids
    for nodes in graph.in_batches(ids):
        same = nodes.ids
        if (op := nodes.op[0]) in (CALL, OUTPUT):
            raise Nonlinear(op)
        if op == DOT:
            left, right, group = graph.operands(same)
            image[same] = graph.dot(Expr(graph, image[left]), Expr(graph, image[right]), group, same.size).ids
        else:
            image[same] = graph.apply(op, Expr(graph, image[nodes.a.ids]), Expr(graph, image[nodes.b.ids])).ids
    return Expr(graph, image[expr.ids])


def ldl(matrix: Expr, singular: bool = False) -> tuple[Expr, Expr]:
    """Unit lower triangular L (..., p, p) and D (..., p) with L D L' equal to a semi-definite matrix.

    If it may be `singular`, zero pivots are told by the rule of `kernels.linalg.ldl`, which takes L⁻¹ as well.
    """
    graph, p = matrix.graph, matrix.shape[-1]
    rest, lower = matrix.copy(), Expr(graph, np.broadcast_to(np.eye(p) * ONE, matrix.shape).copy())
    pivots = Expr(graph, np.diagonal(matrix.ids, axis1=-2, axis2=-1).copy())
    inverse, variances = lower.copy(), pivots.copy()
    for j in range(p):
        size = variances[..., j]
        if singular and (lower.ids[..., j, :j] != ZERO).any():
            row = -(lower[..., j : j + 1, :j] @ inverse[..., :j, :j])
            inverse.ids[..., j : j + 1, :j] = row.ids
            size = size + CARRIED * ((row * row) @ variances[..., :j, None])[..., 0, 0]
        pivots.ids[..., j] = rest[..., j, j].apply(ops.PIVOT, size).ids
        column = rest[..., j + 1 :, j]
        if (column.ids != ZERO).any():
            ratio = column.apply(ops.RATIO, pivots[..., j, None])
            lower.ids[..., j + 1 :, j] = ratio.ids
            a, b = np.tril_indices(p - j - 1)
            update = rest[..., j + 1 + a, j + 1 + b] - ratio[..., a] * column[..., b]
            rest.ids[..., j + 1 + a, j + 1 + b] = update.ids
    return lower, pivots


def solve_unit_lower(lower: Expr, vector: Expr) -> Expr:
    """L⁻¹ v for unit lower triangular L (..., p, p) and v (..., p)."""
    result = vector.broadcast(np.broadcast_shapes(lower.shape[:-1], vector.shape)).copy()
    for j in range(1, vector.shape[-1]):
        if (lower.ids[..., j, :j] != ZERO).any():
            known = lower[..., j : j + 1, :j] @ result[..., :j, None]
            result.ids[..., j] = (result[..., j] - known[..., 0, 0]).ids
    return result
