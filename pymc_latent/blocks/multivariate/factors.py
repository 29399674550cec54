"""Recognises latent factors: variables whose entries are multiplied by several loadings in Gaussian means.

The result decides only which MCMC moves are tried. Each move checks for itself that it is valid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent import limits
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.gaussian.volatility import read_variance
from pymc_latent.graph.algebra import Affine, Nonlinear, affine, degree
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, distinct_pairs
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Declined, Term, Variable

_FEWEST_ENTRIES = 4  # a shorter series does not count as a factor
_NONE = -1


@dataclass(frozen=True)
class Factor:
    """One latent factor of a factor model, with the parameters that compensate for rescaling or shifting it.

    When the factor is multiplied by c, `shifts` log c is added to its `log_variances`, and its shocks' `scales` are
    multiplied by c ** `powers`. When d is added to it, `slopes` d is subtracted from the observed series' `intercepts`.
    """

    entries: Expr  # its values: (times,)
    states: Expr  # those, and the states that deterministic constraints tie to them, such as lags in a companion form
    constraints: Expr  # the residuals of those constraints
    log_variances: Expr  # its stochastic volatility states
    shifts: Floats
    scales: Expr  # the variances, standard deviations or precisions of its shocks
    powers: Floats
    intercepts: Expr  # of the series that load on it
    slopes: Expr


@dataclass(frozen=True)
class Factors:
    """A recognised factor model: its k latent factors, their loadings and their autoregressive coefficients.

    `variables` are the model variables that contain the factors. Each entry of `loadings` and `transitions` is a free
    scalar parameter, or the constant ZERO where the coefficient is absent, fixed, or computed from other variables.
    """

    variables: list[Variable]
    each: list[Factor]
    loadings: Expr  # a row for each series, and for each lag that it loads on: (rows, k)
    transitions: Expr  # the coefficient of factor j in the equation of factor i, at each lag: (lags, k, k)
    terms: list[Term]  # of the series
    rows: Rows  # the observations that load on a factor
    form: Affine  # their residuals, as a function of the entries of `variables`
    time: Ids  # of each of those entries
    computed_loadings: Expr  # a table like `loadings`, which also has those that are computed from other variables

    @property
    def volatile(self) -> bool:
        """Whether any factor has stochastic volatility."""
        return any(factor.log_variances.size for factor in self.each)


class _FactorIndex(NamedTuple):
    """For each entry of a variable that contains latent factors, the index of its factor (-1 for none) and its time."""

    factor: Ids
    time: Ids


def find_factors(structure: Structure, variables: Sequence[Variable]) -> list[Factors]:
    """Return the factor models whose latent factors are among `variables`.

    Factors have a Gaussian prior, and enter the means of Gaussian variables linearly, multiplied by loadings that are
    free parameters. If both variables of a product fit that description, a latent time series is preferred as the
    factors, then a variable with stochastic volatility, then the larger variable. A factor never counts as the loading
    of another variable, such as its own transition matrix. Factors that are added in the same means form one model.
    """
    models: list[dict[Variable, _FactorIndex]] = []
    candidates = [variable for variable in variables if _may_be_factors(structure, variable)]
    for variable in sorted(candidates, key=lambda v: _precedence(structure, v), reverse=True):
        terms = {*_series_terms(structure, [variable])}
        model = next((model for model in models if not terms.isdisjoint(_series_terms(structure, list(model)))), {})
        if model and not _observations(structure, [*model, variable]):
            continue
        # In a path's own equation, its lags are regressors and no loadings.
        driven = [v for v in structure.variables if any(t.transition and t.source is v.rv for t in terms)]
        if labels := _label(structure, variable, structure.leaves([*driven, *(v for found in models for v in found)])):
            models += [] if model else [model]
            model[variable] = labels
    return [_factors(structure, model) for model in models]


def noise_variables(structure: Structure, factors: Factors) -> list[Variable]:
    """Return the vector parameters that set a factor model's idiosyncratic variances and enter none of its means.

    Latent time series, such as stochastic volatilities, are left out.
    """
    graph, rows = structure.graph, factors.rows
    noise = np.setdiff1d(graph.ancestors(rows.variance), graph.ancestors(rows.residual))
    found = [v for v in structure.variables if v.movable and not v.foreign and np.isin(v.leaves.ids, noise).any()]
    return [v for v in found if limits.LAGS.most < v.size < len(rows) and not transition_of(structure, v)]


def factor_block(structure: Structure, factors: Factors, parameters: Sequence[Variable] = ()) -> GaussianBlock | None:
    """Return a Gibbs block that updates `parameters` with the latent factors integrated out, then draws the factors.

    The result is None if the factors cannot be integrated out exactly.
    """
    paths = [variable for variable in factors.variables if transition_of(structure, variable)]
    try:
        block = GaussianBlock(
            structure, paths, [v for v in factors.variables if v not in paths], parameters, whole=True
        )
    except Declined:
        return None
    held = any(variable in structure.constrained for variable in parameters)
    return None if held or block.gaussian.volatilities or block.gaussian.pseudo_observations else block


def _may_be_factors(structure: Structure, variable: Variable) -> bool:
    plain = variable.continuous and not (variable.bounded or variable.foreign or variable in structure.missing)
    is_gaussian = all(term.rows for term in structure.own_terms(variable))
    return plain and is_gaussian and variable.size >= _FEWEST_ENTRIES and variable.leaves.ids.ndim <= 2


def _precedence(structure: Structure, variable: Variable) -> tuple[bool, bool, int]:
    """Return a sort key that decides which variable of a product is taken as the factors rather than the loadings.

    The key is whether the variable is a latent time series, whether it has stochastic volatility, and its size.
    """
    paths = structure.leaves(v for v in structure.variables if transition_of(structure, v))
    is_path = transition_of(structure, variable) is not None
    in_variances = structure.graph.ancestors(_prior(structure, [variable]).variance)
    return is_path, bool(np.isin(paths.ids, in_variances).any()), variable.size


def _series_terms(structure: Structure, variables: list[Variable]) -> list[Term]:
    """Return the Gaussian log-density terms that depend on `variables`, other than those variables' own priors."""
    terms = dict.fromkeys(term for variable in variables for term in structure.dependants(variable))
    return [term for term in terms if term.rows and all(term.source is not variable.rv for variable in variables)]


def _observations(structure: Structure, variables: list[Variable]) -> tuple[Rows, Affine] | None:
    """Return the Gaussian observations whose means depend on `variables`, and their residuals as an affine map of them.

    The result is None if those means, or the variables' prior means, are not linear in the variables.
    """
    rows = Rows.join(structure.graph, (term.rows for term in _series_terms(structure, variables) if term.rows))
    try:
        form = affine(rows.residual, structure.leaves(variables))
        affine(_prior(structure, variables).residual, structure.leaves(variables))
    except Nonlinear:
        return None
    return rows[form.used], form.select(form.used)


def _prior(structure: Structure, variables: list[Variable]) -> Rows:
    return Rows.join(structure.graph, (t.rows for v in variables for t in structure.own_terms(v) if t.rows))


def _label(structure: Structure, variable: Variable, taken: Expr) -> _FactorIndex | None:
    """Return the factor and the time of each entry of `variable`, or None if it contains no latent factors.

    Each axis is tried as the time axis. The series along it are factors if they are long enough, each loading
    multiplies only one of them, and some factor has several loadings. The scalars `taken` do not count as loadings.
    """
    if not (observations := _observations(structure, [variable])):
        return None
    _, form = observations
    loading = _free_leaves(structure, form.coefficient)
    counts = ~np.isin(loading, np.r_[ZERO, taken.ids])
    loading, position = loading[counts], form.column[counts]
    _, multiplied = np.unique(distinct_pairs(loading, position).first, return_counts=True)  # entries, by each loading
    if (multiplied >= _FEWEST_ENTRIES).sum() < 2:
        return None
    shape = variable.leaves.shape
    indices = np.indices(shape).reshape(len(shape), -1)
    for length, time in zip(shape, indices, strict=True):
        series = indices.sum(axis=0) - time  # the index along the other axis
        loadings, loaded, _ = distinct_pairs(loading, series[position])
        if length >= _FEWEST_ENTRIES and np.unique(loadings).size == loadings.size > np.unique(loaded).size:
            return _FactorIndex(
                _with_copies(structure, variable, np.where(np.isin(series, loaded), series, _NONE)), time
            )
    return None


def _free_leaves(structure: Structure, coefficients: Expr) -> Ids:
    """Return the graph node of the free scalar parameter of which each coefficient is a constant multiple, or ZERO."""
    _, nodes = coefficients.split()
    free = structure.leaves(v for v in structure.variables if v.continuous and not v.foreign).ids
    return np.where(np.isin(nodes.ids, free), nodes.ids, ZERO)


def _with_copies(structure: Structure, variable: Variable, factor: Ids) -> Ids:
    """Return factor indices in which entries of `variable` that are tied by deterministic constraints share one index.

    An example is a factor and its lagged copies in a companion form. `factor` has each entry's factor index, or -1 for
    none. Tied entries get the smallest index among them, ignoring -1.
    """
    prior = _prior(structure, [variable])
    steps = affine(prior.residual, variable.leaves.ravel()).select(prior.deterministic)
    links = sparse.csr_array((np.ones(steps.row.size), (steps.row, steps.column)), (len(prior), factor.size))
    count, group = connected_components(links.T @ links)
    of_group = np.full(count, factor.size)
    np.minimum.at(of_group, group[factor != _NONE], factor[factor != _NONE])
    return np.where(of_group < factor.size, of_group, _NONE)[group]


def _factors(structure: Structure, labelled: dict[Variable, _FactorIndex]) -> Factors:
    """Build a factor model's description, with its loadings and transition matrices, from the factors' variables.

    `labelled` maps each of those variables to the factor index and the time of each of its entries.
    """
    graph, variables = structure.graph, list(labelled)
    leaves, observations = structure.leaves(variables), _observations(structure, variables)
    assert observations
    rows, form = observations
    time = np.concatenate([labels.time for labels in labelled.values()])
    starts = np.cumsum([0, *(variable.size for variable in variables)])
    members = [
        start + np.flatnonzero(labels.factor == number)
        for start, labels in zip(starts, labelled.values(), strict=False)
        for number in np.setdiff1d(labels.factor, [_NONE])
    ]
    # States of different factors correspond, as the same lag at the same time, if they have the same rank.
    factor, rank, k = np.full(leaves.size, _NONE), np.zeros(leaves.size, np.int64), len(members)
    for j, own in enumerate(members):
        factor[own], rank[own] = j, np.arange(own.size)
    cells, (_, nodes) = (form.row, rank[form.column], factor[form.column]), form.coefficient.split()
    loadings = _distinct(*cells, _free_leaves(structure, form.coefficient), k)
    computed = Expr(graph, _distinct(*cells, np.where(nodes.known, ZERO, nodes.ids), k))
    intercepts, each = _intercepts(structure, variables, form), []
    for j, own in enumerate(members):
        _, first = np.unique(time[own], return_index=True)
        on_it = factor[form.column] == j
        total = form.coefficient[on_it].sum_by(form.row[on_it], len(rows))  # what a row gains as the factor gains 1
        each.append(_factor(structure, variables, leaves[own[first]], leaves[own], intercepts, total))
    transitions = _transitions(structure, variables, factor, rank, k)
    terms = _series_terms(structure, variables)
    return Factors(variables, each, Expr(graph, loadings), Expr(graph, transitions), terms, rows, form, time, computed)


def _distinct(first: Ids, second: Ids, column: Ids, leaf: Ids, width: int) -> Ids:
    """Arrange the graph nodes `leaf` in a table with `width` columns, and return the table's distinct rows.

    Node i goes in column `column[i]` of the row for the pair (`first[i]`, `second[i]`). Nodes that are the constant
    ZERO, or whose column is negative, are left out. Empty cells hold ZERO.
    """
    kept = (leaf != ZERO) & (column >= 0)
    pairs = distinct_pairs(first[kept], second[kept])
    table = np.full((pairs.first.size, width), ZERO)
    table[pairs.inverse, column[kept]] = leaf[kept]
    return np.unique(table, axis=0)


def _transitions(structure: Structure, variables: list[Variable], factor: Ids, rank: Ids, k: int) -> Ids:
    """Return the graph nodes of the k factors' autoregressive matrices (lags, k, k), with ZERO for entries not free.

    For each entry of `variables`, `factor` has the index of its factor, and `rank` its position among that factor's
    states.
    """
    graph, leaves = structure.graph, structure.leaves(variables)
    paths = [path for variable in variables if (path := transition_of(structure, variable))]
    steps = affine(graph.join(path.residual for path in paths), leaves)
    order = np.argsort(leaves.ids)
    explained = order[np.searchsorted(leaves.ids, graph.join(path.value for path in paths).ids, sorter=order)][
        steps.row
    ]
    i, j = factor[explained], factor[steps.column]
    cell, coefficient = (
        np.where(np.minimum(i, j) == _NONE, _NONE, i * k + j),
        _free_leaves(structure, steps.coefficient),
    )
    return _distinct(rank[explained], rank[steps.column], cell, coefficient, k * k).reshape(-1, k, k)


class _Intercepts(NamedTuple):
    """The intercepts of a factor model's observed series: free scalars that each enter several observations' means.

    For each intercept, `row` is the index of one such observation, and `coefficient` multiplies it in that residual.
    """

    leaves: Expr
    row: Ids
    coefficient: Floats


def _intercepts(structure: Structure, factors: list[Variable], form: Affine) -> _Intercepts:
    """Return the intercepts of a factor model's observed series, taken from the one variable that supplies the most.

    `form` gives the observations' residuals as an affine function of `factors`.
    """
    graph = structure.graph
    found, below = [_Intercepts(graph.join([]), np.zeros(0, np.int64), np.zeros(0))], graph.ancestors(form.offset)
    for variable in structure.variables:
        leaves = variable.leaves.ravel()
        if variable in factors or variable.foreign or not variable.continuous or not np.isin(leaves.ids, below).any():
            continue
        try:
            added = affine(form.offset, leaves, whole_matrices=True)
        except Nonlinear:
            continue
        columns, first, inverse, counts = np.unique(added.column, True, True, True)
        number = added.coefficient.value
        # Under autoregressive errors, the rows after a series' first share another coefficient.
        last = np.zeros(columns.size, np.int64)
        last[inverse] = added.coefficient.ids
        alike = np.where(
            added.coefficient.known, number == number[first][inverse], added.coefficient.ids == last[inverse]
        )
        is_shared = np.bincount(inverse, alike, columns.size) == counts
        constant = is_shared & added.coefficient.known[first] & (counts >= _FEWEST_ENTRIES)
        if not transition_of(structure, variable):
            found.append(_Intercepts(leaves[columns[constant]], added.row[first[constant]], number[first[constant]]))
    return max(found, key=lambda intercepts: intercepts.leaves.size)


def _factor(
    structure: Structure, variables: list[Variable], entries: Expr, states: Expr, intercepts: _Intercepts, total: Expr
) -> Factor:
    """Build the description of one latent factor, with the parameters that compensate for rescaling or shifting it.

    `entries` has the factor's value at each time, and `states` also includes its lagged copies. `total` has the change
    in each observation's residual when 1 is added to the factor at all times.
    """
    prior = _prior(structure, variables)
    steps = affine(prior.residual, states)
    explained = np.unique(steps.row[abs(steps.coefficient.value) == 1])
    variances = prior.variance[explained[~prior.deterministic[explained]]]
    slopes = total[intercepts.row] / intercepts.coefficient
    return Factor(
        entries,
        states,
        prior.residual[prior.deterministic & steps.used],
        *_log_variances(structure, variances),
        *_scales(structure, variances),
        intercepts.leaves[slopes.ids != ZERO],
        slopes[slopes.ids != ZERO],
    )


def _scales(structure: Structure, variances: Expr) -> tuple[Expr, Floats]:
    """Find a positive scalar x such that the variance of a factor's last shock is proportional to a power of it.

    Multiplying the factor by c is then matched by multiplying x by c to some power. Returns x and that power, both
    empty if there is no such x.
    """
    positive = structure.leaves(v for v in structure.variables if v.continuous and not v.foreign and v.bounded)
    found = positive[np.isin(positive.ids, structure.graph.ancestors(variances[-1:]))]
    degrees = degree(variances[-1:], found) if found.size == 1 else np.zeros(1)
    return (found, 2 / degrees) if abs(degrees[0]) > 0 else (found[:0], degrees[:0])


def _log_variances(structure: Structure, variances: Expr) -> tuple[Expr, Floats]:
    """Find the stochastic volatility states h of a latent factor, which must shift when the factor is rescaled.

    `variances` are the variances of the factor's shocks, and must have the form log variance = a h + constant.
    Multiplying the factor by c is then matched by adding (2 / a) log c to h. Returns the states h and the multipliers 2
    / a. Both are empty if the variances do not have this form.
    """
    graph = structure.graph
    paths = structure.leaves(v for v in structure.variables if any(t.transition for t in structure.own_terms(v)))
    try:
        form = affine(read_variance("", variances, paths).log(), paths)
    except (Declined, Nonlinear, ValueError):
        return graph.join([]), np.zeros(0)
    columns, first = np.unique(form.column, return_index=True)
    usable = form.coefficient.known.all() and form.row.size == variances.size
    return (paths[columns], 2 / form.coefficient.value[first]) if usable else (graph.join([]), np.zeros(0))
