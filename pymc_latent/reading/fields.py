"""Writes `ZeroSumNormal`, `ICAR` and `CAR` priors as independent normal residuals, keeping their precision sparse."""

from typing import Any

import numpy as np
from pytensor.sparse.basic import DenseFromSparse
from pytensor.tensor.elemwise import DimShuffle
from scipy import sparse

from pymc_latent._compat import default_transform
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import sum_last
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.runtime.special import LOG_2PI
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Term


def _is_free_vector(r: Reader) -> bool:
    return r.select is ... and r.dist is r.source and not r.whole.known.any() and len(r.whole.shape) == 1


def zero_sum(r: Reader) -> Term | None:
    """Build the log-density term of a `ZeroSumNormal` prior, treating it as normals constrained to sum to zero.

    The normals are independent before the constraints are imposed. With n entries and f degrees of freedom, each entry
    carries f / n of a normal's log normalising constant, so that the total is correct. The result is None unless the
    variable is unobserved and has its default transform.
    """
    if r.select is not ... or r.dist is not r.source or r.whole.known.any() or not default_transform(r.dist):
        return None
    x, sums, free = r.whole, [], r.whole
    for axis in range(-r.dist.owner.op.ndim_supp, 0):
        # A sum that those along the earlier axes imply is left out.
        sums.append(sum_last(Expr(r.graph, np.moveaxis(free.ids, axis, -1))))
        free = Expr(r.graph, np.delete(free.ids, -1, axis))
    variance = r.spread(r.translator.expr(r.dist.owner.inputs[2])).apply(ops.VARIANCE)
    rows = Rows(x.ravel(), variance, np.full(x.size, free.size / x.size))
    return r.gaussian(rows, constraints=r.graph.join(sums))


def _adjacency(r: Reader, W: Any) -> sparse.coo_array | None:
    """Return an adjacency matrix as a sparse array, or None unless it is one constant matrix."""
    while W.owner and (type(W.owner.op) is DenseFromSparse or (type(W.owner.op) is DimShuffle and W.ndim > 2)):
        W = W.owner.inputs[0]
    numbers = r.translator(W)
    return None if isinstance(numbers, Expr) or numbers.ndim != 2 else sparse.coo_array(numbers, dtype=np.float64)


def _counting_none(residual: Expr, variance: Expr) -> Rows:
    """Return the unnormalised normal density ∏ exp(-residual² / (2 variance)), in symbolic form.

    The result is a `Rows`, a product of univariate normal factors, with every factor's normalising constant switched
    off. The CAR and ICAR priors are built from such factors, since their normalising constants are not those of
    independent normals.
    """
    rows = Rows.of(residual, variance)
    return Rows(rows.residual, rows.variance, np.zeros(len(rows)))


def intrinsic(r: Reader) -> Term | None:
    """Return the log-density term of an `ICAR` prior, in the form that the Gaussian samplers can use.

    That form is a list of residuals that are treated as independent normals. Each pair of neighbours gives a difference
    that is N(0, σ²), and one more residual keeps the sum of all the entries near zero. As in PyMC, the density has no
    normalising constant in σ.

    The result is None unless the variable is an unobserved vector, with one constant adjacency matrix and scalar scale
    parameters.
    """
    W, *scales = r.dist.owner.op.dist_params(r.dist.owner)
    sigma, sum_sd = map(r.translator.expr, scales)
    if not _is_free_vector(r) or (links := _adjacency(r, W)) is None or sigma.size > 1 or sum_sd.size > 1:
        return None
    x, edge = r.whole, (links.row > links.col) & (links.data == 1)
    differences = _counting_none(x[links.row[edge]] - x[links.col[edge]], sigma.ravel().apply(ops.VARIANCE))
    total = Rows.of(x.sum(), (sum_sd * x.size).apply(ops.VARIANCE))
    return r.gaussian(Rows.join(r.graph, [differences, total]))


def conditional(r: Reader) -> Term | None:
    """Return the log-density of a conditional autoregressive (`CAR`) prior, written as a sum of normal log-densities.

    There is one univariate normal for each pair of neighbours and one for each site, which keeps the precision matrix
    sparse. `r` holds the distribution and its symbolic value x. The result is None if this form does not apply.

    Let d = x - μ, let W be the adjacency matrix with weights w, and let D be the diagonal matrix of its row sums. Then
    d'(D - αW)d = |α| Σ w (d[i] - sign(α) d[j])² + (1 - |α|) Σ D d². The log-determinant is supplied by extra normal
    log-densities evaluated at their mean, with the precisions τ (1 - α λ) for the eigenvalues λ of D⁻¹W.
    """
    mu, W, *scalars = r.dist.owner.op.dist_params(r.dist.owner)
    alpha, tau, valid = (r.translator.expr(p).ravel() for p in scalars)
    if not _is_free_vector(r) or (links := _adjacency(r, W)) is None or (valid.ids != ops.ONE).any():
        return None
    degree, edge = links.sum(axis=0), (links.row > links.col) & (links.data != 0)
    if (links.data < 0).any() or links.diagonal().any() or not (degree > 0).all() or (alpha.ids == ops.ZERO).any():
        return None
    gap = r.whole - r.spread(r.translator.expr(mu))
    size, sign = (alpha, r.graph(1.0)) if alpha.non_negative.all() else (alpha.apply(ops.ABS), alpha.apply(ops.SIGN))
    eigenvalues = np.linalg.eigvalsh(links.toarray() / np.sqrt(np.outer(degree, degree)))
    parts = [
        _counting_none(gap[links.row[edge]] - sign * gap[links.col[edge]], 1 / (tau * size) / links.data[edge]),
        _counting_none(gap, 1 / (tau * (1 - size)) / degree),
        Rows.of(r.graph(0.0), 1 / (tau * (1 - alpha * eigenvalues))),
    ]
    rows = Rows.join(r.graph, parts)
    return Term(r.source, Density.of(r.graph, rows, r.graph([gap.size * LOG_2PI / 2])), rows)
