"""Classifies a model's latent time series by whether a Kalman filter or a grid filter can integrate them out."""

from collections.abc import Sequence

from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.grouping import related_groups
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.reading.model import Structure
from pymc_latent.results.evidence.lattice import Lattice
from pymc_latent.terms.term import Declined, Variable


def exact_block(
    structure: Structure, paths: Sequence[Variable], coefficients: Sequence[Variable] = ()
) -> GaussianBlock | None:
    """Return the joint Gaussian conditional of `paths` and `coefficients`, or None if it is not exactly Gaussian.

    Only an exactly Gaussian one can be integrated out in closed form. The result is also None if the conditional needs
    auxiliary variables, a Gaussian approximation to the likelihood, or a constraint on the coefficients' sum.
    """
    try:
        block = GaussianBlock(structure, paths, coefficients)
    except Declined:
        return None
    rows = block.gaussian
    return None if block.auxiliaries or rows.volatilities or rows.pseudo_observations or rows.summing else block


def observed_part(structure: Structure) -> tuple[Structure, list[Variable]]:
    """Return a model without the variables on which nothing observed depends, and the variables that remain."""
    terms, variables = list(structure.terms), list[Variable]()
    for variable in reversed(structure.variables):
        own = structure.own_terms(variable)
        if any(term in terms and term not in own for term in structure.dependants(variable)):
            variables.insert(0, variable)
        else:
            terms = [term for term in terms if term not in own]
    return structure.restricted(terms), variables


class Paths:
    """A model's latent paths, classified by how they can be integrated out.

    `gaussian` lists the paths that the Kalman filter integrates out. `lattices` holds quadrature filters for scalar
    paths with non-Gaussian observations. `declined` maps each remaining path to the reason why neither method applies.

    `variables` and `terms` are the model's free variables and log-density terms. They omit any variable on which
    nothing observed depends, and its prior, which integrates to one.
    """

    def __init__(self, structure: Structure) -> None:
        structure, self.variables = observed_part(structure)
        self.structure, self.terms = structure, structure.terms
        self.gaussian: list[Variable] = []
        self.lattices: list[Lattice] = []
        self.declined: dict[Variable, str] = {}
        for group in related_groups(structure, [v for v in self.variables if transition_of(structure, v)]):
            if exact_block(structure, group):
                self.gaussian += group
                continue
            touched = structure.touched(structure.graph.descendants(structure.leaves(group)))
            try:
                self.lattices.append(Lattice(structure, group, touched))
            except Declined as reason:
                self.declined |= dict.fromkeys(group, str(reason))

    @property
    def integrated(self) -> list[Variable]:
        return [*self.gaussian, *(path for lattice in self.lattices for path in lattice.paths)]
