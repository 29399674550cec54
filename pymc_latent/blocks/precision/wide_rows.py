"""Exact linear constraints, and observations of very many coefficients, kept out of a sparse precision matrix.

A constraint has infinite precision, and such an observation would make the matrix dense. `kernels.linalg.conditions`
conditions the coefficients on both after the factorisation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_latent import limits
from pymc_latent.blocks.precision.ordering import Ordering, too_large
from pymc_latent.graph.algebra import Affine
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.kernels.rank import ROUND_OFF

_NARROWEST = 60  # a row with fewer coefficients is not worth keeping out
_FEWER = 2  # such rows must be this many times fewer than their coefficients
_SAFE_PIVOT = 1e3 * ROUND_OFF  # of the other rows' precision, relative to its diagonal


@dataclass(frozen=True)
class WideRows:
    """Exact constraints and dense linear observations of regression coefficients, left out of their sparse precision.

    For n coefficients x and c such observations, offsets + A' x ~ N(0, variances), where A is the field `coefficients`,
    of shape (n, c). A constraint, such as summing to zero, has zero variance and so infinite precision. A dense
    observation involves so many coefficients that it would fill the precision matrix. So x is conditioned on both kinds
    after that matrix has been factorised.
    """

    coefficients: Expr  # (n, c), by position
    offsets: Expr  # (c,)
    variances: Expr  # (c,)

    @staticmethod
    def of(form: Affine, variances: Expr, ordering: Ordering) -> "WideRows":
        n, c = ordering.position.size, variances.size
        if not limits.OPERATIONS.allows(ordering.operations + n * c**2 / 2):
            raise too_large()
        form = form.expanded()
        empty = Expr(variances.graph, np.full((n, c), ZERO))
        coefficients = empty.replaced((ordering.position[form.column], form.row), form.coefficient)
        return WideRows(coefficients, form.offset, variances)

    def operations(self, ordering: Ordering) -> float:
        n, c = self.coefficients.shape
        return c * ordering.sparsity.row.size + n * c**2 + c**3 / 6


def choose_wide(form: Affine, variance: Expr, size: int, optional: bool) -> Mask:
    """Return a mask of the observations that would make a regression's sparse precision matrix infinite or dense.

    They are left out of that matrix, and the coefficients are conditioned on them after it is factorised. `form` gives
    the observations' residuals as an affine function of `size` coefficients, and `variance` gives their variances.

    Exact constraints, which have zero variance, are always marked. Observations that involve very many coefficients are
    marked only if `optional` is True, they are few, and the matrix is non-singular without them.
    """
    constraints, width = variance.ids == ZERO, np.bincount(form.row, minlength=variance.size)
    for product in form.products:
        width[product.row] += product.argument.column.size
    wide = constraints | (width >= _NARROWEST)
    if not optional or (wide == constraints).all() or _FEWER * wide.sum() > min(width.max(), size):
        return constraints
    return wide if _is_regular(form.select(~wide).expanded(), variance[~wide], size) else constraints


def _is_regular(form: Affine, variance: Expr, size: int) -> bool:
    """Return whether some Gaussian residuals give regression coefficients a non-singular precision matrix.

    `form` gives independent residuals as an affine function b + A x of the `size` coefficients x, and `variance` holds
    their variances. The precision is A' diag(1 / variance) A, with any parameters in it taken at their initial values.
    """
    alone = np.bincount(form.row)[form.row] == 1
    if np.unique(form.column[alone]).size == size:
        return True
    values = State(variance.graph).evaluate(form.coefficient / variance[form.row].sqrt())
    design = sparse.csc_array((values, (form.row, form.column)), shape=(variance.size, size))
    precision = sparse.csc_array(design.T @ design)
    try:
        factor = splu(precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # it is exactly singular
        return False
    return bool((factor.U.diagonal()[factor.perm_c] > _SAFE_PIVOT * precision.diagonal()).all())
