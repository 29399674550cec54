"""Read a group of latent variables as equations that are linear and Gaussian given some sampled unknowns."""

import numpy as np

from pymc_latent.augmentations.laplace import LaplaceScale
from pymc_latent.augmentations.student_t import SharedScale, StudentScale
from pymc_latent.graph.algebra import Affine, affine
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.sequential.kalman_hamilton import OBSERVE, WEIGH
from pymc_latent.kernels.sequential.mixture_kalman import EXPONENTIAL, GAMMA, REGIME
from pymc_latent.reading.model import Structure
from pymc_latent.results.evidence.lattice import program_steps
from pymc_latent.results.filtering.equations import LinearEquations, NoLinearForm
from pymc_latent.results.filtering.groups import SCALE_MIXTURES, LatentGroup, Role
from pymc_latent.results.filtering.series import Scored
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Term, Variable


class ConditionalEquations(LinearEquations):
    """The equations of a group for a particle filter. Regimes and latent scales are among the `unknowns`.

    The prior of a sampled variable is affine in the sampled unknowns, and every other equation in the Gaussian ones.
    An equation that reads a sampled unknown in any other way has it as an operand whose coefficient is zero.

    Attributes
    ----------
    is_sampled
        Marks the unknowns of which each particle holds a value.
    nu, matrix_of
        For each equation, its degrees of freedom and the number of its transition matrix, where it has them.
    program
        The instructions that compute the coefficients: the equation that each belongs to, and its node.
    """

    def __init__(self, structure: Structure, group: LatentGroup) -> None:
        self._sampled = _volatilities(structure, group)
        mixtures = [term for term in group.terms if isinstance(term.auxiliary, SCALE_MIXTURES)]
        # A Student-t observation's own precision is drawn as it is seen, and never held.
        seen = {each.term for each in group.observed if isinstance(each.term.auxiliary, StudentScale)}
        self._scales = [term.auxiliary for term in mixtures if term.auxiliary and term not in seen]
        self._tails: list[tuple[Ids, Expr]] = []
        self._own_operands = np.zeros((2, 0), np.int64)  # the equation and the unknown, for scales and regimes
        self._of_sampled: list[int] = []
        if not (self._sampled or mixtures or group.having(Role.CHAIN)):
            raise NoLinearForm("it enters a mean non-linearly, or its observations are not normal")
        super().__init__(structure, group)

    def _declare(self, structure: Structure, group: LatentGroup) -> tuple[Expr, Expr]:
        graph, continuous = self._graph, group.having(Role.PATH, Role.EFFECT, Role.GAP)
        self._chain = structure.leaves(group.having(Role.CHAIN))
        self._gaussian = structure.leaves(v for v in continuous if v not in self._sampled)
        self._values = graph.join([structure.leaves(self._sampled), self._chain, *(s.leaves for s in self._scales)])
        self.is_sampled = np.arange(self._gaussian.size + self._values.size) >= self._gaussian.size
        return graph.join([self._gaussian, self._values]), graph.join([])

    def _reads_unknowns(self, expr: Expr) -> Mask:
        return self._graph.descendants(self._gaussian)[expr.ids]

    def _is_gaussian(self, term: Term) -> bool:
        return term.auxiliary is None or term.auxiliary in self._scales

    def _add_priors(self, structure: Structure, group: LatentGroup) -> None:
        super()._add_priors(structure, group)
        for scale in self._scales:
            rows = self._add_draws(EXPONENTIAL if isinstance(scale, LaplaceScale) else GAMMA, scale.leaves.ravel())
            if isinstance(scale, StudentScale | SharedScale):
                self._tails.append((rows, scale.nu.broadcast(scale.leaves.shape).ravel()))
        if self.switching is not None:
            rows, later = self._add_draws(REGIME, self._chain), np.arange(self._chain.size) % self.chain_length > 0
            self._own_operands = np.c_[self._own_operands, [rows[later], self._number[self._chain.ids[later]] - 1]]
            self._regime_rows = rows

    def _add_prior(self, variable: Variable, term: Term) -> None:
        first = self._count
        super()._add_prior(variable, term)
        if variable in self._sampled:
            self._of_sampled += range(first, self._count)

    def _add_draws(self, kind: int, leaves: Expr) -> Ids:
        """Add an equation without coefficients for each of `leaves`, and return their numbers."""
        rows, zeros = self._count + np.arange(leaves.size), self._graph(np.zeros(leaves.size))
        self.own[self._number[leaves.ids]] = rows
        self._own_operands = np.c_[self._own_operands, [rows, self._number[leaves.ids]]]
        self._parts.append((np.full(leaves.size, kind), Rows(zeros, zeros), zeros))
        return rows

    def _add_observations(self, observed: Scored) -> None:
        scale, rows, at = observed.term.auxiliary, observed.term.rows, self._reads_unknowns(observed.log_density)
        if not (at.any() and isinstance(scale, SCALE_MIXTURES) and rows is not None and len(rows) == at.size):
            super()._add_observations(observed)
            return
        if isinstance(scale, StudentScale):
            rows = scale.unscaled
            self._tails.append((self._count + np.flatnonzero(at), scale.nu.broadcast(at.shape)[at]))
        elif isinstance(scale, SharedScale):  # every coordinate of a vector bears on its precision
            at = at.reshape(scale.leaves.size, -1).any(axis=1).repeat(at.size // scale.leaves.size) & ~observed.skipped
        residual = observed.entries.residual.replaced(at, rows.residual[at])
        variance = observed.entries.variance.replaced(at, rows.variance[at])
        rest = observed.log_density.replaced(at, self._graph(0.0))
        self._parts.append((np.where(at, OBSERVE, WEIGH), Rows(residual, variance), rest))

    def _linear_form(self, residual: Expr) -> Affine:
        graph, count = self._graph, residual.size
        self._read_parameters(count)
        of_sampled, zero = np.isin(np.arange(count), self._of_sampled), graph(0.0)
        own = affine(residual.replaced(~of_sampled, zero), self.unknowns)
        others = affine(residual.replaced(of_sampled, zero), self._gaussian)
        offset = others.offset.replaced(of_sampled, own.offset[of_sampled])
        row, column = np.r_[own.row, others.row], np.r_[own.column, others.column]
        coefficient = graph.join([own.coefficient, others.coefficient])
        nodes = graph.join([offset, self.variances, self.log_densities, coefficient])
        self.program = program_steps(np.r_[np.tile(np.arange(count), 3), row], nodes, graph.descendants(self._values))
        reader, node = self.program
        is_value = np.isin(node, self._values.ids)
        row = np.r_[row, reader[is_value], self._own_operands[0]]
        column = np.r_[column, self._number[node[is_value]], self._own_operands[1]]
        coefficient = graph.join([coefficient, graph(np.zeros(row.size - coefficient.size))])
        _, kept = np.unique(row * self.unknowns.size + column, return_index=True)  # the first has the coefficient
        return Affine(offset, row[kept], column[kept], coefficient[kept])

    def _read_parameters(self, count: int) -> None:
        """Set `nu` and `matrix_of` for the `count` equations, and check that no particle has its own."""
        if self.signals.size:
            raise NoLinearForm("it has counts or choices together with regimes, heavy tails or a volatility")
        self.nu, self.matrix_of = self._graph(np.zeros(count)).copy(), np.zeros(count, np.int64)
        for rows, nu in self._tails:
            self.nu.ids[rows] = nu.ids
        self.transitions = self._graph(np.ones((1, 1, 1)))
        if self.switching is not None:
            self.transitions, self.matrix_of[self._regime_rows] = self.switching.table, self.switching.kind
        if self._graph.descendants(self.unknowns)[self._graph.join([self.nu, self.transitions]).ids].any():
            raise NoLinearForm("degrees of freedom or transition probabilities depend on a latent state")


def _volatilities(structure: Structure, group: LatentGroup) -> list[Variable]:
    """Return the paths and effects that enter a variance, with those on which their priors depend."""
    graph, candidates = structure.graph, group.having(Role.PATH, Role.EFFECT)
    reads = [term.rows.variance for term in group.terms if term.rows is not None]
    found: list[Variable] = []
    while reads:
        read = graph.ancestors(graph.join(reads))
        new = [v for v in candidates if v not in found and np.isin(v.leaves.ids, read).any()]
        reads = [term.rows.residual for v in new for term in structure.own_terms(v) if term.rows is not None]
        found += new
    return found
