"""Runs a few sweeps from each of many stored draws, and stores where they end in place of where they began."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor

from pymc_latent._compat import in_terms_of
from pymc_latent.chains.chain import Draws
from pymc_latent.chains.compiled import CompiledChain, CompiledSweep
from pymc_latent.chains.python import PythonChain, PythonSweep
from pymc_latent.graph.actions import copy, index
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.kernels.draws.driver import Loop
from pymc_latent.kernels.expression.load import LoadDraw
from pymc_latent.kernels.runtime.frame import ITERATION, TUNING_LENGTH, Frame
from pymc_latent.reading.model import Structure


def assignment(value: Expr, leaves: Expr) -> list[Frame]:
    """Return the kernels that compute `value` and write it to `leaves`."""
    return [*schedule(value.graph, value.graph.ancestors(value)), *copy(value, leaves).frames]


def centring_frames(structure: Structure) -> list[Frame]:
    """Return the kernels that compute each non-centred path from its shocks."""
    return [frame for v, centring in structure.centred.items() for frame in assignment(centring.states, v.leaves)]


class CompiledReplay(CompiledChain):
    """A compiled sweep that starts afresh from each of one chain's stored draws.

    `values` (draw, ...) holds every free variable by name. Those that are also among `draws` must be the same arrays,
    so that a second pass continues the first. The kernels `first` complete each draw before its first pass.
    """

    def __init__(
        self,
        sweep: CompiledSweep,
        values: Mapping[str, Floats],
        first: Sequence[Frame],
        rng: np.random.Generator,
        draws: Draws,
    ) -> None:
        structure = sweep.program.structure
        super().__init__(sweep, structure.state_at({name: x[0] for name, x in values.items()}), rng, 0, draws)
        self._loads: list[Frame] = []
        for variable in structure.variables:
            leaves, array = variable.centring.source if variable.centring else variable.leaves, values[variable.name]
            rows = self.machine.linker.adopt(array.reshape(len(array), leaves.size))
            self._loads.append(LoadDraw(leaves=index(leaves.ravel()), draws=rows))
        self._loads += centring_frames(structure)
        self._first, self._prelude = list(first), sweep.program.prelude

    def tune(self, draws: int, sweeps: int) -> None:
        """Tune the steps by `sweeps` sweeps from each of the first `draws` draws, which stay as they are."""
        self.clock[TUNING_LENGTH] = draws * sweeps
        self._pass(draws, sweeps, record=[])

    def replay(self, sweeps: int) -> None:
        """Move every draw on by this many sweeps."""
        self._pass(len(self.draws), sweeps, self.record)
        self._first = []

    def _pass(self, draws: int, sweeps: int, record: list[Frame]) -> None:
        self.rewind()
        calls = [*self._loads, *self._first, *self._prelude, *[self.machine.sweep] * sweeps]
        request = np.array([self.clock[ITERATION] + draws * sweeps, sweeps])
        self.machine.link(Loop(sweep=calls, record=record, request=request))()


class PythonReplay(PythonChain):
    """Steps that run in Python, and start afresh from each of one chain's stored draws, as in `CompiledReplay`."""

    def __init__(
        self, sweep: PythonSweep, values: Mapping[str, Floats], to_point: Any, rng: np.random.Generator, draws: Draws
    ) -> None:
        super().__init__(sweep, {}, rng, 0, draws)
        self._values, self._to_point = values, to_point

    def tune(self, draws: int, sweeps: int) -> None:
        self.clock[TUNING_LENGTH] = draws * sweeps
        for row in range(draws):
            self._start_at(row)
            self.skip(sweeps)

    def replay(self, sweeps: int) -> None:
        self.rewind()
        for row in range(len(self.draws)):
            self._start_at(row)
            self.advance(1, sweeps)

    def _start_at(self, row: int) -> None:
        self._sweep.lend_steps(self)  # which restores the point at which the chain was left
        self.point = self._to_point({name: array[row] for name, array in self._values.items()})


def point_maker(model: Any) -> Any:
    """Compile a function from the free variables' values, by name, to PyMC's point of transformed values."""
    inputs = {rv: rv.type() for rv in model.free_RVs}
    transformed = [
        rv if (transform := model.rvs_to_transforms[rv]) is None else transform.forward(rv, *rv.owner.inputs)
        for rv in inputs
    ]
    function = pytensor.function([*inputs.values()], in_terms_of(model, inputs, transformed), on_unused_input="ignore")

    def to_point(values: Mapping[str, Any]) -> dict[str, Any]:
        found = function(*(np.asarray(values[rv.name], rv.dtype) for rv in inputs))
        return {model.rvs_to_values[rv].name: np.array(value) for rv, value in zip(inputs, found, strict=True)}

    return to_point
