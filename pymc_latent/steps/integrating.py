"""The base class of collapsed Gibbs steps, which update some variables with others integrated out."""

from collections.abc import Sequence
from typing import Any

from pymc_latent import limits
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.conditionals.conjugate import PRIORS, ConjugateBlock
from pymc_latent.blocks.conditionals.enumeration import (
    Enumerated,
    EnumeratedBlock,
    EnumeratedConjugateBlock,
    EnumeratedGaussianBlock,
)
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.multivariate.equations import as_equations
from pymc_latent.reading.model import Structure, find_model
from pymc_latent.steps.compiled import CompiledStep
from pymc_latent.terms.families import family
from pymc_latent.terms.term import Declined, Variable


class IntegratingStep(CompiledStep):
    """The base class of step methods that can update `vars` with other variables, `integrate`, marginalised out."""

    def __init__(self, vars: Any, model: Any, integrate: Any, rng: Any) -> None:
        self._model = find_model(model)
        self._integrate = self._values(() if integrate is None else integrate)
        if set(self._integrate) & set(self._values(vars)):
            raise ValueError("A variable cannot be both in `vars` and in `integrate`.")
        super().__init__(vars, model, rng=rng)

    def _integrated(self, structure: Structure) -> list[Variable]:
        return self._variables(structure, self._integrate)


def paths_and_others(structure: Structure, variables: Sequence[Variable]) -> tuple[list[Variable], list[Variable]]:
    """Split variables into the Gaussian Markov paths and the rest."""
    paths = [variable for variable in variables if transition_of(structure, variable)]
    return paths, [variable for variable in variables if variable not in paths]


def _are_conjugate(structure: Structure, variables: Sequence[Variable]) -> bool:
    """Return whether variables are to be integrated out as conjugate beta, gamma or Dirichlet ones, not as Gaussian."""
    return all(family(v.rv) in PRIORS and not any(t.rows for t in structure.dependants(v)) for v in variables)


def enumerated_block(structure: Structure, variable: Variable, integrated: Sequence[Variable]) -> Enumerated:
    """Return the Gibbs block that enumerates a discrete variable, with the variables `integrated` integrated out.

    Those must be jointly Gaussian or have conjugate priors. Otherwise `Declined` is raised.
    """
    if not integrated:
        return EnumeratedBlock(structure, variable)
    if _are_conjugate(structure, integrated):
        return EnumeratedConjugateBlock(structure, integrated, [variable])
    return EnumeratedGaussianBlock(structure, variable, *paths_and_others(structure, integrated))


def collapsed_block(
    structure: Structure, integrated: Sequence[Variable], parameters: Sequence[Variable], by_gradient: bool
) -> Block:
    """Return the Gibbs block that updates `parameters` with the variables `integrated` integrated out.

    Those must be jointly Gaussian, have conjugate priors, or be a single discrete variable. Otherwise `Declined` is
    raised. `by_gradient` says that NUTS will move the parameters, so the marginal density must have a gradient.
    """
    if not all(variable.continuous for variable in integrated):
        if len(integrated) > 1:
            raise Declined("a discrete variable can be summed out only on its own")
        return RegimeBlock(structure, integrated[0], parameters)
    if _are_conjugate(structure, integrated):
        return ConjugateBlock(structure, integrated, parameters)
    if by_gradient:  # a path is then integrated out through its banded precision, as any other sparse block is
        return GaussianBlock(structure, (), integrated, parameters, whole=True)
    paths, coefficients = paths_and_others(structure, integrated)
    if not paths and (equations := as_equations(structure, coefficients)):
        is_large = not limits.JOINT.allows(equations.leaves.size)
        if equations.conjugate or (is_large and all(map(equations.can_move, parameters))):
            return equations.with_parameters(parameters)
    return GaussianBlock(structure, paths, coefficients, parameters)
