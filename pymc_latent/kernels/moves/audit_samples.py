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
    """Return the index at which to save a point for a later log-density check, or -1 to skip the point.

    After sampling, our log-density is checked against PyMC's at the points saved in `samples`. Only a few fit there, so
    they are chosen by reservoir sampling, and each call counts as one more candidate. During tuning nothing is counted,
    and the result is -1.
    """
    if samples.clock[TUNING]:
        return -1
    samples.events[0] += 1
    events = samples.events[0]
    slot = int(events - 1 if events <= len(samples.points) else (events * _GOLDEN) % 1.0 * events)
    return slot if slot < len(samples.points) else -1


@routine
def takes_turn(samples: AuditSamples, rank: int) -> bool:
    """Return whether to save a proposal that was rejected for a non-finite log-density, for a later check.

    After sampling, the saved proposals are evaluated with PyMC's log-density, in case the cause was an overflow and not
    the edge of the support. An MCMC update keeps one such proposal, chosen by reservoir sampling. `rank` is the number
    of these rejections so far, including this one. The new proposal replaces the saved one with frequency 1 / `rank`,
    as decided by a deterministic low-discrepancy sequence.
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
