"""Target log-densities for Metropolis and NUTS moves, which may have a block of other variables integrated out.

Any move can be combined with any `Target`. Metropolis moves, label swaps and swaps of regimes (in `decisions`) need
only its log-density. Batched Metropolis moves also evaluate it at several points at once, and NUTS (in `trajectories`)
needs its gradient. `move_then_draw` follows a move with a draw of the block that was integrated out.

If the marginal density has a closed form, the target is `Target(log_density, draw=[...])`, and it has a gradient. If
compiled routines such as a Kalman filter compute the density, pass them as `frames`, and override `gradient` and
`batched` where those exist.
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
    """The gradient of a target log-density with respect to its inputs, and the compiled routines that compute it."""

    frames: list[Frame]  # these run after the target's own
    adjoints: Expr  # graph leaves or constants, in the order of the target's `reads`


class Batched(NamedTuple):
    """The compiled routines that evaluate a target log-density at several parameter values at once.

    They form three stages. The costly middle one handles all the values together, one in each SIMD lane.
    """

    prepare: list[Frame]  # for each point
    together: list[Frame]  # once for all the points
    finish: list[Frame]  # for each point
    lane: int  # the graph leaf that holds the point's lane
    explore: bool  # whether an evaluation costs so much that fitting a mixture proposal pays
    most: int  # the node that holds the most batches for this sweep


class Evaluation(NamedTuple):
    """The compiled routines that evaluate an MCMC target's log-density at each proposal.

    It also holds the symbolic expression whose value is that log-density once the routines have run.
    """

    scheduler: Scheduler
    inputs: list[Frame]  # compute what the target's own kernels read
    last: list[Frame]  # compute the result from what the target's own kernels write
    frames: list[Frame]  # all of them: the inputs, the target's own, and the last
    result: Expr  # includes the log Jacobian of the move's transform


class Target:
    """The target log-density of an MCMC move, which may have some latent variables integrated out.

    In that case the object also says how to redraw those variables after the move. `Target(log_density)` is a plain
    density, with nothing integrated out.

    Parameters
    ----------
    log_density
        A scalar expression. If `frames` is given, it is a placeholder to which those routines write their result.
    frames, reads
        The compiled routines that integrate the variables out, such as a Kalman filter, and the expressions they read.
    prepare
        Operations that run before the move.
    draw
        Operations that draw the integrated variables after the move. They may use what `frames` last computed.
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
        """Return the compiled routines and output expressions that give the target log-density's gradient.

        The derivatives are with respect to the expressions in the attribute `reads`, from which the log-density is
        computed. Raises `NoGradient` if no gradient is available.
        """
        if self.frames:
            raise NoGradient("no gradient is available with these variables integrated out")
        return Gradient([], self.graph(1.0))

    def batched(self, evaluation: Evaluation) -> Batched | None:
        """Return routines that evaluate the log-density at several points at once, or None if that is no faster."""
        return None

    def evaluation(self, moved: Expr, transform: Transform | None = None) -> Evaluation:
        """Return the compiled routines that evaluate the log-density at each proposal for the unknowns `moved`.

        They recompute only what depends on those unknowns. With a `transform`, the result includes its log Jacobian.
        """
        scheduler = Scheduler(self.graph.join([moved, self.writes]), transform)
        inputs, total = scheduler.frames(self.reads), self.log_density + scheduler.transform.log_jacobian
        last = scheduler.frames(total) if total.ids != self.log_density.ids else []
        return Evaluation(scheduler, inputs, last, [*inputs, *self.frames, *last], total)

    def evaluated(self) -> Update:
        """Return a Gibbs update that only evaluates the marginal log-density, as by running a Kalman filter.

        It changes no variable, and takes the place of a Metropolis or NUTS move when there is none to make. The
        variables that were integrated out are drawn next, and that draw needs the by-products of the evaluation, such
        as the filtered states.
        """
        return Update([Action(self.frames, self.reads, self.writes)] if self.frames else [], {})


def move_then_draw(target: Target, move: Update | None = None) -> Update:
    """Build a collapsed Gibbs update: `move` on a marginal density, then a draw of the variables integrated out.

    Without a `move`, the marginal density `target` is only evaluated. The draw reuses what the last evaluation
    computed, such as the filtered states, so a move must end with an evaluation at the values that it keeps.
    """
    move = move or target.evaluated()
    return replace(move, actions=[*target.prepare, *move.actions, *target.draw])
