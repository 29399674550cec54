"""Assigns step methods to the coefficient matrices, factors and loadings of multivariate models."""

from pymc_latent import limits
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.multivariate.equations import find_equations
from pymc_latent.blocks.multivariate.factors import noise_variables
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.reading.variables import is_covariance
from pymc_latent.sampling.planning.exact import is_gaussian
from pymc_latent.sampling.planning.planner import Planner
from pymc_latent.sampling.planning.ties import entering, scales_of
from pymc_latent.steps.conjugate import ConjugateNormal, normal_blocks
from pymc_latent.steps.interweave import Interweave, interwoven_blocks, variables_of
from pymc_latent.terms.term import Declined, Variable


def equations(planner: Planner) -> list[Block]:
    """Assign conjugate normal Gibbs steps to the coefficient matrices of multivariate regressions, such as VARs.

    These are regressions whose equations have correlated errors. A coefficient matrix is drawn whole if its full
    conditional is matrix normal, and otherwise one equation at a time. Returns the blocks of variables that were given
    a step.

    A small matrix whose conditional is not matrix normal normally gets no step here. A later stage of planning draws
    all its entries jointly, and can integrate them out. Such a matrix does get a step here if the regression's errors
    have stochastic volatility and the matrix's prior has at most a few unknown scales.
    """
    structure, blocks = planner.structure, []
    for matrix in sorted(planner.free, key=lambda variable: -variable.size):
        others = [v for v in planner.free if v is not matrix and grouping.may_be_coefficient(structure, v)]
        if matrix not in planner.free or (block := find_equations(structure, matrix, others)) is None:
            continue
        scales = scales_of(block, [v for v in planner.movable if v not in block.drawn and not is_covariance(v)])
        volatile = entering([block.rows.variance], [v for v in structure.variables if transition_of(structure, v)])
        are_few = limits.PARAMETERS.allows(structure.leaves(scales).size) and all(map(block.can_move, scales))
        if block.conjugate or (volatile and are_few) or not limits.JOINT.allows(block.leaves.size):
            blocks += planner.add(ConjugateNormal, block.drawn, [block])
    return blocks


def factors_and_loadings(planner: Planner) -> list[Block]:
    """Assign Gaussian draws to a factor model's loadings and, if they are static, its factors. Return their blocks.

    This is done only if the loadings are too many for Metropolis moves, or if the factors have stochastic volatility.
    The series' other coefficients are drawn with the loadings.
    """
    structure, blocks = planner.structure, []

    def draw(variables: list[Variable]) -> list[Block]:
        return planner.attempt(ConjugateNormal, variables, normal_blocks, structure, variables)

    for factors in planner.factors:
        loadings = entering([factors.loadings], planner.free)
        if planner.by_series.isdisjoint(loadings):
            few = limits.PARAMETERS.allows(structure.leaves(loadings).size) and not factors.volatile
            if few or not (loadings and {*factors.variables} <= {*planner.free} and (drawn := draw(factors.variables))):
                continue
            blocks += drawn
        loadings = [variable for variable in loadings if is_gaussian(structure, variable)]
        beside = [v for v in planner.free if v not in loadings and {*factors.terms} & {*structure.dependants(v)}]
        beside = [variable for variable in beside if is_gaussian(structure, variable)]
        blocks += (draw([*loadings, *beside]) or draw(loadings)) if loadings else []
    return blocks


def interweave(planner: Planner) -> None:
    """Add `Interweave` steps, which speed up mixing by moving factors together with their loadings.

    None is added if a single factor's loadings are already updated with it integrated out, unless it has stochastic
    volatility. A variable to which the user gave a step is not moved.
    """
    if planner.free:  # PyMC's NUTS may take the whole model
        return
    structure, ours = planner.structure, [v for v in planner.structure.variables if v not in planner.given]
    interwoven = {v for block in planner.given_blocks if isinstance(block, OrbitBlock) for v in block.variables}
    for factors in planner.factors:
        held, loadings = {*factors.variables}, entering([factors.loadings], structure.variables)
        blocks = [block for entry in planner.assignments for block in entry.blocks if held & {*block.drawn}]
        collapsed = {variable for block in blocks for variable in block.variables}
        if (
            not blocks
            or held & interwoven
            or ({*loadings} <= collapsed and len(factors.each) == 1 and not factors.volatile)
        ):
            continue
        try:
            noise = collapsed.intersection(noise_variables(structure, factors))
            moves = interwoven_blocks(structure, factors, [variable for variable in ours if variable not in noise])
        except Declined:
            continue
        if planner.add(Interweave, variables_of(moves), moves):
            planner.notes |= dict.fromkeys(variables_of(moves), "interwoven by moves that change the factors too")
