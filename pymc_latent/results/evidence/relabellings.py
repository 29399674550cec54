"""The ways in which relabelling regimes, or changing the sign of a factor, can act on a model's parameters.

Each is a matrix on the unconstrained coordinates that is its own inverse, and so keeps volume. They are only
candidates: `symmetries.py` tries them on the density.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
import pymc as pm
from pymc.logprob.transforms import SimplexTransform

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import count_states
from pymc_latent.results.evidence.coordinates import Part
from pymc_latent.terms.term import Variable

_MOST_LABELS = 12  # entries along an axis that may run over regimes, components or factors


@dataclass(frozen=True, eq=False)
class Change:
    """A matrix, and the variables whose coordinates it changes."""

    matrix: Floats
    parts: frozenset[Part]

    def then(self, other: "Change") -> "Change":
        return Change(other.matrix @ self.matrix, self.parts | other.parts)


@dataclass(frozen=True)
class Search:
    """A relabelling in part: a `start`, which some of the `others` may complete."""

    start: Change
    others: Sequence[Change]


class Relabellings:
    """For the parameters `parts`, which remain once the variables `latent` are integrated out."""

    def __init__(self, structure: Structure, parts: Sequence[Part], latent: Sequence[Variable]) -> None:
        self._structure, self._latent = structure, latent
        self._parts = [part for part in parts if part.positions.size]
        self._size = sum(part.positions.size for part in parts)
        self._signed = [part for part in self._parts if _is_signed(part)]
        lengths = {part.variable.leaves.shape[axis] for part in self._parts for axis in _label_axes(part)}
        self._counts = sorted(count for count in lengths | {2} if 2 <= count <= _MOST_LABELS)

    def searches(self) -> Iterator[Search]:
        negations = [self._on_part(part, np.negative) for part in self._signed]
        for count in self._counts:
            for pair in combinations(range(count), 2):
                yield from self._exchanging_labels(count, pair, negations)
        flips = [self._flips(count, label) for count in self._counts for label in range(count)]
        for changes in flips:
            yield from _searches(changes, negations)
        for loadings in self._loadings():
            yield Search(self._negating(loadings), [*negations, *(c for changes in flips for c in changes)])
        for position in (position for part in self._signed for position in part.positions.ravel()):
            yield Search(self._negating(np.arange(self._size) == position), [])

    def _exchanging_labels(self, count: int, pair: tuple[int, ...], negations: list[Change]) -> Iterator[Search]:
        """Two of `count` labels trade places, along the axes of variables or between separate variables."""
        order = np.arange(count)
        order[list(pair)] = pair[::-1]
        swaps = self._along_axes(self._parts, count, lambda values, axis: values.take(order, axis))
        # With two labels, a probability may become its complement, and a difference between the two its negative.
        of_two = [*negations, *self._shifts()] if count == 2 else []
        exchanges = []
        for first, second in combinations(self._parts, 2):
            if first.positions.shape == second.positions.shape and _family(first) is _family(second):
                exchanges.append(exchange := self._exchanging(first, second))
                for kind in (swaps, negations if count == 2 else []):
                    own = [[change for change in kind if change.parts == {part}] for part in (first, second)]
                    exchanges += [exchange.then(one).then(other) for one, other in zip(*own, strict=False)]
        others = [*exchanges, *of_two]
        yield from _searches(swaps, others)
        if count == 2 or self._has_states(count):
            yield from (Search(start, [*swaps, *others]) for start in others)

    def _flips(self, count: int, label: int) -> list[Change]:
        """The entries of one of `count` labels change sign."""

        def flip(values: Floats, axis: int) -> Floats:
            return np.moveaxis(np.moveaxis(values, axis, -1) * np.where(np.arange(count) == label, -1, 1), -1, axis)

        return self._along_axes(self._signed, count, flip)

    def _along_axes(self, parts: list[Part], count: int, act: Callable[[Floats, int], Floats]) -> list[Change]:
        """For each variable, the action along each set of its axes of length `count`, the fullest last."""
        changes = []
        for part in parts:
            axes = [axis for axis in _label_axes(part) if part.variable.leaves.shape[axis] == count]
            single = [self._on_part(part, lambda values, axis=axis: act(values, axis)) for axis in axes]  # type: ignore[misc]
            changes += [_joined(some) for k in range(len(axes)) for some in combinations(single, k + 1)]
        return changes

    def _on_part(self, part: Part, act: Callable[[Floats], Floats]) -> Change:
        """The matrix of a linear function of one variable's coordinates. A simplex's are first completed."""
        matrix, at = np.eye(self._size), part.positions.ravel()
        for position, unit in zip(at, np.eye(at.size).reshape(-1, *part.positions.shape), strict=True):
            if isinstance(part.transform, SimplexTransform):  # centred logarithms, less the last
                matrix[at, position] = act(np.concatenate([unit, -unit.sum(-1, keepdims=True)], -1))[..., :-1].ravel()
            else:
                matrix[at, position] = np.ravel(act(unit))
        return Change(matrix, frozenset([part]))

    def _exchanging(self, first: Part, second: Part) -> Change:
        order = np.arange(self._size)
        order[first.positions], order[second.positions] = second.positions, first.positions
        return Change(np.eye(self._size)[order], frozenset([first, second]))

    def _negating(self, chosen: Mask) -> Change:
        parts = frozenset(part for part in self._parts if chosen[part.positions].any())
        return Change(np.diag(np.where(chosen, -1.0, 1.0)), parts)

    def _shifts(self) -> Iterator[Change]:
        """a + b s becomes (a + b) - b s, where s is 0 or 1."""
        real = [part for part in self._parts if part.transform is None] if self._has_states(2) else []
        pieces = [(part, part.positions) for part in real]
        pieces += [(part, row) for part in real if part.positions.shape[:1] == (2,) for row in part.positions]
        for (first, base), (second, difference) in permutations(pieces, 2):
            if base.shape == difference.shape:
                matrix = np.eye(self._size)
                matrix[base, difference], matrix[difference, difference] = 1, -1
                yield Change(matrix, frozenset([first, second]))

    def _has_states(self, count: int) -> bool:
        """Whether the model has a discrete variable with this many values, or a mixture."""
        structure = self._structure
        if any(isinstance(rv.owner.op, pm.Mixture.rv_type) for rv in structure.model.basic_RVs):
            return True
        return any(count_states(structure.translator, variable.rv) == count for variable in self._latent)

    def _loadings(self) -> Iterator[Mask]:
        """For each latent series, the coordinates that multiply it in the means of the observations."""
        structure, graph = self._structure, self._structure.graph
        observations = [term for term in structure.terms if term.source in structure.model.observed_RVs]
        means = [term.rows.residual for term in observations if term.rows is not None]
        means += [term.link.predictor for term in observations if term.link]
        nodes = Expr(graph, graph.ancestors(graph.join(means)))
        products, (left, right, _) = nodes[nodes.op == ops.MUL], graph.operands(nodes.ids[nodes.op == ops.DOT])
        one, other = np.r_[products.a.ids, left], np.r_[products.b.ids, right]
        for series in (series for variable in self._latent if self._signed for series in _series(variable)):
            moving = graph.descendants(Expr(graph, series))
            factors = graph.ancestors(Expr(graph, np.r_[one[moving[other]], other[moving[one]]]))
            chosen = np.zeros(self._size, bool)
            for part in self._signed:
                chosen[part.positions] = np.isin(part.variable.leaves.ids, factors)
            if chosen.any():
                yield chosen


def _searches(along_axes: list[Change], others: list[Change]) -> Iterator[Search]:
    """Start from each change alone, and from it with every other variable changed along all its axes."""
    fullest = {change.parts: change for change in along_axes}
    for start in along_axes:
        yield Search(start, [*along_axes, *others])
        if rest := [change for parts, change in fullest.items() if parts != start.parts]:
            yield Search(Change(_joined([start, *rest]).matrix, start.parts), [*along_axes, *others])


def _joined(changes: Sequence[Change]) -> Change:
    return changes[0].then(_joined(changes[1:])) if changes[1:] else changes[0]


def _family(part: Part) -> type:
    return type(part.variable.rv.owner.op)


def _is_signed(part: Part) -> bool:
    """Whether negating its coordinates reflects it about the middle of its support."""
    variable = part.variable
    return not variable.foreign and bool((np.isinf(variable.lower.value) == np.isinf(variable.upper.value)).all())


def _label_axes(part: Part) -> range:
    """The axes of a variable along which its coordinates can be permuted with it."""
    rv = part.variable.rv
    if not part.variable.foreign or isinstance(part.transform, SimplexTransform):
        return range(rv.ndim)
    return range(rv.ndim - max(rv.owner.op.ndim_supp, 1))


def _series(variable: Variable) -> Iterator[Ids]:
    """The leaves of a latent variable, and those at each position of its short axes."""
    ids = variable.leaves.ids
    yield ids
    for axis, length in enumerate(ids.shape):
        if 1 < length <= _MOST_LABELS:
            yield from np.moveaxis(ids, axis, 0)
