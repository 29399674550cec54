"""A change of coefficients, x = T z, where a regressor is all but a combination of earlier ones.

A series near 5,000,000 with unit noise is all but a multiple of the constant. The normal equations square that
closeness, and lose the regressor. In z it is replaced by what the earlier columns leave of it. T is unit upper
triangular, so densities need no Jacobian, and coefficients with bounds come last and stay as they are.

Of an exactly collinear column, as among a constant and all dummies, nothing is left. Its z is then held by the prior
alone, which the normal equations in x would round away if it is vague.
"""

from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.algebra import Affine
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Mask, distinct_pairs

# What the earlier columns leave of a column, as a share of its length.
_DISTINCT = 1e-4  # above this, the normal equations keep half their digits
_COLLINEAR = 1e-11  # below this it is round-off
_MOST_COLUMNS = 100
_MOST_ROWS = 2000  # that are looked at


@dataclass(frozen=True)
class Basis:
    """The leaves z, z in terms of the coefficients, and the coefficients in terms of z."""

    leaves: Expr
    from_coefficients: Expr
    to_coefficients: Expr


@dataclass(frozen=True)
class _Priors:
    """The coefficients whose prior variance is a number, and those for which it is inferred. A flat one is neither."""

    fixed: Mask
    inferred: Mask

    def may_be_vague(self, columns: Mask) -> bool:
        """Flat priors are left to be found singular, and an inferred variance takes the data's scale."""
        return bool(self.fixed[columns].any() and not self.inferred[columns].any())


def conditioned(
    form: Affine, variance: Expr, in_prior: Mask, coefficients: Expr, bounded: Mask
) -> tuple[Affine, Basis | None]:
    """The form in well-conditioned coefficients, and their basis if they are not the given ones.

    `in_prior` marks the rows of the coefficients' own priors, whose weight beside the likelihood is unknown.
    """
    graph, size = coefficients.graph, coefficients.size

    def entering(rows: Mask) -> Mask:
        return np.bincount(form.column[rows[form.row]], minlength=size) > 0

    priors = _Priors(entering(in_prior & variance.known), entering(in_prior & ~variance.known))
    T = _shear(_design(form, ~in_prior, size), bounded, priors) if 1 < size <= _MOST_COLUMNS else None
    if T is None:
        return form, None
    leaves = graph.leaves(np.zeros(size))
    backward, forward = graph(np.linalg.inv(T)) @ coefficients[:, None], graph(T) @ leaves[:, None]
    form = form.expanded()
    entry, column = np.nonzero(T[form.column])
    cells = distinct_pairs(form.row[entry], column)
    sheared = graph.dot(graph(T[form.column[entry], column]), form.coefficient[entry], cells.inverse, cells.first.size)
    return Affine(form.offset, cells.first, cells.second, sheared), Basis(leaves, backward.ravel(), forward.ravel())


def _design(form: Affine, likelihood: Mask, size: int) -> Floats:
    """Evenly spaced rows of the likelihood, among those whose coefficients are numbers."""
    rows = np.flatnonzero(likelihood)
    chosen = np.zeros(likelihood.size, bool)
    chosen[rows[:: 1 + rows.size // _MOST_ROWS]] = True
    form = form.select(chosen)
    design = np.zeros((form.offset.size, size))
    design[form.row, form.column] = form.coefficient.value
    for product in form.products:
        argument = np.zeros((product.matrix.shape[1], size))
        argument[product.argument.row, product.argument.column] = product.argument.coefficient.value
        design[product.row] += product.weight.value[:, None] * (product.matrix[product.at] @ argument)
    return design[np.isfinite(design).all(axis=1)]


def _shear(design: Floats, bounded: Mask, priors: _Priors) -> Floats | None:
    T, lengths = np.eye(bounded.size), np.linalg.norm(design, axis=0)
    if len(design) < bounded.size or (np.abs(np.diag(np.linalg.qr(design, mode="r"))) >= _DISTINCT * lengths).all():
        return None
    earlier: list[int] = []
    for j in np.argsort(bounded, kind="stable"):
        column = design[:, j]
        basis = design @ T[:, earlier]
        units = np.linalg.norm(basis, axis=0)
        weights = np.linalg.lstsq(basis / units, column)[0] / units
        left, length = np.linalg.norm(column - basis @ weights), lengths[j]
        weights[np.abs(weights) * units < _COLLINEAR * length] = 0
        direction, collinear = T[:, j] - T[:, earlier] @ weights, left <= _COLLINEAR * length
        if left < _DISTINCT * length and (not collinear or priors.may_be_vague(direction != 0)):
            T[:, j] = direction
        if not collinear and not bounded[j]:
            earlier.append(j)
    return None if np.array_equal(T, np.eye(bounded.size)) else T
