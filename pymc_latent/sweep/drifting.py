"""Builds the update of a system of regressions with drifting coefficients, one equation at a time."""

import contextlib
from dataclasses import replace

import numpy as np

from pymc_latent.blocks.gaussian.component import Component
from pymc_latent.blocks.multivariate.drifting import DriftingBlock
from pymc_latent.blocks.multivariate.random_walks import WalkRegression
from pymc_latent.graph.actions import Action, index
from pymc_latent.graph.errors import NoGradient
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.filters.random_walks import DrawWalks, WalkFilter, WalkObservations, WalkScore
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.moves.occasional import occasional
from pymc_latent.kernels.runtime.lanes import padded
from pymc_latent.sweep.decisions import move_parameters
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.targets import Gradient, Target, move_then_draw
from pymc_latent.sweep.trajectories import Tuning, follow_gradient

_AT_ONCE = 8  # parameters in one Metropolis move; an independence proposal of more is seldom accepted
_JOINT_SHARE = 0.25  # of the sweeps, in which all the equations' paths are drawn at once


class WalksTarget(Target):
    """The density of one equation's parameters, with its random-walk coefficients integrated out.

    `rest` is the part of it that involves no coefficient, such as the parameters' priors.
    """

    def __init__(self, walks: WalkRegression, rest: Expr) -> None:
        graph, (n, k) = rest.graph, walks.leaves.shape
        width, result = padded(k), graph.leaves(0.0)
        observations = WalkObservations(
            design_nodes=index(walks.design),
            offset_nodes=index(walks.offsets),
            variance_nodes=index(walks.variances),
            design=np.zeros((n, width)),
            offsets=np.zeros(n),
            variances=np.zeros(n),
        )
        self._filter = WalkFilter(
            observations=observations,
            prior=index(walks.prior),
            rest=int(rest.ids),
            result=int(result.ids),
            steps=np.zeros(width),
            mean=np.zeros(width),
            covariance=np.zeros((k, width)),
            gains=np.zeros((n, width)),
            precisions=np.zeros(n),
            errors=np.zeros(n),
        )
        shocks, errors, r = np.zeros((n, width)), np.zeros(n), np.zeros(width)
        smoother = DrawWalks(filter=self._filter, leaves=index(walks.leaves), shocks=shocks, errors=errors, r=r)
        prepare = Action([observations], walks.observations, graph.join([]))
        draw = Action([smoother], graph.join([]), walks.leaves.ravel())
        super().__init__(result, [self._filter], graph.join([walks.prior, rest]), [prepare], [draw])

    def gradient(self) -> Gradient:
        (k, width), adjoints = self._filter.covariance.shape, self.graph.leaves(np.zeros(self._filter.prior.shape))
        r, N, w, sums = np.zeros(width), np.zeros((k, width)), np.zeros(width), np.zeros(k)
        score = WalkScore(filter=self._filter, adjoints=index(adjoints), r=r, N=N, w=w, sums=sums)
        return Gradient([score], self.graph.join([adjoints, self.graph(1.0)]))


def update_drifting(block: DriftingBlock, tuning: Tuning, method: str | None, moves: int | None) -> Update:
    """Build the update of each equation given the others: its parameters with its paths integrated out, then the paths.

    The parameters of plain random walks move by NUTS, with the settings `tuning`. Any others take Metropolis moves, as
    they all do if the user has chosen the number of `moves`, or the `method` by which the paths are drawn.
    """
    audit_samples, updates = new_audit_samples(block.structure), []
    for component, walks in zip(block.components, block.walks, strict=True):
        has_parameters, move = component.parameters.leaves.size > 0, None
        if walks is None or method is not None:
            target: Target = GaussianTarget(component, method, density=has_parameters)
        else:
            target = WalksTarget(walks, component.rest.total())
            with contextlib.suppress(NoGradient):
                if has_parameters and moves is None:
                    move = follow_gradient(target, component.parameters, block.structure, tuning)
        if has_parameters and move is None:
            move = _metropolis_moves(target, component, moves, audit_samples)
        updates.append(move_then_draw(target, move))
    if block.joint:
        updates += [_occasional_draw(component, method) for component in block.joint.components]
    return replace(Update.of_all(updates), reversible=False)


def _occasional_draw(component: Component, method: str | None) -> Update:
    """Draw the paths of all equations jointly in some sweeps, since highly correlated errors tie them together."""
    graph, actions = component.drawn.graph, move_then_draw(GaussianTarget(component, method, density=False)).actions
    frame = occasional([frame for action in actions for frame in action.frames], _JOINT_SHARE)
    return Update([Action([frame], graph.join(a.reads for a in actions), graph.join(a.writes for a in actions))], {})


def _metropolis_moves(target: Target, component: Component, moves: int | None, audit_samples: AuditSamples) -> Update:
    count = component.parameters.leaves.size
    groups = -(-count // _AT_ONCE)
    in_groups = (component.parameters[np.arange(count) % groups == group] for group in range(groups))
    return Update.of_all(
        [move_parameters(target, some, moves, audit_samples, "parameters_accepted") for some in in_groups]
    )
