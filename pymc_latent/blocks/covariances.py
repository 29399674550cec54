"""Recognises covariance and precision matrices with a conjugate prior.

N normal vectors with the residuals R (N, p) turn a prior InverseWishart(nu, S) of their covariance into
InverseWishart(nu + N, S + R'R), and a prior Wishart(nu, V) of their precision into Wishart(nu + N, (V⁻¹ + R'R)⁻¹). If
the vectors' precisions are multiplied by weights W, such as Student-t scales, R'WR takes the place of R'R.
"""

from collections.abc import Sequence

import numpy as np

from pymc_latent._compat import default_transform, wishart_scale
from pymc_latent.blocks.block import Block, not_gaussian
from pymc_latent.blocks.identities import generic_points
from pymc_latent.graph.algebra import Nonlinear, ldl, solve_unit_lower, substitute
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import inverted
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import is_covariance
from pymc_latent.terms.auxiliary import Missing
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Term, Variable

_ROUND_OFF = 1e-12


class CovarianceBlock(Block):
    """A covariance or precision matrix with a conjugate full conditional.

    That is InverseWishart(nu, scatter) if `inverse`, and otherwise Wishart(nu, scatter⁻¹).
    """

    def __init__(self, structure: Structure, variable: Variable) -> None:
        self.leaves, node = variable.leaves, variable.rv.owner
        parameters = self._prior(structure, variable)
        self.inverse, p = family(variable.rv) is Family.INVERSE_WISHART, self.leaves.shape[0]
        nu, scale = map(structure.translator.expr, parameters)
        terms = [term for term in structure.dependants(variable) if term.source is not node.default_output()]
        (residual, weights), scale = self._residuals(structure, terms), scale.reshape((p, p))
        prior_scatter = scale if self.inverse else _inverted(scale)
        self.nu = nu.reshape(()) + len(residual.ids)
        self.scatter = prior_scatter + residual.transposed @ (residual * weights[:, None])
        super().__init__(structure, [variable], [term.auxiliary for term in terms if term.auxiliary])

    def _residuals(self, structure: Structure, terms: Sequence[Term]) -> tuple[Expr, Expr]:
        """Return the residuals (N, p) of the normal vectors whose covariance or precision is a multiple of this matrix.

        The second result (N,) has the weights by which their precisions are multiplied. Raises `Declined` if the matrix
        enters any of `terms` in another way.
        """
        graph, p = structure.graph, self.leaves.shape[0]
        residuals, weights = [graph(np.zeros((0, p)))], []
        for term in terms:
            moving = graph.descendants(self.leaves)
            if not term.vectors:
                raise not_gaussian(structure, term) if term.rows is None else self._misused(term)
            if term.auxiliary and moving[term.auxiliary.frozen.ids].any():
                raise self._misused(term)
            for vectors in term.vectors:
                if moving[vectors.residual.ids].any():
                    raise self._misused(term)
                uses = moving[vectors.matrix.ids].any(axis=(1, 2))  # for each vector, or for all at once
                if not uses.any():
                    continue
                matrix, is_precision = vectors.matrix[uses], vectors.is_precision
                while (inner := inverted(matrix)) is not None:
                    matrix, is_precision = inner, not is_precision
                if is_precision == self.inverse or (multiples := self._multiples(matrix)) is None:
                    raise self._misused(term)
                uses = np.broadcast_to(uses, len(vectors.residual.ids))
                own = graph(np.ones(uses.sum())) if vectors.weights is None else vectors.weights[uses]
                residuals.append(vectors.residual[uses])
                weights.append(own / multiples if self.inverse else own * multiples)
        return graph.join(residuals).reshape((-1, p)), graph.join(weights)

    def _multiples(self, matrices: Expr) -> Expr | None:
        """Return the scalars, free of the matrix sampled, that turn it into each of `matrices`, or None if none do."""
        graph = matrices.graph
        if matrices.shape[-2:] != self.leaves.shape:
            return None
        if self._equals(matrices, graph(1.0)):
            return graph(1.0)
        try:
            multiples = substitute(matrices[..., 0, 0], self.leaves, graph(np.eye(self.leaves.shape[0])))
        except Nonlinear:
            return None
        return multiples.ravel() if self._equals(matrices, multiples) else None

    def _equals(self, matrices: Expr, multiples: Expr) -> bool:
        """Return whether `matrices` are algebraically identical to these multiples of the matrix sampled.

        An example is L Lᵀ, where L is that matrix's Cholesky factor. The identity is tested at random points.
        """
        if (matrices.ids == self.leaves.ids).all():
            return True
        root = np.random.default_rng(0).uniform(0.5, 1, self.leaves.shape)
        value = root @ root.T + np.eye(len(root))
        points = [point.moved(self.leaves, value) for point in generic_points(matrices.graph)]
        pairs = ((point.evaluate(matrices), np.multiply.outer(point.evaluate(multiples), value)) for point in points)
        return all(np.allclose(found, expected, rtol=_ROUND_OFF, atol=0) for found, expected in pairs)

    @staticmethod
    def _prior(structure: Structure, variable: Variable) -> Sequence[object]:
        node = variable.rv.owner
        if not is_covariance(variable) or len(variable.leaves.shape) != 2:
            raise Declined("it is not a single matrix with a Wishart or inverse-Wishart prior")
        if variable in structure.constrained:
            raise Declined(f"'{structure.constrained[variable][0].name}' has singular noise that depends on it")
        transform = structure.model.rvs_to_transforms[variable.rv]
        if transform is not None and type(transform) is not type(default_transform(variable.rv)):
            raise Declined(str(variable.foreign))
        ours = family(variable.rv) is not Family.PYMC_WISHART
        if (parameters := node.op.dist_params(node) if ours else wishart_scale(node)) is None:
            raise Declined("PyMC 5 cannot sample `pm.Wishart`; use `pml.Wishart`")
        return parameters

    def _misused(self, term: Term) -> Declined:
        role = "covariance" if self.inverse else "precision"
        return Declined(f"it enters '{term.name}' other than as its whole {role}")

    @property
    def transformed(self) -> list[Variable]:
        return []  # the matrix is drawn directly

    def ignored(self) -> list[Missing]:
        """Return the missing data that are integrated out when this covariance matrix is drawn.

        Missing entries of partly observed vectors are not among them. Those enter the residuals' scatter matrix, so the
        draw conditions on their imputed values.
        """
        used = self.structure.graph.ancestors(self.scatter)
        return [missing for missing in super().ignored() if not np.isin(missing.leaves.ids, used).any()]

    def log_conditional(self, state: State, subset: int) -> float:
        nu, scatter, x = state.evaluate(self.nu), state.evaluate(self.scatter), state[self.leaves]
        power = -(nu + len(x) + 1) if self.inverse else nu - len(x) - 1
        _, log_det = np.linalg.slogdet(x)
        return float(power * log_det - (scatter * (np.linalg.inv(x) if self.inverse else x)).sum()) / 2


def _inverted(matrix: Expr) -> Expr:
    """Return the symbolic inverse of a positive definite matrix, as (L D L')⁻¹ = L'⁻¹ D⁻¹ L⁻¹."""
    lower, pivots = ldl(matrix)
    white = solve_unit_lower(lower, matrix.graph(np.eye(matrix.shape[0])))
    return (white / pivots) @ white.transposed
