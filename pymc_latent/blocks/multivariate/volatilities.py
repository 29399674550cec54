"""Updates of log-variance paths with the Gaussian variables that they scale, such as trends or factors, integrated out.

Conditioning on a trend fixes its shocks, which constrain their volatility far more tightly than the data do, so plain
Gibbs sampling mixes slowly. The same holds for the volatility of a series that a factor explains almost exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_latent.blocks.block import require_movable
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.gaussian.volatility import innovations
from pymc_latent.blocks.multivariate.static_factors import find_static_factors
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.moves.bridges import W
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.term import Declined, Variable

_LEAST_HELD, _FEWEST_HELD = 0.25, 4  # entries of a Gaussian block, for each time of a log-variance and in all
_MOST_PARAMETERS, _MOST_COEFFICIENTS = 3, 12  # entries of one variable for each path


@dataclass(frozen=True)
class ScalarPrior:
    """The AR(1) prior x[t] ~ N(c[t] + g[t] x[t-1], w[t]) of one scalar latent time series, in which g[0] is zero."""

    leaves: Expr  # (n,)
    coefficients: Expr  # c, g and w: (3, n)
    rows: Rows  # the same prior, as it stands in the model's density

    def log_density(self, state: State) -> float:
        x, (c, g, w) = state[self.leaves], state.evaluate(self.coefficients)
        return float(-0.5 * ((x - c - g * np.roll(x, 1)) ** 2 / w + np.log(w)).sum())


def scalar_priors(structure: Structure, variable: Variable) -> list[ScalarPrior]:
    """Return the AR(1) prior of each latent time series in `variable`.

    Raise `Declined` unless each series is a scalar Gaussian autoregression with one lag and a proper initial density.
    """
    require_movable(structure, [variable])
    (term, *others), transition = structure.own_terms(variable), transition_of(structure, variable)
    if transition is None or others or term.auxiliary or variable.bounded or transition.value.shape[-1] > 1:
        raise Declined("it is not a scalar path with a normal prior")
    graph, (count, n) = structure.graph, transition.kind.shape
    leaves, steps = transition.value.ravel(), innovations(transition)
    try:
        form = affine(steps.residual, leaves)
    except Nonlinear:
        raise Declined("its transition is not linear") from None
    now, lagged = form.column == form.row, (form.column == form.row - 1) & (form.row % n > 0)
    is_plain = now.sum() == leaves.size and (now | lagged).all() and (form.coefficient[now].value == 1).all()
    if not (is_plain and form.coefficient[now].known.all()) or graph.descendants(leaves)[steps.variance.ids].any():
        raise Declined("its transition is not that of an autoregression with one lag")
    if (steps.variance.known & ~np.isfinite(steps.variance.value)).any():
        raise Declined("its initial distribution is flat")
    slopes = graph(np.zeros(leaves.size)).replaced(form.row[lagged], -form.coefficient[lagged])
    table = graph.join([-form.offset, slopes, steps.variance]).reshape((3, count, n))
    rows = [Rows(transition.residual[b, :, 0], table[W, b]) for b in range(count)]
    return [ScalarPrior(transition.value[b, :, 0], table[:, b], rows[b]) for b in range(count)]


def _numbered(priors: Sequence[ScalarPrior]) -> tuple[Expr, Ids]:
    """Return the states of several latent time series as one vector, and the index of the series of each state."""
    leaves = priors[0].leaves.graph.join(prior.leaves for prior in priors)
    return leaves, np.repeat(np.arange(len(priors)), [prior.leaves.size for prior in priors])


def is_held_by(variable: Variable, block: GaussianBlock) -> bool:
    """Return whether conditioning on the Gaussian variables of `block` tightly constrains a log-variance path.

    That is taken to be so if the residuals whose variances `variable` sets involve a number of the block's scalars that
    is comparable to the path's length, as the shocks of a trend do.
    """
    structure, graph = block.structure, block.structure.graph
    try:
        priors = scalar_priors(structure, variable)
    except Declined:
        return False
    rows = _rows_of(block)
    series = graph.propagate(*_numbered(priors))[rows.variance.ids]
    if not (series >= 0).any():
        return False
    longest = np.bincount(series[series >= 0]).argmax()
    entries = np.isin(structure.leaves(block.drawn).ids, graph.ancestors(rows.residual[series == longest])).sum()
    return entries >= max(_LEAST_HELD * min(priors[0].leaves.size, (series == longest).sum()), _FEWEST_HELD)


def parameters_of(
    paths: Sequence[Variable], block: GaussianBlock, candidates: Sequence[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """Select the small variables among `candidates` that can be updated jointly with the log-variance `paths`.

    Two lists are returned. The variables of the first enter the paths' priors, or the variances that the paths set in
    the Gaussian terms of `block`. Those of the second, such as loadings, enter the means of those same terms.
    """
    structure, graph, rows = block.structure, block.structure.graph, _rows_of(block)
    scaled = rows[graph.descendants(structure.leaves(paths))[rows.variance.ids]]
    priors = [prior for path in paths for prior in scalar_priors(structure, path)]
    plain = [v for v in candidates if v.continuous and not (v.foreign or v in structure.constrained)]
    plain = [variable for variable in plain if variable not in block.drawn and not transition_of(structure, variable)]

    def entering(nodes: Expr, most: int) -> list[Variable]:
        inputs = graph.ancestors(nodes)
        return [v for v in plain if v.size <= most * len(priors) and np.isin(v.leaves.ids, inputs).all()]

    parameters = entering(graph.join([scaled.variance, *(prior.coefficients for prior in priors)]), _MOST_PARAMETERS)
    return parameters, [v for v in entering(scaled.residual, _MOST_COEFFICIENTS) if v not in parameters]


def _rows_of(block: GaussianBlock) -> Rows:
    """Return the residuals and variances of all Gaussian terms that involve a block, including state transitions."""
    return Rows.join(block.structure.graph, (term.rows for term in block.gaussian.terms if term.rows))


@dataclass(frozen=True)
class LogVariance:
    """One log-variance path with its prior, its parameters, and the log-density terms that its update changes."""

    prior: ScalarPrior
    parameters: Parameters  # those that enter its prior or the variances that it sets
    coefficients: Parameters  # those that enter only the means of its `rows`, such as a series' loadings
    rows: Rows  # the Gaussian block's rows whose variances it sets
    others: Density  # what it and its parameters enter, beyond its own prior and the Gaussian block

    @property
    def leaves(self) -> Expr:
        return self.prior.leaves.graph.join([self.prior.leaves, self.parameters.leaves])


class VolatilitiesBlock(GaussianBlock):
    """A Gaussian block that is integrated out while log-variance paths, and their parameters, move.

    `moved` has the paths and the parameters. Each series of those paths is one of `log_variances`. The components'
    densities have the Gaussian terms alone. `factors` holds them as a table, if they are those of static factors.
    """

    def __init__(
        self, structure: Structure, paths: Sequence[Variable], coefficients: Sequence[Variable], moved: list[Variable]
    ) -> None:
        self.scales = [variable for variable in moved if transition_of(structure, variable)]
        priors = [prior for variable in self.scales for prior in scalar_priors(structure, variable)]
        self.scalars = scalars = [variable for variable in moved if variable not in self.scales]
        require_movable(structure, scalars)
        super().__init__(structure, paths, coefficients, moved, whole=True)
        gaussian, graph = self.gaussian, structure.graph
        own_terms = [term for variable in self.scales for term in structure.own_terms(variable)]
        if gaussian.volatilities or gaussian.pseudo_observations or not {*own_terms}.isdisjoint(gaussian.terms):
            raise Declined("what it would integrate out is not Gaussian given the log-variances alone")

        parameters = Parameters.of(structure, scalars)
        touched = structure.touched(graph.descendants(structure.leaves(moved)))
        self._beyond = Density.of(graph, *(t.density for t in touched if t not in (*gaussian.terms, *own_terms)))
        self._priors = priors
        rows = _rows_of(self)
        self.log_variances = [self._log_variance(prior, parameters, rows) for prior in priors]
        covered = graph.join(p.leaves for each in self.log_variances for p in (each.parameters, each.coefficients))
        if idle := [variable for variable in scalars if not np.isin(variable.leaves.ids, covered.ids).all()]:
            raise Declined(f"'{idle[0].name}' is not a parameter of these log-variances")

        (component,) = self.components
        series = graph.propagate(*_numbered(priors))
        self.factors = find_static_factors(component.parts, series[component.parts.rows.variance.ids])

    def _rest(self, static: Mask) -> Density:
        rest = Density.of(self.structure.graph, self.gaussian.rows[static & ~self.gaussian.is_constraint])
        if rest.rows.deterministic.any():
            raise Declined("it enters a deterministic constraint or noiseless observation outside the block's paths")
        return rest

    def _log_variance(self, prior: ScalarPrior, parameters: Parameters, rows: Rows) -> LogVariance:
        graph = self.structure.graph
        is_scaled = graph.descendants(prior.leaves)[rows.variance.ids]
        if not len(scaled := rows[is_scaled]):
            raise Declined("it does not set the variance of what it would integrate out")

        def enter(*nodes: Expr) -> Mask:
            return np.isin(parameters.leaves.ids, graph.ancestors(graph.join(nodes)))

        own = enter(prior.coefficients, scaled.variance)
        in_means = enter(scaled.residual) & ~own
        in_means &= ~enter(rows[~is_scaled].nodes) if in_means.any() else False
        others = self.outside(graph.join([prior.leaves, parameters.leaves[own]]), prior)
        return LogVariance(prior, parameters[own], parameters[in_means], scaled, others)

    def row_of(self, log_variance: LogVariance) -> int | None:
        """Return the index of the one series or factor whose variances a log-variance path and its parameters set.

        The index is a row of the static factor model `self.factors`. The result is None if there is no such model, or
        if the path or its parameters enter the variances of several rows, or any mean.
        """
        if (factors := self.factors) is None:
            return None
        moving = self.structure.graph.descendants(log_variance.leaves)
        rows = np.flatnonzero(moving[factors.variances.ids].any(axis=1))
        in_means = moving[factors.offsets.ids].any() or moving[factors.design.ids].any()
        return int(rows[0]) if rows.size == 1 and not in_means else None

    def outside(self, moved: Expr, *but: ScalarPrior) -> Density:
        """Return the log-density terms that depend on `moved` but not on the Gaussian variables being integrated out.

        The log-variance priors listed in `but` are left out.
        """
        priors = (prior.rows for prior in self._priors if not any(prior is each for each in but))
        return Density.of(moved.graph, self._beyond, *priors).touching(moved.graph.descendants(moved))

    def log_conditional(self, state: State, subset: int) -> float:
        total = self.factors.log_density(state) if self.factors else super().log_conditional(state, subset)
        return total + sum(prior.log_density(state) for prior in self._priors) + float(state.evaluate(self._total))

    @cached_property
    def _total(self) -> Expr:
        return self._beyond.total()
