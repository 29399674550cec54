"""Tells users who pick steps by hand what is wrong with their choice, and what to write instead."""

from collections.abc import Sequence
from typing import Any

from pytensor.graph.traversal import ancestors

from pymc_latent.blocks.block import Block
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Term, Variable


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
    return {term: held for term, held in tied.items() if held and not any({*held} <= {*b.variables} for b in blocks)}


def tied_together(term: Term, held: Sequence[Variable]) -> str:
    """Say that the variables `held` cannot move one at a time, because of the constraint in `term`."""
    names = ", ".join(sorted(f"'{variable.name}'" for variable in held))
    return (
        f"'{term.name}' has singular noise, which ties {names} together exactly. They can move only in one `FFBS` "
        "step, with the path integrated out."
    )
