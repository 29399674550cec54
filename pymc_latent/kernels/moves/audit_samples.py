"""Keeps a few of a chain's states and rejected proposals, to be compared with PyMC's density after sampling."""

import math

from pymc_latent.kernels.expression.tape import gather
from pymc_latent.kernels.runtime.frame import OK, TUNING, Cube, Frame, Index, Integers, Vector, routine, shared

CURRENT, PROPOSED = 0, 1
_GOLDEN = (math.sqrt(5) - 1) / 2


class AuditSamples(Frame):
    """A few of a chain's draws or invalid proposals, saved to check their log-density against PyMC's later.

    A proposal is invalid if its log-density could not be computed or was not finite. No point is saved during tuning.
    The points form a reservoir sample, spread evenly by a low-discrepancy sequence so that it uses none of the chain's
    random numbers.

    `memory` is the chain's array of values, and `leaves` lists the positions in it that make up one point. A step that
    reports invalid proposals writes their number to `memory[rejected]`.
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
    """Decide whether a proposal with a non-finite log-density becomes the one kept for checking against PyMC.

    Such proposals are rejected, and a few are checked after sampling, in case the cause was an overflow and not the
    edge of the support. This is reservoir sampling of one proposal from an MCMC update. The `rank`-th, counted from
    one, replaces the earlier choice with frequency 1 / `rank`, by a deterministic low-discrepancy sequence.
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
    """Keep a random subsample of a chain's draws, at which results are checked against PyMC's after sampling.

    Each run offers the current draw to the reservoir sample `draws`. If any of the model's deterministics, whose
    positions in `memory` are `watched`, is not finite, it also offers the draw to a second reservoir sample,
    `overflows`.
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
