"""Moves that change factors and loadings together, and leave their products as they are.

Given the factors, the loadings can hardly move, nor the factors given the loadings. But along the *orbit* of a scaling
or a shear only the priors change, so a step there is long (Kastner, Frühwirth-Schnatter and Lopes 2017). Each orbit is
a group in one number t, which is drawn from the density times the Jacobian (Liu and Sabatti 2000). That is exact
whichever leaves follow; the choice of them only decides the mixing.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.systems.factors import Factor, Factors
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Density
from pymc_latent.terms.term import Chart, Declined, Variable

_TRIAL_STEP = 0.3
_ROUND_OFF = 1e-10


@dataclass(frozen=True)
class Orbit:
    """The `chart` gives the leaves from t and from their `anchors`. `total` has what changes of the log-density."""

    chart: Chart
    anchors: Expr
    total: Expr


class OrbitBlock(Block):
    """A scaling of each factor, a shear of each pair that has room for one, and each factor's change of sign."""

    def __init__(self, structure: Structure, factors: Factors) -> None:
        self.structure, graph = structure, structure.graph
        self.orbits = [self._scaling(factor) for factor in factors.each]
        for a, b in permutations(range(len(factors.each)), 2):
            pairs = np.unique(factors.table[factors.table[:, b] != ZERO][:, [a, b]], axis=0)
            one_to_one = np.unique(pairs).size == pairs.size and (pairs != ZERO).all()
            if one_to_one and factors.variable not in structure.constrained:
                self.orbits.append(self._shear(factors.each[a], factors.each[b], Expr(graph, pairs.T)))
        self.negations = [self._negation(factor) for factor in factors.each]
        moved = graph.join(orbit.chart.leaves for orbit in self.orbits).ids
        super().__init__(structure, [v for v in structure.variables if np.isin(v.leaves.ids, moved).any()])

    def _scaling(self, factor: Factor) -> Orbit:
        graph = self.structure.graph
        up, down = (
            graph.join([factor.entries, factor.copies, factor.causes]),
            graph.join([factor.loadings, factor.effects]),
        )
        t, anchors = graph.leaves(0.0), [graph.leaves(part.value) for part in (up, down, factor.log_variances)]
        images = [anchors[0] * t.exp(), anchors[1] * (-t).exp(), anchors[2] + t * factor.shifts]
        return self._orbit([up, down, factor.log_variances], anchors, images, t, t * (up.size - down.size))

    def _shear(self, a: Factor, b: Factor, loadings: Expr) -> Orbit:
        """a's loadings gain t times b's, and b loses t times a."""
        graph, parts = self.structure.graph, [loadings[0], b.entries]
        t, anchors = graph.leaves(0.0), [graph.leaves(part.value) for part in parts]
        return self._orbit(parts, anchors, [anchors[0] + t * loadings[1], anchors[1] - t * a.entries], t, graph(0.0))

    def _orbit(self, parts: list[Expr], anchors: list[Expr], images: list[Expr], t: Expr, jacobian: Expr) -> Orbit:
        graph = t.graph
        chart = Chart(graph.join(parts), t[None], graph(np.zeros(1)), graph.join(images), jacobian)
        if np.unique(chart.leaves.ids).size < chart.leaves.size:
            raise Declined("one of its loadings has a second role")
        after = State(graph)
        after[t] = _TRIAL_STEP
        after[chart.leaves] = after.evaluate(chart.backward)
        return Orbit(chart, graph.join(anchors), self._changing(chart.leaves, after))

    def _negation(self, factor: Factor) -> tuple[Expr, Expr]:
        """The leaves and the log-density. A positive loading stays: under the wrong sign it is near zero."""
        structure, graph = self.structure, self.structure.graph
        leaves = graph.join([factor.entries, factor.copies, factor.causes, factor.loadings, factor.effects])
        bounded = graph.join(
            v.leaves[(v.lower.value != -np.inf) | (v.upper.value != np.inf)] for v in structure.variables
        )
        leaves, after = leaves[~np.isin(leaves.ids, bounded.ids)], State(graph)
        after[leaves] = -leaves.value
        return leaves, self._changing(leaves, after)

    def _changing(self, leaves: Expr, after: State) -> Expr:
        """The log-density, less the observations' entries that are the same at a generic point and `after` a move."""
        structure, graph = self.structure, self.structure.graph
        moving, observed, parts = graph.descendants(leaves), set(structure.model.observed_RVs), []
        before = State(graph)
        for term in structure.touched(moving):
            rows = (density := term.density.touching(moving)).rows
            if term.source in observed or rows.identities.any():
                old, new = (state.evaluate(rows.nodes).reshape(2, -1) for state in (before, after))
                same = np.isclose(old, new, rtol=_ROUND_OFF, atol=_ROUND_OFF).all(axis=0)
                if rows.identities.any() and not _keeps_identities(rows.identities, old[0], new[0]):
                    raise Declined(f"it would break the identities of '{term.name}'")
                density = Density(rows[np.flatnonzero(~same)], density.other) if term.source in observed else density
            parts.append(density)
        return Density.of(graph, *parts).total()

    def trials(self) -> list[list[Variable]]:
        return [self.variables] * (len(self.orbits) + len(self.negations))

    def perturb(self, state: State, trial: int, rng: np.random.Generator, size: float) -> None:
        if trial >= len(self.orbits):
            state[self.negations[trial - len(self.orbits)][0]] *= -1
            return
        chart = self.orbits[trial].chart
        state[self.orbits[trial].anchors], state[chart.free] = state[chart.leaves], size * rng.uniform(-1, 1)
        state[chart.leaves] = state.evaluate(chart.backward)

    def claim(self, state: State, trial: int) -> float:
        return float(state.evaluate([*(o.total for o in self.orbits), *(total for _, total in self.negations)][trial]))


def _keeps_identities(identities: np.ndarray, old: np.ndarray, new: np.ndarray) -> bool:
    """At a generic point their residuals are not zero, so each must be scaled as a whole: by 1, -1 or the trial's c."""
    ratios = abs(new[identities] / old[identities])
    return bool((np.isclose(ratios, 1) | np.isclose(ratios, np.exp(_TRIAL_STEP)) | np.isnan(ratios)).all())
