"""Splits the drifting coefficients of regressions with correlated errors, as in a time-varying VAR, by equation.

A Kalman filter of all m equations has m k states. Given the other equations' paths, one equation is a regression with k
states and one observation a time, whose filter costs about m³ times less. Its own parameters, such as the standard
deviations of its coefficients' steps, can then afford to move with its paths integrated out.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian.component import Component, Parts
from pymc_latent.blocks.gaussian.grouping import attempt, may_be_coefficient
from pymc_latent.blocks.gaussian.log_conditionals import coefficient_density, path_density, repair_path
from pymc_latent.blocks.gaussian.rows import GaussianRows, transition_of
from pymc_latent.blocks.gaussian.state_space import PathSystems
from pymc_latent.blocks.multivariate.predictors import predictor_nodes
from pymc_latent.blocks.multivariate.random_walks import read_walks
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.algebra import Affine, Nonlinear, affine
from pymc_latent.graph.evaluate import State, python_calls
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression.graph import NOBODY
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import disperse
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.term import Declined, Transition, Variable

_MOST_LOADINGS = 3  # a path that is multiplied by more distinct values is the coefficient of a regressor


def is_in_several_series(structure: Structure, variable: Variable) -> bool:
    """Return whether a variable is a path that enters more Gaussian observations than it has times: a quick screen."""
    if (path := transition_of(structure, variable)) is None:
        return False
    observations = (term.rows for term in structure.dependants(variable) if term.rows and not term.transition)
    return sum(map(len, observations)) > path.kind.shape[1]


def find_drifting(
    structure: Structure, paths: Sequence[Variable], others: Sequence[Variable]
) -> "DriftingBlock | None":
    """Return a block for `paths` if they are the drifting coefficients of regressions with correlated errors.

    Those of `others` whose entries each belong to one equation join the block, as constant coefficients if they are
    jointly Gaussian with the paths, and otherwise as parameters.
    """
    if not any(is_in_several_series(structure, path) for path in paths):
        return None
    if (split := _attempt(structure, paths, [], [])) is None:
        return None
    related = [v for v in others if not {*structure.dependants(v)}.isdisjoint(split.gaussian.terms)]
    for variable in (v for v in related if v.movable and not v.foreign):
        coefficients, parameters = split.coefficients, split.parameters
        is_normal = not variable.bounded and may_be_coefficient(structure, variable)
        larger = _attempt(structure, paths, [*coefficients, variable], parameters) if is_normal else None
        larger = larger or _attempt(structure, paths, coefficients, [*parameters, variable])
        # A parameter of the errors' correlation would give an equation another predictor in each row that it enters.
        if larger and larger.pools <= split.pools:
            split = larger
    try:
        return DriftingBlock(split)
    except (Declined, Nonlinear):
        return None


def _attempt(structure: Structure, *variables: Sequence[Variable]) -> "SplitRegressions | None":
    try:
        return SplitRegressions(structure, *variables)
    except (Declined, Nonlinear):
        return None


class SplitRegressions:
    """The proof that each entry of some paths, coefficients and parameters belongs to one of several equations.

    `label` gives the equation on which each node of the graph depends. `form` has the Gaussian residuals as an affine
    function of the `predictors`, each of which depends on a single equation.
    """

    def __init__(
        self,
        structure: Structure,
        paths: Sequence[Variable],
        coefficients: Sequence[Variable],
        parameters: Sequence[Variable],
    ) -> None:
        self.structure, graph = structure, structure.graph
        self.paths, self.coefficients, self.parameters = list(paths), list(coefficients), list(parameters)
        self.gaussian = gaussian = GaussianRows(structure, paths, coefficients)
        rows, moved = gaussian.rows, structure.leaves(parameters)
        if gaussian.volatilities or gaussian.pseudo_observations or rows.deterministic.any():
            raise Declined("its observations are not all Gaussian with noise")
        gaussian.require_fixed(moved)
        self.transitions = [_as_scalars(path) for path in gaussian.transitions]
        leaves = graph.join([*(path.value for path in self.transitions), structure.leaves(coefficients)])
        design = affine(rows.residual, leaves)
        equation = _equations_of(self.transitions, design, leaves)
        self.count = int(equation.max()) + 1
        if self.count < 2:
            raise Declined("it is a single regression")
        of_moved = self._equations_of_parameters(moved, design, leaves, equation) if moved.size else np.zeros(0, int)
        sources, labels = graph.join([leaves, moved]), np.r_[equation, of_moved]

        self.label = graph.propagate(sources, labels)
        if (predictors := predictor_nodes(rows.residual, self.label)) is None:
            raise Declined("a constant matrix mixes its equations")
        self.predictors, self.form = predictors, affine(rows.residual, predictors)
        self.label = graph.propagate(sources, labels)  # now for the nodes of `form` too
        self._find_pooled(moved)
        if not parameters and not coefficients:
            self._require_regressors(leaves)

    def _equations_of_parameters(self, moved: Expr, design: Affine, leaves: Expr, equation: Ids) -> Ids:
        """Return the one equation whose state equation or regressors each of the parameters `moved` enters."""
        graph, label = moved.graph, moved.graph.propagate(leaves, equation)
        enters = np.zeros((self.count, moved.size), bool)
        for number in range(self.count):
            own = [_members(path, label == number) for path in self.transitions]
            nodes = [design.coefficient[equation[design.column] == number]]
            nodes += [part for path in own for part in (path.residual, path.covariance[np.unique(path.kind)])]
            enters[number] = np.isin(moved.ids, graph.ancestors(graph.join(nodes)))
        if (enters.sum(axis=0) != 1).any():
            raise Declined("an entry of it belongs to no single equation")
        density = self.structure.density.touching(moving := graph.descendants(moved)).nodes
        if python_calls(density[moving[density.ids]]):
            raise Declined("its density calls Python")
        return enters.argmax(axis=0)

    def _find_pooled(self, moved: Expr) -> None:
        """Mark as `is_pooled` the rows of any predictor that shares a row with another equation's."""
        form, rows, label = self.form, self.gaussian.rows, self.label
        equation = label[self.predictors.ids]
        if (equation < 0).any() or distinct_pairs(form.row, equation[form.column]).first.size < form.row.size:
            raise Declined("a residual has no single predictor for each equation")
        is_shared = np.bincount(form.row, minlength=len(rows)) > 1
        pooled = np.unique(form.column[is_shared[form.row]])
        self.is_pooled = np.bincount(form.row, np.isin(form.column, pooled), len(rows)) > 0
        self.pools = pooled.size
        if not pooled.size:
            raise Declined("its equations are independent")
        if not np.isin(pooled, form.column[form.coefficient.known & (form.coefficient.ids != ZERO)]).all():
            raise Declined("a predictor may have no weight in any residual")
        slopes = form.coefficient[self.is_pooled[form.row]]
        weights = moved.graph.join([slopes, form.offset[self.is_pooled], rows.variance[self.is_pooled]])
        alone = ~self.is_pooled[form.row]
        own = label[[rows.residual.ids[form.row[alone]], rows.variance.ids[form.row[alone]]]]
        is_apart = ((own == equation[form.column[alone]]) | (own == NOBODY)).all()
        if not is_apart or (label[np.r_[weights.ids, rows[~form.used].nodes.ids]] != NOBODY).any():
            raise Declined("it enters the errors of several equations")

    def _require_regressors(self, leaves: Expr) -> None:
        """Decline unless the paths multiply regressors. Trends and factors with constant loadings are drawn jointly."""
        sizes = [path.value.size for path in self.transitions]
        series = np.concatenate(
            [first + _series_of(path) for first, path in zip(np.cumsum([0, *sizes]), self.transitions, strict=False)]
        )
        inner = affine(self.predictors, leaves)
        loadings = distinct_pairs(series[inner.column], inner.coefficient.ids)
        if np.bincount(loadings.first).max() <= _MOST_LOADINGS:
            raise Declined("its paths multiply no regressors")

    def rows_of(self, number: int) -> tuple[Rows, Mask]:
        """Return the residuals of one equation given the others, and a mask of those that belong to a prior.

        The rows o[i] + s[i] p ~ N(0, v[i]) of one predictor p are pooled into p + Σ (s o / v) / w ~ N(0, 1 / w), where
        w = Σ s² / v. Each o[i] includes the other equations' predictors (Carriero, Chan, Clark and Marcellino 2022).
        """
        form, rows, in_prior = self.form, self.gaussian.rows, self.gaussian.in_prior
        is_own, is_pooled = self.label[self.predictors.ids][form.column] == number, self.is_pooled[form.row]
        row, slope = form.row[is_own & is_pooled], form.coefficient[is_own & is_pooled]
        beside = ~is_own & np.isin(form.row, row)
        others = (form.coefficient[beside] * self.predictors[form.column[beside]]).sum_by(form.row[beside], len(rows))
        columns, first, pool = np.unique(form.column[is_own & is_pooled], return_index=True, return_inverse=True)
        weighted, graph = slope / rows.variance[row], self.structure.graph
        variance = 1 / graph.dot(weighted, slope, pool, columns.size)
        shift = graph.dot(weighted, form.offset[row] + others[row], pool, columns.size) * variance
        alone = form.row[is_own & ~is_pooled]
        pooled = Rows(self.predictors[columns] + shift, variance)
        return Rows.join(graph, [pooled, rows[alone]]), in_prior[np.r_[row[first], alone]]


def _as_scalars(path: Transition) -> Transition:
    """Rewrite a vector path as scalar paths, if its coordinates have independent noise."""
    m, graph = path.value.shape[-1], path.value.graph
    if m == 1 or (path.loading.ids[:, ~np.eye(m, dtype=bool)] != ZERO).any():
        return path
    parts = (path.value.ids, path.residual.ids, path.noise.ids[path.kind])
    value, residual, variance = (Expr(graph, part.swapaxes(1, 2)) for part in parts)
    return Transition.scalar(value, residual, variance, path.lead)


def _series_of(path: Transition) -> Ids:
    """Return the member of a batch of paths to which each of its values belongs."""
    return np.repeat(np.arange(len(path.kind)), path.value.size // len(path.kind))


def _members(path: Transition, inside: Mask) -> Transition:
    """Return the members of a batch of paths whose values are marked in `inside`, a mask over the graph."""
    own = inside[path.value.ids[:, 0, 0]]
    return replace(path, value=path.value[own], residual=path.residual[own], kind=path.kind[own])


def _equations_of(transitions: list[Transition], design: Affine, leaves: Expr) -> Ids:
    """Return the equation of each of `leaves`, which are the paths' values and then the constant coefficients.

    Correlated errors are whitened in a triangular order, so the first residual that a coefficient enters is that of its
    own equation. Leaves are joined if they share that residual, a path, or a state equation.
    """
    graph, count = leaves.graph, sum(path.value.size for path in transitions)
    steps = affine(graph.join(path.residual for path in transitions), leaves)
    starts = np.cumsum([0, *(path.value.size for path in transitions)])
    heads = [
        start + _series_of(path) * (path.value.size // len(path.kind))
        for start, path in zip(starts, transitions, strict=False)
    ]
    observes_path = np.bincount(design.row, design.column < count)[design.row] > 0
    columns, first = np.unique(design.column[observes_path], return_index=True)
    source = np.r_[np.arange(count), steps.row, columns]
    target = np.r_[*heads, steps.column, leaves.size + design.row[observes_path][first]]
    size = leaves.size + design.offset.size
    ties = sparse.coo_array((np.ones(source.size, bool), (source, target)), shape=(size, size))
    component = connected_components(ties, directed=False)[1][: leaves.size]
    if not np.isin(component, component[:count]).all():
        raise Declined("a coefficient belongs to no equation")
    return np.unique(component, return_inverse=True)[1]


class DriftingBlock(Block):
    """The drifting coefficients of a system of regressions, with its constant coefficients and the drift's parameters.

    Each of `components` is one equation given the others. They are not independent, and are updated in turn. `walks`
    has each as a regression on plain random walks, or None if it is not one. `joint` has all the equations in one
    filter, or is None if that would have too many states.
    """

    def __init__(self, split: SplitRegressions) -> None:
        self.paths, self.coefficients, self.parameters = split.paths, split.coefficients, split.parameters
        self.gaussian = gaussian = split.gaussian
        auxiliaries = [term.auxiliary for term in gaussian.terms if term.auxiliary]
        super().__init__(split.structure, [*self.paths, *self.coefficients, *self.parameters], auxiliaries)
        self.drawn = [*self.paths, *self.coefficients]
        self.components = [self._equation(split, number) for number in range(split.count)]
        self.walks = [read_walks(component, self.structure.typical) for component in self.components]
        self.joint = attempt(self.structure, self.paths, self.coefficients)

    def _equation(self, split: SplitRegressions, number: int) -> Component:
        structure, graph, inside = self.structure, self.structure.graph, split.label == number
        transitions = [own for path in split.transitions if len((own := _members(path, inside)).kind)]
        coefficients, parameters = structure.leaves(self.coefficients), Parameters.of(structure, self.parameters)
        coefficients, parameters = coefficients[inside[coefficients.ids]], parameters[inside[parameters.leaves.ids]]
        rows, in_prior = split.rows_of(number)
        systems, paths = PathSystems(transitions, rows, coefficients), graph.join(path.value for path in transitions)
        static, moving = systems.static, graph.descendants(graph.join([coefficients, parameters.leaves]))
        others = [term.density for term in structure.touched(moving) if term not in self.gaussian.terms]
        parts = Parts(
            paths=paths,
            coefficients=coefficients,
            solved=graph.join([]),
            solved_values=graph.join([]),
            lower=graph(np.full(coefficients.size, -np.inf)),
            upper=graph(np.full(coefficients.size, np.inf)),
            parameters=parameters,
            layouts=systems.layouts(),
            rows=rows[static],
            form=systems.form.select(static).renumbered(np.arange(-paths.size, coefficients.size)),
            in_prior=in_prior[static],
            rest=Density.of(graph, rows[static], *others).touching(moving),
            volatilities=[],
            pseudo_observations=[],
        )
        return Component(parts)

    def checked_subsets(self) -> list[list[Variable]]:
        """Return two groups of variables for each equation: what is drawn, and then the parameters with the paths.

        A last group is for the joint draw.
        """
        of_equations = [self.drawn, [*self.parameters, *self.paths]] * len(self.components)
        return [*of_equations, self.drawn] if self.joint else of_equations

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        if self.joint and subset == 2 * len(self.components):
            self.joint.perturb(state, 0, rng, size)
            return
        component = self.components[subset // 2]
        parts = [v.part(np.isin(v.leaves.ids, component.leaves.ids)) for v in self.checked_subsets()[subset]]
        disperse(state, [part for part in parts if part.size], rng, size)
        state.evaluate(self.structure.graph.join([component.nodes, component.coefficients]))
        for layout in component.layouts:
            repair_path(layout, state, state[component.coefficients])

    def log_conditional(self, state: State, subset: int) -> float:
        if self.joint and subset == 2 * len(self.components):
            return self.joint.log_conditional(state, 0)
        component, of_parameters = self.components[subset // 2], subset % 2
        state.evaluate(self.structure.graph.join([component.nodes, component.coefficients]))
        x = state[component.coefficients]
        if walks := self.walks[subset // 2]:
            total = walks.log_density(state)
        else:
            total = sum(path_density(layout, state, x) for layout in component.layouts)
        if of_parameters:
            return total + float(state.evaluate(component.rest.total()))
        return total + coefficient_density(component.equations, state, x)
