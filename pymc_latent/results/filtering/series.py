"""A model's observations one by one, and where each lies in the series that the user sees."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from pymc_latent._compat import ASSIGNING
from pymc_latent.graph.algebra import solve_unit_lower
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.model import Structure
from pymc_latent.results.evidence.lattice import read_entries
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.terms.auxiliary import Pointwise
from pymc_latent.terms.checks import split_checks
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Term, Transition


@dataclass(frozen=True, eq=False)
class Scored:
    """The observations of one observed variable.

    Attributes
    ----------
    term, entries
        Its factor of the joint density, and the log-density, residual and variance of each observation.
    series, values
        The variable that the user sees, with its entries. If that has missing values, this variable is a part of it.
    positions
        The flat position of each observation in the series. A vector with one density has that of its last entry.
    is_entrywise
        Whether each number has a density of its own.
    skipped
        Marks the observations that cannot be predicted. They get no score, and no filter uses them.
    """

    term: Term
    entries: Pointwise
    series: Any
    values: Expr
    positions: Ids
    is_entrywise: bool
    skipped: Mask

    @cached_property
    def log_density(self) -> Expr:
        """The log-densities without PyMC's joint check of the parameters, by which each would read every time."""
        return split_checks(self.entries.log_density)[0]

    @property
    def is_normal(self) -> bool:
        return self.term.rows is not None and self.term.auxiliary is None

    @property
    def is_by_vector(self) -> bool:
        """Whether it has one density for each of several complete vectors, as a multinomial does."""
        shape, count = self.values.shape, self.positions.size
        return (
            not self.is_entrywise and self.series is self.term.source and len(shape) > 1 and count == prod(shape[:-1])
        )

    def skipping(self, mask: Mask) -> "Scored":
        """Return a copy in which the observations `mask` are skipped."""
        if not mask.any():
            return self
        zero, unknown = self.values.graph(0.0), self.values.graph(np.nan)
        residual, variance = (part.replaced(mask, unknown) for part in (self.entries.residual, self.entries.variance))
        entries = Pointwise(self.log_density.replaced(mask, zero), residual, variance)
        return replace(self, entries=entries, skipped=self.skipped | mask)


def read_observed(structure: Structure, dynamics: Dynamics) -> list[Scored]:
    """Return the observations of each observed variable that has any."""
    observed = (rv for rv in structure.model.observed_RVs if np.size(structure.translator(rv)))
    # A second term is the prior of a process's first values, which are then taken as given.
    return read_terms(structure, dynamics, [structure.terms_of[rv][0] for rv in observed])


def read_terms(structure: Structure, dynamics: Dynamics, terms: Iterable[Term]) -> list[Scored]:
    """Return the observations in some terms of the joint density."""
    found, wholes = [], _joined_series(dynamics)
    for term in terms:
        entries, series = read_entries(structure, term), wholes.get(term.source, term.source)
        if term.transition and not term.auxiliary:
            rows = transition_rows(term.transition)
            entries = Pointwise(rows.pointwise(), rows.residual, rows.variance)
        values, count = structure.translator.expr(series), entries.log_density.size
        is_whole = count == values.size or series is term.source
        positions = np.arange(values.size) if is_whole else _positions(structure, term.source, series)
        is_entrywise = positions.size == count and not (term.transition and term.auxiliary and series.ndim > 1)
        ends = np.arange(1, count + 1) * positions.size // max(count, 1) - 1
        scored = Scored(term, entries, series, values, positions[ends], is_entrywise, np.zeros(count, bool))
        found.append(scored.skipping(np.isinf(entries.variance.value)))
    return found


def largest_label(expr: Expr, sources: Expr, labels: Ids) -> Ids:
    """Return the largest of the non-negative `labels` of the `sources` on which each entry depends, or else -1."""
    graph = expr.graph
    label, moving = np.full(len(graph), -1), graph.descendants(sources)
    label[sources.ids], moving[sources.ids] = labels, False
    for nodes in graph.in_levels(graph.ancestors(expr, known=~moving)):
        if ops.HAS_EDGES[nodes.op[0]]:
            left, right, owner = graph.operands(nodes.ids)
            np.maximum.at(label, nodes.ids[owner], np.maximum(label[left], label[right]))
        else:
            label[nodes.ids] = np.maximum(label[graph.nodes.a[nodes.ids]], label[graph.nodes.b[nodes.ids]])
    return label[expr.ids]


def transition_rows(path: Transition) -> Rows:
    """Return one independent equation for each state of a path, in the order of `path.value`."""
    is_diagonal = (path.loading.ids == np.where(np.eye(path.loading.shape[-1]), ops.ONE, ops.ZERO)).all()
    shocks = path.residual if is_diagonal else solve_unit_lower(path.loading[path.kind], path.residual)
    return Rows.of(shocks, path.noise[path.kind])


def _joined_series(dynamics: Dynamics) -> dict[Any, Any]:
    """Map each observed variable that is a part of a series with missing values to that whole series."""
    model = dynamics.model
    residuals = {variable for variable, response in dynamics.responses.items() if response.mean is not None}
    found = {}
    for whole in model.deterministics:
        if whole in dynamics.dists:
            found[model[f"{whole.name}_observed"]] = whole
        elif not residuals.isdisjoint(parts := _assigned_to(whole)):
            found |= {part: whole for part in parts if part not in found}
    return found


def _assigned_to(tensor: Any) -> list[Any]:
    """Return the values that the last operations of `tensor` wrote into it."""
    parts = []
    while tensor.owner is not None and (len(tensor.owner.inputs) == 1 or isinstance(tensor.owner.op, ASSIGNING)):
        parts += tensor.owner.inputs[1:2]
        tensor = tensor.owner.inputs[0]
    return parts


def _positions(structure: Structure, rv: Any, series: Any) -> Ids:
    """Return the flat position in `series` of each entry of the observed variable `rv`."""
    graph, translator = structure.graph, structure.translator
    values = np.asarray(translator(rv), dtype=float)
    leaves = graph.leaves(values)
    givens = {other: translator(other) for other in structure.model.basic_RVs} | {rv: leaves}
    entries = Translator(graph, givens).expr(series).ravel()
    source = graph.propagate(leaves.ravel(), np.arange(values.size))[entries.ids]
    positions = np.flatnonzero(source >= 0)
    return positions[np.argsort(source[positions])]
