"""The rule that moves a Gaussian block's parameters with the block integrated out.

Given its effects, a scale can hardly move: if they are centred, when the data are weak; if not, when they are strong.
With them integrated out, the two spellings are one model.
"""

from collections.abc import Sequence

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.graph.expression import Expr
from pymc_latent.sampling.planning.planner import Planner, variables_of
from pymc_latent.steps.conjugate import ConjugateCovariance, ConjugateVariance
from pymc_latent.steps.metropolis import CompiledMetropolis
from pymc_latent.terms.term import Variable

_MOST_SCALES = 3  # for each entry of a block; with more, the block is a mere parameter of theirs, and joins their NUTS


def entering(nodes: Sequence[Expr], variables: Sequence[Variable]) -> list[Variable]:
    """Those of the variables on which any of the nodes depends."""
    if not variables:
        return []
    graph = variables[0].leaves.graph
    used = np.zeros(len(graph), bool)
    used[graph.ancestors(graph.join(nodes))] = True
    return [variable for variable in variables if used[variable.leaves.ids].any()]


def _priors(block: GaussianBlock) -> list[Expr]:
    return [term.density.nodes for variable in block.drawn for term in block.structure.own_terms(variable)]


def scales_of(block: GaussianBlock, variables: Sequence[Variable]) -> list[Variable]:
    """Those that enter the block's priors, or multiply it."""
    forms = [component.parts.form for component in block.components]
    slopes = [form.coefficient for form in forms] + [
        Expr(block.structure.graph, layout.design) for layout in block.layouts
    ]
    slopes += [part for form in forms for p in form.products for part in (p.weight, p.argument.coefficient)]
    return entering([*_priors(block), *slopes], variables)


def scales(planner: Planner) -> None:
    structure, blocks, free = planner.structure, planner.gaussian_blocks, planner.movable
    groups = grouping.related_groups(structure, free)
    own = [scales_of(block, free) for block in blocks]
    drawn_variances = _latent_variances(planner)
    for block, scaling in zip(blocks, own, strict=True):
        # What is the scale of no block goes with the first that it enters.
        others = [v for v in planner.movable if not any(v in some for some in own)]
        if block.paths:
            _beside_path(planner, block, [variable for variable in scaling if variable in planner.free], groups)
            continue
        tied = [*scaling, *entering([block.gaussian.rows.residual], others)]
        tied += entering(_priors(block), drawn_variances) if structure.leaves(block.drawn).size > 1 else []
        noise = [variable for variable in entering([block.nodes], others) if variable not in tied]
        _beside_coefficients(planner, block, tied, noise, groups)


def _latent_variances(planner: Planner) -> list[Variable]:
    """Those with an exact draw that enter no observation. That draw is made given the effects, so they move too."""
    structure, observed = planner.structure, set(planner.structure.model.observed_RVs)
    steps = [step for step in planner.steps if isinstance(step, ConjugateVariance | ConjugateCovariance)]
    variables = [variable for step in steps for variable in variables_of(step) if variable.movable]
    latent = [v for v in variables if observed.isdisjoint(term.source for term in structure.dependants(v))]
    return [variable for variable in latent if limits.PARAMETERS.allows(variable.size)]


def _fit_metropolis(block: GaussianBlock, variables: Sequence[Variable]) -> bool:
    leaves = block.structure.leaves(variables)
    limit = limits.PARAMETERS_OF_DISCRETE if block.gaussian.pseudo_observations else limits.PARAMETERS
    if limit.allows(leaves.size):
        return True
    sizes = np.bincount(block.labels(variables)[leaves.ids])
    return limit.allows(sizes.max()) and limits.COMPONENTS.allows(int(np.count_nonzero(sizes)))


def _with_relatives(
    planner: Planner, block: GaussianBlock, variables: list[Variable], groups: list[list[Variable]]
) -> list[Variable]:
    """And the free variables that share terms with them, such as the parameters of their priors."""
    related = [v for group in groups if not set(group).isdisjoint(variables) for v in group if v in planner.free]
    return [*variables, *(v for v in related if v not in variables and grouping.can_move_without(block, v))]


def _beside_coefficients(
    planner: Planner, block: GaussianBlock, tied: list[Variable], noise: list[Variable], groups: list[list[Variable]]
) -> None:
    """`tied` enter the block's priors or the means beside it, and `noise` only the variances of its rows."""
    structure = planner.structure
    tied, noise = ([v for v in some if grouping.can_move_without(block, v)] for some in (tied, noise))
    drawn = [variable for variable in block.coefficients if not variable.bounded]
    if not drawn or not (tied or (noise and len(drawn) == len(block.coefficients))):
        return
    if (
        not tied
        and not block.gaussian.pseudo_observations
        and not limits.INTEGRATED.allows(structure.leaves(drawn).size)
    ):
        planner.notes |= dict.fromkeys(noise, f"moved given the coefficients, by {limits.INTEGRATED}")
        return
    integrate = [variable.rv for variable in drawn]
    if tied and not _fit_metropolis(block, tied):
        moved = _with_relatives(planner, block, [*tied, *noise], groups)
        if structure.leaves(moved).size <= _MOST_SCALES * structure.leaves(drawn).size:
            planner.add_nuts(moved, integrate=integrate)
        return
    moved = [*tied, *noise] if _fit_metropolis(block, [*tied, *noise]) else tied
    if moved and planner.add(CompiledMetropolis, moved, integrate=integrate):
        _offer_again(planner, block, [variable for group in groups for variable in group if variable in moved])


def _offer_again(planner: Planner, block: GaussianBlock, moved: list[Variable]) -> None:
    """Moves with a block integrated out are made given its auxiliaries, which hold a scale back. So a later rule moves
    that without them too."""
    held_back = entering([t.rows.variance for t in block.gaussian.terms if t.auxiliary and t.rows], moved)
    planner.unassigned += [variable for variable in held_back if variable not in planner.unassigned]


def _beside_path(planner: Planner, block: GaussianBlock, scaling: list[Variable], groups: list[list[Variable]]) -> None:
    """`FFBS` has taken a few scalars along. Any that an identity holds must follow, and many others go by NUTS."""
    structure, integrate = planner.structure, [variable.rv for variable in block.drawn]
    held = entering([block.nodes], [variable for variable in planner.movable if variable in structure.constrained])
    scaling = [variable for variable in scaling if grouping.can_move_without(block, variable)]
    if not block.gaussian.volatilities:
        _offer_again(
            planner, block, [variable for variable in block.parameters if variable not in structure.constrained]
        )
    if held:
        planner.add(CompiledMetropolis, _with_relatives(planner, block, held, groups), integrate=integrate)
    elif scaling and not block.gaussian.volatilities and not _fit_metropolis(block, scaling):
        planner.add_nuts(_with_relatives(planner, block, scaling, groups), integrate=integrate)
