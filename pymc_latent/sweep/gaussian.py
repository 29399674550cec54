"""The kernels that update a Gaussian block."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.layout import Layout, Pattern
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.draws.bounded_gaussian import Anchor, DrawBounded
from pymc_latent.kernels.draws.elementwise import Decide
from pymc_latent.kernels.draws.metropolis import metropolis
from pymc_latent.kernels.draws.mixture import DrawIndicators, mixture
from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.filters.kalman import Filter, vector_filter
from pymc_latent.kernels.filters.path_draws import path_draw
from pymc_latent.kernels.filters.scalar_path import ScalarFilter, scalar_path
from pymc_latent.kernels.filters.system import Sparse, System, TransitionMatrix
from pymc_latent.kernels.linalg.precision import DrawGaussian, Factorise, Precision
from pymc_latent.kernels.runtime.frame import Frame, Index
from pymc_latent.reading.model import Structure
from pymc_latent.sweep.program import Action, Update, copy, index, new_witnesses


def move_parameters(
    structure: Structure,
    leaves: Expr,
    bounds: tuple[Floats, Floats],
    reads: Expr,
    body: list[Frame],
    result: Expr,
    moves: int | None,
) -> tuple[Action, Expr]:
    """Metropolis moves on leaves, whose log-density is in `result` once `reads` and then `body` have run.

    Only what depends on the leaves is recomputed for each move. Also returns the acceptance rate's node.
    """
    graph = leaves.graph
    accepted, witnesses = graph.leaves(1.0), new_witnesses(structure)
    needed = graph.ancestors(reads)
    moving = graph.descendants(leaves)[needed]
    target = [*schedule(graph, needed[moving]), *body]
    moves = (max(leaves.size, 4) if leaves.size > 1 else 1) if moves is None else moves
    frame = metropolis(
        index(leaves), *bounds, target, int(result.ids), int(accepted.ids), witnesses, moves, settle=bool(body)
    )
    return Action([frame], Expr(graph, needed[~moving]), graph.join([leaves, accepted]), witnesses=witnesses), accepted


def decide(
    structure: Structure, leaves: Expr, saved: Expr, before: Expr, after: Expr, auxiliary: bool = False
) -> tuple[Action, Expr]:
    """Keep or undo each row of `leaves`. Also returns the node of the share that was kept."""
    graph = leaves.graph
    accepted, witnesses = graph.leaves(1.0), new_witnesses(structure)
    frame = Decide(
        leaves=index(leaves),
        saved=index(saved),
        before=index(before),
        after=index(after),
        accepted=int(accepted.ids),
        auxiliary=auxiliary,
        witnesses=witnesses,
    )
    return Action([frame], graph.join([before, after]), graph.join([leaves, accepted]), witnesses=witnesses), accepted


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
    """Kernels that leave in `result` the log-density with the block integrated out, and those that then draw it.

    A `method` of None takes backward sampling for one state, and the Durbin-Koopman smoother for more.
    """

    def __init__(self, block: GaussianBlock, method: str | None = None, density: bool = True) -> None:
        graph, equations = block.structure.graph, block.equations
        self.result, rest = graph.leaves(0.0), block.rest.total() if density else graph(0.0)
        self.reads = graph.join([block.nodes, rest])
        direct = equations.direct
        precision = Precision(
            leaves=index(block.coefficient_leaves),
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
        for layout in block.layouts:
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
        size, lower, upper = block.coefficient_leaves.size, index(block.lower), index(block.upper)
        if lower.size:
            self.frames.append(Anchor(precision=precision, lower=lower, upper=upper))
            self.draws.insert(0, DrawBounded(precision=precision, lower=lower, upper=upper, work=np.zeros((4, size))))
        elif size:
            self.draws.insert(0, DrawGaussian(precision=precision, x=np.zeros(size)))
        self.frames += [Factorise(precision=precision)] if size else []


def update_gaussian(
    block: GaussianBlock, method: str | None = None, components: int = 10, moves: int | None = None
) -> Update:
    """Move the parameters with the block integrated out, draw the block, and correct for any mixture."""
    structure, graph = block.structure, block.structure.graph
    marginal, leaves, stats = (
        Marginal(block, method, bool(block.parameters)),
        structure.leaves(block.variables),
        {},
    )
    draw = Action(marginal.frames, marginal.reads, leaves)
    if block.parameters:
        parameters = structure.leaves(block.parameters)
        draw, stats["parameters_accepted"] = move_parameters(
            structure, parameters, block.bounds, marginal.reads, marginal.frames, marginal.result, moves
        )
    draw = replace(draw, frames=[*draw.frames, *marginal.draws], writes=graph.join([draw.writes, leaves]))
    volatilities = block.gaussian.volatilities
    if not volatilities:
        return Update([draw], stats)
    weights, saved = graph.leaves(np.zeros((2, len(volatilities)))), graph.leaves(leaves.value)
    before, after = [], []
    for volatility, old, new in zip(volatilities, *weights.ids, strict=True):
        weigh = mixture(index(volatility.inputs), components, int(new))
        indicators = DrawIndicators(mixture=weigh, weigh=[weigh], outputs=index(volatility.outputs), weight=int(old))
        before.append(Action([indicators], volatility.inputs, graph.join([volatility.outputs, Expr(graph, old)])))
        after.append(Action([weigh], volatility.inputs, Expr(graph, new)))
    correct, stats["accepted"] = decide(
        structure, leaves[None], saved[None], weights[0].sum()[None], weights[1].sum()[None], auxiliary=True
    )
    return Update([*before, copy(leaves, saved), draw, *after, correct], stats)
