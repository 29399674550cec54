"""Step methods that combine other steps: random-scan Gibbs, and Gibbs on a posterior restricted to a set."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import NestingStep, needs_population, sweeps_in_fixed_order
from pymc_latent.montecarlo.block import Point, compile_at_point
from pymc_latent.reading.model import find_model
from pymc_latent.steps.compiled import CompiledStep, quoted, reconfigure


class _Scan(NestingStep):
    """The base of steps that run other steps. Of those steps' stats, it reports only whether any diverged."""

    def __init__(self, steps: Sequence[Any], rng: Any, **stats: type) -> None:
        self._can_diverge = any("diverging" in names for step in steps for names in step.stats_dtypes)
        super().__init__(steps, stats | ({"diverging": bool} if self._can_diverge else {}), rng)

    def _report(self, nested: list[dict[str, Any]], **stats: Any) -> list[dict[str, Any]]:
        if self._can_diverge:
            stats["diverging"] = any(entry.get("diverging", False) for entry in nested)
        return [stats]


class RandomScan(_Scan):
    """Random-scan Gibbs: each draw makes `len(steps)` updates, each by a step chosen at random.

    Parameters
    ----------
    steps
        Any PyMC steps. A `CompoundStep` counts as one.
    weights
        Positive numbers in proportion to how often each step is chosen; by default equal.
    """

    name = "random_scan"

    def __init__(self, steps: Sequence[Any], *, weights: Any = None, rng: Any = None) -> None:
        steps = _checked(steps, "RandomScan")
        shares = np.ones(len(steps)) if weights is None else np.asarray(weights, dtype=float)
        if shares.shape != (len(steps),) or not (np.isfinite(shares) & (shares > 0)).all():
            raise ValueError(f"`weights` must be {len(steps)} positive numbers, one a step; got {weights}.")
        self._probabilities = shares / shares.sum()
        self.reversible = all(_is_reversible(step) for step in steps)
        super().__init__(steps, rng, steps_visited=int)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        chosen = self.rng.choice(len(self.steps), len(self.steps), p=self._probabilities)
        nested = []
        for index in chosen:
            point, stats = self.steps[index].step(point)
            nested += stats
        return point, self._report(nested, steps_visited=len(set(chosen)))


class RestrictedGibbs(_Scan):
    """Sample a posterior truncated to a region, by running the steps in turn and undoing any move out of the region.

    Undoing a move leaves the truncated posterior invariant only if the move is reversible. A sweep of several
    reversible moves is not itself reversible. So the condition is tested after every step, and a step that is itself a
    sweep is refused.

    Parameters
    ----------
    steps
        Reversible PyMC steps that between them move every variable on which the region depends.
    inside
        A boolean expression of the model's variables that defines the region, such as `abs(rho) < 1`. Every element
        must hold.
    """

    name = "restricted_gibbs"

    def __init__(self, steps: Sequence[Any], inside: Any, model: Any = None, *, rng: Any = None) -> None:
        model = find_model(model)
        steps = flatten_steps(CompoundStep(_checked(steps, "RestrictedGibbs")))
        for step in steps:
            if not _is_reversible(step):
                raise ValueError(
                    f"RestrictedGibbs cannot use {type(step).__name__} for {quoted(step.vars)}: it is not "
                    "reversible, so undoing its moves would change the posterior. Use a reversible step "
                    "such as `pm.Metropolis`, or declare the restriction in the model with `pm.Potential`."
                )
        super().__init__(steps, rng, moves_undone=int)
        self.reversible = len(steps) == 1
        self._inside = self._condition(inside, model)  # kept, so that each chain gets its own values of its data
        self._contains = compile_at_point(model, self._inside)

    def _condition(self, inside: Any, model: Any) -> Any:
        if not hasattr(inside, "owner") or inside.dtype != "bool":
            raise TypeError("`inside` must be a boolean expression of the model's variables, such as `abs(rho) < 1`.")
        (condition,) = model.replace_rvs_by_values([inside.all()])
        used = set(ancestors([condition]))
        if not used.intersection(model.value_vars):
            raise ValueError("`inside` depends on no free variable of the model.")
        unguarded = [value for value in model.value_vars if value in used and value not in self.vars]
        if unguarded:
            raise ValueError(
                f"`inside` depends on {quoted(unguarded)}, which another step could move out of the set. "
                "Give RestrictedGibbs a step for every variable of the condition."
            )
        return condition

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if not self._contains(point):
            raise ValueError(
                "The chain is outside the set of RestrictedGibbs. Pass `initvals` that lie inside it, "
                "and let no other step move its variables."
            )
        nested, undone = [], 0
        for step in self.steps:
            # A step may write into the point that it is given.
            candidate, stats = step.step({name: np.array(value) for name, value in point.items()})
            nested += stats
            if self._contains(candidate):
                point = candidate
            else:
                undone += 1
        return point, self._report(nested, moves_undone=undone)


def _checked(steps: Any, owner: str) -> list[Any]:
    steps = list(steps) if isinstance(steps, list | tuple) else [steps]
    if not steps:
        raise ValueError(f"{owner} needs at least one step.")
    for step in steps:
        if not isinstance(step, BlockedStep | CompoundStep):
            raise TypeError(f"{owner} takes step methods such as `pm.Metropolis([x])`, not {step!r}.")
        if any(needs_population(part) for part in flatten_steps(step)):
            raise ValueError(f"{owner} cannot run a step that reads other chains, as `pm.DEMetropolis` does.")
    return steps


def _is_reversible(step: Any) -> bool:
    """Switch a step to its slower, reversible update if it needs one, and return whether it is now reversible."""
    first, *rest = flatten_steps(step)
    if isinstance(first, CompiledStep) and not (rest or first.reversible):
        reconfigure(first, {"reversible": True}, centred=False)
    return not rest and getattr(first, "reversible", True) and not sweeps_in_fixed_order(first)
