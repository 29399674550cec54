"""Recognises latent factors: variables whose entries are multiplied by several loadings in Gaussian means."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent.blocks.gaussian.volatility import read_variance
from pymc_latent.graph.algebra import Affine, Nonlinear, affine
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, distinct_pairs
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Declined, Variable

_FEWEST_ENTRIES = 4  # a shorter series does not count as a factor
_NONE = -1


@dataclass(frozen=True)
class Factor:
    """One latent factor, with the parameters that must be rescaled along with it to leave the likelihood unchanged.

    `entries` holds the factor's values over time. When they are multiplied by a constant c, so are `copies`, the
    factor's lags in a companion-form state, and `causes`, the coefficients of other factors in its transition equation.
    Its `loadings` are divided by c, and so are `effects`, its coefficients in the other factors' equations. Its
    stochastic volatility states, `log_variances`, gain `shifts` times log c.
    """

    entries: Expr  # (times,)
    copies: Expr  # its lags in a companion form, which are multiplied too
    loadings: Expr  # divided by c
    log_variances: Expr  # its stochastic volatility states, which gain `shifts` times log c
    shifts: Floats
    causes: Expr  # the coefficients of other factors in its transition equation, multiplied by c
    effects: Expr  # its coefficients in the other factors' equations, divided by c


@dataclass(frozen=True)
class Factors:
    """The latent factors of a factor model that are stored in one PyMC variable, together with their loadings.

    `each` describes the factors one by one. `table`, of shape (observations, factors), identifies the free loading that
    multiplies each factor in each observation's mean. An entry is that loading's node number in the model's computation
    graph, or ZERO if there is no such loading.
    """

    variable: Variable
    each: list[Factor]
    table: Ids


def find_factors(structure: Structure, variable: Variable) -> Factors | None:
    """Detect whether `variable` holds the latent factors of a factor model, and return them with their loadings.

    The factors must have a Gaussian prior, and must enter the means of Gaussian variables linearly, multiplied by
    loadings that are free parameters. Returns None if `variable` does not have this form.
    """
    own, graph = structure.own_terms(variable), structure.graph
    plain = variable.continuous and not (variable.bounded or variable.foreign or variable in structure.missing)
    if not plain or variable.size < _FEWEST_ENTRIES or variable.leaves.ids.ndim > 2 or not all(t.rows for t in own):
        return None
    rows = Rows.join(graph, (t.rows for t in structure.dependants(variable) if t.rows and t not in own))
    prior, leaves = Rows.join(graph, (term.rows for term in own if term.rows)), variable.leaves.ravel()
    try:
        form, steps = affine(rows.residual, leaves), affine(prior.residual, leaves)
    except Nonlinear:
        return None
    loading = _free_leaves(structure, form.coefficient)
    _, uses = np.unique(loading[loading != ZERO], return_counts=True)
    if (uses >= _FEWEST_ENTRIES).sum() < 2:
        return None
    for axis in range(variable.leaves.ids.ndim):
        columns = np.moveaxis(np.arange(leaves.size).reshape(variable.leaves.shape), axis, 0)
        columns = columns.reshape(len(columns), -1).T  # the positions of the entries: (candidates, times)
        factor_of = np.empty(leaves.size, np.int64)
        factor_of[columns] = np.arange(len(columns))[:, None]
        if _are_factors(loading, factor_of[form.column], columns):
            table = np.full((len(rows), len(columns)), ZERO)
            table[form.row, factor_of[form.column]] = loading
            used = np.flatnonzero((table != ZERO).any(axis=0))
            owner = _with_copies(np.where(np.isin(factor_of, used), factor_of, _NONE), steps, prior)
            each = [_factor(structure, leaves, columns[k], owner == k, owner, table[:, k], steps, prior) for k in used]
            return Factors(variable, each, table[:, used])
    return None


def _free_leaves(structure: Structure, coefficients: Expr) -> Ids:
    """Find which sampled scalar parameter, if any, serves as each loading of a factor model.

    `coefficients` holds the symbolic multipliers of the latent factors. Where a multiplier is a constant times one
    scalar entry of a continuous model variable, the result has that entry's id in the expression graph. For any other
    multiplier, such as a fixed loading, it has ZERO, the id of the constant 0.
    """
    _, nodes = coefficients.split()
    free = structure.leaves(v for v in structure.variables if v.continuous and not v.foreign).ids
    return np.where(np.isin(nodes.ids, free), nodes.ids, ZERO)


def _are_factors(loading: Ids, factor: Ids, columns: Ids) -> bool:
    """Return whether a latent variable, split into candidate time series, acts as a factor model's factors.

    `columns`, of shape (factors, times), holds the positions of each candidate's entries in the variable. `loading` and
    `factor` list the products of a loading and a factor in the observations' means: the id of the free loading (ZERO if
    there is none), and the number of the candidate that it multiplies.

    The answer is True if the series are long enough, each loading multiplies only one factor, and some factor has
    several loadings.
    """
    loadings, factors, _ = distinct_pairs(loading[loading != ZERO], factor[loading != ZERO])
    return columns.shape[1] >= _FEWEST_ENTRIES and np.unique(loadings).size == loadings.size > np.unique(factors).size


def _with_copies(owner: Ids, steps: Affine, prior: Rows) -> Ids:
    """Label the lagged copies of a latent factor, as in a companion-form state, as part of that factor.

    A move that rescales the factor must rescale its copies too. `owner` gives the factor number of each entry of the
    state variable, or -1 for none. In the result, entries that a zero-variance state equation ties to a factor have its
    number too. `prior` holds the state equations' residuals and variances, and `steps` gives those residuals as an
    affine function of the entries.
    """
    tied = prior.deterministic[steps.row]
    links = sparse.csr_array((np.ones(tied.sum()), (steps.row[tied], steps.column[tied])), (len(prior), owner.size))
    count, group = connected_components(links.T @ links)
    of_group = np.full(count, _NONE)
    np.maximum.at(of_group, group, owner)
    return of_group[group]


def _factor(
    structure: Structure, leaves: Expr, times: Ids, own: Ids, owner: Ids, loadings: Ids, steps: Affine, prior: Rows
) -> Factor:
    graph, coefficient = structure.graph, _free_leaves(structure, steps.coefficient)
    equation = np.full(len(prior), _NONE)  # the factor that each row of the prior explains
    equation[steps.row[abs(steps.coefficient.value) == 1]] = owner[steps.column[abs(steps.coefficient.value) == 1]]
    explained, reads = equation == owner[times[0]], own[steps.column]

    def distinct(ids: Ids) -> Expr:
        return Expr(graph, np.setdiff1d(ids, [ZERO]))

    log_variances, shifts = _log_variances(structure, prior.variance[explained & ~prior.deterministic])
    return Factor(
        entries=leaves[times],
        copies=leaves[np.setdiff1d(np.flatnonzero(own), times)],
        loadings=distinct(loadings),
        log_variances=log_variances,
        shifts=shifts,
        causes=distinct(coefficient[explained[steps.row] & ~reads]),
        effects=distinct(coefficient[~explained[steps.row] & reads]),
    )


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
