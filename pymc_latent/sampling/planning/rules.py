"""The rules by which variables get steps. After `paths`, each of `RULES` takes what it can of those left."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian import effects, grouping
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.gaussian.slices import sliced_block
from pymc_latent.blocks.parameters import independent_labels
from pymc_latent.graph.evaluate import python_calls
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import is_covariance
from pymc_latent.sampling.planning.discrete import regimes, switches
from pymc_latent.sampling.planning.multivariate import equations, interweave, loadings
from pymc_latent.sampling.planning.planner import Planner, variables_of
from pymc_latent.sampling.planning.scales import scales, scales_of
from pymc_latent.steps.compiled import CompiledStep
from pymc_latent.steps.conjugate import ConjugateCovariance, ConjugateNormal, ConjugateVariance
from pymc_latent.steps.ffbs import FFBS
from pymc_latent.steps.metropolis import CompiledMetropolis
from pymc_latent.steps.sites import KSCIndicators, MissingValues, TobitAugmentation
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Variable

Rule = Callable[[Planner], None]


def singly(cls: type[CompiledStep], suits: Callable[[Structure, Variable], bool]) -> Rule:
    """The rule that offers a step each variable that looks as if it might suit."""

    def rule(planner: Planner) -> None:
        for variable in planner.free:
            if suits(planner.structure, variable):
                planner.add(cls, [variable])

    return rule


def paths(planner: Planner) -> None:
    """Paths that share a term go together, with the coefficients and the parameters that they can take along."""
    structure, alone = planner.structure, []
    candidates = [variable for variable in planner.free if transition_of(structure, variable)]
    for path in candidates:
        try:
            alone.append(GaussianBlock(structure, [path]))
        except Declined as reason:
            planner.decline(FFBS, [path], reason)
    for block in grouping.merge_paths(structure, alone, planner.notes):
        others = [variable for variable in planner.free if variable not in candidates]
        block = grouping.add_coefficients(block, others, planner.notes)
        parameters = grouping.choose_parameters(block, [v for v in others if v not in block.variables], planner.notes)
        options = [block]
        try:
            if parameters:
                options.insert(0, GaussianBlock(structure, block.paths, block.coefficients, parameters))
        except Declined as reason:
            planner.decline(FFBS, parameters, reason)
        for option in options:
            if planner.add(FFBS, option.variables, [option]):
                break


def coefficients(planner: Planner) -> None:
    """Variables that are each Gaussian given the rest, together where they share a term."""
    structure, gaussian = planner.structure, []
    for variable in planner.free:
        if (reason := grouping.refusal(structure, variable)) is None:
            gaussian.append(variable)
        elif variable not in planner.declined:
            planner.decline(ConjugateNormal, [variable], reason)
    for group in grouping.related_groups(structure, gaussian):
        for k, joint in enumerate(effects.joint_sets(structure, group)):
            # What multiplies an earlier set, and is small or has bounds, is its scale.
            drawn = [
                v for v in joint if not k or not (v.bounded or limits.PARAMETERS.allows(structure.leaves(joint).size))
            ]
            planner.decline(
                ConjugateNormal, [v for v in joint if v not in drawn], "given what it multiplies, it would mix slowly"
            )
            if drawn:
                _draw_together(planner, drawn)


def _draw_together(planner: Planner, variables: list[Variable]) -> None:
    try:
        blocks = effects.blocks_of(planner.structure, variables)
    except Declined as reason:
        planner.decline(ConjugateNormal, variables, reason)
        return
    if _is_small_regression(planner, blocks[0]):
        planner.decline(
            ConjugateNormal, variables, f"NUTS is faster for counts and choices, within {limits.REGRESSION}"
        )
    elif planner.add(ConjugateNormal, variables, blocks) and len(blocks) > 1:
        planner.notes |= dict.fromkeys(variables, f"crossed effects are drawn in turn, by {limits.FACTORISING}")


def _is_small_regression(planner: Planner, block: GaussianBlock) -> bool:
    """A dense metric serves a few coefficients as well as a factorisation does, unless they have a scale."""
    others = [variable for variable in planner.free if variable not in block.variables]
    small = bool(block.gaussian.pseudo_observations) and limits.REGRESSION.allows(block.gaussian.leaves.size)
    return small and planner.nuts is not None and not scales_of(block, others)


def slices(planner: Planner) -> None:
    """Vectors that are partly coefficients, with the scalars that are tied to them."""
    structure = planner.structure
    for group in grouping.related_groups(structure, planner.movable):
        block = sliced_block(structure, group)
        if block and not python_calls(block.nodes):
            planner.add(CompiledMetropolis, group, [block])


def remainder(planner: Planner) -> None:
    """A few scalars beside other steps of ours get Metropolis moves, and anything else NUTS."""
    structure, for_nuts = planner.structure, []
    marginal = any(family(rv) is Family.KALMAN_LIKELIHOOD for rv in structure.model.observed_RVs)
    limit = limits.PARAMETERS_WITHOUT_GRADIENT if marginal else limits.PARAMETERS
    beside_others = bool(marginal or planner.compiled_steps)
    for group in grouping.related_groups(structure, planner.movable):
        if beside_others and (obstacle := _obstacle(structure, group, limit)):
            planner.notes |= dict.fromkeys(group, f"not CompiledMetropolis: {obstacle}")
        elif beside_others and planner.add(CompiledMetropolis, group):
            continue
        for_nuts += group
    if for_nuts:
        _take_by_nuts(planner, for_nuts)


def _take_by_nuts(planner: Planner, variables: list[Variable]) -> None:
    """With the steps beside them that move fewer scalars: those gain little, and may be tied to them closely."""
    structure, size = planner.structure, planner.structure.leaves(variables).size
    terms = {term for variable in variables for term in structure.dependants(variable)}
    absorbed = [
        step
        for step in planner.steps
        if all(v.movable and v not in structure.constrained for b in step._bind().blocks for v in b.variables)
        and structure.leaves(v for block in step._bind().blocks for v in block.variables).size < size
        and any(not terms.isdisjoint(structure.dependants(v)) for v in variables_of(step))
    ]
    joined = {*variables, *(variable for step in absorbed for variable in variables_of(step))}
    if planner.add_nuts([variable for variable in structure.variables if variable in joined]):
        planner.steps = [step for step in planner.steps if step not in absorbed]
        planner.notes |= dict.fromkeys(joined - {*variables}, "joined with the larger block that it is tied to")


def _obstacle(structure: Structure, group: Sequence[Variable], limit: limits.Limit) -> str | None:
    """Why NUTS would do better on these than Metropolis moves."""
    leaves = structure.leaves(group)
    if calls := python_calls(structure.density.touching(structure.graph.descendants(leaves)).nodes):
        return f"its density calls {calls[0]}"
    if limit.allows(leaves.size):
        return None
    sizes = np.bincount(independent_labels(structure, group)[leaves.ids])
    if not limit.allows(sizes.max()):
        return f"{sizes.max()} scalars are tied together, over {limit}"
    return None if limits.COMPONENTS.allows(sizes.size) else f"it is over {limits.COMPONENTS}"


def missing_values(planner: Planner) -> None:
    """Unless everything else goes to PyMC, whose NUTS then takes them too."""
    missing = [variable for variable in planner.unassigned if variable in planner.structure.missing]
    if missing and (planner.steps or planner.given or not planner.free):
        planner.add(MissingValues, missing)


def second_round(planner: Planner) -> None:
    """Components trade what they explain only as fast as auxiliaries follow, or a correction allows. So a sweep has
    the steps of such a path twice."""
    steps = list(planner.steps)
    for block in planner.gaussian_blocks if not planner.given else ():
        held_back = block.auxiliaries or (block.gaussian.pseudo_observations and not block.whitened)
        if held_back and grouping.count_states(block) > 1 and not block.gaussian.volatilities:
            for step in (s for s in steps if type(s) in (FFBS, CompiledMetropolis)):
                blocks = step._bind().blocks
                if any(not set(block.variables).isdisjoint(other.variables) for other in blocks):
                    integrate = (
                        {"integrate": [v.rv for v in blocks[0].drawn]} if getattr(step, "_integrate", None) else {}
                    )
                    planner.add(type(step), variables_of(step), blocks, **integrate)


def _looks_censored(structure: Structure, variable: Variable) -> bool:
    """A normal with limits, whose mean or variance the model infers."""
    if family(variable.rv) not in (Family.NORMAL, Family.TRUNCATED_NORMAL):
        return False
    if not variable.bounded and not any(t.source in structure.model.potentials for t in structure.dependants(variable)):
        return False
    others = structure.leaves(v for v in structure.variables if v is not variable)
    return structure.own_terms(variable)[0] in structure.touched(structure.graph.descendants(others))


def _looks_like_a_variance(structure: Structure, variable: Variable) -> bool:
    """A bounded normal or a uniform has been offered to `ConjugateNormal`, whose reason is the more telling."""
    gaussian = (Family.NORMAL, Family.HALF_NORMAL, Family.TRUNCATED_NORMAL, Family.UNIFORM)
    return bool((variable.lower.value == 0).all()) and family(variable.rv) not in gaussian


RULES: list[Rule] = [
    regimes,
    singly(TobitAugmentation, _looks_censored),
    equations,
    loadings,
    coefficients,
    switches,
    singly(ConjugateVariance, _looks_like_a_variance),
    singly(ConjugateCovariance, lambda _, variable: is_covariance(variable)),
    singly(KSCIndicators, lambda _, variable: family(variable.rv) in (Family.CATEGORICAL, Family.BERNOULLI)),
    scales,
    slices,
    remainder,
    second_round,
    interweave,
    missing_values,
]
