"""The kernels that integrate a Gaussian component out, differentiate that, and draw it."""

import numpy as np

from pymc_latent.blocks.gaussian.component import Component
from pymc_latent.blocks.precision.normal_equations import NormalEquations
from pymc_latent.graph.actions import index
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import ranges
from pymc_latent.kernels.draws.bounded_gaussian import Anchor, DrawBounded
from pymc_latent.kernels.filters.kalman import Filter
from pymc_latent.kernels.linalg.adjoints import Adjoints, RowAdjoints
from pymc_latent.kernels.linalg.conditions import Conditions, DrawConditioned
from pymc_latent.kernels.linalg.precision import DrawGaussian, Factorise, Precision
from pymc_latent.kernels.runtime.frame import Frame, Index
from pymc_latent.sweep.filters import path_kernels, unsigned
from pymc_latent.sweep.trajectories import Integral


def _precision(equations: NormalEquations, leaves: Expr, rest: Expr, result: Expr) -> Precision:
    direct, ordering = equations.direct, equations.ordering
    row_start = np.searchsorted(direct.row, np.arange(direct.offset.size + 1))
    earlier, entry = ranges(row_start[direct.row], np.arange(direct.row.size) + 1)
    return Precision(
        leaves=index(leaves),
        sparsity=ordering.sparsity,
        cells=unsigned(ordering.cells(equations.row, equations.column)),
        entries=index(equations.entries),
        shifts=index(equations.shifts),
        row_start=unsigned(row_start),
        columns=unsigned(direct.column),
        coefficients=index(direct.coefficient),
        offsets=index(direct.offset),
        variances=index(equations.variances),
        pairs=unsigned(ordering.cells(direct.column[entry], direct.column[earlier])),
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
            filtered, draws = path_kernels(layout, precision, equations.ordering, graph, method)
            self.draws += draws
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
            ends=unsigned(np.array([e.row, e.column])),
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
