"""Read a model, over its rows and the steps beyond them, as normal equations that are linear in its states."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import CumOp

from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.graph.algebra import Affine, Nonlinear, affine, ldl, solve_unit_lower
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression.operations import ADD
from pymc_latent.reading.processes import PROCESSES
from pymc_latent.reading.recognisers import RECOGNISERS
from pymc_latent.results.linear.equations import LinearEquation, NotLinear, linear_equations, read_by
from pymc_latent.results.matching import Groups
from pymc_latent.results.nowcasting.reduction import ReducedSystem, reduce_system
from pymc_latent.results.nowcasting.symbolic_data import SymbolicData
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.translation import Reading
from pymc_latent.results.updating.earlier import EarlierDraws
from pymc_latent.terms.density import Rows
from pymc_latent.terms.families import Family, family, family_name
from pymc_latent.terms.reader import Reader, variance_of


class GaussianEquations:
    """The equations of a model's states and observations, given its parameters. Those are what `update` would keep.

    The equations of the steps beyond the rows are those that `dynamics` has described. `translator` gives the entries
    of any tensor within the rows, with the leaves of `data`. `NotLinear` is raised if the model has no such equations.
    """

    def __init__(self, dynamics: Dynamics, groups: Groups, data: SymbolicData) -> None:
        self._dynamics, self._data, future, model = dynamics, data, dynamics.future, dynamics.model
        self._states = _states(dynamics, groups)
        self._unknowns = [future.now.expr(rv) for rv in self._states]
        givens = dict(data.changed)
        for rv in (rv for rv in model.observed_RVs if family(rv) is Family.KALMAN_LIKELIHOOD):
            entries = givens.get(rv) or future.now.expr(rv)
            is_missing = entries.known & np.isnan(entries.value)  # no variable stands for these
            self._unknowns.append(future.graph.leaves(np.ones(is_missing.sum())))
            givens[rv] = entries.replaced(is_missing, self._unknowns[-1])
        self.translator, self._moving = data.translator(givens), {*self._states, *givens}

    def system(self, wanted: Expr, unknown_data: Expr, inputs: Expr) -> ReducedSystem:
        """Return the equations that bear on the values `wanted`.

        Of the leaves in the data, `inputs` will be given values, and `unknown_data` are taken as missing.
        """
        graph, ahead = wanted.graph, self._ahead(wanted)
        hidden = {each.source.variable: each.last_state for each in ahead if each.last_state is not None}
        unknowns = [*self._unknowns, unknown_data, *(each.leaves for each in ahead)]
        named = [*self._fitted_rows(hidden, unknowns), *((each.name, _future_rows(each)) for each in ahead)]
        is_unknown = graph.descendants(graph.join(unknowns))
        for sums, rows in _running_sums(self._dynamics.model, self.translator, is_unknown):
            unknowns.append(sums)
            named.append(("a cumulative sum", rows))

        sources = graph.join([inputs, *unknowns])
        is_unknown, is_moving = graph.descendants(graph.join(unknowns)), graph.descendants(sources)
        named = [(name, rows[rows.touching(is_unknown) & ~np.isinf(rows.variance.value)]) for name, rows in named]
        for name in (name for name, rows in named if is_moving[rows.variance.ids].any()):
            raise NotLinear(f"the variance of {name!r} depends on its states or its lags")
        rows = Rows.join(graph, [rows for _, rows in named])
        if (form := _affine(graph.join([rows.residual, wanted]), sources)) is None:
            name = next((name for name, own in named if _affine(own.residual, sources) is None), "the series")
            raise NotLinear(f"{name!r} is not linear in its states and lags")
        return reduce_system(form, rows.variance, sources.size, inputs.size)

    def _ahead(self, wanted: Expr) -> list[LinearEquation]:
        """Return the equations of the steps beyond the rows that the values `wanted` need."""
        dynamics = self._dynamics
        if not (needed := read_by(wanted, dynamics.equations)):
            return []
        equations = self._data.in_equations(dynamics.equations)
        found = linear_equations(dynamics.future, [equations[each] for each in needed], list(equations.values()))
        for each in found:
            for culprit in read_by(wanted.graph.join(each.noise.parts.values()), dynamics.equations):
                raise NotLinear(f"the variance of {each.name!r} depends on {culprit.variable.name!r}")
        return found

    def _fitted_rows(self, last_states: dict[Any, Expr], unknowns: list[Expr]) -> Iterator[tuple[str, Rows]]:
        """Yield the equations within the rows, by variable. Add the states of a `KalmanLikelihood` to `unknowns`."""
        model, translator = self._dynamics.model, self.translator
        for source in (*model.basic_RVs, *model.potentials):
            parents = ancestors(source.owner.inputs if source.owner else [], blockers=model.basic_RVs)
            if source not in self._moving and self._moving.isdisjoint(parents):
                continue
            if source in model.potentials:
                raise NotLinear(f"the potential {source.name!r} depends on its states or its data")
            if source in self._states and model.rvs_to_transforms[source] is not None:
                raise NotLinear(f"{source.name!r} has bounds")
            if family(source) is Family.KALMAN_LIKELIHOOD:
                states, rows = _state_space_rows(translator, source, last_states.get(source))
                unknowns.append(states)
            else:
                rows = _normal_rows(translator, source)
            yield source.name, rows


def _states(dynamics: Dynamics, groups: Groups) -> list[Any]:
    """Return the free variables that `update` draws again when it keeps the parameters."""
    model, shape = dynamics.model, dynamics.future.now.shape
    start = {rv.name: np.broadcast_to(0.0, shape(rv)) for rv in model.free_RVs}
    shapes = {variable.name: shape(variable) for variable in dynamics.dists if variable not in model.free_RVs}
    parameters = EarlierDraws(groups, model, start).parameters(shapes)
    return [rv for rv in model.free_RVs if rv not in parameters]


def _normal_rows(translator: Reading, rv: Any) -> Rows:
    """Return the density of a random variable as independent normal residuals."""
    reader = Reader(RECOGNISERS, translator, rv, rv, translator.expr(rv))
    if family(rv) is Family.PARTLY_OBSERVED:  # the observed part is read with the missing one, as a whole
        if rv.index:
            return Rows.join(translator.graph, [])
        dist, hidden = rv.owner.inputs[0], translator(rv.owner.inputs[1])
        seen, unseen = map(translator.expr, rv.owner.outputs)
        whole = translator.graph(np.zeros(hidden.shape)).replaced(~hidden, seen).replaced(hidden, unseen)
        reader = reader.at(dist, whole)
    process = PROCESSES.get(family(reader.dist))
    terms = [*(process(reader) or ())] if process else [reader.read()]
    rows = [term.rows for term in terms if term is not None and term.rows is not None and term.auxiliary is None]
    if not terms or len(rows) < len(terms) or family(reader.dist) is Family.LOG_NORMAL:
        raise NotLinear(f"{rv.name!r} is {'not normal' if process else f'{family_name(reader.dist)}, not normal'}")
    return Rows.join(translator.graph, rows)


def _state_space_rows(translator: Reading, rv: Any, last_state: Expr | None) -> tuple[Expr, Rows]:
    """Return leaves (n, m) for the states of a `KalmanLikelihood`, which end with any `last_state`, and its rows."""
    graph, s = translator.graph, StateSpace(*map(translator.expr, rv.owner.op.dist_params(rv.owner)[:-1]))
    y = translator.expr(rv)
    if len(s.a.shape) > 1 or len(y.shape) > 2:
        raise NotLinear(f"{rv.name!r} is a batch of state-space models")
    x = graph.leaves(np.ones((y.shape[0], s.a.size)))
    x = x if last_state is None else x.replaced(-1, last_state)
    parts = [
        _whitened(x[0] - s.a, s.P),
        _whitened(x[1:] - s.c - (s.G @ x[:-1, :, None])[..., 0], s.R @ s.W @ s.R.transposed),
        _whitened(y.reshape((y.shape[0], -1)) - s.A - (s.F @ x[..., None])[..., 0], s.V),
    ]
    return x, Rows.join(graph, parts)


def _future_rows(equation: LinearEquation) -> Rows:
    noise = equation.noise
    if noise.nu is not None or equation.is_logarithm:
        raise NotLinear(f"{equation.name!r} is {'log-normal' if noise.nu is None else 'Student-t'}, not normal")
    residual = (equation.values - equation.mean).reshape((equation.values.shape[0], noise.vectors, -1))
    if noise.scale is not None:
        shocks = residual if noise.unmixing is None else (residual[..., None, :] @ noise.unmixing)[..., 0, :]
        return Rows.of(shocks, variance_of(noise.scale))
    assert noise.covariance is not None
    R = noise.loading
    return _whitened(residual, noise.covariance if R is None else R @ noise.covariance @ R.transposed)


def _whitened(residual: Expr, covariance: Expr) -> Rows:
    """Return independent rows for vectors (..., m) with a `covariance` (..., m, m) that may be singular."""
    lower, pivots = ldl(covariance, singular=True)
    return Rows.of(solve_unit_lower(lower, residual), pivots)


def _running_sums(model: Any, translator: Reading, is_unknown: np.ndarray) -> Iterator[tuple[Expr, Rows]]:
    """Yield the entries of each `cumsum` of states, and the exact equations that make them unknowns of their own.

    Otherwise each would tie together all the shocks before it.
    """
    for tensor in ancestors(model.observed_RVs):
        if tensor.owner and type(op := tensor.owner.op) is CumOp and op.mode == "add":
            sums, steps = (translator.expr(each) for each in (tensor, tensor.owner.inputs[0]))
            sums, steps = (
                Expr(x.graph, np.moveaxis(x.ids.reshape(sums.shape), op.axis or 0, 0)) for x in (sums, steps)
            )
            if max(sums.ids.max(initial=0), steps.ids.max(initial=0)) < is_unknown.size:
                own = (sums[1:].op == ADD) & is_unknown[steps[1:].ids] & is_unknown[sums[:-1].ids]
                yield sums[1:][own], Rows.of((sums[1:] - sums[:-1] - steps[1:])[own], sums.graph(0.0))


def _affine(expr: Expr, sources: Expr) -> Affine | None:
    try:
        return affine(expr, sources)
    except Nonlinear:
        return None
