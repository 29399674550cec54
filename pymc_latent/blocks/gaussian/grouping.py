"""Decides which jointly Gaussian latent paths and regression coefficients to draw together in one Gibbs block."""

from collections.abc import Sequence

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import GaussianRows
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Declined, Term, Variable

Notes = dict[Variable, str]  # for `explain`: what a size limit has decided about a variable


def attempt(
    structure: Structure, paths: Sequence[Variable], coefficients: Sequence[Variable] = ()
) -> GaussianBlock | None:
    """Return the Gaussian block of these variables, or None if they are not jointly Gaussian."""
    try:
        return GaussianBlock(structure, paths, coefficients)
    except Declined:
        return None


def count_states(block: GaussianBlock) -> int:
    """Return the largest state dimension among a block's Kalman filters."""
    return max((layout.states.shape[1] for layout in block.layouts), default=0)


def _shares(structure: Structure, variable: Variable, terms: Sequence[Term]) -> bool:
    return not set(terms).isdisjoint(structure.dependants(variable))


def may_be_coefficient(structure: Structure, variable: Variable) -> bool:
    """Return whether a variable's prior is Gaussian, as it must be for a conjugate draw as a regression coefficient.

    The prior may also be a truncated normal, or be normal given an auxiliary variable such as a latent scale. The
    likelihood is not examined.
    """
    terms = structure.own_terms(variable)
    return variable.continuous and all(t.rows is not None or t.bounded is not None for t in terms)


def related_groups(structure: Structure, variables: Sequence[Variable]) -> list[list[Variable]]:
    """Split variables into groups, so that no log-density term depends on variables of two groups."""
    groups: list[tuple[set[Term], list[Variable]]] = []
    for variable in variables:
        terms = set(structure.dependants(variable))
        tied = [group for group in groups if terms & group[0]]
        merged = (
            terms.union(*(group[0] for group in tied)),
            [*(v for group in tied for v in group[1]), variable],
        )
        groups = [*(group for group in groups if not terms & group[0]), merged]
    return [group[1] for group in groups]


def merge_paths(structure: Structure, alone: Sequence[GaussianBlock], notes: Notes) -> list[GaussianBlock]:
    """Merge the Gibbs blocks of state paths that share a log-density term, so that they are drawn jointly.

    An example is a trend and a seasonal in one mean. `alone` has one block for each path. Two blocks stay separate if
    they are not jointly Gaussian, or if their joint Kalman filter would have too many states. In the latter case
    `notes` gets a remark for `explain`.
    """
    blocks: list[GaussianBlock] = []
    for block in alone:
        for other in [b for b in blocks if not set(b.gaussian.terms).isdisjoint(block.gaussian.terms)]:
            if (joint := attempt(structure, [*other.paths, *block.paths])) is None:
                continue
            if limits.MERGED_STATES.allows(count_states(joint)) or count_states(joint) <= 2 * (
                count_states(block) + count_states(other)
            ):
                blocks.remove(other)
                block = joint
            else:
                notes |= dict.fromkeys(joint.paths, f"drawn apart from a path beside it, by {limits.MERGED_STATES}")
        blocks.append(block)
    return blocks


def count_components(block: GaussianBlock, parameters: Sequence[Variable] = ()) -> int:
    """Count the conditionally independent groups of state paths in a Gaussian Gibbs block.

    If the block has no paths, its groups of regression coefficients are counted instead. Each group can be accepted or
    rejected in a Metropolis test of its own.

    `parameters` are further variables to be updated jointly with the block. Groups that share one of them count as a
    single group. So if passing a parameter lowers the count, a joint update with it would merge Metropolis tests that
    could otherwise be separate.
    """
    return np.unique(block.labels(parameters)[block.structure.leaves(block.paths or block.coefficients).ids]).size


def add_coefficients(block: GaussianBlock, candidates: Sequence[Variable], notes: Notes) -> GaussianBlock:
    """Add regression coefficients to a Gibbs block of state paths, so that both are drawn jointly.

    A variable among `candidates` is added if it shares a log-density term with the block and is jointly Gaussian with
    it. It is left out if the Kalman filter would get too many regressors, or if it would tie many log-variance paths
    together, which could then no longer be accepted or rejected one by one. `notes` records those two cases for
    `explain`.
    """
    structure = block.structure
    pending = [v for v in candidates if not v.bounded and may_be_coefficient(structure, v)]
    apart = len(block.components)
    while related := [v for v in pending if _shares(structure, v, block.gaussian.terms)]:
        pending = [v for v in pending if v not in related]
        for added in [related, *([v] for v in related if len(related) > 1)]:
            if (larger := attempt(structure, block.paths, [*block.coefficients, *added])) is None:
                continue
            if not limits.COLUMNS.allows(max((layout.coefficients.size for layout in larger.layouts), default=0)):
                notes |= dict.fromkeys(added, f"drawn apart from the path, by {limits.COLUMNS}")
            elif not limits.TIED_SERIES.allows(apart / len(larger.components)):
                notes |= dict.fromkeys(added, f"drawn apart from the paths, by {limits.TIED_SERIES}")
            else:
                block = larger
                for variable in added:
                    notes.pop(variable, None)
                if added is related:
                    break
    return block


def why_not_gaussian(structure: Structure, variable: Variable) -> str | None:
    """Return why a variable is not Gaussian given all the others, or None if it is."""
    try:
        GaussianRows(structure, (), [variable])
    except Declined as reason:
        return str(reason)
    return None
