"""What every recognised block has."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_latent.augmentations.missing import Missing
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import disperse
from pymc_latent.terms.auxiliary import Auxiliary
from pymc_latent.terms.term import Declined, Term, Variable


def not_gaussian(structure: Structure, term: Term) -> Declined:
    if term.source in structure.model.potentials:
        return Declined(f"it also enters the Potential '{term.name}'")
    return Declined(f"it also enters '{term.name}', which is not Gaussian")


def require_movable(
    structure: Structure, variables: Sequence[Variable], constrained: bool = False, transforms: bool = False
) -> None:
    """Refuse what is not a plain continuous variable: unless allowed, one in an identity or with a transform."""
    for variable in variables:
        if not variable.movable or (variable.foreign and not transforms):
            raise Declined(variable.foreign or "it is discrete")
        if variable in structure.missing:
            raise Declined("it stands for missing data, which `MissingValues` draws")
        if variable in structure.constrained and not constrained:
            raise Declined(
                f"'{structure.constrained[variable][0].name}' has singular noise, so it can move only with the path "
                "integrated out, in `FFBS`"
            )


class Block:
    """Variables with a claimed conditional law, given the rest and some private auxiliaries."""

    def __init__(
        self, structure: Structure, variables: Sequence[Variable], auxiliaries: Sequence[Auxiliary] = ()
    ) -> None:
        self.structure, self.variables, self.auxiliaries = structure, list(variables), list(auxiliaries)

    def log_conditional(self, state: State, subset: int) -> float:
        """The conditional log-density, up to a constant, from the very nodes that the kernels read."""
        raise NotImplementedError

    @property
    def drawn(self) -> list[Variable]:
        """The variables that it draws as a block, where another block could integrate them out."""
        return []

    @property
    def transformed(self) -> list[Variable]:
        """The variables that move through PyMC's transform."""
        return []

    def ignored(self) -> list[Missing]:
        """The missing data that the conditional leaves out."""
        return list(self.structure.missing.values())

    @cached_property
    def excess(self) -> Expr:
        """What the model's log-density has beyond the claim."""
        return self.structure.graph.join(auxiliary.excess() for auxiliary in [*self.auxiliaries, *self.ignored()])

    def checked_subsets(self) -> list[list[Variable]]:
        """The sets of variables that the self-check moves together, each with its own claim."""
        return [self.variables]

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        """Move one trial's variables at random, within their support."""
        disperse(state, self.checked_subsets()[subset], rng, size)
