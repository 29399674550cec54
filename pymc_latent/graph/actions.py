"""The `Action`, one update in a Gibbs sweep, with ready-made updates that draw normals or gammas, or copy values."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.kernels.draws.elementwise import DrawGamma, DrawNormal
from pymc_latent.kernels.expression.tape import Copy
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.runtime.frame import Frame, Index


def index(expr: Expr) -> Index:
    """Return the memory positions of an expression's entries, as the uint32 array that compiled routines take."""
    return np.ascontiguousarray(expr.ids, dtype=np.uint32)


@dataclass
class Action:
    """One update in a Gibbs sweep: compiled routines to run in order, with the values that they read and write.

    `frames` are the routines with their arguments. They read the expressions `reads`, and overwrite the sampled values
    `writes`. `keeps` lists the auxiliary variables, such as Student-t scales, that the update conditions on,
    and `ignores` those of its block that it integrates out instead.
    `audit_samples` stores proposals that the update rejected as having zero density, so that they can be checked
    afterwards against PyMC's log-density. `audit` is called with all the free variables' values at some of a chain's
    draws, and raises if the update is wrong there.
    """

    frames: list[Frame]
    reads: Expr
    writes: Expr
    keeps: Collection[object] = ()
    ignores: Collection[object] = field(default=(), kw_only=True)
    label: str = field(default="", kw_only=True)
    audit_samples: AuditSamples | None = field(default=None, kw_only=True)
    audit: Callable[[Floats], None] | None = field(default=None, kw_only=True)

    def conditions_on(self, auxiliary: object) -> bool:
        return auxiliary in self.keeps and auxiliary not in self.ignores

    @property
    def rejected(self) -> Expr:
        """Return the counter of proposals that this update rejected as having zero density, as an expression.

        The expression is empty if the update keeps no such count.
        """
        return Expr(self.writes.graph, [self.audit_samples.rejected] if self.audit_samples else [])


def copy(source: Expr, target: Expr) -> Action:
    return Action([Copy(source=index(source.ravel()), target=index(target.ravel()))], source, target)


def draw_normal(leaves: Expr, mean: Expr, sd: Expr, lower: Expr, upper: Expr) -> Action:
    """Return a Gibbs update that draws from N(mean, sd²), truncated to lie between `lower` and `upper`.

    The draws are stored in `leaves`, which are inputs of the expression graph.
    """
    inputs = leaves.graph.join(x.broadcast(leaves.shape) for x in (mean, sd, lower, upper)).reshape((4, -1))
    means, sds, lowers, uppers = index(inputs)
    frame = DrawNormal(leaves=index(leaves), mean=means, sd=sds, lower=lowers, upper=uppers)
    return Action([frame], inputs, leaves)


def draw_gamma(leaves: Expr, shape: Expr, rate: Expr, inverse: bool = False, relaxation: float = 0.0) -> Action:
    """Return a Gibbs update that draws from Gamma(shape, rate), or from the inverse gamma if `inverse`.

    `leaves` are the symbolic entries of the variable being drawn, and the update overwrites their values. A positive
    `relaxation` overrelaxes the draw.
    """
    frame = DrawGamma(
        leaves=index(leaves), shape=index(shape), rate=index(rate), inverse=inverse, relaxation=relaxation
    )
    return Action([frame], leaves.graph.join([shape, rate]), leaves)
