"""Scalars that have no closed-form conditional."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_latent.blocks.block import Block, require_movable
from pymc_latent.graph.components import label_components
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Transform, Variable


@dataclass(frozen=True)
class Parameters:
    """Leaves that take Metropolis moves or NUTS, and their bounds. Those of the `transforms` move through them."""

    leaves: Expr
    lower: Expr
    upper: Expr
    transforms: list[Transform]

    @staticmethod
    def of(structure: Structure, variables: Sequence[Variable]) -> "Parameters":
        require_movable(structure, variables, constrained=True, transforms=True)
        lower, upper = (structure.graph.join(getattr(v, side) for v in variables) for side in ("lower", "upper"))
        return Parameters(structure.leaves(variables), lower, upper, [v.transform for v in variables if v.transform])

    def __getitem__(self, at: Mask) -> "Parameters":
        transforms = [
            transform for transform in self.transforms if np.isin(transform.leaves.ids, self.leaves.ids[at]).any()
        ]
        return Parameters(self.leaves[at], self.lower[at], self.upper[at], transforms)

    def with_bounds_free_of(self, leaves: Expr) -> "Parameters":
        """Drop the bounds that depend on some leaves, and so leave them to the density.

        A move that sums those leaves out must not be confined by their present values.
        """
        graph, moving = leaves.graph, leaves.graph.descendants(leaves)
        lower, upper = (
            bound.replaced(moving[bound.ids], graph(far))
            for bound, far in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        return Parameters(self.leaves, lower, upper, self.transforms)

    @property
    def plain(self) -> "Parameters":
        """Those without a transform."""
        return self[
            ~np.isin(self.leaves.ids, self.leaves.graph.join(transform.leaves for transform in self.transforms).ids)
        ]


def independent_labels(structure: Structure, variables: Sequence[Variable]) -> Ids:
    """The component of each node, among these variables given all the others."""
    density, whole = (
        structure.density,
        [variable.leaves.reshape((-1, 1)) for variable in variables if variable.transform],
    )
    entries = [density.rows.nodes.reshape((2, -1)), density.other[None], *whole]
    return label_components(structure.leaves(variables), entries)


class ParameterBlock(Block):
    """Scalars with any log-density. Each independent component has its own, in `totals`, unless `whole`."""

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

    @property
    def transformed(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.transform]

    def log_conditional(self, state: State, subset: int) -> float:
        return float(state.evaluate(self.totals).sum())
