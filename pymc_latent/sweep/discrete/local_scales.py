"""Builds the update of a shrinkage prior's local and global scales, and of its coefficients."""

from dataclasses import replace

import numpy as np

from pymc_latent.blocks.parameters import Parameters
from pymc_latent.blocks.shrinkage.local_scales import LocalScaleBlock
from pymc_latent.blocks.transforms import unconstrained
from pymc_latent.graph.actions import index
from pymc_latent.graph.algebra import substitute
from pymc_latent.graph.components import sum_by_owner, summands
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.draws.local_scales import (
    ABOVE,
    BELOW,
    CANDIDATES,
    CENTRE,
    SCALE,
    TABULATED,
    MoveScales,
    Shrinkage,
    WeighScales,
)
from pymc_latent.kernels.moves.metropolis import HERE, THERE, Metropolis
from pymc_latent.sweep.decisions import move_parameters
from pymc_latent.sweep.marginal import assembling
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.scheduler import Scheduler
from pymc_latent.sweep.targets import Target

_ROUNDS = 2  # in a sweep: the global scales then mix about as well as the coefficients


def _candidates(block: LocalScaleBlock, lattice: Expr) -> tuple[Expr, Expr]:
    """Return a shrinkage prior's p local scales in unconstrained form, and a table for a grid of candidates for each.

    The table (7, p, candidates) has each candidate's log prior, its coefficient's prior moments and multiplier, and its
    value. A grid is evenly spaced in the quantiles of a logistic distribution, so the log prior includes that Jacobian.
    `lattice` (4, p) holds each grid's offsets, centre and scale.
    """
    graph, scales = lattice.graph, block.local.leaves.ravel()
    _, transform = unconstrained(Parameters.of(block.structure, [block.local]))
    free = substitute(scales, transform.leaves, transform.free)
    theta = [block.multipliers * block.means, block.multipliers * block.multipliers * block.variances]
    parts = graph.join([block.log_priors, *theta, block.multipliers, block.means, block.variances, scales])
    parts = substitute(parts, transform.leaves, transform.backward).reshape((-1, scales.size))
    jacobians = sum_by_owner(summands(transform.log_jacobian), free)
    below, above, centre, scale = (lattice[row] for row in (BELOW, ABOVE, CENTRE, SCALE))
    tables = []
    for c in range(CANDIDATES):
        lower, upper = (below + c).log(), (above + (CANDIDATES - 1 - c)).log()
        table = parts.replaced(0, parts[0] + jacobians - (lower + upper))
        tables.append(substitute(table, free, centre + scale * (lower - upper)).ids)
    return substitute(scales, transform.leaves, transform.forward), Expr(graph, np.stack(tables, axis=1))


def _shrinkage(block: LocalScaleBlock, nodes: Expr) -> Shrinkage:
    graph, k, p = nodes.graph, block.coefficients.size, block.local.size
    return Shrinkage(
        precision=assembling(block.equations, block.coefficients, graph(0.0), graph.leaves(0.0)),
        shrunk=block.shrunk.astype(np.uint32),
        unshrunk=block.unshrunk.astype(np.uint32),
        leaves=index(graph.join([block.coefficients, block.local.leaves])),
        nodes=index(nodes),
        gram=np.zeros((k + 1, k + 1)),
        information=np.zeros(p),
        tables=np.zeros((2 * p, TABULATED, CANDIDATES)),
        chosen=np.zeros((2, p)),
        drawn=np.zeros(k + p),
        held=np.zeros(k),
        members=np.zeros(k),
        root=np.zeros((k, k)),
        inverses=np.zeros(k),
        white=np.zeros(k),
        column=np.zeros(k),
        weights=np.zeros((2, CANDIDATES)),
        spreads=np.zeros((2, CANDIDATES)),
        audit_samples=new_audit_samples(block.structure),
    )


def update_local_scales(block: LocalScaleBlock, rounds: int | None) -> Update:
    """Build an update that draws each local shrinkage scale and then moves the global scales, `rounds` times over."""
    graph, scales = block.structure.graph, block.local.leaves.ravel()
    lattice, result = graph.leaves(np.ones((4, scales.size))), graph.leaves(0.0)
    free, nodes = _candidates(block, lattice)
    nodes = Scheduler(graph.join([lattice, block.moved.leaves])).copies(nodes).reshape(nodes.shape)
    shrinkage = _shrinkage(block, nodes.transposed)
    here, there = (
        WeighScales(shrinkage=shrinkage, side=side, rest=int(block.rest.ids), result=int(result.ids))
        for side in (HERE, THERE)
    )
    target = Target(result, [there], graph.join([nodes, block.rest]))
    move = move_parameters(target, block.moved, 1, shrinkage.audit_samples)
    (action,) = move.actions
    *start, metropolis = action.frames
    assert isinstance(metropolis, Metropolis)
    shrinkage.audit_samples = metropolis.audit_samples  # with the move's counter of rejections
    scheduler = Scheduler(graph.join([scales, lattice]))
    kernel = MoveScales(
        shrinkage=shrinkage,
        metropolis=metropolis,
        here=[here if frame is there else frame for frame in metropolis.target],
        unconstrain=scheduler.frames(free),
        free=index(free),
        lattice=index(lattice),
        lay=scheduler.frames(action.reads),
        fitted=np.zeros((3, scales.size)),
        rounds=rounds or _ROUNDS,
    )
    action = replace(
        action,
        frames=[shrinkage.precision, shrinkage, *start, kernel],
        reads=graph.join([scheduler.fixed, block.equations.nodes]),
        writes=graph.join([action.writes, block.coefficients, scheduler.sources]),
    )
    return Update([action], move.stats, reversible=False)
