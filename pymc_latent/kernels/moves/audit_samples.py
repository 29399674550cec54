"""Keeps a few of a chain's states and rejected proposals, to be compared with PyMC's density after sampling."""

import math

from pymc_latent.kernels.expression.tape import gather
from pymc_latent.kernels.runtime.frame import OK, TUNING, Cube, Frame, Index, Integers, Vector, routine, shared

CURRENT, PROPOSED = 0, 1
_GOLDEN = (math.sqrt(5) - 1) / 2


class AuditSamples(Frame):
    """An evenly spread sample of a chain's draws or invalid proposals after tuning, kept as the values of `leaves`.

    It is a reservoir sample, chosen by a low-discrepancy sequence so that it uses none of the chain's random numbers. A
    kernel that reports invalid proposals leaves their number in the graph node `rejected`.
    """

    leaves: Index
    points: Cube  # (slots, sides, leaves)
    events: Vector  # (1,): how many candidates there have been
    rejected: int
    memory: Vector = shared("memory")
    clock: Integers = shared("clock")


@routine
def free_slot(samples: AuditSamples) -> int:
    """Count one more candidate for the audit samples, and return the slot to keep it in, or -1 to skip it."""
    if samples.clock[TUNING]:
        return -1
    samples.events[0] += 1
    events = samples.events[0]
    slot = int(events - 1 if events <= len(samples.points) else (events * _GOLDEN) % 1.0 * events)
    return slot if slot < len(samples.points) else -1


@routine
def takes_turn(samples: AuditSamples, rank: int) -> bool:
    """Choose one of a kernel call's invalid proposals for the audit, by reservoir sampling.

    Return whether the `rank`-th of them, counted from one, replaces the one chosen so far.
    """
    return (samples.events[0] + rank) * (rank + 1) * _GOLDEN % 1.0 * rank < 1


@routine
def keep(samples: AuditSamples, slot: int, side: int) -> None:
    """Store the model's values as the CURRENT or PROPOSED side of an audit sample, unless `slot` is -1."""
    if slot >= 0:
        gather(samples.memory, samples.leaves, samples.points[slot, side])


class KeepDraw(Frame):
    """Offer the current draw to the audit samples `draws`, and to `overflows` if a `watched` node is not finite."""

    draws: AuditSamples
    overflows: AuditSamples
    watched: Index
    memory: Vector = shared("memory")

    def run(self) -> int:
        keep(self.draws, free_slot(self.draws), CURRENT)
        finite = True
        for node in self.watched:
            finite &= math.isfinite(self.memory[node])
        if not finite:
            keep(self.overflows, free_slot(self.overflows), CURRENT)
        return OK
