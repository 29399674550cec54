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
        """Return each observation's symbolic log-density, residual and variance, with shape (3, observations)."""
        parts = [self.log_density, self.residual, self.variance]
        return self.log_density.graph.join(parts).reshape((3, self.log_density.size))


@dataclass(eq=False)
class Auxiliary(ABC):
    """An auxiliary variable of a data augmentation, such as the latent scales that make a Student-t normal.

    `leaves` holds its values. Each Gibbs update either conditions on them or integrates them out. After an update that
    integrates them out, they are redrawn from their full conditional.
    """

    leaves: Expr
    words: ClassVar[str]  # what `explain` calls them, such as "Student-t scales"
    latent: ClassVar[bool] = False  # whether they are unobserved data, as under censoring, and not scales

    @property
    def frozen(self) -> Expr:
        """Return the parameters of the auxiliary variable's prior, such as the ν of Student-t scales.

        An update that conditions on the auxiliary variable must leave these parameters fixed.
        """
        return self.leaves.graph.join([])

    @abstractmethod
    def redraw(self) -> list[Action]:
        """Return the compiled routines that draw this data-augmentation variable from its full conditional.

        A Gibbs step that changes the other variables in that conditional, without conditioning on this variable, leaves
        its value out of date. The sampler then runs these routines again.
        """

    @abstractmethod
    def excess(self) -> Expr:
        """Return log p(y) - log p(y | u), where u is the auxiliary variable that makes y conditionally Gaussian.

        It serves to verify the data augmentation: added to the Gaussian log-density given u, it must reproduce PyMC's
        log-density. For a u that is not a variable of the model, Bayes' rule makes it equal to log p(u) - log p(u |
        rest). A subclass should write it in that form, using the full conditional from which its `redraw` method
        samples u, so that the check also tests that full conditional.
        """

    def entries(self) -> Pointwise | None:
        """Return each observation's log-density, residual and variance, with the auxiliary variable integrated out.

        If this returns None, pointwise results such as the log-likelihood are computed from PyMC's own log-density.
        """
        return None


@dataclass(frozen=True)
class DrawFormula:
    """A random draw written as a deterministic function `value` of standard normal and gamma noise.

    A distribution that is written so needs no compiled sampler of its own. `normals` and `gammas` are the
    expression-graph inputs that hold the noise, which is drawn from N(0, 1) and from Gamma(shape, rate=shape).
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
        """Return the Gibbs updates that draw a variable as a deterministic function of normal and gamma noise.

        They sample fresh noise, evaluate the function `self.value`, and store the result in `leaves`, the entries of
        the variable being drawn.
        """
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
        """Return the log-density of the missing observations, which PyMC's model includes and the sampler omits.

        The sampler integrates these values out. So this term is added to its conditional log-density before that is
        checked against PyMC's.
        """
        return self.density.total()


def uniform_from(normals: Expr) -> Expr:
    """Convert symbolic standard normal draws z to uniform draws on (0, 1), as Φ(-z)."""
    return (normals * math.sqrt(0.5)).apply(ops.ERFC) * 0.5
