"""The steps that a user gives in `step=`."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

from pymc_latent.steps.compiled import CompiledStep, binding_of, reconfigure


def given_steps(step: Any, model: Any, nuts: Mapping[str, Any]) -> list[Any]:
    """Validate the step methods that the user passed as `step`, and return them as a flat list.

    `nuts` holds the user's NUTS options, which are applied to this library's compiled steps. If those steps disagree on
    whether to sample a path in centred form, all are switched to that form. A step is copied before either change, so
    the user's object is not altered.
    """
    steps = [] if step is None else list(step) if isinstance(step, list | tuple) else [step]
    for given in steps:
        if not isinstance(given, BlockedStep | CompoundStep):
            raise TypeError(f"`step` takes step methods such as `pm.Metropolis([x])`, not {given!r}.")
        if strangers := [value for value in given.vars if value not in model.value_vars]:
            if strangers[0] in model.free_RVs:
                way_out = f"`model.rvs_to_values[{strangers[0].name}]`"
                raise ValueError(f"The `vars` of {type(given).__name__} must be value variables, such as {way_out}.")
            raise ValueError(f"{type(given).__name__} was built for '{strangers[0]}' of another model.")
    steps = [part for given in steps for part in flatten_steps(given)]
    # Compiled steps share one sweep, so they must all read the model's shocks alike: centred, unless they agree.
    disagree = len({binding_of(part).structure.uncentred for part in compiled_parts(steps)}) > 1
    if nuts or disagree:
        steps = [copy.copy(step) if compiled_parts([step]) else step for step in steps]
        for part in compiled_parts(steps):
            reconfigure(part, nuts, centred=disagree)
    return steps


def _innermost(steps: Sequence[Any]) -> Iterator[Any]:
    """Yield the individual steps, replacing wrappers such as `RandomScan` by the steps inside them."""
    for step in steps:
        inner = getattr(step, "steps", None)
        yield from _innermost(flatten_steps(CompoundStep(inner))) if inner else [step]


def compiled_parts(steps: Sequence[Any]) -> list[CompiledStep]:
    """Return the `CompiledStep`s among `steps`, including those nested in wrappers such as `RandomScan`."""
    return [step for step in _innermost(steps) if isinstance(step, CompiledStep)]


def covered(steps: Sequence[Any]) -> set[Any]:
    """Return the PyMC value variables that `steps` already sample, and so need no automatically assigned step.

    A step that only supplements other steps, as an interweaving move does, is not counted.
    """
    return {value for step in _innermost(steps) if getattr(step, "suffices", True) for value in step.vars}


def sufficient(steps: Sequence[Any]) -> list[Any]:
    """Return the steps that sample some variable fully, dropping those that only speed up mixing.

    `Interweave` is dropped, for example, since each of its variables needs another step too.
    """
    return [step for step in steps if covered([step])]
