"""The rules for many series at once: matrices of coefficients, and factors."""

from pymc_latent import limits
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.multivariate.equations import EquationsBlock, find_equations
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.reading.variables import is_covariance
from pymc_latent.sampling.planning.planner import Planner
from pymc_latent.sampling.planning.scales import entering
from pymc_latent.steps.conjugate import ConjugateNormal
from pymc_latent.steps.interweave import Interweave
from pymc_latent.steps.metropolis import CompiledMetropolis
from pymc_latent.terms.term import Declined, Variable


def equations(planner: Planner) -> None:
    """A small matrix stays in one general block, from which scales and correlations can be integrated out."""
    structure = planner.structure
    for matrix in sorted(planner.free, key=lambda variable: -variable.size):
        others = [v for v in planner.free if v is not matrix and grouping.may_be_coefficient(structure, v)]
        if matrix not in planner.free or (block := find_equations(structure, matrix, others)) is None:
            continue
        priors = [term.density.nodes for variable in block.drawn for term in structure.own_terms(variable)]
        scales = entering(priors, [v for v in planner.movable if v not in block.drawn and not is_covariance(v)])
        volatile = entering([block.rows.variance], [v for v in structure.variables if transition_of(structure, v)])
        if not (block.conjugate or (volatile and not scales) or not limits.JOINT.allows(block.leaves.size)):
            continue
        if planner.add(ConjugateNormal, block.drawn, [block]) and block.conjugate and scales:
            _move_scales(planner, block, scales)


def _move_scales(planner: Planner, block: EquationsBlock, scales: list[Variable]) -> None:
    if limits.PARAMETERS.allows(planner.structure.leaves(scales).size):
        try:
            integrated = block.with_parameters(scales)
        except Declined:
            return
        planner.add(CompiledMetropolis, scales, [integrated], integrate=[variable.rv for variable in block.drawn])


def loadings(planner: Planner) -> None:
    """Static factors and their loadings are drawn in turn, since `interweave` then ties them."""
    for factors in planner.factors if all(isinstance(step, Interweave) for step in planner.given) else ():
        own = entering([factor.loadings for factor in factors.each], planner.free)
        volatile = any(factor.log_variances.size for factor in factors.each)
        few = limits.PARAMETERS.allows(planner.structure.leaves(own).size)
        if (
            own
            and factors.variable in planner.free
            and (volatile or not few)
            and planner.add(ConjugateNormal, [factors.variable])
        ):
            beside = [v for v in planner.free if v not in own and grouping.refusal(planner.structure, v) is None]
            terms = set(planner.structure.dependants(factors.variable))
            beside = [v for v in beside if not terms.isdisjoint(planner.structure.dependants(v))]
            if not planner.add(ConjugateNormal, [*own, *beside]):
                planner.add(ConjugateNormal, own)


def interweave(planner: Planner) -> None:
    """Unless the loadings already move with their factors integrated out, and no log-variance holds those back."""
    for factors in planner.factors if not planner.given and not planner.free else ():
        blocks = [block for step in planner.steps for block in step._bind().blocks if factors.variable in block.drawn]
        own = entering([factor.loadings for factor in factors.each], planner.structure.variables)
        volatile = any(factor.log_variances.size for factor in factors.each)
        if blocks and (volatile or not any({*own} <= {*block.variables} for block in blocks)):
            try:
                block = OrbitBlock(planner.structure, factors)
            except Declined:
                continue
            if planner.add(Interweave, block.variables, [block]):
                planner.notes |= dict.fromkeys([factors.variable, *own], "interwoven by scale and rotation moves")
