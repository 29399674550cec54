"""Sums the rows of a design once, where they differ only by numbers.

Each coefficient of a row is written as numbers times a few shared nodes, its *atoms*: a non-centred slope is x[i]
times τ, and a correlated one is L₀₀ + x[i] L₁₀. The Gram matrix of the numbers is then constant, and a new value of the
atoms, or of a common variance, costs one product for each of its entries, however many rows there are.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_latent.graph.algebra import Affine, affine, linear_parts
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression.operations import ONE

SMALLEST_POOL = 4  # fewer rows with one variance, or with one atom, are cheaper to add one by one
_MOST_ATOMS = 4  # in a coefficient, on average
_SAMPLE = 100  # coefficients from which that is judged
_LEAST_VARIATION = 1e-3  # with less, as in x[i] - m for x near 1e6, the Gram matrix would lose their difference


@dataclass(frozen=True)
class Sums:
    """Products left * right, each to be added to Q at (row, column) and at its mirror image, or to b at `row`."""

    row: Ids
    column: Ids
    left: Expr
    right: Expr


@dataclass(frozen=True)
class Atoms:
    """A design in which the entry (row[e], column[e]) gains number[e] * atom[e]."""

    row: Ids
    column: Ids
    number: Floats
    atom: Expr

    @staticmethod
    def of(form: Affine) -> "Atoms":
        plain = Atoms(form.row, form.column, *form.coefficient.split())
        distinct = Expr(form.offset.graph, np.unique(plain.atom.ids))
        if distinct.size < SMALLEST_POOL or SMALLEST_POOL * (parts := linear_parts(distinct)).size > distinct.size:
            return plain
        sample = distinct[:: 1 + distinct.size // _SAMPLE]
        if affine(sample, parts).row.size > _MOST_ATOMS * sample.size:
            return plain
        sums = affine(plain.atom, parts)
        constant = np.flatnonzero(sums.offset.value)
        entry, number = np.r_[sums.row, constant], np.r_[sums.coefficient.value, sums.offset.value[constant]]
        atom = Expr(parts.graph, np.r_[parts.ids[sums.column], np.full(constant.size, ONE)])
        expanded = Atoms(form.row[entry], form.column[entry], plain.number[entry] * number, atom)
        return expanded if expanded._is_accurate() else plain

    def _is_accurate(self) -> bool:
        key = distinct_pairs(self.column, self.atom.ids).inverse
        mean = (np.bincount(key, self.number) / np.bincount(key))[key]
        spread = np.sqrt(np.bincount(key, (self.number - mean) ** 2) / np.bincount(key))[key]
        return (
            bool(np.isfinite(spread).all())
            and not ((spread > 1e-12 * abs(mean)) & (spread < _LEAST_VARIATION * abs(mean))).any()
        )

    def pooled(self, unit: Expr) -> Mask:
        """The rows in which each atom comes, with the same unit of variance, in enough other rows."""
        key = distinct_pairs(unit.ids[self.row], self.atom.ids).inverse
        rows = np.bincount(distinct_pairs(key, self.row).first)[key]
        rare = (rows < SMALLEST_POOL) & ((unit.ids[self.row] != ONE) | (self.atom.ids != ONE))
        return np.bincount(self.row, rare, unit.size) == 0

    def sums(self, rows: Mask, offset: Expr, scale: Floats, unit: Expr) -> tuple[Sums, Sums]:
        """D' W D and -D' W offset over some rows, whose variances are scale * unit."""
        graph, at = unit.graph, rows[self.row]
        row, number = self.row[at], self.number[at]
        # One column for each unit, coefficient and atom, so that one product gives every Gram matrix.
        pairs = distinct_pairs(unit.ids[row], self.column[at])
        pair, atoms, column = distinct_pairs(pairs.inverse, self.atom.ids[at])
        coefficient, atom = pairs.second[pair], Expr(graph, atoms)
        weight, weighted = atom * (1 / Expr(graph, pairs.first[pair])), number / scale[row]
        left, right = (sparse.csr_array((x, (row, column)), shape=(rows.size, pair.size)) for x in (weighted, number))
        gram = sparse.tril(left.T @ right).tocoo()
        i, j = coefficient[gram.row], coefficient[gram.col]
        twice = np.where((i == j) & (gram.row != gram.col), 2, 1)  # two atoms of one coefficient
        pulls = graph.dot(graph(-weighted), offset[row], column, pair.size)
        return (
            Sums(i, j, graph(twice * gram.data), weight[gram.row] * atom[gram.col]),
            Sums(coefficient, coefficient, weight, pulls),
        )
