"""What can be proved about expressions: affine forms, scaling laws, logarithms and factorisations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_latent import limits
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.graph import Degree
from pymc_latent.kernels.expression.operations import ADD, CALL, DIV, DOT, MUL, ONE, OUTPUT, SUB, WHEN, ZERO
from pymc_latent.kernels.linalg.ldl import CARRIED

_SMALL_GRAPH = 30_000  # nodes and edges, which any graph is taken to have


class Nonlinear(Exception):
    """An expression lacks the form asked for, because of a node with this operation."""

    def __init__(self, op: int) -> None:
        self.op = op


class TooDense(Nonlinear):
    """It may be affine, but is too large to write out so."""


@dataclass(frozen=True)
class Product:
    """Entry row[e] of a vector gains weight[e] * (matrix @ argument)[at[e]]. No entry is listed twice."""

    matrix: Floats
    argument: "Affine"  # with no offset and no products
    row: Ids
    at: Ids
    weight: Expr

    def entry_of_rows(self, count: int) -> Ids:
        """For each of `count` entries its e, or -1."""
        entry = np.full(count, -1)
        entry[self.row] = np.arange(self.row.size)
        return entry


@dataclass(frozen=True)
class Affine:
    """expr[i] = offset[i] + Σ coefficient[e] * source[column[e]] over row[e] == i, plus the `products`.

    The entries e are sorted by row and then by column.
    """

    offset: Expr
    row: Ids
    column: Ids
    coefficient: Expr
    products: tuple[Product, ...] = ()

    @property
    def used(self) -> Mask:
        """The rows that hold a source."""
        rows = np.concatenate([self.row, *(product.row for product in self.products)])
        return np.bincount(rows, minlength=self.offset.size) > 0

    def select(self, keep: Mask) -> "Affine":
        """Some of the rows, numbered anew."""
        number, at = np.cumsum(keep) - 1, keep[self.row]
        products = tuple(
            replace(p, row=number[p.row[kept]], at=p.at[kept], weight=p.weight[kept])
            for p in self.products
            if (kept := keep[p.row]).any()
        )
        return Affine(self.offset[keep], number[self.row[at]], self.column[at], self.coefficient[at], products)

    def renumbered(self, number: Ids) -> "Affine":
        """With the source k as column number[k]."""
        order = np.lexsort((number[self.column], self.row))
        products = tuple(replace(p, argument=p.argument.renumbered(number)) for p in self.products)
        return Affine(self.offset, self.row[order], number[self.column[order]], self.coefficient[order], products)

    def expanded(self) -> "Affine":
        """With the products written entry by entry."""
        if not self.products:
            return self
        rows, columns, coefficients = [self.row], [self.column], [self.coefficient]
        for product in self.products:
            numbers = product.matrix[np.ix_(product.at, product.argument.row)]
            entry, term = np.nonzero(numbers)
            rows.append(product.row[entry])
            columns.append(product.argument.column[term])
            coefficients.append(product.weight[entry] * (product.argument.coefficient[term] * numbers[entry, term]))
        return Affine(
            self.offset, *_merge(np.concatenate(rows), np.concatenate(columns), self.offset.graph.join(coefficients))
        )


def _merge(row: Ids, node: Ids, weight: Expr) -> tuple[Ids, Ids, Expr]:
    """Sum the weights of each pair of a row and a node, and drop those that cancel."""
    rows, nodes, inverse = distinct_pairs(row, node)
    total = weight[np.argsort(inverse)] if rows.size == row.size else weight.sum_by(inverse, rows.size)
    keep = total.ids != ZERO
    return rows[keep], nodes[keep], total[keep]


def affine(expr: Expr, sources: Expr, whole_matrices: bool = False) -> Affine:
    """Write a vector as an affine function of some nodes. Only with `whole_matrices` can the result hold products."""
    graph = expr.graph
    moving = graph.descendants(sources)
    position = np.full(len(graph), -1)
    position[sources.ids.ravel()] = np.arange(sources.size)
    row, node, weight, gated = _push_down(expr, moving, position >= 0)
    fixed, single = ~moving[node.ids], position[node.ids] >= 0
    constants = [(row[fixed], weight[fixed], node[fixed])]
    products = []
    for head, at in _layers(row, node, ~fixed & ~single):
        matrix, argument = graph.matrices[head], affine(graph.vector(head), sources)
        matrix_rows = node.ids[at] - head - 1
        if (argument.offset.ids != ZERO).any():
            constants.append((row[at], weight[at], graph.product(matrix, argument.offset)[matrix_rows]))
        argument = replace(argument, offset=graph(np.zeros(argument.offset.size)))
        products.append(Product(matrix, argument, row[at], matrix_rows, weight[at]))
    rows, weights, values = zip(*constants, strict=True)
    factor, value = graph.join(weights), graph.join(values)
    offset = graph.dot(factor, factor.apply(WHEN, value) if gated else value, np.concatenate(rows), expr.size)
    form = Affine(offset, *_merge(row[single], position[node.ids[single]], weight[single]), tuple(products))
    return form if whole_matrices else form.expanded()


def _push_down(expr: Expr, moving: Mask, is_source: Mask) -> tuple[Ids, Expr, Expr, bool]:
    """Write expr[i] as Σ weight[e] node[e] over row[e] == i, where each node is a source, fixed, or a product's row.

    Also says whether a weight can be the zero of a branch that is not taken.
    """
    graph, gated = expr.graph, False
    row, node, weight = np.arange(expr.size), expr.ids, Expr(graph, np.full(expr.size, ONE))
    finished = [(row[:0], node[:0], node[:0])]
    size, written = max(len(graph) + graph.edges, _SMALL_GRAPH), 0
    while row.size:
        if not limits.FILL.allows((written + row.size) / size):
            raise TooDense(ADD)
        done = ~moving[node] | is_source[node] | (graph.nodes.op[node] == ops.ROW)
        finished.append((row[done], node[done], weight.ids[done]))
        written += int(done.sum())
        row, current, weight = row[~done], Expr(graph, node[~done]), weight[~done]
        parts = [(row[:0], node[:0], node[:0])]
        for op in np.flatnonzero(np.bincount(current.op)).tolist():
            at, gated = current.op == op, gated or op == WHEN
            for source, child, factor in _push(op, current[at], weight[at], moving, gated):
                parts.append((row[at][source], child.ids, factor.ids))
        row, node, weights = map(np.concatenate, zip(*parts, strict=True))
        row, node, weight = _merge(row, node, Expr(graph, weights))
    row, node, weights = map(np.concatenate, zip(*finished, strict=True))
    return row, Expr(graph, node), Expr(graph, weights), gated


def _layers(row: Ids, node: Expr, chosen: Mask) -> Iterator[tuple[int, Ids]]:
    """The chosen ROW nodes by their VECTOR, in sets in which no row comes twice."""
    chosen_at = np.flatnonzero(chosen)
    heads = node[chosen_at].a.ids
    for head in np.unique(heads).tolist():
        at = chosen_at[heads == head]
        at = at[np.argsort(row[at], kind="stable")]
        rank = np.arange(at.size) - np.searchsorted(row[at], row[at])
        for layer in range(rank.max() + 1):
            yield head, at[rank == layer]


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


def linear_parts(expr: Expr) -> Expr:
    """The nodes of which each entry is a combination with constant coefficients."""
    graph, found = expr.graph, []
    nodes = expr
    while (nodes := Expr(graph, np.unique(nodes.ids[~nodes.known]))).size:
        op, sums = nodes.op, nodes.ids[nodes.op == ops.DOT]
        linear, plain = np.isin(op, (ops.ADD, ops.SUB)), ops.ELEMENTWISE[op]
        linear[plain] |= np.isin(op[plain], (ops.MUL, ops.DIV)) & nodes[plain].b.known
        linear[plain] |= (op[plain] == ops.MUL) & nodes[plain].a.known
        left, right, owner = graph.operands(sums)
        constant = np.bincount(owner, ~Expr(graph, left).known, sums.size) == 0
        vectors = np.unique(nodes[op == ops.ROW].a.ids)
        found += [nodes.ids[~linear & (op != ops.DOT) & (op != ops.ROW)], sums[~constant], graph.operands(vectors)[1]]
        nodes = Expr(graph, np.r_[nodes[linear].a.ids, nodes[linear].b.ids, right[constant[owner]]])
    parts = Expr(graph, np.unique(np.concatenate([np.zeros(0, np.int64), *found])))
    return parts[~parts.known]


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
    for nodes in graph.in_levels(ids):
        same = nodes.ids
        if (op := nodes.op[0]) in (CALL, OUTPUT):
            raise Nonlinear(op)
        if op == ops.VECTOR:
            continue
        if op == ops.ROW:
            for head in np.unique(nodes.a.ids).tolist():
                vector, own = Expr(graph, image[graph.vector(head).ids]), same[nodes.a.ids == head]
                image[own] = graph.product(graph.matrices[head], vector).ids[own - head - 1]
        elif op == DOT:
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
