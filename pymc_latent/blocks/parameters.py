"""Scalars that have no closed-form conditional."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_latent.blocks.block import Block, require_movable
from pymc_latent.graph.components import label_components
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Variable


@dataclass(frozen=True)
class Parameters:
    """Leaves that take Metropolis moves, and the bounds that those remove. One that varies is left to the density."""

    leaves: Expr
    lower: Floats
    upper: Floats

    @staticmethod
    def of(structure: Structure, variables: Sequence[Variable]) -> "Parameters":
        require_movable(structure, variables, identities=True)
        lower, upper = (structure.graph.join(getattr(v, side) for v in variables) for side in ("lower", "upper"))
        fixed = np.where(lower.known, lower.value, -np.inf), np.where(upper.known, upper.value, np.inf)
        return Parameters(structure.leaves(variables), *fixed)

    def __getitem__(self, at: Mask) -> "Parameters":
        return Parameters(self.leaves[at], self.lower[at], self.upper[at])


def independent_labels(structure: Structure, variables: Sequence[Variable]) -> Ids:
    """The component of each node, among these variables given all the others."""
    density = structure.density
    return label_components(structure.leaves(variables), [density.rows.nodes.reshape((2, -1)), density.other[None]])


class ParameterBlock(Block):
    """Continuous scalars with any log-density. Each independent component has its own, in `totals`."""

    def __init__(self, structure: Structure, variables: Sequence[Variable]) -> None:
        require_movable(structure, variables)
        parameters = Parameters.of(structure, variables)
        density = structure.density.touching(structure.graph.descendants(parameters.leaves))
        self.components, totals = [parameters], [density.total()]
        if parameters.leaves.size > 1:
            label = independent_labels(structure, variables)
            numbers = np.unique(own := label[parameters.leaves.ids])
            if numbers.size > 1:
                self.components = [parameters[own == number] for number in numbers]
                totals = [density.touching(label == number).total() for number in numbers]
        self.totals = structure.graph.join(totals)
        super().__init__(structure, variables)

    def claim(self, state: State, trial: int) -> float:
        return float(state.evaluate(self.totals).sum())
