"""Scalars that have no closed-form conditional."""

from collections.abc import Sequence

import numpy as np

from pymc_latent.blocks.block import Block, require_movable
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Variable


def parameter_bounds(structure: Structure, parameters: Sequence[Variable]) -> tuple[np.ndarray, np.ndarray]:
    """The bounds that Metropolis moves remove. One that varies is left to the density."""
    require_movable(structure, parameters, identities=True)
    lower, upper = (structure.graph.join(getattr(v, side) for v in parameters) for side in ("lower", "upper"))
    return np.where(lower.known, lower.value, -np.inf), np.where(upper.known, upper.value, np.inf)


class ParameterBlock(Block):
    """A few continuous scalars with any log-density."""

    def __init__(self, structure: Structure, variables: Sequence[Variable]) -> None:
        require_movable(structure, variables)
        self.bounds = parameter_bounds(structure, variables)
        self.total = structure.density.touching(structure.graph.descendants(structure.leaves(variables))).total()
        super().__init__(structure, variables)

    def claim(self, state: State, trial: int) -> float:
        return float(state.evaluate(self.total))
