"""Keeps a few of a chain's states and rejected proposals, to be compared with PyMC's density after sampling."""

import math

from pymc_latent.kernels.expression.tape import gather
from pymc_latent.kernels.runtime.frame import OK, TUNING, Cube, Frame, Index, Integers, Vector, routine, shared

CURRENT, PROPOSED = 0, 1
_GOLDEN = (math.sqrt(5) - 1) / 2


class AuditSamples(Frame):
    """A small sample of a chain's draws or invalid proposals, saved to be checked against PyMC after sampling.

    A proposal is invalid if its log-density failed or was not finite. Each point is saved as the values at the
    positions `leaves` of `memory`, and none is saved during tuning. It is a reservoir sample, spread evenly by a
    low-discrepancy sequence so that it uses none of the chain's random numbers. A step that reports invalid proposals
    leaves their number in `memory[rejected]`.
    """

    leaves: Index
    points: Cube  # (slots, sides, leaves)
    events: Vector  # (1,): how many candidates there have been
    rejected: int
    memory: Vector = shared("memory")
    clock: Integers = shared("clock")


@routine
def free_slot(samples: AuditSamples) -> int:
    """Decide by reservoir sampling whether to save one more point for the check against PyMC after sampling.

    Count the point as a candidate, and return the index at which to save it, or -1 to skip it. During tuning nothing is
    counted or saved.
    """
    if samples.clock[TUNING]:
        return -1
    samples.events[0] += 1
    events = samples.events[0]
    slot = int(events - 1 if events <= len(samples.points) else (events * _GOLDEN) % 1.0 * events)
    return slot if slot < len(samples.points) else -1


@routine
def takes_turn(samples: AuditSamples, rank: int) -> bool:
    """Pick, by reservoir sampling, which of a step's invalid proposals to offer for the later check against PyMC.

    A proposal is invalid if its log-density is not finite. Return whether the `rank`-th such proposal of this call,
    counted from one, replaces the one picked so far.
    """
    return (samples.events[0] + rank) * (rank + 1) * _GOLDEN % 1.0 * rank < 1


@routine
def keep(samples: AuditSamples, slot: int, side: int) -> None:
    """Save the present values of the model's variables, to be checked against PyMC's log-density after sampling.

    `slot` is the index of the saved point, and -1 means that nothing is saved. `side` says whether the values are the
    chain's CURRENT state or a PROPOSED one.
    """
    if slot >= 0:
        gather(samples.memory, samples.leaves, samples.points[slot, side])


class KeepDraw(Frame):
    """Perhaps save the current draw, by reservoir sampling, to be checked against PyMC after sampling.

    Every draw is a candidate for the sample `draws`. It is also a candidate for `overflows` if any of the `watched`
    values, which are the model's deterministics, is not finite.
    """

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
