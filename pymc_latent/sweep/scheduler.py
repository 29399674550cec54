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
    """A builder of the compiled routines that recompute, at each proposal, only what depends on the moved unknowns.

    `moved` are the unknowns that a Metropolis or NUTS move changes. Expressions must be requested in the order in which
    they will be evaluated, and no subexpression is computed twice.

    A move may work in the unconstrained coordinates of a `transform`. It then runs the routines `start` once, to set
    those coordinates from the variables, and `place` at each proposal, to set the variables from the coordinates.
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
        """Return two masks over the expression graph: what a proposal changes, and what is still to be recomputed.

        The second is the first without the nodes that routines built earlier already compute.
        """
        moving = self.graph.descendants(self.sources)
        pending = moving.copy()
        pending[self.graph.join(self._computed).ids] = False
        return moving, pending

    def frames(self, expr: Expr) -> list[Frame]:
        """Return the compiled routines that recompute `expr` after a proposal.

        They skip what the move does not change, and what the routines from earlier calls compute, so they must run
        after those.
        """
        if not expr.size:
            return []
        moving, pending = self._pending()
        needed = self.graph.ancestors(expr, known=moving & ~pending)
        self._computed.append(Expr(self.graph, needed[moving[needed]]))
        self._fixed.append(Expr(self.graph, needed[~moving[needed]]))
        return schedule(self.graph, self._computed[-1].ids)

    def copies(self, expr: Expr) -> Expr:
        """Return an expression equal to `expr` that is faster to recompute at each proposal.

        The subexpressions that the move changes are duplicated in the expression graph, in a memory order that suits
        their evaluation.
        """
        return laid_out(expr.ravel(), self._pending()[1])

    def frames_for_kernels(self, reads: Expr, then: Expr) -> tuple[list[Frame], Expr]:
        """Return routines that recompute `reads` at each proposal, and a version of `then` that reuses their work.

        `reads` are the inputs of other compiled routines, such as a Cholesky factorisation. They are computed in
        duplicates with a faster memory layout, and written back to where those routines look for them. `then`, such as
        a gradient, is left for the caller to schedule, so it may depend on what those routines write.
        """
        nodes = Expr(self.graph, np.unique(reads.ids))
        varying = self._pending()[1][nodes.ids] & ops.HAS_OPERANDS[nodes.op]
        both = self.copies(self.graph.join([nodes[varying], then]))
        copies, later = both[: varying.sum()], both[varying.sum() :]
        return [*self.frames(self.graph.join([copies, nodes[~varying]])), *_copying(copies, nodes[varying])], later

    def hold(self, leaves: Expr) -> None:
        """Save the values of `leaves` at the start of a move, and restore them before each proposal is evaluated.

        This is for a log-density whose evaluation overwrites those inputs of the expression graph.
        """
        saved = self.graph.leaves(leaves.value)
        self.start, self.place = [*self.start, *_copying(leaves, saved)], [*self.place, *_copying(saved, leaves)]
        self._writes = self.graph.join([self._writes, leaves])

    @property
    def fixed(self) -> Expr:
        """The expressions that stay constant during a move and that it reads, which must be computed before it."""
        return Expr(self.graph, np.unique(self.graph.join(self._fixed).ids))

    def action(self, frames: list[Frame], stats: Expr, audit_samples: AuditSamples) -> Action:
        """Package a move's compiled routines `frames` for the sweep, with a record of what they read and write.

        The sweep uses that record to decide what to recompute. The routines `start`, which set the unconstrained
        coordinates, are put first. `stats` are the outputs that the move writes besides the moved variables, such as
        its acceptance rate.
        """
        writes = self.graph.join([self._writes, stats])
        return Action([*self.start, *frames], self.fixed, writes, audit_samples=audit_samples)
