"""The base class of all Gibbs blocks, and common checks that a block is able to update a variable."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import disperse
from pymc_latent.terms.auxiliary import Auxiliary, Missing
from pymc_latent.terms.term import Declined, Term, Variable


def not_gaussian(structure: Structure, term: Term) -> Declined:
    """Return an exception which explains that a variable's full conditional is not Gaussian because of `term`.

    `term` is a factor of the model's joint density, from a distribution or a `pm.Potential`, that depends on the
    variable. The exception is a `Declined`, which signals that a sampler does not apply, and its message names that
    factor.
    """
    if term.source in structure.model.potentials:
        return Declined(f"it also enters the Potential '{term.name}'")
    return Declined(f"it also enters '{term.name}', which is not Gaussian")


def require_movable(
    structure: Structure, variables: Sequence[Variable], constrained: bool = False, transforms: bool = False
) -> None:
    """Raise `Declined` unless every variable is continuous, is not missing data, and has no constraint but bounds.

    These are the variables that a sampler may set to any value between their bounds. `constrained` also allows
    variables that enter a deterministic constraint, such as a state equation with no noise. `transforms` also allows
    those that must be updated through an unconstraining transform, such as a simplex.
    """
    for variable in variables:
        if not variable.movable or (variable.foreign and not transforms):
            raise Declined(variable.foreign or "it is discrete")
        if variable in structure.missing:
            raise Declined("it is missing data, which `MissingValues` draws")
        if variable in structure.constrained and not constrained:
            raise Declined(
                f"'{structure.constrained[variable][0].name}' has singular noise, so it can move only with the path "
                "integrated out, in `FFBS`"
            )


class Block:
    """A group of variables that one Gibbs step updates, with their conditional log-density given the rest.

    The step also conditions on `auxiliaries`, such as latent scales. A subclass's constructor raises `Declined` if the
    model lacks the structure that it needs. The methods let the self-check compare the conditional with PyMC's density.
    """

    def __init__(
        self, structure: Structure, variables: Sequence[Variable], auxiliaries: Sequence[Auxiliary] = ()
    ) -> None:
        self.structure, self.variables, self.auxiliaries = structure, list(variables), list(auxiliaries)
        self.drawn: list[Variable] = []  # those that it draws jointly, which another update could integrate out

    def log_conditional(self, state: State, subset: int) -> float:
        """Return the full conditional log-density of a Gibbs block's variables at `state`, up to a constant.

        It serves to check the block against PyMC before sampling. It is computed from the same expressions that the
        compiled sampler uses, so the check tests what will be sampled.

        A block may update its variables in several parts, such as coefficients and then parameters, each with its own
        conditional. `subset` is the number of the part that is wanted, in the list `checked_subsets()`.
        """
        raise NotImplementedError

    @property
    def transformed(self) -> list[Variable]:
        """Return the block's variables that are updated through PyMC's unconstraining transform."""
        return [variable for variable in self.variables if variable.transform]

    def ignored(self) -> list[Missing]:
        """Return the missing data that are integrated out of this block's conditional."""
        return list(self.structure.missing.values())

    @cached_property
    def excess(self) -> Expr:
        """Return the correction that makes a Gibbs block's conditional log-density comparable with PyMC's.

        The block's `log_conditional` conditions on auxiliary variables that PyMC's model does not have, and integrates
        out missing data that PyMC's model does have. The check that runs before sampling adds the returned log-density
        terms to `log_conditional`, and then compares the sum with PyMC's log-density.
        """
        return self.structure.graph.join(auxiliary.excess() for auxiliary in [*self.auxiliaries, *self.ignored()])

    def checked_subsets(self) -> list[list[Variable]]:
        """Return the sets of variables whose conditional log-densities are checked against PyMC's before sampling.

        The check moves the variables of one set at random, and holds all the others fixed.
        """
        return [self.variables]

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        """Randomly move some of a Gibbs block's variables, to get a point at which to test its full conditional.

        The test compares the conditional with PyMC's log-density, for each group of variables in `checked_subsets()`.
        `subset` is the index of the group to move. Its values in `state` change by steps of about `size`, and stay
        within their support.
        """
        disperse(state, self.checked_subsets()[subset], rng, size)
