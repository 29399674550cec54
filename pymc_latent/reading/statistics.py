"""Reduces many normal observations to their sufficient statistics, so that a sweep need not pass over the data.

Take observations with a common variance, whose residuals are linear in the same k unknowns u with constant
coefficients. Their residuals are D [u; 1] for a constant matrix D. With D = Q R, their sum of squares equals that of
only k + 1 residuals, R [u; 1]. This factorisation loses no digits to a large mean, as X'X and y'y would. The last new
residual is a constant, and carries the normalising constant of the observations that were removed.

Observations are pooled only with others that depend on the same unknowns, so no conditional independence is lost.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_latent.graph.algebra import Affine, affine, linear_parts
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask, ranges
from pymc_latent.graph.matrices import multiply
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.term import Term

_LEAST_GAIN = 4  # a pool has this many times as many rows as replace it
_FEWEST_ROWS = 32
_ROWS_AT_A_TIME = 4096  # of a factorisation, so that no copy of a large matrix is made


def _summarised(rows: Rows, eligible: Mask) -> Rows:
    """Compress a normal likelihood to its sufficient statistics, so that it is cheaper to evaluate.

    `rows` holds the likelihood as residuals with their variances. The result has the same form and the same total
    log-density, but fewer residuals. Only the residuals marked in the mask `eligible` may be compressed. If the saving
    would be too small, `rows` is returned unchanged.
    """
    if eligible.sum() < _FEWEST_ROWS:
        return rows
    graph, nodes = rows.residual.graph, linear_parts(rows.residual)
    if nodes.size * _LEAST_GAIN > len(rows):
        return rows
    form, (scale, unit) = affine(rows.residual, nodes, whole_matrices=True), rows.split_variance()
    design, eligible = _Design(form, nodes), eligible & (scale > 0) & (scale < np.inf)
    pools = [pool for pool in _pools(form, unit, eligible) if pool.size >= _LEAST_GAIN * design.columns(pool[0]).size]
    if 2 * sum(pool.size for pool in pools) < len(rows):
        return rows
    roots, columns, scales, counts = zip(*(_summary(design, pool, scale[pool]) for pool in pools), strict=True)
    matrix = sparse.block_diag([sparse.coo_array(roots[0]), *roots[1:]])  # SciPy warns if every block is dense
    residual = multiply(matrix, Expr(graph, np.concatenate(columns)))
    variance = unit[np.repeat([pool[0] for pool in pools], list(map(len, roots)))] * np.concatenate(scales)
    kept = np.setdiff1d(np.arange(len(rows)), np.concatenate(pools), assume_unique=True)
    return Rows.join(graph, [rows[kept], Rows(residual, variance, np.concatenate(counts))])


def _summary(design: "_Design", pool: Ids, scales: Floats) -> tuple[Floats, Ids, Floats, Floats]:
    """Compress many normal observations, linear in k unknowns u, into k + 1 residuals with the same likelihood.

    The new residuals act as sufficient statistics. `pool` lists the observations' rows in the design matrix `design`.
    The observations' variances are `scales` times one common variance.

    The result has four parts. The first is a matrix R, from a QR factorisation, such that the new residuals are R @ [u;
    1]. The second holds the ids of [u; 1] in the expression graph. The third gives each new residual's variance, as a
    multiple of the common variance. The fourth says how many observations each new residual counts as in the
    likelihood's normalising constant.
    """
    nodes = design.columns(pool[0])
    scale, count = np.ones(nodes.size), np.ones(nodes.size)
    count[-1] = pool.size - nodes.size + 1
    # The last row's variance makes up for the rows' own scales in the normalising constant.
    scale[-1] = np.exp(np.log(scales).sum() / count[-1])
    return design.root(pool, 1 / np.sqrt(scales)) * np.sqrt(scale)[:, None], nodes, scale, count


def with_statistics(term: Term, volatile: Mask) -> Term:
    """Return a normal likelihood with its observations replaced by sufficient statistics, where possible.

    `volatile` is a mask over the expression graph that marks whatever depends on a latent path. An observation whose
    variance is so marked, as under stochastic volatility, is kept as it is.
    """
    seen = term.density.rows
    if term.rows is None or term.transition:
        return term
    if not np.array_equal(seen.nodes.ids, term.rows[: len(seen)].nodes.ids):
        return term
    fewer = _summarised(seen, ~seen.deterministic & ~volatile[seen.variance.ids])
    if fewer is seen:
        return term
    rows = Rows.join(seen.residual.graph, [fewer, term.rows[len(seen) :]])
    return replace(term, rows=rows, density=Density(fewer, term.density.other))


def _pools(form: Affine, unit: Expr, eligible: Mask) -> list[Ids]:
    """Group normal observations that can share sufficient statistics; return the indices of each large group.

    Two observations can share them if their residuals are linear in the same unknowns, and their variances are constant
    multiples of each other. `form` gives the residuals as an affine function of the unknowns, and `unit` gives each
    variance without its constant factor. Only observations marked in `eligible` are grouped. They are matched by a
    hash, which sums a random 64-bit key for each unknown and one for the variance.
    """
    rng = np.random.default_rng(0)

    def keys(labels: Ids) -> np.ndarray:
        return rng.integers(2**64, size=labels.max(initial=0) + 1, dtype=np.uint64)[labels]

    key = keys(np.unique(unit.ids, return_inverse=True)[1])
    np.add.at(key, form.row, keys(form.column))
    for product in form.products:
        key[product.row] += rng.integers(2**64, dtype=np.uint64)
    order = np.flatnonzero(eligible)[np.argsort(key[eligible], kind="stable")]
    edges = np.r_[0, np.flatnonzero(key[order[1:]] != key[order[:-1]]) + 1, order.size]
    return [order[edges[k] : edges[k + 1]] for k in np.flatnonzero(np.diff(edges) >= _LEAST_GAIN)]


class _Design:
    """The constant design matrix of a Gaussian regression, for reducing its data to sufficient statistics.

    `form` gives the residuals as an affine function of the symbolic quantities `nodes`, which act as the regression's
    coefficients. The residuals' constant terms make up a last column.
    """

    def __init__(self, form: Affine, nodes: Expr) -> None:
        self._form, self._nodes = form, nodes.ids
        self._first = np.searchsorted(form.row, np.arange(form.offset.size + 1))
        self._coefficients, self._offsets = form.coefficient.value, form.offset.value
        self._entries = [product.entry_of_rows(form.offset.size) for product in form.products]
        self._weights = [product.weight.value for product in form.products]

    def columns(self, row: int) -> Ids:
        """Return the unknowns u in which one observation's residual is linear, followed by the constant 1.

        The residual of observation `row` is d'[u; 1] for a constant vector d. Observations with the same u and the same
        variance can be reduced to sufficient statistics together. Each unknown, and the constant, is identified by its
        node number in the graph of the model's scalar expressions.
        """
        parts = [self._form.column[self._first[row] : self._first[row + 1]]]
        parts += [
            p.argument.column for p, entry in zip(self._form.products, self._entries, strict=True) if entry[row] >= 0
        ]
        return np.r_[self._nodes[np.concatenate(parts)], ops.ONE]

    def root(self, rows: Ids, weights: Floats) -> Floats:
        """Return the triangular factor R of a weighted design matrix X = QR, so that R'R = X'X.

        X consists of the design matrix's rows numbered `rows`, each multiplied by its entry in `weights`. R is a
        sufficient statistic that can replace those observations in a normal likelihood.
        """
        root = np.zeros((0, self.columns(rows[0]).size))
        for first in range(0, rows.size, _ROWS_AT_A_TIME):
            some = slice(first, first + _ROWS_AT_A_TIME)
            root = np.asarray(np.linalg.qr(np.vstack([root, self._matrix(rows[some]) * weights[some, None]]), mode="r"))
        return root

    def _matrix(self, rows: Ids) -> Floats:
        parts = [self._coefficients[ranges(self._first[rows], self._first[rows + 1])[0]].reshape(rows.size, -1)]
        for product, entry, weight in zip(self._form.products, self._entries, self._weights, strict=True):
            if (at := entry[rows])[0] >= 0:
                parts.append(product.matrix[product.at[at]][:, product.argument.row] * weight[at, None])
        return np.hstack([*parts, self._offsets[rows, None]])
