"""The record of which step method samples which variables, as it is filled in during automatic step assignment."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pymc_latent import limits
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.multivariate.drifting import DriftingBlock
from pymc_latent.blocks.multivariate.factors import Factors, find_factors, noise_variables
from pymc_latent.graph.errors import Unreadable, faults_as_unreadable
from pymc_latent.reading.model import Structure
from pymc_latent.sampling.planning.ties import entering, is_imputed
from pymc_latent.steps.compiled import CompiledStep
from pymc_latent.steps.metropolis import CompiledMetropolis
from pymc_latent.terms.term import Declined, Variable

Move = type[CompiledStep]
_TARGET_WITH_REGIMES = 0.9
_TARGET_WITH_DRIFT = 0.95


@dataclass(frozen=True)
class Assignment:
    """A record that one step method has been chosen to sample some of a model's variables.

    `move` is the step method's class, and `variables` are the variables assigned to it. `blocks` are the Gibbs blocks
    that it updates, in order.
    """

    move: Move
    variables: tuple[Variable, ...]
    blocks: tuple[Block, ...]

    @property
    def key(self) -> Hashable:
        """A hashable identifier of this choice of step class and variables.

        It stays the same when steps are assigned again, so that a step which could not be built is not chosen twice.
        """
        return self.move, *((type(block), frozenset(v.name for v in block.variables)) for block in self.blocks)

    @property
    def integrated(self) -> list[Variable]:
        """The variables that this sampler integrates out while it updates the ones assigned to it.

        It redraws them afterwards, but each of them also has a step of its own elsewhere in the Gibbs sweep.
        """
        own = {variable.rv for variable in self.variables}
        return [variable for block in self.blocks for variable in block.drawn if variable.rv not in own]

    @property
    def nuts(self) -> dict[str, Any]:
        """The keywords of this sampler's NUTS that differ from the usual defaults.

        With regimes summed out, the posterior is narrow where a regime has many rows and wide where it has few. Steps
        that suit the wide part now and then diverge in the narrow one, so they are made shorter. The same holds
        for the logarithm of a drift, whose density is flat towards zero and falls steeply on the other side.
        """
        if any(isinstance(block, DriftingBlock) for block in self.blocks):
            return {"target_accept": _TARGET_WITH_DRIFT}
        has_regimes = any(isinstance(block, RegimeBlock) for block in self.blocks)
        return {"target_accept": _TARGET_WITH_REGIMES} if has_regimes else {}


@dataclass
class Planner:
    """The working state of automatic step assignment: the samplers chosen so far, and the variables still without.

    `given` are the variables for which the user passed a step, and no further step is assigned to them. `given_blocks`
    are the Gibbs blocks of the user's compiled steps.
    """

    structure: Structure
    given: frozenset[Variable]
    given_blocks: Sequence[Block]
    compiled_nuts: bool  # otherwise NUTS is left to PyMC
    refusals: Mapping[Hashable, object]  # why the step could not be built, by the `key` of its assignment
    assignments: list[Assignment] = field(default_factory=list)
    declined: dict[Variable, str] = field(default_factory=dict)  # why a variable did not get some step
    notes: grouping.Notes = field(default_factory=dict)
    moved_again: list[Variable] = field(default_factory=list)  # which have a step, and get a general move too
    by_equation: set[Variable] = field(default_factory=set)  # a latent VAR's coefficients, drawn given its path

    def __post_init__(self) -> None:
        self.unassigned = [variable for variable in self.structure.variables if variable not in self.given]

    @property
    def free(self) -> list[Variable]:
        """The variables that have no step yet, other than missing data."""
        return [variable for variable in self.unassigned if variable not in self.structure.missing]

    @property
    def movable(self) -> list[Variable]:
        """The variables that have no step yet, and that Metropolis moves or NUTS could take."""
        return [variable for variable in self.free if variable.movable]

    @property
    def gaussian_blocks(self) -> list[GaussianBlock]:
        """The blocks of jointly Gaussian variables that already have a step of their own in the plan, each once."""
        blocks = dict.fromkeys(block for entry in self.assignments if not entry.integrated for block in entry.blocks)
        return [block for block in blocks if isinstance(block, GaussianBlock)]

    @cached_property
    def factors(self) -> list[Factors]:
        """The model's latent factors, each with its loadings. None are sought if only paths are left to sample."""
        structure = self.structure
        ours = [v for v in structure.variables if v not in self.given and v not in structure.missing]
        only_paths = self.given and all(transition_of(structure, variable) for variable in ours)
        candidates = [v for v in structure.variables if not is_imputed(structure, v)]  # gaps only resemble a factor
        return [] if only_paths else find_factors(structure, candidates)

    @cached_property
    def by_series(self) -> set[Variable]:
        """The loadings, coefficients and noise variances of large factor models, to be updated given the factors.

        The Kalman filter is then cheap, since the many series can be collapsed to a few, and `Interweave` makes up for
        the slower mixing. A model is left out if its series' means include a latent path other than the factors and
        the series themselves.
        """
        structure, found = self.structure, set()
        for factors in self.factors:
            series = {term.source for term in factors.terms if term.transition}
            in_means = entering([factors.rows.residual], [v for v in structure.variables if v.rv not in series])
            if {v for v in in_means if transition_of(structure, v)} != {*factors.variables}:
                continue
            gaussian = [v for v in in_means if v not in factors.variables and grouping.may_be_coefficient(structure, v)]
            loadings, long = entering([factors.loadings], gaussian), [v for v in gaussian if v.size > limits.LAGS.most]
            if any(variable in long for variable in loadings):
                found |= {*loadings, *long, *noise_variables(structure, factors)}
        return found

    def add(self, move: Move, variables: Sequence[Variable], blocks: Sequence[Block]) -> list[Block]:
        """Record that `variables` will be sampled by the step class `move`, and return `blocks` as a list.

        `blocks` describe the conditional distributions that the step will sample. If an earlier attempt to build that
        same step failed, nothing is assigned and the result is empty.
        """
        entry = Assignment(move, tuple(variables), tuple(blocks))
        if entry.key in self.refusals:
            self.decline(move, variables, self.refusals[entry.key])
            return []
        self.assignments.append(entry)
        self.unassigned = [variable for variable in self.unassigned if variable not in variables]
        return list(blocks)

    def attempt(
        self, move: Move, variables: Sequence[Variable], prove: Callable[..., Block | Sequence[Block]], *arguments: Any
    ) -> list[Block]:
        """Assign the step method `move` to some variables, if their full conditional has the form that it needs.

        `prove(*arguments)` checks that form, and derives the Gibbs blocks that the step will update, which are
        returned. If the check fails, nothing is assigned, the reason is recorded for `explain` to report, and the list
        is empty.
        """
        try:
            with faults_as_unreadable(Declined):
                proved = prove(*arguments)
        except (Declined, Unreadable) as reason:
            self.decline(move, variables, reason)
            return []
        return self.add(move, variables, [proved] if isinstance(proved, Block) else proved)

    def decline(self, move: Move, variables: Sequence[Variable], reason: object) -> None:
        """Record why some variables cannot be sampled by the step class `move`, for `explain` to report."""
        if move is not CompiledMetropolis:  # the reason why an exact draw was declined tells the user more
            self.declined |= dict.fromkeys(variables, f"not {move.__name__}: {reason}")
