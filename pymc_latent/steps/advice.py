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
    """Return the variables that each deterministic constraint ties together, where no block updates them all.

    An example is a state equation with singular noise. Given the others, none of those variables can move at all.
    """
    tied = {t: [v for v in structure.variables if t in structure.constrained.get(v, ())] for t in structure.terms}
    moved = [{variable.rv for variable in block.variables} for block in blocks]
    return {term: held for term, held in tied.items() if held and not any({v.rv for v in held} <= own for own in moved)}


def tied_together(term: Term, held: Sequence[Variable]) -> str:
    """Say that the variables `held` cannot move one at a time, because of the constraint in `term`."""
    names = ", ".join(sorted(f"'{variable.name}'" for variable in held))
    return (
        f"'{term.name}' has singular noise, which ties {names} together exactly. They can move only in one `FFBS` "
        "step, with the path integrated out."
    )


class _Sweeps(threading.local):
    """Finds out which of our steps share a sweep under `pm.sample`, which shows no step the others.

    PyMC starts every step of a chain before it calls any of them, and on the thread that will call them.
    """

    def __init__(self) -> None:
        self._started: weakref.WeakKeyDictionary[Any, tuple[Structure, Sequence[Block]]] = weakref.WeakKeyDictionary()

    def join(self, step: Any, structure: Structure, blocks: Sequence[Block]) -> None:
        """Record that a chain is starting with `step`, which updates these blocks."""
        self._started[step] = structure, blocks

    def check(self, step: Any) -> None:
        """At the first call of a chain, warn of variables that none of the steps that started with `step` can move."""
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
    """A mixin for a step that may only supplement others. It warns if no other step moves one of its variables."""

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
