"""Builds the normal equations of regression coefficients x ~ N(Q⁻¹ b, Q⁻¹): the sparse precision Q and the shift b.

Each scalar observation or prior term i says that offset[i] + D[i] x is normal with mean zero. So Q = D' W D and b = -D'
W offset, where W is diagonal with the terms' precisions. The design matrix is stored as D = S + Σ diag(w) A C. S has
individual sparse entries, and each A is a large constant matrix that multiplies the vector C x, with row weights w.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from pymc_latent import limits
from pymc_latent.blocks.precision.ordering import DENSE_MULTIPLICATION, Ordering, ordered, too_large
from pymc_latent.blocks.precision.pooling import Atoms, Sums
from pymc_latent.blocks.precision.wide_rows import WideRows, choose_wide
from pymc_latent.graph import matrices
from pymc_latent.graph.algebra import Affine, Product
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression.operations import DIV, MUL, ONE
from pymc_latent.terms.density import Rows

_BLAS_ROWS, _BLAS_COLUMNS = 200, 4  # from this size on, BLAS is faster than adding rows to Q one by one
_SCALED_ROWS = 40  # or from this size, if the columns have multipliers, which can then change without a pass over rows


@dataclass(frozen=True)
class NormalEquations:
    """The symbolic precision matrix Q and vector b of regression coefficients whose conditional is N(Q⁻¹ b, Q⁻¹).

    The coefficients are in the order in which Q is factorised. Each Gaussian observation or prior contributes in one of
    three ways. Some are already summed symbolically: they give Q its `entries` at (`row`, `column`), and b its entries
    `shifts`. Those in `direct` are added one by one at run time, by `kernels.linalg.precision.Precision`. Those in
    `wide` are exact constraints or would make Q dense, so they are left out of Q and conditioned on after its
    factorisation.
    """

    ordering: Ordering
    row: Ids
    column: Ids
    entries: Expr
    shifts: Expr
    direct: Affine  # the rows that the kernel adds one by one
    variances: Expr
    wide: WideRows

    @property
    def nodes(self) -> Expr:
        """Return all the expressions that define the coefficients' Gaussian conditional, joined into one vector.

        First come the entries of the precision matrix Q, and those of b = Q times the mean. Then come the slopes,
        offsets and variances of the Gaussian residuals that are added to Q at run time, and then those of the residuals
        that are conditioned on after Q is factorised. The gradient code in `kernels.linalg.adjoints` expects this
        order.
        """
        direct = [self.direct.coefficient, self.direct.offset, self.variances]
        wide = [self.wide.coefficients, self.wide.offsets, self.wide.variances]
        return self.entries.graph.join([self.entries, self.shifts, *direct, *wide])

    @property
    def work(self) -> float:
        """Return the estimated cost of one factorisation of the precision matrix, in sparse multiplications."""
        return self.ordering.work + DENSE_MULTIPLICATION * self.wide.operations(self.ordering)


def normal_equations(form: Affine, variance: Expr, last: Mask, cliques: list[Ids], plain: bool) -> NormalEquations:
    """Build the precision matrix Q and vector b of regression coefficients whose conditional is N(Q⁻¹ b, Q⁻¹).

    `form` gives independent Gaussian residuals as an affine function of the coefficients, and `variance` their
    variances. The coefficients marked in `last` come last in the Cholesky ordering. Each of `cliques` is a set of
    coefficients for which the sparsity pattern gets a dense submatrix, which a Kalman filter will add to.

    A residual that involves very many coefficients may be kept out of Q and conditioned on afterwards, unless `plain`.
    """
    graph, size = variance.graph, last.size
    is_wide = choose_wide(form, variance, size, optional=not (last.any() or cliques or plain))
    wide_form, wide_variance = form.select(is_wide), variance[is_wide]
    if is_wide.any():
        form, variance = form.select(~is_wide), variance[~is_wide]
    scale, unit = Rows(form.offset, variance).split_variance()
    atoms = Atoms.of(form)
    pooled = atoms.pooled(unit)
    form = _with_dense_rows_whole(form, ~pooled, size)
    ordering = ordered(_links(form, size, cliques), last)
    position = ordering.position
    wide = WideRows.of(wide_form, wide_variance, ordering)

    to_precision, to_shift = ([sums] for sums in atoms.sums(pooled, form.offset, scale, unit))
    if form.products:
        more_precision, more_shift = _matrix_sums(form, scale, unit)
        to_precision, to_shift = to_precision + more_precision, to_shift + more_shift

    def total(sums: list[Sums], cells: Ids, count: int) -> Expr:
        return graph.dot(graph.join(s.left for s in sums), graph.join(s.right for s in sums), cells, count)

    i, j = position[np.hstack([(sums.row, sums.column) for sums in to_precision])]
    column, row, cell = distinct_pairs(np.minimum(i, j), np.maximum(i, j))
    entries = total(to_precision, cell, row.size)
    shifts = total(to_shift, position[np.concatenate([sums.row for sums in to_shift])], size)
    single = replace(form, products=())
    alone = ~pooled & single.used
    direct = single.select(alone).renumbered(position)
    return NormalEquations(ordering, row, column, entries, shifts, direct, variance[alone], wide)


def _with_dense_rows_whole(form: Affine, candidates: Mask, size: int) -> Affine:
    """Store the dense part of a regression's sparse design matrix as an array, so that BLAS can form its cross-product.

    `form` gives the residuals as an affine function of `size` coefficients, and the result is the same function stored
    differently. Only the rows marked in `candidates` are considered. Design entries may depend on parameters, so the
    array holds constants, and either each row or each column has one symbolic multiplier: the commonest among its
    entries. A Gaussian process's basis functions, for example, have one for each column. An entry is moved to the array
    if it is a constant times that multiplier, and its column is at least a third full. `form` is returned unchanged if
    the dense part is too small to gain from BLAS.
    """
    graph = form.offset.graph
    wide = candidates & (np.bincount(form.row, minlength=candidates.size) >= _BLAS_COLUMNS)
    if wide.sum() < _SCALED_ROWS:
        return form
    (number, node), in_wide = form.coefficient.split(), wide[form.row]
    of_rows = _commonest(form.row, node.ids, candidates.size)
    of_columns = _commonest(form.column[in_wide], node.ids[in_wide], size)
    by_row, by_column = in_wide & (node.ids == of_rows[form.row]), in_wide & (node.ids == of_columns[form.column])
    if by_column.sum() > by_row.sum():
        entries, of_rows = by_column, np.full(candidates.size, ONE)
    elif wide.sum() >= _BLAS_ROWS:
        entries, of_columns = by_row, np.full(size, ONE)
    else:
        return form
    filled = np.bincount(form.column[entries], minlength=size) >= max(matrices.LEAST_DENSITY * wide.sum(), 1)
    if filled.sum() < _BLAS_COLUMNS:
        return form
    entries &= filled[form.column]
    rows, columns = np.flatnonzero(wide), np.flatnonzero(filled)
    matrix = np.zeros((rows.size, columns.size))
    matrix[np.searchsorted(rows, form.row[entries]), np.searchsorted(columns, form.column[entries])] = number[entries]
    argument = Affine(graph(np.zeros(columns.size)), np.arange(columns.size), columns, Expr(graph, of_columns[columns]))
    whole = Product(matrices.shareable(matrix), argument, rows, np.arange(rows.size), Expr(graph, of_rows[rows]))
    rest = ~entries
    return Affine(form.offset, form.row[rest], form.column[rest], form.coefficient[rest], (*form.products, whole))


def _commonest(row: Ids, node: Ids, count: int) -> Ids:
    """For each row of a sparse symbolic design matrix, find the multiplier that occurs in the most entries.

    Each entry of the matrix is a number times a symbolic multiplier, such as a scale parameter. Taking a shared
    multiplier out of a row leaves plain numbers, which BLAS can multiply. Entry e lies in row `row[e]`, and `node[e]`
    is the id of its multiplier in the expression graph. The result has the id of the most frequent multiplier, which
    may be the constant 1, for each of the `count` rows. Given columns in place of rows, it does the same for those.
    """
    pairs, commonest = distinct_pairs(row, node), np.full(count, ONE)
    order = np.argsort(np.bincount(pairs.inverse), kind="stable")
    commonest[pairs.first[order]] = pairs.second[order]  # the last assignment holds
    return commonest


def _links(form: Affine, size: int, cliques: list[Ids]) -> sparse.csr_array:
    """Return the sparsity pattern of the precision matrix of `size` regression coefficients.

    `form` gives the Gaussian residuals as an affine function of the coefficients. Each of `cliques` is a set of
    coefficients whose submatrix must be dense. Raise `Declined` if the matrix would be too dense to factorise.
    """
    touches = sparse.csr_array((np.ones(form.row.size), (form.row, form.column)), shape=(form.offset.size, size))
    in_matrices = [np.unique(product.argument.column) for product in form.products]
    widest = max(np.diff(touches.indptr).max(initial=0), *(clique.size for clique in [*cliques, *in_matrices]), 0)
    if not limits.OPERATIONS.allows(float(widest) ** 3 / 6):
        raise too_large()
    crossings = [(clique, clique) for clique in cliques]
    for product, columns in zip(form.products, in_matrices, strict=True):
        beside = [touches[product.row].indices]
        beside += [c for p, c in zip(form.products, in_matrices, strict=True) if np.isin(p.row, product.row).any()]
        crossings.append((columns, np.unique(np.concatenate(beside))))
    rows = np.concatenate([np.arange(size), *(np.repeat(a, b.size) for a, b in crossings)])
    columns = np.concatenate([np.arange(size), *(np.tile(b, a.size) for a, b in crossings)])
    blocks = sparse.csr_array((np.ones(rows.size), (rows, columns)), shape=(size, size))
    return sparse.csr_array(touches.T @ touches + blocks + blocks.T)


def _shared_factor(variance: Expr, rows: Ids) -> tuple[Expr, Expr]:
    """Write the precisions of some rows as one scalar that they share, times a vector, and return both.

    The shared factor is the whole precision, or else an operand of all the variances, like the σ² in the σ² / w[i] of
    Student-t errors, or else one. The vector has an entry for each of `variance`, but only those in `rows` are valid.
    """
    one, some = variance.graph(np.ones(variance.size)), variance[rows]
    if (some.ids == some.ids[0]).all():
        return 1 / some[0], one
    if (some.op == DIV).all() and (some.a.ids == some.a.ids[0]).all():
        return 1 / some.a[0], one.replaced(rows, some.b)
    for shared, own in ((some.a, some.b), (some.b, some.a)) if (some.op == MUL).all() else ():
        if (shared.ids == shared.ids[0]).all():
            return 1 / shared[0], one.replaced(rows, 1 / own)
    return one[0], 1 / variance


def _matrix_sums(form: Affine, scale: Floats, variance: Expr) -> tuple[list[Sums], list[Sums]]:
    """Return the terms of a regression's normal equations that involve large dense blocks of its design matrix.

    `form` gives the Gaussian residuals as offset + D x, for coefficients x. It stores D as sparse entries plus products
    with large constant matrices, which are the dense blocks. The residuals' precisions form the diagonal matrix W,
    whose entry i is the reciprocal of the constant scale[i] times the symbolic expression variance[i].

    The first result lists the contributions to the precision D' W D, from the dense blocks' cross-products with each
    other and with the sparse entries. The second lists their contributions to the right-hand side -D' W offset.
    """
    to_precision, to_shift, count = [], [], form.offset.size
    # A precision that all rows share is applied after the sums, so that updating it does not recompute them.
    common, unit = _shared_factor(variance, np.concatenate([product.row for product in form.products]))

    def weighted(rows: Ids, factor: Expr) -> Expr:
        """Return the weights w in a cross-product X' diag(w) X: the observations' precisions times `factor`.

        `rows` holds the indices of the observations. A precision that all observations share is left out, to be applied
        after the sum. Constants are multiplied last, so that weights which differ only by a constant share one symbolic
        product.
        """
        number, node = factor.split()
        return (node * unit[rows]) * (number / scale[rows])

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
        to_shift.append(Sums(p.argument.column, p.argument.column, -p.argument.coefficient, pulls[p.argument.row]))
    to_precision, to_shift = ([replace(s, left=s.left * common) for s in sums] for sums in (to_precision, to_shift))
    return to_precision, to_shift


def _times_argument(matrix: Expr, argument: Affine) -> tuple[Ids, Expr]:
    """Return the symbolic product `matrix` @ C, a step in forming the precision matrix of regression coefficients.

    It is needed when a mean has the form X (c + C β), for a constant data matrix X and coefficients β. `argument` is
    the affine map c + C β, whose matrix C is sparse. Columns in which C is all zero are omitted. The results are the
    indices of the columns that are kept, and those columns of the product.
    """
    columns, column = np.unique(argument.column, return_inverse=True)
    cells = np.arange(matrix.shape[0])[:, None] * columns.size + column
    coefficients = argument.coefficient.broadcast(cells.shape)
    product = matrix.graph.dot(matrix[:, argument.row], coefficients, cells, matrix.shape[0] * columns.size)
    return columns, product.reshape((-1, columns.size))


def _argument_times(argument: Affine, matrix: Expr, columns: Ids, once: bool) -> Sums:
    """Return the contribution to the precision matrix of coefficients β from a mean of the form X (c + C β).

    X is a constant data matrix. `argument` is the affine map c + C β, whose matrix C is sparse. The contribution is C'
    M, where M is `matrix`, a weighted cross-product with X, and `columns` says which coefficient each column of M
    belongs to. It is returned as symbolic summands for the precision's lower triangle. With `once`, C' M is symmetric
    and is added once. Otherwise both C' M and its transpose are added.
    """
    row, column = np.broadcast_arrays(argument.column[:, None], columns)
    left, right = argument.coefficient[:, None].broadcast(row.shape), matrix[argument.row]
    kept = row >= column if once else np.ones(row.shape, bool)
    doubled = np.where(row[kept] == column[kept], 1.0 if once else 2.0, 1.0)
    return Sums(row[kept], column[kept], left[kept] * doubled, right[kept])
