"""Recognises variables that suit single-site updates, with conditionally independent entries updated together."""

from dataclasses import dataclass

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.block import Block, require_movable
from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.components import owners, sum_by_owner
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import maximum, minimum, where
from pymc_latent.kernels.expression.graph import SEVERAL
from pymc_latent.kernels.expression.operations import EQ, ZERO
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import indicator_bounds
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.term import Declined, Variable


@dataclass(frozen=True)
class Sites:
    """The univariate full conditionals of a variable's conditionally independent entries, for single-site updates.

    Each entry's density is proportional to N(`mean`, `sd`²), truncated to (`lower`, `upper`), times exp(`other`), where
    `other` is the non-Gaussian part of its log-density. The truncated normal serves as the Metropolis-Hastings
    proposal, or as an exact draw if `other` is zero.

    An indicator variable in the model may switch off all the Gaussian factors of an entry's density, which leaves no
    normal to propose from. `mean` is then the entry's current value plus `noise`, a standard normal that is drawn
    first. That gives a random-walk proposal which is reversible for a flat density.
    """

    leaves: Expr
    mean: Expr
    sd: Expr
    lower: Expr
    upper: Expr
    other: Expr
    noise: Expr  # standard normal leaves; empty if no entry can lose its Gaussian terms

    @property
    def exact(self) -> bool:
        """Return whether each entry's conditional is exactly a truncated normal, and so needs no Metropolis test."""
        return bool((self.other.ids == ZERO).all())


class SiteBlock(Block):
    """A variable that gets single-site updates, split into K classes of conditionally independent entries.

    The entries k, k + K, k + 2K, ... form class k, with K as small as possible.
    """

    def __init__(self, structure: Structure, variable: Variable) -> None:
        require_movable(structure, [variable])
        x = variable.leaves.ravel()
        rows, other, lower, upper = _conditional(structure, variable)
        count = _count_classes(x.graph.join([rows.residual, other]), x)
        form = affine(rows.residual, x)
        if np.unique(form.column).size < x.size:
            raise Declined("no Gaussian term is linear in it, so there is no normal distribution to draw from")
        # For rows r = A x + b ~ N(0, V), entry j has the precision Σ A[i, j]² / V[i], and its mean is one Newton step
        # from x[j], against the gradient Σ A[i, j] r[i] / V[i].
        weight = form.coefficient / rows.variance[form.row]
        precision = x.graph.dot(weight, form.coefficient, form.column, x.size)
        always_gaussian = np.isin(np.arange(x.size), form.column[form.coefficient.known]).all()
        self.classes = []
        for k in range(count):
            members, in_class = slice(k, None, count), form.column % count == k
            leaves, residual, member = x[members], rows.residual[form.row[in_class]], form.column[in_class] // count
            gradient = x.graph.dot(weight[in_class], residual, member, leaves.size)
            mean, sd = leaves - gradient / precision[members], 1 / precision[members].sqrt()
            rest, noise = sum_by_owner(other, leaves), x.graph.join([])
            # An entry with neither other terms nor two bounds is improper without Gaussian terms, and its draw raises.
            is_held = (rest.ids != ZERO) | np.isfinite(upper[members].value - lower[members].value)
            if not always_gaussian and is_held.any():
                noise, is_flat = x.graph.leaves(np.zeros(leaves.size)), precision[members].apply(EQ, 0.0) * is_held
                mean, sd = where(is_flat, leaves + noise, mean), where(is_flat, 1.0, sd)
            self.classes.append(Sites(leaves, mean, sd, lower[members], upper[members], rest, noise))
        super().__init__(structure, [variable])

    def checked_subsets(self) -> list[list[Variable]]:
        return [self.variables] * len(self.classes)

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        """Randomly move some entries of a single-site Gibbs block, to get a point at which to test their conditionals.

        The test compares the conditionals with PyMC's log-density. The block's entries are divided into groups, within
        each of which they are conditionally independent. The entries of group number `subset` are moved in `state`, by
        steps proportional to `size`. Any other entry is moved only if it is not strictly inside its bounds.
        """
        for turn, sites in enumerate(self.classes):
            sd, lower, upper = (state.evaluate(part) for part in (sites.sd, sites.lower, sites.upper))
            x, step = state[sites.leaves], np.minimum(sd, (upper - lower) / 4) * size
            inside = np.clip(x, lower + step, upper - step)
            if turn == subset:
                state[sites.leaves] = inside + step * rng.uniform(-1, 1, x.size)
            else:
                state[sites.leaves] = np.where((lower < x) & (x < upper), x, inside)

    def log_conditional(self, state: State, subset: int) -> float:
        sites = self.classes[subset]
        standard = (state[sites.leaves] - state.evaluate(sites.mean)) / state.evaluate(sites.sd)
        return float((state.evaluate(sites.other) - standard**2 / 2).sum())


def _conditional(structure: Structure, variable: Variable) -> tuple[Rows, Expr, Expr, Expr]:
    """Split a variable's full conditional into a Gaussian part, other log-density terms, and lower and upper bounds.

    The Gaussian part is returned as residuals that are affine in the variable, with variances that do not depend on it.
    """
    graph, x = structure.graph, variable.leaves.ravel()
    lower, upper, moving = variable.lower.ravel(), variable.upper.ravel(), graph.descendants(x)
    gaussian, other = [], []
    for term in structure.touched(moving):
        density = term.density.touching(moving)
        if term.source is variable.rv and term.bounded is not None:
            density = Density.of(graph, term.bounded.rows)
        elif term.source in structure.model.potentials and (bounds := indicator_bounds(density.other, x)):
            at_least, at_most = bounds
            lower, upper = maximum(lower, at_least), minimum(upper, at_most)
            continue
        plain = ~moving[density.rows.variance.ids] & _is_affine(density.rows.residual, x)
        gaussian.append(density.rows[plain])
        other.append(Density(density.rows[~plain], density.other).pointwise())
    return Rows.join(graph, gaussian), graph.join(other), lower, upper


def _is_affine(residual: Expr, x: Expr) -> bool:
    try:
        affine(residual, x)
    except Nonlinear:
        return False
    return True


def _count_classes(nodes: Expr, x: Expr) -> int:
    """Return the least stride K at which the entries x[k], x[k + K], x[k + 2K], ... are conditionally independent.

    That means that, for every k, none of the log-density expressions `nodes` depends on two of those entries, so they
    can be updated at once. A first-order Markov path has K = 2. Raises `Declined` if K would be too large.
    """
    for count in range(1, min(x.size, limits.CLASSES.most) + 1):
        if all((owners(nodes, x[k::count]) != SEVERAL).all() for k in range(count)):
            return count
    raise Declined(f"too many of its entries enter one term: it is over {limits.CLASSES}")
