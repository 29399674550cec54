"""Generates random values of a model's variables, at which to test a full conditional that the user has written."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from pymc_latent.blocks.conditionals.through_pymc import PyMCDraws
from pymc_latent.blocks.self_check import FAR_OUT, satisfy_constraints
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Mask
from pymc_latent.graph.rules import maximum, minimum
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import count_states, disperse, indicator_bounds, is_covariance, shifted
from pymc_latent.terms.term import Variable

_TRIES, _SHRINK = 12, 0.4  # at moving one variable; each try moves fewer of its entries, and less far
_PRIOR_TRIES = 4  # draws of a variable that those tries did not move
_FEW_ENTRIES = 0.1  # the share of a discrete variable, up to which it counts as not moved
_FARTHEST_TRANSFORMED = 2.0  # of a move through a transform, such as that of a simplex


def bounds_of(structure: Structure, variable: Variable) -> Expr:
    """Return a variable's lower and upper bounds (2, size), including those set by Potentials that are 0 or -inf."""
    x, lower, upper = variable.leaves.ravel(), variable.lower.ravel(), variable.upper.ravel()
    for term in structure.dependants(variable):
        if term.source in structure.model.potentials and (limits := indicator_bounds(term.density.other, x)):
            lower, upper = maximum(lower, limits[0]), minimum(upper, limits[1])
    return structure.graph.join([lower, upper]).reshape((2, -1))


class Scatter:
    """A generator of random test points with positive density, made by perturbing the model's initial point.

    Every free variable but `fixed` is perturbed. The points serve to test a user's full conditional for `fixed`.
    """

    def __init__(self, structure: Structure, fixed: Variable, rng: np.random.Generator) -> None:
        self._structure, self._rng, self._sources = structure, rng, list(structure.reference.logps)
        self._totals = structure.graph.join(map(structure.total_of, self._sources))
        self._bounds = {v: bounds_of(structure, v) for v in structure.variables if v is not fixed}
        self._priors: dict[Variable, PyMCDraws | None] = {}

    def finite(self, state: State, sources: Collection[Any]) -> Mask:
        """Return a mask over the model's random variables and potentials: is each one's log-density finite at `state`?

        Only those in `sources` are tested. The entries for the others are True.
        """
        try:
            is_finite = np.isfinite(state.evaluate(self._totals))
        except Exception:  # as an index out of range raises
            is_finite = np.zeros(len(self._sources), bool)
        return is_finite | np.array([source not in sources for source in self._sources])

    def point(self, size: float, lean: int, sources: Collection[Any]) -> State:
        """Return a random perturbation of the model's initial point, by about `size` on a log scale.

        The log-densities of `sources`, which are random variables and potentials, are kept finite. Values increase if
        `lean` is 1, decrease if it is -1, and move in random directions if it is 0.
        """
        structure, state = self._structure, self._structure.typical.copy()
        finite = self.finite(state, sources)

        def is_usable(moved: State) -> bool:
            return bool((self.finite(moved, sources) >= finite).all()) and not structure.is_far_out(moved, FAR_OUT)

        for variable in self._bounds:
            before = state[variable.leaves]
            for attempt in range(_TRIES):
                moved = state.copy()
                self.move(moved, variable, size, lean if attempt < _TRIES // 2 else 0, _SHRINK**attempt)
                if is_usable(moved):
                    state = moved
                    break
            # A support such as that of counts with a fixed total is left by almost every step.
            least = 0.0 if variable.continuous else _FEW_ENTRIES
            if attempt and (state[variable.leaves] != before).sum() <= least * variable.size:
                state = next(filter(is_usable, self._from_prior(state, variable)), state)
            finite = self.finite(state, sources)
        satisfy_constraints(structure, state, structure.constrained)
        return state

    def _from_prior(self, state: State, variable: Variable) -> Iterator[State]:
        """Yield copies of the point `state` in which `variable` is redrawn from its prior.

        Any other variable whose own density is then zero is redrawn from its prior too.
        """
        for _ in range(_PRIOR_TRIES):
            if not self._redraw(moved := state.copy(), variable):
                return
            if (moved[variable.leaves] != state[variable.leaves]).any():
                for other in self._bounds:
                    if other is not variable and not self.finite(moved, [other.rv]).all():
                        self._redraw(moved, other)
                yield moved

    def _redraw(self, state: State, variable: Variable) -> bool:
        """Redraw a variable in `state` from its prior given its parents, and return whether that succeeded."""
        try:
            if variable not in self._priors:
                self._priors[variable] = None
                if not variable.centring:
                    self._priors[variable] = PyMCDraws(self._structure.translator, variable.rv, variable.leaves.shape)
            if prior := self._priors[variable]:
                state[variable.leaves] = prior.at(state, self._rng)
        except Exception:  # as a flat prior raises, or one with extreme parameters
            return False
        return prior is not None

    def move(self, state: State, variable: Variable, size: float, lean: int = 0, share: float = 1.0) -> None:
        """Perturb a variable's value in `state` at random, within its bounds, by about `size` on a log scale.

        `lean` is the direction: 1 for up, -1 for down, 0 for random. A `share` below one shortens the move, and may
        leave some entries unchanged.
        """
        rng, x = self._rng, state[variable.leaves].ravel()
        step = size * share * rng.uniform(0.5, 1, x.size) * (lean or rng.choice([-1, 1], x.size))
        if is_covariance(variable):
            disperse(state, [variable], rng, min(size * share, 1.0))
            state[variable.leaves] *= np.exp(step[0])
        elif variable.transform:
            disperse(state, [variable], rng, min(size * share, _FARTHEST_TRANSFORMED))
        else:
            chosen = rng.permutation(x.size) < share**2 * x.size
            moved = np.where(chosen, self._stepped(state, variable, x, step), x)
            state[variable.leaves.ravel()] = moved.astype(variable.rv.dtype)

    def _stepped(self, state: State, variable: Variable, x: Floats, step: Floats) -> Floats:
        if count := count_states(self._structure.translator, variable.rv):
            change = self._rng.integers(count, size=x.size)
            change[0] = change[0] or abs(step[0]) > 1  # a long move never leaves a single switch as it is
            return (x + change) % count
        far = np.sign(step) * np.expm1(abs(step)) * (abs(x) + 1)
        if "float" not in variable.rv.dtype:
            counts = x + np.sign(far) * np.ceil(abs(far))
            return np.where(x >= 0, abs(counts), counts)
        lower, upper = state.evaluate(self._bounds[variable] if variable in self._bounds else _own_bounds(variable))
        margin = np.minimum((upper - lower) / 2, 1.0)
        x = np.select([x <= lower, x >= upper], [lower + margin, upper - margin], x)
        return shifted(x, lower, upper, np.where(np.isinf(lower) & np.isinf(upper), far, step))


def _own_bounds(variable: Variable) -> Expr:
    return variable.leaves.graph.join([variable.lower, variable.upper]).reshape((2, -1))
