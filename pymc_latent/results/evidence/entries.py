"""A term taken apart into its single observations."""

import numpy as np

from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.model import Structure
from pymc_latent.terms.auxiliary import Entries
from pymc_latent.terms.term import Term


def read_entries(structure: Structure, term: Term) -> Entries:
    """The entries of a term, in the order of its value."""
    graph, rows, density = structure.graph, term.rows, term.density.other
    if rows is not None and term.auxiliary is None:
        return Entries(rows.pointwise() + (density if density.size else 0.0), rows.residual, rows.variance)
    # A path's auxiliary knows its steps, and not its start.
    if term.auxiliary and term.transition is None and (entries := term.auxiliary.entries()):
        return entries
    if rows is not None:
        density = structure.pymc_density(term.source).ravel()
    unknown = graph(np.nan).broadcast(density.shape)
    return Entries(density, unknown, unknown)


def split_checks(log_density: Expr) -> tuple[Expr, Expr]:
    """Take off the checks of parameters, which PyMC makes for all entries at once, and list their parts.

    Each part is zero or -inf.
    """
    graph, conditions = log_density.graph, []
    while log_density.size > 1 and (log_density.op == ops.CHECKED).all() and not np.ptp(log_density.a.ids):
        conditions.append(log_density.a[0])
        log_density = log_density.b
    parts = graph.join(conditions)
    while True:
        negated = _is_not(parts)
        negated[negated] = _is_not(parts[negated].b)
        both = parts.op == ops.MUL
        if not (both | negated).any():
            break
        parts = graph.join([parts[~(both | negated)], parts[both].a, parts[both].b, parts[negated].b.b])
    return log_density, parts.apply(ops.EQ, 0.0).apply(ops.WHEN, -np.inf)


def _is_not(nodes: Expr) -> np.ndarray:
    return (nodes.op == ops.EQ) & (nodes.a.ids == ops.ZERO)
