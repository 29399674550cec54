"""Tells users who pick steps by hand what is wrong with their choice, and what to write instead."""

import threading
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent.blocks.block import Block
from pymc_latent.data.notices import warn
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Term, Variable

_PATIENCE = 50  # sweeps


def require_free(step: str, variables: Sequence[Any], model: Any, usage: str) -> None:
    """Raise a `ValueError` unless all `variables` are free variables of the model. `usage` says what the step takes."""
    for variable in variables:
        if why := _why_not_free(variable, model):
            named = repr(variable.name if getattr(variable, "name", None) else str(variable))
            raise ValueError(f"{step} cannot draw {named}: {why}.\n{usage}".strip())


def _why_not_free(variable: Any, model: Any) -> str | None:
    if isinstance(variable, str):
        return f"it takes variables and not their names, so write `model[{variable!r}]`"
    if not hasattr(variable, "owner"):
        return "it is not a variable of the model"
    if variable in model.free_RVs or variable in model.value_vars:
        return None
    if variable in model.observed_RVs:
        return "it is observed, and a step draws only free variables"
    below = set(ancestors([variable], blockers=model.basic_RVs))
    if sources := [repr(rv.name) for rv in model.free_RVs if rv in below]:
        kind = "a Deterministic" if variable in model.deterministics else "an expression"
        return f"it is {kind}, so give steps to the free variables that it is computed from: {', '.join(sources)}"
    return "it is not a free variable of this model"


def unmovable(structure: Structure, blocks: Sequence[Block]) -> dict[Term, list[Variable]]:
    """Return the deterministic constraints whose variables no single Gibbs block updates jointly, with those variables.

    An example is a state equation with singular noise. Given the others, none of its variables can move at all.
    """
    tied = {t: [v for v in structure.variables if t in structure.constrained.get(v, ())] for t in structure.terms}
    moved = [{variable.rv for variable in block.variables} for block in blocks]
    return {term: held for term, held in tied.items() if held and not any({v.rv for v in held} <= own for own in moved)}


def tied_together(term: Term, held: Sequence[Variable]) -> str:
    """Return a message that the deterministic constraint `term` keeps the variables `held` from moving one by one."""
    names = ", ".join(sorted(f"'{variable.name}'" for variable in held))
    return (
        f"'{term.name}' has singular noise, which ties {names} together exactly. They can move only in one `FFBS` "
        "step, with the path integrated out."
    )


class _Sweeps(threading.local):
    """A per-thread record of which of this library's step methods run in the same Gibbs sweep under `pm.sample`.

    PyMC does not tell a step about the others. But it starts all the steps of a chain before it calls any, and on the
    thread that will call them, so each step can register here when it is started.
    """

    def __init__(self) -> None:
        self._started: weakref.WeakKeyDictionary[Any, tuple[Structure, Sequence[Block]]] = weakref.WeakKeyDictionary()

    def join(self, step: Any, structure: Structure, blocks: Sequence[Block]) -> None:
        """Register `step`, and the Gibbs blocks that it updates, as part of the chain now starting on this thread."""
        self._started[step] = structure, blocks

    def check(self, step: Any) -> None:
        """Warn if a deterministic constraint ties together variables that no step of the chain updates jointly.

        `step` calls this on its first iteration, when all the chain's steps have registered. The record is then reset.
        """
        started, self._started = self._started, weakref.WeakKeyDictionary()
        if step in started:
            structure, _ = started[step]
            blocks = [block for own, some in started.values() if own.model is structure.model for block in some]
            for term, held in unmovable(structure, blocks).items():
                if not term.exact:
                    warn(
                        f"{tied_together(term, held)} No step here does that, so they will stay near their start. "
                        "Put them in one `pml.FFBS`, or leave them to `pml.assign_steps(step=...)`."
                    )


SWEEPS = _Sweeps()


class WatchesOthers:
    """A mixin for a step method that may not be ergodic alone. It warns if no other step moves one of its variables."""

    suffices: bool
    vars: list[Any]
    _left: dict[str, Any] | None = None  # after the last call, the values that no other step has yet changed
    _calls = 0

    def start_chain(self, tune: int, draws: int) -> None:
        super().start_chain(tune, draws)  # type: ignore[misc]
        self._left, self._calls = None, 0

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        self._calls += 1
        if self.suffices or self._calls > _PATIENCE:
            return super().step(point)  # type: ignore[misc]
        names = [value.name for value in self.vars]
        idle = names if self._left is None else [k for k, left in self._left.items() if np.array_equal(point[k], left)]
        if idle and self._calls == _PATIENCE:
            warn(
                f"No step but {type(self).__name__} has moved '{idle[0]}', and its moves alone do not reach the "
                "posterior. Complete the steps with `pml.assign_steps(step=...)`."
            )
        point, stats = super().step(point)  # type: ignore[misc]
        self._left = {name: point[name] for name in idle}
        return point, stats
