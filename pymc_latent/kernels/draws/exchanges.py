"""Metropolis moves with symmetric proposals that swap two regimes' parameters, or negate a factor's loadings."""

import math

from pymc_latent.kernels.expression.tape import gather, scatter
from pymc_latent.kernels.moves.acceptance import accepts, failure, is_valid, screen
from pymc_latent.kernels.moves.audit_samples import CURRENT, AuditSamples, keep
from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    OK,
    Calls,
    Frame,
    Index,
    Index2,
    Matrix,
    Stream,
    Vector,
    execute,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import exponential, uniform

_SAME = 1e-10  # log-densities this close, for their size, differ by rounding
_MEAN_SHIFT = 2.0  # of a boundary between regimes, beyond one time


class Relabel(Frame):
    """Make a label-switching Metropolis move: exchange two regimes' parameters, or negate a factor's loadings.

    The move lets a chain cross between modes that differ in their labelling. If the proposed labelling has the same
    density as the current one, it is rejected, since visiting an exact mirror image adds no information.
    """

    leaves: Index
    partners: Index2  # for each labelling, the position in `leaves` that each one changes places with
    signs: Matrix  # for each labelling, what each one is then multiplied by
    shifts: Vector  # which are then added, and are opposite for two that change places
    saved: Vector
    share: float  # of the calls that make an offer
    settle: bool  # whether the last run of `target` must be at the final values
    target: Calls
    result: int
    audit_samples: AuditSamples
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        self.memory[self.audit_samples.rejected] = 0.0
        if uniform(self.rng) > self.share:
            return OK
        status, before = execute(self.target), self.memory[self.result]
        if not is_valid(status, before):
            return failure(status)
        choice, saved = int(uniform(self.rng) * len(self.partners)), self.saved
        gather(self.memory, self.leaves, saved)
        for i in range(saved.size):
            self.memory[self.leaves[i]] = self.signs[choice, i] * saved[self.partners[choice, i]] + self.shifts[i]
        status = execute(self.target)
        if status == CRASHED:
            return status
        after, slot = screen(self.audit_samples, status, self.memory[self.result])
        if status == OK and accepts(self.rng, after - before) and abs(after - before) > _SAME * (1 + abs(before)):
            return OK
        scatter(saved, self.leaves, self.memory)
        keep(self.audit_samples, slot, CURRENT)
        return execute(self.target) if self.settle else OK


class ExchangeSpells(Frame):
    """Update a path of discrete regimes by Metropolis moves that swap two regimes' labels over an interval of time.

    It makes `moves` proposals. Half of them, on average, shift an existing change point. The others pick a random
    interval and a random pair of regimes, and so can create and remove change points. On return, the log-density
    `target` has last been evaluated at the final path.
    """

    leaves: Index
    regimes: int
    moves: int
    target: Calls
    result: int
    accepted: int
    audit_samples: AuditSamples
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        n, kept, status = self.leaves.size, 0, execute(self.target)
        density, self.memory[self.audit_samples.rejected] = self.memory[self.result], 0.0
        if not is_valid(status, density):
            return failure(status)
        for _ in range(self.moves):
            if uniform(self.rng) < 0.5:
                start, stop, a, b = _shift_of_a_boundary(self)
            else:
                length = int(math.exp(uniform(self.rng) * math.log(n + 1)))
                start = int(uniform(self.rng) * (n + length - 1)) - length + 1
                start, stop, a = max(start, 0), min(start + length, n), int(uniform(self.rng) * self.regimes)
                b = (a + 1 + int(uniform(self.rng) * (self.regimes - 1))) % self.regimes
            if start == stop:
                continue
            _exchange(self, start, stop, a, b)
            status = execute(self.target)
            if status == CRASHED:
                return status
            proposed, slot = screen(self.audit_samples, status, self.memory[self.result])
            if status == OK and accepts(self.rng, proposed - density):
                density, kept = proposed, kept + 1
            else:
                _exchange(self, start, stop, a, b)
                keep(self.audit_samples, slot, CURRENT)
        self.memory[self.accepted] = kept / self.moves
        return execute(self.target)


@routine
def _regime(e: ExchangeSpells, t: int) -> int:
    return int(e.memory[e.leaves[t]])


@routine
def _shift_of_a_boundary(e: ExchangeSpells) -> tuple[int, int, int, int]:
    """Propose to move a random change point of a regime path to an earlier or a later time.

    Return the start and stop of the interval whose regime would change, and the regimes on the two sides of the change
    point. The interval is empty if the shift would reach another change point or an end of the path, so the number of
    change points never changes.
    """
    n, boundary, seen = e.leaves.size, 0, 0
    for t in range(1, n):
        if _regime(e, t) != _regime(e, t - 1):
            seen += 1
            boundary = t if uniform(e.rng) * seen < 1 else boundary
    if not seen:
        return 0, 0, 0, 0
    shift, later = 1 + int(_MEAN_SHIFT * exponential(e.rng)), uniform(e.rng) < 0.5
    first = boundary if later else boundary - shift - 1  # of the shift + 1 times that must share a regime
    if first < 0 or first + shift >= n:
        return 0, 0, 0, 0
    for t in range(first, first + shift):
        if _regime(e, t) != _regime(e, t + 1):
            return 0, 0, 0, 0
    start = first if later else first + 1
    return start, start + shift, _regime(e, boundary - 1), _regime(e, boundary)


@routine
def _exchange(e: ExchangeSpells, start: int, stop: int, a: int, b: int) -> None:
    for t in range(start, stop):
        regime = _regime(e, t)
        e.memory[e.leaves[t]] = b if regime == a else a if regime == b else regime
