"""The order in which step methods are assigned to a model's variables.

Variables that can be drawn exactly from their full conditionals come first. Their parameters are then given updates
with those variables integrated out. The remaining variables get general-purpose samplers.
"""

from collections.abc import Sequence

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.sampling.planning import exact, multivariate
from pymc_latent.sampling.planning.collapsing import (
    collapse,
    collapse_for_volatilities,
    collapse_switches,
    free_held_parameters,
)
from pymc_latent.sampling.planning.enumeration import enumerate_discrete
from pymc_latent.sampling.planning.general import general_moves
from pymc_latent.sampling.planning.planner import Assignment, Planner
from pymc_latent.steps.ffbs import FFBS
from pymc_latent.steps.metropolis import CompiledMetropolis
from pymc_latent.terms.term import Variable


def plan_moves(planner: Planner, paths: Sequence[Block]) -> tuple[Assignment, ...]:
    """Choose a sampler for every remaining variable, once the Gaussian state paths have theirs.

    `paths` are those paths' Gibbs blocks. The stages run in order of preference, and each takes the variables that
    earlier ones left: exact draws and collapsed updates, and then plain Metropolis or NUTS. Returns all the
    assignments.
    """
    # The parameters of paths and regimes mix so slowly given those that a collapsed move beats their own exact draw.
    collapse(planner, paths)
    free_held_parameters(planner)
    collapse(planner, exact.discrete_states(planner))

    # Beside static blocks, exact draws come first.
    exact.CENSORED.assign(planner)
    static = [
        *multivariate.equations(planner),
        *multivariate.factors_and_loadings(planner),
        *exact.coefficients(planner),
    ]
    collapse_switches(planner)
    for conditional in exact.CONJUGATE:
        conditional.assign(planner)
    collapse(planner, static)
    while pairs := exact.conjugate_pairs(planner):
        collapse(planner, pairs)
    enumerate_discrete(planner)

    general_moves(planner)

    # Further moves that only speed up mixing, and last the draw of missing data.
    _repeat_slow_paths(planner)
    collapse_for_volatilities(planner)
    multivariate.interweave(planner)
    multivariate.sparse_series(planner)
    exact.missing_values(planner)
    return tuple(planner.assignments)


def _repeat_slow_paths(planner: Planner) -> None:
    """Update a latent path and its parameters twice in each sweep, if data augmentation slows their mixing.

    This applies to a path with a state vector of more than one dimension, and without stochastic volatility.
    """
    slow: set[Variable] = set()
    for block in planner.gaussian_blocks:
        is_augmented = block.auxiliaries or (block.gaussian.pseudo_observations and not block.whitened)
        if is_augmented and grouping.count_states(block) > 1 and not block.gaussian.volatilities:
            slow.update(block.variables)
    planner.assignments += [
        entry
        for entry in planner.assignments
        if entry.move in (FFBS, CompiledMetropolis) and any(slow.intersection(b.variables) for b in entry.blocks)
    ]
