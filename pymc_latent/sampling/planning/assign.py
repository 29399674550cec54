"""Chooses a step for each variable."""

import copy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import pandas as pd
import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

from pymc_latent._compat import build_pymc_steps, goes_to_nutpie, own_choices, pymc_choices, without_tracebacks
from pymc_latent.data.arguments import entry_point
from pymc_latent.graph.errors import ReaderFault, Unreadable, Unsampleable, faults_as_unreadable
from pymc_latent.kernels.runtime.collector import collector_paused
from pymc_latent.reading.model import Structure, find_model, read_model
from pymc_latent.sampling.planning.doubt import is_in_doubt
from pymc_latent.sampling.planning.pilot import try_against
from pymc_latent.sampling.planning.planner import Planner, variables_of
from pymc_latent.sampling.planning.rules import RULES, paths
from pymc_latent.steps.compiled import CompiledStep, Refusal
from pymc_latent.steps.metropolis import IntegratingStep
from pymc_latent.steps.nuts import CompiledNUTS


def _given_steps(step: Any, model: Any) -> list[Any]:
    steps = [] if step is None else list(step) if isinstance(step, list | tuple) else [step]
    for given in steps:
        if not isinstance(given, BlockedStep | CompoundStep):
            raise TypeError(f"`step` takes step methods such as `pm.Metropolis([x])`, not {given!r}.")
        if strangers := [value for value in given.vars if value not in model.value_vars]:
            raise ValueError(f"{type(given).__name__} was built for '{strangers[0]}' of another model.")
    return [part for given in steps for part in flatten_steps(given)]


def _nested(steps: Sequence[Any]) -> Iterator[Any]:
    """The steps that do the work, looking inside scans."""
    for step in steps:
        inner = getattr(step, "steps", None)
        yield from _nested(flatten_steps(CompoundStep(inner))) if inner else [step]


def _with_nuts_keywords(step: Any, keywords: Mapping[str, Any]) -> Any:
    """Return the user's step, or a copy of it whose compiled NUTS takes these keywords."""
    if not keywords or not any(isinstance(part, CompiledStep) for part in _nested([step])):
        return step
    step = copy.copy(step)
    for part in _nested([step]):
        if isinstance(part, CompiledStep):
            part.tune_nuts(**keywords)
    return step


def _covered(steps: Sequence[Any]) -> set[Any]:
    """The value variables that need no further step."""
    return {value for step in _nested(steps) if getattr(step, "suffices", True) for value in step.vars}


def sufficient(steps: Sequence[Any]) -> list[Any]:
    """The steps whose variables need no other."""
    return [step for step in steps if _covered([step])]


class Plan:
    """The given steps, then ours for what can be recognised. What is left is for PyMC to assign.

    `nuts` has the keywords for every NUTS of ours, be it a step or a part of one. Unless `compiled_nuts`, variables
    that need NUTS as their step are left to PyMC's.
    """

    def __init__(
        self, model: Any, step: Any, nuts: Mapping[str, Any] = MappingProxyType({}), compiled_nuts: bool = True
    ) -> None:
        self.model, self._keywords, self._nuts = model, dict(nuts), dict(nuts) if compiled_nuts else None
        self.given = [_with_nuts_keywords(given, nuts) for given in _given_steps(step, model)]
        self.ours: list[CompiledStep] = []
        self.declined: dict[str, str] = {}
        self.notes: dict[str, str] = {}  # where a limit or a trial has decided
        self.structure: Structure | None = None
        self.tried = False  # whether the steps depend on the data's values, through a trial
        try:
            with faults_as_unreadable(Refusal), collector_paused(), without_tracebacks():
                self._assign()
        except Unreadable as reason:
            if isinstance(reason, ReaderFault):
                warnings.warn(f"The model goes to PyMC's samplers, since {reason}.", stacklevel=2)
            self.hand_over(f"the model cannot be read: {reason}")

    def hand_over(self, reason: str) -> None:
        """Leave to PyMC every variable that was not given a step."""
        self.structure, self.ours, self.notes = None, [], {}
        self.declined = dict.fromkeys((rv.name for rv in self.model.free_RVs), reason)

    @property
    def by_hand(self) -> bool:
        """Whether any of the given steps relies on our reading."""
        return any(isinstance(step, CompiledStep) for step in _nested(self.given))

    def _planner(self, structure: Structure) -> Planner:
        taken = {self.model.values_to_rvs[value].name for value in _covered(self.given)}
        return Planner(structure, self.given, [v for v in structure.variables if v.name not in taken], self._nuts)

    def _assign(self) -> None:
        planner = self._planner(read_model(self.model))
        paths(planner)
        # Shocks that do not get FFBS as a path stay as they were declared, which is how NUTS likes them.
        if (shocks := [v.name for v in planner.free if v.centring]) and not self.by_hand:
            planner = self._planner(read_model(self.model, uncentred=frozenset(shocks)))
            paths(planner)
        for rule in RULES:
            rule(planner)
        for step in (step for step in planner.steps if not isinstance(step, CompiledNUTS)):
            step.tune_nuts(**self._keywords)
        self.structure, self.ours = planner.structure, planner.steps
        self.declined = {variable.name: why for variable, why in planner.declined.items()}
        self.notes = {variable.name: note for variable, note in planner.notes.items()}
        self._require_free_supports(planner.structure)
        if self.ours and self._is_better_whole(planner):
            note = "NUTS on the whole model, since a step of PyMC's would forfeit the speed of ours"
            self.notes |= dict.fromkeys((v.name for step in self.ours for v in variables_of(step)), note)
            self.ours = []

    def _is_better_whole(self, planner: Planner) -> bool:
        """Where PyMC's NUTS must take a part of the model, only a path is worth the split."""
        if self.given or self.complete or any(block.paths for block in planner.gaussian_blocks):
            return False
        return list(own_choices(self.model, []) or ()) == [pm.NUTS]

    @property
    def in_doubt(self) -> bool:
        """Whether a trial must show that our steps are better than NUTS."""
        return (
            self.structure is not None
            and self._nuts is not None
            and self.compiled
            and not self.given
            and is_in_doubt(self.structure, self.ours)
        )

    def settled(self) -> "Plan":
        """After any such trial."""
        self.tried = self.in_doubt
        if (
            self.structure is not None
            and self.tried
            and (verdict := try_against(self.structure, self.ours, self._joined))
        ):
            self.ours = verdict.steps or self.ours
            for name in (v.name for v in self.structure.variables if v.movable and v not in self.structure.missing):
                self.notes[name] = "; ".join(filter(None, [self.notes.get(name), verdict.words]))
                self.declined |= {name: ""} if verdict.steps else {}
        return self

    def _joined(self) -> list[CompiledStep] | None:
        """One NUTS for all that it can take, and our steps for the rest."""
        assert self.structure is not None
        planner = self._planner(self.structure)
        joined = planner.movable
        kept = [step for step in self.ours if not set(variables_of(step)) <= set(joined)]
        return [*planner.steps, *kept] if planner.add_nuts(joined) else None

    @property
    def steps(self) -> list[Any]:
        return [*self.given, *self.ours]

    @property
    def complete(self) -> bool:
        return _covered(self.steps) == set(self.model.value_vars)

    @property
    def compiled(self) -> bool:
        """Whether the whole sweep can run without Python."""
        return self.structure is not None and self.complete and all(isinstance(s, CompiledStep) for s in self.steps)

    def all_steps(self, step_kwargs: Any = None, compile_kwargs: Any = None) -> list[Any]:
        rest = (
            [] if self.complete else build_pymc_steps(self.model, sufficient(self.steps), step_kwargs, compile_kwargs)
        )
        return [*self.steps, *rest]

    def _require_free_supports(self, structure: Structure) -> None:
        """An identity leaves no room to any step but one that draws its path, or integrates it out."""
        blocks = [b for s in _nested(self.steps) if isinstance(s, CompiledStep) for b in s._bind().blocks]
        for term in structure.terms:
            held = {v for v in structure.variables if term in structure.constrained.get(v, ())}
            if held and not any(held <= set(block.variables) for block in blocks):
                if term.exact and structure.pymc_can_start([term.source]):
                    raise Unreadable(f"the covariance of '{term.name}' is too nearly singular for our factorisation")
                names = ", ".join(sorted(f"'{v.name}'" for v in held))
                reasons = "".join(f" '{v.name}' is {self.declined[v.name]}." for v in held if v.name in self.declined)
                raise Unsampleable(
                    f"'{term.name}' has singular noise, which ties {names} together exactly. They can move only in "
                    f"one `FFBS` step, with the path integrated out.{reasons}"
                )


@entry_point
def assign_steps(model: Any = None, step: Any = None) -> CompoundStep:
    """The steps that `sample` would use, as a `CompoundStep` for `pm.sample`.

    Steps in `step` are kept, and the other variables are assigned.
    """
    return CompoundStep(Plan(find_model(model), step).settled().all_steps())


@entry_point
def explain(model: Any = None, step: Any = None) -> pd.DataFrame:
    """A table of the step that takes each free variable, and why."""
    model = find_model(model)
    plan = Plan(model, step).settled()
    rows: dict[str, tuple[str, str]] = {}
    for chosen in sufficient(plan.steps):
        reasons = chosen._reasons() if isinstance(chosen, CompiledStep) else {}
        for name in (model.values_to_rvs[value].name for value in chosen.vars):
            parts = ["given in `step`" if chosen in plan.given else None, reasons.get(name)]
            parts += [plan.declined.get(name)] if isinstance(chosen, IntegratingStep) else []
            parts.append(plan.notes.get(name))
            rows.setdefault(name, (type(chosen).__name__, "; ".join(filter(None, parts))))
    whole = "goes to nutpie, which is installed" if not plan.steps and goes_to_nutpie(model) else "PyMC's choice"
    for cls, values in ({} if plan.complete else pymc_choices(model, sufficient(plan.steps))).items():
        for name in (model.values_to_rvs[value].name for value in values):
            rows[name] = (
                cls.__name__,
                "; ".join(filter(None, [whole, plan.declined.get(name), plan.notes.get(name)])),
            )
    names = pd.Index([rv.name for rv in model.free_RVs], name="variable")
    return pd.DataFrame([rows[name] for name in names], index=names, columns=["step", "reason"])
