"""Unconstraining transforms for LKJ priors, in which samplers move more easily than in PyMC's.

PyMC takes the logarithm of a Cholesky factor's diagonal and leaves the other entries as they are. Their spread is then
proportional to their row's standard deviation, which makes a funnel wherever the data leave that uncertain. PyMC 5 maps
each entry of a correlation matrix to (-1, 1), which leaves a wall where the matrix stops being positive definite.

Both transforms here use the ratios u[i, j] = L[i, j] / L[i, i] of the Cholesky factor L, for j < i. They can take any
value, and depend on the correlations alone.
"""

import math

import numpy as np

from pymc_latent._compat import default_transform
from pymc_latent.graph.algebra import ldl
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import sum_last
from pymc_latent.kernels.expression.operations import LOG1P
from pymc_latent.reading.model import Structure
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Transform, Variable


def transform_for_moves(structure: Structure, variable: Variable) -> Transform | None:
    """Return the transform through which Metropolis and NUTS move a variable. It is PyMC's, but for an LKJ prior."""
    rv, is_packed = variable.rv, len(variable.leaves.shape) == 1
    build = {Family.LKJ_CHOLESKY: _of_covariance_factor, Family.LKJ_CORRELATION: _of_correlations}.get(family(rv))
    if not (build and is_packed and variable.transform):
        return variable.transform
    is_default = type(structure.model.rvs_to_transforms[rv]) is type(default_transform(rv))
    return build(variable.leaves) if is_default else variable.transform


def _of_covariance_factor(packed: Expr) -> Transform:
    """Return the transform of a Cholesky factor, packed by rows, to the logarithms of its diagonal and its ratios."""
    graph, (row, column) = packed.graph, np.tril_indices(math.isqrt(2 * packed.size))
    diagonal = np.flatnonzero(row == column)
    forward = (packed / packed[diagonal][row]).replaced(diagonal, packed[diagonal].log())
    free = graph.leaves(State(graph).evaluate(forward))
    backward = free.replaced(diagonal, graph(1.0)) * free[diagonal].exp()[row]
    return Transform(packed, free, forward, backward, log_jacobian=free[diagonal][row].sum())


def _of_correlations(packed: Expr) -> Transform:
    """Return the transform of a correlation matrix, whose upper triangle is packed by rows, to its factor's ratios."""
    graph, n = packed.graph, 1 + math.isqrt(2 * packed.size)
    column, row = np.triu_indices(n, 1)
    identity = graph(np.eye(n))
    unit_lower, pivots = ldl(identity.replaced((row, column), packed))
    forward = unit_lower[row, column] * (pivots[column] / pivots[row]).sqrt()
    free = graph.leaves(State(graph).evaluate(forward))
    ratios = graph(np.zeros((n, n))).replaced((row, column), free)
    log_diagonal = -0.5 * sum_last(ratios * ratios).apply(LOG1P)  # each row of the factor has length one
    factor = (identity + ratios) * log_diagonal.exp()[:, None]
    backward = (factor @ factor.transposed)[row, column]
    return Transform(packed, free, forward, backward, log_jacobian=(n + 1) * log_diagonal.sum())
