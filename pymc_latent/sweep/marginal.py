"""The kernels that integrate a Gaussian component out, differentiate that, and draw it."""

from typing import Any

import numpy as np

from pymc_latent.blocks.gaussian.component import Component
from pymc_latent.blocks.gaussian.layout import Layout, Pattern
from pymc_latent.blocks.precision.normal_equations import NormalEquations
from pymc_latent.blocks.precision.ordering import Ordering
from pymc_latent.graph.actions import index
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, ranges
from pymc_latent.kernels.draws.bounded_gaussian import Anchor, DrawBounded
from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.filters.kalman import Filter, vector_filter
from pymc_latent.kernels.filters.path_draws import path_draw
from pymc_latent.kernels.filters.scalar_path import ScalarFilter, scalar_path
from pymc_latent.kernels.filters.system import Sparse, System, TransitionMatrix
from pymc_latent.kernels.linalg.adjoints import Adjoints, RowAdjoints
from pymc_latent.kernels.linalg.conditions import Conditions, DrawConditioned
from pymc_latent.kernels.linalg.precision import DrawGaussian, Factorise, Precision
from pymc_latent.kernels.runtime.frame import Frame, Index
from pymc_latent.sweep.trajectories import Integral


def _unsigned(ids: Ids) -> Index:
    return np.ascontiguousarray(ids, np.uint32)


def _sparse(pattern: Pattern) -> Sparse:
    return Sparse(row=_unsigned(pattern.row), column=_unsigned(pattern.column), nodes=_unsigned(pattern.nodes))


def _transition(g: Pattern, m: int) -> TransitionMatrix:
    alone = np.bincount(g.row)[g.row] == 1
    lag = alone & (g.column == g.row - 1) & (g.nodes[1:] == ONE).all(axis=0)
    rows = np.setdiff1d(np.arange(m), g.row[lag])
    return TransitionMatrix(
        lagged=_unsigned(g.row[lag]),
        rows=_unsigned(rows),
        first=_unsigned(np.searchsorted(g.row[~lag], np.append(rows, m))),
        column=_unsigned(g.column[~lag]),
        nodes=_unsigned(g.nodes[:, ~lag]),
    )


def _slots(tops: Ids, n: int, m: int) -> Index:
    """Each of the `tops`, with the states that lag behind it, rotates through the slots that they have at first."""
    lengths = np.diff(tops, append=m)
    top, length = tops.repeat(lengths), lengths.repeat(lengths)  # of each state's stretch: (m,)
    return (top + (np.arange(m) - top - np.arange(n)[:, None]) % length).astype(np.uint32)


def _system(layout: Layout, precision: Precision, ordering: Ordering) -> System:
    arrays = ("regime", "intercept", "noise", "first_row", "offset", "observed", "design", "variance", "stored")
    fields: dict[str, Any] = {name: _unsigned(getattr(layout, name)) for name in arrays}
    fields |= {name: _sparse(getattr(layout, name)) for name in ("loading", "covariance")}
    fields["transition"] = g = _transition(layout.transition, layout.states.shape[1])
    fields["slots"] = _slots(g.rows.astype(np.int64), *layout.states.shape)
    shifted = _unsigned(np.flatnonzero((layout.intercept[1:] != ZERO).any(axis=(0, 1))))
    leaves = _unsigned(layout.states[:, layout.stored])
    fields["cells"] = _unsigned(ordering.cells(*np.meshgrid(layout.coefficients, layout.coefficients)))
    return System(**fields, shifted=shifted, coefficients=layout.coefficients, leaves=leaves, precision=precision)


def _precision(equations: NormalEquations, leaves: Expr, rest: Expr, result: Expr) -> Precision:
    direct, ordering = equations.direct, equations.ordering
    row_start = np.searchsorted(direct.row, np.arange(direct.offset.size + 1))
    earlier, entry = ranges(row_start[direct.row], np.arange(direct.row.size) + 1)
    return Precision(
        leaves=index(leaves),
        sparsity=ordering.sparsity,
        cells=_unsigned(ordering.cells(equations.row, equations.column)),
        entries=index(equations.entries),
        shifts=index(equations.shifts),
        row_start=_unsigned(row_start),
        columns=_unsigned(direct.column),
        coefficients=index(direct.coefficient),
        offsets=index(direct.offset),
        variances=index(equations.variances),
        pairs=_unsigned(ordering.cells(direct.column[entry], direct.column[earlier])),
        values=np.zeros(ordering.sparsity.row.size),
        shift=np.zeros(leaves.size),
        rest=int(rest.ids),
        log_density=int(result.ids),
    )


def _conditions(equations: NormalEquations, precision: Precision) -> Conditions:
    wide, count = equations.wide, equations.wide.offsets.size
    return Conditions(
        precision=precision,
        coefficients=index(wide.coefficients),
        offsets=index(wide.offsets),
        variances=index(wide.variances),
        V=np.zeros(wide.coefficients.shape),
        root=np.zeros(count * count),
        residual=np.zeros(count),
        multiplier=np.zeros(count),
    )


class Marginal:
    """Kernels that leave in `result` the log-density with a component integrated out, and those that then draw it.

    A `method` of None takes backward sampling for one state, and the Durbin-Koopman smoother for more.
    """

    def __init__(
        self, component: Component, method: str | None = None, density: bool = True, relaxation: float = 0.0
    ) -> None:
        graph, equations = component.drawn.graph, component.equations
        self.result, rest = graph.leaves(0.0), component.rest.total() if density else graph(0.0)
        self.reads = graph.join([component.nodes, rest])
        self._equations, self._rest = equations, rest
        precision = _precision(equations, component.drawn, rest, self.result)
        self.conditions = _conditions(equations, precision)
        self.frames: list[Frame] = [precision]
        self.draws: list[Frame] = []
        for layout in component.layouts:
            system = _system(layout, precision, equations.ordering)
            flat = Expr(graph, layout.noise[0]).value[0] == np.inf
            filtered: Filter | ScalarFilter
            if layout.intercept.shape[1:] in ((1, 1), (2, 1)) and not flat and method != "durbin-koopman":
                filtered, backward = scalar_path(system)
                self.draws.append(backward)
            else:
                filtered = vector_filter(system, whole_covariances=method == "ffbs")
                self.draws += path_draw(filtered, simulate=method != "ffbs")
            self.frames.append(filtered)
        size, lower, upper = component.drawn.size, index(component.lower), index(component.upper)
        if lower.size:
            self.frames.append(Anchor(precision=precision, lower=lower, upper=upper))
            self.draws.insert(0, DrawBounded(precision=precision, lower=lower, upper=upper, work=np.zeros((4, size))))
        elif count := equations.wide.offsets.size:
            self.draws.insert(
                0,
                DrawConditioned(
                    conditions=self.conditions, x=np.zeros(size), normals=np.zeros(count), miss=np.zeros(count)
                ),
            )
        elif size:
            self.draws.insert(0, DrawGaussian(precision=precision, x=np.zeros(size), relaxation=relaxation))
        self.frames += [Factorise(precision=precision, work=np.zeros((2, size)))] if size else []
        self.frames += [self.conditions] if equations.wide.offsets.size else []

    @property
    def has_vector_filter(self) -> bool:
        return any(isinstance(frame, Filter) for frame in self.frames)

    def differentiable(self) -> Integral:
        """For a component with no paths and no bounds."""
        e, graph, conditions = self._equations, self.result.graph, self.conditions

        def leaves(nodes: Expr) -> Index:
            adjoints.append(graph.leaves(np.zeros(nodes.size)))
            return index(adjoints[-1])

        def rows(coefficients: Expr, offsets: Expr, variances: Expr) -> RowAdjoints:
            return RowAdjoints(coefficients=leaves(coefficients), offsets=leaves(offsets), variances=leaves(variances))

        adjoints: list[Expr] = []  # in the order of the equations' nodes
        frame = Adjoints(
            conditions=conditions,
            ends=_unsigned(np.array([e.row, e.column])),
            entries=leaves(e.entries),
            shifts=leaves(e.shifts),
            direct=rows(e.direct.coefficient, e.direct.offset, e.variances),
            wide=rows(e.wide.coefficients, e.wide.offsets, e.wide.variances),
            current=np.zeros(e.shifts.size),
            mean=np.zeros(e.shifts.size),
            covariance=np.zeros_like(conditions.precision.values),
            gain=np.zeros_like(conditions.V),
            unit=np.zeros_like(conditions.residual),
        )
        reads, seeds = graph.join([e.nodes, self._rest]), graph.join([*adjoints, graph(1.0)])
        return Integral(reads, self.frames, self.result, [frame], seeds)
