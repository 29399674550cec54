"""Save and restore the state of step methods, the user's own included."""

import contextlib
import copy
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_latent.reading.snapshot import shared_data, transforms_of


class StepState:
    """A snapshot of the state of some step methods and of the model's shared data, which `restore` puts back.

    State is restored in place. No object is replaced by a copy, so closures and other references to a step stay valid.
    The snapshot follows attributes and containers, down to arrays and random generators. It includes the attributes of
    another object only if its class is defined in `pymc.step_methods` or in the module of one of the steps. PyMC's own
    `sampling_state` would not do, since a user's step rarely defines it.
    """

    def __init__(self, model: Any, steps: list[Any]) -> None:
        self._saved: list[tuple[Any, Any]] = []
        roots = [*model.data_vars, *model.basic_RVs, *model.potentials, *model.deterministics, *transforms_of(model)]
        roots += [model.rvs_to_values[rv] for rv in model.observed_RVs]
        found, seen, modules = [steps, *(data.container.storage for data in shared_data(roots))], set(), set()
        for thing in found:
            if id(thing) in seen:
                continue
            seen.add(id(thing))
            module = type(thing).__module__
            if isinstance(thing, BlockedStep | CompoundStep):
                modules.add(module)
            if type(thing) in (list, deque, set, dict) or (type(thing) is np.ndarray and thing.flags.writeable):
                self._saved.append((thing, copy.copy(thing)))
            elif isinstance(thing, np.random.BitGenerator | np.random.RandomState):
                self._saved.append((thing, thing.__getstate__()))
            if type(thing) in (list, tuple, dict):
                found += thing.values() if isinstance(thing, dict) else thing
            elif isinstance(thing, np.random.Generator):
                found.append(thing.bit_generator)
            elif module in modules or module.startswith("pymc.step_methods"):
                found.append(getattr(thing, "__dict__", None))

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
def data_put_back(model: Any) -> Iterator[None]:
    """On leaving this context, undo what steps have done to a model's data, as if they had run in another process."""
    before = StepState(model, [])
    try:
        yield
    finally:
        before.restore()
