"""The unconstraining transforms through which bounded parameters are updated."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph import stable
from pymc_latent.graph.algebra import substitute
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Mask
from pymc_latent.graph.rules import maximum
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.term import Transform

_NEAREST = 1e-300  # the distance from a bound that is assumed for a value that has rounded onto it


def joined(graph: Graph, transforms: Sequence[Transform]) -> Transform:
    """Combine several unconstraining transforms into one transform of the concatenated vectors."""
    return Transform(
        leaves=graph.join(transform.leaves for transform in transforms),
        free=graph.join(transform.free for transform in transforms),
        forward=graph.join(transform.forward for transform in transforms),
        backward=graph.join(transform.backward for transform in transforms),
        log_jacobian=graph.join(transform.log_jacobian for transform in transforms).sum(),
    )


def unconstrained(parameters: Parameters) -> tuple[Expr, Transform]:
    """Build the transform that lets a sampler move a set of parameters on the unconstrained scale.

    Returns a pair. The first item holds the unbounded parameters, which need no transform. The second is one joint
    transform of all the remaining parameters, with its log Jacobian.
    """
    graph, plain = parameters.leaves.graph, parameters.plain
    below, above = _always_finite(graph.join([plain.lower, plain.upper])).reshape(2, -1)
    transforms = [
        _between(plain[below & above]),
        _beyond(plain.leaves[below & ~above], plain.lower[below & ~above], 1.0),
        _beyond(plain.leaves[above & ~below], plain.upper[above & ~below], -1.0),
    ]
    transform = joined(graph, [*transforms, *parameters.transforms])
    # A bound may be another of these parameters. It must then be evaluated at that parameter's proposed value.
    while graph.descendants(transform.leaves)[transform.backward.ids].any():
        backward, log_jacobian = (
            substitute(x, transform.leaves, transform.backward) for x in (transform.backward, transform.log_jacobian)
        )
        transform = replace(transform, backward=backward, log_jacobian=log_jacobian)
    return plain.leaves[~below & ~above], transform


def _always_finite(bounds: Expr) -> Mask:
    """Return a mask of the parameter bounds that stay finite whatever values the model's variables take.

    A bound is an expression, and may be finite now but have a conditional branch (a `switch`) that is infinite. Only
    the marked bounds are built into the transform to unconstrained coordinates. The others are enforced by the density
    being zero beyond them.
    """
    graph = bounds.graph
    below = Expr(graph, graph.ancestors(bounds))
    gates, after_infinity = below[below.op == ops.WHEN], graph.descendants(below[np.isinf(below.value) & below.known])
    switched = graph.descendants(gates[after_infinity[gates.b.ids]])
    return np.isfinite(State(graph).evaluate(bounds)) & ~switched[bounds.ids]


def _log_distance(x: Expr) -> Expr:
    return maximum(x, _NEAREST).log()


def _beyond(x: Expr, bound: Expr, side: float) -> Transform:
    """Return the transform x = bound + side * exp(q), for a lower bound (`side` 1) or an upper bound (`side` -1)."""
    q = x.graph.leaves(np.zeros(x.size))
    return Transform(x, q, _log_distance((x - bound) * side), bound + q.exp() * side, q.sum())


def _between(p: Parameters) -> Transform:
    """Return the transform x = lower + (upper - lower) sigmoid(q), for parameters with two finite bounds."""
    x, width, q = p.leaves, p.upper - p.lower, p.leaves.graph.leaves(np.zeros(p.leaves.size))
    log_jacobian = (width.log() + q - 2 * stable.softplus(q)).sum()
    forward = _log_distance(x - p.lower) - _log_distance(p.upper - x)
    return Transform(x, q, forward, p.lower + width * q.apply(ops.SIGMOID), log_jacobian)
