"""Kernels, with the nodes that they read and the leaves that they write."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.draws.elementwise import DrawGamma, DrawNormal
from pymc_latent.kernels.expression.tape import Copy
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.runtime.frame import Frame, Index


def index(expr: Expr) -> Index:
    """The node numbers, as kernels take them."""
    return np.ascontiguousarray(expr.ids, dtype=np.uint32)


@dataclass
class Action:
    """Kernels that read some nodes and write some leaves, conditioning on the auxiliaries in `keeps`."""

    frames: list[Frame]
    reads: Expr
    writes: Expr
    keeps: Collection[object] = ()
    label: str = field(default="", kw_only=True)
    audit_samples: AuditSamples | None = field(default=None, kw_only=True)  # of proposals that it finds impossible

    @property
    def rejected(self) -> Expr:
        """The leaf that counts those proposals, if it makes any."""
        return Expr(self.writes.graph, [self.audit_samples.rejected] if self.audit_samples else [])


def copy(source: Expr, target: Expr) -> Action:
    return Action([Copy(source=index(source.ravel()), target=index(target.ravel()))], source, target)


def draw_normal(leaves: Expr, mean: Expr, sd: Expr, lower: Expr, upper: Expr) -> Action:
    inputs = leaves.graph.join(x.broadcast(leaves.shape) for x in (mean, sd, lower, upper)).reshape((4, -1))
    nodes = index(inputs)
    frame = DrawNormal(leaves=index(leaves), mean=nodes[0], sd=nodes[1], lower=nodes[2], upper=nodes[3])
    return Action([frame], inputs, leaves)


def draw_gamma(leaves: Expr, shape: Expr, rate: Expr, inverse: bool = False, relaxation: float = 0.0) -> Action:
    frame = DrawGamma(
        leaves=index(leaves), shape=index(shape), rate=index(rate), inverse=inverse, relaxation=relaxation
    )
    return Action([frame], leaves.graph.join([shape, rate]), leaves)
