"""Recognises log-variance paths whose parameters can move on the exact density, with the path in whitened coordinates.

`kernels.filters.whitened_volatility` states the model, and computes that density.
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
    """Scalar log-variance paths laid end to end, each time with its transition and with at most one return.

    A time without a return has zeros for it, and a normal return has zero for `NU`.
    """

    table: Expr  # (times, NU + 1)

    def of(self, paths: Expr) -> "VolatilitySeries":
        """Return the times whose states are among `paths`."""
        return VolatilitySeries(self.table[np.isin(self.table.ids[:, STATE], paths.ids)])

    @property
    def nu(self) -> Expr:
        """The degrees of freedom of the returns, each expression once."""
        return Expr(self.table.graph, np.unique(self.table.ids[self._has_return, NU]))

    @property
    def _has_return(self) -> Mask:
        return self.table.ids[:, Z] != ZERO

    def log_constant(self) -> Expr:
        """Return the log normalising constant of the returns, which share one `nu`. That of normals is left out."""
        nu = self.nu[0]
        return nu if nu.ids == ZERO else log_constant(nu) * float(self._has_return.sum())

    def log_density(self, state: State) -> float:
        """Return the log-density of the paths and the returns but for `log_constant`, for the self-check."""
        column = state.evaluate(self.table).T
        x, strength, nu = column[STATE], column[STRENGTH], column[NU]
        shock = (x - column[C] - column[G] * np.r_[0.0, x[:-1]]) / column[SD]
        log_variance = column[A] + column[Z] * x - np.log1p(strength**2)
        square = (column[RESIDUAL] * np.exp(-log_variance / 2) - strength * np.r_[shock[1:], 0.0]) ** 2
        square[nu != 0] = (nu[nu != 0] + 1) * np.log1p(square[nu != 0] / nu[nu != 0])
        return float(-0.5 * (shock**2 + log_variance + square).sum() - np.log(column[SD]).sum())


@dataclass(frozen=True)
class WhitenedSeries:
    """The series of each component of a Gaussian block, and the terms that hold their returns.

    `exact` is the log-density of all the paths and returns as the model's terms give it, less the series' constants.
    """

    components: list[VolatilitySeries]
    terms: list[Term]
    exact: Expr

    def error(self, state: State) -> float:
        """Return the series' log-density less that of the model's terms, which should be constant."""
        return sum(series.log_density(state) for series in self.components) - float(state.evaluate(self.exact))


def read_series(gaussian: GaussianRows, whole: Parts, components: Sequence[Parts]) -> WhitenedSeries | None:
    """Return a block's log-variance paths in the form that the whitened move needs, or None if they lack it.

    Each path must be a first-order scalar process with a proper start, observed only through normal or Student-t
    returns, at most one for each time. Each component may have one coefficient, and one number of degrees of freedom.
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
    """Write `expr` as level + slope δ + A x, for the states x and the change δ in the one coefficient of each entry.

    Return the levels, the slopes and the entries of A.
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
    """Fill in each time's state and transition, and return the paths' log-density."""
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
    """Fill in the returns of one term, and return their log-density."""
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
