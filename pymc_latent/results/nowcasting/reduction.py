"""Reduce a model's Gaussian equations to those unknowns and equations that bear on some wanted values."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent.graph.algebra import Affine
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression.operations import ADD, ONE, ZERO


@dataclass(frozen=True)
class Summands:
    """The terms coefficient[e] * x[column[e]] of some equations, each of which belongs to the equation row[e]."""

    row: Ids
    column: Ids
    coefficient: Expr

    def __getitem__(self, index: Ids | Mask) -> "Summands":
        return Summands(self.row[index], self.column[index], self.coefficient[index])

    def of_rows(self, rows: Ids, count: int) -> "Summands":
        """Keep the terms of `rows`, out of `count` equations, and number and sort those as they are listed."""
        number = np.full(count, -1)
        number[rows] = np.arange(rows.size)
        row = number[self.row]
        order = np.argsort(row, kind="stable")[(row < 0).sum() :]
        return replace(self[order], row=row[order])


@dataclass(frozen=True)
class ReducedSystem:
    """Equations whose `free` and `known` terms sum to a normal error, and after them `wanted` sums that have none.

    The columns of `free` are `size` unknowns. Those of `known` are entries of `numbers`, of which the first are inputs.
    """

    free: Summands
    known: Summands
    numbers: Floats
    variances: Expr  # (equations + wanted,)
    wanted: int
    size: int


def reduce_system(form: Affine, variances: Expr, columns: int, inputs: int) -> ReducedSystem:
    """Reduce the residuals `form`, which have these `variances` and are followed by the wanted values.

    The first `inputs` of the `columns` are data that will be given later, and the others are unknown.
    """
    graph, count = variances.graph, form.offset.size
    is_wanted = np.arange(count) >= variances.size
    variances = graph.join([variances, graph(np.zeros(is_wanted.sum()))])
    is_exact = (variances.ids == ZERO) & ~is_wanted
    terms = _without_copies(Summands(form.row, form.column, form.coefficient), form.offset, is_exact, columns)
    values = _observed_exactly(terms, form.offset, is_exact, columns)
    values[:inputs] = 0.0
    is_free = np.isnan(values)[terms.column]
    rows = np.flatnonzero(_relevant(terms[is_free], is_wanted, columns))

    free, known = (terms[which].of_rows(rows, count) for which in (is_free, ~is_free))
    unknowns, column = np.unique(free.column, return_inverse=True)
    constant, rest = _split_constant(form.offset[rows])
    each, one = np.arange(rows.size), columns + rows.size
    known = Summands(
        np.concatenate([known.row, each, each]),
        np.concatenate([known.column, columns + each, np.full(rows.size, one)]),
        graph.join([known.coefficient, Expr(graph, np.where(constant == 0, ZERO, ONE)), rest]),
    )
    known, numbers = known[known.coefficient.ids != ZERO], np.concatenate([values, constant, [1.0]])
    return ReducedSystem(replace(free, column=column), known, numbers, variances[rows], is_wanted.sum(), unknowns.size)


def _without_copies(terms: Summands, offset: Expr, is_exact: Mask, columns: int) -> Summands:
    """Replace columns that an exact equation makes equal, as lags in a companion form are, by the first of them."""
    count, number = offset.size, np.where(terms.coefficient.known, terms.coefficient.value, np.nan)
    is_pair = (np.bincount(terms.row, minlength=count) == 2) & (np.bincount(terms.row, number, count) == 0)
    is_copy = (is_exact & is_pair & (offset.ids == ZERO))[terms.row]
    if not is_copy.any():
        return terms
    first, second = terms.column[is_copy].reshape(-1, 2).T
    groups, terms = _components(first, second, columns), terms[~is_copy]
    _, firsts = np.unique(groups, return_index=True)
    row, column, place = distinct_pairs(terms.row, firsts[groups][terms.column])
    is_distinct = row.size == place.size
    coefficient = terms.coefficient[np.argsort(place)] if is_distinct else terms.coefficient.sum_by(place, row.size)
    return Summands(row, column, coefficient)[coefficient.ids != ZERO]


def _observed_exactly(terms: Summands, offset: Expr, is_exact: Mask, columns: int) -> Floats:
    """Return the number at which an exact equation fixes each column, or else NaN."""
    is_single = is_exact & offset.known & (np.bincount(terms.row, minlength=offset.size) == 1)
    fixing, values = terms[is_single[terms.row] & terms.coefficient.known], np.full(columns, np.nan)
    values[fixing.column] = -offset.value[fixing.row] / fixing.coefficient.value
    return values


def _relevant(free: Summands, is_wanted: Mask, columns: int) -> Mask:
    """Mark the wanted rows, and the equations that say something about them.

    An unknown that enters only one equation, as a missing observation does, takes that equation with it when it is
    integrated out.
    """
    count = is_wanted.size
    while (is_alone := (np.bincount(free.column)[free.column] == 1) & ~is_wanted[free.row]).any():
        free = free[np.bincount(free.row[is_alone], minlength=count)[free.row] == 0]
    groups = _components(free.row, count + free.column, count + columns)[:count]
    return np.isin(groups, groups[is_wanted])


def _components(first: Ids, second: Ids, size: int) -> Ids:
    """Label the connected components of a graph with `size` vertices, which has edges from `first` to `second`."""
    _, labels = connected_components(sparse.coo_array((np.ones(first.size), (first, second)), (size, size)), False)
    return labels.astype(np.int64)


def _split_constant(offset: Expr) -> tuple[Floats, Expr]:
    """Write each offset as a number plus an expression. The equations of one series then share the expression."""
    graph, is_sum = offset.graph, offset.op == ADD
    first = Expr(graph, np.where(is_sum, offset.a.ids, offset.ids))
    second = Expr(graph, np.where(is_sum, offset.b.ids, ZERO))
    constant = np.where(first.known, first.value, np.where(second.known, second.value, 0.0))
    return constant, Expr(graph, np.where(first.known, second.ids, np.where(second.known, first.ids, offset.ids)))
