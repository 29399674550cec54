"""Symbolic algebra on the expression graph: affine forms, homogeneity, substitution and LDL' factorisation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_latent import limits
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.graph import Degree
from pymc_latent.kernels.expression.operations import ADD, CALL, DIV, DOT, MUL, ONE, OUTPUT, SUB, WHEN, ZERO
from pymc_latent.kernels.rank import CARRIED

_SMALL_GRAPH = 30_000  # a graph with fewer nodes and edges counts as this large for `limits.FILL`
_MULTIPLES_DEPTH, _LARGEST_FACTOR = 8, 1e100  # the second keeps the ratio of two factors finite


class Nonlinear(Exception):
    """Raised when an expression does not depend on some variables in the required way, such as linearly.

    `op` is the code of the operation at fault, if it is known.
    """

    def __init__(self, op: int | None = None) -> None:
        self.op = op


class TooDense(Nonlinear):
    """Raised when an expression may be affine, but has too many coefficients to write out."""


@dataclass(frozen=True)
class Product:
    """The part of an affine function that is a product with a large constant matrix, such as X β in a regression.

    The matrix stays one array, which avoids a symbolic coefficient for each of its elements. It multiplies the vector
    `argument`, which is linear in the function's inputs. The arrays `row`, `at` and `weight` say where the product's
    entries go: for each e, weight[e] * (matrix @ argument)[at[e]] is added to entry row[e] of the function's output. No
    entry occurs twice in `row`.
    """

    matrix: Floats
    argument: "Affine"  # with no offset and no products
    row: Ids
    at: Ids
    weight: Expr

    def entry_of_rows(self, count: int) -> Ids:
        """Invert the index array `self.row`: return, for each i below `count`, the e with row[e] == i, or -1.

        This matrix product, such as X β, is one part of an affine function that has `count` outputs. It adds `weight[e]
        * (matrix @ argument)[at[e]]` to output `row[e]`. So the result looks up what the product adds to a given
        output, and -1 means that it adds nothing.
        """
        entry = np.full(count, -1)
        entry[self.row] = np.arange(self.row.size)
        return entry


@dataclass(frozen=True)
class Affine:
    """A symbolic vector written as b + A x in some chosen variables x, with a sparse matrix A.

    The offset b and the coefficients of A are expressions that do not depend on x. Entry i of the vector is offset[i] +
    Σ coefficient[e] * x[column[e]], summed over the e with row[e] == i, plus any `products` with large constant
    matrices. The coefficients are sorted by row and then by column.
    """

    offset: Expr
    row: Ids
    column: Ids
    coefficient: Expr
    products: tuple[Product, ...] = ()

    @property
    def used(self) -> Mask:
        """Return a mask of the entries of the affine function b + A x that depend on x."""
        rows = np.concatenate([self.row, *(product.row for product in self.products)])
        return np.bincount(rows, minlength=self.offset.size) > 0

    def select(self, keep: Mask) -> "Affine":
        """Return the affine function b + A x with only the outputs marked in `keep`, renumbered from zero."""
        number, at = np.cumsum(keep) - 1, keep[self.row]
        products = tuple(
            replace(p, row=number[p.row[kept]], at=p.at[kept], weight=p.weight[kept])
            for p in self.products
            if (kept := keep[p.row]).any()
        )
        return Affine(self.offset[keep], number[self.row[at]], self.column[at], self.coefficient[at], products)

    def renumbered(self, number: Ids) -> "Affine":
        """Return the affine function b + A x with x renumbered, so that column k of A becomes column number[k]."""
        order = np.lexsort((number[self.column], self.row))
        products = tuple(replace(p, argument=p.argument.renumbered(number)) for p in self.products)
        return Affine(self.offset, self.row[order], number[self.column[order]], self.coefficient[order], products)

    def expanded(self) -> "Affine":
        """Return the same affine function b + A x, with every nonzero entry of A listed explicitly.

        A product with a large constant matrix, such as X β in a regression, is normally kept apart as one array. Here
        such products are multiplied out and merged into the sparse symbolic matrix A.
        """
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
    """Sum the duplicates in a sparse matrix of symbolic coefficients, and drop the entries that cancel to zero.

    The arguments and the result list each entry's row, its column (a node of the expression graph) and its weight.
    """
    rows, nodes, inverse = distinct_pairs(row, node)
    total = weight[np.argsort(inverse)] if rows.size == row.size else weight.sum_by(inverse, rows.size)
    keep = total.ids != ZERO
    return rows[keep], nodes[keep], total[keep]


def affine(expr: Expr, sources: Expr, whole_matrices: bool = False) -> Affine:
    """Write the symbolic vector `expr` as b + A x, where x is the vector of unknowns `sources`.

    The offset b and the sparse matrix A are expressions that do not depend on x. Raises `Nonlinear` if `expr` is not
    affine in x.

    With `whole_matrices`, a product with a large constant matrix, such as X β in a regression, is kept in the result as
    a `Product`. Otherwise it is expanded into individual entries of A.
    """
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
    """Expand symbolic expressions into weighted sums, to find their coefficients on some chosen variables.

    Raise `Nonlinear` if an entry of `expr` is not affine in those variables. The two masks have an entry for each node
    of the expression graph: `is_source` marks the chosen variables, and `moving` marks every node that depends on them.

    Returns (row, node, weight, gated). Summand e is weight[e] * node[e], and expr[i] is the sum of the summands with
    row[e] == i. Each node[e] is a chosen variable, an expression free of the chosen variables, or an entry of a product
    with a constant matrix. `gated` is True if the expansion passed through a conditional (`switch`), so that a weight
    can be zero because its branch is not taken.
    """
    graph, gated = expr.graph, False
    row, node, weight = np.arange(expr.size), expr.ids, Expr(graph, np.full(expr.size, ONE))
    finished = [(row[:0], node[:0], node[:0])]
    size, written = max(len(graph) + graph.edges, _SMALL_GRAPH), 0
    while row.size:
        if not limits.FILL.allows((written + row.size) / size):
            raise TooDense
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
    """Group the summands of an affine function by the matrix-vector product, such as X β, from which they come.

    This lets the affine function keep a large constant matrix X as one array. Summand e is the expression `node[e]`,
    and contributes to output `row[e]` of the function. `chosen` marks the summands that are entries of a matrix-vector
    product, and only these are grouped.

    For each group, yield the expression-graph id of the product and the positions of its summands. If one output has
    several summands from the same product, they go to separate groups, as the class `Product` requires.
    """
    chosen_at = np.flatnonzero(chosen)
    heads = node[chosen_at].a.ids
    for head in np.unique(heads).tolist():
        at = chosen_at[heads == head]
        at = at[np.argsort(row[at], kind="stable")]
        rank = np.arange(at.size) - np.searchsorted(row[at], row[at])
        for layer in range(rank.max() + 1):
            yield head, at[rank == layer]


def _push(op: int, nodes: Expr, weight: Expr, moving: Mask, gated: bool) -> list[tuple[Ids, Expr, Expr]]:
    """Expand weight * op(a, b) into a weighted sum of operands, as one step in extracting linear coefficients.

    For example, w (a - b) becomes w a + (-w) b. Repeating this writes an expression as linear in some chosen variables.
    `nodes` holds the expressions to expand, which all have the operation `op`. `moving` marks the nodes of the
    computation graph that depend on the chosen variables, and `Nonlinear` is raised if `op` is not linear in them.

    Returns triples (position in `nodes`, operand, new weight). Set `gated` if a weight may be zero because a `switch`
    did not select that branch. The new weight is then zero too, even if the branch is NaN or infinite.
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
    """Return the subexpressions of which `expr` is a linear combination with constant coefficients.

    For example, for y - 2 a - 3 exp(b) with data y, they are a and exp(b).
    """
    graph, found = expr.graph, []
    nodes = expr
    while (nodes := Expr(graph, np.unique(nodes.ids[~nodes.known]))).size:
        op, sums = nodes.op, nodes.ids[nodes.op == ops.DOT]
        linear, plain = np.isin(op, (ops.ADD, ops.SUB)), ops.ELEMENTWISE[op]
        linear[plain] |= np.isin(op[plain], (ops.MUL, ops.DIV)) & nodes[plain].b.known
        linear[plain] |= (op[plain] == ops.MUL) & nodes[plain].a.known
        left, right, owner = graph.operands(sums)
        constant = np.bincount(owner, ~Expr(graph, left).known, sums.size) == 0
        _, multiplied, _ = graph.operands(np.unique(nodes[op == ops.ROW].a.ids))
        found += [nodes.ids[~linear & (op != ops.DOT) & (op != ops.ROW)], sums[~constant], multiplied]
        nodes = Expr(graph, np.r_[nodes[linear].a.ids, nodes[linear].b.ids, right[constant[owner]]])
    parts = Expr(graph, np.unique(np.concatenate([np.zeros(0, np.int64), *found])))
    return parts[~parts.known]


def degree(expr: Expr, leaves: Expr) -> Floats:
    """Return each entry's degree of homogeneity in the positive inputs `leaves`, or NaN if it is not homogeneous.

    The degree is d if scaling all the leaves by c scales the entry by c^d.
    """
    graph = expr.graph
    below = graph.descendants(leaves)
    below[leaves.ids] = False
    result = np.zeros(len(graph))
    result[leaves.ids] = 1
    Degree(graph=graph.nodes, nodes=np.flatnonzero(below), degree=result)()
    return result[expr.ids]


def exponentials(expr: Expr, sources: Expr) -> tuple[Ids, Expr, Floats]:
    """Find the factors exp(u)^p through which each entry of `expr` depends on the variables `sources`.

    Each entry must be a product of such factors, with constant powers p, times a factor that does not depend on
    `sources`. Otherwise `Nonlinear` is raised. This shows, for example, that a variance is log-linear in a
    log-volatility.

    Returns three arrays with one element for each exponential factor: the index of the entry of `expr` that it belongs
    to, the expression exp(u), and the power p.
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
    """Return `expr` with the subexpressions `old` replaced by `new`.

    Raises `Nonlinear` if any of them is used by an opaque compiled routine, such as a Kalman filter.
    """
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
    """Factorise a symbolic positive semi-definite matrix as L D L'. Return unit lower triangular L and diagonal D.

    L has shape (..., p, p) and D (..., p). If the matrix may be `singular`, zero pivots are detected by the rule of
    `kernels.rank`, which needs L⁻¹ as well.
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
    """Return L⁻¹ v symbolically, for a unit lower triangular L (..., p, p) and a vector v (..., p)."""
    result = vector.broadcast(np.broadcast_shapes(lower.shape[:-1], vector.shape)).copy()
    for j in range(1, vector.shape[-1]):
        if (lower.ids[..., j, :j] != ZERO).any():
            known = lower[..., j : j + 1, :j] @ result[..., :j, None]
            result.ids[..., j] = (result[..., j] - known[..., 0, 0]).ids
    return result


def multiples(x: Expr, depth: int = _MULTIPLES_DEPTH) -> tuple[Floats, Expr]:
    """Write each entry of x as a positive constant times an expression, and return both in the shape of x.

    Constants are drawn out through up to `depth` products, powers and homogeneous operations. So with known weights w,
    all entries of sqrt(v / w)² share the expression sqrt(v)². A constant's expression is its sign.
    """
    ids, inverse = np.unique(x.ids, return_inverse=True)
    graph, nodes = x.graph, Expr(x.graph, ids)
    factor, unit, op = np.ones(ids.size), nodes.copy(), nodes.op
    scaled = nodes.known & np.isfinite(nodes.value) & (nodes.value != 0)
    factor[scaled], unit.ids[scaled] = abs(nodes.value[scaled]), graph(np.sign(nodes.value[scaled])).ids
    is_power = (op == ops.POW) & Expr(graph, np.where(op == ops.POW, nodes.b.ids, ids)).known
    at = np.flatnonzero(is_power | ops.HOMOGENEOUS[op] | ~np.isnan(ops.POWERS[op, 0]))
    if depth and at.size:
        nodes, op, is_power = nodes[at], op[at], is_power[at]
        (left, right), operands = multiples(Expr(graph, [nodes.a.ids, nodes.b.ids]), depth - 1)
        a, b = operands[0], operands[1].replaced(is_power, nodes.b[is_power])
        p, q = np.where(is_power, [b.value, np.zeros(at.size)], ops.POWERS[op].T)
        with np.errstate(all="ignore"):
            drawn = np.where(ops.HOMOGENEOUS[op], np.where(left == right, left, np.nan), left**p * right**q)
        usable = (drawn > 1 / _LARGEST_FACTOR) & (drawn < _LARGEST_FACTOR)
        for code in np.unique(op[usable]):
            alike = usable & (op == code)
            factor[at[alike]], unit.ids[at[alike]] = drawn[alike], a[alike].apply(int(code), b[alike]).ids
    return factor[inverse].reshape(x.shape), unit[inverse].reshape(x.shape)
