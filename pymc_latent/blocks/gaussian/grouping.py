"""Decides which variables form one Gaussian block."""

from collections.abc import Sequence

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import GaussianRows
from pymc_latent.graph.evaluate import python_calls
from pymc_latent.graph.indices import Ids
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import is_covariance
from pymc_latent.terms.term import Declined, Term, Variable

Notes = dict[Variable, str]  # what a limit has decided about a variable


def attempt(
    structure: Structure, paths: Sequence[Variable], coefficients: Sequence[Variable] = ()
) -> GaussianBlock | None:
    try:
        return GaussianBlock(structure, paths, coefficients)
    except Declined:
        return None


def count_states(block: GaussianBlock) -> int:
    return max((layout.states.shape[1] for layout in block.layouts), default=0)


def _shares(structure: Structure, variable: Variable, terms: Sequence[Term]) -> bool:
    return not set(terms).isdisjoint(structure.dependants(variable))


def may_be_coefficient(structure: Structure, variable: Variable) -> bool:
    """A quick test that its own prior is Gaussian."""
    terms = structure.own_terms(variable)
    return variable.continuous and all(t.rows is not None or t.bounded is not None for t in terms)


def related_groups(structure: Structure, variables: Sequence[Variable]) -> list[list[Variable]]:
    """Split variables into groups that share no term."""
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
    """Join paths that share a term, unless a common path would tie a whole panel into one state."""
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


def _count(block: GaussianBlock, label: Ids) -> int:
    """The number of components among the block's paths, or among its coefficients if it has none."""
    return np.unique(label[block.structure.leaves(block.paths or block.coefficients).ids]).size


def add_coefficients(block: GaussianBlock, candidates: Sequence[Variable], notes: Notes) -> GaussianBlock:
    """Add the candidates that share a term with a path block and are jointly Gaussian with it.

    One that would tie many log-variance paths together is left out, so that each keeps its own acceptance.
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


def refusal(structure: Structure, variable: Variable) -> str | None:
    """Why a variable is not Gaussian given the rest, or None if it is."""
    try:
        GaussianRows(structure, (), [variable])
    except Declined as reason:
        return str(reason)
    return None


def choose_parameters(block: GaussianBlock, candidates: Sequence[Variable], notes: Notes) -> list[Variable]:
    """Those that should move with the block integrated out, as far as a Metropolis update of each component can.

    What an identity holds in place must. Then come those that leave the components apart; and among equals, the
    parameters of the block's own prior, which are tied most closely to it.
    """
    structure, graph = block.structure, block.structure.graph
    own = [term for v in block.variables for term in structure.own_terms(v)]
    inputs = np.zeros(len(graph), bool)
    inputs[graph.ancestors(block.nodes)] = True
    candidates = [v for v in candidates if v.movable and inputs[v.leaves.ids].any()]
    apart = _count(block, block.labels()) if candidates else 1

    def largest(variables: Sequence[Variable]) -> int:
        """The most of their scalars that fall in one component."""
        leaves = structure.leaves(variables)
        return leaves.size if apart == 1 else int(np.bincount(block.labels(variables)[leaves.ids]).max())

    chosen = [variable for variable in candidates if variable in structure.constrained]
    ranked = []
    for variable in (v for v in candidates if v not in chosen):
        in_prior, size = _shares(structure, variable, own), largest([variable])
        if _may_move(block, variable, size, in_prior, notes):
            ties = apart > 1 and _count(block, block.labels([variable])) < apart
            ranked.append((ties, not in_prior, variable))
    limit = limits.PARAMETERS_OF_STATES if count_states(block) > 1 or len(block.paths) > 1 else limits.PARAMETERS
    for *_, variable in sorted(ranked, key=lambda entry: entry[:2]):
        if is_covariance(variable) and not limits.PARAMETERS.allows(variable.size):  # it has an exact draw
            continue
        if limit.allows(largest([*chosen, variable])):
            chosen.append(variable)
        else:
            notes.setdefault(variable, f"moved given {_names(block)}, by {limit}")
    return chosen


def _may_move(block: GaussianBlock, variable: Variable, size: int, in_prior: bool, notes: Notes) -> bool:
    """Longer vectors with an exact draw keep that."""
    if not limits.LAGS.allows(size) and refusal(block.structure, variable) is None:
        if in_prior:
            notes[variable] = f"drawn given {_names(block)}, by {limits.LAGS}"
        return False
    return can_move_without(block, variable)


def can_move_without(block: GaussianBlock, variable: Variable) -> bool:
    """The block's auxiliaries must not depend on it, and its moves must not call Python."""
    structure, moving = block.structure, block.structure.graph.descendants(variable.leaves)
    if any(moving[frozen.ids].any() for frozen in block.gaussian.frozen.values()):
        return False
    density = structure.density.touching(moving).nodes
    return not python_calls(density[moving[density.ids]])


def _names(block: GaussianBlock) -> str:
    return ", ".join(f"'{variable.name}'" for variable in block.variables)
