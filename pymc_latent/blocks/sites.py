"""Recognises variables whose entries can be updated one at a time, many at once."""

from dataclasses import dataclass

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.block import Block, require_movable
from pymc_latent.graph.algebra import Nonlinear, affine, substitute
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.rules import maximum, minimum
from pymc_latent.kernels.expression.graph import NOBODY, SEVERAL
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import indicator_bounds
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.families import Family, family, family_name
from pymc_latent.terms.term import Declined, Variable


def _owners(nodes: Expr, leaves: Expr) -> Ids:
    """For each node, the one leaf that it depends on, or NOBODY, or SEVERAL."""
    return leaves.graph.spread(leaves, np.arange(leaves.size))[nodes.ids]


def _sum_by_owner(nodes: Expr, leaves: Expr) -> Expr:
    owner = _owners(nodes, leaves)
    return nodes[owner != NOBODY].sum_by(owner[owner != NOBODY], leaves.size)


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
            if term.source is variable.rv and term.bounded is not None:
                density = Density.of(graph, term.bounded.rows)
            elif term.source in structure.model.potentials and (bounds := indicator_bounds(density.other, x)):
                lower, upper = maximum(lower, bounds[0]), minimum(upper, bounds[1])
                continue
            plain = ~moving[density.rows.variance.ids] & self._is_affine(density.rows.residual, x)
            gaussian.append(density.rows[plain])
            other.append(Density(density.rows[~plain], density.other).pointwise())
        rows, rest = Rows.join(graph, gaussian), graph.join(other)
        joint = graph.join([rows.residual, rest])
        for count in range(1, min(x.size, limits.CLASSES.most) + 1):
            if all((_owners(joint, x[k::count]) != SEVERAL).all() for k in range(count)):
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
                Sites(x[k::count], mean, sd, lower[k::count], upper[k::count], _sum_by_owner(rest, x[k::count]))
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


class IndicatorBlock(Block):
    """A categorical variable whose entries are independent, with `log_weights` (entries, categories)."""

    def __init__(self, structure: Structure, variable: Variable) -> None:
        graph, kind, self.leaves = structure.graph, family(variable.rv), variable.leaves.ravel()
        if kind not in (Family.CATEGORICAL, Family.BERNOULLI) or variable in structure.missing:
            raise Declined(f"its prior is {family_name(variable.rv)}, not categorical")
        if variable in structure.constrained:
            raise Declined(f"'{structure.constrained[variable][0].name}' has singular noise that depends on it")
        count = 2 if kind is Family.BERNOULLI else structure.translator.shape(variable.rv.owner.inputs[-1])[-1]
        moving, parts = graph.descendants(self.leaves), []
        for term in structure.touched(moving):
            parts.append(term.density.touching(moving).pointwise())
            if (_owners(parts[-1], self.leaves) == SEVERAL).any():
                raise Declined(f"several of its entries enter one element of '{term.name}'")
        total = _sum_by_owner(graph.join(parts), self.leaves)
        try:
            columns = [substitute(total, self.leaves, graph(k)) for k in range(count)]
        except Nonlinear:
            raise Declined("it enters an operation that has no compiled form") from None
        self.log_weights = graph.join(columns).reshape((count, -1)).transposed
        super().__init__(structure, [variable])

    def perturb(self, state: State, trial: int, rng: np.random.Generator, size: float) -> None:
        possible = np.isfinite(state.evaluate(self.log_weights))
        state[self.leaves] = np.argmax(possible * rng.random(possible.shape), axis=1)

    def claim(self, state: State, trial: int) -> float:
        return float(
            state.evaluate(self.log_weights)[np.arange(self.leaves.size), state[self.leaves].astype(int)].sum()
        )


class MissingBlock(Block):
    """Missing data that nothing else depends on."""

    def __init__(self, structure: Structure, variable: Variable) -> None:
        if variable not in structure.missing:
            raise Declined("it is not missing data of a known family that nothing else depends on")
        self.missing = structure.missing[variable]
        super().__init__(structure, [variable])

    def perturb(self, state: State, trial: int, rng: np.random.Generator, size: float) -> None:
        law = self.missing.predictive
        state[law.normals] = rng.standard_normal(law.normals.size)
        state[self.missing.leaves] = state.evaluate(law.value)

    def claim(self, state: State, trial: int) -> float:
        return 0.0  # the check adds the density of all missing data
