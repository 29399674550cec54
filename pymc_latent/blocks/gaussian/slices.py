"""Gaussian blocks made of only some entries of a variable, as when one vector holds both slopes and a log-scale."""

from collections.abc import Sequence

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.grouping import may_be_coefficient
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Declined, Variable


def sliced_block(structure: Structure, variables: Sequence[Variable]) -> GaussianBlock | None:
    """Build a Gibbs block that draws some entries of a vector as Gaussian regression coefficients.

    This suits a vector that holds both slopes and a log-scale, for example. The entries that enter only the means of
    Gaussian distributions are drawn jointly. The remaining entries of `variables` are updated first, with the drawn
    ones integrated out. Returns None if no variable splits in this way, or if the block would be too large.
    """
    vectors = [v for v in variables if v.size > 1 and not v.bounded and may_be_coefficient(structure, v)]
    if not vectors or any(variable in structure.constrained for variable in variables):
        return None
    graph, terms = structure.graph, {term for variable in vectors for term in structure.dependants(variable)}
    beyond_means = [term.density.nodes if term.rows is None else term.rows.variance for term in terms]
    beyond_means += [term.auxiliary.frozen for term in terms if term.auxiliary]
    used = graph.ancestors(graph.join(beyond_means))
    coefficients, parameters = [], []
    for variable in variables:
        in_means = ~np.isin(variable.leaves.ids, used) & (variable in vectors)
        if in_means.any() and not in_means.all():
            coefficients.append(variable.part(in_means))
            parameters.append(variable.part(~in_means))
        else:
            parameters.append(variable)
    if not coefficients or not limits.INTEGRATED.allows(structure.leaves(coefficients).size):
        return None
    try:
        block = GaussianBlock(structure, (), coefficients, parameters)
    except Declined:
        return None
    largest = max(component.parameters.leaves.size for component in block.components)
    return block if limits.PARAMETERS.allows(largest) else None
