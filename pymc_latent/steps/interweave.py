"""Moves between factors and their loadings."""

from collections.abc import Sequence

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.systems.factors import find_factors
from pymc_latent.blocks.systems.orbits import OrbitBlock
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import CompiledStep, quoted
from pymc_latent.sweep.program import Update
from pymc_latent.sweep.systems import update_orbits
from pymc_latent.terms.term import Declined, Variable


class Interweave(CompiledStep):
    """Rescale, shear and negate factors, while their loadings make up for it.

    `vars` are the factors and all that follows them: the loadings, their log-variances, and their coefficients in each
    other's equations. These moves only speed up mixing, so each variable needs another step too.
    """

    name = "interweave"

    @property
    def reversible(self) -> bool:
        return False

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        factors = next((found for variable in variables if (found := find_factors(structure, variable))), None)
        if factors is None:
            raise Declined("none of them is a factor that several loadings multiply")
        block = OrbitBlock(structure, factors)
        if set(block.variables) != set(variables):
            raise Declined(f"the variables that move with these factors are {quoted(block.variables)}")
        return [block]

    def _emit(self, block: OrbitBlock) -> Update:
        return update_orbits(block)

    def _reason(self, block: OrbitBlock, variable: Variable) -> str:
        return "it moves with the factors' scales"
