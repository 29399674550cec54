"""The target of a move: the log-density of some parameters, perhaps with a block of other variables integrated out.

Every move takes any `Target`. Metropolis moves, relabelling and the exchange of regimes (in `decisions`) need only its
log-density. Batched Metropolis moves also use its batched form, and NUTS (in `trajectories`) needs its gradient.
`move_then_draw` follows a move with a draw of the block.

If the marginal density has a closed form, the target is `Target(log_density, draw=[...])`, and it has a gradient. If
kernels compute the density, pass them as `frames`, and override `gradient` and `batched` where those exist.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pymc_latent.graph.actions import Action
from pymc_latent.graph.errors import NoGradient
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.sweep.program import Update
from pymc_latent.sweep.scheduler import Scheduler
from pymc_latent.terms.term import Transform


class Gradient(NamedTuple):
    """The derivatives of a target's log-density in each node that it reads, and the kernels that compute them."""

    frames: list[Frame]  # these run after the target's own
    adjoints: Expr  # graph leaves or constants, in the order of the target's `reads`


class Batched(NamedTuple):
    """A target's evaluation, split into three stages so that the costly one takes a point in each SIMD lane."""

    prepare: list[Frame]  # for each point
    together: list[Frame]  # once for all the points
    finish: list[Frame]  # for each point
    lane: int  # the graph leaf that holds the point's lane
    explore: bool  # whether an evaluation costs so much that fitting a mixture proposal pays


class Evaluation(NamedTuple):
    """The kernels that evaluate a target at each proposal of one move, and the node that they leave the result in."""

    scheduler: Scheduler
    inputs: list[Frame]  # compute what the target's own kernels read
    last: list[Frame]  # compute the result from what the target's own kernels write
    frames: list[Frame]  # all of them: the inputs, the target's own, and the last
    result: Expr  # includes the log Jacobian of the move's transform


class Target:
    """A log-density for a move to leave invariant, with the actions that draw whatever it integrates out.

    `Target(log_density)` is a plain density, with nothing integrated out.

    Parameters
    ----------
    log_density
        A scalar expression; with `frames`, the graph leaf that they write.
    frames, reads
        The kernels that integrate the block out, and the graph nodes that they read.
    prepare
        Actions that run before the move.
    draw
        Actions that draw the block after the move. They may use what the last run of `frames` computed.
    """

    def __init__(
        self,
        log_density: Expr,
        frames: Sequence[Frame] = (),
        reads: Expr | None = None,
        prepare: Sequence[Action] = (),
        draw: Sequence[Action] = (),
    ) -> None:
        self.graph, self.log_density = log_density.graph, log_density
        self.frames, self.reads = list(frames), log_density if reads is None else reads
        self.prepare, self.draw = list(prepare), list(draw)
        self.writes = self.graph.join([log_density] if frames else [])

    def gradient(self) -> Gradient:
        """Return the derivatives of the log-density in the nodes `reads`, or raise `NoGradient` with the reason."""
        if self.frames:
            raise NoGradient("no gradient is available with these variables integrated out")
        return Gradient([], self.graph(1.0))

    def batched(self, evaluation: Evaluation) -> Batched | None:
        """Return an evaluation of this target split to take several points at once, or None if that would not pay."""
        return None

    def evaluation(self, moved: Expr, transform: Transform | None = None) -> Evaluation:
        """Schedule the log-density for a move of the graph leaves `moved`, recomputing only what depends on them."""
        scheduler = Scheduler(self.graph.join([moved, self.writes]), transform)
        inputs, total = scheduler.frames(self.reads), self.log_density + scheduler.transform.log_jacobian
        last = scheduler.frames(total) if total.ids != self.log_density.ids else []
        return Evaluation(scheduler, inputs, last, [*inputs, *self.frames, *last], total)

    def evaluated(self) -> Update:
        """Return the update that moves nothing, and runs the target's kernels at the current values."""
        return Update([Action(self.frames, self.reads, self.writes)] if self.frames else [], {})


def move_then_draw(target: Target, move: Update | None = None) -> Update:
    """Return the update that makes a move on a target, if there is one, and then draws what the target integrates out.

    The draw relies on the move's last evaluation of the target having been at the values that it kept.
    """
    move = move or target.evaluated()
    return replace(move, actions=[*target.prepare, *move.actions, *target.draw])
