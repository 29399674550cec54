"""Builds the compiled Metropolis updates of a Gibbs sweep.

They include moves under any given log-density, and the accept-reject step that corrects an approximate draw.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_latent.blocks.parameters import Parameters
from pymc_latent.blocks.transforms import joined
from pymc_latent.graph.actions import Action, index
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.draws.elementwise import Decide
from pymc_latent.kernels.draws.exchanges import ExchangeSpells, Relabel
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.moves.batches import batches
from pymc_latent.kernels.moves.metropolis import Metropolis, metropolis
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.sweep.program import Update
from pymc_latent.sweep.targets import Evaluation, Target

_FEWEST_MOVES = 4  # in a sweep, on more than one scalar
_RELABEL_SHARE = 0.25  # of the sweeps, in which another labelling is proposed
_MOST_SPELLS = 60  # proposals for a Markov chain in one sweep; each evaluates the target


def with_own_counter(audit_samples: AuditSamples, leaves: Expr) -> AuditSamples:
    """Give a Metropolis move its own counter of the proposals rejected for a non-finite log-density.

    `audit_samples` holds such a counter, and the storage in which a few of those proposals are saved, to check later
    that PyMC gives them zero density too. The result is a copy that has a new counter and shares the storage. The
    counter is allocated in the expression graph to which `leaves` belongs; `leaves` has no other use.
    """
    return replace(audit_samples, rejected=int(leaves.graph.leaves(0.0).ids))


def move_parameters(
    target: Target,
    parameters: Parameters,
    moves: int | None,
    audit_samples: AuditSamples,
    stat: str = "accepted",
    moves_on_one_scalar: int = 1,
    method: Callable[[Metropolis], Frame] | None = None,
) -> Update:
    """Build an adaptive Metropolis update of `parameters` that leaves the log-density `target` invariant.

    `moves` is the number of proposals in a sweep, and zero means slice sampling. If it is None, there is one proposal
    for each scalar and at least four, or `moves_on_one_scalar` for a single scalar. Several proposals are then
    evaluated at once if the target supports that. The acceptance rate is reported as the sampler stat named `stat`.
    `method` builds another kind of move on the same target, in place of the adaptive one.
    """
    graph, plain = target.graph, parameters.plain
    transform = joined(graph, parameters.transforms)
    accepted, audit_samples = graph.leaves(1.0), with_own_counter(audit_samples, parameters.leaves)
    evaluation, leaves = target.evaluation(parameters.leaves, transform), graph.join([plain.leaves, transform.free])
    default_moves = max(leaves.size, _FEWEST_MOVES) if leaves.size > 1 else moves_on_one_scalar
    # A bound that varies is left to the density.
    lower, upper = (
        np.r_[np.where(bound.known, bound.value, far), np.full(transform.free.size, far)]
        for bound, far in ((plain.lower, -np.inf), (plain.upper, np.inf))
    )
    angles = graph.join(each.free for each in parameters.transforms if each.periodic)
    frame = metropolis(
        leaves=index(leaves),
        lower=lower,
        upper=upper,
        angles=np.flatnonzero(np.isin(leaves.ids, angles.ids)).astype(np.uint32),
        place=evaluation.scheduler.place,
        target=evaluation.frames,
        result=int(evaluation.result.ids),
        accepted=int(accepted.ids),
        audit_samples=audit_samples,
        moves=default_moves if moves is None else moves,
        settle=bool(target.frames),
    )
    batched = target.batched(evaluation) if moves is None and default_moves > 1 else None
    kernel = method(frame) if method else batches(frame, **batched._asdict()) if batched else frame
    return Update([evaluation.scheduler.action([kernel], accepted, audit_samples)], {stat: accepted})


def _exchange(kernel: Any, evaluation: Evaluation, leaves: Expr, audit_samples: AuditSamples, **fields: Any) -> Action:
    """Build a Metropolis move that rearranges the values of the unknowns `leaves`, as a swap of labels does.

    `kernel` is the class of the compiled routine, which makes the change in place and undoes it if it is rejected.
    `fields` are its further arguments, and `evaluation` computes the target log-density.
    """
    counted, frames = with_own_counter(audit_samples, leaves), [*evaluation.scheduler.place, *evaluation.frames]
    result = int(evaluation.result.ids)
    frame = kernel(leaves=index(leaves), target=frames, result=result, audit_samples=counted, **fields)
    return evaluation.scheduler.action([frame], leaves, counted)


def relabel(
    target: Target,
    leaves: Expr,
    partners: Ids,
    audit_samples: AuditSamples,
    signs: Floats | float = 1.0,
    around: Update | None = None,
    shifts: Floats | float = 0.0,
    share: float | None = None,
) -> Update:
    """Build Metropolis proposals that swap pairs of parameters, to jump between modes as in label switching.

    `leaves` are the parameters. Each row of `partners` is one possible proposal, and gives the position that each
    parameter swaps with. After the swap, they are multiplied by `signs`, and `shifts` are added. `share` is the
    chance of a proposal, by default a quarter.

    If a reversible update is given as `around`, the result includes it, with a chance of a proposal both before and
    after it, so that the whole is still reversible.
    """
    around = around or target.evaluated()
    if not partners.size:
        return around
    signs, shifts, saved = np.ones(partners.shape) * signs, np.zeros(leaves.size) + shifts, np.zeros(leaves.size)
    kernel = partial(Relabel, partners=partners.astype(np.uint32), signs=signs, shifts=shifts, saved=saved)
    share = share or _RELABEL_SHARE
    propose = partial(_exchange, kernel, target.evaluation(leaves), leaves, audit_samples)
    if not around.actions:
        return Update([propose(share=share, settle=False)], {})
    before, after = propose(share=share / 2, settle=False), propose(share=share / 2, settle=True)
    return replace(around, actions=[before, *around.actions, after])


def negate(target: Target, leaves: Expr, audit_samples: AuditSamples, around: Update | None = None) -> Update:
    """Build Metropolis proposals that flip the sign of all the unknowns `leaves`, to jump to a mirror-image mode.

    If a reversible update is given as `around`, the result includes it, with a chance of a flip both before and after
    it, so that the whole is still reversible.
    """
    return relabel(target, leaves, np.arange(leaves.size)[None], audit_samples, -1.0, around)


def exchange_spells(
    target: Target, regimes: Expr, count: int, moves: int | None, audit_samples: AuditSamples
) -> Update:
    """Build Metropolis moves on a path of regimes, each of which swaps two regimes over an interval of time.

    `target` is the log-density to leave invariant, `count` is the number of regimes, and `moves` is the number of
    proposals in a sweep.
    """
    accepted, moves = target.graph.leaves(1.0), moves or min(regimes.size, _MOST_SPELLS)
    kernel = partial(ExchangeSpells, regimes=count, moves=moves, accepted=int(accepted.ids))
    action = _exchange(kernel, target.evaluation(regimes), regimes, audit_samples)
    return Update([replace(action, writes=target.graph.join([action.writes, accepted]))], {"accepted": accepted})


def decide(
    leaves: Expr, saved: Expr, before: Expr, after: Expr, audit_samples: AuditSamples, auxiliary: bool = False
) -> tuple[Action, Expr]:
    """Build the accept-or-reject stage of a Metropolis-Hastings update whose proposals have already been written.

    Each row g of `leaves` holds a group of proposed values. It is kept with probability min(1, exp(after[g] -
    before[g])), and otherwise restored from `saved`. `auxiliary` says that these log weights include the density of
    auxiliary variables. Returns the stage, and an expression that holds its acceptance rate.
    """
    graph = leaves.graph
    accepted, audit_samples = graph.leaves(1.0), with_own_counter(audit_samples, leaves)
    frame = Decide(
        leaves=index(leaves),
        saved=index(saved),
        before=index(before),
        after=index(after),
        accepted=int(accepted.ids),
        auxiliary=auxiliary,
        audit_samples=audit_samples,
    )
    reads, writes = graph.join([before, after]), graph.join([leaves, accepted])
    return Action([frame], reads, writes, audit_samples=audit_samples), accepted
