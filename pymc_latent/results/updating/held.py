"""Chooses the steps that draw a model's states while its parameters are held."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc_latent._compat import ChainStep
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.missing import MissingBlock
from pymc_latent.graph.errors import Unsampleable
from pymc_latent.sampling.options import Options
from pymc_latent.sampling.planning.assign import Plan
from pymc_latent.sampling.planning.given import compiled_parts, given_steps
from pymc_latent.sampling.planning.planner import Planner
from pymc_latent.steps.advice import tied_together, unmovable
from pymc_latent.steps.compiled import CompiledStep, binding_of
from pymc_latent.steps.conjugate import ConjugateNormal
from pymc_latent.steps.discrete import DiscreteFFBS
from pymc_latent.steps.ffbs import FFBS
from pymc_latent.steps.sites import MissingValues
from pymc_latent.sweep.relaxation import relaxation


class Hold(ChainStep):
    """A step that leaves its variables as they are, so that no other step is assigned to them."""

    def __init__(self, values: Sequence[Any]) -> None:
        super().__init__(values, {}, 0)

    def step(self, point: Mapping[str, Any]) -> tuple[Any, list[dict[str, Any]]]:
        return point, [{}]


class StatesPlan(Plan):
    """The steps for all of a model's variables but its `parameters`.

    Of the user's steps in `step`, those that would move a parameter are left out.
    """

    def __init__(self, model: Any, parameters: Sequence[Any], step: Any, options: Options) -> None:
        self._held = set(parameters)
        given = [each for each in given_steps(step, model, {}) if not self._moves_parameter(each, model)]
        hold = Hold([model.rvs_to_values[rv] for rv in parameters])
        super().__init__(model, [hold, *given], options.nuts_tuning, options.compiled_nuts)
        self.ours = [each for each in self.ours if not self._moves_parameter(each, model)]

    @property
    def moving(self) -> list[Any]:
        """The steps that draw the states."""
        return [step for step in self.steps if not isinstance(step, Hold)]

    @property
    def compiled(self) -> bool:
        return self.structure is not None and self.complete and all(isinstance(s, CompiledStep) for s in self.moving)

    @property
    def is_exact(self) -> bool:
        """Whether one sweep draws all the states from their conditional, wherever it starts."""
        kinds = (FFBS, DiscreteFFBS, ConjugateNormal, MissingValues)
        if not self.complete or not all(type(step) in kinds for step in self.moving):
            return False
        blocks = [b for step in self.moving for b in binding_of(step).blocks if not isinstance(b, MissingBlock)]
        return len(blocks) <= 1 and all(map(_is_drawn_exactly, blocks))

    def _moves_parameter(self, step: Any, model: Any) -> bool:
        blocks = [block for part in compiled_parts([step]) for block in binding_of(part).blocks]
        moved = [*(model.values_to_rvs[value] for value in step.vars), *(v.rv for b in blocks for v in b.variables)]
        return not self._held.isdisjoint(moved)

    def _require_free_supports(self, planner: Planner) -> None:
        """Raise unless the states that singular noise ties together are drawn in one block. Parameters need none."""
        blocks = [*planner.given_blocks, *(block for entry in self.assignments for block in entry.blocks)]
        for term, tied in unmovable(planner.structure, blocks).items():
            states = [variable for variable in tied if variable.rv not in self._held]
            if states and not any({v.rv for v in states} <= {v.rv for v in block.variables} for block in blocks):
                raise Unsampleable(tied_together(term, states))


def _is_drawn_exactly(block: Any) -> bool:
    if block.auxiliaries or type(block) not in (GaussianBlock, RegimeBlock):
        return False
    if isinstance(block, RegimeBlock):
        return True
    is_corrected = block.gaussian.volatilities or block.gaussian.pseudo_observations
    is_gradual = any(variable.bounded for variable in block.drawn) or relaxation(block, block.drawn)
    return not (is_corrected or is_gradual or block.parameters)
