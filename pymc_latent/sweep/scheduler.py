"""Separates the graph nodes that a move recomputes at each proposal from those that stay fixed during the move."""

import numpy as np

from pymc_latent.blocks.transforms import joined
from pymc_latent.graph.actions import Action, copy
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Mask
from pymc_latent.graph.layout import laid_out
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.terms.term import Transform


def _copying(source: Expr, target: Expr) -> list[Frame]:
    return copy(source, target).frames if source.size else []


class Scheduler:
    """A builder of the kernels that recompute expressions while a move changes the graph leaves `moved`.

    Expressions are scheduled in the order in which their kernels will run, and no node is computed twice. A move that
    works in the unconstrained coordinates of a `transform` runs `start` once, to set those coordinates from the
    variables, and `place` at each proposal, to set the variables from the coordinates.
    """

    def __init__(self, moved: Expr, transform: Transform | None = None) -> None:
        self.graph = graph = moved.graph
        self.transform = transform = transform or joined(graph, [])
        self.sources = self._writes = graph.join([moved, transform.free])
        self._computed: list[Expr] = []
        self._fixed = [transform.forward]
        self.start = _copying(transform.forward, transform.free)
        self.place = [*self.frames(transform.backward), *_copying(transform.backward, transform.leaves)]

    def _pending(self) -> tuple[Mask, Mask]:
        """Return masks of the nodes that change during the move, and of those among them that are not yet scheduled."""
        moving = self.graph.descendants(self.sources)
        pending = moving.copy()
        pending[self.graph.join(self._computed).ids] = False
        return moving, pending

    def frames(self, expr: Expr) -> list[Frame]:
        """Return the kernels that bring `expr` up to date, once all the kernels scheduled earlier have run."""
        if not expr.size:
            return []
        moving, pending = self._pending()
        needed = self.graph.ancestors(expr, known=moving & ~pending)
        self._computed.append(Expr(self.graph, needed[moving[needed]]))
        self._fixed.append(Expr(self.graph, needed[~moving[needed]]))
        return schedule(self.graph, self._computed[-1].ids)

    def copies(self, expr: Expr) -> Expr:
        """Return an expression equal to `expr`, whose changing nodes are copies laid out for fast evaluation."""
        return laid_out(expr.ravel(), self._pending()[1])

    def frames_for_kernels(self, reads: Expr, then: Expr) -> tuple[list[Frame], Expr]:
        """Return kernels that compute `reads` through fast copies, and a copy of `then` that shares their nodes.

        The copies' values are written back to `reads`, because other kernels look for them there. `then` is not
        scheduled yet, so it may depend on what those other kernels write.
        """
        nodes = Expr(self.graph, np.unique(reads.ids))
        varying = self._pending()[1][nodes.ids] & ops.HAS_OPERANDS[nodes.op]
        both = self.copies(self.graph.join([nodes[varying], then]))
        copies, later = both[: varying.sum()], both[varying.sum() :]
        return [*self.frames(self.graph.join([copies, nodes[~varying]])), *_copying(copies, nodes[varying])], later

    def hold(self, leaves: Expr) -> None:
        """Make `start` save some graph leaves and `place` restore them, for a log-density that overwrites them."""
        saved = self.graph.leaves(leaves.value)
        self.start, self.place = [*self.start, *_copying(leaves, saved)], [*self.place, *_copying(saved, leaves)]
        self._writes = self.graph.join([self._writes, leaves])

    @property
    def fixed(self) -> Expr:
        """The nodes that the scheduled kernels read but do not compute, which must be up to date before the move."""
        return Expr(self.graph, np.unique(self.graph.join(self._fixed).ids))

    def action(self, frames: list[Frame], stats: Expr, audit_samples: AuditSamples) -> Action:
        """Return the action that runs `start` and then a move's kernels, which also write the graph leaves `stats`."""
        writes = self.graph.join([self._writes, stats])
        return Action([*self.start, *frames], self.fixed, writes, audit_samples=audit_samples)
