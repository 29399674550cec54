"""Joint draws of discrete variables: regimes, and the switches of a spike-and-slab prior."""

from collections.abc import Sequence
from typing import Any

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.shrinkage.selection import SelectionBlock
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import CompiledStep, each, quoted
from pymc_latent.steps.conjugate import given_auxiliaries
from pymc_latent.steps.integrating import IntegratingStep, paths_and_others
from pymc_latent.sweep.discrete.regimes import update_regimes
from pymc_latent.sweep.gaussian import update_switches
from pymc_latent.sweep.program import Update
from pymc_latent.terms.term import Variable


class DiscreteFFBS(CompiledStep):
    """Draw all the states of a `MarkovChain` at once, under any density of the observations.

    An observation may depend on the present regime and on a few before it. To move the parameters with the chain
    summed out, give it to `CompiledNUTS` or `CompiledMetropolis` as `integrate`.
    """

    name = "discrete_ffbs"
    _usage = "It takes a latent `pml.MarkovChain`. A Gaussian path goes to `pml.FFBS`."

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        return each(RegimeBlock, structure, variables)

    def _emit(self, block: RegimeBlock) -> Update:
        return update_regimes(block)

    def _reason(self, block: RegimeBlock, variable: Variable) -> str:
        return "its states are drawn jointly" + (
            f", with {block.memory} lags in the filter" if block.memory > 1 else ""
        )


class SpikeAndSlab(IntegratingStep):
    """Draw the inclusion indicators of a spike-and-slab prior one by one, with the coefficients integrated out.

    `vars` is the Bernoulli variable `gamma` of a model whose regression coefficients are `gamma * beta`.

    Parameters
    ----------
    integrate : list of variables
        `beta`, and any coefficients and paths that are jointly Gaussian with it. They are redrawn afterwards, and
        still need a step of their own.
    """

    name = "spike_and_slab"
    _usage = "Write the coefficients as `gamma * beta`, with a Bernoulli `gamma`, and pass `[gamma], integrate=[beta]`."

    def __init__(self, vars: Any, model: Any = None, *, integrate: Any, rng: Any = None) -> None:
        super().__init__(vars, model, integrate, rng)

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        paths, coefficients = paths_and_others(structure, self._integrated(structure))
        return each(lambda _, switch: SelectionBlock(structure, switch, paths, coefficients), structure, variables)

    def _emit(self, block: SelectionBlock) -> Update:
        return update_switches(block)

    def _reason(self, block: SelectionBlock, variable: Variable) -> str:
        return f"its switches are drawn with {quoted(block.drawn)} integrated out{given_auxiliaries(block)}"
