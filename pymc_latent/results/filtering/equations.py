"""Read a group of latent variables and their observations as scalar equations, each affine in the unknowns."""

from itertools import product

import numpy as np

from pymc_latent import limits
from pymc_latent.graph.algebra import Affine, Nonlinear, affine, substitute
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.sequential.kalman_hamilton import COUNT, DEFINE, OBSERVE, START, WEIGH
from pymc_latent.reading.model import Structure
from pymc_latent.results.filtering.groups import LatentGroup, Role
from pymc_latent.results.filtering.series import Scored, largest_label, transition_rows
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Declined, Switching, Term, Variable

NONE = -1
MOST_SLOTS = 2 * limits.STATES.most  # a time's states, and those of the time before


class NoLinearForm(Declined):
    """Raised when a group of latent variables cannot be written as linear equations given its regimes."""


class LinearEquations:
    """The equations of a group: those of its latent variables, and then one for each observation.

    The constructor raises `NoLinearForm` if the group is not linear given its regimes.

    Attributes
    ----------
    unknowns, regimes
        The entries of the continuous latent variables, and those of the Markov chain, if there is one.
    states, is_gap
        The unknowns followed by the regimes, and which of them are missing data.
    kinds
        How a filter takes each equation, as a kind of step of `kalman_hamilton`.
    form, first
        The residuals as affine functions of the unknowns. Equation i has the operands first[i] to first[i + 1].
    variances, log_densities
        The variance of each residual, and the part of its log-density that depends on no unknown.
    own
        The equation that defines each unknown, or NONE if its prior is flat.
    first_observed
        The number of the first equation that is an observation.
    likelihoods, signals
        The log-densities of the COUNT equations as functions of the leaves `signals`.
    earliest, latest
        The first and the last regime that each equation reads. `latest` is NONE if it reads none.
    """

    def __init__(self, structure: Structure, group: LatentGroup) -> None:
        self._graph = graph = structure.graph
        chains = group.having(Role.CHAIN)
        self.unknowns, self.regimes = self._declare(structure, group)
        self.states = graph.join([self.unknowns, self.regimes])
        self.is_gap = np.isin(self.states.ids, structure.leaves(group.having(Role.GAP)).ids)
        self.chain_length = chains[0].leaves.shape[-1] if chains else 1
        self.switching = _switching(structure, chains)
        self.own, self._number = np.full(self.unknowns.size, NONE), np.full(len(graph), NONE)
        self._number[self.unknowns.ids] = np.arange(self.unknowns.size)
        self._parts: list[tuple[Ids, Rows, Expr]] = []
        self.likelihoods = self.signals = graph.join([])
        self._add_priors(structure, group)
        self.first_observed = self._count
        for each in group.observed:
            self._add_observations(each)
        self.kinds = np.concatenate([kinds for kinds, _, _ in self._parts])
        rows = Rows.join(graph, [rows for _, rows, _ in self._parts])
        self.variances, self.log_densities = rows.variance, graph.join(part for _, _, part in self._parts)
        others = [self.variances, self.log_densities, self.likelihoods]
        if self._reads_unknowns(graph.join([*others, *([self.switching.table] if self.switching else [])])).any():
            raise NoLinearForm("it enters a variance or a probability, and is not one scalar path with data of its own")
        if self.switching and graph.descendants(self.regimes)[self.switching.table.ids].any():
            raise NoLinearForm("its transition probabilities depend on the regimes")
        try:
            self.form = self._linear_form(rows.residual)
        except Nonlinear:
            raise NoLinearForm("it enters a mean non-linearly") from None
        self.first = np.searchsorted(self.form.row, np.arange(self.kinds.size + 1))
        if np.diff(self.first).max(initial=0) > MOST_SLOTS:
            raise NoLinearForm(f"an observation ties together more than {limits.STATES}, so it is not Markov")
        self.latest = self._regimes_read(np.arange(self.regimes.size))
        self.earliest = self.regimes.size - self._regimes_read(np.arange(self.regimes.size, 0, -1))

    @property
    def coefficients(self) -> Expr:
        """The equations' offsets, variances and log-densities, and then the weights of their operands."""
        return self._graph.join([self.form.offset, self.variances, self.log_densities, self.form.coefficient])

    @property
    def _count(self) -> int:
        return sum(len(rows) for _, rows, _ in self._parts)

    def _declare(self, structure: Structure, group: LatentGroup) -> tuple[Expr, Expr]:
        """Return the unknowns and the regimes."""
        continuous, chains = group.having(Role.PATH, Role.EFFECT, Role.GAP), group.having(Role.CHAIN)
        return structure.leaves(continuous), structure.leaves(chains)

    def _linear_form(self, residual: Expr) -> Affine:
        return affine(residual, self.unknowns)

    def _is_gaussian(self, term: Term) -> bool:
        """Return whether the filter can take a prior's `rows` for the prior."""
        return term.auxiliary is None

    def _reads_unknowns(self, expr: Expr) -> Mask:
        return self._graph.descendants(self.unknowns)[expr.ids]

    def _add_priors(self, structure: Structure, group: LatentGroup) -> None:
        for variable in group.having(Role.PATH, Role.EFFECT, Role.GAP):
            if variable.bounded or variable.foreign or not variable.continuous:
                raise NoLinearForm(f"{variable.name!r} has bounds, or is discrete")
            for term in structure.own_terms(variable):
                self._add_prior(variable, term)

    def _add_prior(self, variable: Variable, term: Term) -> None:
        """Add the equations of one term of a latent variable's prior."""
        if term.rows is None or not self._is_gaussian(term):
            raise NoLinearForm(f"the start or the steps of {variable.name!r} are not normal")
        rows, defined, kinds = term.rows, variable.leaves.ravel(), np.full(len(term.rows), DEFINE)
        if (path := term.transition) is not None:
            rows, defined = transition_rows(path), path.value.ravel()
            kinds = np.where(np.indices(path.value.shape)[1] <= path.lead, START, DEFINE).ravel()
        elif len(rows) != variable.size or (self.own[self._number[defined.ids]] != NONE).any():
            self._parts.append((np.full(len(rows), OBSERVE), rows, self._graph(np.zeros(len(rows)))))
            return  # the prior of a path's first states, whose own equations are flat
        is_proper = ~np.isinf(rows.variance.value)
        self.own[self._number[defined.ids[is_proper]]] = self._count + np.arange(is_proper.sum())
        self._parts.append((kinds[is_proper], rows[is_proper], self._graph(np.zeros(is_proper.sum()))))

    def _add_observations(self, observed: Scored) -> None:
        """Add an equation for each observation. One that reads no unknown keeps its whole log-density."""
        graph, term, entries = self._graph, observed.term, observed.entries
        at = self._reads_unknowns(observed.log_density)
        kind, residual, variance, rest = WEIGH, entries.residual, entries.variance, graph(0.0)
        if not at.any():
            pass
        elif observed.is_normal:
            kind, rest = OBSERVE, term.density.other[at] if term.density.other.size else rest
        elif (link := term.link) is not None and link.predictor.size == at.size:
            kind, residual = COUNT, residual.replaced(at, link.predictor[at])
            signals = graph.leaves(link.fitted)
            self.likelihoods = graph.join([self.likelihoods, link.log_density(signals)[at]])
            self.signals = graph.join([self.signals, signals[at]])
        else:
            raise NoLinearForm(f"{term.name!r} depends on it, and is neither normal, Student-t, a count nor a choice")
        unknown = graph(np.nan)  # a residual that only the standardised error needs must not tie the unknowns together
        residual = residual.replaced(~at & self._reads_unknowns(residual), unknown)
        variance = variance.replaced(at, unknown) if kind == COUNT else variance
        self._parts.append(
            (np.where(at, kind, WEIGH), Rows(residual, variance), observed.log_density.replaced(at, rest))
        )

    def _regimes_read(self, labels: Ids) -> Ids:
        """Return the largest of the `labels` of the regimes that each equation reads, or else NONE."""
        if not self.regimes.size:
            return np.full(self.kinds.size, NONE)
        found = np.full(self.kinds.size, NONE)
        owners = np.r_[np.tile(np.arange(self.kinds.size), 3), self.form.row]
        np.maximum.at(found, owners, largest_label(self.coefficients, self.regimes, labels))
        return found

    def tabulate(self, nodes: Expr, newest: Ids, window: int) -> Expr:
        """Return `nodes` in each history of the last `window` regimes up to their `newest`, as (histories, nodes)."""
        if self.switching is None:
            return nodes[None]
        k, each = self.switching.table.shape[-1], np.arange(nodes.size)
        table = np.zeros((k**window, nodes.size), np.int64)
        # One substitution serves all times, with the regimes repeating in a cycle as long as the window.
        for cycle in map(np.array, product(range(k), repeat=window)):
            history = sum(cycle[(newest - lag) % window] * k**lag for lag in range(window))
            regimes = self._graph(cycle[np.arange(self.regimes.size) % window])
            try:
                table[history, each] = substitute(nodes, self.regimes, regimes).ids
            except Nonlinear:
                raise NoLinearForm("it enters an operation that has no compiled form") from None
        return Expr(self._graph, table)


def _switching(structure: Structure, chains: list[Variable]) -> Switching | None:
    if len(chains) > 1:
        raise NoLinearForm(
            f"{chains[0].name!r} and {chains[1].name!r} share their data. Write them as one Markov chain"
        )
    found = [term.switching for chain in chains for term in structure.own_terms(chain)]
    if None in found:
        raise NoLinearForm(f"it has more than {limits.LOOKUP}")
    return found[0] if found else None
