"""Chooses a step for each variable."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

from pymc_latent import limits
from pymc_latent._compat import build_pymc_steps, pymc_choices
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.gaussian.block import GaussianBlock, transition_of
from pymc_latent.blocks.self_check import FailedCheck
from pymc_latent.graph.errors import FAULT, Unreadable, Unsampleable, faults_as_unreadable
from pymc_latent.graph.evaluate import calls_python
from pymc_latent.reading.model import Structure, find_model, read_model
from pymc_latent.reading.variables import is_covariance
from pymc_latent.steps.compiled import CompiledStep, Refusal
from pymc_latent.steps.conjugate import ConjugateCovariance, ConjugateNormal, ConjugateVariance
from pymc_latent.steps.ffbs import FFBS
from pymc_latent.steps.metropolis import CompiledMetropolis
from pymc_latent.steps.sites import KSCIndicators, MissingValues, TobitAugmentation
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Variable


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
        self.structure, self.ours = None, []
        self.declined = dict.fromkeys((rv.name for rv in self.model.free_RVs), reason)

    @property
    def by_hand(self) -> bool:
        """Whether any of the given steps relies on our reading."""
        return any(isinstance(step, CompiledStep) for step in _nested(self.given))

    def _assign(self) -> None:
        taken = {self.model.values_to_rvs[value].name for given in self.given for value in given.vars}
        self._free = [variable for variable in self._structure.variables if variable.name not in taken]
        missing = [variable for variable in self._free if variable in self._structure.missing]
        self._free = [variable for variable in self._free if variable not in missing]
        self._assign_paths()
        self._assign_singly(TobitAugmentation, self._looks_censored)
        self._assign_coefficients()
        self._assign_singly(ConjugateVariance, lambda v: (v.lower.value == 0).all() and not self._gaussian_prior(v))
        self._assign_singly(ConjugateCovariance, is_covariance)
        self._assign_singly(KSCIndicators, lambda v: family(v.rv) in (Family.CATEGORICAL, Family.BERNOULLI))
        self._assign_remainder()
        if missing and (self.ours or self.given or not self._free):
            self._add(MissingValues, missing)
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

    def _add(self, cls: type[CompiledStep], variables: Sequence[Variable], **options: Any) -> bool:
        try:
            self.ours.append(cls([variable.rv for variable in variables], self.model, **options))
        except Refusal as refusal:
            if isinstance(refusal.reason, FailedCheck):
                warnings.warn(f"{str(refusal).splitlines()[0]} A general sampler is used instead.", stacklevel=2)
            if cls is not CompiledMetropolis:
                self.declined |= {v.name: f"not {cls.__name__}: {refusal.reason}" for v in variables}
            return False
        self._free = [variable for variable in self._free if variable not in variables]
        return True

    def _gaussian_prior(self, variable: Variable) -> bool:
        return family(variable.rv) in (Family.NORMAL, Family.HALF_NORMAL, Family.TRUNCATED_NORMAL, Family.UNIFORM)

    def _assign_singly(self, cls: type[CompiledStep], suits: Callable[[Variable], Any]) -> None:
        for variable in filter(suits, list(self._free)):
            self._add(cls, [variable])

    def _assign_paths(self) -> None:
        structure, alone = self._structure, []
        paths = [variable for variable in self._free if transition_of(structure, variable)]
        for path in paths:
            try:
                alone.append(GaussianBlock(structure, [path]))
            except Declined as reason:
                self.declined[path.name] = f"not FFBS: {reason}"
        for block in grouping.merge_paths(structure, alone):
            block = grouping.add_coefficients(block, [v for v in self._free if v not in paths])
            others = [v for v in self._free if v not in paths and v not in block.variables]
            options = [block]
            try:
                if parameters := grouping.choose_parameters(block, others):
                    options.insert(0, GaussianBlock(structure, block.paths, block.coefficients, parameters))
            except Declined as reason:
                self.declined |= {v.name: f"not FFBS: {reason}" for v in parameters}
            for option in options:
                structure.prepared[frozenset(option.variables)] = option
                if self._add(FFBS, option.variables):
                    break

    def _looks_censored(self, variable: Variable) -> bool:
        """A normal with limits, whose mean or variance the model infers."""
        structure = self._structure
        if family(variable.rv) not in (Family.NORMAL, Family.TRUNCATED_NORMAL):
            return False
        limited = variable.bounded or any(t.source in self.model.potentials for t in structure.dependants(variable))
        others = structure.leaves(v for v in structure.variables if v is not variable)
        return limited and structure.own_terms(variable)[0] in structure.touched(structure.graph.descendants(others))

    def _assign_coefficients(self) -> None:
        gaussian = []
        for variable in self._free:
            if (reason := grouping.refusal(self._structure, variable)) is None:
                gaussian.append(variable)
            else:
                self.declined.setdefault(variable.name, f"not ConjugateNormal: {reason}")
        for group in grouping.related_groups(self._structure, gaussian):
            if not self._add(ConjugateNormal, group) and len(group) > 1:
                self._assign_singly(ConjugateNormal, group.__contains__)

    def _blocks(self) -> list[GaussianBlock]:
        bound = [step._bind()[1] for step in self.steps if isinstance(step, CompiledStep)]
        return [block for blocks in bound for block in blocks if isinstance(block, GaussianBlock)]

    def _assign_remainder(self) -> None:
        """A few scalars get compiled Metropolis moves, if anything else in the model is ours."""
        structure = self._structure
        marginal = any(family(rv) is Family.KALMAN_LIKELIHOOD for rv in self.model.observed_RVs)
        if not (marginal or any(isinstance(step, CompiledStep) for step in self.steps)):
            return
        scalars = [v for v in self._free if v.continuous and not v.foreign]
        for group in grouping.related_groups(structure, scalars):
            nodes = structure.density.touching(structure.graph.descendants(structure.leaves(group))).nodes
            few = sum(v.size for v in group) <= (
                limits.PARAMETERS_WITHOUT_GRADIENT.most if marginal else limits.PARAMETERS.most
            )
            if not any(v in structure.constrained for v in group) and (not few or calls_python(nodes)):
                continue
            for block in self._blocks():
                drawn = [*block.paths, *block.coefficients]
                held = [v for v in group if v in structure.constrained]
                suits = held if block.paths else structure.leaves(drawn).size <= limits.INTEGRATED.most
                suits = suits and set(grouping.choose_parameters(block, group)) >= set(held or group)
                if suits and self._add(CompiledMetropolis, group, integrate=[v.rv for v in drawn]):
                    break
            else:
                self._add(CompiledMetropolis, group)

    def _require_free_supports(self) -> None:
        """An identity leaves no room to any step but one that draws its path, or integrates it out."""
        structure = self._structure
        blocks = [b for s in _nested(self.steps) if isinstance(s, CompiledStep) for b in s._bind()[1]]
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
            rows.setdefault(name, (type(chosen).__name__, "; ".join(filter(None, parts))))
    for cls, values in ({} if plan.complete else pymc_choices(model, plan.steps)).items():
        for name in (model.values_to_rvs[value].name for value in values):
            rows[name] = (cls.__name__, "; ".join(filter(None, ["PyMC's choice", plan.declined.get(name)])))
    names = pd.Index([rv.name for rv in model.free_RVs], name="variable")
    return pd.DataFrame([rows[name] for name in names], index=names, columns=["step", "reason"])
