"""Save and restore the state of step methods, the user's own included."""

import contextlib
import copy
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.graph.basic import Variable

from pymc_latent.graph.errors import Unreadable, faults_as_unreadable
from pymc_latent.reading.reference import ReferenceDensity
from pymc_latent.reading.snapshot import shared_data, transforms_of
from pymc_latent.steps.compiled import CompiledStep, binding_of


def data_of(model: Any, steps: Sequence[Any]) -> list[Any]:
    """Return the shared variables, such as `pm.Data`, that a model or its step methods use.

    They include those that only a custom log-density refers to, and those in graphs that are attributes of a step.
    """
    parts = [thing for thing in _reachable([steps]) if isinstance(thing, BlockedStep)]
    roots = [*model.data_vars, *model.basic_RVs, *model.potentials, *model.deterministics, *transforms_of(model)]
    roots += [model.rvs_to_values[rv] for rv in model.observed_RVs]
    roots += [held for step in parts for held in vars(step).values() if isinstance(held, Variable)]
    ours = next((step for step in parts if isinstance(step, CompiledStep)), None)
    with contextlib.suppress(Unreadable), faults_as_unreadable():  # PyMC will say why it has no density
        roots += (binding_of(ours).structure.reference if ours else ReferenceDensity(model)).logps.values()
    return shared_data(roots)


def _reachable(roots: Sequence[Any]) -> Iterator[Any]:
    """Yield `roots` and, recursively, the objects inside them that may hold a step method's state.

    The search enters lists, tuples, dicts and random generators. It enters an object's attributes only if its class is
    defined in `pymc.step_methods` or in the module of a step method found so far.
    """
    found, seen, modules = list(roots), set(), set()
    for thing in found:
        if id(thing) in seen:
            continue
        seen.add(id(thing))
        yield thing
        module = type(thing).__module__
        if isinstance(thing, BlockedStep | CompoundStep):
            modules.add(module)
        if type(thing) in (list, tuple, dict):
            found += thing.values() if isinstance(thing, dict) else thing
        elif isinstance(thing, np.random.Generator):
            found.append(thing.bit_generator)
        elif module in modules or module.startswith("pymc.step_methods"):
            found.append(getattr(thing, "__dict__", None))


class StepState:
    """A snapshot of the state of some step methods and of the shared variables `data`, which `restore` puts back.

    State is restored in place. No object is replaced by a copy, so closures and other references to a step stay valid.
    The snapshot follows attributes and containers, down to arrays and random generators. It includes the attributes of
    another object only if its class is defined in `pymc.step_methods` or in the module of one of the steps. PyMC's own
    `sampling_state` would not do, since a user's step rarely defines it.
    """

    def __init__(self, data: Sequence[Any], steps: list[Any]) -> None:
        self._saved: list[tuple[Any, Any]] = []
        for thing in _reachable([steps, *(variable.container.storage for variable in data)]):
            if type(thing) in (list, deque, set, dict) or (type(thing) is np.ndarray and thing.flags.writeable):
                self._saved.append((thing, copy.copy(thing)))
            elif isinstance(thing, np.random.BitGenerator | np.random.RandomState):
                self._saved.append((thing, thing.__getstate__()))

    def restore(self) -> None:
        for thing, saved in self._saved:
            if isinstance(thing, np.ndarray):
                thing[...] = saved
            elif isinstance(thing, list):
                thing[:] = saved
            elif isinstance(thing, deque | set | dict):
                thing.clear()
                (thing.extend if isinstance(thing, deque) else thing.update)(saved)
            else:
                thing.__setstate__(saved)


@contextlib.contextmanager
def data_put_back(data: Sequence[Any]) -> Iterator[None]:
    """Restore the shared variables `data` to their present values on leaving this context, if steps changed them."""
    before = StepState(data, [])
    try:
        yield
    finally:
        before.restore()
