"""Tries a plan against NUTS on its blocks joined, where the model's structure cannot tell which is better.

Each runs one short chain. The one that has done less work always goes next, until one has enough effective draws to
be judged, so the loser costs no more than the winner. Work is counted in operations, and the seed is fixed: a model
gets the same steps on every machine and in every call.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pymc.exceptions import SamplingError

from pymc_latent._threads import raise_if_cancelled
from pymc_latent.graph.actions import index
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Floats
from pymc_latent.kernels.draws.driver import Loop, Store
from pymc_latent.kernels.runtime.frame import ITERATION, KEPT
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import CompiledStep, binding_of, sweep_program
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.starts.jitter import initial_state
from pymc_latent.sweep.work import work, work_done

_ALL_ENTRIES = 50  # a variable with more entries is checked at `_SPREAD` of them
_SPREAD = 12
_TUNE, _CHUNK = 120, 20  # sweeps of tuning, and how many of them run at a time
_FIRST_STAGE, _MOST_KEPT = 80, 320  # sweeps after tuning; each later stage has twice as many, and keeps up to these
_ENOUGH = 15  # effective draws in one stage
_LONGEST_NUTS = 320  # its last stage
_GOOD_ENOUGH = 40  # evaluations of the density for each effective draw: NUTS can hardly do better
_MARGIN = 2.0  # by which NUTS must win, since the estimates are rough
_SLOW = 0.05  # with fewer effective draws a sweep than this, the default number of draws will not do


def spread_of(size: int) -> np.ndarray:
    """The entries at which a variable's mixing is judged."""
    return np.arange(size) if size <= _ALL_ENTRIES else np.linspace(0, size - 1, _SPREAD).astype(int)


class _Contender:
    """One chain of some steps. `effective` and `cost` are those of its latest stage."""

    def __init__(self, structure: Structure, steps: Sequence[CompiledStep]) -> None:
        rng, self._program = np.random.default_rng(0), sweep_program(structure, steps)
        watched = [
            v.leaves.ravel()[spread_of(v.size)]
            for v in structure.variables
            if v.continuous and v not in structure.missing
        ]
        self._watched = index(structure.graph.join(watched))
        self._machine = Machine(self._program, initial_state(structure, None, rng), rng, _TUNE)
        stats = [binding_of(step).stats for step in steps]
        self._diverging = index(structure.graph.join(some["diverging"] for some in stats if "diverging" in some))
        self.diverges = False
        self.stage, self.spent, self.effective, self.cost = 0, 0.0, 0.0, np.inf

    def advance(self) -> None:
        """By some more tuning, or by one stage."""
        raise_if_cancelled()
        machine, before = self._machine, self.spent
        done = int(machine.clock[ITERATION])
        if done < _TUNE:
            machine.link(Loop(sweep=[machine.sweep], record=[], tune=_TUNE, draws=0, thin=1, warmup=done + _CHUNK))()
        else:
            self.stage, machine.clock[KEPT] = max(2 * self.stage, _FIRST_STAGE), 0
            draws = machine.linker.adopt(np.zeros((min(self.stage, _MOST_KEPT), self._watched.size)))
            diverging = machine.linker.adopt(np.zeros((len(draws), self._diverging.size)))
            record = [Store(nodes=self._watched, draws=draws), Store(nodes=self._diverging, draws=diverging)]
            machine.link(
                Loop(sweep=[machine.sweep], record=record, tune=done, draws=len(draws), thin=self.stage // len(draws))
            )()
            self.effective, self.diverges = least_effective_size(draws), bool(diverging.any())
        self.spent = work_done(self._program.frames, machine.linker, int(machine.clock[ITERATION]))
        self.cost = (self.spent - before) / self.effective if self.stage else np.inf

    @property
    def judged(self) -> bool:
        return self.effective >= _ENOUGH

    @property
    def handicap(self) -> float:
        return max(1.0, _SLOW * self.stage / self.effective) if self.stage else 1.0


def least_effective_size(draws: Floats) -> float:
    """Among the columns that vary, by Geyer's (1992) initial positive sequence. One, if none does."""
    n, centred = len(draws), (draws - draws.mean(axis=0))[:, np.ptp(draws, axis=0) > 0]
    centred = centred / np.abs(centred).max(axis=0, initial=0)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * n, axis=0)) ** 2, axis=0)[:n]
    pairs = (covariance[0::2] + covariance[1::2]) / covariance[0]
    pairs = np.minimum.accumulate(np.maximum(pairs, 0), axis=0)
    return n / max(2 * pairs.sum(axis=0).max() - 1, 1.0) if centred.size else 1.0


@dataclass(frozen=True)
class Verdict:
    """`steps` are the rival's if it has won."""

    steps: list[CompiledStep] | None
    words: str


def try_against(
    structure: Structure, steps: Sequence[CompiledStep], rival: Callable[[], list[CompiledStep] | None]
) -> Verdict | None:
    """`rival` builds the other steps, if they are needed and it can. A chain that fails leaves the plan as it is."""
    try:
        plan = _Contender(structure, steps)
        while not plan.stage:
            plan.advance()
        density = work(schedule(structure.graph, structure.graph.ancestors(structure.total)))
        if (plan.judged and plan.cost < _GOOD_ENOUGH * density) or (rival_steps := rival()) is None:
            return None
        nuts = _Contender(structure, rival_steps)
        _race(plan, nuts)
    except SamplingError:
        return None
    ours, theirs = plan.cost * plan.handicap, nuts.cost * nuts.handicap
    safer = plan.judged and nuts.diverges and not plan.diverges  # divergences may hide a part of the posterior
    if nuts.judged and not safer and (_MARGIN * theirs < ours or not plan.judged):
        return Verdict(
            rival_steps,
            f"chosen in a trial: {nuts.cost:.2g} operations an effective draw, against {plan.cost:.2g} in blocks",
        )
    against = f"{nuts.cost:.2g} for NUTS" if nuts.stage else "NUTS, which was still tuning"
    if safer:
        against += ", which diverged"
    elif nuts.cost < plan.cost:
        against += ", which is too small a gain"
    return Verdict(None, f"kept in a trial: {plan.cost:.2g} operations an effective draw, against {against}")


def _race(plan: _Contender, nuts: _Contender) -> None:
    """Once the plan is judged, NUTS goes on only while it could still show itself to be better."""
    while not (nuts.judged or nuts.stage >= _LONGEST_NUTS):
        if plan.judged and nuts.spent > max(plan.spent, _TUNE * plan.cost * plan.handicap):
            return
        (nuts if plan.judged or nuts.spent < plan.spent * plan.handicap else plan).advance()
    while nuts.diverges and not plan.judged and plan.spent < _MARGIN * nuts.spent:
        plan.advance()
