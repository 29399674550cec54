"""Metropolis moves that exchange two regimes or two signs. Each is its own inverse."""

import math

from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    NOT_FINITE,
    OK,
    Calls,
    Frame,
    Index,
    Index2,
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
    """Offer parameters another labelling of what is integrated out: two regimes exchanged, or a factor negated.

    Where the model cannot tell the labellings apart, there is nothing to learn from the other, and the labels stay.
    """

    leaves: Index
    partners: Index2  # for each labelling, the position in `leaves` that each one changes places with
    sign: float  # by which all are then multiplied
    share: float  # of the calls that make an offer
    settle: bool  # whether the last run of `target` must be at the final values
    target: Calls
    result: int
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        if uniform(self.rng) > self.share:
            return OK
        status = execute(self.target)
        if status != OK:
            return status
        before, pair = self.memory[self.result], int(uniform(self.rng) * len(self.partners))
        _change_places(self, pair)
        status = execute(self.target)
        gain = self.memory[self.result] - before
        if not (status == OK and -exponential(self.rng) < gain < math.inf and abs(gain) > _SAME * (1 + abs(before))):
            _change_places(self, pair)
            if self.settle and status != CRASHED:
                return execute(self.target)
        return CRASHED if status == CRASHED else OK


@routine
def _change_places(r: Relabel, pair: int) -> None:
    for i in range(r.leaves.size):
        if r.partners[pair, i] > i:
            here, there = r.leaves[i], r.leaves[r.partners[pair, i]]
            r.memory[here], r.memory[there] = r.memory[there], r.memory[here]
    for leaf in r.leaves:
        r.memory[leaf] *= r.sign


class ExchangeSpells(Frame):
    """Make `moves` proposals, each of which exchanges two regimes over a spell of time.

    Half of them shift a boundary between regimes, and the others take any spell, so that they make and remove
    boundaries. The last run of `target` is at the final values.
    """

    leaves: Index
    regimes: int
    moves: int
    target: Calls
    result: int
    accepted: int
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        n, kept, status = self.leaves.size, 0, execute(self.target)
        density = self.memory[self.result]
        if status != OK or not math.isfinite(density):
            return NOT_FINITE if status == OK else status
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
            if status == OK and density - exponential(self.rng) < self.memory[self.result] < math.inf:
                density, kept = self.memory[self.result], kept + 1
            else:
                _exchange(self, start, stop, a, b)
        self.memory[self.accepted] = kept / self.moves
        return execute(self.target)


@routine
def _regime(e: ExchangeSpells, t: int) -> int:
    return int(e.memory[e.leaves[t]])


@routine
def _shift_of_a_boundary(e: ExchangeSpells) -> tuple[int, int, int, int]:
    """A spell and its two regimes. It is empty if it would reach the next boundary, so their number stays."""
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
