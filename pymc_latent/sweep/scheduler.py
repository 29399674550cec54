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
        """Find the intermediate quantities that must be recomputed at each proposal of an MCMC move.

        Returns two masks over the nodes of the model's computation graph. The first marks every node that depends on
        the proposed values. The second omits the nodes whose recomputation has already been scheduled.
        """
        moving = self.graph.descendants(self.sources)
        pending = moving.copy()
        pending[self.graph.join(self._computed).ids] = False
        return moving, pending

    def frames(self, expr: Expr) -> list[Frame]:
        """Return the compiled routines that recompute the expression `expr` at a Metropolis or NUTS proposal.

        To save work, the routines skip subexpressions that do not depend on the proposed variables. They also reuse any
        subexpression that was scheduled by an earlier call of this method. So the routines from successive calls must
        run in the order of those calls.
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
        """Return the compiled routines that refresh a linear-algebra or filtering routine's inputs at each proposal.

        `reads` are the expressions for those inputs, such as the entries of a matrix that is to be factorised. For
        speed, the ones that the proposal changes are computed in duplicates with a better memory layout, and then
        copied to where the routine expects them.

        `then` holds further expressions, such as a gradient, that are wanted after that routine has run, and may depend
        on its output. The second result is an equivalent of `then` that reuses the duplicates' intermediate results.
        The caller must arrange for it to be computed.
        """
        nodes = Expr(self.graph, np.unique(reads.ids))
        varying = self._pending()[1][nodes.ids] & ops.HAS_OPERANDS[nodes.op]
        both = self.copies(self.graph.join([nodes[varying], then]))
        copies, later = both[: varying.sum()], both[varying.sum() :]
        return [*self.frames(self.graph.join([copies, nodes[~varying]])), *_copying(copies, nodes[varying])], later

    def hold(self, leaves: Expr) -> None:
        """Arrange for some variables to be reset before each evaluation of a proposal's log-density.

        `leaves` are the expression-graph inputs that hold those variables. Their values are saved at the start of the
        MCMC move, and restored before each evaluation. This is needed when evaluating the log-density overwrites them.
        """
        saved = self.graph.leaves(leaves.value)
        self.start, self.place = [*self.start, *_copying(leaves, saved)], [*self.place, *_copying(saved, leaves)]
        self._writes = self.graph.join([self._writes, leaves])

    @property
    def fixed(self) -> Expr:
        """The inputs of an MCMC move's calculations that do not depend on the variables being updated.

        These expressions have the same values at every proposal, so they are computed before the move and not within
        it.
        """
        return Expr(self.graph, np.unique(self.graph.join(self._fixed).ids))

    def action(self, frames: list[Frame], stats: Expr, audit_samples: AuditSamples) -> Action:
        """Bundle the compiled routines `frames` of one MCMC move into a single operation of the Gibbs sweep.

        The result records which values the move reads and which it overwrites, so that the sweep can tell which cached
        intermediate results need recomputing. It begins with the routines in `self.start`, which convert the variables'
        current values to unconstrained coordinates.

        `stats` are the move's outputs other than the updated variables, such as its acceptance rate. `audit_samples` is
        the store of points that are saved for a later check against PyMC's log-density.
        """
        writes = self.graph.join([self._writes, stats])
        return Action([*self.start, *frames], self.fixed, writes, audit_samples=audit_samples)
