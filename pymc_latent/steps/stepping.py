"""Lets compiled step methods alternate with step methods that run in Python, within one Gibbs sweep.

The compiled steps read and return PyMC's points, which are dicts of the variables' transformed values.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_latent.graph.actions import Action, copy, index
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.draws.driver import Store
from pymc_latent.kernels.runtime.frame import TUNING
from pymc_latent.reading.audit import Audit
from pymc_latent.reading.model import Structure
from pymc_latent.reading.snapshot import shared_data, transforms_of
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.program import Program
from pymc_latent.sweep.starts.jitter import jitter_zero_shocks, volatile_shocks

Stats = list[Any]  # with an entry for each step

_FIRST_DATA = 16  # distinct values of changing data, at each of which a stated conditional is checked
_AUDIT_PERIOD = 32  # draws, between two looks at whether an audit is due; a power of two

# The stats that are not floats.
STAT_TYPES = dict.fromkeys(("diverging", "reached_max_treedepth"), np.bool_) | dict.fromkeys(
    ("n_steps", "tree_depth", "index_in_trajectory"), np.int64
)


class PointStepper:
    """An adapter that runs consecutive compiled steps, in one chain, on PyMC's points: dicts of transformed values.

    One compiled call does the steps' `actions` and the transforms to and from the point. `stats` has each step's
    sampler stats. Other steps may change any variable between two calls, so no computed value carries over.
    """

    def __init__(
        self,
        structure: Structure,
        actions: Sequence[Action],
        stats: Sequence[Mapping[str, Expr]],
        rng: np.random.Generator,
        tune: int,
    ) -> None:
        self.structure = structure
        self.rereads = False  # whether the chain reads the model again after each change of the data
        graph, model = structure.graph, structure.model
        moved = graph.descendants(graph.join(action.writes for action in actions))
        before, inputs, outputs = [], {}, {}
        self._rng, self._unchecked_shocks, self._maps = rng, volatile_shocks(structure, moved), {}
        for variable in sorted(structure.variables, key=lambda v: v.centring is not None):  # paths need the others
            value, (result, source, backward) = model.rvs_to_values[variable.rv], structure.transformed(variable)
            if source is not variable.leaves:
                before.append(copy(backward, variable.leaves))
            inputs[value.name], self._maps[variable] = source, (value, result, source, backward)
            # A transform whose bounds have moved changes the point too.
            below = graph.ancestors(result)
            if variable in structure.missing or moved[below[below < moved.size]].any():
                outputs[value] = result
        parts = [*outputs.values(), graph.join(node for own in stats for node in own.values())]
        results = graph.join(parts)
        store = Store(nodes=index(results), draws=np.zeros((1, results.size)))
        program = Program(structure, [*before, *actions, Action([store], results, graph.join([]))])
        self.machine = machine = Machine(program, State(graph), rng, tune)
        self._run, self._clock = machine.link(machine.sweep), machine.clock.data

        # A call only copies into and out of these views.
        (stored,) = machine.linker.own(store.draws)
        *views, self._stat_values = (stored[a:b] for a, b in pairwise(accumulate((x.size for x in parts), initial=0)))
        self._inputs = [(name, _view(machine.memory, leaves)) for name, leaves in inputs.items()]
        self._outputs = [
            (value.name, view.reshape(result.shape), np.dtype(value.dtype))
            for (value, result), view in zip(outputs.items(), views, strict=True)
        ]
        self._stat_names = [tuple(own) for own in stats]
        self._stat_types = [
            (k, name, STAT_TYPES[name]) for k, own in enumerate(stats) for name in own if name in STAT_TYPES
        ]

        # The program may also redraw missing data that the steps do not affect, since `before` writes their parents.
        imputed = {variable for variable, missing in structure.missing.items() if missing in program.redrawn}
        self._audit = Audit(structure, [v for v in structure.variables if v in imputed or moved[v.leaves.ids].any()])
        self._last_data: list[bytes] = []
        self._data_seen: set[int] = set()  # hashes of the first few values that the changing data have had
        self._rejections: list[Any] = [machine.linker.own(kept.events).data for kept in program.audit_samples]
        self._calls = self._draws = self._audited_rejections = self._earlier_rejections = 0

        sources = structure.reference.logps if any("lp" in own for own in stats) else self._audit.sources
        augmented = (term.source for term in structure.terms if term.auxiliary in program.redrawn)
        densities = (structure.reference.logps[source] for source in [*sources, *augmented])
        used = shared_data([*densities, *transforms_of(model), *structure.snapshot.of_steps])
        self._folded = [data for data in used if data not in structure.changing]
        self._held: list[tuple[list[Any], Any]] = []
        self._changing = [
            (data.container.storage, _view(machine.memory, leaves))
            for data, leaves in structure.changing.items()
            if data in used
        ]

    def changed_data(self) -> list[Any]:
        """Return the shared variables that were compiled into these steps as constants, and have changed since."""
        return self.structure.snapshot.changed(self._folded)

    def load_data(self) -> bool:
        """Copy the current `pm.Data` values into the compiled steps, and return False if the steps must be rebuilt.

        They must be if data that were compiled in as constants have changed, or if other data have changed shape or are
        not finite. A new array, as from `pm.set_data`, is noticed at once. In-place edits of the constants are looked
        for in the first three calls, and then whenever the number of calls has doubled.
        """
        for storage, view in self._changing:
            if np.shape(storage[0]) != view.shape:
                return False
            view[...] = storage[0]
            if not np.isfinite(view).all():
                return False
        calls, self._calls = self._calls, self._calls + 1
        if calls.bit_count() > 1 and not self.rereads:
            for storage, held in self._held:
                if storage[0] is not held:
                    break
            else:
                return True
        self._held = [(data.container.storage, data.container.storage[0]) for data in self._folded]
        return not self.changed_data()

    def step(self, tuning: bool, named: bool, point: dict[str, Any]) -> tuple[dict[str, Any], Stats]:
        """Update a point by one call of each step, and return the new point and the steps' sampler stats.

        If `named`, each step's stats are a dict. Otherwise each step has the same list, of all their stats in order.
        """
        if tuning and self._unchecked_shocks:
            point = self._as_start(point)
        for name, view in self._inputs:
            view[...] = point[name]
        self._clock[TUNING] = 1 if tuning else 0
        try:
            self._run()
        except SamplingError:
            self.structure.reload_changing_data()
            self.machine.audit_failure(self._audit)
            raise
        if not tuning:
            self._draws += 1
            if self._changing or self._draws < _AUDIT_PERIOD or not self._draws % _AUDIT_PERIOD:
                self._audit_when_due()
        point = dict(point)
        for name, view, dtype in self._outputs:
            point[name] = view.astype(dtype)
        if not named:
            return point, [self._stat_values.tolist()] * len(self._stat_names)
        values = iter(self._stat_values.tolist())
        stats = [dict(zip(names, values, strict=False)) for names in self._stat_names]
        for k, name, kind in self._stat_types:
            stats[k][name] = kind(stats[k][name])
        return point, stats

    def _as_start(self, point: dict[str, Any]) -> dict[str, Any]:
        """Return a chain's first point, jittered where the log-variances that these steps move could not start."""
        state, point = State(self.structure.graph), dict(point)
        for variable, (value, _, source, backward) in self._maps.items():
            state[source] = point[value.name]
            state[variable.leaves] = state.evaluate(backward)
        for variable in jitter_zero_shocks(self.structure, state, self._unchecked_shocks, self._rng):
            value, result, _, _ = self._maps[variable]
            point[value.name] = state.evaluate(result).astype(value.dtype)
        self._unchecked_shocks = {}
        return point

    def _audit_when_due(self) -> None:
        """Check the compiled log-density against PyMC's, at ever longer intervals during sampling.

        The current point is checked each time that the number of draws doubles. Proposals that were rejected for a
        non-finite density are checked each time that their number doubles. The checks cannot wait for the chain's end,
        since a step method is not told when that comes.
        """
        if self.machine.program.audits:
            self._audit_updates()
        rejections = self._earlier_rejections
        for count in self._rejections:
            rejections += count[0]
        has_doubled = rejections > 2 * self._audited_rejections
        if self._draws.bit_count() == 1 or (has_doubled and self._changing):
            if self._changing:
                self.structure.reload_changing_data()
                self._audit.forget_draws()
            self._audit.draw(self.machine.state())
        if has_doubled:
            self._audited_rejections = rejections
            self.machine.audit_rejections(self._audit)
        if self._changing:  # a proposal can be judged only with the data that it was made under
            self._earlier_rejections = rejections
            for count in self._rejections:
                count[0] = 0.0

    def _audit_updates(self) -> None:
        """Check user-written full conditionals against the model at the current draw, if a check is due.

        One is due whenever the number of draws doubles. If steps change the model's data, one is also due at each of
        the first few distinct values of the data.
        """
        before = len(self._data_seen)
        if self._changing and before < _FIRST_DATA:
            last, self._last_data = self._last_data, [view.tobytes() for _, view in self._changing]
            if self._last_data != last:
                self._data_seen.add(hash(tuple(self._last_data)))
        if self._draws.bit_count() == 1 or len(self._data_seen) > before:
            self.structure.reload_changing_data()
            for audit in self.machine.program.audits:
                audit(self.machine.state())


def _view(memory: np.ndarray, leaves: Expr) -> np.ndarray:
    """Return a writable view of the values of `leaves` in a chain's flat array `memory`, in the shape of `leaves`.

    `leaves` are inputs of the expression graph, such as a variable's entries, and must be stored consecutively.
    """
    start = int(leaves.ids.min(initial=len(leaves.graph)))
    return memory[start : start + leaves.size].reshape(leaves.shape)
