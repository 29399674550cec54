"""Gibbs blocks of jointly Gaussian variables, which can be integrated out while their parameters are updated."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian.component import Component, Parts
from pymc_latent.blocks.gaussian.layout import Layout
from pymc_latent.blocks.gaussian.log_conditionals import coefficient_density, path_density, repair_path
from pymc_latent.blocks.gaussian.rows import GaussianRows, not_affine
from pymc_latent.blocks.gaussian.state_space import PathSystems
from pymc_latent.blocks.gaussian.volatility_series import read_series
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.algebra import Affine, Nonlinear, affine
from pymc_latent.graph.components import label_components
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Density
from pymc_latent.terms.term import Declined, Variable


class GaussianBlock(Block):
    """State paths and regression coefficients that are drawn jointly from their Gaussian full conditional.

    `parameters` are updated first, with the paths and coefficients integrated out. If the update has a Metropolis test,
    the block is split into conditionally independent `components` that are accepted or rejected separately. `whole`
    turns that splitting off. Stochastic volatility paths that are listed in the attribute `series` are not integrated
    out: the parameters are updated with those paths fixed in whitened (non-centred) coordinates.

    Where several series are observed without noise, `elimination` solves for the entries of the paths that they fix.
    The other entries are then drawn with the coefficients, from a sparse precision matrix, and no filter runs.

    `plain` turns off that and two numerical devices. The coefficients are then not reparametrised against collinearity,
    and observations that involve very many coefficients are not kept out of the sparse precision matrix.
    """

    def __init__(
        self,
        structure: Structure,
        paths: Sequence[Variable] = (),
        coefficients: Sequence[Variable] = (),
        parameters: Sequence[Variable] = (),
        whole: bool = False,
        plain: bool = False,
    ) -> None:
        self.paths, self.coefficients, self.parameters = list(paths), list(coefficients), list(parameters)
        self.gaussian = gaussian = GaussianRows(structure, paths, coefficients)
        self.whitened, filtered, static_variables = gaussian.can_be_whitened and not plain, paths, coefficients
        if self.whitened and paths:
            filtered, static_variables = (), [*paths, *coefficients]
            self.gaussian = gaussian = GaussianRows(structure, filtered, static_variables)
        elif not self.whitened:  # parameters then move under pseudo-observations, which see only the linear predictors
            gaussian.frozen |= {t.name: t.link.others for t in gaussian.terms if t.link and t.rows is None}
        auxiliaries = [term.auxiliary for term in gaussian.terms if term.auxiliary]
        super().__init__(structure, [*paths, *coefficients, *parameters], auxiliaries)
        self.drawn = [*paths, *coefficients]
        self.elimination = None if plain else gaussian.solve_observations()
        moved = self._moved(structure)
        if parameters and any(variable.bounded for variable in coefficients):
            raise Declined("coefficients with bounds cannot be integrated out")
        graph = structure.graph
        free = solved = values = graph.join([])
        if found := self.elimination:
            filtered, free, solved, values = (), found.free, found.solved, found.values
        unknowns, endless = graph.join([free, structure.leaves(static_variables)]), graph(np.full(free.size, np.inf))
        self._systems, static, form = self._split_rows(filtered, unknowns)
        parts = Parts(
            paths=structure.leaves(filtered),
            coefficients=unknowns,
            solved=solved,
            solved_values=values,
            lower=graph.join([-endless, *(variable.lower for variable in static_variables)]),
            upper=graph.join([endless, *(variable.upper for variable in static_variables)]),
            parameters=moved,
            layouts=self._systems,
            rows=gaussian.rows[static],
            form=form,
            in_prior=gaussian.in_prior[static],
            rest=self._rest(static),
            volatilities=gaussian.volatilities,
            pseudo_observations=gaussian.pseudo_observations,
        )
        is_split = bool(parameters or gaussian.volatilities) and not whole
        slices = list(parts.split(self.labels(parameters))) if is_split else [parts]
        self.series = read_series(gaussian, parts, slices) if parameters and gaussian.volatilities else None
        gaussian.require_fixed(moved.leaves, integrated=self.series.terms if self.series else ())
        self.components = [Component(part, plain) for part in slices]

    def _moved(self, structure: Structure) -> Parameters:
        return Parameters.of(structure, self.parameters)

    def _split_rows(self, paths: Sequence[Variable], leaves: Expr) -> tuple[list[Layout], Mask, Affine]:
        """Split a linear Gaussian model into state-space systems for the Kalman filter and a static regression.

        The model's normal densities are held as a vector of residuals with their variances. Each residual that depends
        on one of the latent `paths` becomes an observation of a state-space system. The rest depend on no path, and
        form a regression on the static coefficients `leaves`.

        Returns the systems, a mask that marks the regression's residuals, and those residuals as an affine function of
        the coefficients.
        """
        rows = self.gaussian.rows
        if not paths:
            return [], np.ones(len(rows), bool), affine(rows.residual, leaves, whole_matrices=True)
        try:
            systems = PathSystems(self.gaussian.transitions, rows, leaves)
        except Nonlinear as error:
            raise not_affine(self.paths[0].name, "transition", error) from None
        # The form's columns are the paths' leaves, and then the coefficients.
        numbers = np.arange(-self.structure.leaves(self.paths).size, leaves.size)
        return systems.layouts(), systems.static, systems.form.select(systems.static).renumbered(numbers)

    def _rest(self, static: Mask) -> Density:
        """Return the priors and other log-density terms of a state-space block that its Kalman likelihood leaves out.

        The block consists of state paths and regression coefficients that are jointly Gaussian given some
        hyperparameters. The result is added to the Kalman log-likelihood when the coefficients and hyperparameters are
        sampled. It has their priors, and any other terms that depend on them and that the filters do not cover.
        `static` marks the block's normal densities that involve no state path, and so belong in the result.

        Raises `Declined` if the result includes a deterministic constraint or a noiseless observation.
        """
        structure = self.structure
        is_static = self.whitened or self.elimination
        leaves = structure.leaves([*(self.drawn if is_static else self.coefficients), *self.parameters])
        rest = self.gaussian.with_other_terms(structure, leaves, static & ~self.gaussian.is_constraint)
        if rest.rows.deterministic.any():
            raise Declined("it enters a deterministic constraint or noiseless observation outside the block's paths")
        return rest

    def labels(self, parameters: Sequence[Variable] = ()) -> Ids:
        """Partition the entries of the block and of `parameters` into conditionally independent groups.

        Each group can have its own Metropolis test. The result gives a group number for every node of the expression
        graph, so it is indexed by the node ids of the entries.
        """
        structure, graph = self.structure, self.structure.graph
        leaves = structure.leaves([*self.paths, *self.coefficients, *parameters])
        density = structure.density
        entries = [rows.nodes.reshape((2, -1)) for rows in (density.rows, self.gaussian.rows)]
        entries += [volatility.inputs for volatility in self.gaussian.volatilities]
        entries += [Expr(graph, layout.states.reshape(-1, 1)) for layout in self._systems]
        entries += [variable.leaves.reshape((-1, 1)) for variable in parameters if variable.transform]
        return label_components(leaves, [density.other[None], *entries])

    @property
    def layouts(self) -> list[Layout]:
        return [layout for component in self.components for layout in component.layouts]

    @cached_property
    def nodes(self) -> Expr:
        """Return the expressions, such as regressors and variances, that must be evaluated to sample this block."""
        exact = (pseudo.exact.nodes for pseudo in self.gaussian.pseudo_observations if self.whitened)
        return self.structure.graph.join([*(component.nodes for component in self.components), *exact])

    @cached_property
    def _conditional_nodes(self) -> Expr:
        return self.structure.graph.join([self.nodes, *(component.coefficients for component in self.components)])

    @cached_property
    def _beyond_kernels(self) -> tuple[Expr, Expr]:
        """Return the two terms to add to this block's Gaussian log-density to make it comparable with PyMC's.

        They are used in testing the derived full conditional. The first is the exact log-likelihood minus its Gaussian
        approximation, for stochastic volatility, counts and choices. The second has the terms that depend on the
        block's parameters but that the Kalman filters do not compute, such as their priors. It is empty if the block
        updates no parameters.
        """
        graph = self.structure.graph
        rests = (component.rest.total() for component in self.components if self.parameters)
        weights = (pseudo.weight() for component in self.components for pseudo in component.pseudo_observations)
        excess = graph.join([*(volatility.excess for volatility in self.gaussian.volatilities), *weights])
        return excess, graph.join(rests)

    def checked_subsets(self) -> list[list[Variable]]:
        """Return the groups of variables to vary when testing this Gibbs block's conditional against PyMC's density.

        The first group is the state paths and regression coefficients. If the block also updates parameters, such as
        variances, a second group has those and the paths. They are tested separately because the coefficients'
        conditional holds only at fixed parameters, and the parameters' only at fixed coefficients.
        """
        filtered = [] if self.elimination else self.paths
        return [self.drawn, [*self.parameters, *filtered]] if self.parameters else [self.drawn]

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        super().perturb(state, subset, rng, size)
        if self.elimination:
            state[self.elimination.solved] = state.evaluate(self.elimination.values)
        state.evaluate(self._conditional_nodes)
        for component in self.components:
            for layout in component.layouts:
                repair_path(layout, state, state[component.coefficients])

    def log_conditional(self, state: State, subset: int) -> float:
        excess, rests = self._beyond_kernels
        state.evaluate(self.structure.graph.join([self._conditional_nodes, excess, rests]))
        total = state[excess].sum() + (state[rests].sum() if subset else 0.0)
        total += self.series.error(state) if self.series and subset else 0.0
        for component in self.components:
            x = state[component.coefficients]
            total += sum(path_density(layout, state, x) for layout in component.layouts)
            total += 0.0 if subset else coefficient_density(component.equations, state, x)
        return float(total)
