"""Recognises variables that are jointly Gaussian given the rest, and the parameters that move without them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_latent.blocks.block import Block, not_gaussian, require_movable
from pymc_latent.blocks.gaussian.claims import coefficient_density, path_density, repair_path
from pymc_latent.blocks.gaussian.layout import Layout
from pymc_latent.blocks.gaussian.normal_equations import normal_equations, select_rows
from pymc_latent.blocks.gaussian.state_space import PathSystems
from pymc_latent.blocks.gaussian.volatility import Volatility, read_volatility
from pymc_latent.blocks.parameters import parameter_bounds
from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.families import family_name
from pymc_latent.terms.term import Declined, Term, Transition, Variable


def transition_of(structure: Structure, variable: Variable) -> Transition | None:
    """The transition of a variable that is a Markov path."""
    return next((term.transition for term in structure.own_terms(variable) if term.transition), None)


def _not_gaussian(structure: Structure, term: Term, variables: Sequence[Variable]) -> Declined:
    if any(term.source is variable.rv for variable in variables):
        return Declined(f"the prior of '{term.name}' is {family_name(term.source)}, not normal")
    return not_gaussian(structure, term)


def _not_affine(name: str, part: str, error: Nonlinear) -> Declined:
    if error.op in (ops.EQ, ops.LT, ops.LE, ops.WHEN, ops.FLOOR):
        return Declined(f"it is used as an index or in a comparison in the {part} of '{name}'")
    return Declined(f"it enters the {part} of '{name}' non-linearly")


class GaussianRows:
    """Every term that touches some paths and coefficients, as rows that are affine in them."""

    def __init__(self, structure: Structure, paths: Sequence[Variable], coefficients: Sequence[Variable]) -> None:
        graph, variables = structure.graph, [*paths, *coefficients]
        require_movable(structure, variables, identities=bool(paths))
        if paths and (bounded := [v.name for v in variables if v.bounded]):
            raise Declined(f"'{bounded[0]}' has bounds, so it cannot be drawn with a path")
        self.leaves = structure.leaves(variables)
        moving = graph.descendants(self.leaves)
        self.terms = structure.touched(moving)
        self.terms += [t for v in variables for t in structure.own_terms(v) if t not in self.terms]
        own = [term for v in paths for term in structure.own_terms(v) if term.transition]
        self.transitions = [term.transition for term in own if term.transition]
        self.volatilities: list[Volatility] = []
        self.frozen = {term.name: term.auxiliary.frozen for term in self.terms if term.auxiliary}
        parts = []
        for term in self.terms:
            rows = self._rows(structure, term, variables, moving)
            volatile = moving[rows.variance.ids]
            if volatile.any() and (term in own or not paths):
                raise Declined(f"it also enters the variance of '{term.name}'")
            self._require_affine(term.name, "mean", rows.residual[~volatile])
            if volatile.any():
                volatility = read_volatility(term.name, rows[volatile], self.leaves, self.transitions)
                self._require_affine(term.name, "log-variance", volatility.rows.residual)
                self.volatilities.append(volatility)
                self.frozen[term.name] = graph.join([volatility.inputs[0], self.frozen.get(term.name, graph(0))])
                parts.append(volatility.rows)
            parts += [] if term in own else [rows[~volatile]]
        self.rows = Rows.join(graph, parts)
        self.require_fixed(self.leaves)

    def _rows(self, structure: Structure, term: Term, variables: Sequence[Variable], moving: Mask) -> Rows:
        if term.rows is not None:
            return term.rows
        owned = any(term.source is variable.rv for variable in variables)
        if not owned or term.own_rows is None or term.parents is None or moving[term.parents.ids].any():
            raise _not_gaussian(structure, term, variables)
        return term.own_rows

    def _require_affine(self, name: str, part: str, residual: Expr) -> None:
        try:
            affine(residual, self.leaves)
        except Nonlinear as error:
            raise _not_affine(name, part, error) from None

    def require_fixed(self, leaves: Expr) -> None:
        """Refuse leaves that the auxiliaries' own laws depend on."""
        moving = leaves.graph.descendants(leaves)
        for name, frozen in self.frozen.items():
            if moving[frozen.ids].any():
                raise Declined(f"it enters the part of '{name}' that its auxiliary variables are drawn from")


class GaussianBlock(Block):
    """Paths and coefficients drawn jointly, after `parameters` have moved with both integrated out."""

    def __init__(
        self,
        structure: Structure,
        paths: Sequence[Variable] = (),
        coefficients: Sequence[Variable] = (),
        parameters: Sequence[Variable] = (),
    ) -> None:
        graph = structure.graph
        self.paths, self.coefficients, self.parameters = list(paths), list(coefficients), list(parameters)
        self.gaussian = gaussian = GaussianRows(structure, paths, coefficients)
        self.bounds = parameter_bounds(structure, parameters)
        gaussian.require_fixed(structure.leaves(parameters))
        if parameters and any(variable.bounded for variable in coefficients):
            raise Declined("coefficients with bounds cannot be integrated out")
        rows, leaves = gaussian.rows, structure.leaves(coefficients)
        self.layouts: list[Layout] = []
        if paths:
            try:
                space = PathSystems(gaussian.transitions, rows, leaves)
            except Nonlinear as error:
                raise _not_affine(paths[0].name, "transition", error) from None
            self.layouts, static = space.layouts(), space.static
            form = select_rows(space.form, static, space.form.column - structure.leaves(paths).size)
        else:
            static, form = np.ones(len(rows), bool), affine(rows.residual, leaves)
        moving = graph.descendants(structure.leaves([*coefficients, *parameters]))
        others = [term for term in structure.touched(moving) if term not in gaussian.terms]
        self.rest = Density.of(graph, rows[static], *(term.density for term in others)).touching(moving)
        if self.rest.rows.identities.any():
            raise Declined("it enters an identity, or an observation without noise, that no path of the block can keep")
        used = np.isin(np.arange(form.offset.size), form.row)
        lower, upper = (graph.join(getattr(v, side) for v in coefficients) for side in ("lower", "upper"))
        bounded = (lower.value != -np.inf) | (upper.value != np.inf)
        cliques = [layout.coefficients for layout in self.layouts]
        self.equations = normal_equations(select_rows(form, used), rows.variance[static][used], bounded, cliques)
        order = np.argsort(self.equations.position)
        self.coefficient_leaves, self.lower, self.upper = leaves[order], lower[bounded], upper[bounded]
        self.layouts = [self._renumbered(layout) for layout in self.layouts]
        auxiliaries = [term.auxiliary for term in gaussian.terms if term.auxiliary]
        super().__init__(structure, [*paths, *coefficients, *parameters], auxiliaries)

    def _renumbered(self, layout: Layout) -> Layout:
        """With its coefficients as ascending positions of the precision."""
        position = self.equations.position[layout.coefficients]
        columns = np.r_[0, 1 + np.argsort(position)]
        intercept, offset = layout.intercept[:, columns], layout.offset[:, columns]
        return replace(layout, coefficients=np.sort(position), intercept=intercept, offset=offset)

    @cached_property
    def nodes(self) -> Expr:
        """What the kernels read."""
        graph = self.structure.graph
        systems = (Expr(graph, np.unique(layout.nodes)) for layout in self.layouts)
        return graph.join([self.equations.nodes, self.lower, self.upper, *systems])

    def trials(self) -> list[list[Variable]]:
        """The coefficients' conditional holds at fixed parameters, and the parameters' at fixed coefficients."""
        drawn = [*self.paths, *self.coefficients]
        return [drawn, [*self.parameters, *self.paths]] if self.parameters else [drawn]

    def perturb(self, state: State, trial: int, rng: np.random.Generator, size: float) -> None:
        super().perturb(state, trial, rng, size)
        state.evaluate(self.nodes)
        for layout in self.layouts:
            repair_path(layout, state, state[self.coefficient_leaves])

    def claim(self, state: State, trial: int) -> float:
        state.evaluate(self.nodes)
        x = state[self.coefficient_leaves]
        total = sum(path_density(layout, state, x) for layout in self.layouts)
        total += sum(float(state.evaluate(volatility.excess)) for volatility in self.gaussian.volatilities)
        if trial:
            return total + float(state.evaluate(self.rest.total()))
        return total + coefficient_density(self.equations, state, x)
