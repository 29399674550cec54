"""Recognises variables whose entries can be updated one at a time, many at once."""

from dataclasses import dataclass

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.block import Block, require_movable
from pymc_latent.blocks.owners import owners, sum_by_owner
from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import maximum, minimum
from pymc_latent.kernels.expression.graph import SEVERAL
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import indicator_bounds
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.term import Declined, Variable


@dataclass(frozen=True)
class Sites:
    """Entries that are independent given the rest: each a truncated normal times exp(`other`)."""

    leaves: Expr
    mean: Expr
    sd: Expr
    lower: Expr
    upper: Expr
    other: Expr

    @property
    def exact(self) -> bool:
        return bool((self.other.ids == ZERO).all())


class SiteBlock(Block):
    """A variable in classes of `Sites`. The entries k, k + K, k + 2K, ... form one, with K as small as can be."""

    def __init__(self, structure: Structure, variable: Variable) -> None:
        require_movable(structure, [variable])
        graph, x = structure.graph, variable.leaves.ravel()
        lower, upper, moving = variable.lower.ravel(), variable.upper.ravel(), graph.descendants(x)
        gaussian, other = [], []
        for term in structure.touched(moving):
            density = term.density.touching(moving)
            if term.source is variable.rv and term.own_rows is not None:
                density = Density.of(graph, term.own_rows)
            elif term.source in structure.model.potentials and (bounds := indicator_bounds(density.other, x)):
                lower, upper = maximum(lower, bounds[0]), minimum(upper, bounds[1])
                continue
            plain = ~moving[density.rows.variance.ids] & self._is_affine(density.rows.residual, x)
            gaussian.append(density.rows[plain])
            other.append(Density(density.rows[~plain], density.other).pointwise())
        rows, rest = Rows.join(graph, gaussian), graph.join(other)
        joint = graph.join([rows.residual, rest])
        for count in range(1, min(x.size, limits.CLASSES.most) + 1):
            if all((owners(joint, x[k::count]) != SEVERAL).all() for k in range(count)):
                break
        else:
            raise Declined(f"too many of its entries enter one term: it is over {limits.CLASSES}")
        form = affine(rows.residual, x)
        if np.unique(form.column).size < x.size:
            raise Declined("no Gaussian term is linear in it, so there is no law to draw from")
        weight = form.coefficient / rows.variance[form.row]
        precision = graph.dot(weight, form.coefficient, form.column, x.size)
        self.classes = []
        for k in range(count):
            at, size = form.column % count == k, x[k::count].size
            pull = graph.dot(weight[at], rows.residual[form.row[at]], form.column[at] // count, size)
            mean, sd = x[k::count] - pull / precision[k::count], 1 / precision[k::count].sqrt()
            self.classes.append(
                Sites(x[k::count], mean, sd, lower[k::count], upper[k::count], sum_by_owner(rest, x[k::count]))
            )
        super().__init__(structure, [variable])

    @staticmethod
    def _is_affine(residual: Expr, x: Expr) -> bool:
        try:
            affine(residual, x)
        except Nonlinear:
            return False
        return True

    def trials(self) -> list[list[Variable]]:
        return [self.variables] * len(self.classes)

    def perturb(self, state: State, trial: int, rng: np.random.Generator, size: float) -> None:
        for turn, sites in enumerate(self.classes):
            sd, lower, upper = (state.evaluate(part) for part in (sites.sd, sites.lower, sites.upper))
            step = np.minimum(sd, (upper - lower) / 4) * size
            x = np.clip(state[sites.leaves], lower + step, upper - step)
            if turn == trial:
                state[sites.leaves] = x + step * rng.uniform(-1, 1, x.size)
            else:
                state[sites.leaves] = np.where(
                    (lower < state[sites.leaves]) & (state[sites.leaves] < upper), state[sites.leaves], x
                )

    def claim(self, state: State, trial: int) -> float:
        sites = self.classes[trial]
        standard = (state[sites.leaves] - state.evaluate(sites.mean)) / state.evaluate(sites.sd)
        return float((state.evaluate(sites.other) - standard**2 / 2).sum())
