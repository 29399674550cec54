"""Keeps a few of a chain's states, for PyMC to judge afterwards."""

import math

from pymc_latent.kernels.expression.tape import gather
from pymc_latent.kernels.runtime.frame import OK, TUNING, Cube, Frame, Index, Integers, Vector, routine, shared

CURRENT, PROPOSED = 0, 1
_GOLDEN = (math.sqrt(5) - 1) / 2


class AuditSamples(Frame):
    """An even sample of the events after tuning, each kept as the values of `leaves`.

    It is a reservoir, chosen by a low-discrepancy sequence so as to leave the chain's random stream alone.
    A kernel that reports rejections leaves their number in the node `rejected`.
    """

    leaves: Index
    points: Cube  # (slots, sides, leaves)
    events: Vector  # (1,): how many there have been
    rejected: int
    memory: Vector = shared("memory")
    clock: Integers = shared("clock")


@routine
def free_slot(w: AuditSamples) -> int:
    """Count an event. Returns the slot in which to keep it, or -1."""
    if w.clock[TUNING]:
        return -1
    w.events[0] += 1
    events = w.events[0]
    slot = int(events - 1 if events <= len(w.points) else (events * _GOLDEN) % 1.0 * events)
    return slot if slot < len(w.points) else -1


@routine
def takes_turn(w: AuditSamples, rank: int) -> bool:
    """Whether the rank-th rejection of one call, counted from one, replaces the earlier as its one event."""
    return (w.events[0] + rank) * (rank + 1) * _GOLDEN % 1.0 * rank < 1


@routine
def keep(w: AuditSamples, slot: int, side: int) -> None:
    gather(w.memory, w.leaves, w.points[slot, side])


class KeepDraw(Frame):
    """Offer the state to `draws`, and to `overflows` too if one of the `watched` nodes is not finite."""

    draws: AuditSamples
    overflows: AuditSamples
    watched: Index
    memory: Vector = shared("memory")

    def run(self) -> int:
        slot = free_slot(self.draws)
        if slot >= 0:
            keep(self.draws, slot, CURRENT)
        finite = True
        for node in self.watched:
            finite &= math.isfinite(self.memory[node])
        slot = -1 if finite else free_slot(self.overflows)
        if slot >= 0:
            keep(self.overflows, slot, CURRENT)
        return OK
