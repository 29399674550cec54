"""Builds the updates of a multivariate regression's coefficient matrix, and joint moves of factors and loadings."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.multivariate.equations import EquationsBlock
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.actions import Action, copy, index
from pymc_latent.graph.algebra import degree
from pymc_latent.kernels.draws.equations import (
    ChooseDirections,
    DrawAtOnce,
    DrawInTurn,
    Equations,
    IntegrateAtOnce,
    Standardise,
    Unstandardise,
)
from pymc_latent.kernels.moves.coordinates import circle_slice, variance_walk
from pymc_latent.kernels.runtime.lanes import LANES, padded
from pymc_latent.sweep.decisions import move_parameters, negate
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.relaxation import relaxation
from pymc_latent.sweep.targets import Target, move_then_draw

_CACHED_ROWS = 256  # of a design matrix, which serve every entry of X' W X before the next are read
_SLICE = 0  # as a number of moves. An independence proposal would not be the same from every point of an orbit
_FLIPS = 3  # chances in a sweep of a proposal to change a sign, which is the slowest to mix where it is in doubt
_NOISE_MOVES = 8  # the most in a sweep, for all the series together


def equations_target(block: EquationsBlock) -> Target:
    """Build the marginal log-density of a multivariate regression, with its coefficients integrated out.

    The coefficient matrix has a conjugate matrix-normal prior, so the other parameters can be updated under this
    density. The result also holds the compiled routine that afterwards draws the coefficients from their full
    conditional.
    """
    graph, equations = block.structure.graph, _equations(block)
    result, rest = graph.leaves(0.0), block.rest.total()
    integrate = IntegrateAtOnce(equations=equations, rest=int(rest.ids), result=int(result.ids))
    draw = Action([DrawAtOnce(equations=equations)], graph.join([]), block.leaves)
    return Target(result, [equations, integrate], graph.join([block.nodes, rest]), draw=[draw])


def _in_turn_target(block: EquationsBlock) -> Target:
    """Build the density of a multivariate regression's prior scales given its standardised coefficients.

    The result also holds the Gibbs draw of the coefficients that follows, which takes one equation, or one linear
    combination of equations, at a time.
    """
    graph, equations = block.structure.graph, _equations(block)
    chosen = ChooseDirections(equations=equations, shared_regressors=block.shares_regressors)
    prepare = Action([equations, chosen], block.nodes, graph.join([]))
    draw = Action([DrawInTurn(chosen=chosen, relaxation=relaxation(block, block.drawn))], graph.join([]), block.leaves)
    if not block.parameters.leaves.size:
        return Target(graph(0.0), prepare=[prepare], draw=[draw])
    means, result, rest = block.prior_means, graph.leaves(0.0), block.rest.total()
    c, b, z = np.zeros(means.shape), np.zeros_like(equations.white), np.zeros(means.shape)
    held = Standardise(equations=equations, prior_means=index(means), coordinates=c, scores=b, standardised=z)
    frames = [equations, Unstandardise(held=held, rest=int(rest.ids), result=int(result.ids))]
    hold = Action([held], means, graph.join([]))
    return Target(result, frames, graph.join([block.nodes, rest]), [prepare, hold], [draw])


def update_equations(block: EquationsBlock, moves: int | None = None) -> Update:
    """Build the Gibbs update for the coefficient matrix of a system of regressions, such as a VAR.

    If its full conditional is matrix normal, the matrix is drawn at once. Otherwise it is drawn one equation, or one
    linear combination of equations, at a time. Any hyperparameters in `block` take Metropolis moves beforehand, with
    the matrix integrated out in the first case, and held fixed in standardised form in the second.
    """
    target = equations_target(block) if block.conjugate else _in_turn_target(block)
    if not block.parameters.leaves.size:
        return move_then_draw(target)
    move = move_parameters(target, block.parameters, moves, new_audit_samples(block.structure))
    return replace(move_then_draw(target, move), reversible=block.conjugate)


def _equations(block: EquationsBlock) -> Equations:
    """Return the compiled routine that computes and factorises the precision matrices of a system of regressions.

    There is one for each equation's coefficients, or a single one if the prior is conjugate.
    """
    (m, k, n), designs = block.shape, block.designs.transposed
    varying, width, count = np.nonzero(~designs.known), padded(k), 1 if block.conjugate else m
    values = np.zeros((designs.shape[0], n, width))
    values[..., :k] = np.nan_to_num(designs.value)
    values.flags.writeable = bool(varying[0].size)  # so that chains share a constant design
    return Equations(
        leaves=index(block.leaves),
        residual_nodes=index(block.rows.residual),
        variance_nodes=index(block.rows.variance),
        slope_nodes=index(block.slopes),
        starts=block.starts.astype(np.uint32),
        first=block.first.astype(np.uint32),
        designs=values,
        design_of=block.design_of.astype(np.uint32),
        varying=np.array([*varying, designs.ids[varying]], np.uint32),
        coupling_nodes=index(block.coupling),
        residuals=np.zeros(len(block.rows)),
        precisions=np.zeros(len(block.rows)),
        slopes=np.zeros(block.slopes.shape),
        coupling=np.zeros((m, m)),
        directions=np.zeros((m, m)),
        along=np.zeros((m, len(block.first))),
        roots=np.zeros((count, k, k)),
        grams=np.zeros((count, width, width)),
        diagonals=np.zeros((count, k)),
        weighted=np.zeros((_CACHED_ROWS, LANES)),
        sums=np.zeros(n + k),
        white=np.zeros((m, width)),
    )


def update_orbits(block: OrbitBlock) -> Update:
    """Negate, rescale, translate, shear and rotate factors, together with their loadings and other coefficients."""
    graph, audit_samples, actions = block.structure.graph, new_audit_samples(block.structure), []
    for leaves, total in block.negations:
        actions += negate(Target(total), leaves, audit_samples).actions * _FLIPS
    for orbit in block.orbits:
        leaves = orbit.transform.leaves
        lower, upper = (graph(np.full(leaves.size, far)) for far in (-np.inf, np.inf))  # the density has any bounds
        parameters = Parameters(leaves, lower, upper, transforms=[orbit.transform])
        # The draws of two factors given their loadings turn them by about this angle anyway.
        method = partial(circle_slice, useful=np.sqrt(2 / leaves.size)) if orbit.is_rotation else None
        move = move_parameters(Target(orbit.total), parameters, _SLICE, audit_samples, method=method)
        actions += [copy(leaves, orbit.anchors), *move.actions]
    return Update(actions, {}, reversible=False)


def update_noise(block: GaussianBlock) -> Update:
    """Build Metropolis moves of a factor model's noise variances, one at a time, with the factors integrated out.

    The factors are drawn afterwards. Most moves go to the variances with the widest posteriors on the log scale. Those
    are the ones near zero (Heywood cases), which mix slowly given the factors, since the factors then fit their series
    almost exactly.
    """
    (component,), audit_samples = block.components, new_audit_samples(block.structure)
    target, parameters = GaussianTarget(component), component.parameters
    degrees = degree(block.gaussian.rows.variance, parameters.leaves)  # such as 2 for standard deviations
    walk = partial(variance_walk, power=next(iter(degrees[abs(degrees) > 0]), 1.0))
    return move_then_draw(target, move_parameters(target, parameters, _NOISE_MOVES, audit_samples, method=walk))
