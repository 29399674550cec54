"""Decides which variables form one Gaussian block."""

from collections.abc import Sequence

from pymc_latent import limits
from pymc_latent.blocks.gaussian.block import GaussianBlock, GaussianRows
from pymc_latent.graph.evaluate import calls_python
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Declined, Term, Variable


def _attempt(structure: Structure, *roles: Sequence[Variable]) -> GaussianBlock | None:
    try:
        return GaussianBlock(structure, *roles)
    except Declined:
        return None


def _states(block: GaussianBlock) -> int:
    return max(layout.states.shape[1] for layout in block.layouts)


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


def merge_coefficients(structure: Structure, variables: Sequence[Variable]) -> list[GaussianBlock]:
    """Put variables that are each Gaussian alone into as few blocks as will do."""
    blocks = []
    for group in related_groups(structure, variables):
        if whole := _attempt(structure, (), group):
            blocks.append(whole)
            continue
        parts: list[GaussianBlock] = []
        for variable in group:
            for k, part in enumerate(parts):
                if larger := _attempt(structure, (), [*part.coefficients, variable]):
                    parts[k] = larger
                    break
            else:
                parts.append(GaussianBlock(structure, (), [variable]))
        blocks += parts
    return blocks


def merge_paths(structure: Structure, alone: Sequence[GaussianBlock]) -> list[GaussianBlock]:
    """Join paths that share a term, unless a common path would tie a whole panel into one state."""
    blocks: list[GaussianBlock] = []
    for block in alone:
        for other in [b for b in blocks if not set(b.gaussian.terms).isdisjoint(block.gaussian.terms)]:
            joint = _attempt(structure, [*other.paths, *block.paths])
            if joint and _states(joint) <= max(limits.MERGED_STATES.most, 2 * (_states(block) + _states(other))):
                blocks.remove(other)
                block = joint
        blocks.append(block)
    return blocks


def add_coefficients(block: GaussianBlock, candidates: Sequence[Variable]) -> GaussianBlock:
    """Add the candidates that share a term with a path block and are jointly Gaussian with it."""
    structure = block.structure
    pending = [v for v in candidates if not v.bounded and may_be_coefficient(structure, v)]
    while related := [v for v in pending if _shares(structure, v, block.gaussian.terms)]:
        pending = [v for v in pending if v not in related]
        for added in [related, *([v] for v in related if len(related) > 1)]:
            larger = _attempt(structure, block.paths, [*block.coefficients, *added])
            if larger and max(layout.coefficients.size for layout in larger.layouts) <= limits.COLUMNS.most:
                block = larger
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


def choose_parameters(block: GaussianBlock, candidates: Sequence[Variable]) -> list[Variable]:
    """Those that should move with the block integrated out, as far as one Metropolis update can take them.

    What an identity holds in place must; then come the parameters of the block's own prior, which are tied
    most closely to it, and then the others. Loadings and longer vectors with an exact draw keep that.
    """
    structure, graph = block.structure, block.structure.graph
    own = [term for v in block.variables for term in structure.own_terms(v)]
    ranked = []
    for variable in candidates:
        moving = graph.descendants(variable.leaves)
        if variable.foreign or not variable.continuous or not moving[block.nodes.ids].any():
            continue
        if variable in structure.constrained:
            ranked.append((0, variable))
        elif variable.size <= limits.PARAMETERS.most and not any(
            moving[f.ids].any() for f in block.gaussian.frozen.values()
        ):
            density = structure.density.touching(moving).nodes
            in_prior = _shares(structure, variable, own)
            keeps_exact_draw = (variable.size > limits.LAGS.most or not in_prior) and refusal(
                structure, variable
            ) is None
            if not keeps_exact_draw and not calls_python(density[moving[density.ids]]):
                ranked.append((1 if in_prior else 2, variable))
    chosen: list[Variable] = []
    for rank, variable in sorted(ranked, key=lambda pair: pair[0]):
        if rank == 0 or sum(v.size for v in chosen) + variable.size <= limits.PARAMETERS.most:
            chosen.append(variable)
    return chosen
