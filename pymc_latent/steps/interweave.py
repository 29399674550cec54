"""The interweaving step, which moves latent factors and their loadings together to speed up mixing."""

from collections.abc import Sequence

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.multivariate.factors import Factors, factor_block, find_factors, noise_variables
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.reading.model import Structure
from pymc_latent.steps.advice import WatchesOthers
from pymc_latent.steps.compiled import CompiledStep
from pymc_latent.sweep.multivariate import update_noise, update_orbits
from pymc_latent.sweep.program import Update
from pymc_latent.terms.term import Declined, Variable


class Interweave(WatchesOthers, CompiledStep):
    """Rescale, translate, shear, rotate and negate latent factors, and change their coefficients to match.

    `vars` are the factors, their loadings, and any of the other variables that can move with them: the series'
    intercepts, the factors' scales or log-variances, and their transition matrices. A vector of the series' noise
    variances among `vars` takes Metropolis moves with the factors integrated out. A variable that no move involves is
    left as it is.

    These moves only speed up mixing, so each variable needs another step too. `sample` and `assign_steps` see to that,
    but `pm.sample` does not.
    """

    name = "interweave"
    suffices = False

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        """Find the factor model whose interweaving moves cover the most of `variables`, and return its Gibbs blocks."""
        options, reason = [], Declined("none of them is a factor that several loadings multiply")
        for factors in find_factors(structure, variables):
            try:
                options.append(interwoven_blocks(structure, factors, variables))
            except Declined as declined:
                reason = declined
        if not options:
            raise reason
        return max(options, key=lambda blocks: len(variables_of(blocks)))

    def _emit(self, block: OrbitBlock | GaussianBlock) -> Update:
        return update_orbits(block) if isinstance(block, OrbitBlock) else update_noise(block)

    def _reason(self, block: Block, variable: Variable) -> str:
        return "it moves with the factors"


def variables_of(blocks: Sequence[Block]) -> list[Variable]:
    """Return the variables that any of the blocks moves, in the model's order."""
    return [v for v in blocks[0].structure.variables if any(v in block.variables for block in blocks)]


def interwoven_blocks(structure: Structure, factors: Factors, variables: Sequence[Variable]) -> list[Block]:
    """Return the Gibbs blocks with which an `Interweave` step moves `variables`, or raise `Declined` if there are none.

    The first transforms the factors and their loadings jointly, as by a rescaling or a rotation. A second updates the
    series' noise variances, if the factors can be integrated out exactly.
    """
    blocks: list[Block] = [OrbitBlock(structure, factors, variables)]
    noise = [variable for variable in noise_variables(structure, factors) if variable in variables]
    if noise and {*factors.variables} <= {*variables} and (block := factor_block(structure, factors, noise)):
        blocks.append(block)
    return blocks
