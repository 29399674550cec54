"""Posterior draws mapped to unconstrained coordinates by PyMC's transforms, for bridge sampling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.logprob.transforms import CircularTransform

from pymc_latent._compat import default_transform
from pymc_latent.graph.actions import copy
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.results.draws import Fitted
from pymc_latent.results.evidence.priors import ordered_by_factories
from pymc_latent.terms.term import Variable


@dataclass(frozen=True, eq=False)
class Part:
    """One variable's slice of the vector of all unconstrained coordinates.

    `positions` holds its indices in that vector, in the shape of the variable after its unconstraining `transform`.
    """

    variable: Variable
    transform: Any
    positions: Ids


class UnconstrainedDraws:
    """The posterior draws of some variables in unconstrained coordinates, and the map back to the variables.

    Bridge sampling works in these coordinates. `draws` has shape (chain, draw, coordinates), and `parts` says which
    coordinates belong to each variable. To evaluate the model at a point, assign the point to the expression-graph
    inputs `leaves` and run the compiled kernels `frames`, which set the variables to their constrained values.
    `log_jacobian` is the expression for that map's log Jacobian determinant.
    """

    def __init__(self, fit: Fitted, variables: Sequence[Variable]) -> None:
        structure, graph = fit.structure, fit.structure.graph
        known = {rv: structure.translator(rv) for rv in fit.model.basic_RVs}
        leaves, jacobians, transforms, draws = [], [], [], [fit.draws([])]
        self.frames: list[Frame] = []
        for variable in variables:
            rv, transform = variable.rv, default_transform(variable.rv)
            if rv.name in ordered_by_factories(fit.model):
                transform = fit.model.rvs_to_transforms[rv]
                jacobians.append(graph(math.lgamma(variable.leaves.shape[0] + 1)))
            if "float" not in rv.dtype or isinstance(transform, CircularTransform):
                raise ValueError(
                    f"Cannot compute the evidence: {rv.name!r} is discrete or circular, and bridge sampling "
                    "needs variables on the real line. Sum a discrete one out, as `pm.Mixture` does."
                )
            transforms.append(transform)
            if transform is None:
                leaves.append(variable.leaves)
                draws.append(fit.draws([variable]))
                continue
            forward = transform.forward(rv, *rv.owner.inputs)
            values = fit.values(Translator(graph, known).expr(forward))
            free = forward.type()
            leaves.append(graph.leaves(values[0]))
            draws.append(values.reshape(len(values), -1))
            translator = Translator(graph, known | {free: leaves[-1]})
            value = translator.expr(transform.backward(free, *rv.owner.inputs))
            jacobians.append(translator.expr(transform.log_jac_det(free, *rv.owner.inputs)))
            self.frames += [*schedule(graph, graph.ancestors(value)), *copy(value, variable.leaves).frames]
        self.leaves: Expr = graph.join(leaves)
        starts = np.cumsum([0, *(own.size for own in leaves)])
        self.parts = [
            Part(variable, transform, start + np.arange(own.size).reshape(own.shape))
            for variable, transform, own, start in zip(variables, transforms, leaves, starts, strict=False)
        ]
        self.log_jacobian = graph.join(jacobians).sum()
        self.draws = np.hstack(draws).reshape(*fit.shape, self.leaves.size)
