"""A `CompoundStep` that runs consecutive compiled step methods in a single call, to save Python overhead."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.util import get_untransformed_name, is_transformed_name

from pymc_latent.steps.compiled import CompiledStep, binding_of, quoted, repeating, step_together
from pymc_latent.steps.stepping import Stats

Call = Callable[[dict[str, Any]], tuple[dict[str, Any], Stats]]


class JoinedSteps(CompoundStep):
    """A `CompoundStep` that runs consecutive compiled step methods in a single call. Each still reports its own stats.

    `calls` lists the functions that make up one Gibbs sweep, each from a point to a new point and stats: one for each
    group of compiled steps, and one for every other step.
    """

    def __init__(self, methods: Sequence[Any]) -> None:
        super().__init__(methods)
        self._group()

    def _group(self) -> None:
        self._grouped = list(self.methods)
        groups: list[tuple[Any, list[Any]]] = []  # each with the reading of the model that its compiled steps share
        for step in self.methods:
            structure = binding_of(step).structure if _runs_only_compiled_code(step) else None
            if structure is None or not groups or structure is not groups[-1][0]:
                groups.append((structure, []))
            groups[-1][1].append(step)
        self._groups = [(tuple(steps), shared is not None) for shared, steps in groups]
        self.calls = self._calls(lambda steps: partial(step_together, steps, True))
        self.has_users_step = not all(compiled or _is_one_of_pymcs(*steps) for steps, compiled in self._groups)
        self._has_logp = any("model_logp" in names for names in self.stats_dtypes[:-1])

    def _calls(self, join: Callable[[tuple[CompiledStep, ...]], Call]) -> list[Call]:
        return [join(steps) if compiled else _caller(*steps) for steps, compiled in self._groups]

    def listing_calls(self, repeat: bool) -> list[Call]:
        """Return faster `calls`, in which each compiled step reports the list of its group's stats, and no dict.

        With `repeat`, they hold only for more sweeps of the chain that ran last, until it starts or stops tuning.
        """
        is_fixed = repeat and not self.has_users_step  # which may set data
        return self._calls(repeating if is_fixed else lambda steps: partial(step_together, steps, False))

    def stat_offsets(self) -> dict[tuple[int, str], int]:
        """Return each stat's place in the lists of `listing_calls`, by its step's position and its name."""
        offsets, first = {}, 0
        for steps, compiled in self._groups:
            declared = [names for step in steps for names in step.stats_dtypes]
            listed = [(position, key) for position, names in enumerate(declared, first) for key in names if compiled]
            offsets.update({stat: offset for offset, stat in enumerate(listed)})
            first += len(declared)
        return offsets

    def drops(self, position: int, key: str) -> bool:
        """Return whether a stat is left out. As in PyMC, only the last step reports the draw's log-density."""
        return key == "model_logp" and position < len(self.stats_dtypes) - 1

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], Stats]:
        if self.methods != self._grouped:
            self._group()
        stats: Stats = []
        for call in self.calls:
            point, own = call(point)
            stats += own
        if self._has_logp:
            for earlier in stats[:-1]:
                earlier.pop("model_logp", None)
        return point, stats


def is_pymcs(step: Any) -> bool:
    return type(step).__module__.startswith("pymc.")


def _is_one_of_pymcs(step: Any) -> bool:
    """Return whether a step is one of PyMC's, and the user has not replaced its methods on the instance."""
    return is_pymcs(step) and isinstance(step, BlockedStep) and not vars(step).keys() & {"step", "astep"}


def _runs_only_compiled_code(step: Any) -> bool:
    """Return whether a step is compiled, and the user has not overridden its method `step`."""
    return isinstance(step, CompiledStep) and getattr(step.step, "__module__", "").startswith("pymc_latent.")


def _caller(step: Any) -> Call:
    return step.step if _is_one_of_pymcs(step) else partial(_checked_step, step)


def _checked_step(step: Any, point: dict[str, Any]) -> tuple[dict[str, Any], Stats]:
    """Call a step method that the user wrote, and return its new point and its stats after validating them.

    The step may return an empty list if it has no stats.
    """
    names = [*point]
    try:
        result = step.step(point)
    except Exception as error:
        error.add_note(f"It was raised by {_named(step)}.")
        raise
    match result:
        case (dict() as moved, []):
            return _checked_point(step, names, moved), [{} for _ in step.stats_dtypes]
        case (dict() as moved, [dict(), *_] as stats) if len(stats) == len(step.stats_dtypes):
            return _checked_point(step, names, moved), list(stats)
    raise TypeError(
        f"{_named(step)} must return the new point and a list with one dict of stats, such as `point, [{{}}]`."
    )


def _checked_point(step: Any, names: list[str], point: dict[str, Any]) -> dict[str, Any]:
    """Validate and return the point that a user's step method has returned.

    Raises if the point lacks one of `names`, if the step's own variables hold NaN, or if one of them was stored under
    its untransformed name, such as `sigma` for `sigma_log__`.
    """
    if len(point) < len(names):
        lost = next(name for name in names if name not in point)
        raise ValueError(f"{_named(step)} returned a point without '{lost}'. It must return the whole point.")
    for value in step.vars:
        is_suspect = len(point) > len(names) and is_transformed_name(value.name)
        if is_suspect and (variable := get_untransformed_name(value.name)) in point:
            raise ValueError(
                f"{_named(step)} put '{variable}' in the point, where nothing reads it. The point holds that "
                f"variable's transformed value, as '{value.name}'."
            )
        if np.isnan(point[value.name]).any():
            raise SamplingError(f"{_named(step)} returned NaN for '{value.name}'.")
    return point


def _named(step: Any) -> str:
    return f"{type(step).__name__} for {quoted(step.vars)}"
