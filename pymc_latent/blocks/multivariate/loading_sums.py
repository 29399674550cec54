"""Lets the moves of a factor model change loadings that are sums of parameters, as on an increasing diagonal.

Each sum takes the place of one of its parameters, its *pivot*, as a coordinate. That change of coordinates is linear
and invertible, so a move has the same Jacobian in both, and is a group in one if it is in the other.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.operations import ZERO

_MOST_SUMS = 200  # the matrix that gives their pivots is dense
_MOST_CONDITION = 1e8  # of that matrix

Images = list[tuple[Expr, Expr]]  # some of the model's scalars, and their values after a move


@dataclass(frozen=True)
class LoadingSums:
    """Loadings w = A p + B x + c, where A is invertible and the pivots p are parameters but not themselves loadings.

    The pivots change by A⁻¹ Δw - A⁻¹ B Δx. `slopes` has those two matrices side by side.
    """

    coordinates: Ids  # the graph nodes of w and then of x: (sums + others,)
    pivots: Ids  # (sums,)
    slopes: Floats  # (sums, sums + others)

    @property
    def nodes(self) -> Ids:
        """The graph nodes of the loadings w."""
        return self.coordinates[: self.pivots.size]

    def on_parameters(self, images: Images) -> Images:
        """Rewrite a move of loadings and parameters as a move of parameters alone, which keeps the other sums fixed."""
        graph = images[0][0].graph
        old, new = (graph.join(side) for side in zip(*images, strict=True))
        moved, coordinate = np.nonzero(old.ids[:, None] == self.coordinates)
        if not moved.size or np.unique(coordinate).size < moved.size:  # the caller declines a scalar with two images
            return images
        pivot, change = np.nonzero(slopes := self.slopes[:, coordinate])
        steps = ((new[moved] - old[moved])[change] * slopes[pivot, change]).sum_by(pivot, self.pivots.size)
        pivots, follows, plain = Expr(graph, self.pivots), slopes.any(axis=1), ~np.isin(old.ids, self.nodes)
        return [(old[plain], new[plain]), (pivots[follows], (pivots + steps)[follows])]


def find_sums(loadings: Expr, free: Ids, taken: Ids) -> LoadingSums:
    """Find the `loadings` that are linear in the parameters `free`, and choose their pivots, which avoid `taken`.

    The result is empty if any loading is nonlinear, or if the sums cannot all be changed independently.
    """
    graph, nothing = loadings.graph, LoadingSums(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 0)))
    nodes = np.setdiff1d(loadings.ids, np.r_[ZERO, free])
    if not 0 < nodes.size <= _MOST_SUMS:
        return nothing
    try:
        form = affine(Expr(graph, nodes), Expr(graph, free)).expanded()
    except Nonlinear:
        return nothing
    if not (form.used.any() and form.coefficient.known.all()):
        return nothing
    nodes, form = nodes[form.used], form.select(form.used)
    parameters, column = np.unique(free[form.column], return_inverse=True)
    matrix = np.zeros((nodes.size, parameters.size))
    np.add.at(matrix, (form.row, column), form.coefficient.value)

    spare = np.flatnonzero(~np.isin(parameters, np.r_[loadings.ids.ravel(), taken]) & matrix.any(axis=0))
    if spare.size < nodes.size:
        return nothing
    # With this scaling, a parameter of one loading is chosen before one that several share, such as their mean.
    *_, order = linalg.qr(matrix[:, spare] / (matrix[:, spare] ** 2).sum(axis=0), mode="r", pivoting=True)
    is_pivot = np.isin(np.arange(parameters.size), spare[order[: nodes.size]])
    if not np.linalg.cond(matrix[:, is_pivot]) < _MOST_CONDITION:
        return nothing
    inverse = np.linalg.inv(matrix[:, is_pivot])
    slopes = np.hstack([inverse, -inverse @ matrix[:, ~is_pivot]])
    return LoadingSums(np.r_[nodes, parameters[~is_pivot]], parameters[is_pivot], slopes)
