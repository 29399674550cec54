"""Finds pairs of nearly proportional series, such as pegged currencies, whose log-variances can be integrated out.

The data on such a pair identify little more than the sum of the two series' noise variances. The two log-variance
paths can split that sum in several ways: for example, one explains the outliers and the other the rest. Each split is
a posterior mode with its own parameter values, and updates that condition on either path cannot cross between modes.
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
    """The log-variance paths of two nearly proportional series, such as a currency and another that is pegged to it.

    Each of the two series is more strongly correlated with the other than with any third.
    """

    first: LogVariance
    second: LogVariance
    ratio: float  # of their standard deviations
    is_isolated: bool  # whether they are still as close given all the other series


class PathPair(NamedTuple):
    """Two log-variance paths of a static factor model, in the form needed to integrate them out jointly.

    Each path sets the variances of one observed series or one factor, and enters nothing else.
    """

    rows: tuple[int, int]
    leaves: Expr  # (2, n)
    priors: Expr  # c, g and w: (2, 3, n)
    log_variances: Expr  # the intercept, which is infinite where a row is absent, and the slope in the path: (2, 2, n)
    parameters: Parameters
    others: Density  # what the parameters enter, beyond these priors and rows


def data_state(block: VolatilitiesBlock) -> State:
    """Return a typical parameter point with the block's Gaussian variables, such as factors, set to zero.

    The observations' residuals at that point are then the data, less any other terms of their means.
    """
    state = block.structure.typical.copy()
    state[block.structure.leaves(block.drawn)] = 0.0
    return state


def find_pegs(block: VolatilitiesBlock) -> list[Peg]:
    """Return the pairs of nearly proportional series among those whose stochastic volatilities `block` updates."""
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
    """Return, for each time of a log-variance path, the mean of the residuals whose variance it sets at that time."""
    return pd.Series(state.evaluate(path.rows.residual)).groupby(owners(path.rows.variance, path.prior.leaves)).mean()


def read_pair(block: VolatilitiesBlock, first: LogVariance, second: LogVariance) -> PathPair | None:
    """Return two log-variance paths with their priors and parameters, in the form needed to integrate both out.

    The result is None unless each path sets the variances of a different series or factor of a static factor model,
    with log variances that are linear in the path, and enters nothing else.
    """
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
    """Return the intercepts a and slopes b, stacked as (2, times), such that log variances[t] = a[t] + b[t] path[t].

    Raise `Nonlinear` or `Declined` if the variances do not have this form.
    """
    form = affine(read_variance("", variances, path).log(), path)
    if form.products or (form.row != form.column).any():
        raise Nonlinear
    return path.graph.join([form.offset, form.coefficient.sum_by(form.row, path.size)])
