"""Recognises discrete variables whose entries are independent given the rest, or form a Markov chain."""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
from pymc.logprob.transforms import SimplexTransform

from pymc_latent import limits
from pymc_latent.blocks.block import Block, require_movable
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.algebra import Nonlinear, substitute
from pymc_latent.graph.components import owners
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.graph import NOBODY, SEVERAL
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import count_states, disperse
from pymc_latent.terms.families import family_name
from pymc_latent.terms.term import Declined, Switching, Term, Variable


def _count(structure: Structure, variable: Variable) -> int:
    """Return the number of categories of a discrete variable, or raise `Declined` if it cannot be enumerated."""
    if variable in structure.missing or not (count := count_states(structure.translator, variable.rv)):
        raise Declined(f"its prior is {family_name(variable.rv)}, not categorical")
    if variable in structure.constrained:
        raise Declined(f"'{structure.constrained[variable][0].name}' has singular noise that depends on it")
    return count


def _latest(entries: Expr, leaves: Expr, lags: int) -> Ids | None:
    """Find, for each log-density term, the latest time of a discrete regime path on which the term depends.

    That is the time at which a forward filter over the regimes can include the term. `entries` are the terms, and
    `leaves` are the path's values in time order. The time is -1 for a term that does not depend on the path. Returns
    None if any term depends on regimes more than `lags` steps apart, since a filter that remembers `lags` past regimes
    could not evaluate it.
    """
    found = np.array([owners(entries, leaves[first :: lags + 1]) for first in range(min(lags + 1, leaves.size))])
    times = np.where(found == NOBODY, -1, found * (lags + 1) + np.arange(len(found))[:, None])
    latest = times.max(axis=0)
    return None if (found == SEVERAL).any() or ((times >= 0) & (times < latest - lags)).any() else latest


def tabulate(terms: Sequence[Term], leaves: Expr, count: int, chain: bool) -> tuple[Expr, int]:
    """Build the table of log-likelihoods, by time and regime, that is needed to draw or sum out a discrete variable.

    `leaves` holds the variable's n entries, each of which takes one of `count` values, or regimes. `terms` are the
    factors of the joint density to tabulate. If `chain` is true, the variable is a Markov chain, and an observation may
    depend on earlier regimes as well as on the current one.

    Returns the symbolic table and `lags`, the number of earlier regimes that matter. The table has shape (n, count **
    (lags + 1)), with a column for each combination of current and earlier regimes. A column's number, written in base
    `count`, lists those regimes with the latest last.
    """
    graph, n = leaves.graph, leaves.size
    moving, lags = graph.descendants(leaves), 0
    parts = [density.pointwise() for density in [term.density.touching(moving) for term in terms]]
    for term, entries in zip(terms, parts, strict=True):
        while _latest(entries, leaves, lags) is None:
            lags += 1
            if not chain or not limits.HISTORIES.allows(count ** (lags + 1)):
                limit = f", over {limits.HISTORIES}" if chain else ""
                raise Declined(f"several of its entries enter one element of '{term.name}'{limit}")
    entries = graph.join(parts)
    latest = _latest(entries, leaves, lags)
    assert latest is not None
    total, time = entries[latest >= 0].sum_by(latest[latest >= 0], n), np.arange(n)
    table = np.zeros((n, count ** (lags + 1)), np.int64)
    # One substitution serves all times, with the regimes repeating in a cycle as long as the window.
    for cycle in map(np.array, product(range(count), repeat=lags + 1)):
        column = sum(cycle[(time - lag) % (lags + 1)] * count**lag for lag in range(lags + 1))
        try:
            table[time, column] = substitute(total, leaves, graph(cycle[time % (lags + 1)])).ids
        except Nonlinear:
            raise Declined("it enters an operation that has no compiled form") from None
    return Expr(graph, table), lags


class IndicatorBlock(Block):
    """The full conditional of a discrete variable whose entries are conditionally independent.

    Mixture indicators are an example. `log_weights`, of shape (entries, categories), holds expressions for the
    unnormalised log-probability of each category for each entry.
    """

    def __init__(self, structure: Structure, variable: Variable) -> None:
        self.leaves, count = variable.leaves.ravel(), _count(structure, variable)
        self.log_weights, _ = tabulate(structure.dependants(variable), self.leaves, count, chain=False)
        super().__init__(structure, [variable])
        self.drawn = [variable]

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        possible = np.isfinite(state.evaluate(self.log_weights))
        state[self.leaves] = np.argmax(possible * rng.random(possible.shape), axis=1)

    def log_conditional(self, state: State, subset: int) -> float:
        category = state[self.leaves].astype(int)
        return float(state.evaluate(self.log_weights)[np.arange(category.size), category].sum())


def _can_be_permuted(structure: Structure, variable: Variable) -> bool:
    """Return whether permuting a variable's entries keeps it within its support."""
    if variable.foreign:
        return type(structure.model.rvs_to_transforms[variable.rv]) is SimplexTransform
    return all(np.unique(bound.ids).size == 1 and bound.known.all() for bound in (variable.lower, variable.upper))


class RegimeBlock(Block):
    """A Gibbs block that draws all of a discrete Markov chain, or a vector of independent indicators, at once.

    The draw is by forward filtering and backward sampling. `parameters` are continuous variables that are updated
    before it, with the discrete variable summed out. `memory` is the number of lagged regimes in the filter's state.
    """

    def __init__(self, structure: Structure, variable: Variable, parameters: Sequence[Variable] = ()) -> None:
        graph, self.count, self.leaves = structure.graph, _count(structure, variable), variable.leaves.ravel()
        require_movable(structure, parameters, transforms=True)
        own = next((term for term in structure.own_terms(variable) if term.switching), None)
        free = Switching(graph(np.ones((1, 1, self.count))), np.zeros(self.leaves.size, np.int64))
        self.switching = (own and own.switching) or free
        others = [term for term in structure.dependants(variable) if term is not own]
        self.log_weights, lags = tabulate(others, self.leaves, self.count, chain=own is not None)
        self.memory, self.parameters = max(lags, own is not None), list(parameters)
        self.moved = Parameters.of(structure, parameters).with_bounds_free_of(self.leaves)
        of_parameters = structure.density.touching(graph.descendants(self.moved.leaves))
        self.rest = of_parameters.apart_from(graph.descendants(self.leaves))
        super().__init__(structure, [variable, *parameters])
        self.drawn = [variable]

    def relabellings(self) -> tuple[Expr, Ids]:
        """Return the permutations of the parameters that swap two regimes' labels, for label-switching proposals.

        The first result is the flat vector of the parameters that may be permuted. The second has a permutation of that
        vector for each pair of regimes, and is empty if no parameter is indexed by regime.
        """
        variables = [v for v in self.parameters if _can_be_permuted(self.structure, v)]
        leaves, axes = self.structure.leaves(variables), [self.regime_axes(v) for v in variables]
        partners = []
        for pair in map(list, combinations(range(self.count), 2)) if any(axes) else ():
            order, first, places = np.arange(self.count), 0, []
            order[pair] = pair[::-1]
            for variable, own in zip(variables, axes, strict=True):
                at, first = first + np.arange(variable.size).reshape(variable.leaves.shape), first + variable.size
                for axis in own:
                    at = np.take(at, order, axis)
                places.append(at.ravel())
            partners.append(np.concatenate(places))
        return leaves, np.array(partners, np.int64)

    def regime_axes(self, variable: Variable) -> list[int]:
        """Return the axes of a parameter that are indexed by regime.

        Such an axis has one entry for each regime, and its first two entries affect different regimes' likelihoods or
        different transition probabilities.
        """
        graph, ids = self.structure.graph, variable.leaves.ids

        def reach(axis: int, entry: int) -> list[bool]:
            moving = graph.descendants(Expr(graph, np.take(ids, [entry], axis)))
            return np.append(moving[self.log_weights.ids].any(axis=0), moving[self.switching.table.ids]).tolist()

        return [k for k, size in enumerate(ids.shape) if size == self.count > 1 and reach(k, 0) != reach(k, 1)]

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        """Change the Markov regimes and the parameters in `state` at random, to make a test point.

        Before sampling, the conditional log-density that the sampler uses is compared with PyMC's at such points. The
        new path of regimes uses only transitions of positive probability. It may still have zero likelihood, so a small
        `size`, the scale of the perturbation, changes few regimes. `subset` is not used.
        """
        disperse(state, self.parameters, rng, size)
        table, regimes = state.evaluate(self.switching.table) > 0, state[self.leaves].astype(int)
        weights = state.evaluate(self.log_weights).reshape(regimes.size, -1, self.count)
        possible = np.isfinite(weights).max(axis=1)  # for at least one history of earlier regimes
        kept = np.where(rng.random(regimes.size) < min(size, 0.5), -1.0, 1.0)
        preference = 2 + rng.random((regimes.size, self.count)) + kept[:, None] * np.eye(self.count)[regimes]
        for t, kind in enumerate(self.switching.kind):
            regimes[t] = np.argmax(table[kind, regimes[t - 1] % table.shape[1]] * possible[t] * preference[t])
        state[self.leaves] = regimes

    def log_conditional(self, state: State, subset: int) -> float:
        regimes = state[self.leaves].astype(int)
        weights, table = state.evaluate(self.log_weights), state.evaluate(self.switching.table)
        moves = sum(
            np.r_[np.zeros(lag, int), regimes][: regimes.size] * self.count**lag for lag in range(self.memory + 1)
        )
        chances = table[self.switching.kind, moves // self.count % table.shape[1], regimes]
        along = weights[np.arange(regimes.size), moves % weights.shape[1]] + np.log(chances)
        return float(along.sum() + state.evaluate(self.rest.total()))
