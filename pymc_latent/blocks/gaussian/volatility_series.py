"""Recognises stochastic volatility models whose parameters can be updated with the whitened log-variance path fixed.

That update uses the exact posterior density, without a normal mixture approximation.
`kernels.filters.whitened_volatility` states the model, and computes the density.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_latent.augmentations.student_t import StudentScale, log_constant
from pymc_latent.blocks.gaussian.component import Parts
from pymc_latent.blocks.gaussian.rows import GaussianRows
from pymc_latent.blocks.gaussian.volatility import innovations, read_returns
from pymc_latent.graph.algebra import Affine, affine
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.kernels.filters.whitened_volatility import A_SLOPE, C_SLOPE, SD, STRENGTH, A, C, G, Z
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Declined, Term, Transition

# The columns of `VolatilitySeries.table`, after the coefficients of a time's transition and of its return.
STATE, RESIDUAL, NU = range(STRENGTH + 1, STRENGTH + 4)


@dataclass(frozen=True)
class VolatilitySeries:
    """One or more univariate stochastic volatility series, concatenated into a table with a row for each time.

    A row holds the log-variance state, the coefficients of its transition, and at most one observed return with its
    coefficients. The return's columns are zero at a time without one. The degrees of freedom, in column `NU`, are zero
    for a normal return.
    """

    table: Expr  # (times, NU + 1)

    def of(self, paths: Expr) -> "VolatilitySeries":
        """Return the series restricted to the times whose log-variance states are among `paths`."""
        return VolatilitySeries(self.table[np.isin(self.table.ids[:, STATE], paths.ids)])

    @property
    def nu(self) -> Expr:
        """The distinct Student-t degrees of freedom of the observed returns, with zero standing for normal returns."""
        return Expr(self.table.graph, np.unique(self.table.ids[self._has_return, NU]))

    @property
    def _has_return(self) -> Mask:
        return self.table.ids[:, Z] != ZERO

    def log_constant(self) -> Expr:
        """Return the summed log normalising constants of the Student-t observations, or zero if they are normal.

        All the observations must have the same degrees of freedom.
        """
        nu = self.nu[0]
        return nu if nu.ids == ZERO else log_constant(nu) * float(self._has_return.sum())

    def log_density(self, state: State) -> float:
        """Return the joint log-density of the log-variance paths and the observed returns at the point `state`.

        The returns' normalising constants are left out. The value is used to check the sampler against the model.
        """
        column = state.evaluate(self.table).T
        x, strength, nu = column[STATE], column[STRENGTH], column[NU]
        shock = (x - column[C] - column[G] * np.r_[0.0, x[:-1]]) / column[SD]
        log_variance = column[A] + column[Z] * x - np.log1p(strength**2)
        square = (column[RESIDUAL] * np.exp(-log_variance / 2) - strength * np.r_[shock[1:], 0.0]) ** 2
        square[nu != 0] = (nu[nu != 0] + 1) * np.log1p(square[nu != 0] / nu[nu != 0])
        return float(-0.5 * (shock**2 + log_variance + square).sum() - np.log(column[SD]).sum())


@dataclass(frozen=True)
class WhitenedSeries:
    """Stochastic volatility series whose parameters are updated with the log-variances fixed in whitened coordinates.

    `components` has the series of each conditionally independent group, and `terms` the likelihood terms of the
    observed returns. `exact` is the model's own log-density of the log-variances and returns, without Student-t
    normalising constants. It is the reference against which the series are checked.
    """

    components: list[VolatilitySeries]
    terms: list[Term]
    exact: Expr

    def error(self, state: State) -> float:
        """Return the log-density of the volatility series as recognised, minus the model's own, at the point `state`.

        The difference is the same at every point if the model was recognised correctly.
        """
        return sum(series.log_density(state) for series in self.components) - float(state.evaluate(self.exact))


def read_series(gaussian: GaussianRows, whole: Parts, components: Sequence[Parts]) -> WhitenedSeries | None:
    """Extract the stochastic volatility series needed to update parameters with the whitened log-variances fixed.

    The result is None unless each log-variance path is a scalar first-order process with a proper initial distribution,
    observed only through at most one normal or Student-t return at each time. `whole` holds all the paths, and
    `components` their conditionally independent groups. A group may have at most one Gaussian coefficient, such as a
    mean log-variance, and its returns must share their degrees of freedom.
    """
    paths = gaussian.paths
    observations = sum(layout.rows.size for layout in whole.layouts)
    if observations != sum(len(volatility.rows) for volatility in whole.volatilities) or whole.pseudo_observations:
        return None
    if any(path.value.shape[-1] > 1 for path in paths) or any(part.coefficients.size > 1 for part in components):
        return None
    graph, names = whole.paths.graph, {volatility.name for volatility in whole.volatilities}
    terms = [term for term in gaussian.terms if term.name in names]
    table = graph(np.zeros((sum(path.value.size for path in paths), NU + 1))).copy()
    try:
        exact = [_read_transitions(table, paths, whole.coefficients)]
        exact += [_read_term(table, term, paths, whole) for term in terms]
    except Declined:
        return None
    series = [VolatilitySeries(table).of(part.paths) for part in components]
    if any(each.nu.size != 1 for each in series):
        return None
    return WhitenedSeries(series, terms, graph.join([*exact, *(-each.log_constant() for each in series)]).sum())


def _split(expr: Expr, states: Expr, coefficients: Expr) -> tuple[Expr, Expr, Affine]:
    """Decompose the affine expressions `expr` as level + slope δ + A x, and return the levels, the slopes and A.

    Here x is `states`. Each expression involves at most one of `coefficients`, and δ is that coefficient's change from
    its current value.
    """
    form = affine(expr, expr.graph.join([states, coefficients]))
    on_state = form.column < states.size
    row, slope, coefficient = form.row[~on_state], form.coefficient[~on_state], form.column[~on_state] - states.size
    level = form.offset + (slope * coefficients[coefficient]).sum_by(row, expr.size)
    entries = Affine(level, form.row[on_state], form.column[on_state], form.coefficient[on_state])
    return level, slope.sum_by(row, expr.size), entries


def _fill(table: Expr, times: Ids | slice, columns: dict[int, Expr]) -> None:
    for column, values in columns.items():
        table.ids[times, column] = values.ids


def _read_transitions(table: Expr, paths: list[Transition], coefficients: Expr) -> Expr:
    """Write the log-variance states and their transition coefficients into `table`, and return the paths' log-density.

    `table` has a row for each time of each path.
    """
    graph = table.graph
    states, steps = graph.join(path.value for path in paths), Rows.join(graph, map(innovations, paths))
    level, slope, entries = _split(-steps.residual, states, coefficients)
    lagged = entries.column != entries.row  # the others are -1, in any state equation
    if (entries.column[lagged] != entries.row[lagged] - 1).any():
        raise Declined("a state depends on others than the last")
    if np.isin(steps.variance.value, (0, np.inf)).any():
        raise Declined("a path has singular noise or a flat start")
    _fill(table, slice(None), {STATE: states, C: level, C_SLOPE: slope, SD: steps.variance.sqrt()})
    _fill(table, entries.row[lagged], {G: entries.coefficient[lagged]})
    return steps.total()


def _read_term(table: Expr, term: Term, paths: list[Transition], whole: Parts) -> Expr:
    """Write the observed returns of the likelihood `term` into `table`, and return their log-density.

    `table` has a row for each log-variance state. A return and its coefficients go in the row of the state that sets
    its variance.
    """
    graph, states, scale = table.graph, table[:, STATE], term.auxiliary
    assert term.rows is not None
    volatile = graph.descendants(graph.join([states, whole.coefficients]))[term.rows.variance.ids]
    if isinstance(scale, StudentScale) and volatile.all():
        rows, nu, density = scale.unscaled, scale.nu, term.density.total()
    elif scale is None:
        rows, nu, density = term.rows[volatile], graph(0.0), term.rows[volatile].total()
    else:
        raise Declined("the returns are neither all normal nor all Student-t")
    returns = read_returns(term.name, rows, graph.join([states, whole.coefficients]), paths)
    level, slope, entries = _split(returns.log_variance, states, whole.coefficients)
    times = entries.column
    if not np.array_equal(entries.row, np.arange(len(rows))):
        raise Declined("a log-variance has other than one state")
    if np.unique(times).size < times.size or (table.ids[times, Z] != ZERO).any():
        raise Declined("a state has several returns")
    _fill(table, times, {A: level, A_SLOPE: slope, Z: entries.coefficient, RESIDUAL: returns.residual, NU: nu})
    if leverage := returns.leverage:
        following = np.r_[states.ids[1:], ZERO][times[leverage.rows]]
        if not np.array_equal(paths[leverage.which].value.ids.ravel()[leverage.state], following):
            raise Declined("a return is correlated with a shock other than the next")
        _fill(table, times[leverage.rows], {STRENGTH: leverage.strength})
    return density
