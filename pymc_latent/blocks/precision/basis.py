"""Reparametrises regression coefficients as x = T z when a regressor is nearly a combination of earlier ones.

A series near 5,000,000 with unit noise is nearly a multiple of the constant. The normal equations square the condition
number, and lose that regressor to round-off. In z it is replaced by its residual from a regression on the earlier
columns. T is unit upper triangular, so densities need no Jacobian. Coefficients with bounds come last and are
unchanged.

An exactly collinear column, as with a constant and a full set of dummies, has no residual. Its z is then identified by
the prior alone, which the normal equations in x would round away if it is vague.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.algebra import Affine
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Mask, distinct_pairs

# Thresholds for the norm of a column's residual on the earlier columns, relative to the column's norm.
_DISTINCT = 1e-4  # above this, the normal equations keep half their digits
_COLLINEAR = 1e-11  # below this it is round-off
_MOST_COLUMNS = 100
_MOST_ROWS = 2000  # at most this many rows of the design matrix are examined


@dataclass(frozen=True)
class Basis:
    """A linear reparametrisation x = T z of regression coefficients x, chosen to avoid near-collinearity.

    `leaves` are the expression-graph inputs that store z. `from_coefficients` is z as a function of x, and
    `to_coefficients` is x as a function of z.
    """

    leaves: Expr
    from_coefficients: Expr
    to_coefficients: Expr


def conditioned(
    form: Affine, variance: Expr, in_prior: Mask, coefficients: Expr, bounded: Mask
) -> tuple[Affine, Basis | None]:
    """Reparametrise a regression whose design matrix is nearly collinear, to keep its normal equations accurate.

    `form` gives the Gaussian residuals as an affine function of `coefficients`, and `variance` their variances. Returns
    the residuals as a function of the new coefficients, and the change of basis. If no change is needed, returns `form`
    and None.

    `in_prior` marks the residuals of the coefficients' own priors. They are left out of the search for collinearity,
    since their weight relative to the likelihood is unknown.
    """
    graph, size = coefficients.graph, coefficients.size

    def may_be_vague(columns: Mask) -> bool:
        """Return whether the coefficients in the mask `columns` have normal priors whose variances are all constants.

        Such a prior may be vague, so exactly collinear regressors are worth reparameterising. At least one of the
        coefficients must have a normal prior, because collinearity under flat priors is left to be reported as
        singular. A prior variance that is inferred adapts to the data, and so is not taken to be vague.
        """
        of_priors = variance[form.row[in_prior[form.row] & columns[form.column]]]
        return bool(of_priors.size and of_priors.known.all())

    T = _shear(_design(form, ~in_prior, size), bounded, may_be_vague) if 1 < size <= _MOST_COLUMNS else None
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
    """Return a numerical sample of a regression's design matrix, to be examined for collinearity.

    It takes evenly spaced rows among those marked in `likelihood`, with any parameter at its initial value. Rows with
    an entry that must be computed from parameters are dropped. `size` is the number of coefficients.
    """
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


def _shear(design: Floats, bounded: Mask, may_be_vague: Callable[[Mask], bool]) -> Floats | None:
    """Return a unit triangular T such that `design` @ T has its nearly collinear columns orthogonalised, or None.

    Each such column is replaced by its residual from a regression on the earlier columns, which keeps the normal
    equations accurate. Columns whose coefficients are `bounded` are taken last, and are never used as regressors. An
    exactly collinear column is replaced only if `may_be_vague` says that the coefficients involved may have a vague
    prior. The result is None if no column is replaced.
    """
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
        if left < _DISTINCT * length and (not collinear or may_be_vague(direction != 0)):
            T[:, j] = direction
        if not collinear and not bounded[j]:
            earlier.append(j)
    return None if np.array_equal(T, np.eye(bounded.size)) else T
