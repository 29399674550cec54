"""Finds pairs of log-variance paths that can be swapped, to propose jumps between separate modes of the posterior."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from pymc_latent.blocks.multivariate.pegs import Peg, data_state
from pymc_latent.blocks.multivariate.volatilities import LogVariance, VolatilitiesBlock
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.operations import ZERO


class Exchange(NamedTuple):
    """Metropolis proposals that swap two sets of scalars, such as two log-variance paths with their parameters.

    The sets are the two halves of `leaves`. The swapped values are multiplied by a row of `signs`, and `shifts` is
    added.
    """

    leaves: Expr  # (2 m,)
    signs: Floats  # a row for each proposal, among which is the inverse of each: (proposals, 2 m)
    shifts: Floats  # (2 m,)

    @property
    def partners(self) -> Ids:
        return np.broadcast_to(np.roll(np.arange(self.leaves.size), self.leaves.size // 2), self.signs.shape)


def exchanged_noise(block: VolatilitiesBlock, pegs: list[Peg]) -> list[Exchange]:
    """Return a proposal to swap the two log-variance paths of each pair of nearly proportional series in `pegs`.

    The data hardly say which series' idiosyncratic noise accounts for the difference between the two.
    """
    found = []
    for first, second, ratio, _ in pegs:
        if pairs := _corresponding(first, second):
            # A path and its level make up for the ratio of the series' sizes.
            bounded = first.parameters.leaves[np.isfinite(first.parameters.lower.value)]
            shifts = 2 * np.log(ratio) / _power(data_state(block), first) * ~np.isin(pairs[0].ids, bounded.ids)
            found.append(Exchange(pairs.ravel(), np.ones((1, pairs.size)), np.r_[shifts, -shifts]))
    return found


def reordered_factors(block: VolatilitiesBlock) -> list[Exchange]:
    """Return proposals to swap each pair of static factors' log-variance paths and loadings, with any change of signs.

    Only the zero restrictions on the loadings identify the factors' order, and perhaps weakly. A series' two loadings
    are swapped only if both are free parameters.
    """
    if (factors := block.factors) is None:
        return []
    graph = factors.leaves.graph
    of_factor: dict[int, LogVariance] = {}
    for path in block.log_variances:
        if (row := block.row_of(path)) is not None and factors.design[row].known.all():
            loaded = np.flatnonzero(factors.design[row].ids != ZERO)
            of_factor |= {int(loaded[0]): path} if loaded.size == 1 else {}
    _, loadings = factors.design.ravel().split()
    loadings, moved = loadings.reshape(factors.design.shape), block.structure.leaves(block.parameters)
    is_free, found = np.isin(loadings.ids, moved.ids), []
    for a, b in combinations(sorted(of_factor), 2):
        columns = loadings[is_free[:, a] & is_free[:, b]][:, [a, b]].transposed
        if columns.size and (paths := _corresponding(of_factor[a], of_factor[b])):
            leaves, unsigned = graph.join([paths[0], columns[0], paths[1], columns[1]]), np.ones(paths.shape[1])
            each = np.ones(columns.shape[1])
            signs = [np.r_[unsigned, one * each, unsigned, other * each] for one, other in product((1, -1), repeat=2)]
            if np.unique(leaves.ids).size == leaves.size:
                found.append(Exchange(leaves, np.array(signs), np.zeros(leaves.size)))
    return found


def _corresponding(first: LogVariance, second: LogVariance) -> Expr | None:
    """Match the states and unshared parameters of two log-variance paths one to one, as an array (2, pairs).

    Return None if the paths differ in length or in their number of parameters.
    """
    if first.prior.leaves.size != second.prior.leaves.size:
        return None
    a, b = first.leaves, second.leaves
    a, b = a[~np.isin(a.ids, b.ids)], b[~np.isin(b.ids, a.ids)]
    return a.graph.join([a, b]).reshape((2, -1)) if a.size == b.size else None


def _power(state: State, path: LogVariance) -> float:
    """Return the mean slope of the observations' log-variances in the latent volatility `path` that scales them.

    A slope that is zero or undefined is returned as infinity, so that a shift that is divided by it vanishes.
    """
    raised = state.copy()
    raised[path.prior.leaves] += 1
    with np.errstate(all="ignore"):
        before, after = (np.log(point.evaluate(path.rows.variance)).mean() for point in (state, raised))
    return float(after - before) if abs(after - before) > 0 else np.inf
