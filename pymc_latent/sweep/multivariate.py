"""The kernels that update a matrix of coefficients, and those that move factors with their loadings."""

from dataclasses import replace

import numpy as np

from pymc_latent.blocks.multivariate.equations import EquationsBlock
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.actions import Action, copy, index
from pymc_latent.kernels.draws.equations import DrawAtOnce, DrawInTurn, Equations, IntegrateAtOnce
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.sweep.decisions import move_parameters, relabel
from pymc_latent.sweep.program import Update, new_audit_samples

_SLICE = 0  # as a number of moves. An independence proposal would not be the same from every point of an orbit


def update_equations(block: EquationsBlock, moves: int | None = None) -> Update:
    graph, equations = block.structure.graph, _equations(block)
    if not block.conjugate:
        return Update([Action([equations, DrawInTurn(equations=equations)], block.nodes, block.leaves)], {})
    result, rest = graph.leaves(0.0), block.rest.total()
    body: list[Frame] = [equations, IntegrateAtOnce(equations=equations, rest=int(rest.ids), result=int(result.ids))]
    action, stats = Action(body, graph.join([block.nodes, rest]), result), {}
    if block.parameters.leaves.size:
        audit_samples = new_audit_samples(block.structure)
        action, stats["accepted"] = move_parameters(block.parameters, action.reads, body, result, moves, audit_samples)
    frames = [*action.frames, DrawAtOnce(equations=equations)]
    return Update([replace(action, frames=frames, writes=graph.join([action.writes, block.leaves]))], stats)


def _equations(block: EquationsBlock) -> Equations:
    (m, k, n), designs = block.shape, block.designs
    varying = np.nonzero(~designs.known)
    values = np.nan_to_num(designs.value)
    values.flags.writeable = bool(varying[0].size)  # so that chains share a constant design
    return Equations(
        leaves=index(block.leaves),
        residual_nodes=index(block.rows.residual),
        variance_nodes=index(block.rows.variance),
        first=block.first.astype(np.uint32),
        row=block.row.astype(np.uint32),
        slope_nodes=index(block.slopes),
        designs=values,
        design_of=block.design_of.astype(np.uint32),
        varying=np.array([*varying, designs.ids[varying]], np.uint32),
        coupling_nodes=index(block.coupling),
        residuals=np.zeros(len(block.rows)),
        precisions=np.zeros(len(block.rows)),
        slopes=np.zeros(block.row.size),
        roots=np.zeros((1 if block.conjugate else m, k, k)),
        coupling=np.zeros((m, m)),
        scaled=np.zeros((k, n)),
        sums=np.zeros(n + k),
        white=np.zeros((m, k)),
    )


def update_orbits(block: OrbitBlock) -> Update:
    graph, audit_samples, actions = block.structure.graph, new_audit_samples(block.structure), []
    for leaves, total in block.negations:
        actions += relabel(leaves, np.arange(leaves.size)[None], total, [], total, sign=-1.0)
    for orbit in block.orbits:
        leaves = orbit.transform.leaves
        lower, upper = (graph(np.full(leaves.size, far)) for far in (-np.inf, np.inf))  # the density has any bounds
        parameters = Parameters(leaves, lower, upper, transforms=[orbit.transform])
        move, _ = move_parameters(parameters, orbit.total, [], orbit.total, _SLICE, audit_samples)
        actions += [copy(leaves, orbit.anchors), move]
    return Update(actions, {}, reversible=False)
