"""Continuous parameters with no closed-form conditional, which are updated by Metropolis or NUTS."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_latent.blocks.block import Block, require_movable
from pymc_latent.blocks.lkj import transform_for_moves
from pymc_latent.graph.components import label_components
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.expression.operations import CHECKED, LT
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Transform, Variable


@dataclass(frozen=True)
class Parameters:
    """A flat vector of parameters for a Metropolis or NUTS update, with their bounds and unconstraining transforms.

    `leaves` are the parameters, as inputs of the expression graph. `transforms` has a transform for each variable
    whose support is not described by bounds alone, such as a simplex.
    """

    leaves: Expr
    lower: Expr
    upper: Expr
    transforms: list[Transform]

    @staticmethod
    def of(structure: Structure, variables: Sequence[Variable]) -> "Parameters":
        require_movable(structure, variables, constrained=True, transforms=True)
        join = structure.graph.join
        lower, upper = join(v.lower for v in variables), join(v.upper for v in variables)
        transforms = [transform for v in variables if (transform := transform_for_moves(structure, v))]
        return Parameters(structure.leaves(variables), lower, upper, transforms)

    def __getitem__(self, at: Mask) -> "Parameters":
        transforms = [t for t in self.transforms if np.isin(t.leaves.ids, self.leaves.ids[at]).any()]
        return Parameters(self.leaves[at], self.lower[at], self.upper[at], transforms)

    def with_bounds_free_of(self, leaves: Expr) -> "Parameters":
        """Return a copy of these parameters, dropping each bound that depends on variables to be marginalised.

        `leaves` are the entries of those variables. A Metropolis or NUTS update that sums them out must not be confined
        by their current values. The log-density still enforces the dropped bounds.
        """
        graph, moving = leaves.graph, leaves.graph.descendants(leaves)
        lower = self.lower.replaced(moving[self.lower.ids], graph(-np.inf))
        upper = self.upper.replaced(moving[self.upper.ids], graph(np.inf))
        return Parameters(self.leaves, lower, upper, self.transforms)

    def log_indicator(self) -> Expr:
        """Return a log-density that is zero while the parameters are within their bounds, and -inf otherwise.

        A move that ignores the bounds needs it, because those that come from a transform are in no term of the model.
        """
        x, below, above = self.leaves, self.lower.value != -np.inf, self.upper.value != np.inf
        inside = x.graph.join([self.lower[below].apply(LT, x[below]), x[above].apply(LT, self.upper[above])])
        return inside.apply(CHECKED, 0.0).sum()

    @property
    def plain(self) -> "Parameters":
        """Return the parameters that are constrained only by bounds, and so need none of PyMC's transforms."""
        transformed = self.leaves.graph.join(transform.leaves for transform in self.transforms)
        return self[~np.isin(self.leaves.ids, transformed.ids)]


def independent_labels(structure: Structure, variables: Sequence[Variable]) -> Ids:
    """Partition the entries of `variables` into groups that are independent given the rest of the model.

    The result gives a group number for every node of the expression graph, so it is indexed by the node ids of the
    entries.
    """
    whole = [variable.leaves.reshape((-1, 1)) for variable in variables if variable.transform]
    entries = [structure.density.rows.nodes.reshape((2, -1)), structure.density.other[None], *whole]
    return label_components(structure.leaves(variables), entries)


class ParameterBlock(Block):
    """A Gibbs block of continuous parameters with no conjugate form, for a Metropolis or NUTS update.

    The parameters are split into conditionally independent groups, `components`, which can be updated separately.
    `whole=True` keeps them in one group. `totals` holds each group's symbolic conditional log-density.
    """

    def __init__(self, structure: Structure, variables: Sequence[Variable], whole: bool = False) -> None:
        require_movable(structure, variables, transforms=True)
        parameters = Parameters.of(structure, variables)
        density = structure.density.touching(structure.graph.descendants(parameters.leaves))
        self.components, totals = [parameters], [density.total()]
        if parameters.leaves.size > 1 and not whole:
            label = independent_labels(structure, variables)
            numbers = np.unique(own := label[parameters.leaves.ids])
            if numbers.size > 1:
                self.components = [parameters[own == number] for number in numbers]
                totals = [density.touching(label == number).total() for number in numbers]
        self.totals = structure.graph.join(totals)
        super().__init__(structure, variables)

    def log_conditional(self, state: State, subset: int) -> float:
        return float(state.evaluate(self.totals).sum())
