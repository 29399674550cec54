"""Decides whether the Gibbs steps chosen for a model must be compared with joint NUTS in a short pilot run."""

from collections.abc import Sequence

from pymc_latent import limits
from pymc_latent.blocks.conditionals.conjugate import ConjugateBlock
from pymc_latent.blocks.gaussian import effects
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.multivariate.drifting import DriftingBlock
from pymc_latent.blocks.multivariate.equations import EquationsBlock
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.blocks.parameters import ParameterBlock
from pymc_latent.blocks.shrinkage.local_scales import LocalScaleBlock
from pymc_latent.blocks.shrinkage.selection import SelectionBlock
from pymc_latent.reading.model import Structure
from pymc_latent.sampling.planning.planner import Assignment
from pymc_latent.sampling.planning.ties import entering, is_loosely_tied
from pymc_latent.steps.nuts import CompiledNUTS
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Variable


def is_in_doubt(structure: Structure, assignments: Sequence[Assignment]) -> bool:
    """Decide whether joint NUTS might beat the chosen Gibbs steps, so that a pilot run should compare them.

    That is so if the steps update variables separately that may be strongly correlated, or if a sweep may be costly.
    """
    blocks = [block for entry in assignments for block in entry.blocks]
    gaussian = [block for block in blocks if isinstance(block, GaussianBlock)]
    movable = [v for entry in assignments for v in entry.variables if v.movable and v not in structure.missing]
    if not movable or any(variable in structure.constrained for variable in movable):
        return False
    if any(family(rv) is Family.KALMAN_LIKELIHOOD for rv in structure.model.observed_RVs):
        return False  # it has no gradient
    if any(isinstance(block, RegimeBlock | SelectionBlock | LocalScaleBlock) for block in blocks):
        return False  # NUTS could not sum those out
    if any(isinstance(block, DriftingBlock | EquationsBlock | OrbitBlock) for block in blocks):
        return False  # on those, one NUTS step costs sweeps
    conjugate = [block.nodes for block in blocks if isinstance(block, ConjugateBlock)]
    general = [v for block in blocks if isinstance(block, ParameterBlock) for v in block.variables]
    if conjugate and entering(conjugate, [*general, *(v for block in gaussian for v in block.variables)]):
        return True
    if any(entry.move is CompiledNUTS for entry in assignments):
        return len(assignments) > 1 and bool(gaussian)
    if any(not b.paths and (b.auxiliaries or b.gaussian.pseudo_observations) for b in gaussian):
        return True
    if not all(block.layouts or effects.is_cheap(block) for block in gaussian):
        return True
    if any(p.leaves.size > limits.LAGS.most for b in blocks if isinstance(b, ParameterBlock) for p in b.components):
        return True
    return any(_splits(block, gaussian, movable) for block in gaussian)


def _splits(block: GaussianBlock, blocks: Sequence[GaussianBlock], variables: Sequence[Variable]) -> bool:
    """Decide whether Gibbs sampling separates a Gaussian block from a variable that may be strongly correlated with it.

    That would suggest slow mixing. One of `variables` is taken to be correlated with `block` if both enter the same
    mean or linear predictor. The variable is not separated from `block` if one of the Gibbs blocks in `blocks` draws
    the two jointly, or updates the variable with `block` integrated out. Nor does it count if either
    of the two is a small share of missing data.
    """
    structure = block.structure
    together = {v for other in blocks if {*block.drawn} <= {*other.drawn} for v in other.variables}
    priors = {term for variable in block.paths for term in structure.own_terms(variable)}
    moving = structure.graph.descendants(structure.leaves(block.drawn))
    means = [term.rows.residual for term in block.gaussian.terms if term.rows and term not in priors]
    means += [pseudo.predictors for pseudo in block.gaussian.pseudo_observations]
    apart = entering([mean[moving[mean.ids]] for mean in means], [v for v in variables if v not in together])
    imputed = [other for other in blocks if all(is_loosely_tied(other, variable) for variable in block.drawn)]
    return any(not is_loosely_tied(block, v) and not any(v in other.drawn for other in imputed) for v in apart)
