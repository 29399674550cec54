"""Discrete parameters, such as switch points, lags and indices, which are drawn by enumerating their values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.truncated import TruncatedRV

from pymc_latent import limits
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.conditionals.conjugate import ConjugateBlock
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.evaluate import State, python_calls
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import maximum, minimum
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.expression.operations import FLOOR
from pymc_latent.reading.model import Structure
from pymc_latent.terms.families import family_name
from pymc_latent.terms.term import Declined, Variable

# The least and the greatest value of each distribution, as a function of its parameters.
_SUPPORTS: dict[type, Callable[..., tuple[Any, Any]]] = {
    pm.DiscreteUniform.rv_type: lambda lower, upper: (lower, upper),
    pm.Categorical.rv_type: lambda p: (0, p.shape[-1] - 1),
    pm.Bernoulli.rv_type: lambda p: (0, 1),
    pm.Binomial.rv_type: lambda n, p: (0, n),
    pm.BetaBinomial.rv_type: lambda n, alpha, beta: (0, n),
    pm.HyperGeometric.rv_type: lambda good, bad, n: (0, n),
    pm.Poisson.rv_type: lambda mu: (0, np.inf),
    pm.NegativeBinomial.rv_type: lambda n, p: (0, np.inf),
    pm.Geometric.rv_type: lambda p: (1, np.inf),
}
_LARGEST_PERTURBATION = 20  # of a value, in the self-check


def _support(translator: Translator, dist: Any) -> tuple[Expr, Expr]:
    """Return bounds on a discrete distribution's values, or raise `Declined` if it is of no known family."""
    node = dist.owner
    if type(node.op) is TruncatedRV:
        *inputs, lower, upper = node.inputs
        least, greatest = _support(translator, node.op.base_rv_op.make_node(*inputs).default_output())
        return maximum(least, translator.expr(lower)), minimum(greatest, translator.expr(upper))
    if (ends := _SUPPORTS.get(type(node.op))) is None:
        raise Declined(f"the values of a {family_name(dist)} variable cannot be listed")
    least, greatest = ends(*map(translator.expr, node.op.dist_params(node)))
    return translator.graph(least), translator.graph(greatest)


def _whole_numbers(structure: Structure, variable: Variable, integrated: Sequence[Variable] = ()) -> Parameters:
    """Return a discrete variable's entries with their least and greatest values, which may be expressions.

    Raises `Declined` unless it can be enumerated, with the variables `integrated` integrated out.
    """
    graph, shape = structure.graph, variable.leaves.shape
    lower, upper = (end.broadcast(shape).ravel() for end in _support(structure.translator, variable.rv))
    if structure.model.rvs_to_transforms[variable.rv] is not None:
        raise Declined("it has a transform")
    if not limits.ENUMERATED.allows(variable.size):
        raise Declined(f"it is over {limits.ENUMERATED}")
    if variable in structure.constrained:
        raise Declined(f"'{structure.constrained[variable][0].name}' has singular noise that depends on it")
    if graph.descendants(structure.leaves(integrated))[np.r_[lower.ids, upper.ids]].any():
        raise Declined("its bounds depend on what would be integrated out")
    moving = graph.descendants(variable.leaves)
    if calls := python_calls(structure.density.touching(moving).nodes):
        raise Declined(f"its density calls {calls[0]}")
    return Parameters(variable.leaves.ravel(), -(-lower).apply(FLOOR), upper.apply(FLOOR), [])


def _perturb(state: State, numbers: Parameters, rng: np.random.Generator, size: float) -> None:
    """Move whole numbers at random, within their bounds. A small `size` leaves them where they are."""
    reach = int(size * _LARGEST_PERTURBATION)
    present, lower, upper = state[numbers.leaves], state.evaluate(numbers.lower), state.evaluate(numbers.upper)
    least, greatest = np.maximum(lower, present - reach), np.minimum(upper, present + reach)
    # Another value than the present one, if there is any, or else the check would compare a point with itself.
    other = least + np.floor(rng.random(present.size) * (greatest - least))
    state[numbers.leaves] = np.where(least < greatest, other + (other >= present), present)


class EnumeratedBlock(Block):
    """A discrete variable whose entries are enumerated in turn. `totals` has each entry's conditional log-density."""

    def __init__(self, structure: Structure, variable: Variable) -> None:
        graph, self.moved = structure.graph, _whole_numbers(structure, variable)
        entries = (self.moved.leaves[k] for k in range(variable.size))
        self.totals = graph.join(structure.density.touching(graph.descendants(entry)).total() for entry in entries)
        super().__init__(structure, [variable])

    def checked_subsets(self) -> list[list[Variable]]:
        return [self.variables] * self.totals.size

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        _perturb(state, self.moved[np.arange(self.totals.size) == subset], rng, size)

    def log_conditional(self, state: State, subset: int) -> float:
        return float(state.evaluate(self.totals[subset]))


class EnumeratedGaussianBlock(GaussianBlock):
    """A discrete variable that is enumerated with Gaussian paths and coefficients integrated out.

    Each entry is drawn with only its own conditionally independent component of the block.
    """

    def __init__(
        self, structure: Structure, variable: Variable, paths: Sequence[Variable], coefficients: Sequence[Variable]
    ) -> None:
        self.moved = _whole_numbers(structure, variable, [*paths, *coefficients])
        super().__init__(structure, paths, coefficients, [variable])
        if approximate := self.gaussian.pseudo_observations or self.gaussian.volatilities:
            raise Declined(f"what it would integrate out enters '{approximate[0].name}', and is not Gaussian there")

    def _moved(self, structure: Structure) -> Parameters:
        return self.moved

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        if subset:
            _perturb(state, self.moved, rng, size)
        super().perturb(state, subset, rng, size)


class EnumeratedConjugateBlock(ConjugateBlock):
    """A discrete variable that is enumerated with conjugate beta, gamma or Dirichlet variables integrated out."""

    def _moved(self, structure: Structure) -> Parameters:
        (variable,) = self.parameters
        return _whole_numbers(structure, variable, self.drawn)

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        _perturb(state, self.moved, rng, size)
        super().perturb(state, subset, rng, size)


Enumerated = EnumeratedBlock | EnumeratedGaussianBlock | EnumeratedConjugateBlock
