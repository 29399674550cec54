"""Generalised Gibbs moves that change factors and loadings together, and leave their products unchanged.

Given the factors, the loadings can hardly move, nor the factors given the loadings. But along the *orbit* of a scaling
or a shear only the priors change, so a step there is long (Kastner, Frühwirth-Schnatter and Lopes 2017). Each move is a
group of transformations with one parameter t, which is drawn from the density times the Jacobian (Liu and Sabatti
2000). That is exact whichever variables are transformed: the choice only decides the mixing. It has three conditions:

- The variables have no constraints but bounds, and the target density is zero beyond those.
- A Gaussian term is dropped from the target only if the move leaves it unchanged for every value of every variable.
- The move multiplies the residual of each deterministic constraint by a constant. The Jacobian then counts only the
  free dimensions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from pymc_latent.blocks.block import Block, require_movable
from pymc_latent.blocks.identities import generic_points
from pymc_latent.blocks.multivariate.factors import Factor, Factors
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.kernels.expression.operations import CHECKED, LT, ZERO
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Density
from pymc_latent.terms.term import Declined, Transform, Variable

_TEST_STEP = 0.3  # the t at which a move is tested for what it changes
_SHORTER = 0.25 ** np.arange(12)  # the self-check shrinks its step by these until it stays within the bounds
_ROUND_OFF = 1e-12  # relative; a row that differs by more stays in the target
_WHOLE_POWER = 1e-7  # a power this close to an integer counts as that integer


@dataclass(frozen=True)
class Orbit:
    """A generalised Gibbs move that transforms factors and loadings together, by one scalar parameter t.

    An example multiplies a factor by exp(t) and divides its loadings by the same amount, which leaves their products
    unchanged. `anchors` holds the variables' values before the move, and `transform` computes their new values from
    those and t. `total` is the part of the log-density that varies with t.
    """

    transform: Transform
    anchors: Expr
    total: Expr


class OrbitBlock(Block):
    """The moves of a factor model that leave the products of factors and loadings unchanged.

    They are a rescaling and a change of sign of each factor, and a shear of each pair of factors whose pattern of free
    loadings allows it.
    """

    def __init__(self, structure: Structure, factors: Factors) -> None:
        self.structure, graph = structure, structure.graph
        self.orbits = [self._scaling(factor) for factor in factors.each]
        for a, b in permutations(range(len(factors.each)), 2):
            pairs = np.unique(factors.table[factors.table[:, b] != ZERO][:, [a, b]], axis=0)
            one_to_one = np.unique(pairs).size == pairs.size and (pairs != ZERO).all()
            if one_to_one and factors.variable not in structure.constrained:
                self.orbits.append(
                    self._shear(factors.each[a], factors.each[b], *(Expr(graph, ids) for ids in pairs.T))
                )
        self.negations = [self._negation(factor) for factor in factors.each]
        super().__init__(structure, self._owners(graph.join(orbit.transform.leaves for orbit in self.orbits)))
        require_movable(structure, self.variables, constrained=True)

    def _owners(self, leaves: Expr) -> list[Variable]:
        return [v for v in self.structure.variables if np.isin(v.leaves.ids, leaves.ids).any()]

    def _scaling(self, factor: Factor) -> Orbit:
        graph = self.structure.graph
        up = graph.join([factor.entries, factor.copies, factor.causes])
        down = graph.join([factor.loadings, factor.effects])
        t, anchors = graph.leaves(0.0), [graph.leaves(part.value) for part in (up, down, factor.log_variances)]
        old_up, old_down, old_log_variances = anchors
        images = [old_up * t.exp(), old_down * (-t).exp(), old_log_variances + t * factor.shifts]
        return self._orbit([up, down, factor.log_variances], anchors, images, t, stretched=up.size - down.size)

    def _shear(self, a: Factor, b: Factor, a_loadings: Expr, b_loadings: Expr) -> Orbit:
        """Build a factor-model move that shears two latent factors, leaving the fitted values unchanged.

        For a scalar t, the loadings of factor `a` become `a_loadings + t * b_loadings`, and the values of factor `b`
        become b - t a. The two changes cancel in the sum of loadings times factors.
        """
        graph = self.structure.graph
        t, old_loadings, old_b = graph.leaves(0.0), graph.leaves(a_loadings.value), graph.leaves(b.entries.value)
        images = [old_loadings + t * b_loadings, old_b - t * a.entries]
        return self._orbit([a_loadings, b.entries], [old_loadings, old_b], images, t, stretched=0)

    def _orbit(self, parts: list[Expr], anchors: list[Expr], images: list[Expr], t: Expr, stretched: int) -> Orbit:
        """Build a generalised Gibbs move that transforms latent factors and their loadings together by one scalar t.

        The result holds the transformation, its Jacobian, and the log-density from which t is sampled. `parts` are the
        entries of the model's variables that move, and `anchors` hold their values before the move. `images` are their
        new values, as expressions in t and the anchors. The Jacobian determinant of this map is exp(t * stretched). It
        is corrected here for any exact constraints of the model that the move rescales.
        """
        graph = t.graph
        leaves, anchor, image = graph.join(parts), graph.join(anchors), graph.join(images)
        if np.unique(leaves.ids).size < leaves.size:
            raise Declined("one of its loadings has a second role")

        def move(state: State) -> Floats:
            state[anchor], state[t] = state[leaves], _TEST_STEP
            return state.evaluate(image)

        total, of_constraints = self._changing(leaves, move)
        transform = Transform(leaves, t[None], graph(np.zeros(1)), image, log_jacobian=t * (stretched - of_constraints))
        return Orbit(transform, anchor, total + self._within_bounds(leaves))

    def _negation(self, factor: Factor) -> tuple[Expr, Expr]:
        """Return the unknowns to negate in a latent factor's sign flip, and the log-density that the flip changes.

        The unknowns are the factor's values, its loadings, and the coefficients that link it to other factors. The
        second result is the sum of the log-density terms that their negation affects.

        Unknowns with bounds are left out, and keep their sign. The flip is still useful as a Metropolis proposal: when
        the factor has the wrong sign, a loading that must be positive is near zero anyway.
        """
        structure, graph = self.structure, self.structure.graph
        leaves = graph.join([factor.entries, factor.copies, factor.causes, factor.loadings, factor.effects])
        bounded = [v.leaves[(v.lower.value != -np.inf) | (v.upper.value != np.inf)] for v in structure.variables]
        leaves = leaves[~np.isin(leaves.ids, graph.join(bounded).ids)]
        total, _ = self._changing(leaves, lambda state: -state[leaves])
        return leaves, total

    def _within_bounds(self, leaves: Expr) -> Expr:
        """Return a log-density term that keeps a move within bounds: zero inside them, and -inf outside.

        It covers every variable that has an entry among the unknowns `leaves`. It is needed because bounds that come
        from a transform appear in no term of the model's density.
        """
        graph, variables = leaves.graph, self._owners(leaves)
        x = self.structure.leaves(variables)
        lower, upper = graph.join(v.lower for v in variables), graph.join(v.upper for v in variables)
        below, above = np.isfinite(lower.value), np.isfinite(upper.value)  # the density enforces bounds that vary
        inside = graph.join([lower[below].apply(LT, x[below]), x[above].apply(LT, upper[above])])
        return inside.apply(CHECKED, 0.0).sum()

    def _changing(self, leaves: Expr, move: Callable[[State], Floats]) -> tuple[Expr, int]:
        """Return the part of the log-density that changes when factors and loadings are transformed together.

        `leaves` are the entries of the model's variables that the transformation moves, and `move` computes their new
        values at a given point. Gaussian terms that stay the same at some test points are dropped, since they cancel.

        The second result corrects the Jacobian for exact constraints, such as state equations with no noise. A
        transformation with parameter t scales each constraint's residual by exp(t d), for some integer d. The result is
        the sum of those d, and t times it must be subtracted from the log Jacobian.
        """
        structure, graph = self.structure, self.structure.graph
        moving = graph.descendants(leaves)
        pairs = [(p, p.moved(leaves, move(State(graph, p.memory.copy())))) for p in generic_points(graph)]
        parts, powers = [], 0
        for term in structure.touched(moving):
            rows = (density := term.density.touching(moving)).rows
            old, new = (np.array([point.evaluate(rows.nodes) for point in side]) for side in zip(*pairs, strict=True))
            old, new = (x.reshape(len(pairs), 2, len(rows)) for x in (old, new))  # (point, residual or variance, row)
            powers += _total_power(term.name, old[:, 0, rows.deterministic], new[:, 0, rows.deterministic])
            same = np.isclose(old, new, rtol=_ROUND_OFF, atol=0).all(axis=(0, 1))
            parts.append(Density(rows[np.flatnonzero(~same)], density.other))
        return Density.of(graph, *parts).total(), powers

    def checked_subsets(self) -> list[list[Variable]]:
        return [self.variables] * (len(self.orbits) + len(self.negations))

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        if subset >= len(self.orbits):
            negated, _ = self.negations[subset - len(self.orbits)]
            state[negated] *= -1
            return
        orbit, t = self.orbits[subset], size * rng.uniform(-1, 1)
        state[orbit.anchors] = state[orbit.transform.leaves]
        for step in t * _SHORTER:
            state[orbit.transform.free] = step
            state[orbit.transform.leaves] = state.evaluate(orbit.transform.backward)
            if np.isfinite(state.evaluate(orbit.total)):
                return

    def log_conditional(self, state: State, subset: int) -> float:
        return float(state.evaluate([*(o.total for o in self.orbits), *(total for _, total in self.negations)][subset]))


def _total_power(name: str, old: Floats, new: Floats) -> int:
    """Count the dimensions that deterministic constraints remove from the Jacobian of a move that rescales a factor.

    The move multiplies a latent factor by exp(t). A deterministic constraint, such as a lagged state being a copy of
    the factor, is a delta function of the constraint's residual. If the move multiplies that residual by ±exp(t d),
    then t d must be subtracted from the log Jacobian, so that the copy does not count as an extra dimension. The result
    is the sum of the powers d over the constraints.

    `old` and `new` are the residuals before and after a test move, of shape (test points, constraints). Raises
    `Declined` unless each d is the same integer at all the test points.
    """
    with np.errstate(all="ignore"):
        powers = np.where(old == new, 0.0, np.log(abs(new / old)) / _TEST_STEP)
        whole = np.round(powers[0])
        if not (abs(powers - whole) < _WHOLE_POWER).all():
            raise Declined(f"it would break the deterministic constraints of '{name}'")
    return int(whole.sum())
