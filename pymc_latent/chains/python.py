"""Chains that call each step from Python, on PyMC's points. Any step can take part: ours, PyMC's or the user's."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from pymc.stats.convergence import log_warning_stats

from pymc_latent._compat import ChainStep, beside_others, reported_stat_name, start_steps
from pymc_latent._threads import checkpoint
from pymc_latent.chains.chain import POLL_SECONDS, Chain, Draws
from pymc_latent.chains.step_state import StepState, data_of
from pymc_latent.chains.tuning import fit_scale, is_default_random_walk, tuning_steps, with_nested
from pymc_latent.kernels.runtime.frame import ITERATION, KEPT, STOP, TUNING_LENGTH
from pymc_latent.montecarlo.block import Point, compile_at_point
from pymc_latent.steps.compiled import CompiledStep, steppers_of
from pymc_latent.steps.joined import JoinedSteps, is_pymcs
from pymc_latent.sweep.work import PYTHON_CALL, work_done

_CALLS_PER_LEAPFROG = 3  # what one of PyMC's NUTS costs, in calls of a step
_STORED_AT_ONCE = 50  # draws


def point_recorder(model: Any, names: Sequence[str]) -> Callable[[Point], dict[str, np.ndarray]]:
    """Compile a function from one of PyMC's points to the values of the named variables and deterministics."""
    plain = {value.name: np.dtype(value.dtype) for value in model.value_vars if value.name in names}
    computed = [name for name in names if name not in plain]
    known = {variable.name: variable for variable in model.unobserved_value_vars} if computed else {}
    function = compile_at_point(model, [known[name] for name in computed]) if computed else lambda _: ()

    def record(point: Point) -> dict[str, np.ndarray]:
        values: dict[str, Any] = dict.fromkeys(names)
        values.update(zip(computed, function(point), strict=True))
        for name, dtype in plain.items():
            values[name] = np.asarray(point[name], dtype)
        return values

    return record


class PythonSweep:
    """One Gibbs iteration in Python: a list of step methods that are called in turn on a PyMC point.

    `record` is a function from a point to the values to store. It is called on the point `example` to make `one_draw`,
    a template with the shapes and dtypes of a single draw. All the chains in one process take turns with the same step
    objects, since a copy of a user's step may not work as the original does. With `fits_scales`, we tune the scale of
    each default `pm.Metropolis`.
    """

    def __init__(
        self,
        model: Any,
        steps: Sequence[Any],
        record: Callable[[Point], dict[str, np.ndarray]],
        example: Point,
        keep_warning_stat: bool = False,
        fits_scales: bool = False,
    ) -> None:
        self.steps = [beside_others(step, model) for step in steps]
        self.model, self.record, self.compound = model, record, JoinedSteps(self.steps)
        self.data = data_of(model, self.steps)  # which a step may set, so that each chain needs its own values
        # For each stat of the result, the position of every step that reports it, and that step's name for it.
        self.sources: dict[str, list[tuple[int, str]]] = {}
        for position, declared in enumerate(self.compound.stats_dtypes):
            for key in declared:
                if name := reported_stat_name(key, keep_warning_stat):
                    self.sources.setdefault(name, []).append((position, key))
        stats = {}
        for name, sources in self.sources.items():
            dtypes = [self.compound.stats_dtypes[position][key] for position, key in sources]
            stats[name] = np.empty(len(sources), np.result_type(*map(np.dtype, dtypes))).squeeze()
        self.one_draw = Draws(record(example), stats)
        self._user: PythonChain | None = None
        self._suspended: dict[PythonChain, StepState] = {}
        self._unused: StepState | None = None
        self._tuning = tuning_steps(self.steps)
        self.random_walks = [step for step in dict.fromkeys(filter(is_default_random_walk, self.steps)) if fits_scales]

    def suspend(self) -> None:
        """Save the step methods' state, such as their tuning, on behalf of the chain that used them last.

        Chains in one process share the same step objects. After this call they can be changed or used by another chain,
        and `lend_steps` restores the saved state when the first chain resumes.
        """
        if self._user is not None:
            self._suspended[self._user] = StepState(self.data, [self.steps, self._user.point])
        self._user = None

    def lend_steps(self, chain: "PythonChain") -> None:
        """Prepare the step methods, which the chains in a process share, for use by `chain`.

        Their state, such as their tuning, is saved for the chain that used them last. It is then restored to where
        `chain` left it, or initialised if `chain` has not run yet.
        """
        if chain is self._user:
            return
        self.suspend()
        self._user = chain
        if chain in self._suspended:
            self._suspended.pop(chain).restore()
            return
        # A step should forget the last chain when a new one is set up, but several of PyMC's own do not.
        pymcs = list(filter(is_pymcs, with_nested(self.steps)))
        self._unused = self._unused or StepState(self.data, pymcs)
        self._unused.restore()
        for step in self._tuning:
            step.tune = True
        start_steps(self.steps, chain.rng, int(chain.clock[TUNING_LENGTH]), len(chain.draws))

    def prolong_tuning(self, tune: int) -> None:
        """Tell this library's step methods that the running chain now tunes for `tune` sweeps in total.

        They use that number to schedule their last adaptation.
        """
        for step in with_nested(self.steps):
            if isinstance(step, ChainStep):
                step.prolong_tuning(tune)

    @staticmethod
    def reported_stat(name: str, values: np.ndarray) -> np.ndarray:
        """Return the stored values of a sampler stat, of shape (chain, draw, ...), in the form that PyMC reports.

        If the values are Python objects, such as one array for each draw, they are stacked into a single array where
        their shapes agree. Other values are returned unchanged.
        """
        try:
            return np.array([np.vstack(list(chain)) for chain in values]) if values.dtype.hasobject else values
        except ValueError:  # the objects differ in shape
            return values


class PythonChain(Chain):
    """A Markov chain that calls its step methods from Python, in the calling thread, starting from `start`.

    While it runs, it calls its progress callback `report` about ten times a second, between Gibbs sweeps.
    """

    def __init__(self, sweep: PythonSweep, start: Point, rng: np.random.Generator, tune: int, draws: Draws) -> None:
        super().__init__(tune, draws)
        self.point, self.rng, self._sweep = dict(start), rng, sweep
        self.report: Callable[[], None] = lambda: None
        self._leapfrogs, compound, offsets = 0, sweep.compound, sweep.compound.stat_offsets()
        self._trees = [k for k, declared in enumerate(compound.stats_dtypes) if "tree_size" in declared]
        self._warning = [k for k, declared in enumerate(compound.stats_dtypes) if "warning" in declared]
        self._named_stats: list[tuple[np.ndarray, int, str]] = []
        self._listed_stats: list[tuple[np.ndarray, int, int]] = []
        for name, sources in sweep.sources.items():
            columns = draws.stats[name].reshape(len(draws), len(sources)).T
            for column, (position, key) in zip(columns, sources, strict=True):
                if (position, key) in offsets:
                    self._listed_stats.append((column, position, offsets[position, key]))
                elif not compound.drops(position, key):
                    self._named_stats.append((column, position, key))
        # The draws that wait to be stored. A user's step may change a point or the data, so beside one none can wait.
        self._waiting: list[tuple[Point, list[Any]]] = []
        self._most_waiting = 1 if compound.has_users_step else _STORED_AT_ONCE

    @contextlib.contextmanager
    def borrowing_steps(self) -> Iterator[None]:
        before = StepState(self._sweep.data, self._sweep.steps)
        try:
            yield
        finally:
            self._sweep.suspend()
            before.restore()

    def run_until(self, last: int, thin: int) -> None:
        self._sweep.lend_steps(self)
        first, tune = self.sweeps, int(self.clock[TUNING_LENGTH])
        self._sweep.prolong_tuning(tune)
        while self.sweeps < last and not self.clock[STOP]:
            checkpoint()
            if self.sweeps == tune:
                self._sweep.compound.stop_tuning()
            try:
                is_late = self._run_a_while(first, min(last, tune) if self.sweeps < tune else last, thin)
            finally:
                self._store_waiting()
            if is_late:
                self.report()

    def _run_a_while(self, first: int, last: int, thin: int) -> bool:
        """Run up to sweep `last` within one phase, tuning or sampling, or return True as soon as a report is due.

        A draw is kept at every `thin`-th sweep after sweep `first`. Between PyMC's code and ours, little of this loop
        stays in the processor's cache, so it does as little as it can.
        """
        compound, clock, waiting, begun = self._sweep.compound, self.clock.data, self._waiting, self.sweeps
        walks = self._sweep.random_walks if begun < clock[TUNING_LENGTH] else []
        calls, due = compound.listing_calls(repeat=False), time.monotonic() + POLL_SECONDS
        for done in range(begun + 1, last + 1):
            point, stats = self.point, []
            for call in calls:
                point, own = call(point)
                stats += own
            self.point, clock[ITERATION] = point, done
            if done == begun + 1:
                calls = compound.listing_calls(repeat=True)
            for step in walks:
                fit_scale(step, done)
            for position in self._trees:
                self._leapfrogs += stats[position].get("tree_size", 0)
            for position in self._warning:
                log_warning_stats([stats[position]])
            if thin and (done - first) % thin == 0:
                waiting.append((point, stats))
                if len(waiting) == self._most_waiting:
                    self._store_waiting()
            if clock[STOP] or time.monotonic() > due:
                return not clock[STOP]
        return False

    def _store_waiting(self) -> None:
        """Store the draws that wait. Many at once take far less time, since the code stays in the processor's cache."""
        waiting, posterior, record, clock = self._waiting.copy(), self.draws.posterior, self._sweep.record, self.clock
        self._waiting.clear()
        for row, (point, stats) in enumerate(waiting, self.kept):
            for name, value in record(point).items():
                posterior[name][row] = value
            for column, position, key in self._named_stats:
                column[row] = stats[position].get(key, 0)
            for column, position, offset in self._listed_stats:
                column[row] = stats[position][offset]
            clock[KEPT] = row + 1

    def operations(self) -> float:
        """Estimate the chain's computational cost so far, as a number of scalar arithmetic operations.

        Compiled steps count their own work. A fixed cost is added for each Python call of a step method, and for each
        leapfrog step of PyMC's samplers.
        """
        self._sweep.lend_steps(self)
        compiled = dict.fromkeys(step for step in self._sweep.steps if isinstance(step, CompiledStep))
        steppers = (stepper for step in compiled for stepper in steppers_of(step))
        calls = len(self._sweep.compound.calls) * self.sweeps + _CALLS_PER_LEAPFROG * self._leapfrogs
        return PYTHON_CALL * calls + sum(work_done(stepper.machine) for stepper in steppers)
