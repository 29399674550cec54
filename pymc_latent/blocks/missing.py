"""Recognises missing observations that can be imputed by a direct draw, because nothing else depends on them."""

import numpy as np

from pymc_latent.blocks.block import Block
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Declined, Variable


class MissingBlock(Block):
    """Missing data that nothing else in the model depends on, so that they are drawn from their own distribution."""

    def __init__(self, structure: Structure, variable: Variable) -> None:
        if variable not in structure.missing:
            raise Declined("it is not missing data of a known family that nothing else depends on")
        self.missing = structure.missing[variable]
        super().__init__(structure, [variable])

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        formula = self.missing.predictive
        state[formula.normals] = rng.standard_normal(formula.normals.size)
        state[self.missing.leaves] = state.evaluate(formula.value)

    def log_conditional(self, state: State, subset: int) -> float:
        return 0.0  # the check adds the density of all missing data
