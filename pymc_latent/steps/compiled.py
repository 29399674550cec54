"""The base class of the PyMC step methods that run compiled code.

It analyses the model, builds the compiled routines, and tests the full conditionals that it has derived against PyMC's
own log-density.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pymc.util import get_value_vars_from_user_vars

from pymc_latent._compat import ChainStep
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.self_check import check
from pymc_latent.graph.actions import Action
from pymc_latent.graph.errors import InvalidData, NoGradient, Unreadable, Unsampleable, faults_as_unreadable
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.runtime.frame import TUNING_LENGTH
from pymc_latent.kernels.runtime.supply import LOG
from pymc_latent.reading.model import Structure, find_model, read_again, read_model
from pymc_latent.steps.advice import SWEEPS, require_free
from pymc_latent.steps.stepping import STAT_TYPES, PointStepper, Stats
from pymc_latent.sweep.program import DIVERGING, Program, Update
from pymc_latent.sweep.trajectories import Tuning
from pymc_latent.terms.term import Declined, Variable

REJECTED = "rejected_non_finite"  # the stat that counts proposals whose log-density was not finite
_CHOSEN_FOR_OTHER_DATA = (
    "This step was assigned automatically, for the data as they were then. After `pm.set_data`, call "
    "`pml.assign_steps` again. If a step sets the data while sampling, give the variable a step that suits all their "
    "values, such as `pml.CompiledMetropolis` or `pm.Metropolis`."
)


def quoted(variables: Sequence[Any]) -> str:
    return ", ".join(f"'{variable.name}'" for variable in variables)


class Proved(list[Any]):
    """A list of variables for a step's `vars` argument, which also carries their already derived conditionals.

    Automatic step assignment passes one to a step's constructor, so that the step need not analyse the model again. It
    holds the analysed model, the Gibbs blocks, and the keyword arguments for NUTS.
    """

    def __init__(
        self, structure: Structure, variables: Sequence[Variable], blocks: Sequence[Block], nuts: Mapping[str, Any]
    ) -> None:
        super().__init__(variable.rv for variable in variables)
        self.structure, self.blocks, self.nuts = structure, blocks, nuts


@dataclass(frozen=True)
class Binding:
    """A step's Gibbs blocks and the compiled routines that update them, built for the model's current data.

    It is built anew when the model or its data change.
    """

    structure: Structure
    blocks: list[Block]
    actions: list[list[Action]]  # of each block
    stats: dict[str, Expr]
    reversible: bool

    @property
    def update(self) -> Update:
        """The compiled routines that a step method runs in one Gibbs sweep, together with its sampler stats.

        The updates of all the step's blocks of variables are joined into one sequence.
        """
        return Update([action for actions in self.actions for action in actions], self.stats, self.reversible)


class CompiledStep(ChainStep):
    """A PyMC step method that runs compiled kernels. Each call leaves the model's posterior invariant on its own.

    Subclasses define `_read`, which proves that the step suits its variables, and `_emit`, which builds the kernels.
    Both run again when the model's data have changed.
    """

    _stats: ClassVar[tuple[str, ...]] = ("accepted",)
    _usage = ""  # what the step takes and how to write that, for a user who gives it something else
    suffices = True  # whether its variables need no other step
    _tuning = Tuning(target_accept=0.8, max_treedepth=8)  # of the NUTS that moves a block under counts or choices

    def __init__(self, vars: Any, model: Any = None, *, rng: Any = None) -> None:
        self._model = find_model(model)
        super().__init__(self._values(vars), {}, rng)
        if not self.vars:
            raise ValueError(f"{type(self).__name__} needs at least one variable. {self._usage}".strip())
        self._bound: Binding | None = None
        self._steppers: dict[tuple[CompiledStep, ...], PointStepper] = {}  # of this chain, by the steps that follow
        self._has_started = False
        self._uncentred: frozenset[str] = frozenset()
        self._tuning_length = 0
        self._reported: list[str] = []
        self._is_assigned = isinstance(vars, Proved)  # and not picked by the user
        if proved := vars if isinstance(vars, Proved) else None:
            self._tuning = replace(self._tuning, **proved.nuts)
        stats = self._bind(proved).stats
        self.declare_stats({name: STAT_TYPES.get(name, np.float64) for name in stats})

    def _values(self, variables: Any) -> list[Any]:
        variables = variables if isinstance(variables, list | tuple) else [variables]
        require_free(type(self).__name__, variables, self._model, self._usage)
        return list(dict.fromkeys(get_value_vars_from_user_vars(variables, self._model)))

    def _variables(self, structure: Structure, values: Sequence[Any]) -> list[Variable]:
        return [structure.variable(self._model.values_to_rvs[value].name) for value in values]

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        """Derive the full conditionals of `variables`, and return them as Gibbs blocks in the order of updating.

        `structure` is the analysed PyMC model. Each subclass implements this method, and raises `Declined` if the
        conditionals do not have the form that it can sample.
        """
        raise NotImplementedError

    def _emit(self, block: Any) -> Update:
        """Build the compiled routines that perform one MCMC update of the variables in a Gibbs block."""
        raise NotImplementedError

    def _reason(self, block: Any, variable: Variable) -> str:
        """Describe in words how the step updates one variable of a block, for the table that `explain` returns."""
        raise NotImplementedError

    @property
    def reversible(self) -> bool:
        """Whether one call of the step satisfies detailed balance."""
        return self._bind().reversible

    def _bind(self, proved: Proved | None = None) -> Binding:
        """Return the step's full conditionals and their compiled samplers, for the model's current data.

        They are cached. If the model or its data have changed, they are built again and checked against PyMC's
        log-density. `proved` supplies conditionals that automatic step assignment has already derived. Raises `Refusal`
        if the step cannot sample its variables.
        """
        if self._bound is None or not self._bound.structure.snapshot.is_current():
            self._bound = self._build(proved.structure if proved else None, proved)
            self._uncentred = self._bound.structure.uncentred
        return self._bound

    def _build(self, structure: Structure | None, proved: Proved | None = None) -> Binding:
        """Derive the step's full conditionals, build their samplers, check them against PyMC, and return the result.

        `structure` is the analysed model; if it is None, the model is analysed with its current data. `proved` supplies
        conditionals that are already derived. Raises `Refusal` if the step cannot sample its variables.
        """
        name, named = type(self).__name__, quoted([self._model.values_to_rvs[value] for value in self.vars])
        try:
            structure = structure or read_model(self._model, uncentred=self._uncentred)
            with faults_as_unreadable(Declined, NoGradient):
                blocks = list(proved.blocks if proved else self._read(structure, self._variables(structure, self.vars)))
                updates = [self._emit(block) for block in blocks]
                for block in blocks:
                    check(block)
        except (Declined, NoGradient, Unreadable) as reason:
            named = quoted([reason.variable]) if isinstance(reason, Declined) and reason.variable else named
            usage = f"{self._usage}\n" if self._usage and type(reason) is Declined else ""
            way_out = f"{usage}Leave it out of `step` and it will be assigned another sampler."
            way_out = _CHOSEN_FOR_OTHER_DATA if self._is_assigned else way_out
            raise Refusal(f"{name} cannot draw {named}: {reason}.\n{way_out}", reason) from None
        actions = [
            [replace(a, keeps=block.auxiliaries, label=f"{name} for {quoted(block.variables)}") for a in update.actions]
            for block, update in zip(blocks, updates, strict=True)
        ]
        found = Update.of_all(updates).stats
        # PyMC fixes the names when sampling starts, so they are those of the first reading.
        self._reported = self._reported or list(dict.fromkeys([*self._stats, *found.keys() & {DIVERGING}]))
        stats = {name: found.get(name, structure.graph(float(name != DIVERGING))) for name in self._reported}
        stats[REJECTED] = structure.graph.join(action.rejected for some in actions for action in some).sum()
        reversible = len(updates) == 1 and updates[0].reversible
        return Binding(structure, blocks, actions, stats, reversible)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": None, "_steppers": {}, "_has_started": False}

    def start_chain(self, tune: int, draws: int) -> None:
        bound = self._bind()  # so that any later change of the data is the chain's own doing
        self._steppers, self._tuning_length, self._has_started = {}, tune, True
        SWEEPS.join(self, bound.structure, bound.blocks)

    def prolong_tuning(self, tune: int) -> None:
        self._tuning_length = tune
        for stepper in self._steppers.values():
            stepper.machine.clock[TUNING_LENGTH] = tune

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], Stats]:
        return step_together((self,), True, point)


class Refusal(ValueError):
    """The error that a step raises when it cannot sample its variables. `reason` is the cause alone."""

    def __init__(self, message: str, reason: Exception | None = None) -> None:
        super().__init__(message)
        self.reason = reason


def each(read: Callable[[Structure, Variable], Any], structure: Structure, variables: list[Variable]) -> list[Any]:
    """Build one Gibbs block for each variable, by calling `read(structure, variable)`.

    If that raises `Declined`, because the variable's conditional is not of the kind needed, the variable is recorded on
    the error so that the message can name it.
    """
    blocks = []
    for variable in variables:
        try:
            blocks.append(read(structure, variable))
        except Declined as reason:
            reason.variable = variable
            raise
    return blocks


def step_together(steps: tuple[CompiledStep, ...], named: bool, point: dict[str, Any]) -> tuple[dict[str, Any], Stats]:
    """Run several step methods in turn on a PyMC point, in one compiled call, and return the new point and their stats.

    The compiled sampler and its state are cached on the first of the steps. `named` is as for `PointStepper.step`.
    """
    first, following = steps[0], steps[1:]
    if (stepper := first._steppers.get(following)) is None:
        SWEEPS.check(first)
        bound = first._bound if first._has_started and first._bound else first._bind()
        stepper = first._steppers[following] = _stepper(steps, bound.structure)
    if not stepper.load_data():
        stepper = first._steppers[following] = _with_new_data(steps, stepper)
    return stepper.step(first.tune, named, point)


def repeating(steps: tuple[CompiledStep, ...]) -> Callable[[dict[str, Any]], tuple[dict[str, Any], Stats]]:
    """Return a faster `step_together`, with unnamed stats, while the data and the tuning stay as in its last call."""
    return partial(steps[0]._steppers[steps[1:]].step, steps[0].tune, False)


def _stepper(steps: Sequence[CompiledStep], structure: Structure) -> PointStepper:
    bindings = [s._bound if s._bound and s._bound.structure is structure else s._build(structure) for s in steps]
    actions = [action for _, actions in _needed_updates(bindings) for action in actions]
    return PointStepper(structure, actions, [b.stats for b in bindings], steps[0].rng, steps[0]._tuning_length)


def _with_new_data(steps: Sequence[CompiledStep], last: PointStepper) -> PointStepper:
    """Rebuild `last`, the object that runs these compiled steps, after another step has changed the model's data.

    The changed data become inputs of the compiled code, so that later changes cost only a copy. That fails if their
    shape changes, or if the full conditionals cannot be derived for arbitrary values of them. The data then stay
    constants, and the model is analysed again after every change.
    """
    old, changed = last.structure, last.changed_data()
    if not last.rereads:
        changing, reason = [*old.changing, *changed], "they have changed shape, or are not finite"
        try:
            if changed:
                return _stepper(steps, read_again(old, changing))
        except (Unreadable, Unsampleable, InvalidData, Refusal) as error:
            reason = str(error).splitlines()[0].rstrip(".")
        LOG.info(f"The model is read again whenever a step sets {quoted(changing)}, which is slow: {reason}.")
    stepper = _stepper(steps, read_again(old))
    stepper.rereads = True
    return stepper


def _needed_updates(bindings: Sequence[Binding]) -> list[tuple[Block, list[Action]]]:
    parts = [pair for bound in bindings for pair in zip(bound.blocks, bound.actions, strict=True)]
    redrawn = [{*block.drawn} for block, _ in parts if len(block.variables) > len(block.drawn)]
    return [(block, actions) for block, actions in parts if not block.drawn or {*block.variables} not in redrawn]


def sweep_updates(steps: Sequence[CompiledStep]) -> list[tuple[Block, list[Action]]]:
    """Return the blocks that one Gibbs sweep of these steps updates, each with its compiled update.

    A block's own exact draw is left out as redundant if another step integrates that block out and then redraws it.
    """
    return _needed_updates([step._bind() for step in steps])


def sweep_program(structure: Structure, steps: Sequence[CompiledStep]) -> Program:
    """Join the compiled updates of several steps into one Gibbs sweep."""
    return Program(structure, [action for _, actions in sweep_updates(steps) for action in actions], cyclic=True)


def binding_of(step: CompiledStep) -> Binding:
    """Return a step's Gibbs blocks and compiled updates, rebuilt first if the model or its data have changed."""
    return step._bind()


def blocks_as_sampled(step: CompiledStep) -> list[Block]:
    """Return a step's Gibbs blocks as they were last built, even if new data have been loaded into them since."""
    return (step._bound or step._bind()).blocks


def steppers_of(step: CompiledStep) -> list[PointStepper]:
    """Return the `PointStepper` objects cached on `step`, each of which runs it and any compiled steps joined to it."""
    return list(step._steppers.values())


def reasons_for(step: CompiledStep) -> dict[str, str]:
    """Say, for `explain`, how a step updates each of its variables."""
    return {v.name: step._reason(block, v) for block in step._bind().blocks for v in block.variables}


def reconfigure(step: CompiledStep, nuts: Mapping[str, Any], centred: bool) -> None:
    """Change a step's NUTS settings to the keywords `nuts`, so that it is rebuilt on its next use.

    If `centred`, the step will also treat a path that the model writes as a cumulative sum of shocks in the centred
    parametrisation, sampling the states and not the shocks. Steps that share a sweep must agree on that.
    """
    step._tuning, step._bound = replace(step._tuning, **nuts), None
    step._uncentred = frozenset() if centred else step._uncentred
