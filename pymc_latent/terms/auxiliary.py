"""The interface of auxiliary variables for data augmentation, such as the latent scales of a Student-t."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_latent.graph.actions import Action, copy, draw_gamma, draw_normal
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.density import Density


@dataclass(frozen=True)
class Pointwise:
    """The log-density, residual from the mean, and variance of each observation of a likelihood term.

    The residual and the variance are NaN where they are unknown.
    """

    log_density: Expr
    residual: Expr
    variance: Expr

    @property
    def nodes(self) -> Expr:
        """Return the log-densities, residuals and variances stacked in one expression of shape (3, observations)."""
        parts = [self.log_density, self.residual, self.variance]
        return self.log_density.graph.join(parts).reshape((3, self.log_density.size))


@dataclass(eq=False)
class Auxiliary(ABC):
    """An auxiliary variable of a data augmentation, such as the latent scales that make a Student-t normal.

    Each update either conditions on its values `leaves` or integrates them out. After an update of the second kind they
    are redrawn from their full conditional.
    """

    leaves: Expr
    words: ClassVar[str]  # what `explain` calls them, such as "Student-t scales"
    latent: ClassVar[bool] = False  # whether they are unobserved data, as under censoring, and not scales

    @property
    def frozen(self) -> Expr:
        """Return the parameters of the auxiliary variable's prior, which no update that conditions on it may change."""
        return self.leaves.graph.join([])

    @abstractmethod
    def redraw(self) -> list[Action]:
        """Return the actions that draw the auxiliary variable from its full conditional distribution.

        They run again after an update changes anything that they read, unless it conditions on the auxiliary variable.
        """

    @abstractmethod
    def excess(self) -> Expr:
        """Return the term's exact log-density minus that of its Gaussian rows given the auxiliary variable.

        For an auxiliary u that is not in the model, that is log p(u) - log p(u | rest). Write it from the distribution
        that `redraw` draws from, and the self-check will test that distribution against PyMC.
        """

    def entries(self) -> Pointwise | None:
        """Return each observation's log-density, residual and variance, with the auxiliary variable integrated out.

        If this returns None, results use PyMC's log-density.
        """
        return None


@dataclass(frozen=True)
class DrawFormula:
    """A random draw written as a formula `value` in standard normal and gamma noise, so that it needs no kernel.

    The leaves `normals` are drawn from N(0, 1), and the leaves `gammas` from Gamma(shape, rate=shape).
    """

    value: Expr
    normals: Expr
    gammas: Expr
    shape: Expr

    @staticmethod
    def from_normals(value: Expr, normals: Expr) -> "DrawFormula":
        nothing = value.graph.join([])
        return DrawFormula(value, normals, nothing, nothing)

    def draw(self, leaves: Expr) -> list[Action]:
        """Return the actions that draw fresh noise and store the formula's value in `leaves`."""
        graph = leaves.graph
        noise = [draw_normal(self.normals, graph(0.0), graph(1.0), graph(-np.inf), graph(np.inf))]
        if self.gammas.size:
            noise.append(draw_gamma(self.gammas, self.shape, self.shape))
        return [*noise, copy(self.value, leaves)]


@dataclass(eq=False)
class Missing(Auxiliary):
    """The missing entries of an observed variable, when nothing else in the model depends on them.

    They are drawn from their own distribution, by the formula `predictive`.
    """

    predictive: DrawFormula
    density: Density
    words = "missing data"

    def redraw(self) -> list[Action]:
        return self.predictive.draw(self.leaves)

    def excess(self) -> Expr:
        """Return the whole log-density of the missing values, since none of it is in any Gaussian rows."""
        return self.density.total()


def uniform_from(normals: Expr) -> Expr:
    """Return Φ(-z) for standard normal noise z, which is uniform on (0, 1)."""
    return (normals * math.sqrt(0.5)).apply(ops.ERFC) * 0.5
