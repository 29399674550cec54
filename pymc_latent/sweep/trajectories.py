"""Builds compiled NUTS updates, transforming the log-density and its gradient to unconstrained coordinates."""

from dataclasses import dataclass

import numpy as np

from pymc_latent.blocks.parameters import Parameters
from pymc_latent.blocks.transforms import unconstrained
from pymc_latent.graph.actions import index
from pymc_latent.graph.gradient import gradient
from pymc_latent.kernels.moves.hamiltonian import hamiltonian
from pymc_latent.kernels.moves.nuts import STATS, nuts
from pymc_latent.reading.model import Structure
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.scheduler import Scheduler
from pymc_latent.sweep.targets import Target


@dataclass(frozen=True)
class Tuning:
    """A step's settings: NUTS's target acceptance rate and maximum tree depth, and whether to prefer reversibility."""

    target_accept: float
    max_treedepth: int
    reversible: bool = False  # whether a reversible update is wanted even where another is faster


def follow_gradient(target: Target, parameters: Parameters, structure: Structure, tuning: Tuning) -> Update:
    """Build a compiled NUTS update of `parameters` under the log-density `target`.

    The parameters move in unconstrained coordinates. `tuning` gives the target acceptance rate and the maximum tree
    depth. Raises `NoGradient` if the log-density cannot be differentiated in compiled code.
    """
    graph, backward = target.graph, target.gradient()
    unbounded, transform = unconstrained(parameters)
    free, leaves = graph.join([unbounded, transform.free]), graph.join([unbounded, transform.leaves])

    # The chain rule, from the density to the variables, and from those and the Jacobian to the coordinates.
    outputs = graph.join([unbounded, transform.backward, transform.log_jacobian])
    seeds = graph.join([gradient(target.reads, leaves, backward.adjoints), graph(1.0)])
    wanted = graph.join([target.log_density + transform.log_jacobian, gradient(outputs, free, seeds)])

    scheduler = Scheduler(graph.join([leaves, target.writes, backward.adjoints[~backward.adjoints.known]]), transform)
    forward, wanted = scheduler.frames_for_kernels(target.reads if target.frames else graph.join([]), then=wanted)
    forward += target.frames
    frames = [*forward, *backward.frames, *scheduler.frames(wanted)]

    reported, audit_samples = graph.leaves(np.zeros(len(STATS))), new_audit_samples(structure)
    others = np.setdiff1d(
        graph.join([structure.leaves(structure.variables), *structure.changing.values()]).ids, leaves.ids
    )
    depends_on_others = np.isin(others, graph.ancestors(graph.join([target.reads, transform.backward]))).any()
    frame = nuts(
        hamiltonian(index(free), scheduler.place, frames, outputs=index(wanted)),
        tuning.target_accept,
        tuning.max_treedepth,
        leaves=index(leaves),
        reported=index(reported),
        audit_samples=audit_samples,
        alone=not (depends_on_others or target.frames),
    )
    action = scheduler.action([frame, *forward], reported, audit_samples)
    return Update([action], {name: reported[k] for k, name in enumerate(STATS)})
