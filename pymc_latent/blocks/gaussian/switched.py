"""Markov-switching Gaussian blocks, whose regimes are updated with the Gaussian variables integrated out."""

from collections.abc import Sequence

import numpy as np

from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Declined, Variable


class SwitchedBlock(GaussianBlock):
    """Gaussian paths and coefficients that depend on a Markov chain of regimes, and are sampled together with it.

    The regimes are updated with the Gaussian variables integrated out. Plain Gibbs sampling could not mix: given a path
    with little noise of its own, the regimes of its drift are almost determined.
    """

    def __init__(
        self, structure: Structure, chain: Variable, paths: Sequence[Variable], coefficients: Sequence[Variable]
    ) -> None:
        self.chain = RegimeBlock(structure, chain)
        super().__init__(structure, paths, coefficients, [chain], whole=True, plain=True)
        self.gaussian.require_fixed(chain.leaves)

    def _moved(self, structure: Structure) -> Parameters:
        (chain,) = self.parameters
        if self.chain.count < 2:
            raise Declined("it has one regime")
        return Parameters(chain.leaves.ravel(), chain.lower.ravel(), chain.upper.ravel(), [])

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        if subset:
            self.chain.perturb(state, 0, rng, size)
        super().perturb(state, subset, rng, size)
