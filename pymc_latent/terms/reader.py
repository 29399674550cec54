"""The `Reader`, which presents a PyMC distribution's parameters and value to the code that builds its log-density."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_latent.graph.errors import InvalidData
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Mask
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.auxiliary import DrawFormula
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.term import Link, Term


@dataclass(frozen=True)
class Recogniser:
    """The two functions that support a distribution family: one for its log-density, and one for imputation.

    `read` builds the log-density, and `predictive` builds a formula that draws missing values. Either may return None,
    and PyMC's own log-density formula is then used for that part.
    """

    read: Callable[["Reader"], Term | None]
    predictive: Callable[["Reader"], DrawFormula | None] | None = None


@dataclass(frozen=True)
class Reader:
    """A PyMC distribution and its symbolic value, with helpers for building the log-density at that value.

    `dist` is the distribution, and `whole` is the full array of its value. `select` picks the entries whose log-density
    is wanted: all by default, or the observed or the missing ones of a partly observed variable.
    """

    recognisers: Mapping[type, Recogniser]  # by the exact class of the operation: a subclass may differ
    translator: Translator
    source: Any  # the variable of the model that the term belongs to
    dist: Any
    whole: Expr
    select: Any = ...

    @property
    def graph(self) -> Graph:
        return self.translator.graph

    @property
    def value(self) -> Expr:
        """Return the entries of the random variable whose density is being analysed, as a flat symbolic vector.

        A partly observed variable is analysed in two parts, its observed entries and its missing ones. The vector then
        has only the entries of the part at hand.
        """
        return self.spread(self.whole)

    def spread(self, x: Expr) -> Expr:
        """Broadcast a distribution's parameter `x` to the random variable's shape, and flatten it.

        The result has one entry for each scalar value whose log-density is being built. For a partly observed variable,
        those are either the observed entries only or the missing entries only.
        """
        return x.broadcast(self.whole.shape)[self.select].ravel()

    def parameters(self) -> list[Expr]:
        """Return a univariate distribution's parameters, each as a flat symbolic vector aligned with its `value`."""
        node = self.dist.owner
        return [self.spread(self.translator.expr(p)) for p in node.op.dist_params(node)]

    def by_category(self, batch: tuple[int, ...]) -> Expr:
        """Return the distribution's last parameter, such as K probabilities, broadcast over `batch` to (N, K)."""
        node = self.dist.owner
        vector = self.translator.expr(node.op.dist_params(node)[-1])
        return vector.broadcast((*batch, vector.shape[-1]))[self.select].reshape((-1, vector.shape[-1]))

    def leaves(self, first_value: float) -> Expr:
        """Create one auxiliary unknown, such as a latent scale, for each entry of the random variable's `value`.

        The result is a vector of new expression-graph inputs, which all start at `first_value`.
        """
        return self.graph.leaves(np.full(self.value.size, first_value))

    def at(self, dist: Any, value: Expr) -> "Reader":
        """Return a copy of this log-density builder for a nested distribution `dist`, evaluated at `value`.

        Examples of nested distributions are the normal inside a `pm.Censored`, and the initial distribution of a
        `pm.AR`.
        """
        return replace(self, dist=dist, whole=value)

    def gaussian(self, rows: Rows, **details: Any) -> Term:
        """Return the variable's term of the joint log-density, when it is a product of independent normals.

        `rows` holds the normals' residuals (value minus mean) and their variances. `details` are further fields of the
        returned `Term`, such as a state equation.
        """
        return Term(self.source, Density.of(self.graph, rows), rows, **details)

    def linked(self, link: Link, log_density: Expr | None = None) -> Term:
        """Build the log-likelihood of GLM-type observations, such as Poisson counts with a linear predictor.

        `link` describes the likelihood as a function of the predictor. It is kept with the result, so that samplers can
        build Gaussian approximations from it. `log_density` has an entry for each observation, and by default is
        computed from `link`.
        """
        entries = link.log_density(link.predictor) if log_density is None else log_density
        return Term(self.source, Density.of(self.graph, entries), link=link, entries=np.arange(entries.size))

    def refuse(self, invalid: Mask, why: str) -> None:
        """Raise `InvalidData` if any observation is marked `invalid`, naming the first and giving the reason `why`."""
        if invalid.any():
            where = np.zeros(self.whole.shape, bool)
            where[self.select] = invalid.reshape(where[self.select].shape)
            value = self.value.value[invalid][0]
            raise InvalidData(f"'{self.source.name}' has the value {value:g} at {first_position(where)}, {why}")

    def read(self) -> Term | None:
        """Build the PyMC distribution's log-density at its value, with this library's own code for that family.

        Returns None if there is no such code for the family, or if that code does not cover this case of it.
        """
        known = self.recognisers.get(type(self.dist.owner.op))
        return known.read(self) if known else None

    def predictive(self) -> DrawFormula | None:
        """Return a formula that draws a variable's missing entries given its observed ones, or None if unsupported."""
        known = self.recognisers.get(type(self.dist.owner.op))
        return known.predictive(self) if known and known.predictive else None


def variance_of(sd: Expr) -> Expr:
    """Return the variance sd² for a symbolic standard deviation `sd`, or NaN where `sd` is not positive.

    The exception is an `sd` that is the constant zero. Its variance is zero, which marks an equation that holds
    exactly, without noise.
    """
    return sd.apply(ops.VARIANCE).replaced(sd.ids == ops.ZERO, sd.graph(0.0))


def first_position(mask: Mask) -> str:
    """Describe the position of the first True in a mask, such as "position 3", for use in messages."""
    position = tuple(map(int, np.argwhere(np.atleast_1d(mask))[0]))
    return f"position {position[0] if len(position) == 1 else position}"
