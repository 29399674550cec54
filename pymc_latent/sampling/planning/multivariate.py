"""Assigns step methods to the coefficient matrices, factors and loadings of multivariate models."""

from pymc_latent import limits
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.multivariate.equations import find_equations
from pymc_latent.blocks.multivariate.factors import Factors
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.reading.variables import is_covariance
from pymc_latent.sampling.planning.exact import is_gaussian
from pymc_latent.sampling.planning.planner import Planner
from pymc_latent.sampling.planning.ties import entering, scales_of
from pymc_latent.steps.conjugate import ConjugateNormal, normal_blocks
from pymc_latent.steps.interweave import Interweave
from pymc_latent.terms.term import Declined, Variable


def equations(planner: Planner) -> list[Block]:
    """Assign conjugate normal Gibbs steps to the coefficient matrices of multivariate regressions, such as VARs.

    These are regressions whose equations have correlated errors. A coefficient matrix is drawn whole if its full
    conditional is matrix normal, and otherwise one equation at a time. Returns the blocks of variables that were given
    a step.

    A small matrix whose conditional is not matrix normal normally gets no step here. A later stage of planning draws
    all its entries jointly, and can integrate them out. Such a matrix does get a step here if the regression's errors
    have stochastic volatility and the matrix's prior has no unknown scale.
    """
    structure, blocks = planner.structure, []
    for matrix in sorted(planner.free, key=lambda variable: -variable.size):
        others = [v for v in planner.free if v is not matrix and grouping.may_be_coefficient(structure, v)]
        if matrix not in planner.free or (block := find_equations(structure, matrix, others)) is None:
            continue
        scales = scales_of(block, [v for v in planner.movable if v not in block.drawn and not is_covariance(v)])
        volatile = entering([block.rows.variance], [v for v in structure.variables if transition_of(structure, v)])
        if block.conjugate or (volatile and not scales) or not limits.JOINT.allows(block.leaves.size):
            blocks += planner.add(ConjugateNormal, block.drawn, [block])
    return blocks


def _loadings(factors: Factors, variables: list[Variable]) -> list[Variable]:
    return entering([factor.loadings for factor in factors.each], variables)


def _is_volatile(factors: Factors) -> bool:
    return any(factor.log_variances.size for factor in factors.each)


def static_factors(planner: Planner) -> list[Block]:
    """Assign alternating Gaussian draws to a static factor model's factors and loadings, and return their blocks.

    This is done only if the loadings are too many for Metropolis moves, or if the factors have stochastic volatility.
    """
    structure, blocks = planner.structure, []

    def draw(variables: list[Variable]) -> list[Block]:
        return planner.attempt(ConjugateNormal, variables, normal_blocks, structure, variables)

    for factors in (factors for factors in planner.factors if factors.variable in planner.free):
        loadings = _loadings(factors, planner.free)
        few = limits.PARAMETERS.allows(structure.leaves(loadings).size)
        if loadings and (_is_volatile(factors) or not few) and (drawn := draw([factors.variable])):
            terms = set(structure.dependants(factors.variable))
            beside = [v for v in planner.free if v not in loadings and not terms.isdisjoint(structure.dependants(v))]
            beside = [variable for variable in beside if is_gaussian(structure, variable)]
            blocks += [*drawn, *(draw([*loadings, *beside]) or draw(loadings))]
    return blocks


def interweave(planner: Planner) -> None:
    """Add `Interweave` steps, which speed up mixing by rescaling and shearing factors together with their loadings.

    None is added if the loadings are already updated with the factors integrated out, unless the factors have
    stochastic volatility.
    """
    if planner.free:  # PyMC's NUTS may take the whole model
        return
    interwoven = {v for block in planner.given_blocks if isinstance(block, OrbitBlock) for v in block.variables}
    for factors in planner.factors:
        blocks = [block for entry in planner.assignments for block in entry.blocks if factors.variable in block.drawn]
        loadings = _loadings(factors, planner.structure.variables)
        is_collapsed = any({*loadings} <= {*block.variables} for block in blocks)
        if not blocks or factors.variable in interwoven or (is_collapsed and not _is_volatile(factors)):
            continue
        try:
            orbits = OrbitBlock(planner.structure, factors)
        except Declined:
            continue
        if planner.given.isdisjoint(orbits.variables) and planner.add(Interweave, orbits.variables, [orbits]):
            planner.notes |= dict.fromkeys([factors.variable, *loadings], "interwoven by moves that rescale and shear")
