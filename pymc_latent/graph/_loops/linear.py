"""Linear recursions, such as the errors of an ARMA model, the variance of a GARCH, or the adjoint of any loop."""

from typing import NamedTuple

import numpy as np

from pymc_latent.graph._loops.series import Packing, call_loop, delayed
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.loops import LinearLoop
from pymc_latent.kernels.expression.operations import ZERO


class Links(NamedTuple):
    """The terms of a linear recursion: link e adds coefficient[e, t] x[column[e], t - lag[e]] to x[row[e], t]."""

    row: Ids
    column: Ids
    lag: Ids
    coefficient: Expr  # (links, n)

    def transposed(self, backwards: bool = False) -> "Links":
        """Return the links of the adjoint recursion, which runs in the other direction."""
        n = self.coefficient.shape[-1]
        time = (np.arange(n) + self.lag[:, None] * (-1 if backwards else 1)) % n  # those that wrap are never read
        coefficient = Expr(self.coefficient.graph, np.take_along_axis(self.coefficient.ids, time, 1))
        return Links(self.column, self.row, self.lag, coefficient)


def linear_recursion(offset: Expr, links: Links, backwards: bool = False) -> Expr:
    """Return the solution x (m, n) of x = offset + the links' terms, where x is zero before the first time."""
    graph, (m, n) = offset.graph, offset.shape
    order = np.lexsort((-links.lag, links.row))  # the most recent value comes last, since a step waits for it
    row, column, lag, coefficient = links.row[order], links.column[order], links.lag[order], links.coefficient[order]
    packing = Packing.of(coefficient)
    frame = LinearLoop(
        first=np.searchsorted(row, np.arange(m + 1)).astype(np.uint32),
        column=column.astype(np.uint32),
        lag=lag.astype(np.uint32),
        position=(offset.size + packing.position).astype(np.uint32),
        stride=(~packing.fixed).astype(np.uint32),
        separate=np.array_equal(row, np.arange(m)) and np.array_equal(row, column) and bool((lag == 1).all()),
        n=n,
        backwards=backwards,
        inputs=np.zeros(offset.size + packing.size),
        outputs=np.zeros(offset.size),
    )

    def pullback(arguments: Expr, x: Expr, adjoint: Expr) -> Expr:
        """Return the adjoints of the offset and the coefficients. The first solves the transposed recursion."""
        own = Links(row, column, lag, packing.unpack(arguments[m * n :]))
        of_offset = linear_recursion(adjoint.reshape((m, n)), own.transposed(backwards), not backwards)
        lagged = delayed(x.reshape((m, n))[column], -lag if backwards else lag)
        lagged.ids[own.coefficient.known] = ZERO
        return graph.join([of_offset, packing.pull_back(of_offset[row], lagged)])

    return call_loop(frame, graph.join([offset, packing.pack(coefficient)]), pullback)
