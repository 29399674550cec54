"""Checks that a distribution which the user gives to `Gibbs` is the variable's full conditional in the model.

Given the other variables, its log-density must differ from PyMC's joint log-density by a constant, and be finite at
the same values. Both properties are tested at several random values of the other variables, and at some posterior
draws. In each test the variable itself is set to draws from the user's distribution, to values far in its tails, where
a small error is magnified, and to values on both sides of the limits of its support.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice

import numpy as np

from pymc_latent.blocks.conditionals.families import CategoricalConditional, LogDensity
from pymc_latent.blocks.conditionals.points import Scatter, bounds_of
from pymc_latent.blocks.conditionals.stated import StatedBlock
from pymc_latent.graph.actions import Action
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.runtime.frame import CLOCK_SIZE, OK, Linker
from pymc_latent.kernels.runtime.random import new_stream
from pymc_latent.reading.audit import reference
from pymc_latent.reading.variables import count_states
from pymc_latent.terms.term import Declined

# The size and the lean of each point of the other variables. The later ones replace those that are of no use.
_POINTS = ((1, 0), (0.3, 0), (3, 0), (1, 0), (8, 1), (8, -1), (3, 0), (1, 0), *((0.5**k, 0) for k in range(1, 24, 2)))
_ENOUGH_POINTS, _POINTS_FOR_NOISE = 8, 2
_MOST_CATEGORIES = 64  # values of other categorical variables, that are tried one by one
_THOROUGH_EVERY = 8  # draws of a chain that are tested
_BRIEF = 2  # values of the variable, in a test that is not thorough
_LONG_MOVE = 3.0  # which changes a discrete variable too
_STRETCHES = (1.0, -30.0, 1000.0)  # multiples of the difference between two draws
_MOVES = (1.0, 4.0)  # away from a draw, on the unconstrained scale
_FAR, _NEAR = 1e6, 1e-6  # how far out an open end of the support is probed, and how near a closed one, relatively
_MOST_PROBES = 4  # single entries that are put outside the conditional's support, for each end and point
_NEGLIGIBLE = -15.0  # a log-density relative to a draw's, where a conditional may underflow

_ROUND_OFF = 1e-12  # relative
_SINGLE_PRECISION = 3e-7  # relative: PyMC folds some constants in float32
_SINGLE_PRECISION_SUMS = 3e-5  # and the user's own sums are no better than this, if the data are in float32
_SHIFTS = (1e-5, 1e-2)  # errors in the mean, in sds: one that is always allowed, and the most that float32 may excuse
# In the posterior, the user's own sums may cancel and lose digits, so there only an error that matters is refused.
_RELATIVE_AT_DRAWS, _SHIFT_AT_DRAWS = 1e-3, 0.02
_JITTERS, _NOISE_MARGIN = 3, 20  # repeats with other last digits, and the multiple of their effect that is allowed


class _Unusable(Exception):
    """Raised when a user's conditional cannot be compared with the model at a test point. The message says why."""


class Verification:
    """A numerical test that the distribution which a user gave to `Gibbs` is the variable's true full conditional.

    `block` holds the variable and the distribution, and `draw` is the routines that sample it. A failed test raises
    `Declined`.
    """

    def __init__(self, block: StatedBlock, draw: Sequence[Action]) -> None:
        self._block, self._draw, self._rng = block, draw, np.random.default_rng(0)
        self._structure, (self._variable,) = block.structure, block.variables
        self._scatter, self._draws_seen = Scatter(self._structure, self._variable, self._rng), 0
        structure, graph = self._structure, self._structure.graph
        used = graph.join([block.conditional.nodes, *map(structure.total_of, structure.entered_by(block.variables))])
        counts = {v: count_states(structure.translator, v.rv) for v in structure.variables if v is not self._variable}
        self._categories = [
            (v, category)
            for v, count in counts.items()
            if count and graph.descendants(v.leaves)[used.ids].any()
            for category in range(count)
        ]

    @np.errstate(all="ignore")
    def at_scattered_points(self) -> None:
        """Test the user's conditional at random points around the model's initial point. Raises `Declined` if wrong."""
        structure, rv, passed, reasons = self._structure, self._variable.rv, [], []
        everything = set(structure.reference.logps)
        for turn, (size, lean) in enumerate(_POINTS):
            # A constraint between the variable and another would keep that one from moving, so it is sometimes ignored.
            ignored = {rv, *structure.model.potentials} & {*structure.reference.entered_by([rv])}
            state = self._scatter.point(size, lean, everything - ignored if turn % 3 == 2 else everything)
            if reason := self._test(state, thorough=True):
                reasons.append(reason)
            else:
                passed.append(state)
            if len(passed) == _ENOUGH_POINTS:
                break
        if not passed:
            self._refuse_own_dependence(structure.typical)
            raise Declined(f"at every point that was tried, {reasons[0]}")
        if any(self._block.conditional.shares_noise(state, self._rng) for state in passed[:_POINTS_FOR_NOISE]):
            raise Declined(
                "the conditional uses one random number for several entries. Give the `.dist()` in it the `shape=` of "
                f"'{self._variable.name}'"
            )
        self._at_each_category(passed[0])

    @np.errstate(all="ignore")
    def at_draw(self, values: Floats) -> None:
        """Test the user's conditional at one posterior draw, `values`, of all the free variables.

        Raises `Declined` if it is wrong there. To save time, most calls try only a few values of the variable.
        """
        if not np.isfinite(values).all():
            return
        state = State(self._structure.graph)
        state[self._structure.leaves(self._structure.variables)] = values
        self._draws_seen += 1
        self._test(state, thorough=self._draws_seen % _THOROUGH_EVERY == 1)
        if self._draws_seen == 1:
            self._at_each_category(state)

    def _at_each_category(self, state: State) -> None:
        """Test the user's conditional with each categorical variable that it involves set to each category in turn.

        The other values come from `state`. Random test points alone would miss some categories.
        """
        sources = self._structure.reference.logps
        finite = self._scatter.finite(state, sources)
        for k in self._rng.permutation(len(self._categories))[:_MOST_CATEGORIES]:
            (variable, category), changed = self._categories[k], state.copy()
            changed[variable.leaves] = category
            if (self._scatter.finite(changed, sources) >= finite).all():
                self._test(changed, thorough=False)

    def _test(self, state: State, thorough: bool) -> str:
        """Compare the user's conditional with the model's density, given the other variables' values in `state`.

        Return "" if they agree, or the reason if they cannot be compared there. Raises `Declined` if they disagree.
        """
        at = partial(_Comparison, self._block, self._draw, self._scatter, self._rng, self._draws_seen > 0)
        try:
            (comparison := at(state)).run(thorough)
            if self._block.mentions_itself:  # it must be right whatever value it is computed from
                at(comparison.with_another_value()).run(thorough=False)
        except _Unusable as reason:
            return str(reason)
        except Declined:
            self._refuse_own_dependence(state)
            raise
        return ""

    def _refuse_own_dependence(self, state: State) -> None:
        """Raise `Declined` if the parameters of the user's conditional depend on the very variable that it draws.

        This is called after a test has failed, to give a more specific message.
        """
        if self._block.mentions_itself:
            self._block.hold(state := state.copy())
            before = state.evaluate(self._block.conditional.nodes)
            self._scatter.move(moved := state.copy(), self._variable, _LONG_MOVE)
            self._block.place(state, moved[self._variable.leaves].ravel())
            after = state.evaluate(self._block.conditional.nodes)
            if not np.allclose(before, after, rtol=_NEAR, atol=_ROUND_OFF, equal_nan=True):
                raise Declined(
                    f"the conditional depends on '{self._variable.name}' itself. It must be the joint distribution of "
                    "all its entries, given the other variables. To draw them one at a time, use `SingleSite` or "
                    "`SpikeAndSlab`, or declare each as a variable"
                ) from None


class _Comparison:
    """A comparison of a user's full conditional with the model's joint density, as functions of the variable drawn.

    The other variables are fixed at their values in `state`, which is a posterior draw if `is_draw`. Both log-densities
    are measured relative to a reference value, which is drawn from the user's conditional.
    """

    def __init__(
        self,
        block: StatedBlock,
        draw: Sequence[Action],
        scatter: Scatter,
        rng: np.random.Generator,
        is_draw: bool,
        state: State,
    ) -> None:
        self._is_draw = is_draw
        self._block, self._scatter, self._state, self._rng = block, scatter, state, rng
        self._structure, (self._variable,), self._conditional = block.structure, block.variables, block.conditional
        self._sources = self._structure.reference.entered_by([self._variable.rv])
        self._is_discrete = "float" not in self._variable.rv.dtype
        self._lower, self._upper = -np.inf, np.inf
        if not self._variable.centring:
            self._lower, self._upper = state.evaluate(bounds_of(self._structure, self._variable))
        block.hold(state)
        current, self._origin, self._second = state[block.leaves], self._drawn(draw), self._drawn(draw)
        self._log_density = self._conditional.log_density(state)
        self._stated = self._log_density(self._origin)
        if not np.isfinite(self._stated).all():
            raise _Unusable("the conditional has invalid parameters, such as probabilities that do not sum to one")
        self._joint = self._model(state, self._origin)
        if not np.isfinite(self._joint).all():
            others = (self._moved(current, size, lean) for size, lean in _POINTS[:_ENOUGH_POINTS])
            has_support = any(np.isfinite(self._model(state, x)).all() for x in chain([current], others))
            if has_support or not self._is_declared_possible(self._origin):
                self._require_possible(self._origin)
            raise _Unusable("the model's density is zero at a draw from the conditional")

    def _drawn(self, draw: Sequence[Action]) -> Floats:
        state = self._state.copy()
        arrays = {"memory": state.memory, "rng": new_stream(self._rng), "clock": np.zeros(CLOCK_SIZE, np.int64)}
        linker = Linker(arrays, private=True)
        for action in draw:
            try:
                state.evaluate(action.reads)
            except Declined:
                raise
            except Exception as error:
                raise _Unusable(f"the conditional raises {type(error).__name__}: {error}".splitlines()[0]) from None
            if any(linker.link(frame)() != OK for frame in action.frames):
                raise _Unusable("the conditional has a parameter that is NaN or outside its range")
        return state[self._block.leaves]

    def with_another_value(self) -> State:
        """Return a copy of the test point in which only the variable being drawn has a different value."""
        is_new = (self._origin != self._state[self._block.leaves]).any()
        return self._placed(self._state, self._origin if is_new else self._moved(self._origin, _LONG_MOVE))

    def run(self, thorough: bool) -> None:
        for x in islice(self._inner_values(), None if thorough else _BRIEF):
            self._compare(x)
        if thorough and (support := self._conditional.support(self._state, self._origin)):
            for x in self._values_at_ends(*support):
                self._compare(x, support_only=True)

    # The values of the variable.

    def _inner_values(self) -> Iterator[Floats]:
        """Yield values of the variable at which to compare the user's conditional with the model's log-density.

        They include a draw from the conditional and values far in its tails, or other categories if it is categorical.
        """
        origin, rng = self._origin, self._rng
        yield self._second
        if isinstance(self._conditional, CategoricalConditional):
            is_possible = np.isfinite(self._conditional.table(self._state))
            yield (
                np.argmax(is_possible * (1 + np.roll(np.eye(is_possible.shape[1]), 1, 1)[origin.astype(int)]), 1) * 1.0
            )
            yield np.argmax(is_possible * rng.random(is_possible.shape), axis=1) * 1.0
            for entry, category in rng.permutation(np.argwhere(~is_possible))[:_MOST_PROBES]:
                yield np.where(np.arange(origin.size) == entry, category, origin)
            return
        for stretch in _STRETCHES:
            x = self._second + stretch * (self._second - origin)
            is_inside = np.isfinite(self._log_density(x))
            if is_inside.size == x.size or is_inside.all():
                yield np.where(is_inside, x, origin) if is_inside.size == x.size else x
        if self._variable.bounded or self._variable.foreign or self._is_discrete:
            yield from (self._moved(origin, size) for size in _MOVES)

    def _moved(self, x: Floats, size: float, lean: int = 0) -> Floats:
        """Return a random perturbation of the variable's value x, within the support that the model declares."""
        self._scatter.move(state := self._placed(self._state, x), self._variable, size, lean)
        return state[self._variable.leaves].ravel()

    def _values_at_ends(self, lower: Floats | float, upper: Floats | float) -> Iterator[Floats]:
        """Yield values of the variable that test whether the user's conditional has the same support as the model.

        `lower` and `upper` are the limits of the conditional's support. Some values have all their entries just inside
        those limits, and others have one entry just outside.
        """
        origin, inner = self._origin, []
        for side, end in ((-1, np.asarray(lower)), (1, np.asarray(upper))):
            distance = abs(end - origin)
            gap = _NEAR * distance + _SINGLE_PRECISION * abs(end)
            near = end if self._is_discrete else end - side * np.minimum(gap, distance)
            x = np.where(np.isinf(end), origin + side * _FAR * (abs(origin) + abs(self._second - origin)), near)
            is_inside = np.isfinite(self._log_density(x))
            inner.append(np.where(is_inside, x, origin) if is_inside.size == x.size else x)
            yield inner[-1]
            outer = np.broadcast_to(end + side * (1.0 if self._is_discrete else gap), origin.shape)
            in_doubt = np.flatnonzero(np.isfinite(outer) & (self._lower < outer) & (outer < self._upper))
            for entry in self._rng.permutation(in_doubt)[:_MOST_PROBES]:
                yield np.where(np.arange(origin.size) == entry, outer, origin)
        if origin.size > 1:
            yield np.where(self._rng.random(origin.size) < 0.5, *inner)

    # The two densities.

    def _placed(self, state: State, x: Floats) -> State:
        self._block.place(state := state.copy(), x)
        return state

    def _model(self, state: State, x: Floats) -> Floats:
        """Return the terms of PyMC's joint log-density that the variable enters, with the variable at x."""
        if not self._is_declared_possible(x):
            return np.array([-np.inf])
        parts = reference(self._structure, self._placed(state, x), self._sources, jacobians=False)
        return np.concatenate([np.zeros(0), *parts.values()])

    def _is_declared_possible(self, x: Floats) -> bool:
        """Return whether x is within the variable's bounds and the range of its transform, such as a simplex."""
        if (transform := self._variable.transform) and not transform.periodic:
            state = self._placed(self._state, x)
            state[transform.free] = state.evaluate(transform.forward)
            if not np.allclose(state.evaluate(transform.backward).ravel(), x, rtol=0, atol=_NEAR * abs(x).max()):
                return False
        return not ((x < self._lower) | (x > self._upper)).any()

    def _compare(self, x: Floats, support_only: bool = False) -> None:
        if not np.isfinite(x).all():
            return
        x = x.astype(self._variable.rv.dtype).astype(float)
        stated, joint = self._log_density(x), self._model(self._state, x)
        if not np.isfinite(joint.sum()):
            if np.isfinite(stated.sum()):
                self._require_possible(x)
        elif not np.isfinite(stated.sum()):
            self._require_negligible(x, (joint - self._joint).sum())
        elif not support_only:
            self._require_same_change(x, joint, stated)

    def _require_possible(self, x: Floats) -> None:
        """Raise `Declined` for a value x that has positive density under the user's conditional but zero under PyMC.

        Nothing is raised if PyMC's density has merely underflowed.
        """
        if self._is_declared_possible(x) and self._scatter.finite(self._placed(self._state, x), self._sources).all():
            return
        outside = (x < self._lower) | (x > self._upper)
        raise Declined(
            f"the conditional allows {self._described(x, outside)}, where the model's density is zero, so their "
            "log-densities differ by infinity. Truncate the conditional as the model does"
        )

    def _require_negligible(self, x: Floats, change: float) -> None:
        """Raise `Declined` for a value x that has zero density under the user's conditional but not under the model.

        Nothing is raised if the zero may be an underflow and the model's density is negligible too. `change` is the
        model's log-density at x minus that at a draw from the conditional.
        """
        moved = x != self._origin
        chance = self._stated[moved].sum() if self._is_discrete and moved.size == self._stated.size else 0.0
        if not (self._conditional.underflows and change + chance < _NEGLIGIBLE):
            raise Declined(
                f"the conditional rules out {self._described(x, moved)}, which the model allows: from a draw to there, "
                f"the model's log-density changes by {change:.6g}, and the conditional's by -inf"
            )

    def _described(self, x: Floats, at_fault: Mask) -> str:
        if x.size == 1:
            return f"the value {x[0]:.6g}"
        if not at_fault.any():
            return f"the values {np.array2string(x, precision=4, threshold=6, max_line_width=1000)}"
        entry = int(np.argmax(at_fault))
        position = ", ".join(map(str, np.unravel_index(entry, self._variable.leaves.shape)))
        return f"{self._variable.name}[{position}] = {x[entry]:.6g}"

    def _require_same_change(self, x: Floats, joint: Floats, stated: Floats) -> None:
        of_model, of_conditional = joint - self._joint, stated - self._stated
        error = of_conditional.sum() - of_model.sum()
        size = sum(abs(part).sum() for part in (joint, self._joint, stated, self._stated))
        distance = 1 + np.sqrt(abs(of_conditional).sum())  # roughly, in sds
        if self._is_draw:
            relative, shift = _RELATIVE_AT_DRAWS, _SHIFT_AT_DRAWS * distance
        else:
            relative = _SINGLE_PRECISION_SUMS if self._block.has_float32_data else _SINGLE_PRECISION
            shift = np.clip(self._sensitivity(x, _SINGLE_PRECISION), *np.multiply(_SHIFTS, distance))
        tolerance = relative * abs(of_model).sum() + _ROUND_OFF * size + shift
        if abs(error) > tolerance and abs(error) > tolerance + self._noise(x, error, of_model.sum()):
            between = f"from {self._origin[0]:.6g} to {x[0]:.6g}" if x.size == 1 else "between two of its values"
            raise Declined(
                f"the conditional is not the model's. As '{self._variable.name}' moves {between}, the model's "
                f"log-density changes by {of_model.sum():.9g} and the conditional's by {of_conditional.sum():.9g}: "
                f"they differ by {abs(error):.3g}"
            )

    def _sensitivity(self, x: Floats, relative: float) -> float:
        """Estimate the rounding error in log q(x) - log q(x₀), where q is the user's conditional and x₀ a draw from it.

        It is the change in log q when x and x₀ are each perturbed by the relative error `relative`.
        """
        total = 0.0
        for value in () if self._is_discrete else (x, self._origin):
            signs, exact = self._rng.choice([-1, 1], (2, x.size)), self._log_density(value)
            changes = [abs(self._log_density(value * (1 + relative * sign)) - exact) for sign in signs]
            total += max(change[np.isfinite(change)].sum() for change in changes)
        return total

    def _noise(self, x: Floats, error: float, of_model: float) -> float:
        """Return how large a discrepancy between the user's conditional and the model could be due to rounding.

        `error` is the discrepancy in log-density found at x. It is recomputed after perturbing the other variables'
        last digits, which changes rounding error but not a true mistake. At a posterior draw, only rounding in the
        model's log-density difference `of_model` is excused, since rounding in the conditional biases the draws.
        """
        structure, changes = self._structure, [0.0]
        others = structure.leaves(v for v in structure.variables if v.continuous and v is not self._variable)
        for _ in range(_JITTERS):
            state = self._state.copy()
            state[others] *= 1 + _ROUND_OFF * self._rng.uniform(-1, 1, others.size)
            self._block.hold(state)
            change = (self._model(state, x) - self._model(state, self._origin)).sum() - of_model
            if not self._is_draw:
                log_density: LogDensity = self._conditional.log_density(state)
                change -= (log_density(x) - log_density(self._origin)).sum() - of_model - error
            changes.append(np.nan_to_num(abs(change), posinf=0.0))
        return _NOISE_MARGIN * max(changes) + self._sensitivity(x, _ROUND_OFF)
