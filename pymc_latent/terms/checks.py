"""PyMC's validity checks on a distribution's parameters, as terms of the log-density."""

import numpy as np

from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import sum_last
from pymc_latent.kernels.expression import operations as ops

SUM_TOLERANCE = 1e-5 + 1e-8  # that of `isclose(p.sum(), 1)`


def split_checks(log_density: Expr) -> tuple[Expr, Expr]:
    """Separate PyMC's parameter checks, such as σ > 0, from a pointwise log-density.

    PyMC joins the checks of all entries into one condition, which makes every entry seem to depend on all the
    parameters and hides conditional independence. Returns the log-density without the checks, and the individual
    checks, each as a log-density of zero or -inf.
    """
    graph, conditions = log_density.graph, []
    while log_density.size > 1 and (log_density.op == ops.CHECKED).all() and not np.ptp(log_density.a.ids):
        conditions.append(log_density.a[0])
        log_density = log_density.b
    parts = graph.join(conditions)
    while parts.size:
        negated = _is_not(parts)
        negated[negated] = _is_not(parts[negated].b)
        both = parts.op == ops.MUL
        if not (both | negated).any():
            break
        parts = graph.join([parts[~(both | negated)], parts[both].a, parts[both].b, parts[negated].b.b])
    return log_density, parts.apply(ops.CHECKED, 0.0)


def valid_probabilities(p: Expr) -> Expr:
    """Return log-density terms that are zero if each row of p (..., K) is a probability vector, and else -inf."""
    rows = Expr(p.graph, np.unique(p.ids.reshape(-1, p.shape[-1]), axis=0))
    near_one = (sum_last(rows) - 1).apply(ops.ABS).apply(ops.LE, SUM_TOLERANCE)
    return p.graph.join([near_one, p.graph(0.0).apply(ops.LE, rows)]).apply(ops.CHECKED, 0.0)


def _is_not(nodes: Expr) -> np.ndarray:
    return (nodes.op == ops.EQ) & (nodes.a.ids == ops.ZERO)
