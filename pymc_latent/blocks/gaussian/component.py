"""The components of a Gaussian block: parts that are independent of each other given the rest of the model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_latent.blocks.gaussian.layout import Layout
from pymc_latent.blocks.gaussian.pseudo_observations import PseudoObservations
from pymc_latent.blocks.gaussian.volatility import Volatility
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.blocks.precision.basis import conditioned
from pymc_latent.blocks.precision.normal_equations import normal_equations
from pymc_latent.graph.algebra import Affine
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.expression.operations import LEAF
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.term import Declined


@dataclass(frozen=True)
class Parts:
    """The unknowns and log-density terms of a Gibbs block of jointly Gaussian latent paths and coefficients.

    It describes either the whole block or one conditionally independent part of it. `layouts` are the state-space
    systems of the latent paths. `rows` holds the Gaussian residuals that involve no path, with their variances, and
    `form` gives those residuals as an affine function of the regression coefficients. `solved` are entries of paths
    that noiseless observations determine, as `solved_values`. The other entries of such paths count as coefficients.
    """

    paths: Expr
    coefficients: Expr
    solved: Expr
    solved_values: Expr
    lower: Expr
    upper: Expr
    parameters: Parameters
    layouts: list[Layout]
    rows: Rows
    form: Affine
    in_prior: Mask
    rest: Density
    volatilities: list[Volatility]
    pseudo_observations: list[PseudoObservations]

    def split(self, label: Ids) -> Iterator["Parts"]:
        """Split a Gibbs block of Gaussian paths and coefficients into parts that are accepted or rejected separately.

        The block consists of conditionally independent components, and `label` gives the number of the component to
        which each node of the expression graph belongs. A component with unknown parameters or stochastic volatility
        needs its own Metropolis test, and is yielded alone. All the others are drawn exactly, and are yielded together.
        """
        of_volatilities = [label[volatility.inputs.ids].max(axis=0) for volatility in self.volatilities]
        deciding = np.unique(np.concatenate([label[self.parameters.leaves.ids], *of_volatilities]))
        exact = np.setdiff1d(label[np.r_[self.paths.ids, self.coefficients.ids, self.solved.ids]], deciding)
        if exact.size:
            label = np.where(np.isin(label, exact), exact[0], label)
        numbers = np.r_[deciding, exact[:1]]
        if numbers.size == 1:
            yield self
            return
        for number in numbers:
            yield self._slice(label == number)

    def _slice(self, inside: Mask) -> "Parts":
        own, rows = inside[self.coefficients.ids], self.rows.touching(inside)
        renumber = np.cumsum(own) - 1
        layouts = [layout for layout in self.layouts if inside[layout.states].any()]
        volatilities = [
            replace(
                volatility,
                inputs=volatility.inputs[:, at],
                outputs=volatility.outputs[:, at],
                rows=volatility.rows[np.flatnonzero(at)],
            )
            for volatility in self.volatilities
            if (at := inside[volatility.inputs.ids].any(axis=0)).any()
        ]
        pseudo_observations = [whole.within(inside) for whole in self.pseudo_observations]
        return Parts(
            paths=self.paths[inside[self.paths.ids]],
            coefficients=self.coefficients[own],
            solved=self.solved[inside[self.solved.ids]],
            solved_values=self.solved_values[inside[self.solved.ids]],
            lower=self.lower[own],
            upper=self.upper[own],
            parameters=self.parameters[inside[self.parameters.leaves.ids]],
            layouts=[replace(layout, coefficients=renumber[layout.coefficients]) for layout in layouts],
            rows=self.rows[rows],
            form=self.form.select(rows).renumbered(renumber),
            in_prior=self.in_prior[rows],
            rest=self.rest.touching(inside),
            volatilities=volatilities,
            pseudo_observations=[part for part in pseudo_observations if part.exact.nodes.size],
        )


def _is_spectral(parts: Parts) -> Mask:
    """Mark the coefficients with zero prior means whose variances are exponentials of a few shared parameters.

    The centred coefficients of a Hilbert-space Gaussian process are an example. Their variances span hundreds of orders
    of magnitude, and one step of a length scale can change some by dozens.
    """
    graph, priors = parts.coefficients.graph, parts.rows[parts.in_prior]
    priors = priors[priors.variance.exponential & np.isin(priors.residual.ids, parts.coefficients.ids)]
    if not len(priors):
        return np.zeros(parts.coefficients.size, bool)
    parameters = np.count_nonzero(Expr(graph, graph.ancestors(priors.variance)).op == LEAF)
    return np.isin(parts.coefficients.ids, priors.residual.ids) & (parameters < np.unique(priors.variance.ids).size)


class Component:
    """A set of jointly Gaussian state paths and regression coefficients, in the form needed to draw them together.

    Given the rest of the model, the set is independent of the other variables in its Gibbs block. It holds the paths'
    state-space systems and the coefficients' normal equations. The coefficients are sorted in the order of the sparse
    Cholesky factorisation of their precision matrix.

    Nearly collinear coefficients x may be reparametrised as x = T z, which `basis` then describes. In that case
    `coefficients` is the current z, computed from x, and `drawn` is the storage that receives a new draw of z.
    Otherwise both attributes are x. The entries that `spectral` marks in `parts.coefficients` are the same in both.
    """

    def __init__(self, parts: Parts, plain: bool = False) -> None:
        self.parameters, self.rest, self.volatilities = parts.parameters, parts.rest, parts.volatilities
        self.parts, self.pseudo_observations, self.basis, form = parts, parts.pseudo_observations, None, parts.form
        bounded = (parts.lower.value != -np.inf) | (parts.upper.value != np.inf)
        self.spectral = _is_spectral(parts)
        if not (parts.layouts or plain):
            kept = bounded | self.spectral
            form, self.basis = conditioned(form, parts.rows.variance, parts.in_prior, parts.coefficients, kept)
        if bounded.any() and parts.rows.deterministic.any():
            raise Declined("coefficients with bounds cannot be drawn with others that sum to zero")
        cliques = [layout.coefficients for layout in parts.layouts]
        used = form.used
        self.equations = normal_equations(form.select(used), parts.rows.variance[used], bounded, cliques, plain)
        order = np.argsort(self.equations.ordering.position)
        self.coefficients = (self.basis.from_coefficients if self.basis else parts.coefficients)[order]
        self.drawn = (self.basis.leaves if self.basis else parts.coefficients)[order]
        self.lower, self.upper = parts.lower[bounded], parts.upper[bounded]
        self.layouts = [self._in_order(layout) for layout in parts.layouts]

    def _in_order(self, layout: Layout) -> Layout:
        """Renumber a state-space model's regression coefficients to follow their sparse Cholesky ordering.

        The result is a copy of the model `layout`. The coefficients' columns in its state and observation equations are
        sorted into the order that the coefficients have in their joint precision matrix.
        """
        position = self.equations.ordering.position[layout.coefficients]
        columns = np.r_[0, 1 + np.argsort(position)]  # the first column is the constant's
        intercept, offset = layout.intercept[:, columns], layout.offset[:, columns]
        return replace(layout, coefficients=np.sort(position), intercept=intercept, offset=offset)

    @property
    def leaves(self) -> Expr:
        """Return the scalar unknowns of one conditionally independent part of a linear Gaussian model.

        They are the entries of its latent paths, regression coefficients and parameters, joined in one symbolic vector.
        """
        parts = self.parts
        return self.drawn.graph.join([parts.paths, parts.coefficients, parts.solved, self.parameters.leaves])

    @cached_property
    def nodes(self) -> Expr:
        """Return the symbolic quantities that must be computed before these Gaussian paths and coefficients are drawn.

        They are the entries of the coefficients' normal equations and of the state-space matrices, and the
        coefficients' bounds, joined in one vector.
        """
        graph = self.drawn.graph
        systems = (Expr(graph, np.unique(layout.nodes)) for layout in self.layouts)
        return graph.join([self.equations.nodes, self.lower, self.upper, *systems])
