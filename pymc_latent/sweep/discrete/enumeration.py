"""Builds the update of a discrete parameter by enumeration, perhaps with a block of other variables integrated out."""

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.conditionals.enumeration import Enumerated, EnumeratedBlock, EnumeratedConjugateBlock
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.kernels.draws.enumeration import Enumerate
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.sweep.decisions import with_own_counter
from pymc_latent.sweep.gaussian import back_to_zero_sums
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.targets import Target, move_then_draw
from pymc_latent.sweep.work import work

_MOVES = 16  # of the random walk in a sweep, for a number that has too many values to enumerate in every sweep


def update_enumerated(block: Enumerated) -> Update:
    """Draw the entries of a discrete variable in turn, and then whatever was integrated out meanwhile."""
    audit_samples, size = new_audit_samples(block.structure), block.moved.leaves.size

    def in_turn(targets: list[Target], numbers: Parameters) -> Update:
        budget = limits.ENUMERATING.most / size
        draws = Update.of_all([_enumerate(t, numbers, k, budget, audit_samples) for k, t in enumerate(targets)])
        return Update(draws.actions, draws.stats, reversible=len(targets) == 1)

    def collapsed(target: Target, numbers: Parameters) -> Update:
        count = numbers.leaves.size
        return move_then_draw(target, in_turn([target] * count, numbers) if count else None)

    if isinstance(block, EnumeratedBlock):
        return in_turn([Target(block.totals[k]) for k in range(size)], block.moved)
    if isinstance(block, EnumeratedConjugateBlock):
        return collapsed(Target(block.marginal, draw=block.draw(audit_samples)), block.moved)
    updates = [collapsed(GaussianTarget(component), component.parameters) for component in block.components]
    return Update.of_all([*updates, back_to_zero_sums(block)])


def _enumerate(target: Target, numbers: Parameters, entry: int, budget: float, audit_samples: AuditSamples) -> Update:
    """Build the draw of one entry of `numbers` from the log-density `target`, in about `budget` operations."""
    graph, leaf, lower, upper = target.graph, numbers.leaves[entry], numbers.lower[entry], numbers.upper[entry]
    accepted, audit_samples = graph.leaves(1.0), with_own_counter(audit_samples, leaf)
    evaluation = target.evaluation(leaf)
    evaluation.scheduler.frames(graph.join([lower, upper]))  # so that they are computed before the draw
    frame = Enumerate(
        leaf=int(leaf.ids),
        lower=int(lower.ids),
        upper=int(upper.ids),
        most=max(2 * _MOVES, int(budget / (1 + work(evaluation.frames)))),
        moves=_MOVES,
        settle=bool(target.frames),
        target=evaluation.frames,
        result=int(evaluation.result.ids),
        accepted=int(accepted.ids),
        evaluations=np.zeros(1),
        audit_samples=audit_samples,
    )
    return Update([evaluation.scheduler.action([frame], accepted, audit_samples)], {"accepted": accepted})


def most_enumerated(update: Update) -> int:
    """Return the most values that an update from `update_enumerated` lists in every sweep, for each entry."""
    return min(frame.most for action in update.actions for frame in action.frames if isinstance(frame, Enumerate))
