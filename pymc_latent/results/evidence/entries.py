"""A term taken apart into its single observations."""

from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.algebra import substitute
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Scale, Term, student_constant


@dataclass(frozen=True)
class Entries:
    """Each entry's log-density, distance from its mean, and variance. The last two are NaN if unknown."""

    log_density: Expr
    residual: Expr
    variance: Expr

    @property
    def nodes(self) -> Expr:
        """(3, entries)."""
        parts = [self.log_density, self.residual, self.variance]
        return self.log_density.graph.join(parts).reshape((3, self.log_density.size))


def read_entries(structure: Structure, term: Term) -> Entries:
    """The entries of a term, in the order of its value."""
    graph, rows, density = structure.graph, term.rows, term.density.other
    if rows is not None and term.auxiliary is None:
        return Entries(rows.pointwise() + (density if density.size else 0.0), rows.residual, rows.variance)
    if rows is not None and isinstance(term.auxiliary, Scale) and term.transition is None:
        nu, residual = term.auxiliary.frozen, rows.residual
        scale = substitute(rows.variance, term.auxiliary.leaves, graph(1.0))
        kernel = (residual * residual / (scale * nu) + 1).log() * ((nu + 1) * 0.5)
        inflation = (nu / (nu - 2)).sqrt().apply(ops.VARIANCE)  # NaN where there is no variance
        return Entries(student_constant(nu) - scale.log() * 0.5 - kernel, residual, scale * inflation)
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
