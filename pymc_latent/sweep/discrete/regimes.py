"""The collapsed Gibbs update for Markov-switching regimes or independent mixture indicators.

It first updates the parameters by Metropolis or NUTS, with the discrete variables summed out by the Hamilton filter. It
then draws the discrete variables given the new parameters.
"""

import numpy as np

from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.graph.actions import Action, index
from pymc_latent.kernels.filters.discrete import DrawRegimes, RegimeFilter, SmoothRegimes
from pymc_latent.sweep.decisions import move_parameters, relabel
from pymc_latent.sweep.discrete.change_points import between_modes
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.targets import Gradient, Target, move_then_draw
from pymc_latent.sweep.trajectories import Tuning, follow_gradient


class RegimeTarget(Target):
    """The log-density of a model's parameters with its discrete regimes summed out by the Hamilton filter.

    It is a target for Metropolis or NUTS. It also supplies the draw of the regimes, by backward sampling, that follows
    the parameters' move.
    """

    def __init__(self, block: RegimeBlock) -> None:
        graph, k, table, weights = block.structure.graph, block.count, block.switching.table, block.log_weights
        states, result, rest = k**block.memory, graph.leaves(0.0), block.rest.total()
        move = np.arange(states * k)
        self._filter = RegimeFilter(
            log_weights=index(weights),
            table=index(table.reshape((len(table.ids), -1))),
            kind=block.switching.kind.astype(np.uint32),
            moves=np.array([move // k, move % states, move % weights.shape[1], move % table[0].size], np.uint32),
            weights=np.zeros(weights.shape),
            filtered=np.zeros((3, states)),
            log_table=np.zeros(table[0].size),
            back=np.zeros((block.leaves.size, move.size)),
            rest=int(rest.ids),
            result=int(result.ids),
        )
        sampler = DrawRegimes(filter=self._filter, leaves=index(block.leaves), regimes=k)
        draw = Action([sampler], graph.join([]), block.leaves)
        super().__init__(result, [self._filter], graph.join([weights, table, rest]), draw=[draw])

    def gradient(self) -> Gradient:
        """Return the marginal log-density's gradient in the regimes' log-likelihoods and transition probabilities.

        A backward smoothing pass after the Hamilton filter computes it.
        """
        forward = self._filter
        adjoints = self.graph.leaves(np.zeros(forward.log_weights.size + forward.table.size))
        smooth = SmoothRegimes(filter=forward, first=int(adjoints.ids[0]), smoothed=np.zeros_like(forward.filtered))
        return Gradient([smooth], self.graph.join([adjoints, self.graph(1.0)]))


def update_regimes(
    block: RegimeBlock, tuning: Tuning | None = None, moves: int | None = None, reversible: bool = False
) -> Update:
    """Move a block's parameters, if it has any, with its regimes summed out, and then draw the regimes.

    The parameters move by NUTS if `tuning` is given, and otherwise by Metropolis moves. Now and then an exchange of two
    regimes' parameters is proposed too. A change-point model also gets a move between its modes, unless the update
    must be `reversible`.
    """
    target = RegimeTarget(block)
    if not block.parameters:
        return move_then_draw(target)
    audit_samples = new_audit_samples(block.structure)
    if tuning:
        move = follow_gradient(target, block.moved, block.structure, tuning)
    else:
        move = move_parameters(target, block.moved, moves, audit_samples)
    move = relabel(target, *block.relabellings(), audit_samples, around=move)
    return move_then_draw(target, move if reversible else between_modes(target, block, around=move))
