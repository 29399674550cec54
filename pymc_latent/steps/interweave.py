"""The interweaving step, which moves latent factors and their loadings together to speed up mixing."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.multivariate.factors import find_factors
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import CompiledStep, quoted
from pymc_latent.sweep.multivariate import update_orbits
from pymc_latent.sweep.program import Update
from pymc_latent.terms.term import Declined, Variable

_PATIENCE = 50  # sweeps


class Interweave(CompiledStep):
    """Rescale, shear and negate latent factors, and change their loadings so that the fitted values stay the same.

    `vars` are the factors and the variables that move with them: the loadings, the factors' log-variances, and their
    coefficients in each other's equations. These moves only speed up mixing, so each variable needs another step too.
    `sample` and `assign_steps` see to that, but `pm.sample` does not.
    """

    name = "interweave"
    suffices = False
    _left: dict[str, Any] | None = None  # after the last call, the values that no other step has yet changed
    _calls = 0

    def start_chain(self, tune: int, draws: int) -> None:
        super().start_chain(tune, draws)
        self._left, self._calls = None, 0

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        names = [value.name for value in self.vars]
        idle = names if self._left is None else [k for k, left in self._left.items() if np.array_equal(point[k], left)]
        self._calls += 1
        if idle and self._calls == _PATIENCE:
            warnings.warn(
                f"No step but Interweave has moved '{idle[0]}', and its moves alone do not reach the posterior. "
                "Complete the steps with `pml.assign_steps(step=...)`.",
                stacklevel=2,
            )
        point, stats = super().step(point)
        self._left = {name: point[name] for name in idle}
        return point, stats

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        factors = next((found for variable in variables if (found := find_factors(structure, variable))), None)
        if factors is None:
            raise Declined("none of them is a factor that several loadings multiply")
        block = OrbitBlock(structure, factors)
        if set(block.variables) != set(variables):
            raise Declined(f"the variables that move with these factors are {quoted(block.variables)}")
        return [block]

    def _emit(self, block: OrbitBlock) -> Update:
        return update_orbits(block)

    def _reason(self, block: OrbitBlock, variable: Variable) -> str:
        return "it moves with the factors' scales"
