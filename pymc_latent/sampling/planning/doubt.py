"""Decides whether a plan needs a pilot run."""

from collections.abc import Sequence

from pymc_latent import limits
from pymc_latent.blocks.gaussian import effects
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.selection import SelectionBlock
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.multivariate.equations import EquationsBlock
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.blocks.parameters import ParameterBlock
from pymc_latent.reading.model import Structure
from pymc_latent.sampling.planning.scales import entering
from pymc_latent.steps.compiled import CompiledStep
from pymc_latent.steps.nuts import CompiledNUTS


def is_in_doubt(structure: Structure, steps: Sequence[CompiledStep]) -> bool:
    """Whether the steps split what may be correlated, or have sweeps that may cost more than they gain."""
    blocks = [block for step in steps for block in step._bind().blocks]
    gaussian = [block for block in blocks if isinstance(block, GaussianBlock)]
    if structure.constrained or not any(v.movable for v in structure.variables):
        return False
    if any(isinstance(block, RegimeBlock | SelectionBlock) for block in blocks):  # NUTS could not integrate those out
        return False
    if any(isinstance(block, EquationsBlock | OrbitBlock) for block in blocks):  # on those, one NUTS step costs sweeps
        return False
    if any(isinstance(step, CompiledNUTS) for step in steps):
        return len(steps) > 1 and bool(gaussian)
    if any(not b.paths and (b.auxiliaries or b.gaussian.pseudo_observations) for b in gaussian):
        return True
    if not all(block.layouts or effects.is_cheap(block) for block in gaussian):
        return True
    if any(p.leaves.size > limits.LAGS.most for b in blocks if isinstance(b, ParameterBlock) for p in b.components):
        return True
    return any(_splits(block, gaussian) for block in gaussian)


def _splits(block: GaussianBlock, blocks: Sequence[GaussianBlock]) -> bool:
    """Whether another variable is in the means beside the block, and never moves with the block integrated out."""
    structure = block.structure
    together = {v for other in blocks if {*block.drawn} <= {*other.drawn} for v in other.variables}
    others = [v for v in structure.variables if v not in together and v.movable and v not in structure.missing]
    priors = {term for variable in block.paths for term in structure.own_terms(variable)}
    moving = structure.graph.descendants(structure.leaves(block.drawn))
    means = [term.rows.residual for term in block.gaussian.terms if term.rows and term not in priors]
    means += [pseudo.predictors for pseudo in block.gaussian.pseudo_observations]
    return bool(entering([mean[moving[mean.ids]] for mean in means], others))
