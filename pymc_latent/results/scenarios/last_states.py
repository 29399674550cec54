"""The distribution of the last fitted states and missing lags, given the data and each draw of the parameters.

A scenario is informative about them, as the next observations would be. The posterior has one draw of them for each
draw of the parameters, but not their covariance, so a filter is run over the data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_latent._compat import from_groups
from pymc_latent.augmentations.student_t import SharedScale, StudentScale
from pymc_latent.data.notices import warn
from pymc_latent.distributions.gaussian import apply
from pymc_latent.graph.algebra import affine
from pymc_latent.graph.evaluate import Runner
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.results.draws import Fitted
from pymc_latent.results.evidence.paths import observed_part
from pymc_latent.results.filtering.groups import Role, find_latents
from pymc_latent.results.filtering.last import LastStateFilter
from pymc_latent.results.filtering.series import read_observed
from pymc_latent.results.linear.equations import LinearEquation
from pymc_latent.results.scenarios.conditioning import Start
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.future import Future
from pymc_latent.results.time.paths import last_kalman_moments
from pymc_latent.terms.density import Density
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Term, Variable


def kalman_start(future: Future, equation: LinearEquation) -> Start:
    """Return the last fitted state of a `KalmanLikelihood`, given the `equation` of its states."""
    assert equation.last_state is not None
    moments = last_kalman_moments(future, equation.source.dist, equation.source.past)
    mean, root = (_for_each_path(future, array) for array in moments)
    shocks = future.rng.standard_normal((future.count, root.shape[-1]))
    return Start(equation.last_state, mean + apply(root, shocks), mean, root)


class LastStates:
    """The filter for the paths and missing lags whose fitted values the expressions `means` read.

    `variables` lists them, with any other path that shares their observations. If they cannot be filtered, they keep
    their posterior draws, with a warning.
    """

    def __init__(self, dynamics: Dynamics, posterior: xr.Dataset, means: Expr) -> None:
        self._future = future = dynamics.future
        self._variables: list[Variable] = []
        timed, nodes = {equation.variable for equation in dynamics.equations}, future.graph.ancestors(means)
        latent = [rv for rv in dynamics.model.free_RVs if (rv in timed or family(rv) is Family.GAP)]
        self._read = [rv for rv in latent if "float" in rv.dtype and np.isin(future.now.expr(rv).ids, nodes).any()]
        if self._read:
            try:
                self._fit = _GivenScales(posterior, dynamics.model, future.rng)
                self._variables, self._filter = _widest_filter(self._fit, dynamics, self._read)
            except ValueError as reason:
                self._warn(reason)

    @property
    def variables(self) -> list[Any]:
        return [variable.rv for variable in self._variables]

    def starts(self, reads: Expr) -> list[Start]:
        """Return the distribution of those fitted values of `variables` on which `reads` depend, if there are any."""
        if not self._variables:
            return []
        future, fit, graph = self._future, self._fit, self._fit.structure.graph
        leaves = future.graph.join(future.now.expr(rv) for rv in self.variables)
        # A path that the model builds from its shocks is filtered by its states, and only the last shocks change.
        declared = graph.join(v.centring.shocks if v.centring else v.leaves for v in self._variables)
        is_recent = np.concatenate([_may_change(variable) for variable in self._variables])
        needed = graph.ancestors(declared[is_recent & np.isin(leaves.ids, future.graph.ancestors(reads))])
        states = Expr(graph, np.intersect1d(fit.structure.leaves(self._variables).ids, needed))
        changed = graph.descendants(states)[declared.ids]
        form = affine(declared[changed], states)
        try:
            mean, root = self._filter.last_moments(states)
            offset, weights = fit.values(form.offset), np.zeros((fit.count, form.offset.size, states.size))
            weights[:, form.row, form.column] = fit.values(form.coefficient)
        except ValueError as reason:
            self._warn(reason)
            return []
        mean, root = (_for_each_path(future, array) for array in (offset + apply(weights, mean), weights @ root))
        return [Start(leaves[changed], future.values(leaves[changed]), mean, root)]

    def _warn(self, reason: Exception) -> None:
        warn(
            f"The scenario does not inform the last fitted values of {self._read[0].name!r}, so only the future "
            f"shocks explain it. Those values cannot be filtered: {str(reason).rstrip('.')}."
        )


def _widest_filter(fit: Fitted, dynamics: Dynamics, read: Sequence[Any]) -> tuple[list[Variable], LastStateFilter]:
    """Return the variables `read` and their filter. Those that share their observations join them if they can."""
    structure, variables = observed_part(fit.structure)
    latents = find_latents(structure, variables, dynamics, read_observed(structure, dynamics))
    candidates = [latent.variable for latent in latents if latent.role is not Role.CHAIN]
    own = [variable for variable in candidates if variable.rv in read]
    if len(own) < len(read):
        raise Declined("it is neither a Gaussian path nor normal")

    def terms_of(members: Sequence[Variable]) -> list[Term]:
        found = {term for each in members for term in (*structure.dependants(each), *structure.own_terms(each))}
        return [term for term in structure.terms if term in found]

    related = set(own)
    while more := set(_only_in_means(terms_of(list(related)), candidates)) - related:
        related |= more
    members = [variable for variable in candidates if variable in related]
    try:
        return members, LastStateFilter(fit, dynamics, members, terms_of(members))
    except Declined:
        return own, LastStateFilter(fit, dynamics, own, terms_of(own))


def _only_in_means(terms: Sequence[Term], candidates: Sequence[Variable]) -> Iterator[Variable]:
    """Yield the candidates that enter a mean and no variance in these `terms`."""
    graph, rows = candidates[0].leaves.graph, [term.rows for term in terms if term.rows is not None]
    means = graph.ancestors(graph.join(each.residual for each in rows))
    variances = graph.ancestors(graph.join(each.variance for each in rows))
    for candidate in candidates:
        if np.isin(candidate.leaves.ids, means).any() and not np.isin(candidate.leaves.ids, variances).any():
            yield candidate


class _GivenScales(Fitted):
    """A fit whose Student-t terms are normal given latent scales. Its draws include those, and non-centred paths."""

    def __init__(self, posterior: xr.Dataset, model: Any, rng: np.random.Generator) -> None:
        super().__init__(from_groups({"posterior": posterior}), model, uncentred=())
        self._rng, self._scales = rng, dict[StudentScale | SharedScale, Floats | None]()
        self.structure = self.structure.restricted([self._made_normal(term) for term in self.structure.terms])

    def _made_normal(self, term: Term) -> Term:
        if term.rows is None or not isinstance(term.auxiliary, StudentScale | SharedScale):
            return term
        self._scales[term.auxiliary] = None  # drawn when first needed
        return Term(term.source, Density.of(self.structure.graph, term.rows), term.rows, transition=term.transition)

    def inputs(self, reads: Expr) -> tuple[Expr, Floats]:
        leaves, draws = super().inputs(reads)
        nodes = reads.graph.ancestors(reads)
        used = [scale for scale in self._scales if np.isin(scale.leaves.ids, nodes).any()]
        return reads.graph.join([leaves, *(s.leaves for s in used)]), np.hstack([draws, *map(self._precisions, used)])

    def draws(self, variables: Sequence[Variable]) -> Floats:
        plain = super().draws
        return np.hstack([plain([]), *(self._states(v) if v.centring else plain([v]) for v in variables)])

    def _precisions(self, scale: StudentScale | SharedScale) -> Floats:
        if (drawn := self._scales[scale]) is None:
            shape, rate = (self.values(part.broadcast(scale.leaves.shape)) for part in (scale.shape, scale.rate))
            drawn = self._scales[scale] = (self._rng.standard_gamma(shape) / rate).reshape(self.count, -1)
        return drawn

    def _states(self, variable: Variable) -> Floats:
        """Compute the states (draws, entries) of a non-centred path from the draws of its shocks."""
        assert variable.centring is not None
        source, states = variable.centring.source, variable.centring.states.ravel()
        leaves, draws = self.inputs(states)
        shocks = super().draws([replace(variable, leaves=source, centring=None)])
        runner, result = Runner(states.graph.join([leaves, source]), states), np.empty((self.count, states.size))
        for position, values in enumerate(np.hstack([draws, shocks])):
            runner(values)
            result[position] = runner.state[states]
        return result


def _may_change(variable: Variable) -> np.ndarray:
    """Mark the entries of a variable that may be drawn again: all, or the last shocks of a non-centred path."""
    if variable.centring is None:
        return np.ones(variable.size, bool)
    time = np.indices(variable.centring.shocks.shape)[variable.centring.time].ravel()
    return time == time.max()


def _for_each_path(future: Future, array: Floats) -> Floats:
    """Repeat an array over the posterior draws for each of the forecast's paths, unless it has one row for all."""
    return array if len(array) in (1, future.count) else array[np.arange(future.count) % future.distinct]
