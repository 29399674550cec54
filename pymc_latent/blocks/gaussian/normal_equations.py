"""Lays the rows of static coefficients out as a sparse precision matrix and a shift."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_latent import limits
from pymc_latent.graph.algebra import Affine
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.expression.operations import ONE
from pymc_latent.terms.term import Declined

_SMALLEST_POOL = 4  # fewer rows with one variance are cheaper to add one by one


@dataclass(frozen=True)
class NormalEquations:
    """The nodes of a `kernels.linalg.precision.Precision`. Coefficient k sits at `position[k]`."""

    position: Ids
    first: Ids
    offset: Ids
    entries: Expr
    shifts: Expr
    direct: Affine
    variances: Expr

    @property
    def nodes(self) -> Expr:
        parts = [self.entries, self.shifts, self.direct.offset, self.direct.coefficient, self.variances]
        return self.entries.graph.join(parts)


def select_rows(form: Affine, keep: Mask, column: Ids | None = None) -> Affine:
    """Some rows of an affine form, renumbered, optionally with new columns."""
    at = keep[form.row]
    row, columns = (np.cumsum(keep) - 1)[form.row[at]], (form.column if column is None else column)[at]
    order = np.lexsort((columns, row))
    return Affine(form.offset[keep], row[order], columns[order], form.coefficient[at][order])


def _order(links: sparse.csr_array, last: Mask) -> Ids:
    """Keep the factor thin: chains and groups first, then what is tied to most others, then `last`."""
    degree = np.diff(links.indptr)
    hubs = (degree > 3 * np.median(degree)) & ~last
    body = np.flatnonzero(~hubs & ~last)
    if body.size > 16:
        body = body[reverse_cuthill_mckee(sparse.csr_matrix(links[body][:, body]), symmetric_mode=True)]
    return np.r_[body, np.flatnonzero(hubs), np.flatnonzero(last)]


def normal_equations(form: Affine, variance: Expr, last: Mask, cliques: list[Ids]) -> NormalEquations:
    """Rows with constant coefficients that share a variance are summed here, once.

    The coefficients in `last` go to the end. Room is left for a dense matrix on each of the `cliques`.
    """
    graph, size = variance.graph, last.size
    row = np.concatenate([form.row, *(np.full(c.size, variance.size + k) for k, c in enumerate(cliques))])
    shape = (variance.size + len(cliques), size)
    touches = sparse.csr_array((np.ones(row.size), (row, np.concatenate([form.column, *cliques]))), shape=shape)
    if float(np.diff(touches.indptr).max(initial=0)) ** 3 > 6 * limits.OPERATIONS.most:
        raise Declined("the block is too large to factorise at every sweep")
    links = sparse.csr_array(touches.T @ touches)
    position = np.argsort(_order(links, last)) if size else np.zeros(0, np.int64)
    first, (i, j) = np.arange(size), links.nonzero()
    np.minimum.at(first, position[i], position[j])
    lengths = np.arange(size) + 1 - first
    if (lengths * lengths[first].clip(min=np.median(lengths) if size else 0)).sum() > 2 * limits.OPERATIONS.most:
        raise Declined("the block is too large to factorise at every sweep")
    offset = np.cumsum(lengths) - lengths - first

    scale, unit = variance.split()
    constant = np.bincount(form.row, ~form.coefficient.known, variance.size) == 0
    _, pool, counts = np.unique(np.where(constant, unit.ids, -1), return_inverse=True, return_counts=True)
    pooled = constant & ((counts[pool] >= _SMALLEST_POOL) | (unit.ids == ONE))
    part = select_rows(form, pooled, position[form.column])
    # One column for each pair of a variance and a coefficient, so that one product gives every Gram matrix.
    keys, column = np.unique((unit.ids[pooled][part.row] << 32) | part.column, return_inverse=True)
    weight, target = 1 / Expr(graph, keys >> 32), keys & (2**32 - 1)
    weighted = part.coefficient.value / scale[pooled][part.row]
    left, right = (
        sparse.csr_array((values, (part.row, column)), shape=(part.offset.size, keys.size))
        for values in (weighted, part.coefficient.value)
    )
    gram = sparse.tril(left.T @ right).tocoo()
    cell = offset[target[gram.row]] + target[gram.col]
    entries = graph.dot(graph(gram.data), weight[gram.row], cell, int(lengths.sum()))
    sums = graph.dot(graph(-weighted), part.offset[part.row], column, keys.size)
    shifts = graph.dot(weight, sums, target, size)
    direct = select_rows(form, ~pooled, position[form.column])
    return NormalEquations(position, first, offset, entries, shifts, direct, variance[~pooled])
