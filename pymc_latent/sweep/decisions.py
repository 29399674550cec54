"""Actions that accept or reject: Metropolis moves, and the decision on a proposal that is already in place."""

from dataclasses import replace

from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.actions import Action, index
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.draws.elementwise import Decide
from pymc_latent.kernels.draws.metropolis import metropolis
from pymc_latent.kernels.draws.witnesses import Witnesses
from pymc_latent.kernels.runtime.frame import Frame

_FEWEST_MOVES = 4  # in a sweep, on more than one scalar


def _counting_apart(witnesses: Witnesses, leaves: Expr) -> Witnesses:
    """The kernels of a block share the room for witnesses, and each counts its own rejections."""
    return replace(witnesses, rejected=int(leaves.graph.leaves(0.0).ids))


def move_parameters(
    parameters: Parameters, reads: Expr, body: list[Frame], result: Expr, moves: int | None, witnesses: Witnesses
) -> tuple[Action, Expr]:
    """Metropolis moves, where the log-density is in `result` once `reads` and then `body` have run.

    Only what depends on the parameters is recomputed for each move. Also returns the acceptance rate's node.
    """
    leaves, graph = parameters.leaves, parameters.leaves.graph
    accepted, witnesses = graph.leaves(1.0), _counting_apart(witnesses, leaves)
    needed = graph.ancestors(reads)
    moving = graph.descendants(leaves)[needed]
    target = [*schedule(graph, needed[moving]), *body]
    if moves is None:
        moves = max(leaves.size, _FEWEST_MOVES) if leaves.size > 1 else 1
    bounds = parameters.lower, parameters.upper
    frame = metropolis(index(leaves), *bounds, target, int(result.ids), int(accepted.ids), witnesses, moves, bool(body))
    return Action([frame], Expr(graph, needed[~moving]), graph.join([leaves, accepted]), witnesses=witnesses), accepted


def decide(
    leaves: Expr, saved: Expr, before: Expr, after: Expr, witnesses: Witnesses, auxiliary: bool = False
) -> tuple[Action, Expr]:
    """Keep or undo each row of `leaves`. Also returns the node of the share that was kept."""
    graph = leaves.graph
    accepted, witnesses = graph.leaves(1.0), _counting_apart(witnesses, leaves)
    frame = Decide(
        leaves=index(leaves),
        saved=index(saved),
        before=index(before),
        after=index(after),
        accepted=int(accepted.ids),
        auxiliary=auxiliary,
        witnesses=witnesses,
    )
    return Action([frame], graph.join([before, after]), graph.join([leaves, accepted]), witnesses=witnesses), accepted
