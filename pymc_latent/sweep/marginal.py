"""The marginal log-density with Gaussian paths and coefficients integrated out, for collapsed Metropolis and NUTS.

The module also builds its gradient, its evaluation at several parameter values at once, and the draw of the Gaussian
variables.
"""

import contextlib
from dataclasses import replace

import numpy as np

from pymc_latent.blocks.gaussian.component import Component
from pymc_latent.blocks.multivariate.observations import collapse_observations
from pymc_latent.blocks.precision.normal_equations import NormalEquations
from pymc_latent.graph.actions import Action, copy, index
from pymc_latent.graph.algebra import Nonlinear, substitute
from pymc_latent.graph.errors import NoGradient
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import ranges
from pymc_latent.kernels.draws.bounded_gaussian import Anchor, DrawBounded
from pymc_latent.kernels.filters.kalman import Filter
from pymc_latent.kernels.filters.scalar_path import ScalarFilter
from pymc_latent.kernels.linalg.adjoints import Adjoints, RowAdjoints
from pymc_latent.kernels.linalg.conditions import Conditions, DrawConditioned
from pymc_latent.kernels.linalg.precision import DrawGaussian, Factorise, Precision
from pymc_latent.kernels.runtime.frame import Frame, Index
from pymc_latent.sweep.filters import LaneStages, lane_stages, path_kernels, unsigned
from pymc_latent.sweep.scheduler import Scheduler
from pymc_latent.sweep.targets import Batched, Evaluation, Gradient, Target
from pymc_latent.sweep.work import work

_GAIN = 4  # to be batched, scalar filters must be this many times the rest of the work, which a batch does more often
_MOST_BATCHES = 8  # in a sweep


def assembling(equations: NormalEquations, leaves: Expr, rest: Expr, result: Expr) -> Precision:
    """Return the compiled routine that assembles Q and b for regression coefficients distributed as N(Q⁻¹ b, Q⁻¹).

    It is a stage in computing the log-density with the coefficients integrated out. `leaves` are the symbolic
    coefficients, and `equations` gives the symbolic entries of Q and b. `result` is the scalar in which that marginal
    log-density is accumulated. `rest` is the part of it that is evaluated directly from the model's formulas.
    """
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
    """Build the routine that conditions Gaussian coefficients on linear constraints and on dense observations.

    A dense observation is one that involves so many coefficients that it would fill in their sparse precision matrix.
    Such observations, and exact linear constraints, are therefore left out of that matrix. This compiled routine
    accounts for them afterwards.
    """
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


def _coefficient_draw(component: Component, conditions: Conditions, relaxation: float) -> list[Frame]:
    """Return the compiled routine that draws regression coefficients from their Gaussian conditional.

    The routine uses a Cholesky factor of their precision matrix, which must already have been computed. It respects the
    coefficients' bounds in `component` if there are any, and otherwise any linear equality constraints in `conditions`.
    With neither, the draw is overrelaxed by `relaxation`. The result is a list of one routine, or is empty if there are
    no coefficients.
    """
    precision, size = conditions.precision, component.drawn.size
    if component.lower.size:
        lower, upper = index(component.lower), index(component.upper)
        return [DrawBounded(precision=precision, lower=lower, upper=upper, work=np.zeros((4, size)))]
    if count := conditions.offsets.size:
        return [DrawConditioned(conditions=conditions, x=np.zeros(size), normals=np.zeros(count), miss=np.zeros(count))]
    return [DrawGaussian(precision=precision, x=np.zeros(size), relaxation=relaxation)] if size else []


def _origin(component: Component, rest: Expr) -> tuple[Expr, Expr]:
    """Choose the coefficients' values from which their marginal density is computed, and return `rest` at those.

    The marginal is the joint density at any such point, plus a correction that cancels the point's misfit. The current
    values fit best, so they lose the fewest digits. But a proposed length scale can put a spectral coefficient 1e10
    prior standard deviations out, and the marginal would then be round-off alone. So those are taken at zero.
    """
    graph, basis, x, spectral = rest.graph, component.basis, component.parts.coefficients, component.spectral
    if spectral.any() and not (component.layouts or component.lower.size):
        zeroed, zero = (basis.leaves if basis else x)[spectral], graph(0.0)
        with contextlib.suppress(Nonlinear):
            rest_there = substitute(rest, x, substitute(basis.to_coefficients if basis else x, zeroed, zero))
            return substitute(component.drawn, zeroed, zero), rest_there
    return component.drawn, rest


class GaussianTarget(Target):
    """An MCMC target for a model's parameters, with its Gaussian state paths and coefficients integrated out.

    It also supplies the draw of those paths and regression coefficients that follows the parameters' move. `component`
    describes them and their conditional distribution.

    `method` says how paths are drawn. None selects backward sampling for a scalar state, and the Durbin-Koopman
    simulation smoother for a vector. `density=False` omits the terms that involve no path, such as the priors of the
    parameters, which the draw does not need. `relaxation` is the amount of overrelaxation in the draw of scalar
    paths or, if there is no path, of the coefficients. With `collapse=False`, the filters take every observation,
    however many there are at one time.

    The attribute `frames` lists the compiled routines that compute the marginal log-density. `assemble` is the first
    part of that list, which filters the paths and builds the coefficients' precision matrix without factorising it.
    """

    def __init__(
        self,
        component: Component,
        method: str | None = None,
        density: bool = True,
        relaxation: float = 0.0,
        collapse: bool = True,
    ) -> None:
        graph, equations, size = component.drawn.graph, component.equations, component.drawn.size
        systems = [collapse_observations(each, graph) if collapse else (each, graph(0.0)) for each in component.layouts]
        layouts, left_over = [layout for layout, _ in systems], graph.join(part for _, part in systems)
        result, rest = graph.leaves(0.0), left_over.sum() + (component.rest.total() if density else 0.0)
        origin, rest = _origin(component, rest) if density else (component.drawn, rest)
        precision = assembling(equations, component.drawn, rest, result)
        self._component, self.conditions = component, _conditions(equations, precision)
        # The kernels that integrate share their arrays with those that draw, but take the coefficients at `origin`.
        self._at_origin = replace(self.conditions, precision=replace(precision, leaves=index(origin)))
        self.assemble: list[Frame] = [precision]
        samplers = _coefficient_draw(component, self.conditions, 0.0 if layouts else relaxation)
        for layout in layouts:
            filtered, draws = path_kernels(layout, precision, equations.ordering, graph, method, relaxation)
            samplers += draws
            self.assemble.append(filtered)
        frames = [*self.assemble]
        if component.lower.size:
            frames.append(Anchor(precision=precision, lower=index(component.lower), upper=index(component.upper)))
        frames += [Factorise(precision=self._at_origin.precision, work=np.zeros((2, size)))] if size else []
        frames += [self._at_origin] if equations.wide.offsets.size else []
        draw = Action(samplers, graph.join([]), graph.join([component.parts.paths, component.drawn]))
        self._besides_filters = graph.join([equations.nodes, component.lower, component.upper, rest])
        as_given = {*component.layouts}
        collapsed = (Expr(graph, np.unique(layout.nodes)) for layout in layouts if layout not in as_given)
        super().__init__(result, frames, graph.join([component.nodes, *collapsed, rest]), draw=[draw])
        if basis := component.basis:
            self.prepare.append(copy(basis.from_coefficients, basis.leaves))
            self.draw.append(copy(basis.to_coefficients, component.parts.coefficients))
        if component.parts.solved.size:
            self.draw.append(copy(component.parts.solved_values, component.parts.solved))

    def batched(self, evaluation: Evaluation) -> Batched | None:
        """Return routines that evaluate the marginal log-density at several parameter values at once, by SIMD.

        Only the Kalman filtering is vectorised. So the result is None if filtering takes too small a share of the time
        of one evaluation for this to pay.
        """
        has_vector_filter = any(isinstance(frame, Filter) for frame in self.frames)
        filtering = work(frame for frame in self.frames if isinstance(frame, ScalarFilter))
        if not (has_vector_filter or filtering > _GAIN * (work(evaluation.frames) - filtering)):
            return None
        moving, lane = self.graph.descendants(evaluation.scheduler.sources), int(self.graph.leaves(0.0).ids)
        stages = [
            lane_stages(frame, self.graph, moving, lane, evaluation.inputs)
            if isinstance(frame, Filter | ScalarFilter)
            else LaneStages([], [], [frame], self._besides_filters.ids)
            for frame in self.frames
        ]
        prepare = [frame for stage in stages for frame in stage.prepare]
        together = [frame for stage in stages for frame in stage.together]
        finish = [frame for stage in stages for frame in stage.finish]
        reads = self.graph.join(Expr(self.graph, stage.reads) for stage in stages)
        scheduler = Scheduler(evaluation.scheduler.sources)
        inputs, last = scheduler.frames(reads), scheduler.frames(evaluation.result)
        # The indicators of a volatility's mixture hold its parameters back, however many moves those make.
        most = self.graph(1.0 if self._component.volatilities and not has_vector_filter else _MOST_BATCHES)
        return Batched([*inputs, *prepare], together, [*inputs, *finish, *last], lane, has_vector_filter, int(most.ids))

    def gradient(self) -> Gradient:
        """Return the marginal log-density's gradient with respect to the entries of the normal equations.

        The caller carries it on to the parameters by the chain rule. Raises `NoGradient` if there is a Kalman filter,
        or if the coefficients have bounds.
        """
        if self._component.layouts or self._component.lower.size:
            raise NoGradient("no gradient is available through a Kalman filter, or with bounds on the coefficients")
        e, graph, conditions = self._component.equations, self.graph, self._at_origin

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
        return Gradient([frame], graph.join([*adjoints, graph(1.0)]))
