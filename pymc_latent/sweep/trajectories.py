"""The action of NUTS: a log-density's gradient in unconstrained coordinates, and the kernel that follows it."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_latent.blocks.parameters import Parameters
from pymc_latent.blocks.transforms import unconstrained
from pymc_latent.graph.actions import Action, index
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.gradient import gradient
from pymc_latent.kernels.moves.nuts import STATS, nuts
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.reading.model import Structure
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.targets import Target


@dataclass(frozen=True)
class Tuning:
    target_accept: float
    max_treedepth: int


@dataclass(frozen=True)
class Integral:
    """Kernels that read some nodes and leave a log-density in a leaf; and then its derivative in each of them."""

    reads: Expr
    frames: list[Frame]
    result: Expr
    differentiate: list[Frame]
    adjoints: Expr  # leaves, or constants


def follow_gradient(structure: Structure, parameters: Parameters, density: Expr | Integral, tuning: Tuning) -> Update:
    """One NUTS transition. An `Integral` has last run at the final values. Raises `NoGradient`."""
    graph = structure.graph
    unbounded, transform = unconstrained(parameters)
    integral = density if isinstance(density, Integral) else Integral(density, [], density, [], graph(1.0))
    free, leaves = graph.join([unbounded, transform.free]), graph.join([unbounded, transform.leaves])

    # The chain rule, from the density to the variables, and from those and the Jacobian to the coordinates.
    in_variables = gradient(integral.reads, leaves, integral.adjoints)
    outputs, seeds = (
        graph.join([unbounded, transform.backward, transform.log_jacobian]),
        graph.join([in_variables, graph(1.0)]),
    )
    wanted = graph.join([integral.result + transform.log_jacobian, gradient(outputs, free, seeds)])

    written = [integral.result, integral.adjoints[~integral.adjoints.known]] if integral.frames else []
    target = Target(graph.join([leaves, free, *written]))
    place = target.placing(transform)
    forward, wanted = target.frames_for_kernels(integral.reads if integral.frames else graph.join([]), then=wanted)
    forward += integral.frames
    frames = [*forward, *integral.differentiate, *target.frames(wanted)]

    reported, audit_samples = graph.leaves(np.zeros(len(STATS))), new_audit_samples(structure)
    others = np.setdiff1d(structure.leaves(structure.variables).ids, leaves.ids)
    frame = nuts(
        leaves=index(leaves),
        free=index(free),
        place=place,
        target=frames,
        result=int(wanted.ids[0]),
        gradient=index(wanted[1:]),
        reported=index(reported),
        audit_samples=audit_samples,
        alone=not np.isin(others, graph.ancestors(graph.join([integral.reads, transform.backward]))).any()
        and not integral.frames,
        target_accept=tuning.target_accept,
        max_depth=tuning.max_treedepth,
    )
    action: Action = replace(target.action(transform, [frame, *forward], reported), audit_samples=audit_samples)
    return Update([action], {name: reported[k] for k, name in enumerate(STATS)})
