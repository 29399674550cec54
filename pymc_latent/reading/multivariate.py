"""Factorises multivariate normal densities into univariate normals: each coordinate given the ones before it.

A multivariate Student-t is factorised in the same way, given its latent scales.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_latent import limits
from pymc_latent._compat import Cholesky, MatrixInverse
from pymc_latent.augmentations.student_t import independent_term, vector_term
from pymc_latent.graph.algebra import ldl, solve_unit_lower
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.auxiliary import DrawFormula
from pymc_latent.terms.density import Rows
from pymc_latent.terms.reader import Reader, variance_of
from pymc_latent.terms.term import Term, Vectors

_INVERTED_FROM = 5  # coordinates, from which L⁻¹ is formed once for all the vectors that share a covariance
_ALWAYS_INVERTED_FROM = 16  # and even for one, unless it is data: a mean's coefficients would cost p⁴ operations


@dataclass(frozen=True)
class VectorNormal:
    """The parameters of a multivariate normal. `matrix` is the precision if `is_precision`, else the covariance."""

    mean: Expr  # (..., p)
    matrix: Expr  # (..., p, p)
    is_precision: bool

    @staticmethod
    def of(r: Reader) -> "VectorNormal":
        """Extract the mean and the covariance or precision matrix of the PyMC `MvNormal` distribution `r.dist`.

        If the user gave a precision, PyMC stores the covariance as the symbolic inverse of that matrix, perhaps with
        leading axes added. This is detected, and the result then holds the original precision. For an `MvStudentT`,
        the scale matrix takes the place of the covariance.
        """
        *_, mean, covariance = r.dist.owner.op.dist_params(r.dist.owner)
        inner = covariance
        while inner.owner and getattr(inner.owner.op, "is_left_expand_dims", False):
            inner = inner.owner.inputs[0]
        inverted = bool(inner.owner) and type(getattr(inner.owner.op, "core_op", inner.owner.op)) is MatrixInverse
        matrix = inner.owner.inputs[0] if inverted else covariance
        return VectorNormal(r.translator.expr(mean), r.translator.expr(matrix), inverted)

    def at(self, value: Expr) -> Vectors:
        return Vectors.of(value - self.mean, self.matrix, self.is_precision)


def whiten(residual: Expr, matrix: Expr, is_precision: bool) -> tuple[Expr, Expr]:
    """Decorrelate a multivariate normal's residual vector, and return independent residuals and their variances.

    They are the residual and variance of each coordinate conditional on the earlier coordinates, and both have shape
    (..., p). `matrix` is the covariance of the residual vector r, or its precision if `is_precision`.

    For a covariance L D L', with L unit lower triangular, the results are L⁻¹ r and the diagonal of D. For a precision,
    the coordinates are reversed, the precision is factorised as L D L', and L' r and 1 / D are reversed back.
    """
    if not is_precision:
        lower, pivots = ldl(matrix)
        p = matrix.shape[-1]
        is_often_used = residual.size > p * p or (p >= _ALWAYS_INVERTED_FROM and not residual.known.all())
        if matrix.size == p * p and p >= _INVERTED_FROM and is_often_used:
            identity = matrix.graph(np.eye(p))
            inverse = solve_unit_lower(lower.reshape(matrix.shape[-2:]), identity).transposed
            return (inverse @ residual[..., None])[..., 0], pivots
        return solve_unit_lower(lower, residual), pivots
    lower, pivots = ldl(matrix[..., ::-1, ::-1])
    backwards = (lower.transposed @ residual[..., ::-1, None])[..., 0]
    return backwards[..., ::-1], 1 / pivots[..., ::-1]


def _whiten_hidden_last(vectors: Vectors, hidden: Mask) -> tuple[Expr, Expr]:
    """Factorise N partly observed normal p-vectors into univariate conditionals, with the missing coordinates last.

    `hidden` marks the missing coordinates. Each coordinate is conditioned on those before it, so the observed ones get
    their marginal density, free of the missing values. Returns the conditional residuals and variances, each of shape
    (N, p) in the original order.
    """
    residual, variance = vectors.residual.copy(), vectors.residual.copy()
    shared = len(vectors.matrix.ids) == 1
    patterns, pattern_of = np.unique(hidden, axis=0, return_inverse=True)
    for k, pattern in enumerate(patterns):
        members = np.flatnonzero(pattern_of.ravel() == k)
        order = np.argsort(pattern, kind="stable")  # (p,), the seen coordinates first
        cells = np.ix_(members, order)
        matrix = vectors.matrix if shared else vectors.matrix[members]
        white, pivots = whiten(vectors.residual[cells], matrix[:, order[:, None], order], vectors.is_precision)
        residual.ids[cells], variance.ids[cells] = white.ids, pivots.ids
    return residual, variance


def read(r: Reader) -> Term | None:
    """Return the log-density of an `MvNormal`, perhaps partly observed, as a product of univariate conditionals.

    Returns None if the dimension is too large, or if the variable is unobserved and its covariance is nearly singular.
    """
    if r.whole.shape[-1] > limits.MATRIX.most:
        return None
    vectors = VectorNormal.of(r).at(r.whole)
    selected = np.zeros(r.whole.shape, bool)
    selected[r.select] = True
    selected, seen = (mask.reshape(vectors.residual.shape) for mask in (selected, r.whole.known))  # (N, p)
    residual, variance = _whiten_hidden_last(vectors, ~seen)
    rows = Rows(residual[selected], variance[selected])
    if rows.deterministic.any() and not seen.any():
        return None  # too nearly singular to whiten; only a path or an observation can have a deterministic constraint
    # Where a vector is partly missing, the term of the observed part holds the whole vector.
    holds_vectors = r.select is ... or (selected & seen).any()
    return r.gaussian(rows, vectors=[vectors] if holds_vectors else [], exact=bool(rows.deterministic.any()))


def read_student_t(r: Reader) -> Term | None:
    """Return the log-density of an `MvStudentT`, which is normal given one latent precision for each vector.

    If it is partly observed, the observed part has the whole density, as in PyMC. Returns None if the dimension is too
    large, or if the scale matrix is singular.
    """
    if r.whole.shape[-1] > limits.MATRIX.most:
        return None
    vectors = VectorNormal.of(r).at(r.whole)
    residual, square = whiten(vectors.residual, vectors.matrix, vectors.is_precision)
    if (square.ids == ops.ZERO).any():
        return None
    if r.select is not ... and not r.value.known.any():
        return r.gaussian(Rows.join(r.graph, []))
    nu = r.translator.expr(r.dist.owner.op.dist_params(r.dist.owner)[0])
    term, precisions = vector_term(r, nu.broadcast(r.whole.shape[:-1]).ravel(), residual, square)
    return replace(term, vectors=[replace(vectors, weights=precisions)])


def read_triangular(r: Reader) -> Term | None:
    """Write the density of a `TriangularNormal` or `TriangularStudentT` vector y as a product of univariate densities.

    The independent residuals are (y - mean) U, where U is the distribution's unit upper triangular matrix. `r` supplies
    y and the distribution's parameters. Returns None if y is partly observed.
    """
    if r.select is not ...:
        return None
    mean, U, sd, *nu = map(r.translator.expr, r.dist.owner.op.dist_params(r.dist.owner))
    shocks = ((r.whole - mean)[..., None, :] @ U)[..., 0, :]
    if nu:
        return independent_term(r, r.spread(nu[0]), r.spread(shocks), r.spread(sd))
    return r.gaussian(Rows.of(shocks, sd.apply(ops.VARIANCE)))


def read_matrix(r: Reader) -> Term | None:
    """Factorise the density of a matrix normal variable X into a product of univariate normal densities.

    The result is a `Term`, the variable's contribution to the model's log-density. It stores each univariate factor as
    a symbolic residual and its variance.

    Write X = M + R Z C', where R and C are lower triangular and Z is standard normal. The rows of R⁻¹ (X - M) are then
    independent vectors with the covariance C C', and each is factorised in turn. Returns None if X is partly observed,
    is batched, has too many columns, or has a residual with zero variance.
    """
    mean, row_root, column_root = r.dist.owner.op.dist_params(r.dist.owner)
    if r.select is not ... or len(r.whole.shape) != 2 or r.whole.shape[-1] > limits.MATRIX.most:
        return None
    R = _lower(r.translator.expr(row_root))
    scales = R[np.diag_indices(R.shape[0])]
    residual = solve_unit_lower(
        (R / scales).replaced(R.ids == ops.ZERO, r.graph(0.0)), (r.whole - r.translator.expr(mean)).transposed
    ).transposed
    op = column_root.owner and getattr(column_root.owner.op, "core_op", column_root.owner.op)
    if type(op) is Cholesky and op.lower:
        covariance = r.translator.expr(column_root.owner.inputs[0])
    else:
        C = _lower(r.translator.expr(column_root))
        covariance = C @ C.transposed
    white, pivots = whiten(residual, covariance, is_precision=False)
    rows = Rows.of(white, variance_of(scales)[:, None] * pivots)
    if rows.deterministic.any():
        return None
    return r.gaussian(rows, vectors=[Vectors.of(residual / scales[:, None], covariance, False)])


def _lower(matrix: Expr) -> Expr:
    return Expr(matrix.graph, np.where(np.tri(matrix.shape[-1], dtype=bool), matrix.ids, ops.ZERO))


def predictive(r: Reader) -> DrawFormula | None:
    """Return the formula that draws an `MvNormal`'s missing coordinates in turn, each given all earlier ones."""
    if (p := r.whole.shape[-1]) > limits.MATRIX.most:
        return None
    normal, z = VectorNormal.of(r), r.leaves(0.0)
    value = r.whole.reshape((-1, p)).copy()  # (N, p)
    hidden = ~value.known
    noise = value.replaced(hidden, z)
    for j in np.flatnonzero(hidden.any(axis=0)):
        at = hidden[:, j]
        value.ids[at, j] = ops.ZERO  # which makes its residual minus its conditional mean
        residual, variance = _whiten_hidden_last(normal.at(value.reshape(r.whole.shape)), hidden)
        value.ids[at, j] = (variance[at, j].sqrt() * noise[at, j] - residual[at, j]).ids
    return DrawFormula.from_normals(value[hidden], z)
