"""Finds the pairs of pegged series, whose two log-variance paths can be summed out together.

The data on two nearly proportional series determine little but the sum of their two variances. The paths can share
that sum in several ways, such as one taking the outliers and the other the rest. Each way has its own parameters, and
moves that hold either path cannot cross from one to another.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_latent.blocks.gaussian.volatility import read_variance
from pymc_latent.blocks.multivariate.volatilities import LogVariance, VolatilitiesBlock
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.components import owners
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.terms.density import Density
from pymc_latent.terms.term import Declined

_PEGGED = 0.9  # the correlation of two series above which either one's noise may account for their difference
_FEWEST_TIMES = 3  # for a correlation
_RIDGE = 1e-9  # added to the diagonal of a correlation matrix, which may be singular


class Peg(NamedTuple):
    """Two series that are nearly proportional, and each other's closest."""

    first: LogVariance
    second: LogVariance
    ratio: float  # of their standard deviations
    is_isolated: bool  # whether they are still as close given all the other series


class PathPair(NamedTuple):
    """Two log-variance paths that enter nothing but the variances of one row of a static factor model each."""

    rows: tuple[int, int]
    leaves: Expr  # (2, n)
    priors: Expr  # c, g and w: (2, 3, n)
    log_variances: Expr  # the intercept, which is infinite where a row is absent, and the slope in the path: (2, 2, n)
    parameters: Parameters
    others: Density  # what the parameters enter, beyond these priors and rows


def data_state(block: VolatilitiesBlock) -> State:
    """Return a state in which the Gaussian block is zero, so that the residuals are the data."""
    state = block.structure.typical.copy()
    state[block.structure.leaves(block.drawn)] = 0.0
    return state


def find_pegs(block: VolatilitiesBlock) -> list[Peg]:
    """Return the pegged pairs among the series that a block's log-variances scale."""
    state, paths = data_state(block), block.log_variances
    data = pd.DataFrame({k: _by_time(state, path) for k, path in enumerate(paths)})
    correlations, diagonal = np.nan_to_num(data.corr(min_periods=_FEWEST_TIMES).to_numpy()), np.eye(len(paths))
    closeness, sizes = abs(correlations) * (1 - diagonal), data.std().to_numpy()
    precision = np.linalg.pinv(np.where(diagonal, 1 + _RIDGE, correlations), hermitian=True)
    isolated = precision**2 > _PEGGED**2 * np.outer(precision.diagonal(), precision.diagonal())
    closest = closeness.argmax(axis=1)
    pairs = [(a, b) for a, b in enumerate(closest) if a < b and closest[b] == a and closeness[a, b] > _PEGGED]
    return [Peg(paths[a], paths[b], sizes[a] / sizes[b], bool(isolated[a, b])) for a, b in pairs]


def _by_time(state: State, path: LogVariance) -> pd.Series:
    """Return the residuals that a log-variance scales, averaged by the time of the entry that sets their variance."""
    return pd.Series(state.evaluate(path.rows.residual)).groupby(owners(path.rows.variance, path.prior.leaves)).mean()


def read_pair(block: VolatilitiesBlock, first: LogVariance, second: LogVariance) -> PathPair | None:
    """Return two paths in the form that can be summed out, or None if they do not have it."""
    graph, paths, rows = block.structure.graph, (first, second), (block.row_of(first), block.row_of(second))
    if block.factors is None or rows[0] is None or rows[1] is None or rows[0] == rows[1]:
        return None
    n, priors = block.factors.leaves.shape[1], [path.prior for path in paths]
    if any(prior.leaves.size != n for prior in priors):
        return None
    try:
        lines = [_line(block.factors.variances[row], prior.leaves) for row, prior in zip(rows, priors, strict=True)]
    except (Declined, Nonlinear):
        return None
    leaves, coefficients = graph.join(p.leaves for p in priors), graph.join(p.coefficients for p in priors)
    log_variances, parameters = graph.join(lines), Parameters.of(block.structure, block.scalars)
    parameters = parameters[np.isin(parameters.leaves.ids, graph.join(path.leaves for path in paths).ids)]
    others = block.outside(graph.join([leaves, parameters.leaves]), *priors)
    must_be_free = graph.join([coefficients, log_variances, others.nodes, parameters.lower, parameters.upper])
    if graph.descendants(leaves)[must_be_free.ids].any():
        return None
    shaped = leaves.reshape((2, n)), coefficients.reshape((2, 3, n)), log_variances.reshape((2, 2, n))
    return PathPair((rows[0], rows[1]), *shaped, parameters, others)


def _line(variances: Expr, path: Expr) -> Expr:
    """Write each time's log-variance as a line in the path's value at that time: (2, n). Raise if it is not one."""
    form = affine(read_variance("", variances, path).log(), path)
    if form.products or (form.row != form.column).any():
        raise Nonlinear
    return path.graph.join([form.offset, form.coefficient.sum_by(form.row, path.size)])
