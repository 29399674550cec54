"""Builds the step methods chosen for a model's variables, and leaves any remaining variables to PyMC's samplers."""

import contextlib
import logging
import warnings
import weakref
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import pymc as pm
from pymc.step_methods.compound import CompoundStep, flatten_steps

from pymc_latent._compat import build_pymc_steps, own_choices, without_tracebacks
from pymc_latent.blocks.self_check import FailedCheck
from pymc_latent.data.arguments import entry_point
from pymc_latent.data.notices import warn
from pymc_latent.graph.errors import ReaderFault, Unreadable, Unsampleable, faults_as_unreadable
from pymc_latent.kernels.runtime.collector import collector_paused
from pymc_latent.kernels.runtime.supply import LOG
from pymc_latent.reading.model import Structure, find_model, read_model
from pymc_latent.sampling.planning import exact
from pymc_latent.sampling.planning.doubt import is_in_doubt
from pymc_latent.sampling.planning.general import add_nuts
from pymc_latent.sampling.planning.given import compiled_parts, covered, given_steps, sufficient
from pymc_latent.sampling.planning.pilot import try_against
from pymc_latent.sampling.planning.planner import Assignment, Planner
from pymc_latent.sampling.planning.stages import plan_moves
from pymc_latent.steps.advice import tied_together, unmovable
from pymc_latent.steps.compiled import CompiledStep, Proved, Refusal, binding_of, quoted
from pymc_latent.steps.joined import JoinedSteps, is_pymcs

_CONSIDERED: "weakref.WeakSet[Any]" = weakref.WeakSet()  # PyMC's steps, for which the log has named any replacement


class Plan:
    """The step methods that will sample a model: the user's, followed by those that we assign automatically.

    `given` are the user's steps. `ours` are the automatic ones, built from the `assignments` of samplers to variables.
    Variables with neither are left for PyMC to assign. `nuts` has the keyword arguments for every compiled NUTS,
    whether it is a step or a part of one. If `compiled_nuts` is false, variables that need NUTS as their step are left
    to PyMC's NUTS.
    """

    def __init__(
        self, model: Any, step: Any, nuts: Mapping[str, Any] = MappingProxyType({}), compiled_nuts: bool = True
    ) -> None:
        self.model, self._nuts, self._compiled_nuts = model, dict(nuts), compiled_nuts
        self.given = given_steps(step, model, nuts)
        self.assignments: tuple[Assignment, ...] = ()
        self.ours: list[CompiledStep] = []
        self.declined: dict[str, str] = {}  # why a variable did not get some step
        self.notes: dict[str, str] = {}  # where a limit or a pilot run has decided
        self.structure: Structure | None = None
        self.tried = False  # whether the steps depend on the data's values, through a pilot run
        self._refusals: dict[Hashable, object] = {}
        try:
            with faults_as_unreadable(Refusal), collector_paused(), without_tracebacks():
                self._assign()
        except Unreadable as reason:
            if isinstance(reason, ReaderFault):
                warnings.warn(f"The model goes to PyMC's samplers, since {reason}.", stacklevel=2)
            self.hand_over(f"the model cannot be read: {reason}")

    def hand_over(self, reason: str) -> None:
        """Discard the automatically assigned steps, so that PyMC samples every variable that the user gave no step.

        `reason` is recorded for `explain`.
        """
        self.structure, self.assignments, self.ours, self.notes = None, (), [], {}
        self.declined = dict.fromkeys((rv.name for rv in self.model.free_RVs), reason)

    @property
    def by_hand(self) -> bool:
        """Whether the user passed any of our compiled steps, which rely on our analysis of the model's graph."""
        return bool(compiled_parts(self.given))

    @property
    def steps(self) -> list[Any]:
        return [*self.given, *self.ours]

    @property
    def complete(self) -> bool:
        """Whether every free variable has a step, so that PyMC need assign none."""
        return covered(self.steps) == set(self.model.value_vars)

    @property
    def compiled(self) -> bool:
        """Whether the whole sweep can run without Python."""
        return self.structure is not None and self.complete and all(isinstance(s, CompiledStep) for s in self.steps)

    def all_steps(self, step_kwargs: Any = None, compile_kwargs: Any = None) -> list[Any]:
        """Return the plan's steps, followed by PyMC's choice for any variables that are left."""
        if self.complete:
            return self.steps
        return [*self.steps, *build_pymc_steps(self.model, sufficient(self.steps), step_kwargs, compile_kwargs)]

    def log_replacements(self, steps: Sequence[Any]) -> None:
        """Log which of the PyMC step methods that the user chose could be replaced by this library's compiled steps.

        `steps` are all the step methods of the Gibbs sweep. They are remembered, so that the message is not repeated if
        they are passed in again, as when the result of `assign_steps` is given to `sample`.
        """
        if self.structure is None or not LOG.isEnabledFor(logging.INFO):
            return
        pymcs = list(filter(is_pymcs, self.given))
        has_new = any(step not in _CONSIDERED for step in pymcs)
        _CONSIDERED.update(filter(is_pymcs, flatten_steps(CompoundStep(steps))))
        if not has_new:
            return
        offers = []
        for step in pymcs:
            rvs = [self.model.values_to_rvs[value] for value in step.vars]
            if all(found := [self.replacement(rv.name) for rv in rvs]):
                names = dict.fromkeys(entry.move.__name__ for entry in found if entry)
                offers.append(f"{' and '.join(names)} could replace PyMC's {type(step).__name__} for {quoted(rvs)}")
        if offers:
            LOG.info(f"{'; '.join(offers)}. A variable that is left out of `step` gets that step, in compiled code.")

    def replacement(self, name: str) -> Assignment | None:
        """Return the move that the variable `name` would get if the user had given none of PyMC's steps, or None."""
        return next((entry for entry in self._without_pymcs if any(v.name == name for v in entry.variables)), None)

    @cached_property
    def _without_pymcs(self) -> Sequence[Assignment]:
        """The moves that would be chosen without PyMC's steps among the user's. No step is built for them."""
        if self.structure is None:
            return ()
        others = [step for step in self.given if not is_pymcs(step)]
        with contextlib.suppress(Unreadable, Unsampleable), faults_as_unreadable(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            planner = self._planner(self.structure, others)
            assignments = plan_moves(planner, exact.paths(planner))
            return () if planner.unassigned and not others and self._is_better_whole(planner) else assignments
        return ()

    def _planner(self, structure: Structure, steps: Sequence[Any] | None = None) -> Planner:
        steps = self.given if steps is None else steps
        given = frozenset(structure.variable(self.model.values_to_rvs[value].name) for value in covered(steps))
        blocks = [block for step in compiled_parts(steps) for block in binding_of(step).blocks]
        return Planner(structure, given, blocks, self._compiled_nuts, self._refusals)

    def _assign(self) -> None:
        """Choose a sampler for each variable, and build the step methods.

        If a step cannot be built, for example because a gradient is missing, the choice is made again without that
        step.
        """
        steps, readings = None, [binding_of(step).structure for step in compiled_parts(self.given)]
        while steps is None:
            planner = self._planner(readings[0] if readings else read_model(self.model))
            paths = exact.paths(planner)
            # Shocks that are not drawn as a path are read as they were declared, non-centred, which suits NUTS.
            if (shocks := [v.name for v in planner.free if v.centring]) and not self.by_hand:
                planner = self._planner(read_model(self.model, uncentred=frozenset(shocks)))
                paths = exact.paths(planner)
            self.assignments = plan_moves(planner, paths)
            steps = self._build(planner.structure, self.assignments)
        self.structure, self.ours = planner.structure, steps
        self.declined = {variable.name: why for variable, why in planner.declined.items()}
        self.notes = {variable.name: note for variable, note in planner.notes.items()}
        self._require_free_supports(planner)
        if self.ours and not (self.given or self.complete) and self._is_better_whole(planner):
            note = "NUTS on the whole model, since a step of PyMC's would forfeit the speed of ours"
            self.notes |= dict.fromkeys((v.name for entry in self.assignments for v in entry.variables), note)
            self.assignments, self.ours = (), []

    def _build(self, structure: Structure, assignments: Sequence[Assignment]) -> list[CompiledStep] | None:
        """Build the step method for each chosen sampler. If one cannot be built, record why and return None."""
        steps = []
        for entry in assignments:
            keywords = {"integrate": [variable.rv for variable in entry.integrated]} if entry.integrated else {}
            proved = Proved(structure, entry.variables, entry.blocks, {**entry.nuts, **self._nuts})
            try:
                steps.append(entry.move(proved, model=self.model, **keywords))
            except Refusal as refusal:
                if isinstance(refusal.reason, FailedCheck):
                    warnings.warn(f"{str(refusal).splitlines()[0]} A general sampler is used instead.", stacklevel=2)
                self._refusals[entry.key] = refusal.reason
                return None
        return steps

    def _is_better_whole(self, planner: Planner) -> bool:
        """Decide whether to give the whole model to PyMC's NUTS, when our steps cover only a part and none is given.

        Mixing our steps with one of PyMC's forfeits the speed of a fully compiled sweep, and is worthwhile only if our
        steps draw a latent state path. So the result is True if they draw no such path, and PyMC would sample every
        variable by NUTS.
        """
        if any(block.paths for block in planner.gaussian_blocks):
            return False
        return list(own_choices(self.model, []) or ()) == [pm.NUTS]

    def _require_free_supports(self, planner: Planner) -> None:
        """Raise unless all the variables that a deterministic constraint ties together are updated in one block.

        An example is a state equation with singular noise. Given the others, none of those variables could move at all.
        """
        structure = planner.structure
        blocks = [*planner.given_blocks, *(block for entry in self.assignments for block in entry.blocks)]
        for term, held in unmovable(structure, blocks).items():
            if term.exact and structure.pymc_can_start([term.source]):
                raise Unreadable(f"the covariance of '{term.name}' is too nearly singular for our factorisation")
            reasons = "".join(f" '{v.name}' is {self.declined[v.name]}." for v in held if v.name in self.declined)
            raise Unsampleable(tied_together(term, held) + reasons)
        for entry in self.assignments:
            if given := [variable for variable in entry.integrated if variable in planner.given]:
                warn(
                    f"Singular noise keeps {quoted(entry.variables)} from moving given {quoted(given)}. So the step "
                    f"added for it integrates out {quoted(given)}, and redraws it, beside the step that you gave. To "
                    "choose that yourself, put them all in one `FFBS`."
                )

    @property
    def in_doubt(self) -> bool:
        """Whether joint NUTS might beat the assigned Gibbs steps, so that a short pilot run must compare them."""
        if self.structure is None or not (self._compiled_nuts and self.complete):
            return False
        return is_in_doubt(self.structure, self.assignments)

    def settled(self) -> "Plan":
        """Finalise the choice of steps and return this plan, after a pilot run against joint NUTS if one is needed.

        The pilot run is made only if the model's structure does not show which is more efficient. The winner's steps
        are kept.
        """
        self.tried = self.in_doubt
        if self.structure is None or not self.tried:
            return self
        planner = self._planner(self.structure)
        joined = planner.movable
        if verdict := try_against(self.structure, self.steps, lambda: self._rival(planner)):
            self.ours = [step for step in verdict.steps or self.ours if step not in self.given]
            for name in (variable.name for variable in joined):
                self.notes[name] = "; ".join(filter(None, [self.notes.get(name), verdict.words]))
                self.declined |= {name: ""} if verdict.steps else {}
        return self

    def _rival(self, planner: Planner) -> list[Any] | None:
        """Return alternative step methods, with one joint NUTS for the continuous variables, to try in a pilot run.

        The pilot run compares them with the Gibbs steps that were assigned automatically. The user's steps are kept,
        and so are the automatic steps of variables that NUTS does not take. Returns None if that NUTS cannot be built.
        """
        joined = planner.movable
        nuts = add_nuts(planner, joined) and self._build(planner.structure, planner.assignments)
        kept = [step for step, entry in zip(self.ours, self.assignments, strict=True) if {*entry.variables} - {*joined}]
        return [*self.given, *nuts, *kept] if nuts else None


@entry_point
def assign_steps(model: Any = None, step: Any = None) -> CompoundStep:
    """Return the steps that `sample` would use, as a `CompoundStep` for `pm.sample`.

    Steps in `step` are kept, and the other variables are assigned. Pass the result whole: its consecutive compiled
    steps then run as one call. A library that calls `pm.sample`, such as Bambi, takes it as `step` too.
    """
    plan = Plan(find_model(model), step).settled()
    plan.log_replacements(steps := plan.all_steps())
    return JoinedSteps(steps)
