"""Assigns step methods to the coefficient matrices, factors and loadings of multivariate models."""

from pymc_latent import limits
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.gaussian.effects import joint_sets
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.multivariate.drifting import DriftingBlock
from pymc_latent.blocks.multivariate.equations import find_equations
from pymc_latent.blocks.multivariate.factors import noise_variables
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.blocks.multivariate.sparse_series import SparseSeriesBlock
from pymc_latent.reading.variables import is_covariance
from pymc_latent.sampling.planning.exact import is_gaussian
from pymc_latent.sampling.planning.planner import Planner
from pymc_latent.sampling.planning.ties import entering, scales_of
from pymc_latent.steps.compiled import quoted
from pymc_latent.steps.conjugate import ConjugateNormal, normal_blocks
from pymc_latent.steps.ffbs import FFBS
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
        if loadings and any(term.transition for term in factors.terms):  # the series' own lags multiply the loadings
            blocks += [block for joint in joint_sets(structure, [*loadings, *beside]) for block in draw(joint)]
        elif loadings:
            blocks += draw([*loadings, *beside]) or draw(loadings)
    return blocks


def sparse_series(planner: Planner) -> None:
    """Move the parameters of a factor model's rarely observed series again, with their latent values integrated out."""
    structure = planner.structure
    moved = {*planner.given, *(v for block in planner.gaussian_blocks if block.elimination for v in block.parameters)}
    ours = [v for v in structure.variables if v.movable and v not in moved and not transition_of(structure, v)]
    for factors in planner.factors if planner.gaussian_blocks and ours else ():
        paths = [v for v in structure.constrained if any(t.transition and t.source is v.rv for t in factors.terms)]
        if not paths or not planner.given.isdisjoint(paths) or not (block := grouping.attempt(structure, paths)):
            continue
        own = [variable for variable in entering([factors.rows.nodes], ours) if variable not in factors.variables]
        coefficients = grouping.add_coefficients(block, own, {}).coefficients
        if parameters := [variable for variable in own if variable not in coefficients]:
            arguments, declined = (structure, paths, coefficients, parameters), dict(planner.declined)
            if planner.attempt(FFBS, [*paths, *coefficients, *parameters], SparseSeriesBlock, *arguments):
                note = f"where a series is rarely observed, it also moves with {quoted(paths)} integrated out"
                planner.notes |= dict.fromkeys(parameters, note)
            planner.declined = declined


def interweave(planner: Planner) -> None:
    """Add `Interweave` steps, which speed up mixing by moving factors together with their loadings.

    None is added if a single factor's loadings are already updated with it integrated out, unless it has stochastic
    volatility, or drives other paths, where a chain that starts with the wrong sign needs the negation. A variable to
    which the user gave a step is not moved.
    """
    if planner.free:  # PyMC's NUTS may take the whole model
        return
    structure, ours = planner.structure, [v for v in planner.structure.variables if v not in planner.given]
    interwoven = {v for block in planner.given_blocks if isinstance(block, OrbitBlock) for v in block.variables}
    for factors in planner.factors:
        held, loadings = {*factors.variables}, entering([factors.loadings], structure.variables)
        blocks = [block for entry in planner.assignments for block in entry.blocks if held & {*block.drawn}]
        collapsed = {variable for block in blocks for variable in block.variables}
        drives_paths = any(term.transition for term in factors.terms)
        if (
            not blocks
            or held & interwoven
            or any(isinstance(block, DriftingBlock) for block in blocks)  # whose intercepts only resemble factors
            or ({*loadings} <= collapsed and len(factors.each) == 1 and not (factors.volatile or drives_paths))
        ):
            continue
        try:
            noise = collapsed.intersection(noise_variables(structure, factors))
            moves = interwoven_blocks(structure, factors, [variable for variable in ours if variable not in noise])
        except Declined:
            continue
        if planner.add(Interweave, variables_of(moves), moves):
            planner.notes |= dict.fromkeys(variables_of(moves), "interwoven by moves that change the factors too")
