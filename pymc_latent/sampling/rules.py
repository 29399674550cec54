"""The rules by which variables get steps. `RULES` is walked in order, and each takes what it can of those left."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.gaussian.slices import sliced_block
from pymc_latent.blocks.parameters import independent_labels
from pymc_latent.blocks.self_check import FailedCheck
from pymc_latent.graph.evaluate import python_calls
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import is_covariance
from pymc_latent.steps.compiled import CompiledStep, Proved, Refusal
from pymc_latent.steps.conjugate import ConjugateCovariance, ConjugateNormal, ConjugateVariance
from pymc_latent.steps.ffbs import FFBS
from pymc_latent.steps.metropolis import CompiledMetropolis
from pymc_latent.steps.sites import KSCIndicators, MissingValues, TobitAugmentation
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Variable


@dataclass
class Planner:
    """What the rules have done so far. `declined` says why a variable was refused a step."""

    structure: Structure
    given: list[Any]
    unassigned: list[Variable]
    steps: list[CompiledStep] = field(default_factory=list)
    declined: dict[Variable, str] = field(default_factory=dict)
    notes: grouping.Notes = field(default_factory=dict)

    @property
    def free(self) -> list[Variable]:
        """The variables still without a step, but for missing data."""
        return [variable for variable in self.unassigned if variable not in self.structure.missing]

    @property
    def movable(self) -> list[Variable]:
        """Those of them that Metropolis moves could take."""
        return [variable for variable in self.free if variable.continuous and not variable.foreign]

    @property
    def compiled_steps(self) -> list[CompiledStep]:
        return [step for step in (*self.given, *self.steps) if isinstance(step, CompiledStep)]

    def add(
        self, cls: type[CompiledStep], variables: Sequence[Variable], blocks: Sequence[Block] = (), **options: Any
    ) -> bool:
        """Give the variables a step, if it takes them."""
        try:
            self.steps.append(cls(Proved(variables, blocks), self.structure.model, **options))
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


Rule = Callable[[Planner], None]


def singly(cls: type[CompiledStep], suits: Callable[[Structure, Variable], bool]) -> Rule:
    """The rule that offers a step each variable that looks as if it might suit."""

    def rule(planner: Planner) -> None:
        for variable in planner.free:
            if suits(planner.structure, variable):
                planner.add(cls, [variable])

    return rule


def paths(planner: Planner) -> None:
    """Paths that share a term go together, with the coefficients and the parameters that they can take along."""
    structure, alone = planner.structure, []
    candidates = [variable for variable in planner.free if transition_of(structure, variable)]
    for path in candidates:
        try:
            alone.append(GaussianBlock(structure, [path]))
        except Declined as reason:
            planner.decline(FFBS, [path], reason)
    for block in grouping.merge_paths(structure, alone, planner.notes):
        others = [variable for variable in planner.free if variable not in candidates]
        block = grouping.add_coefficients(block, others, planner.notes)
        parameters = grouping.choose_parameters(block, [v for v in others if v not in block.variables], planner.notes)
        options = [block]
        try:
            if parameters:
                options.insert(0, GaussianBlock(structure, block.paths, block.coefficients, parameters))
        except Declined as reason:
            planner.decline(FFBS, parameters, reason)
        for option in options:
            if planner.add(FFBS, option.variables, [option]):
                break


def coefficients(planner: Planner) -> None:
    """Variables that are each Gaussian given the rest, together where they share a term."""
    structure, gaussian = planner.structure, []
    for variable in planner.free:
        if (reason := grouping.refusal(structure, variable)) is None:
            gaussian.append(variable)
        elif variable not in planner.declined:
            planner.decline(ConjugateNormal, [variable], reason)
    for group in grouping.related_groups(structure, gaussian):
        if not planner.add(ConjugateNormal, group) and len(group) > 1:
            together = planner.declined[group[0]]
            for variable in group:
                if planner.add(ConjugateNormal, [variable]):
                    planner.notes[variable] = f"drawn on its own, since with its neighbours it is {together}"


def slices(planner: Planner) -> None:
    """Vectors that are partly coefficients, with the scalars that are tied to them."""
    structure = planner.structure
    for group in grouping.related_groups(structure, planner.movable):
        block = sliced_block(structure, group)
        if block and not python_calls(block.nodes):
            planner.add(CompiledMetropolis, group, [block])


def remainder(planner: Planner) -> None:
    """A few scalars get compiled Metropolis moves, if anything else in the model is ours."""
    structure = planner.structure
    marginal = any(family(rv) is Family.KALMAN_LIKELIHOOD for rv in structure.model.observed_RVs)
    if not (marginal or planner.compiled_steps):
        return
    limit = limits.PARAMETERS_WITHOUT_GRADIENT if marginal else limits.PARAMETERS
    blocks = [b for step in planner.compiled_steps for b in step._bind().blocks if isinstance(b, GaussianBlock)]
    for group in grouping.related_groups(structure, planner.movable):
        held = [variable for variable in group if variable in structure.constrained]
        if not held and (obstacle := _obstacle(structure, group, limit)):
            planner.notes |= dict.fromkeys(group, f"not CompiledMetropolis: {obstacle}")
        elif not any(_move_without(planner, group, held, block) for block in blocks):
            planner.add(CompiledMetropolis, group)


def _obstacle(structure: Structure, group: Sequence[Variable], limit: limits.Limit) -> str | None:
    """Why NUTS would do better on these than Metropolis moves."""
    leaves = structure.leaves(group)
    if calls := python_calls(structure.density.touching(structure.graph.descendants(leaves)).nodes):
        return f"its density calls {calls[0]}"
    if limit.allows(leaves.size):
        return None
    sizes = np.bincount(independent_labels(structure, group)[leaves.ids])
    if not limit.allows(sizes.max()):
        return f"{sizes.max()} scalars are tied together, over {limit}"
    return None if limits.COMPONENTS.allows(sizes.size) else f"it is over {limits.COMPONENTS}"


def _move_without(planner: Planner, group: list[Variable], held: list[Variable], block: GaussianBlock) -> bool:
    """Move the group with a block integrated out, if that suits. A path is so only where an identity asks for it."""
    structure, drawn = planner.structure, [*block.paths, *block.coefficients]
    shared = {term for variable in group for term in structure.dependants(variable)}
    if (block.paths and not held) or shared.isdisjoint(block.gaussian.terms):
        return False
    if not block.paths and not limits.INTEGRATED.allows(structure.leaves(drawn).size):
        planner.notes |= dict.fromkeys(group, f"moved given the coefficients, by {limits.INTEGRATED}")
        return False
    if not set(grouping.choose_parameters(block, group, {})) >= set(held or group):
        return False
    # Those moves are made given the auxiliaries, which hold a scale back. So it also moves without them.
    if not held and any(term.auxiliary for term in shared.intersection(block.gaussian.terms)):
        planner.add(CompiledMetropolis, group)
    return planner.add(CompiledMetropolis, group, integrate=[v.rv for v in drawn]) or group[0] not in planner.free


def missing_values(planner: Planner) -> None:
    """Unless everything else goes to PyMC, whose NUTS then takes them too."""
    missing = [variable for variable in planner.unassigned if variable in planner.structure.missing]
    if missing and (planner.steps or planner.given or not planner.free):
        planner.add(MissingValues, missing)


def _looks_censored(structure: Structure, variable: Variable) -> bool:
    """A normal with limits, whose mean or variance the model infers."""
    if family(variable.rv) not in (Family.NORMAL, Family.TRUNCATED_NORMAL):
        return False
    if not variable.bounded and not any(t.source in structure.model.potentials for t in structure.dependants(variable)):
        return False
    others = structure.leaves(v for v in structure.variables if v is not variable)
    return structure.own_terms(variable)[0] in structure.touched(structure.graph.descendants(others))


def _looks_like_a_variance(structure: Structure, variable: Variable) -> bool:
    """A bounded normal or a uniform has been offered to `ConjugateNormal`, whose reason is the more telling."""
    gaussian = (Family.NORMAL, Family.HALF_NORMAL, Family.TRUNCATED_NORMAL, Family.UNIFORM)
    return bool((variable.lower.value == 0).all()) and family(variable.rv) not in gaussian


RULES: list[Rule] = [
    paths,
    singly(TobitAugmentation, _looks_censored),
    coefficients,
    singly(ConjugateVariance, _looks_like_a_variance),
    singly(ConjugateCovariance, lambda _, variable: is_covariance(variable)),
    singly(KSCIndicators, lambda _, variable: family(variable.rv) in (Family.CATEGORICAL, Family.BERNOULLI)),
    slices,
    remainder,
    missing_values,
]
