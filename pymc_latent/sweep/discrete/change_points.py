"""Builds the move between the modes of a change-point model."""

from dataclasses import replace

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.change_points import ChangePoints, find_change_points
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.graph.actions import Action, index
from pymc_latent.graph.errors import NoGradient
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.gradient import gradient
from pymc_latent.kernels.draws.change_points import DrawFromPools, FitSegment
from pymc_latent.kernels.expression.operations import WHEN
from pymc_latent.sweep.decisions import move_parameters
from pymc_latent.sweep.program import DIVERGING, Update, new_audit_samples
from pymc_latent.sweep.scheduler import Scheduler
from pymc_latent.sweep.targets import Target

_LEAST_POOL, _POOL_PER_REGIME = 32, 8  # candidates for each regime's parameters
_SHELVES = 4  # entries of the library for each candidate


def _library(block: RegimeBlock, points: ChangePoints, entries: int) -> tuple[FitSegment, Expr]:
    """Return the kernel that fits proposals for a change-point model's parameters, and the expressions that it reads.

    Each proposal is a Laplace approximation to one regime's posterior given a segment of the data. The kernel stores
    `entries` of them for each regime.
    """
    graph, (k, d), regimes = block.structure.graph, points.free.shape, np.arange(block.count)
    inside, transitions = graph.leaves(np.ones(block.leaves.size)), graph.leaves(np.ones((2, len(points.table.ids))))
    stays, values = points.table[:, regimes, regimes].transposed, points.log_priors
    parts = (inside, points.log_weights), (transitions[0], stays.log()), (transitions[1], (1 - stays).log())
    for counts, logs in parts:
        regime, at = np.nonzero(graph.descendants(points.free)[logs.ids])
        values += counts[at].apply(WHEN, counts[at] * logs[regime, at]).sum_by(regime, k)
    slopes, fitting = gradient(values, points.free.ravel()), Scheduler(graph.join([points.free, inside, transitions]))
    wanted, initial = fitting.copies(graph.join([values, slopes])), State(graph)
    initial[points.transform.free] = initial.evaluate(points.transform.forward)
    library = FitSegment(
        free=index(points.free),
        regimes=index(points.path),
        kind=block.switching.kind.astype(np.uint32),
        inside=index(inside),
        transitions=index(transitions),
        objective=fitting.frames(wanted),
        values=index(wanted[:k]),
        slopes=index(wanted[k:].reshape((k, d))),
        centres=np.zeros((entries * k, d)),
        roots=np.zeros((entries * k, d, d)),
        start=initial[points.free],
        work=np.zeros((5, k, d)),
        search=np.zeros((2, k)),
        hessians=np.zeros((k, d, d)),
        counts=np.zeros(2),
    )
    return library, graph.join([fitting.fixed, points.path])


def _draw_from_pools(block: RegimeBlock, points: ChangePoints, pool: int) -> Action:
    """Build a Gibbs draw of every regime's parameters from `pool` candidate values, with change dates summed out."""
    graph, (k, d), n, kinds = block.structure.graph, points.free.shape, block.leaves.size, len(points.table.ids)
    scheduler = Scheduler(graph.join([points.free, block.moved.leaves]), points.transform)
    audit_samples = new_audit_samples(block.structure)
    library, fixed = _library(block, points, _SHELVES * pool)
    evaluating = Scheduler(points.free)
    parts = evaluating.copies(graph.join([points.log_priors, points.log_weights, points.table.log()]))
    log_priors, log_weights, log_table = np.split(index(parts), [k, k + k * n])
    frames = evaluating.frames(parts)
    draw = DrawFromPools(
        library=library,
        evaluate=frames,
        log_weights=log_weights.reshape(k, n),
        log_table=log_table.reshape(kinds, k, k),
        log_priors=log_priors,
        place=scheduler.place,
        reach=points.reach,
        pools=np.zeros((k, d, pool)),
        weights=np.zeros((k, pool)),
        table=np.zeros((k, kinds * (points.reach + 1), pool)),
        forward=np.zeros((k, n, pool)),
        entering=np.zeros((k, n)),
        scratch=np.zeros((3, pool)),
        point=np.zeros(d),
        audit_samples=audit_samples,
    )
    # The nodes that depend only on shared parameters are computed from their unconstrained values, once those are set.
    shared = scheduler.frames(graph.join([fixed, evaluating.fixed]))
    return scheduler.action([*scheduler.place, *shared, library, draw], graph.join([]), audit_samples)


def between_modes(target: Target, block: RegimeBlock, around: Update) -> Update:
    """Return `around`, the update of a regime model's parameters, with a move between modes added for change points.

    Other regime models get `around` unchanged. If `around` uses Metropolis, the parameters that all regimes share also
    get separate Metropolis moves, since joint proposals are often rejected when the regime-specific parameters are
    multimodal.
    """
    pool = max(_LEAST_POOL, _POOL_PER_REGIME * block.count)
    if not (limits.POOLED.allows(pool * block.log_weights.size) and (points := find_change_points(block))):
        return around
    try:
        draw = _draw_from_pools(block, points, pool)
    except NoGradient:
        return around
    before, after = [draw], [draw, *target.evaluated().actions]
    if points.shared.leaves.size and DIVERGING not in around.stats:
        audit_samples = new_audit_samples(block.structure)
        first, second = (move_parameters(target, points.shared, None, audit_samples).actions for _ in range(2))
        before, after = [*before, *first], [*second, *after]
    return replace(around, actions=[*before, *around.actions, *after], reversible=False)
