"""Actions, the units of work in a Gibbs sweep: kernels, with the graph nodes that they read and write."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.draws.elementwise import DrawGamma, DrawNormal
from pymc_latent.kernels.expression.tape import Copy
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.runtime.frame import Frame, Index


def index(expr: Expr) -> Index:
    """Return an expression's node numbers as the contiguous uint32 array that kernels take."""
    return np.ascontiguousarray(expr.ids, dtype=np.uint32)


@dataclass
class Action:
    """One unit of work in a Gibbs sweep: kernels that read the graph nodes `reads` and update the leaves `writes`.

    `keeps` lists the auxiliary variables that the action conditions on. `audit_samples` stores proposals that it
    rejected as having zero density, so that PyMC can check them afterwards.
    """

    frames: list[Frame]
    reads: Expr
    writes: Expr
    keeps: Collection[object] = ()
    label: str = field(default="", kw_only=True)
    audit_samples: AuditSamples | None = field(default=None, kw_only=True)

    @property
    def rejected(self) -> Expr:
        """Return the graph leaf that counts the proposals rejected as having zero density, or an empty expression."""
        return Expr(self.writes.graph, [self.audit_samples.rejected] if self.audit_samples else [])


def copy(source: Expr, target: Expr) -> Action:
    return Action([Copy(source=index(source.ravel()), target=index(target.ravel()))], source, target)


def draw_normal(leaves: Expr, mean: Expr, sd: Expr, lower: Expr, upper: Expr) -> Action:
    """Return an action that draws `leaves` from N(mean, sd²), truncated to lie between `lower` and `upper`."""
    inputs = leaves.graph.join(x.broadcast(leaves.shape) for x in (mean, sd, lower, upper)).reshape((4, -1))
    means, sds, lowers, uppers = index(inputs)
    frame = DrawNormal(leaves=index(leaves), mean=means, sd=sds, lower=lowers, upper=uppers)
    return Action([frame], inputs, leaves)


def draw_gamma(leaves: Expr, shape: Expr, rate: Expr, inverse: bool = False, relaxation: float = 0.0) -> Action:
    """Return an action that draws `leaves` from Gamma(shape, rate), or from the inverse gamma if `inverse`.

    A positive `relaxation` overrelaxes the draw.
    """
    frame = DrawGamma(
        leaves=index(leaves), shape=index(shape), rate=index(rate), inverse=inverse, relaxation=relaxation
    )
    return Action([frame], leaves.graph.join([shape, rate]), leaves)
