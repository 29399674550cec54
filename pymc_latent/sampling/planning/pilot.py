"""A short pilot run that chooses between Gibbs steps and one joint NUTS, where the model's structure cannot tell.

Each of the two samplers runs one short chain. The one that has done less work always goes next, until one has enough
effective draws to be assessed, so the loser costs no more than the winner. Work is counted in arithmetic operations,
and the seed is fixed, so a model gets the same steps on every machine and in every call.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
from pymc.exceptions import SamplingError

from pymc_latent._compat import needs_population, starting_points
from pymc_latent._threads import raise_if_cancelled
from pymc_latent.chains.compiled import CompiledChain, CompiledSweep
from pymc_latent.chains.python import PythonChain, PythonSweep
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Floats
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import CompiledStep
from pymc_latent.sweep.program import DIVERGING
from pymc_latent.sweep.starts.jitter import initial_state
from pymc_latent.sweep.work import work

_ALL_ENTRIES, _SOME_ENTRIES = 50, 12  # a variable with more entries than the first is checked at the second number
_TUNE, _CHUNK = 120, 20  # sweeps of tuning, and how many of them run at a time
_FIRST_STAGE, _MOST_KEPT = 80, 320  # sweeps after tuning; each later stage has twice as many, and keeps up to these
_ENOUGH = 15  # effective draws in one stage
_LONGEST_NUTS = 320  # sweeps in the last stage of NUTS
_GOOD_ENOUGH = 40  # evaluations of the density for each effective draw: NUTS can hardly do better
_MARGIN = 2.0  # by which NUTS must win, since the estimates are rough
_SLOW = 0.05  # with fewer effective draws a sweep than this, 1,000 unthinned draws a chain will not do


def checked_entries(size: int) -> np.ndarray:
    """Return the positions at which a variable's mixing is checked: all if it is short, else evenly spaced ones."""
    return np.arange(size) if size <= _ALL_ENTRIES else np.linspace(0, size - 1, _SOME_ENTRIES).astype(int)


def least_effective_size(draws: Floats) -> float:
    """Return the least ESS among the columns of one chain's draws (n, k), at most n. It is 1 if no column varies.

    This is ArviZ's estimate without splitting or ranking, which is the same in ArviZ 0.23 and 1.x. The columns are
    rescaled, since ArviZ takes one with a tiny range for a constant.
    """
    ranges = np.ptp(draws, axis=0)
    columns = (draws[:, ranges > 0] / ranges[ranges > 0]).T
    return min(len(draws), min((float(az.ess(column[None], method="identity")) for column in columns), default=1.0))


def _pilot_chain(structure: Structure, steps: Sequence[Any]) -> CompiledChain | PythonChain:
    """Create the chain for a pilot run, which measures how well the step methods `steps` mix.

    The chain has a fixed seed. It records each continuous variable other than missing data, but only evenly spaced
    entries of a long one.
    """
    rng, model = np.random.default_rng(0), structure.model
    watched = [v for v in structure.variables if v.continuous and v not in structure.missing]
    if all(isinstance(step, CompiledStep) for step in steps):
        sweep = CompiledSweep(structure, steps, {v.name: v.leaves.ravel()[checked_entries(v.size)] for v in watched})
        return CompiledChain(
            sweep, initial_state(structure, None, rng), rng, _TUNE, sweep.one_draw.allocate(_MOST_KEPT)
        )
    values = structure.point(initial_state(structure, None, rng))
    (start,) = starting_points(model, [{rv.name: values(rv).astype(rv.dtype) for rv in model.free_RVs}], [rng])
    entries = {name: checked_entries(start[name].size) for name in (model.rvs_to_values[v.rv].name for v in watched)}
    mixed = PythonSweep(model, steps, lambda point: {k: np.ravel(point[k])[at] for k, at in entries.items()}, start)
    return PythonChain(mixed, start, rng, _TUNE, mixed.one_draw.allocate(_MOST_KEPT))


class _Score:
    """The efficiency of one sampler in a pilot run, measured on its chain in stages that double in length.

    `spent` counts all its arithmetic operations so far. The other attributes describe the latest stage: its number of
    sweeps (`stage`, 0 while tuning), its least ESS (`effective`), its operations per effective draw (`cost`), and
    whether NUTS diverged in it (`diverges`).
    """

    def __init__(self, structure: Structure, steps: Sequence[Any]) -> None:
        self._chain = _pilot_chain(structure, steps)
        self.stage, self.spent, self.effective, self.cost, self.diverges = 0, 0.0, 0.0, np.inf, False

    def measure(self) -> None:
        """Extend a candidate sampler's pilot chain, and update its estimated cost per effective draw.

        While the chain is still tuning, this only runs a few more tuning iterations. After that, each call runs twice
        as many iterations as the one before, and records their smallest ESS, the arithmetic operations per effective
        draw, and whether there was a divergence.
        """
        raise_if_cancelled()
        chain, before = self._chain, self.spent
        self.stage = 0 if chain.sweeps < _TUNE else max(2 * self.stage, _FIRST_STAGE)
        count = min(self.stage, _MOST_KEPT)
        with chain.borrowing_steps():
            if self.stage:
                chain.rewind()
                chain.advance(count, thin=self.stage // count)
            else:
                chain.skip(_CHUNK)
            self.spent = chain.operations()
        if self.stage:
            draws = chain.draws[:count]
            self.effective = least_effective_size(np.hstack([np.empty((count, 0)), *draws.posterior.values()]))
            self.cost, self.diverges = (self.spent - before) / self.effective, bool(np.any(draws.stats.get(DIVERGING)))

    @property
    def assessed(self) -> bool:
        """Whether a sampler's pilot run has a large enough ESS to estimate its cost per effective draw.

        The run proceeds in stages that double in length, and only the latest stage counts.
        """
        return self.effective >= _ENOUGH

    @property
    def handicap(self) -> float:
        """A penalty factor on a sampler's cost per effective draw, for having too low an ESS per sweep.

        It is 1 unless the chain mixes so slowly that 1,000 unthinned draws a chain would not be enough.
        """
        return max(1.0, _SLOW * self.stage / self.effective) if self.stage else 1.0


@dataclass(frozen=True)
class Verdict:
    """The outcome of a pilot run that compared a model's Gibbs steps with joint NUTS.

    If NUTS won, `steps` is the replacement list of step methods, which includes NUTS. Otherwise it is None. `words`
    describes the outcome for the report that `pml.explain` gives.
    """

    steps: list[Any] | None
    words: str


def try_against(structure: Structure, steps: Sequence[Any], rival: Callable[[], list[Any] | None]) -> Verdict | None:
    """Run pilot chains to decide whether NUTS would sample the model more efficiently than the assigned `steps`.

    Efficiency is measured by the number of operations for each effective draw. `rival` builds the alternative steps
    that use NUTS, or returns None if there are none. It is called only if `steps` are not cheap enough already. Either
    list may hold PyMC's or the user's steps, which the pilot leaves unchanged.

    The result says which list won and why. It is None if there was no comparison, or if a chain failed.
    """
    if any(map(needs_population, steps)):  # such a step cannot run in a single chain
        return None
    in_python = not all(isinstance(step, CompiledStep) for step in steps)
    try:
        plan = _Score(structure, steps)
        while not plan.stage:
            plan.measure()
        density = work(schedule(structure.graph, structure.graph.ancestors(structure.total)))
        if (plan.assessed and plan.cost < _GOOD_ENOUGH * density) or (rival_steps := rival()) is None:
            return None
        nuts = _Score(structure, rival_steps)
        _race(plan, nuts)
    except Exception as error:  # a user's step may raise anything, as at a start that the user did not choose
        if isinstance(error, InterruptedError) or not (in_python or isinstance(error, SamplingError)):
            raise
        return None
    ours, theirs = plan.cost * plan.handicap, nuts.cost * nuts.handicap
    safer = plan.assessed and nuts.diverges and not plan.diverges  # divergences may hide a part of the posterior
    if nuts.assessed and not safer and (_MARGIN * theirs < ours or not plan.assessed):
        words = (
            f"chosen in a pilot run: {nuts.cost:.2g} operations an effective draw, against {plan.cost:.2g} in blocks"
        )
        return Verdict(rival_steps, words)
    against = f"{nuts.cost:.2g} for NUTS" if nuts.stage else "NUTS, which was still tuning"
    if safer:
        against += ", which diverged"
    elif nuts.stage and not nuts.assessed:
        against += ", which had too few effective draws to tell"
    elif nuts.cost < plan.cost:
        against += ", which is too small a gain"
    return Verdict(None, f"kept in a pilot run: {plan.cost:.2g} operations an effective draw, against {against}")


def _race(plan: _Score, nuts: _Score) -> None:
    """Advance the pilot chains of the Gibbs steps (`plan`) and of NUTS until their efficiencies can be compared.

    The chain that has done less work goes next. Once the Gibbs chain has enough effective draws to be assessed, NUTS
    goes on only while it could still prove to be better.
    """
    while not (nuts.assessed or nuts.stage >= _LONGEST_NUTS):
        if plan.assessed and nuts.spent > max(plan.spent, _TUNE * plan.cost * plan.handicap):
            return
        (nuts if plan.assessed or nuts.spent < plan.spent * plan.handicap else plan).measure()
    while nuts.diverges and not plan.assessed and plan.spent < _MARGIN * nuts.spent:
        plan.measure()
