"""The kernels that update a Gaussian block."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.component import Component
from pymc_latent.blocks.gaussian.layout import Layout, Pattern
from pymc_latent.graph.actions import Action, copy, index
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.draws.bounded_gaussian import Anchor, DrawBounded
from pymc_latent.kernels.draws.mixture import DrawIndicators, mixture
from pymc_latent.kernels.draws.witnesses import Witnesses
from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.filters.kalman import Filter, vector_filter
from pymc_latent.kernels.filters.path_draws import path_draw
from pymc_latent.kernels.filters.scalar_path import ScalarFilter, scalar_path
from pymc_latent.kernels.filters.system import Sparse, System, TransitionMatrix
from pymc_latent.kernels.linalg.precision import DrawGaussian, Factorise, Precision
from pymc_latent.kernels.runtime.frame import Frame, Index
from pymc_latent.sweep.decisions import decide, move_parameters
from pymc_latent.sweep.program import Update, new_witnesses


def _unsigned(ids: Ids) -> Index:
    return np.ascontiguousarray(ids, np.uint32)


def _sparse(pattern: Pattern) -> Sparse:
    return Sparse(row=_unsigned(pattern.row), column=_unsigned(pattern.column), nodes=_unsigned(pattern.nodes))


def _transition(g: Pattern) -> TransitionMatrix:
    alone = np.bincount(g.row)[g.row] == 1
    lag = alone & (g.column == g.row - 1) & (g.nodes[1:] == ONE).all(axis=0)
    rows, first = np.unique(g.row[~lag], return_index=True)
    return TransitionMatrix(
        lagged=_unsigned(g.row[lag]),
        rows=_unsigned(rows),
        first=_unsigned(np.r_[first, (~lag).sum()]),
        column=_unsigned(g.column[~lag]),
        nodes=_unsigned(g.nodes[:, ~lag]),
    )


def _system(layout: Layout, precision: Precision) -> System:
    arrays = ("regime", "intercept", "noise", "first_row", "offset", "observed", "design", "variance", "stored")
    fields: dict[str, Any] = {name: _unsigned(getattr(layout, name)) for name in arrays}
    fields |= {name: _sparse(getattr(layout, name)) for name in ("loading", "covariance")}
    fields["transition"] = _transition(layout.transition)
    shifted = _unsigned(np.flatnonzero((layout.intercept[1:] != ZERO).any(axis=(0, 1))))
    leaves = _unsigned(layout.states[:, layout.stored])
    return System(**fields, shifted=shifted, coefficients=layout.coefficients, leaves=leaves, precision=precision)


class Marginal:
    """Kernels that leave in `result` the log-density with a component integrated out, and those that then draw it.

    A `method` of None takes backward sampling for one state, and the Durbin-Koopman smoother for more.
    """

    def __init__(self, component: Component, method: str | None = None, density: bool = True) -> None:
        graph, equations = component.drawn.graph, component.equations
        self.result, rest = graph.leaves(0.0), component.rest.total() if density else graph(0.0)
        self.reads = graph.join([component.nodes, rest])
        direct = equations.direct
        precision = Precision(
            leaves=index(component.drawn),
            first=equations.first,
            offset=equations.offset,
            entries=index(equations.entries),
            shifts=index(equations.shifts),
            row_start=np.searchsorted(direct.row, np.arange(direct.offset.size + 1)),
            columns=direct.column,
            coefficients=index(direct.coefficient),
            offsets=index(direct.offset),
            variances=index(equations.variances),
            values=np.zeros(equations.entries.size),
            shift=np.zeros(equations.shifts.size),
            rest=int(rest.ids),
            log_density=int(self.result.ids),
        )
        self.frames: list[Frame] = [precision]
        self.draws: list[Frame] = []
        for layout in component.layouts:
            system = _system(layout, precision)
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
        elif size:
            self.draws.insert(0, DrawGaussian(precision=precision, x=np.zeros(size)))
        self.frames += [Factorise(precision=precision)] if size else []


def update_gaussian(
    block: GaussianBlock, method: str | None = None, components: int = 10, moves: int | None = None
) -> Update:
    """For each component in turn: move its parameters with it integrated out, draw it, and correct for any mixture."""
    witnesses, updates = new_witnesses(block.structure), []
    for component in block.components:
        update = _draw(component, method, moves, witnesses)
        updates.append(_corrected(component, update, components, witnesses) if component.volatilities else update)
    return Update.of_all(updates)


def _draw(component: Component, method: str | None, moves: int | None, witnesses: Witnesses) -> Update:
    graph, parameters, stats = component.drawn.graph, component.parameters, {}
    marginal = Marginal(component, method, density=bool(parameters.leaves.size))
    draw = Action(marginal.frames, marginal.reads, graph.join([]))
    if parameters.leaves.size:
        draw, stats["parameters_accepted"] = move_parameters(
            parameters, marginal.reads, marginal.frames, marginal.result, moves, witnesses
        )
    writes = graph.join([draw.writes, component.parts.paths, component.drawn])
    actions = [replace(draw, frames=[*draw.frames, *marginal.draws], writes=writes)]
    if basis := component.basis:
        before, after = (
            copy(basis.from_coefficients, basis.leaves),
            copy(basis.to_coefficients, component.parts.coefficients),
        )
        actions = [before, *actions, after]
    return Update(actions, stats)


def _corrected(component: Component, proposal: Update, mixture_size: int, witnesses: Witnesses) -> Update:
    """Draw the mixtures' indicators, propose, and accept by the ratio of the exact density to the stand-in's."""
    leaves, graph, volatilities = component.leaves, component.drawn.graph, component.volatilities
    old, new = (graph.leaves(np.zeros(len(volatilities))) for _ in range(2))
    saved, before, after = graph.leaves(leaves.value), [], []
    for k, volatility in enumerate(volatilities):
        weigh = mixture(index(volatility.inputs), mixture_size, int(new.ids[k]))
        outputs = volatility.outputs
        indicators = DrawIndicators(mixture=weigh, weigh=[weigh], outputs=index(outputs), weight=int(old.ids[k]))
        before.append(Action([indicators], volatility.inputs, graph.join([outputs, old[k]])))
        after.append(Action([weigh], volatility.inputs, new[k]))
    correct, accepted = decide(leaves[None], saved[None], old.sum()[None], new.sum()[None], witnesses, auxiliary=True)
    actions = [*before, copy(leaves, saved), *proposal.actions, *after, correct]
    return Update(actions, proposal.stats | {"accepted": accepted})
