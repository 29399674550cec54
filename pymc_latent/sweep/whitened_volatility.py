"""Moves the parameters of log-variance paths on the exact density, with each path fixed in whitened coordinates.

Given the indicators of a normal mixture, or latent Student-t scales, the parameters can move only as fast as those
follow. Here neither is conditioned on.
"""

from dataclasses import replace

import numpy as np

from pymc_latent.blocks.gaussian.component import Component
from pymc_latent.blocks.gaussian.volatility_series import RESIDUAL, STATE, VolatilitySeries, WhitenedSeries
from pymc_latent.graph.actions import Action, index
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.expression.tape import Tape
from pymc_latent.kernels.filters import whitened_volatility as kernels
from pymc_latent.kernels.filters.volatility_reference import new_reference
from pymc_latent.kernels.filters.whitened_volatility import SD, STRENGTH, A
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.runtime.frame import Cube
from pymc_latent.kernels.runtime.lanes import LANES
from pymc_latent.sweep.decisions import move_parameters
from pymc_latent.sweep.program import Update
from pymc_latent.sweep.targets import Batched, Evaluation, Target, move_then_draw


class WhitenedVolatilityTarget(Target):
    """The exact log-density of a component's parameters, given the whitened coordinates of its path and coefficient.

    `steps` is the kernel's working array, which components may share.
    """

    def __init__(self, component: Component, series: VolatilitySeries, steps: Cube) -> None:
        graph, table, coefficient = series.table.graph, series.table, component.parts.coefficients
        events = np.full((table.shape[0] + 1, STRENGTH + 1), ZERO)
        events[:-1, :A], events[1:, A:], events[-1, SD] = table.ids[:, :A], table.ids[:, A : STRENGTH + 1], ONE
        runs = np.flatnonzero(np.r_[True, (events[1:] != events[:-1]).any(axis=1), True])
        common = _common(component, series)
        nodes = Expr(graph, np.union1d(events, common.ids))
        result, self._batches, reference = graph.leaves(0.0), graph.leaves(1.0), new_reference(len(events) + 1)
        self._kernel = kernel = kernels.WhitenedVolatility(
            leaves=index(table[:, STATE]),
            coefficient=index(coefficient),
            residuals=index(table[:, RESIDUAL]),
            nodes=index(nodes),
            table=np.ones((nodes.size, LANES)),
            runs=runs.astype(np.uint32),
            coefficients=np.searchsorted(nodes.ids, events[runs[:-1]]).astype(np.uint32),
            common=np.searchsorted(nodes.ids, common.ids).astype(np.uint32),
            has_tails=bool(common.ids[kernels.TAIL] != ZERO),
            has_leverage=bool((events[:, STRENGTH] != ZERO).any()),
            reference=reference,
            series=np.zeros((kernels.WHITE + 1, reference.times.shape[1])),
            steps=steps,
            results=np.zeros((kernels.SCRATCH + 1, LANES)),
            state=np.zeros(kernels.LANE + 1),
            result=int(result.ids),
        )
        nothing = graph.join([])
        begin = kernels.StartWhitened(volatility=kernel, batches=int(self._batches.ids))
        start = Action([begin], graph.join([nodes, table[:, RESIDUAL]]), self._batches)
        finish = Action(
            [kernels.FinishWhitened(volatility=kernel)], nothing, graph.join([table[:, STATE], coefficient])
        )
        alone = kernels.WhitenedAlone(volatility=kernel, together=[kernel])
        super().__init__(result, [alone], nodes, prepare=[start], draw=[finish])

    def batched(self, evaluation: Evaluation) -> Batched:
        lane, inputs, last = int(self.graph.leaves(0.0).ids), evaluation.inputs, evaluation.last
        enter, leave = (kernels.WhitenedLane(volatility=self._kernel, lane=lane, entering=x) for x in (True, False))
        # The inputs are computed again only if the last kernels need them, or if they can fail and must do so there.
        again = inputs if last or not all(isinstance(frame, Tape) for frame in inputs) else []
        return Batched([*inputs, enter], [self._kernel], [*again, leave, *last], lane, False, int(self._batches.ids))


def _common(component: Component, series: VolatilitySeries) -> Expr:
    """Return 1 / nu, the log-density that involves no path, and its gradient and curvature in the coefficient."""
    graph, rows, form, nu = series.table.graph, component.parts.rows, component.parts.form.expanded(), series.nu[0]
    weighted = form.coefficient / rows.variance[form.row]
    gradient, precision = -weighted.inner(rows.residual[form.row]), weighted.inner(form.coefficient)
    if not component.parts.coefficients.size:  # δ is then a standard normal that enters nothing
        precision = graph(1.0)
    tail = nu if nu.ids == ZERO else 1 / nu
    return graph.join([tail, component.rest.total() + series.log_constant(), gradient, precision])


def move_whitened(components: list[Component], whitened: WhitenedSeries, audit_samples: AuditSamples) -> list[Update]:
    """Build the Metropolis moves of each component's parameters, in which its path and coefficient follow them."""
    steps = np.zeros((1 + max(series.table.shape[0] for series in whitened.components), kernels.VARIANCE + 1, LANES))
    scales, updates = [term.auxiliary for term in whitened.terms], []
    for component, series in zip(components, whitened.components, strict=True):
        if component.parameters.leaves.size:
            target = WhitenedVolatilityTarget(component, series, steps)
            move = move_parameters(target, component.parameters, None, audit_samples, "parameters_accepted", LANES - 1)
            update = move_then_draw(target, move)
            updates.append(replace(update, actions=[replace(action, ignores=scales) for action in update.actions]))
    return updates
