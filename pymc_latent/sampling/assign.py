"""Chooses a step for each variable."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

from pymc_latent._compat import build_pymc_steps, pymc_choices
from pymc_latent.graph.errors import FAULT, Unreadable, Unsampleable, faults_as_unreadable
from pymc_latent.reading.model import Structure, find_model, read_model
from pymc_latent.sampling.rules import RULES, Planner
from pymc_latent.steps.compiled import CompiledStep, Refusal
from pymc_latent.steps.metropolis import CompiledMetropolis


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


class Plan:
    """The given steps, then ours for what can be recognised. What is left is for PyMC to assign."""

    def __init__(self, model: Any, step: Any) -> None:
        self.model, self.given = model, _given_steps(step, model)
        self.ours: list[CompiledStep] = []
        self.declined: dict[str, str] = {}
        self.notes: dict[str, str] = {}  # where a limit has decided
        self.structure: Structure | None = None
        try:
            self.structure = self._structure = read_model(model)
            with faults_as_unreadable(Refusal):
                self._assign()
        except Unreadable as reason:
            if FAULT in str(reason):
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

    def _assign(self) -> None:
        taken = {self.model.values_to_rvs[value].name for given in self.given for value in given.vars}
        planner = Planner(self._structure, self.given, [v for v in self._structure.variables if v.name not in taken])
        for rule in RULES:
            rule(planner)
        self.ours, self.declined = planner.steps, {variable.name: why for variable, why in planner.declined.items()}
        self.notes = {variable.name: note for variable, note in planner.notes.items()}
        self._require_free_supports()

    @property
    def steps(self) -> list[Any]:
        return [*self.given, *self.ours]

    @property
    def complete(self) -> bool:
        return {value for step in self.steps for value in step.vars} == set(self.model.value_vars)

    @property
    def compiled(self) -> bool:
        """Whether the whole sweep can run without Python."""
        return self.structure is not None and self.complete and all(isinstance(s, CompiledStep) for s in self.steps)

    def all_steps(self, step_kwargs: Any = None, compile_kwargs: Any = None) -> list[Any]:
        rest = [] if self.complete else build_pymc_steps(self.model, self.steps, step_kwargs, compile_kwargs)
        return [*self.steps, *rest]

    def _require_free_supports(self) -> None:
        """An identity leaves no room to any step but one that draws its path, or integrates it out."""
        structure = self._structure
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


def assign_steps(model: Any = None, step: Any = None) -> CompoundStep:
    """The steps that `sample` would use, as a `CompoundStep` for `pm.sample`.

    Steps in `step` are kept, and the other variables are assigned.
    """
    return CompoundStep(Plan(find_model(model), step).all_steps())


def explain(model: Any = None, step: Any = None) -> pd.DataFrame:
    """A table of the step that takes each free variable, and why."""
    model = find_model(model)
    plan = Plan(model, step)
    rows: dict[str, tuple[str, str]] = {}
    for chosen in plan.steps:
        reasons = chosen._reasons() if isinstance(chosen, CompiledStep) else {}
        for name in (model.values_to_rvs[value].name for value in chosen.vars):
            parts = ["given in `step`" if chosen in plan.given else None, reasons.get(name)]
            parts += [plan.declined.get(name)] if isinstance(chosen, CompiledMetropolis) else []
            parts.append(plan.notes.get(name))
            rows.setdefault(name, (type(chosen).__name__, "; ".join(filter(None, parts))))
    for cls, values in ({} if plan.complete else pymc_choices(model, plan.steps)).items():
        for name in (model.values_to_rvs[value].name for value in values):
            rows[name] = (
                cls.__name__,
                "; ".join(filter(None, ["PyMC's choice", plan.declined.get(name), plan.notes.get(name)])),
            )
    names = pd.Index([rv.name for rv in model.free_RVs], name="variable")
    return pd.DataFrame([rows[name] for name in names], index=names, columns=["step", "reason"])
