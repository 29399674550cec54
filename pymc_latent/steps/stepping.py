"""Lets a compiled step method alternate with step methods that run in Python, within one Gibbs sweep.

The compiled step reads and returns PyMC's points, which are dicts of the variables' transformed values.
"""

from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_latent.graph.actions import Action, copy
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.runtime.frame import TUNING
from pymc_latent.reading.audit import Audit
from pymc_latent.reading.model import Structure
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.program import Program, Update

# The stats that are not floats.
STAT_TYPES = dict.fromkeys(("diverging", "reached_max_treedepth"), np.bool_) | dict.fromkeys(
    ("n_steps", "tree_depth", "index_in_trajectory"), np.int64
)


class PointStepper:
    """An adapter that runs one compiled step, in one chain, on PyMC's points: dicts of transformed values.

    The transforms to and from the point are compiled together with the step's own kernels.
    """

    def __init__(self, structure: Structure, update: Update, rng: np.random.Generator, tune: int) -> None:
        self.structure = structure
        graph, model = structure.graph, structure.model
        moved = graph.descendants(graph.join(action.writes for action in update.actions))
        before, after, self._inputs, self._outputs = [], [], [], []
        for variable in sorted(structure.variables, key=lambda v: v.centring is not None):  # paths need the others
            value, (result, source, backward) = model.rvs_to_values[variable.rv], structure.transformed(variable)
            if source is not variable.leaves:
                before.append(copy(backward, variable.leaves))
            self._inputs.append((value.name, _span(source)))
            # A transform whose bounds have moved changes the point too.
            below = graph.ancestors(result)
            if variable in structure.missing or moved[below[below < moved.size]].any():
                after.append(result)
                self._outputs.append((value.name, result.ids, value.dtype))
        self._stats = [(name, int(node.ids), STAT_TYPES.get(name, np.float64)) for name, node in update.stats.items()]
        finish = Action([], graph.join([*after, *update.stats.values()]), graph.join([]))
        self.machine = Machine(Program(structure, [*before, *update.actions, finish]), State(graph), rng, tune)
        self._run = self.machine.link(self.machine.sweep)
        self._audit = Audit(structure, [v for v in structure.variables if moved[v.leaves.ids].any()])
        self._rejections = [self.machine.linker.own(kept.events) for kept in self.machine.program.audit_samples]
        self._draws = self._audited_draws = self._audited_rejections = 0

    def step(self, point: dict[str, Any], tuning: bool) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Update a point by one call of the step, and return the new point and the step's sampler stats."""
        memory, point = self.machine.memory, dict(point)
        for name, span in self._inputs:
            memory[span] = np.ravel(point[name])
        self.machine.clock[TUNING] = tuning
        try:
            self._run()
        except SamplingError:
            self.machine.audit_failure(self._audit)
            raise
        if not tuning:
            self._audit_when_due()
        for name, ids, dtype in self._outputs:
            point[name] = np.asarray(memory[ids], dtype=dtype)
        return point, [{name: kind(memory[node]) for name, node, kind in self._stats}]

    def _audit_when_due(self) -> None:
        """Check the compiled log-density against PyMC's, at ever longer intervals during sampling.

        The current point is checked each time that the number of draws doubles. Proposals that were rejected for a
        non-finite density are checked each time that their number doubles. The checks cannot wait for the chain's end,
        since a step method is not told when that comes.
        """
        self._draws += 1
        if self._draws >= 2 * self._audited_draws:
            self._audited_draws = self._draws
            self._audit.draw(self.machine.state())
        if (rejections := sum(int(count[0]) for count in self._rejections)) > 2 * self._audited_rejections:
            self._audited_rejections = rejections
            self.machine.audit_rejections(self._audit)


def _span(leaves: Expr) -> slice:
    """Return the slice at which a variable's entries are stored in the flat array of a chain's current values.

    `leaves` holds the entries, as inputs of the expression graph. They must be stored consecutively.
    """
    start = int(leaves.ids.min(initial=len(leaves.graph)))
    return slice(start, start + leaves.size)
