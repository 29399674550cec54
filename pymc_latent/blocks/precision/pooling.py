"""Precomputes sufficient statistics of a regression whose design matrix depends on a few parameters.

Each entry of the design matrix is written as a sum of constants times a few shared expressions, called *atoms*. A
non-centred slope has x[i] times τ, and a correlated one has L₀₀ + x[i] L₁₀. The Gram matrix of the constants is then
computed once. When the atoms or a common variance change, updating the precision matrix costs one product for each
entry of that Gram matrix, however many observations there are.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_latent.graph.algebra import Affine, affine, linear_parts
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression.operations import ONE

SMALLEST_POOL = 4  # fewer rows with one variance, or with one atom, are cheaper to add one by one
_MOST_ATOMS = 4  # in an entry of the design, on average
_SAMPLE = 100  # the number of entries from which that average is estimated
_LEAST_VARIATION = 1e-3  # a smaller sd / mean, as in x[i] - m for x near 1e6, would be lost in the Gram matrix
_ROUND_OFF = 1e-12  # a smaller sd / mean counts as no variation


@dataclass(frozen=True)
class Sums:
    """A list of symbolic terms to be summed into Q or b, for a Gaussian density ∝ exp(b'x - x'Qx / 2).

    Term e is the product left[e] * right[e]. In a list for the precision Q, it is added at (row[e], column[e]) and at
    the transposed position. In a list for the vector b, it is added at row[e].
    """

    row: Ids
    column: Ids
    left: Expr
    right: Expr


@dataclass(frozen=True)
class Atoms:
    """A sparse symbolic design matrix, written as constants times a few shared expressions, called atoms.

    Entry (i, j) is the sum of number[e] * atom[e] over the e with row[e] == i and column[e] == j. In this form the
    cross-products of the constants can be computed once, before sampling.
    """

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
        """Return whether X'X can be assembled from precomputed sums over the data without serious cancellation error.

        The design matrix X depends on parameters. Each of its columns is a sum of data vectors, each multiplied by an
        expression in the parameters, and the data vectors' cross-products are computed once in advance. That loses
        accuracy if a data vector is nearly but not exactly constant, relative to its mean. An example is x in the
        column x[i] - m, for data near 1e6 and a parameter m.
        """
        key = distinct_pairs(self.column, self.atom.ids).inverse
        mean = (np.bincount(key, self.number) / np.bincount(key))[key]
        sd = np.sqrt(np.bincount(key, (self.number - mean) ** 2) / np.bincount(key))[key]
        nearly_constant = (sd > _ROUND_OFF * abs(mean)) & (sd < _LEAST_VARIATION * abs(mean))
        return bool(np.isfinite(sd).all()) and not nearly_constant.any()

    def pooled(self, unit: Expr) -> Mask:
        """Return a mask of the regression's observations that are worth reducing to sufficient statistics.

        Each observation's variance is a constant times an expression in the parameters, such as σ², which is given in
        `unit`. Each entry of its row of the design matrix is likewise a sum of constants times expressions. If many
        observations have the same expressions, the cross-products of their constants can be summed once, before
        sampling.

        An observation qualifies if every expression in its design row also occurs in enough observations whose variance
        has the same expression. It also qualifies if its variance and its design row are wholly constant.
        """
        key = distinct_pairs(unit.ids[self.row], self.atom.ids).inverse
        rows = np.bincount(distinct_pairs(key, self.row).first)[key]
        rare = (rows < SMALLEST_POOL) & ((unit.ids[self.row] != ONE) | (self.atom.ids != ONE))
        return np.bincount(self.row, rare, unit.size) == 0

    def sums(self, rows: Mask, offset: Expr, scale: Floats, unit: Expr) -> tuple[Sums, Sums]:
        """Return what some observations add to the normal equations Q x = b of a regression's coefficients x.

        The observations are those marked in `rows`. Their residuals are offset + D x, where D is this design matrix.
        Their variances are the constants `scale` times the symbolic factors `unit`, and W is diagonal with the
        reciprocals of those variances. The results are the contributions D' W D to the precision matrix Q, and -D' W
        offset to b.
        """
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
