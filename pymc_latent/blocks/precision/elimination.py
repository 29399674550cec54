"""Solves the noiseless observations of Gaussian paths for some of their entries, and leaves a sparse regression.

Mixed-frequency data are an example: a monthly series fixes each entry of its latent path, and a quarterly one fixes a
weighted sum of a few. A Kalman filter would carry every series as a state. But few entries are left to draw, and their
precision matrix is banded (Chan, Poon and Zhu 2023). So the cost grows with what is missing, and hardly with the number
of series.

A lag in a companion form is a copy of an earlier entry. Every other constraint is solved for an entry that no other
constraint has, and whose coefficient is a constant. The Jacobian is then constant too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent.graph.algebra import Affine, Nonlinear, affine, substitute
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Transition

_SMALLEST_PIVOT = 0.01  # as a share of the largest constant in its constraint; a smaller one would lose digits


@dataclass(frozen=True)
class Elimination:
    """The entries `solved` of some paths, with their `values` in terms of the entries that stay `free`.

    `rows` are the normal residuals that have noise, in terms of the free entries. `kept` marks them among all.
    `log_jacobian` completes the density of the noiseless observations.
    """

    free: Expr
    solved: Expr
    values: Expr
    rows: Rows
    kept: Mask
    log_jacobian: float


def observes_several(paths: Sequence[Transition], rows: Rows) -> bool:
    """Return whether the noiseless residuals among `rows` observe several series, on separate coordinates of the paths.

    One series that sums several coordinates, such as a trend and a season, is left to the filters.
    """
    if not paths or not (exact := rows.residual[rows.deterministic]).size:
        return False
    graph = exact.graph
    entries = [np.moveaxis(path.value.ids, 1, -1).reshape(-1, path.value.shape[1]) for path in paths]  # (·, time)
    lengths = [len(times) for each in entries for times in each]
    coordinate = np.repeat(np.arange(len(lengths)), lengths)
    try:
        form = affine(exact, Expr(graph, np.concatenate([each.ravel() for each in entries])))
    except Nonlinear:
        return False
    used = coordinate[form.column]
    uses = sparse.csr_array((np.ones(used.size), (form.row, used)), (exact.size, len(lengths)))
    _, series = connected_components(uses.T @ uses)
    return np.unique(series[used]).size > 1


def eliminate(leaves: Expr, rows: Rows) -> Elimination | None:
    """Solve the noiseless residuals among `rows` for some of `leaves`, or return None if that cannot be done simply."""
    graph, noisy = leaves.graph, ~rows.deterministic
    try:
        form = affine(rows.residual[~noisy], leaves)
        is_copy = _copies(form)
        original = _originals(form.select(is_copy), leaves.size)  # (leaves,): the first entry that each one equals
        form = _in_terms_of(form.select(~is_copy), original)
        if (pivots := _pivots(form)) is None:
            return None
        others = np.ones(form.row.size, bool)
        others[pivots] = False
        sums = graph.dot(form.coefficient[others], leaves[form.column[others]], form.row[others], pivots.size)
        solution = (form.offset + sums) * (-1 / form.coefficient.value[pivots])
        image = leaves.replaced(form.column[pivots], solution)[original]
        solved = image.ids != leaves.ids
        residual, variance = substitute(rows[noisy].nodes, leaves[solved], image[solved]).reshape((2, -1)).ids
    except Nonlinear:
        return None
    reduced = Rows(Expr(graph, residual), Expr(graph, variance), rows[noisy].count)
    log_jacobian = -float(np.log(abs(form.coefficient.value[pivots])).sum())
    return Elimination(leaves[~solved], leaves[solved], image[solved], reduced, noisy, log_jacobian)


def _copies(form: Affine) -> Mask:
    """Mark the constraints which say that one entry equals another."""
    count, number = form.offset.size, np.where(form.coefficient.known, form.coefficient.value, np.nan)
    is_pair = np.bincount(form.row, minlength=count) == 2
    return is_pair & (np.bincount(form.row, number, count) == 0) & (form.offset.ids == ZERO)


def _originals(copies: Affine, size: int) -> Ids:
    first, second = copies.column.reshape(-1, 2).T
    _, group = connected_components(sparse.coo_array((np.ones(first.size), (first, second)), (size, size)), False)
    return np.unique(group, return_index=True)[1][group]


def _in_terms_of(form: Affine, original: Ids) -> Affine:
    row, column, cell = distinct_pairs(form.row, original[form.column])
    return Affine(form.offset, row, column, form.coefficient.sum_by(cell, row.size))


def _pivots(form: Affine) -> Ids | None:
    """Choose the entry for which each constraint is solved, as a position in `form`. Return None if one has none."""
    size = np.where(form.coefficient.known, abs(form.coefficient.value), 0.0)
    largest = np.zeros(form.offset.size)
    np.maximum.at(largest, form.row, size)
    usable = np.flatnonzero((np.bincount(form.column)[form.column] == 1) & (size > _SMALLEST_PIVOT * largest[form.row]))
    best_first = usable[np.lexsort((-size[usable], form.row[usable]))]
    rows, first = np.unique(form.row[best_first], return_index=True)
    return best_first[first] if rows.size == form.offset.size else None
