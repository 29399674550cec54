"""Recognises the coefficient matrix of equations with correlated errors, as in a vector autoregression."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian.rows import GaussianRows, transition_of
from pymc_latent.blocks.identities import generic_points
from pymc_latent.blocks.multivariate.predictors import Predictors, by_equation, simplest
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.algebra import Affine, affine
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.operations import LEAF, ZERO
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import is_covariance
from pymc_latent.terms.term import Declined, Variable

_SAMPLED = 4  # the number of observations at which the error precision between equations is measured
_ROUND_OFF = 1e-9


def _gaussian(structure: Structure, variables: Sequence[Variable]) -> GaussianRows | None:
    if any(v.bounded or v.foreign or transition_of(structure, v) for v in variables):
        return None
    try:
        gaussian = GaussianRows(structure, (), variables)
    except Declined:
        return None
    return None if gaussian.pseudo_observations or gaussian.is_constraint.any() else gaussian


def find_equations(structure: Structure, matrix: Variable, others: Sequence[Variable]) -> "EquationsBlock | None":
    """Return a Gibbs block for `matrix` if it holds the coefficients of regressions with correlated errors.

    Otherwise return None. `others` are further variables that may be drawn jointly with it. One of them joins the block
    if it supplies coefficients to each equation, as a vector of intercepts does.
    """
    if matrix.leaves.ids.ndim < 2 or (gaussian := _gaussian(structure, [matrix])) is None:
        return None
    best = simplest(gaussian.rows.residual, by_equation(matrix))
    if best is None or not best.coupled:
        return None
    variables = [matrix]
    for other in (v for v in others if not set(structure.dependants(v)).isdisjoint(gaussian.terms)):
        parts = by_equation(other, best.leaves.shape[0])
        if parts and (larger := _gaussian(structure, [*variables, other])):
            options = [Expr(structure.graph, np.hstack([best.leaves.ids, part.ids])) for part in parts]
            if found := simplest(larger.rows.residual, options):
                variables, gaussian, best = [*variables, other], larger, found
    return EquationsBlock(structure, variables, gaussian, best.in_recursive_order())


def as_equations(structure: Structure, variables: Sequence[Variable]) -> "EquationsBlock | None":
    """Recognise `variables` as the coefficients of regressions with correlated errors, as in a VAR.

    The largest variable is taken as the coefficient matrix, and the others must have entries for each equation, as
    intercepts do. Returns the Gibbs block that holds them all, or None if they do not all fit this form.
    """
    matrix = max(variables, key=lambda variable: variable.size)
    block = find_equations(structure, matrix, [variable for variable in variables if variable is not matrix])
    return block if block and len(block.variables) == len(variables) else None


class EquationsBlock(Block):
    """A Gibbs block for the coefficients of m regressions with correlated errors, as in a VAR.

    Each regression has k coefficients and n observations, and the coefficients form a matrix B of shape (m, k). The
    attribute `conjugate` says whether the posterior precision of B is a Kronecker product. `parameters` are other
    variables, such as prior scales. They are updated with B integrated out if the block is conjugate, and otherwise
    with the standardised (non-centred) coefficients held fixed.
    """

    def __init__(
        self,
        structure: Structure,
        coefficients: Sequence[Variable],
        gaussian: GaussianRows,
        predictors: Predictors,
        parameters: Sequence[Variable] = (),
    ) -> None:
        super().__init__(structure, [*coefficients, *parameters], [t.auxiliary for t in gaussian.terms if t.auxiliary])
        self.drawn, self.gaussian, self._predictors = list(coefficients), gaussian, predictors
        self.leaves, self.parameters = predictors.leaves, Parameters.of(structure, parameters)
        gaussian.require_fixed(self.parameters.leaves)
        self._read_runs(predictors, self._read_designs(predictors))
        self.coupling = self._coupling()
        self.conjugate = self._is_kronecker()
        if not all(map(self.can_move, parameters)):
            raise Declined("without a conjugate prior, only the scales of independent priors move with the equations")
        self.rest = gaussian.with_other_terms(structure, self.parameters.leaves)

    def with_parameters(self, parameters: Sequence[Variable]) -> "EquationsBlock":
        return EquationsBlock(self.structure, self.drawn, self.gaussian, self._predictors, parameters)

    def can_move(self, variable: Variable) -> bool:
        """Return whether `variable` can be updated jointly with the regression coefficients of this block.

        Any variable can if the coefficients' prior is conjugate. Otherwise the coefficients must have independent
        priors, and the variable may affect their conditional distribution only through the variances of those priors.
        """
        if self.conjugate:
            return True
        graph, rows, prior, (_, position) = self.structure.graph, self.rows, self._prior, self._by_row
        if not prior.row.size == np.unique(prior.row).size == np.unique(prior.column).size:
            return False
        free = self._in_prior & (position >= self.designs.shape[-1]).all(axis=1)
        fixed = graph.join([rows.residual, rows.variance[~free], self.slopes, self.designs, self.coupling])
        return not graph.descendants(variable.leaves)[fixed.ids].any()

    @cached_property
    def _prior(self) -> Affine:
        return affine(self.rows.residual[self._in_prior], self.leaves)

    @property
    def prior_means(self) -> Expr:
        """Return the means of the coefficients' independent priors, as a matrix with a row for each equation.

        A flat prior has the mean zero.
        """
        prior, zeros = self._prior, self.structure.graph(np.zeros(self.leaves.size))
        return zeros.replaced(prior.column, -prior.offset[prior.row] / prior.coefficient).reshape(self.leaves.shape)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Return (m, k, n): the numbers of equations, of coefficients in each, and of observations in each."""
        (m, k), n = self.leaves.shape, self.designs.shape[-1]
        return m, k, n

    @cached_property
    def nodes(self) -> Expr:
        """Return the expressions, such as residuals and regressors, that must be evaluated to sample the block."""
        varying = self.designs[~self.designs.known]
        return self.structure.graph.join([self.rows.nodes, self.slopes, varying, self.coupling, self.leaves])

    def _read_designs(self, predictors: Predictors) -> Ids:
        """Extract and store the design matrix of each equation in a system of regressions, such as a VAR.

        Equations with the same regressors share one matrix. The distinct matrices are stored as `designs`, of shape
        (distinct, k, n) for k coefficients and n observations.

        `predictors` lists the quantities through which the coefficients β enter the model's Gaussian residuals. Each is
        a fitted value, which is an entry of X β, or a coefficient that enters directly, as in its prior. Return the
        position of each in its own equation's stacked vector (X β, β), of length n + k. The fitted values are ordered
        by the first residual that each enters.
        """
        nodes, form, (m, k) = predictors.nodes, predictors.form, self.leaves.shape
        first_row = np.full(nodes.size, len(self.gaussian.rows))
        np.minimum.at(first_row, form.column, form.row)
        is_product, position = nodes.op != LEAF, np.zeros(nodes.size, np.int64)
        n = np.bincount(predictors.equation[is_product]).max()
        distinct: dict[bytes, int] = {}
        designs: list[Ids] = []
        self.design_of = np.zeros(m, np.int64)
        for j in range(m):
            own = np.flatnonzero(is_product & (predictors.equation == j))
            own = own[np.argsort(first_row[own], kind="stable")]
            position[own], design = np.arange(own.size), np.full((k, n), ZERO)
            entries = affine(nodes[own], self.leaves[j])
            design[entries.column, entries.row] = entries.coefficient.ids
            self.design_of[j] = distinct.setdefault(design.tobytes(), len(distinct))
            if self.design_of[j] == len(designs):
                designs.append(design)
        self.designs = Expr(nodes.graph, np.array(designs))
        column = np.zeros(len(nodes.graph), np.int64)
        column[self.leaves.ids] = np.arange(k)
        position[~is_product] = n + column[nodes.ids[~is_product]]
        return position

    def _read_runs(self, predictors: Predictors, position: Ids) -> None:
        """Sort the Gaussian residuals of m regression equations into runs that can be processed as vectors.

        A residual is linear in at most one *predictor* of each equation: a fitted value, or a coefficient itself.
        `position` has each predictor's index in its equation's stacked vector (X β, β). The residuals of a run have the
        same slopes, and use consecutive predictors.

        This stores the sorted residuals as `rows`, and the index at which each run begins as `starts`. `slopes` and
        `first`, both (runs, m), hold each run's slopes and the positions of its first predictors.
        """
        form, m = predictors.form, self.leaves.shape[0]
        used, leading, row = np.unique(form.row, return_index=True, return_inverse=True)
        cells = row, predictors.equation[form.column]
        slopes, places = np.full((used.size, m), ZERO), np.tile(position[form.column[leading], None], m)
        slopes[cells], places[cells] = form.coefficient.ids, position[form.column]
        order = np.lexsort([*places.T, *slopes.T])
        slopes, places = slopes[order], places[order]
        continues = ((np.diff(slopes, axis=0) == 0) & (np.diff(places, axis=0) == 1)).all(axis=1)
        self.starts = np.flatnonzero(np.r_[True, ~continues, True])
        self.slopes, self.first = Expr(self.structure.graph, slopes[self.starts[:-1]]), places[self.starts[:-1]]
        self.rows, self._in_prior = self.gaussian.rows[used[order]], self.gaussian.in_prior[used[order]]

    @property
    def _by_row(self) -> tuple[Expr, Ids]:
        """Return the slope of each residual with respect to each regression equation, and where that slope applies.

        Both results have the shape (residuals, equations). The second indexes the equation's stacked vector (X β, β) of
        fitted values and coefficients, and picks the entry that the slope multiplies.
        """
        run = np.repeat(np.arange(len(self.first)), np.diff(self.starts))
        return self.slopes[run], self.first[run] + (np.arange(run.size) - self.starts[run])[:, None]

    @property
    def shares_regressors(self) -> bool:
        """Return whether all equations share one design matrix, and each residual involves only one of its rows."""
        return self.designs.shape[0] == 1 and bool((self.first == self.first[:, :1]).all())

    def _coupling(self) -> Expr:
        """Return the errors' precision matrix P (m, m) across a system of m regression equations, up to a scale factor.

        The precision may vary between observations, so P is the sum of the precisions at a few evenly spaced
        observations. It shows how strongly the errors are correlated, which sets the number of Gibbs passes over the
        equations. Under a conjugate prior, it is also a Kronecker factor of the coefficients' precision.
        """
        (slopes, position), n = self._by_row, self.designs.shape[-1]
        sampled = np.isin(position, np.linspace(0, n - 1, _SAMPLED + 2).astype(int)[1:-1])
        rows = np.flatnonzero(sampled.any(axis=1))
        slopes = Expr(slopes.graph, np.where(sampled, slopes.ids, ZERO)[rows])
        return (slopes / self.rows.variance[rows, None]).transposed @ slopes

    def _is_kronecker(self) -> bool:
        """Return whether the coefficients of a multivariate regression have a matrix normal full conditional.

        That is so if their conditional precision is the Kronecker product P ⊗ Q[0] / P[0, 0] at all parameter values.
        Here P is the precision of the errors, and Q[0] is the conditional precision of the first equation's
        coefficients.

        The identity is tested at random parameter values. The prior and the likelihood are tested separately, because a
        vague prior of another form would be too small to detect beside the likelihood.
        """
        nodes, rng, in_prior = self.nodes, np.random.default_rng(0), self._in_prior
        for point in generic_points(self.structure.graph):
            for matrix in (v.leaves for v in self.structure.variables if is_covariance(v)):
                point[matrix] = point[matrix] @ point[matrix].mT + np.eye(matrix.shape[-1])
            point.evaluate(nodes)
            with np.errstate(all="ignore"):
                precisions = 1 / point[self.rows.variance]
                if not all(self._has_kronecker_form(point, precisions * rows, rng) for rows in (in_prior, ~in_prior)):
                    return False
        return True

    def _has_kronecker_form(self, state: State, precisions: Floats, rng: np.random.Generator) -> bool:
        """Test whether a multivariate regression's coefficients have a Kronecker-product conditional precision.

        A conjugate prior gives this form, and one factorisation then serves all the equations. The precision matrix is
        taken at `state`, with `precisions` as the reciprocal variances of the Gaussian residuals in the prior and the
        likelihood.

        The test compares the exact quadratic form with its Kronecker version, at one random vector of coefficients.
        That vector is scaled so that each coefficient contributes equally.
        """
        weights = abs(np.diag(self._first_precision(state, precisions)) * np.diag(state[self.coupling])[:, None])
        change = rng.normal(size=self.leaves.shape) / np.sqrt(np.where(weights > 0, weights, 1))
        exact = self._row_changes(state, change) ** 2 @ precisions
        return bool(abs(self._kronecker_form(state, precisions, change) - exact) <= _ROUND_OFF * abs(exact))

    def _row_changes(self, state: State, change: Floats) -> np.ndarray:
        """Return the change in each Gaussian residual when `change`, of shape (m, k), is added to the coefficients."""
        products = np.einsum("jkn,jk->jn", state[self.designs][self.design_of], change)
        slopes, position = self._by_row
        return (state[slopes] * np.take_along_axis(np.hstack([products, change]).T, position, axis=0)).sum(axis=1)

    def _first_precision(self, state: State, precisions: Floats) -> Floats:
        """Return the conditional precision matrix of the first equation's k coefficients, of shape (k, k).

        `precisions` has the reciprocal variance of each of the block's Gaussian residuals, in the prior and the
        likelihood.
        """
        (_, k, n), (slopes, position) = self.shape, self._by_row
        weights = np.bincount(position[:, 0], state[slopes[:, 0]] ** 2 * precisions, n + k)
        design = state[self.designs][self.design_of[0]]
        return (design * weights[:n]) @ design.T + np.diag(weights[n : n + k])

    def _kronecker_form(self, state: State, precisions: Floats, B: Floats) -> float:
        P = state[self.coupling]
        return float(((B @ self._first_precision(state, precisions) @ B.T) * P).sum() / P[0, 0])

    def checked_subsets(self) -> list[list[Variable]]:
        moved = [variable for variable in self.variables if variable not in self.drawn]
        return [self.drawn, moved] if moved else [self.drawn]

    def log_conditional(self, state: State, subset: int) -> float:
        """Return a multivariate regression's conditional log-density, up to a constant, to test it against PyMC's.

        If `subset` is 0, it is the full conditional of the coefficient matrix B at the point `state`. That is computed
        from the same design matrices, and residuals at B = 0, that the compiled sampler uses. If `subset` is 1, it is
        the conditional of the other parameters that are updated together with B.
        """
        if subset:
            return float(state.evaluate(self.rest.total()))
        B, origin = state[self.leaves], state.copy()
        origin[self.leaves] = 0.0
        origin.evaluate(self.nodes)
        changes, precisions = self._row_changes(origin, B), 1 / origin[self.rows.variance]
        square = self._kronecker_form(origin, precisions, B) if self.conjugate else changes**2 @ precisions
        return float(-(origin[self.rows.residual] * changes) @ precisions - square / 2)
