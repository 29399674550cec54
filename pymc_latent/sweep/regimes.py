"""The kernels that sum a discrete variable out, and draw it."""

from dataclasses import replace

import numpy as np

from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.graph.actions import Action, index
from pymc_latent.kernels.filters.discrete import DrawRegimes, RegimeFilter, SmoothRegimes
from pymc_latent.sweep.decisions import move_parameters, relabel
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.trajectories import Integral, Tuning, follow_gradient


def summed_out(block: RegimeBlock) -> tuple[Integral, DrawRegimes]:
    graph, k, table, weights = block.structure.graph, block.count, block.switching.table, block.log_weights
    states, result, rest = k**block.memory, graph.leaves(0.0), block.rest.total()
    move = np.arange(states * k)
    forward = RegimeFilter(
        log_weights=index(weights),
        table=index(table.reshape((len(table.ids), -1))),
        kind=block.switching.kind.astype(np.uint32),
        moves=np.array([move // k, move % states, move % weights.shape[1], move % table[0].size], np.uint32),
        weights=np.zeros(weights.shape),
        filtered=np.zeros((2, states)),
        back=np.zeros((block.leaves.size, move.size)),
        rest=int(rest.ids),
        result=int(result.ids),
    )
    adjoints = graph.leaves(np.zeros(weights.size + table.size))
    smooth = SmoothRegimes(filter=forward, first=int(adjoints.ids[0]), smoothed=np.zeros((2, states)))
    integral = Integral(
        graph.join([weights, table, rest]), [forward], result, [smooth], graph.join([adjoints, graph(1.0)])
    )
    return integral, DrawRegimes(filter=forward, leaves=index(block.leaves), regimes=k)


def update_regimes(block: RegimeBlock, tuning: Tuning | None = None, moves: int | None = None) -> Update:
    """Move any parameters, by NUTS given a `tuning` and otherwise by Metropolis moves; then draw the regimes."""
    integral, draw = summed_out(block)
    if not block.parameters:
        return Update([Action([*integral.frames, draw], integral.reads, block.leaves)], {})
    if tuning:
        update = follow_gradient(block.structure, block.moved, integral, tuning)
    else:
        audit_samples = new_audit_samples(block.structure)
        action, accepted = move_parameters(
            block.moved, integral.reads, integral.frames, integral.result, moves, audit_samples
        )
        update = Update([action], {"accepted": accepted})
    (move,), (leaves, partners) = update.actions, block.relabellings()
    *first, last = relabel(leaves, partners, integral.reads, integral.frames, integral.result, around=move)
    writes = block.structure.graph.join([last.writes, block.leaves])
    return Update([*first, replace(last, frames=[*last.frames, draw], writes=writes)], update.stats)
