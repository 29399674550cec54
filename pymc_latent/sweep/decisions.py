"""Actions that accept or reject: Metropolis moves, and the decision on a proposal that is already in place."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_latent.blocks.parameters import Parameters
from pymc_latent.blocks.transforms import joined
from pymc_latent.graph.actions import Action, copy, index
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.draws.elementwise import Decide
from pymc_latent.kernels.draws.exchanges import Relabel
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.moves.metropolis import metropolis
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.sweep.batches import in_batches
from pymc_latent.sweep.marginal import Marginal
from pymc_latent.sweep.targets import Target

_FEWEST_MOVES = 4  # in a sweep, on more than one scalar
_RELABEL_SHARE = 0.25  # of the sweeps, in which another labelling is offered


def counting_apart(audit_samples: AuditSamples, leaves: Expr) -> AuditSamples:
    """The kernels of a block share the room for audit_samples, and each counts its own rejections."""
    return replace(audit_samples, rejected=int(leaves.graph.leaves(0.0).ids))


@dataclass(frozen=True)
class Follower:
    """Leaves that some kernels set after a move's body, and the log-density that they then add."""

    leaves: Expr
    frames: list[Frame]
    weight: Expr


def move_parameters(
    parameters: Parameters,
    reads: Expr,
    body: list[Frame],
    result: Expr,
    moves: int | None,
    audit_samples: AuditSamples,
    follower: Follower | None = None,
    marginal: Marginal | None = None,
) -> tuple[Action, Expr]:
    """Metropolis moves, where the log-density is in `result` once `reads` and then `body` have run.

    Only what depends on the parameters is recomputed for each move. Also returns the acceptance rate's node.
    Given the `marginal` whose kernels are the body, its filters may take several points at once.
    """
    graph, plain = parameters.leaves.graph, parameters.plain
    transform = joined(graph, parameters.transforms)
    accepted, audit_samples = graph.leaves(1.0), counting_apart(audit_samples, parameters.leaves)
    sources = graph.join([parameters.leaves, transform.free, *([result] if body else [])])
    target = Target(sources)
    place, total, leaves = (
        target.placing(transform),
        result + transform.log_jacobian,
        graph.join([plain.leaves, transform.free]),
    )
    inputs = target.frames(reads)
    first, frames, later, adaptive = [], [*inputs, *body], target, moves is None
    if follower:
        # The body needs the leaves where they were, with the nodes that follow from them. So those are copied.
        anchor, later = graph.leaves(follower.leaves.value), Target(graph.join([sources, follower.leaves]))
        first, place = copy(follower.leaves, anchor).frames, [*place, *copy(anchor, follower.leaves).frames]
        _, total = later.frames_for_kernels(graph.join([]), then=total + follower.weight)
        frames, total = [*frames, *follower.frames], total[0]
    if moves is None:
        moves = max(leaves.size, _FEWEST_MOVES) if leaves.size > 1 else 2 if follower else 1
    # A bound that varies is left to the density.
    lower, upper = (
        np.r_[np.where(bound.known, bound.value, far), np.full(transform.free.size, far)]
        for bound, far in ((plain.lower, -np.inf), (plain.upper, np.inf))
    )
    angles = graph.join(each.free for each in parameters.transforms if each.periodic)
    last = later.frames(total) if total.ids != result.ids else []
    frame = metropolis(
        leaves=index(leaves),
        lower=lower,
        upper=upper,
        angles=np.flatnonzero(np.isin(leaves.ids, angles.ids)).astype(np.uint32),
        place=place,
        target=[*frames, *last],
        result=int(total.ids),
        accepted=int(accepted.ids),
        audit_samples=audit_samples,
        moves=moves,
        settle=bool(body),
    )
    batched = in_batches(frame, marginal, sources, inputs, last) if marginal and adaptive else None
    action = target.action(transform, [*first, batched or frame], accepted)
    return replace(action, reads=graph.join([action.reads, later.fixed]), audit_samples=audit_samples), accepted


def relabel(
    leaves: Expr,
    partners: Ids,
    reads: Expr,
    body: list[Frame],
    result: Expr,
    sign: float = 1.0,
    around: Action | None = None,
) -> list[Action]:
    """Offer a `Relabel` move, if there is any to make, on a log-density given as to `move_parameters`.

    With a reversible move to go `around`, it is offered both before and after that, so that the whole is reversible.
    """
    if not partners.size:
        return [around] if around else []
    writes = leaves.graph.join([leaves, result] if body else [leaves])
    target = Target(writes)
    frame = Relabel(
        leaves=index(leaves),
        partners=partners.astype(np.uint32),
        sign=sign,
        share=_RELABEL_SHARE / 2 if around else _RELABEL_SHARE,
        settle=False,
        target=[*target.frames(reads), *body],
        result=int(result.ids),
    )
    offer = Action([frame], target.fixed, writes)
    return [offer, around, replace(offer, frames=[replace(frame, settle=True)])] if around else [offer]


def decide(
    leaves: Expr, saved: Expr, before: Expr, after: Expr, audit_samples: AuditSamples, auxiliary: bool = False
) -> tuple[Action, Expr]:
    """Keep or undo each row of `leaves`. Also returns the node of the share that was kept."""
    graph = leaves.graph
    accepted, audit_samples = graph.leaves(1.0), counting_apart(audit_samples, leaves)
    frame = Decide(
        leaves=index(leaves),
        saved=index(saved),
        before=index(before),
        after=index(after),
        accepted=int(accepted.ids),
        auxiliary=auxiliary,
        audit_samples=audit_samples,
    )
    return Action(
        [frame], graph.join([before, after]), graph.join([leaves, accepted]), audit_samples=audit_samples
    ), accepted
