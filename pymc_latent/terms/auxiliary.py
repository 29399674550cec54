"""What a sweep and its checks need to know of an auxiliary variable, whatever its kind."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_latent.graph.actions import Action, copy, draw_gamma, draw_normal
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression import operations as ops


@dataclass(frozen=True)
class Pointwise:
    """Each entry's log-density, distance from its mean, and variance. The last two are NaN if unknown."""

    log_density: Expr
    residual: Expr
    variance: Expr

    @property
    def nodes(self) -> Expr:
        """(3, entries)."""
        parts = [self.log_density, self.residual, self.variance]
        return self.log_density.graph.join(parts).reshape((3, self.log_density.size))


@dataclass(eq=False)
class Auxiliary(ABC):
    """Leaves that an update either conditions on or ignores. After one that ignores them, they are redrawn."""

    leaves: Expr
    words: ClassVar[str]  # what `explain` calls them, as in "given private ..."
    latent: ClassVar[bool] = False  # whether they stand for values that were not seen, and not for scales

    @property
    def frozen(self) -> Expr:
        """What no update may change while it relies on the leaves: the parameters of their prior."""
        return self.leaves.graph.join([])

    @property
    @abstractmethod
    def parameters(self) -> Expr:
        """The nodes that their conditional law depends on."""

    @abstractmethod
    def redraw(self) -> list[Action]:
        """Draw the leaves from their conditional law."""

    @abstractmethod
    def excess(self) -> Expr:
        """What the model's log-density has beyond the Gaussian rows.

        For private leaves that is log p(leaves) - log p(leaves | rest). Write it from the law that `redraw` draws,
        and the self-check will test that law against PyMC.
        """

    def entries(self) -> Pointwise | None:
        """The term's entries with the leaves integrated out. Without them, results use PyMC's log-density."""
        return None


@dataclass(frozen=True)
class DrawFormula:
    """A draw written as arithmetic: `value`, once `normals` are N(0, 1) and `gammas` Gamma(shape, rate=shape)."""

    value: Expr
    normals: Expr
    gammas: Expr
    shape: Expr

    @staticmethod
    def from_normals(value: Expr, normals: Expr) -> "DrawFormula":
        nothing = value.graph.join([])
        return DrawFormula(value, normals, nothing, nothing)

    def draw(self, leaves: Expr) -> list[Action]:
        """Draw the noise, and store the value in `leaves`."""
        graph = leaves.graph
        noise = [draw_normal(self.normals, graph(0.0), graph(1.0), graph(-np.inf), graph(np.inf))]
        if self.gammas.size:
            noise.append(draw_gamma(self.gammas, self.shape, self.shape))
        return [*noise, copy(self.value, leaves)]


def uniform_from(normals: Expr) -> Expr:
    return (normals * math.sqrt(0.5)).apply(ops.ERFC) * 0.5
