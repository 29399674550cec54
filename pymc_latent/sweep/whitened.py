"""Updates a component with pseudo-observations exactly, in coordinates ξ that are standard normal under those.

The parameters move with ξ fixed, so the block follows them as if it were integrated out. Then ξ moves by NUTS, which
finds it nearly spherical. Unlike an independent proposal, neither move fails as the block grows.
"""

from dataclasses import replace

import numpy as np

from pymc_latent.blocks.gaussian.component import Component
from pymc_latent.graph.actions import Action, copy, index
from pymc_latent.graph.algebra import substitute
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.gradient import gradient
from pymc_latent.kernels.draws.pseudo_observations import FitPseudoObservations
from pymc_latent.kernels.expression.operations import WHEN
from pymc_latent.kernels.linalg.whitening import Colour, PullBack, Whiten
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.moves.nuts import DIVERGING, STATS, nuts
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.sweep.decisions import Follower, counting_apart, move_parameters
from pymc_latent.sweep.marginal import Marginal
from pymc_latent.sweep.program import Update
from pymc_latent.sweep.targets import Target
from pymc_latent.sweep.trajectories import Tuning


def fit_pseudo_observations(component: Component) -> tuple[list[Action], Expr, Expr]:
    """The actions that tune them; the leaf that says when they have settled; and their weight."""
    graph, actions = component.drawn.graph, []
    settled = graph.leaves(1.0)
    for pseudo in component.pseudo_observations:
        target = Target(pseudo.at)
        _, derivatives = target.frames_for_kernels(graph.join([]), then=graph.join([pseudo.slopes, pseudo.curvatures]))
        slopes, curvatures = index(derivatives.reshape((2, -1)))
        frame = FitPseudoObservations(
            predictors=index(pseudo.predictors),
            at=index(pseudo.at),
            derive=target.frames(derivatives),
            slopes=slopes,
            curvatures=curvatures,
            means=pseudo.means,
            locations=index(pseudo.locations),
            variances=index(pseudo.variances),
            settled=int(settled.ids),
        )
        writes = graph.join([pseudo.at, pseudo.locations, pseudo.variances, settled])
        actions.append(Action([frame], graph.join([pseudo.predictors, target.fixed]), writes))
    return actions, settled, graph.join(s.weight() for s in component.pseudo_observations).sum()


def update_whitened(component: Component, tuning: Tuning, moves: int | None, audit_samples: AuditSamples) -> Update:
    graph, x, basis = component.drawn.graph, component.drawn, component.basis
    actions, settled, weight = fit_pseudo_observations(component)
    marginal, stats = Marginal(component, density=bool(component.parameters.leaves.size)), {}
    xi = graph.leaves(np.zeros(x.size + marginal.conditions.offsets.size))
    colour = Colour(
        conditions=marginal.conditions, first=int(xi.ids[0]), white=np.zeros(x.size), miss=np.zeros(xi.size - x.size)
    )
    place: list[Frame] = [colour]
    placed = x
    if basis:
        actions.append(copy(basis.from_coefficients, basis.leaves))
        coefficients = component.parts.coefficients
        placed, place = graph.join([x, coefficients]), [colour, *_copying(basis.to_coefficients, coefficients)]
    whiten = Whiten(colour=colour, settled=int(settled.ids), x=np.zeros(x.size))
    actions.append(Action([*marginal.frames, whiten], marginal.reads, xi))
    if component.parameters.leaves.size:
        move, stats["parameters_accepted"] = move_parameters(
            component.parameters,
            marginal.reads,
            marginal.frames,
            marginal.result,
            moves,
            audit_samples,
            Follower(placed, place, settled.apply(WHEN, weight)),
        )
        actions.append(move)
    if basis:
        weight = substitute(weight, component.parts.coefficients, basis.to_coefficients)
    move, stats["diverging"] = _move_normals(xi, x, whiten, place, weight, tuning, counting_apart(audit_samples, xi))
    actions.append(replace(move, writes=graph.join([move.writes, placed])))
    return Update(actions, stats, reversible=not component.parameters.leaves.size)


def _copying(source: Expr, target: Expr) -> list[Frame]:
    return [*schedule(source.graph, source.graph.ancestors(source)), *copy(source, target).frames]


def _move_normals(
    xi: Expr, x: Expr, whiten: Whiten, place: list[Frame], weight: Expr, tuning: Tuning, audit_samples: AuditSamples
) -> tuple[Action, Expr]:
    graph, target = xi.graph, Target(x)
    _, wanted = target.frames_for_kernels(graph.join([]), then=graph.join([weight, gradient(weight, x)]))
    out, reported = graph.leaves(np.zeros(1 + xi.size)), graph.leaves(np.zeros(len(STATS)))
    pull_back = PullBack(
        colour=whiten.colour,
        settled=whiten.settled,
        weight=int(wanted.ids[0]),
        slopes=index(wanted[1:]),
        result=int(out.ids[0]),
    )
    frame = nuts(
        leaves=index(xi),
        free=index(xi),
        place=place,
        target=[*target.frames(wanted), pull_back],
        result=int(out.ids[0]),
        gradient=index(out[1:]),
        reported=index(reported),
        audit_samples=audit_samples,
        alone=False,
        target_accept=tuning.target_accept,
        max_depth=tuning.max_treedepth,
        whitened=True,
    )
    return Action([frame], target.fixed, graph.join([xi, reported]), audit_samples=audit_samples), reported[DIVERGING]
