"""Sorts a model's paths by how they can be integrated out."""

from collections.abc import Sequence

from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.grouping import related_groups
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.reading.model import Structure
from pymc_latent.results.evidence.lattice import Lattice
from pymc_latent.terms.term import Declined, Term, Variable


def exact_block(
    structure: Structure, paths: Sequence[Variable], coefficients: Sequence[Variable] = ()
) -> GaussianBlock | None:
    """Return the Gaussian block of these variables, or None unless they are exactly jointly Gaussian.

    A block that needs auxiliary variables, pseudo-observations or a sum constraint does not count.
    """
    try:
        block = GaussianBlock(structure, paths, coefficients)
    except Declined:
        return None
    rows = block.gaussian
    return None if block.auxiliaries or rows.volatilities or rows.pseudo_observations or rows.summing else block


class Paths:
    """A model's latent paths, sorted by how they can be integrated out.

    `terms` and `variables` are the model's, less the variables that nothing observed depends on. Of the paths among
    them, `gaussian` suit the Kalman filter, `lattices` integrate others by quadrature, and `declined` has the rest,
    each with the reason.
    """

    def __init__(self, structure: Structure) -> None:
        self.terms: list[Term] = list(structure.terms)
        self.variables: list[Variable] = []
        for variable in reversed(structure.variables):
            own = structure.own_terms(variable)
            if any(term in self.terms and term not in own for term in structure.dependants(variable)):
                self.variables.insert(0, variable)
            else:
                self.terms = [term for term in self.terms if term not in own]
        self.structure = structure = structure.restricted(self.terms)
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
