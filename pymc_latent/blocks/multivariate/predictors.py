"""Splits a matrix of coefficients into regression equations, and finds the linear predictors of each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.algebra import Affine, affine
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, distinct_pairs
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.graph import NOBODY, SEVERAL
from pymc_latent.terms.term import Variable

_MOST_PER_ROW = 2  # more predictors per residual mean that the equations are mixed before the regressors apply


@dataclass(frozen=True)
class Predictors:
    """The linear predictors, such as fitted values, of a system of m regression equations with k coefficients each.

    `leaves` holds the symbolic coefficients, of shape (m, k). `nodes` holds an expression for each predictor, and
    `equation` says which equation each belongs to. `form` gives the model's Gaussian residuals as an affine function of
    the predictors. A coefficient that enters a residual directly, as in its prior, counts as a predictor too.
    """

    leaves: Expr
    nodes: Expr
    equation: Ids
    form: Affine

    @property
    def products(self) -> int:
        """Return the number of linear predictors x'b in a system of regressions, not counting bare coefficients.

        This object also lists a single coefficient as a predictor if it enters a normal density directly, as in its
        prior. Such entries are left out of the count. The count serves to choose the simplest way of splitting a
        coefficient array into equations.
        """
        return int((self.nodes.op != ops.LEAF).sum())

    @property
    def coupled(self) -> bool:
        """Return whether a multivariate regression's likelihood links its equations, as correlated errors do.

        The likelihood is held as independent normal residuals. It links the equations if one of those residuals depends
        on the linear predictors of more than one equation.
        """
        return bool((np.bincount(self.form.row[self.nodes.op[self.form.column] != ops.LEAF]) > 1).any())

    def in_recursive_order(self) -> "Predictors":
        """Return a copy with the regression equations sorted by how many Gaussian residuals each enters, fewest first.

        If the errors are whitened by a triangular matrix, as in a recursive VAR, this order makes that matrix the
        Cholesky factor of the errors' precision, up to a scale for each column.
        """
        order = np.argsort(np.bincount(self.equation[self.form.column], minlength=self.leaves.shape[0]), kind="stable")
        return Predictors(self.leaves[order], self.nodes, np.argsort(order)[self.equation], self.form)


def by_equation(variable: Variable, count: int | None = None) -> list[Expr]:
    """Return the candidate ways to arrange a coefficient array as a matrix with a row for each regression equation.

    There is one for each axis longer than 1, taken as the axis that indexes the equations. With a `count`, only axes of
    that length are considered.
    """
    ids, graph = variable.leaves.ids, variable.leaves.graph
    axes = [axis for axis, length in enumerate(ids.shape) if length > 1 and count in (None, length)]
    return [Expr(graph, np.moveaxis(ids, axis, 0).reshape(ids.shape[axis], -1)) for axis in reversed(axes)]


def simplest(residual: Expr, options: Sequence[Expr]) -> Predictors | None:
    """Find how a coefficient array splits into regression equations, as in a VAR, and return their predictors.

    Each of `options` is a candidate arrangement of the coefficients, with a row for each equation. `residual` holds the
    residuals of the normal densities that involve them. An arrangement is valid if each residual involves at most one
    linear predictor x'b of each equation. The valid one with the fewest such predictors is chosen, not counting those
    that are a bare coefficient. The result is None if none is valid.
    """
    found = [predictors for leaves in options if (predictors := _predictors(residual, leaves))]
    return min(found, key=lambda predictors: predictors.products, default=None)


def _predictors(residual: Expr, leaves: Expr) -> Predictors | None:
    label = residual.graph.propagate(leaves, np.arange(leaves.shape[0])[:, None])
    nodes = predictor_nodes(residual, label)
    if nodes is None or not 0 < (nodes.op != ops.LEAF).sum() <= _MOST_PER_ROW * residual.size:
        return None
    form, equation = affine(residual, nodes), label[nodes.ids]
    one_each = distinct_pairs(form.row, equation[form.column]).first.size == form.row.size
    return Predictors(leaves, nodes, equation, form) if one_each else None


def predictor_nodes(residual: Expr, label: Ids) -> Expr | None:
    """Find each equation's linear predictor within the symbolic residuals of a system of regression equations.

    `label` has an entry for each node of the expression graph. The entry is the number of the equation on whose
    coefficients the node depends, or a code for no equation or for several.

    The search descends from the expressions `residual` through their operands. It passes through any node that involves
    several equations, or that has just one operand which depends on coefficients. The nodes at which it stops are
    returned: each is a single coefficient, or combines coefficients of one equation. The result is None if a product
    with a constant matrix mixes the equations.
    """
    graph, found, nodes = residual.graph, [], residual
    while (nodes := Expr(graph, np.unique(nodes.ids[label[nodes.ids] != NOBODY]))).size:
        op, mixed = nodes.op, label[nodes.ids] == SEVERAL
        if (mixed & (op == ops.ROW)).any():
            return None
        sums, plain = np.flatnonzero(op == ops.DOT), np.flatnonzero(ops.ELEMENTWISE[op])
        left, right, owner = graph.operands(nodes.ids[sums])
        operands = np.r_[left, right, nodes[plain].a.ids, nodes[plain].b.ids]
        owner = np.r_[sums[owner], sums[owner], plain, plain]
        passes = mixed | (np.bincount(owner, label[operands] != NOBODY, nodes.size) == 1)
        found.append(nodes.ids[~passes])
        nodes = Expr(graph, operands[passes[owner]])
    return Expr(graph, np.unique(np.concatenate(found)))
