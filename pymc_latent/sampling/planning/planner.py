"""What the rules share while they assign steps."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.multivariate.factors import Factors, find_factors
from pymc_latent.blocks.self_check import FailedCheck
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import CompiledStep, Proved, Refusal
from pymc_latent.steps.metropolis import CompiledMetropolis, IntegratingStep
from pymc_latent.steps.nuts import CompiledNUTS
from pymc_latent.terms.term import Variable


@dataclass
class Planner:
    """What the rules have done so far. `declined` says why a variable was refused a step."""

    structure: Structure
    given: list[Any]
    unassigned: list[Variable]
    nuts: dict[str, Any] | None  # the keywords of `CompiledNUTS`, or None if NUTS is left to PyMC
    steps: list[CompiledStep] = field(default_factory=list)
    declined: dict[Variable, str] = field(default_factory=dict)
    notes: grouping.Notes = field(default_factory=dict)

    @property
    def free(self) -> list[Variable]:
        """The variables still without a step, but for missing data."""
        return [variable for variable in self.unassigned if variable not in self.structure.missing]

    @property
    def movable(self) -> list[Variable]:
        """Those of them that Metropolis moves or NUTS could take."""
        return [variable for variable in self.free if variable.movable]

    @property
    def compiled_steps(self) -> list[CompiledStep]:
        return [step for step in (*self.given, *self.steps) if isinstance(step, CompiledStep)]

    @property
    def gaussian_blocks(self) -> list[GaussianBlock]:
        """Those of the steps that draw them, and not of those that only integrate them out."""
        steps = [step for step in self.compiled_steps if not isinstance(step, IntegratingStep)]
        blocks = dict.fromkeys(block for step in steps for block in step._bind().blocks)
        return [block for block in blocks if isinstance(block, GaussianBlock)]

    @cached_property
    def factors(self) -> list[Factors]:
        return [found for variable in self.structure.variables if (found := find_factors(self.structure, variable))]

    def add_nuts(self, variables: Sequence[Variable], **options: Any) -> bool:
        return self.nuts is not None and self.add(CompiledNUTS, variables, **self.nuts, **options)

    def add(
        self, cls: type[CompiledStep], variables: Sequence[Variable], blocks: Sequence[Block] = (), **options: Any
    ) -> bool:
        """Give the variables a step, if it takes them."""
        try:
            self.steps.append(cls(Proved(self.structure, variables, blocks), self.structure.model, **options))
        except Refusal as refusal:
            if isinstance(refusal.reason, FailedCheck):
                warnings.warn(f"{str(refusal).splitlines()[0]} A general sampler is used instead.", stacklevel=2)
            if cls is not CompiledMetropolis:
                self.decline(cls, variables, refusal.reason)
            return False
        self.unassigned = [variable for variable in self.unassigned if variable not in variables]
        return True

    def decline(self, cls: type[CompiledStep], variables: Sequence[Variable], reason: Any) -> None:
        self.declined |= dict.fromkeys(variables, f"not {cls.__name__}: {reason}")


def variables_of(step: CompiledStep) -> list[Variable]:
    return step._variables(step._bind().structure, step.vars)
