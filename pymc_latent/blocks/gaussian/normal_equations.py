"""Lays the rows of static coefficients out as a sparse precision matrix Q and a shift b.

Row i says that offset[i] + D[i] x is centred normal, so Q = D' W D and b = -D' W offset, with the rows'
precisions in W. D = S + Σ diag(w) A C has single entries S, and whole matrices A whose vectors are C x.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_latent import limits
from pymc_latent.graph import matrices
from pymc_latent.graph.algebra import Affine, Product
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression.operations import ONE
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Declined

_SMALLEST_POOL = 4  # fewer rows with one variance are cheaper to add one by one
_SMALLEST_GRAM = (200, 4)  # the rows and columns from which BLAS is faster than that
_FEWEST_ORDERED = 16  # coefficients that are worth a fill-reducing order


@dataclass(frozen=True)
class NormalEquations:
    """The nodes of a `kernels.linalg.precision.Precision`. Coefficient k sits at `position[k]`."""

    position: Ids
    first: Ids
    offset: Ids
    entries: Expr
    shifts: Expr
    direct: Affine  # the rows that the kernel adds one by one
    variances: Expr

    @property
    def nodes(self) -> Expr:
        parts = [self.entries, self.shifts, self.direct.offset, self.direct.coefficient, self.variances]
        return self.entries.graph.join(parts)


@dataclass(frozen=True)
class _Sums:
    """Products left * right, each to be added to Q at (row, column) and at its mirror image, or to b at `row`."""

    row: Ids
    column: Ids
    left: Expr
    right: Expr


def normal_equations(form: Affine, variance: Expr, last: Mask, cliques: list[Ids]) -> NormalEquations:
    """Rows with constant coefficients that share a variance are summed here, once.

    The coefficients in `last` go to the end. Room is left for a dense matrix on each of the `cliques`.
    """
    graph, size = variance.graph, last.size
    scale, unit = Rows(form.offset, variance).split_variance()
    form = _with_dense_rows_whole(form, ~_pooled(form, unit), size)
    position, first = _skyline(form, last, cliques)
    lengths = np.arange(size) + 1 - first
    offset = np.cumsum(lengths) - lengths - first

    single = replace(form, products=())
    used, pooled = np.bincount(single.row, minlength=variance.size) > 0, _pooled(single, unit)
    to_precision, to_shift = _pooled_sums(single.select(pooled & used), scale[pooled & used], unit[pooled & used])
    if form.products:
        more_precision, more_shift = _matrix_sums(form, 1 / scale, 1 / unit)
        to_precision, to_shift = to_precision + more_precision, to_shift + more_shift

    def total(sums: list[_Sums], cells: list[Ids], count: int) -> Expr:
        left, right = graph.join(s.left for s in sums), graph.join(s.right for s in sums)
        return graph.dot(left, right, np.concatenate(cells), count)

    ends = [(position[sums.row], position[sums.column]) for sums in to_precision]
    entries = total(to_precision, [offset[np.maximum(*pair)] + np.minimum(*pair) for pair in ends], int(lengths.sum()))
    shifts = total(to_shift, [position[sums.row] for sums in to_shift], size)
    direct = single.select(~pooled & used).renumbered(position)
    return NormalEquations(position, first, offset, entries, shifts, direct, variance[~pooled & used])


def _pooled(form: Affine, unit: Expr) -> Mask:
    """The rows whose coefficients are numbers, and whose variance is a number or is shared with enough others."""
    constant = np.bincount(form.row, ~form.coefficient.known, unit.size) == 0
    _, pool, counts = np.unique(np.where(constant, unit.ids, -1), return_inverse=True, return_counts=True)
    return constant & ((counts[pool] >= _SMALLEST_POOL) | (unit.ids == ONE))


def _with_dense_rows_whole(form: Affine, candidates: Mask, size: int) -> Affine:
    """Gather the well-filled columns of numbers in rows with variances of their own into a matrix, for BLAS."""
    graph = form.offset.graph
    wide = candidates & (np.bincount(form.row, minlength=candidates.size) >= _SMALLEST_GRAM[1])
    entries = wide[form.row] & form.coefficient.known
    filled = np.bincount(form.column[entries], minlength=size) >= max(matrices.LEAST_DENSITY * wide.sum(), 1)
    if wide.sum() < _SMALLEST_GRAM[0] or filled.sum() < _SMALLEST_GRAM[1]:
        return form
    entries &= filled[form.column]
    rows, columns = np.flatnonzero(wide), np.flatnonzero(filled)
    matrix = np.zeros((rows.size, columns.size))
    cells = np.searchsorted(rows, form.row[entries]), np.searchsorted(columns, form.column[entries])
    matrix[cells] = form.coefficient.value[entries]
    argument = Affine(graph(np.zeros(columns.size)), np.arange(columns.size), columns, graph(np.ones(columns.size)))
    whole = Product(matrices.shareable(matrix), argument, rows, np.arange(rows.size), graph(np.ones(rows.size)))
    rest = ~entries
    return Affine(form.offset, form.row[rest], form.column[rest], form.coefficient[rest], (*form.products, whole))


def _skyline(form: Affine, last: Mask, cliques: list[Ids]) -> tuple[Ids, Ids]:
    """The position of each coefficient, and the first column of each row of Q in that order."""
    size, count = last.size, form.offset.size
    too_large = Declined(f"the block is too large to factorise at every sweep: it is over {limits.OPERATIONS}")
    touches = sparse.csr_array((np.ones(form.row.size), (form.row, form.column)), shape=(count, size))
    in_matrices = [np.unique(product.argument.column) for product in form.products]
    cliques = [*cliques, np.unique(np.concatenate([np.zeros(0, np.int64), *in_matrices]))]
    widest = max(np.diff(touches.indptr).max(initial=0), *(clique.size for clique in cliques))
    if not limits.OPERATIONS.allows(float(widest) ** 3 / 6):
        raise too_large
    links = sparse.csr_array(touches.T @ touches)
    crossings = [(clique, clique) for clique in cliques]
    for product, columns in zip(form.products, in_matrices, strict=True):
        beside = np.unique(touches[product.row].indices)
        crossings += [(columns, beside), (beside, columns)]
    for rows, columns in crossings:
        cells = np.repeat(rows, columns.size), np.tile(columns, rows.size)
        links = links + sparse.csr_array((np.ones(rows.size * columns.size), cells), shape=(size, size))
    position = np.argsort(_order(links, last)) if size else np.zeros(0, np.int64)
    first, (i, j) = np.arange(size), links.nonzero()
    np.minimum.at(first, position[i], position[j])
    lengths = np.arange(size) + 1 - first
    overlaps = lengths[first].clip(min=np.median(lengths) if size else 0)
    if not limits.OPERATIONS.allows((lengths * overlaps).sum() / 2):
        raise too_large
    return position, first


def _order(links: sparse.csr_array, last: Mask) -> Ids:
    """Keep the factor thin: chains and groups first, then what is tied to most others, then `last`."""
    degree = np.diff(links.indptr)
    hubs = (degree > 3 * np.median(degree)) & ~last
    body = np.flatnonzero(~hubs & ~last)
    if body.size > _FEWEST_ORDERED:
        body = body[reverse_cuthill_mckee(sparse.csr_matrix(links[body][:, body]), symmetric_mode=True)]
    return np.r_[body, np.flatnonzero(hubs), np.flatnonzero(last)]


def _pooled_sums(form: Affine, scale: Floats, unit: Expr) -> tuple[list[_Sums], list[_Sums]]:
    """S' W S and -S' W offset, for rows of numbers with the variances scale * unit."""
    graph = unit.graph
    # One column for each pair of a unit and a coefficient, so that one product gives every unit's Gram matrix.
    units, coefficient, column = distinct_pairs(unit.ids[form.row], form.column)
    precision, weighted = 1 / Expr(graph, units), form.coefficient.value / scale[form.row]
    left, right = (
        sparse.csr_array((values, (form.row, column)), shape=(form.offset.size, units.size))
        for values in (weighted, form.coefficient.value)
    )
    gram = sparse.tril(left.T @ right).tocoo()
    pulls = graph.dot(graph(-weighted), form.offset[form.row], column, units.size)
    return (
        [_Sums(coefficient[gram.row], coefficient[gram.col], graph(gram.data), precision[gram.row])],
        [_Sums(coefficient, coefficient, precision, pulls)],
    )


def _matrix_sums(form: Affine, multiple: Floats, unit: Expr) -> tuple[list[_Sums], list[_Sums]]:
    """What the whole matrices add, with each other and with S, where the rows' precisions are multiple * unit."""
    to_precision, to_shift, count = [], [], form.offset.size

    def weighted(rows: Ids, factor: Expr) -> Expr:
        """Numbers are multiplied first, so that the weights show as multiples of few nodes if they are."""
        number, node = factor.split()
        return (node * unit[rows]) * (number * multiple[rows])

    for p, q in combinations_with_replacement(form.products, 2):
        entry = q.entry_of_rows(count)[p.row]
        if (both := entry >= 0).any():
            weights = weighted(p.row[both], p.weight[both] * q.weight[entry[both]])
            gram = matrices.weighted_gram(p.matrix, p.at[both], q.matrix, q.at[entry[both]], weights)
            columns, half = _times_argument(gram, q.argument)
            to_precision.append(_argument_times(p.argument, half, columns, once=p is q))
    for p in form.products:
        entry = p.entry_of_rows(count)[form.row]
        if (both := entry >= 0).any():
            columns, group = np.unique(form.column[both], return_inverse=True)
            weights = weighted(form.row[both], p.weight[entry[both]] * form.coefficient[both])
            cross = matrices.weighted_rows(p.matrix, p.at[entry[both]], weights, group, columns.size)
            to_precision.append(_argument_times(p.argument, cross.transposed, columns, once=False))
        weights = weighted(p.row, p.weight * form.offset[p.row])
        pulls = matrices.weighted_rows(p.matrix, p.at, weights, np.zeros(p.row.size, np.int64), 1)[0]
        to_shift.append(_Sums(p.argument.column, p.argument.column, -p.argument.coefficient, pulls[p.argument.row]))
    return to_precision, to_shift


def _times_argument(matrix: Expr, argument: Affine) -> tuple[Ids, Expr]:
    """M (m, k) times C (k, size): the columns of C that are not empty, and the product on those."""
    columns, column = np.unique(argument.column, return_inverse=True)
    cells = np.arange(matrix.shape[0])[:, None] * columns.size + column
    coefficients = argument.coefficient.broadcast(cells.shape)
    product = matrix.graph.dot(matrix[:, argument.row], coefficients, cells, matrix.shape[0] * columns.size)
    return columns, product.reshape((-1, columns.size))


def _argument_times(argument: Affine, matrix: Expr, columns: Ids, once: bool) -> _Sums:
    """C' M, for M (k, columns). With `once` it is symmetric; otherwise Q gains it and its transpose."""
    row, column = np.broadcast_arrays(argument.column[:, None], columns)
    left, right = argument.coefficient[:, None].broadcast(row.shape), matrix[argument.row]
    kept = row >= column if once else np.ones(row.shape, bool)
    doubled = np.where(row[kept] == column[kept], 1.0 if once else 2.0, 1.0)
    return _Sums(row[kept], column[kept], left[kept] * doubled, right[kept])
