"""Generalised Gibbs moves that change factors and loadings together, and leave their products unchanged.

Given the factors, the loadings can hardly move, nor the factors given the loadings. But along the *orbit* of a linear
map A, with the factors f going to A f, the loadings Λ to Λ A⁻¹ and the transition matrices G to A G A⁻¹, little but the
priors changes, so a step there is long (Kastner, Frühwirth-Schnatter and Lopes 2017). Each move is a group of
transformations with one parameter t, which is drawn from the density times the Jacobian (Liu and Sabatti 2000). That is
exact whichever variables are transformed: the choice only decides the mixing. It has three conditions:

- The variables have no constraints but bounds, and the target density is zero beyond those.
- A Gaussian term is dropped from the target only if the move leaves it unchanged for every value of every variable.
- The move maps the residuals of the factors' deterministic constraints by A too, and changes no other constraint. The
  Jacobian then counts only the free dimensions.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.identities import generic_points
from pymc_latent.blocks.multivariate.factors import Factor, Factors
from pymc_latent.blocks.multivariate.loading_sums import Images, find_sums
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.algebra import substitute
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.expression.operations import COS, SIN, ZERO
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.term import Declined, Transform, Variable

_TEST_STEP = 0.3  # the t at which a move is tested for what it changes
_SHORTER = 0.25 ** np.arange(12)  # the self-check shrinks its step by these until it stays within the bounds
_ROUND_OFF = 1e-12  # relative; a row that differs by more stays in the target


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
    is_rotation: bool


class OrbitBlock(Block):
    """Generalised Gibbs moves that transform factors and loadings together, keeping their products where possible.

    The moves are a change of sign, a rescaling and a translation of each factor, and a shear and a rotation of each
    pair of factors. Only `variables` are updated. A move is left out if it would be invalid for the model, as when it
    breaks a deterministic constraint.
    """

    def __init__(self, structure: Structure, factors: Factors, variables: Sequence[Variable]) -> None:
        self.structure, self.factors, graph = structure, factors, structure.graph
        self._free = structure.leaves(v for v in variables if not v.foreign and v not in structure.missing).ids
        loadings, transitions = factors.computed_loadings, factors.transitions
        self._sums = find_sums(loadings, self._free, taken=transitions.ids.ravel())
        can_move = self._is_free(loadings) | np.isin(loadings.ids, self._sums.nodes)
        self._loadings = np.unique(np.where(can_move, loadings.ids, ZERO), axis=0)
        self._transitions = np.where(self._is_free(transitions), transitions.ids, ZERO)
        self.orbits: list[Orbit] = []
        self.negations: list[tuple[Expr, Expr]] = []
        moved = [j for j, factor in enumerate(factors.each) if self._is_free(factor.states).all()]
        for add in (self._add_negation, self._add_scaling, self._add_translation):
            for j in moved:
                with contextlib.suppress(Declined):
                    add(j)
        for add_to_pair in (self._add_shear, self._add_rotation):
            for a, b in combinations(moved, 2):
                with contextlib.suppress(Declined):
                    add_to_pair(a, b)
        if not self.orbits:
            raise Declined("no move of the factors keeps their deterministic constraints and the fitted values")
        leaves = graph.join([*(orbit.transform.leaves for orbit in self.orbits), *(x for x, _ in self.negations)])
        super().__init__(structure, self._owners(leaves))

    def _is_free(self, leaves: Expr) -> Mask:
        return np.isin(leaves.ids, self._free)

    def _owners(self, leaves: Expr) -> list[Variable]:
        return [v for v in self.structure.variables if np.isin(v.leaves.ids, leaves.ids).any()]

    def _multiples(self, j: int) -> tuple[Expr, Expr]:
        """Return the coefficients to multiply by c, and those to divide by c, when factor j is multiplied by c.

        The first are the other factors' coefficients in the autoregression of factor j. The second are its loadings,
        and its coefficients in the other factors' autoregressions.
        """
        graph, others = self.structure.graph, np.arange(len(self.factors.each)) != j
        if (self._loadings[:, j] == ZERO).all():
            raise Declined("its loadings cannot move")
        causes, effects = self._transitions[:, j, others], self._transitions[:, others, j]
        up, down = (np.setdiff1d(ids, [ZERO]) for ids in (causes, np.r_[self._loadings[:, j], effects.ravel()]))
        return Expr(graph, up), Expr(graph, down)

    def _add_scaling(self, j: int) -> None:
        """Add the MCMC move that multiplies factor j by exp(t) and divides its loadings by exp(t), for a sampled t."""
        factor, (up, down), t = self.factors.each[j], self._multiples(j), self.structure.graph.leaves(0.0)
        logs, scales = self._is_free(factor.log_variances), self._is_free(factor.scales)
        images = [(x, x * t.exp()) for x in (factor.states, up)]
        images += [
            (down, down * (-t).exp()),
            (factor.log_variances[logs], factor.log_variances[logs] + t * factor.shifts[logs]),
            (factor.scales[scales], factor.scales[scales] * (t * factor.powers[scales]).exp()),
        ]
        stretched = _free_dimensions(factor) + up.size - down.size + factor.powers[scales].sum()
        self._add_orbit(t, self._sums.on_parameters(images), [factor], t.exp().reshape((1, 1)), stretched)

    def _add_translation(self, j: int) -> None:
        """Add the MCMC move that adds t to factor j, and subtracts t times its loadings from the intercepts."""
        factor, graph = self.factors.each[j], self.structure.graph
        free, t = self._is_free(factor.intercepts), graph.leaves(0.0)
        intercepts, slopes = factor.intercepts[free], factor.slopes[free]
        if intercepts.size and not graph.descendants(intercepts)[slopes.ids].any():
            images = [(factor.states, factor.states + t), (intercepts, intercepts - t * slopes)]
            self._add_orbit(t, images, [factor], graph(np.eye(1)))

    def _add_shear(self, a: int, b: int) -> None:
        """Add the MCMC move that adds a multiple of one of factors a and b to the other, and adjusts the loadings.

        The factor that changes is the one with fewer free loadings.
        """
        graph, counts = self.structure.graph, (self._loadings != ZERO).sum(axis=0)
        t, one, zero = graph.leaves(0.0), graph(1.0), graph(0.0)
        matrix, inverse = (graph.join([one, zero, step, one]).reshape((2, 2)) for step in (t, -t))
        self._add_linear_map([a, b] if counts[a] >= counts[b] else [b, a], t, matrix, inverse)

    def _add_rotation(self, a: int, b: int) -> None:
        """Add the MCMC move that rotates factors a and b, and their loadings, by a sampled angle.

        With triangular loadings, only the first few observed series identify the angle, and perhaps weakly. Factors
        with stochastic volatility are rotated in units of their typical standard deviations, which stay unchanged.
        """
        graph = self.structure.graph
        t, ratio = graph.leaves(0.0), (_log_unit(self.factors.each[a]) - _log_unit(self.factors.each[b])).exp()
        cos, above, below = t.apply(COS), t.apply(SIN) * ratio, t.apply(SIN) / ratio
        matrix, inverse = (graph.join([cos, -s * above, s * below, cos]).reshape((2, 2)) for s in (1.0, -1.0))
        self._add_linear_map([a, b], t, matrix, inverse, is_rotation=True)

    def _add_linear_map(self, pair: list[int], t: Expr, matrix: Expr, inverse: Expr, is_rotation: bool = False) -> None:
        """Add the MCMC move that multiplies two factors by `matrix` (2, 2), and their loadings by its `inverse`.

        The matrix depends on the sampled scalar `t`, and has determinant 1. A series' two loadings are transformed only
        if both are free parameters or sums of them, and likewise for autoregressive coefficients. Otherwise the series'
        fitted values change, so its likelihood stays in the move's target density.
        """
        graph, factors = t.graph, [self.factors.each[j] for j in pair]
        others = np.setdiff1d(np.arange(len(self.factors.each)), pair)

        def complete(table: Ids, *shape: int) -> Expr:
            flat = table.reshape(-1, int(np.prod(shape)))
            return Expr(graph, np.unique(flat[(flat != ZERO).all(axis=1)], axis=0).reshape(-1, *shape))

        loadings = complete(self._loadings[:, pair], 2)
        if not loadings.size or len({(factor.states.size, factor.constraints.size) for factor in factors}) > 1:
            raise Declined("the factors differ in their lags, or share no series")
        states, G = graph.join(factor.states for factor in factors).reshape((2, -1)), self._transitions
        own = complete(G[:, pair][:, :, pair], 2, 2)
        causes = complete(G[:, pair][:, :, others].swapaxes(1, 2), 2).transposed
        effects = complete(G[:, others][:, :, pair], 2)
        images = [(x, matrix @ x) for x in (states, causes)] + [(x, x @ inverse) for x in (loadings, effects)]
        images = self._sums.on_parameters([*images, (own, matrix @ own @ inverse)])
        self._add_orbit(t, images, factors, matrix, is_rotation=is_rotation)

    def _add_orbit(
        self,
        t: Expr,
        images: Images,
        factors: list[Factor],
        matrix: Expr,
        stretched: float = 0,
        is_rotation: bool = False,
    ) -> None:
        """Add a generalised Gibbs move that transforms some of the model's scalars as a function of a sampled `t`.

        `images` pairs those scalars with expressions for their new values. The move multiplies `factors` by `matrix`.
        Its Jacobian determinant is exp(t * stretched), not counting states that deterministic constraints fix.
        """
        graph = t.graph
        leaves, image = (graph.join(side) for side in zip(*images, strict=True))
        if np.unique(leaves.ids).size < leaves.size:
            raise Declined("one of its coefficients has a second role")
        if graph.descendants(leaves)[matrix.ids].any():
            raise Declined("it would change its own units, as when one factor is another's log-variance")
        changed, anchors = leaves.ids != image.ids, graph.leaves(leaves.value)
        leaves, anchors = leaves[changed], anchors[changed]
        image = substitute(image[changed], leaves, anchors)

        def move(state: State) -> Floats:
            state[anchors], state[t] = state[leaves], _TEST_STEP
            return state.evaluate(image)

        total = (
            self._changing(leaves, move, factors, substitute(matrix, t, graph(_TEST_STEP)))
            + Parameters.of(self.structure, self._owners(leaves)).log_indicator()
        )
        transform = Transform(leaves, t[None], graph(np.zeros(1)), image, log_jacobian=t * stretched)
        self.orbits.append(Orbit(transform, anchors, total, is_rotation))

    def _add_negation(self, j: int) -> None:
        """Add the proposal to negate factor j, its loadings, and the coefficients that link it to other factors.

        Unknowns with bounds keep their sign. The flip is still useful as a Metropolis proposal: when the factor has the
        wrong sign, a loading that must be positive is near zero anyway.
        """
        structure, graph, factor = self.structure, self.structure.graph, self.factors.each[j]
        leaves = graph.join([factor.states, *self._multiples(j)])
        bounded = [v.leaves[(v.lower.value != -np.inf) | (v.upper.value != np.inf)] for v in structure.variables]
        leaves = Expr(graph, np.setdiff1d(leaves.ids, np.r_[graph.join(bounded).ids, self._sums.nodes]))
        self.negations.append(
            (leaves, self._changing(leaves, lambda state: -state[leaves], [factor], graph(-np.eye(1))))
        )

    def _changing(self, leaves: Expr, move: Callable[[State], Floats], factors: list[Factor], matrix: Expr) -> Expr:
        """Return the part of the log-density that changes when factors and loadings are transformed together.

        `move` computes the new values of `leaves` at a given point, and multiplies `factors` by `matrix`. Raises
        `Declined` unless it does the same to their constraints' residuals, and leaves every other constraint alone.
        """
        structure, graph = self.structure, self.structure.graph
        moving, parts = graph.descendants(leaves), []
        densities = {term: term.density.touching(moving) for term in structure.touched(moving)}
        own = graph.join(factor.constraints for factor in factors).reshape((len(factors), factors[0].constraints.size))
        pairs = [(p, p.moved(leaves, move(State(graph, p.memory.copy())))) for p in generic_points(graph)]
        for old, new in pairs:
            for point in (old, new):
                point.evaluate(graph.join([own, *(density.rows.nodes for density in densities.values())]))
            expected = old.evaluate(matrix) @ old[own]
            if not np.allclose(new[own], expected, rtol=0, atol=_ROUND_OFF * abs(expected).max(initial=0)):
                raise Declined("it would break the factors' deterministic constraints")
        for term, density in densities.items():
            rows = density.rows
            before, after = (np.array([point[rows.nodes] for point in side]) for side in zip(*pairs, strict=True))
            changed = _changed(rows, *(x.reshape(len(pairs), 2, len(rows)) for x in (before, after)))
            if not np.isin(rows.residual.ids[changed & rows.deterministic], own.ids).all():
                raise Declined(f"it would break the deterministic constraints of '{term.name}'")
            parts.append(Density(rows[np.flatnonzero(changed)], density.other))
        return Density.of(graph, *parts).total()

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


def _log_unit(factor: Factor) -> Expr:
    """Return the time average of a factor's log stochastic volatility, up to a constant, or zero if it has none."""
    return (factor.log_variances / (factor.shifts * factor.shifts.size)).sum()


def _free_dimensions(factor: Factor) -> int:
    """Count a factor's states that its deterministic constraints leave free, so that a lag is not counted twice."""
    return factor.states.size - factor.constraints.size


def _changed(rows: Rows, before: Floats, after: Floats) -> Mask:
    """Return a mask of the Gaussian log-density terms `rows` that an MCMC move changes, and so must keep in its target.

    `before` and `after` hold the terms' residuals and variances around the move, with shape (test points, 2, terms).
    A term is left out if neither changes. So are terms that share one unchanged, nonzero variance, if the sum of their
    squared residuals is unchanged, as it is under a rotation.
    """
    same_residual, same_variance = np.asarray(np.isclose(before, after, rtol=_ROUND_OFF, atol=0).all(axis=0))
    changed, (_, group) = ~(same_residual & same_variance), np.unique(rows.variance.ids, return_inverse=True)
    old, new = (np.array([np.bincount(group, changed * x**2) for x, _ in side]) for side in (before, after))
    same_squares = np.isclose(old, new, rtol=_ROUND_OFF, atol=0)[:, group].all(axis=0)
    return changed & ~(same_squares & same_variance & ~rows.deterministic)
