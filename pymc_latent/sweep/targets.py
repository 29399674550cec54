"""Splits a log-density into the kernels that run at every trial point of a move, and the nodes that stay fixed."""

import numpy as np

from pymc_latent.graph.actions import Action, copy
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Mask
from pymc_latent.graph.layout import laid_out
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.terms.term import Transform


class Target:
    """Schedules expressions in turn, each without what an earlier one has computed. The leaves `sources` vary."""

    def __init__(self, sources: Expr) -> None:
        self.graph, self._sources = sources.graph, sources
        self._computed: list[Expr] = []
        self._fixed: list[Expr] = []

    def _pending(self) -> tuple[Mask, Mask]:
        """The nodes that vary, and those of them that have not been scheduled."""
        moving = self.graph.descendants(self._sources)
        pending = moving.copy()
        pending[self.graph.join(self._computed).ids] = False
        return moving, pending

    def frames(self, expr: Expr) -> list[Frame]:
        moving, pending = self._pending()
        needed = self.graph.ancestors(expr, known=moving & ~pending)
        self._computed.append(Expr(self.graph, needed[moving[needed]]))
        self._fixed.append(Expr(self.graph, needed[~moving[needed]]))
        return schedule(self.graph, self._computed[-1].ids)

    def frames_for_kernels(self, reads: Expr, then: Expr) -> tuple[list[Frame], Expr]:
        """Lay out what some kernels read, and what is to be computed after them, for which this returns the copy.

        The kernels know the first nodes, so the copies' values are written back to those.
        """
        pending, nodes = self._pending()[1], Expr(self.graph, np.unique(reads.ids))
        varying = pending[nodes.ids] & ops.HAS_OPERANDS[nodes.op]
        both = laid_out(self.graph.join([nodes[varying], then]), pending)
        copies, later = both[: varying.sum()], both[varying.sum() :]
        frames = self.frames(self.graph.join([copies, nodes[~varying]]))
        return [*frames, *(copy(copies, nodes[varying]).frames if copies.size else [])], later

    def placing(self, transform: Transform) -> list[Frame]:
        """The kernels that set a transform's leaves from its free ones."""
        return (
            [*self.frames(transform.backward), *copy(transform.backward, transform.leaves).frames]
            if transform.free.size
            else []
        )

    @property
    def fixed(self) -> Expr:
        """What the scheduled kernels read and do not compute."""
        return Expr(self.graph, np.unique(self.graph.join(self._fixed).ids))

    def action(self, transform: Transform, frames: list[Frame], writes: Expr) -> Action:
        """Set the transform's free leaves, and run the frames."""
        reads = self.graph.join([self.fixed, transform.forward])
        first = copy(transform.forward, transform.free).frames if transform.free.size else []
        return Action([*first, *frames], reads, self.graph.join([self._sources, writes]))
