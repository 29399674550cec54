"""NUTS inside the compiled sweep."""

import numbers
from collections.abc import Sequence
from typing import Any

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.conditionals.conjugate import ConjugateBlock
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.parameters import ParameterBlock
from pymc_latent.kernels.moves.nuts import STATS
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import quoted
from pymc_latent.steps.gibbs import update_conjugate
from pymc_latent.steps.integrating import IntegratingStep, collapsed_block
from pymc_latent.sweep.discrete.regimes import update_regimes
from pymc_latent.sweep.gaussian import update_by_gradient
from pymc_latent.sweep.program import Update
from pymc_latent.sweep.targets import Target
from pymc_latent.sweep.trajectories import Tuning, follow_gradient
from pymc_latent.terms.term import Variable

_DEEPEST = 30


def checked_tuning(target_accept: float = 0.8, max_treedepth: int = 10) -> Tuning:
    if not isinstance(target_accept, numbers.Real) or not 0 < target_accept < 1:
        raise ValueError(f"`target_accept` must be a number between 0 and 1, not {target_accept!r}.")
    if not isinstance(max_treedepth, numbers.Integral) or not 1 <= max_treedepth <= _DEEPEST:
        raise ValueError(f"`max_treedepth` must be a whole number from 1 to {_DEEPEST}, not {max_treedepth!r}.")
    return Tuning(float(target_accept), int(max_treedepth))


class CompiledNUTS(IntegratingStep):
    """Move continuous variables jointly by the No-U-Turn sampler, inside the compiled sweep.

    Tuning fits the step size, and a mass matrix that is dense in few dimensions and otherwise diagonal plus low rank.
    The stats are those of `pm.NUTS`.

    Parameters
    ----------
    target_accept : float
        The mean acceptance rate that the step size is tuned to. A higher one takes smaller steps.
    max_treedepth : int
        A trajectory has fewer than two to this power steps.
    integrate : list of variables, optional
        Gaussian effects, coefficients or paths, or conjugate beta, gamma or Dirichlet variables, to integrate out, or
        one discrete variable to sum out. They are redrawn afterwards, and still need a step of their own. A path must
        have noise in every state, and must not be a log-variance.
    """

    name = "compiled_nuts"
    _stats = STATS

    def __init__(
        self,
        vars: Any,
        model: Any = None,
        target_accept: float = 0.8,
        max_treedepth: int = 10,
        integrate: Any = None,
        *,
        rng: Any = None,
    ) -> None:
        self._tuning = checked_tuning(target_accept, max_treedepth)
        super().__init__(vars, model, integrate, rng)

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        if not self._integrate:
            return [ParameterBlock(structure, variables, whole=True)]
        return [collapsed_block(structure, self._integrated(structure), variables, by_gradient=True)]

    def _emit(self, block: ConjugateBlock | GaussianBlock | ParameterBlock | RegimeBlock) -> Update:
        if isinstance(block, ConjugateBlock):
            return update_conjugate(block, self._tuning)
        if isinstance(block, RegimeBlock):
            return update_regimes(block, self._tuning, reversible=self._tuning.reversible)
        if isinstance(block, GaussianBlock):
            return update_by_gradient(block, self._tuning)
        structure, (parameters,) = block.structure, block.components
        update = follow_gradient(Target(block.totals[0]), parameters, structure, self._tuning)
        # As in PyMC, `lp` includes the terms that these variables do not enter.
        rest = structure.density.apart_from(structure.graph.descendants(parameters.leaves))
        return Update(update.actions, update.stats | {"lp": update.stats["lp"] + rest.total()})

    def _reason(self, block: Any, variable: Variable) -> str:
        if block.drawn:
            how = "summed" if isinstance(block, RegimeBlock) else "integrated"
            return f"NUTS in the compiled sweep, with {quoted(block.drawn)} {how} out"
        return "NUTS in the compiled sweep"
