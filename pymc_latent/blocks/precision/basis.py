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
        """Return whether some regression coefficients may have a vague normal prior, meaning one of fixed variance.

        The mask `columns` selects the coefficients. Under a vague prior, exactly collinear regressors are worth
        reparameterising. The result is true if at least one of the coefficients has a normal prior, and all such priors
        have constant variances.

        A prior variance that is inferred adapts to the data, and so is not taken to be vague. Flat priors alone do not
        count, because collinearity under them is left to be reported as a singular precision matrix.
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
    """Return a change of basis T that orthogonalises a design matrix's nearly collinear columns, or None.

    T is unit triangular. In `design` @ T, each nearly collinear column is replaced by its residual from a regression on
    the earlier columns, which keeps the normal equations accurate. The result is None if no column is replaced.

    `bounded` marks the columns whose coefficients have bounds. These columns are taken last, and no other column is
    regressed on them. An exactly collinear column is replaced only if the coefficients involved may have a vague prior,
    which the function `may_be_vague` decides from a mask of those coefficients.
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
