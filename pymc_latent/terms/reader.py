"""One distribution at one value, as the functions that recognise it see it."""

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
from pymc_latent.terms.term import GaussianForm, Link, Term


@dataclass(frozen=True)
class Recogniser:
    """How a distribution is read, and how its missing values are drawn. Either may return None to leave it to PyMC."""

    read: Callable[["Reader"], Term | None]
    predictive: Callable[["Reader"], DrawFormula | None] | None = None


@dataclass(frozen=True)
class Reader:
    """Reads `dist` at the value `whole`. With `select`, only those entries count."""

    laws: Mapping[type, Recogniser]  # by the very class of the operation: a subclass may have another density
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
        """The selected entries, (n,)."""
        return self.spread(self.whole)

    def spread(self, x: Expr) -> Expr:
        """One entry for each entry of the value, (n,)."""
        return x.broadcast(self.whole.shape)[self.select].ravel()

    def parameters(self) -> list[Expr]:
        """The parameters of a scalar family, each (n,)."""
        node = self.dist.owner
        return [self.spread(self.translator.expr(p)) for p in node.op.dist_params(node)]

    def leaves(self, first_value: float) -> Expr:
        """A new leaf for each entry of the value, (n,)."""
        return self.graph.leaves(np.full(self.value.size, first_value))

    def at(self, dist: Any, value: Expr) -> "Reader":
        """A reader for a distribution inside this one."""
        return replace(self, dist=dist, whole=value)

    def gaussian(self, rows: Rows, **details: Any) -> Term:
        """The term whose density is these rows and nothing else. The `details` are those of `GaussianForm`."""
        return Term(self.source, Density.of(self.graph, rows), GaussianForm(rows, **details))

    def linked(self, link: Link, log_density: Expr | None = None) -> Term:
        """The term of observations with a linear predictor."""
        entries = link.log_density(link.predictor) if log_density is None else log_density
        return Term(self.source, Density.of(self.graph, entries), link=link, entries=np.arange(entries.size))

    def refuse(self, invalid: Mask, why: str) -> None:
        """Raise if any of the observed entries is `invalid`, naming the first."""
        if invalid.any():
            where = np.zeros(self.whole.shape, bool)
            where[self.select] = invalid.reshape(where[self.select].shape)
            value = self.value.value[invalid][0]
            raise InvalidData(f"'{self.source.name}' has the value {value:g} at {first_position(where)}, {why}")

    def read(self) -> Term | None:
        law = self.laws.get(type(self.dist.owner.op))
        return law.read(self) if law else None

    def predictive(self) -> DrawFormula | None:
        """How to draw the selected entries, given the others."""
        law = self.laws.get(type(self.dist.owner.op))
        return law.predictive(self) if law and law.predictive else None


def variance_of(sd: Expr) -> Expr:
    """sd², or NaN where sd is not positive. A constant zero stays: it declares an identity."""
    return sd.apply(ops.VARIANCE).replaced(sd.ids == ops.ZERO, sd.graph(0.0))


def first_position(mask: Mask) -> str:
    """Where the first True is, for messages."""
    position = tuple(map(int, np.argwhere(np.atleast_1d(mask))[0]))
    return f"position {position[0] if len(position) == 1 else position}"
