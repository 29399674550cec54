"""Candidate symmetries of a posterior: permuting the labels of regimes, or changing the sign of a factor.

Each is a matrix acting on the unconstrained parameters. It is its own inverse, and so preserves volume. `symmetries.py`
tests the candidates against the density.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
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

_MOST_LABELS = 12  # the longest axis that may index regimes, mixture components or factors


@dataclass(frozen=True, eq=False)
class Change:
    """A candidate label-switching symmetry of the posterior, as a linear map of the unconstrained parameters.

    `matrix` acts on the vector of those parameters, and `parts` is the set of the model's variables that it changes.
    """

    matrix: Floats
    parts: frozenset[Part]

    def then(self, other: "Change") -> "Change":
        """Return the map that applies this one and then `other`."""
        return Change(other.matrix @ self.matrix, self.parts | other.parts)


@dataclass(frozen=True)
class Search:
    """The candidate maps for one search for a symmetry of the posterior, such as a swap of two regimes.

    Bridge sampling uses such symmetries to account for modes that the chains did not visit. `start` is a linear map
    that relabels some of the parameters, such as the regimes' means. `others` holds maps that may be composed with it,
    to relabel the remaining parameters to match.
    """

    start: Change
    others: Sequence[Change]


class Relabellings:
    """A generator of candidate label-switching and sign-switching maps for a model's parameters.

    `parts` holds the parameters' unconstrained coordinates, and `latent` the variables that were integrated out.
    """

    def __init__(self, structure: Structure, parts: Sequence[Part], latent: Sequence[Variable]) -> None:
        self._structure, self._latent = structure, latent
        self._parts = [part for part in parts if part.positions.size]
        self._size = sum(part.positions.size for part in parts)
        self._signed = [part for part in self._parts if _is_signed(part)]
        lengths = {part.variable.leaves.shape[axis] for part in self._parts for axis in _label_axes(part)}
        self._counts = sorted(count for count in lengths | {2} if 2 <= count <= _MOST_LABELS)

    def searches(self) -> Iterator[Search]:
        """Yield candidate symmetries of the posterior: swaps of two regimes' labels first, then changes of sign.

        The marginal likelihood must count the modes that such symmetries create. Each candidate is a linear map of some
        parameters, with further maps that may have to be composed with it to leave the density unchanged.
        """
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
        """Yield candidate transformations of the parameters that swap the labels of two regimes.

        The model is supposed to have `count` regimes, and `pair` holds the two to swap. The caller tests the
        candidates, to find label-switching symmetries of the posterior. Each candidate is a `Search`: one linear map
        that relabels some parameters, and a list of further maps to try composing with it, to relabel the rest. The
        regimes' parameters may be entries along an axis of length `count`, or separate variables with the same shape
        and prior family.

        `negations` holds maps that each negate one variable on its unconstrained scale. With only two regimes, a swap
        may need these to turn a probability p into 1 - p, or to reverse the sign of a difference between the regimes.
        """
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
        """Return linear maps of the parameters that might flip the sign of a latent factor and its loadings.

        They are candidates in the search for symmetries of the posterior. The factor is number `label` out of `count`
        factors. Any axis of length `count` may index the factors, so each map takes one variable and negates its
        entries at index `label` along one or more axes of that length.
        """

        def flip(values: Floats, axis: int) -> Floats:
            return np.moveaxis(np.moveaxis(values, axis, -1) * np.where(np.arange(count) == label, -1, 1), -1, axis)

        return self._along_axes(self._signed, count, flip)

    def _along_axes(self, parts: list[Part], count: int, act: Callable[[Floats, int], Floats]) -> list[Change]:
        """Return candidate label-switching maps, each of which permutes or negates the entries of one variable.

        `count` is the number of regimes or factors, and `parts` lists the variables to relabel. `act(values, axis)`
        permutes or negates an array's entries along one axis. Any axis of length `count` might index the regimes or
        factors, so each variable gets one linear map for every non-empty subset of its axes of that length. A
        variable's last map applies `act` along every axis of that length.
        """
        changes = []
        for part in parts:
            axes = [axis for axis in _label_axes(part) if part.variable.leaves.shape[axis] == count]
            single = [self._on_part(part, lambda values, axis=axis: act(values, axis)) for axis in axes]  # type: ignore[misc]
            changes += [reduce(Change.then, some) for k in range(len(axes)) for some in combinations(single, k + 1)]
        return changes

    def _on_part(self, part: Part, act: Callable[[Floats], Floats]) -> Change:
        """Express a relabelling of one variable as a matrix that acts on the vector of all unconstrained parameters.

        `part` locates the variable in that vector, and `act` is the linear function that relabels it, as by swapping
        two regimes. The matrix leaves the other variables unchanged, and is returned as a `Change`.

        A simplex of k probabilities has as its coordinates only the first k - 1 centred log-probabilities, so the last
        is restored before `act` is applied.
        """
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
        """Yield candidate label swaps for two regimes that are parametrised by a baseline and a difference.

        If a regime's value is a + b s, with s equal to 0 or 1, the map (a, b) → (a + b, -b) swaps the regimes. It is
        proposed for each pair of unconstrained parameters of the same shape.
        """
        real = [part for part in self._parts if part.transform is None] if self._has_states(2) else []
        pieces = [(part, part.positions) for part in real]
        pieces += [(part, row) for part in real if part.positions.shape[:1] == (2,) for row in part.positions]
        for (first, base), (second, difference) in permutations(pieces, 2):
            if base.shape == difference.shape:
                matrix = np.eye(self._size)
                matrix[base, difference], matrix[difference, difference] = 1, -1
                yield Change(matrix, frozenset([first, second]))

    def _has_states(self, count: int) -> bool:
        """Return whether the model has a mixture distribution, or a latent discrete variable with `count` values."""
        structure = self._structure
        if any(isinstance(rv.owner.op, pm.Mixture.rv_type) for rv in structure.model.basic_RVs):
            return True
        return any(count_states(structure.translator, variable.rv) == count for variable in self._latent)

    def _loadings(self) -> Iterator[Mask]:
        """Yield, for each latent factor, a mask of the unconstrained parameters that are its loadings.

        A loading is a parameter that multiplies the factor in the mean or linear predictor of an observation. Negating
        a factor's loadings together is a candidate symmetry of the posterior.
        """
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
    """Yield the starting points of greedy searches for label-switching symmetries of the posterior.

    Each entry of `along_axes` is a linear map that relabels one variable, and gives up to two searches. One starts from
    that map alone, and the other also relabels all the other variables at the same time. Either search may go on to
    compose its starting map with more maps, taken from `along_axes` and from the further candidates `others`.
    """
    fullest = {change.parts: change for change in along_axes}
    for start in along_axes:
        yield Search(start, [*along_axes, *others])
        if rest := [change for parts, change in fullest.items() if parts != start.parts]:
            yield Search(Change(reduce(Change.then, [start, *rest]).matrix, start.parts), [*along_axes, *others])


def _family(part: Part) -> type:
    return type(part.variable.rv.owner.op)


def _is_signed(part: Part) -> bool:
    """Return whether negating a variable's unconstrained coordinates reflects it about the centre of its support."""
    variable = part.variable
    return not variable.foreign and bool((np.isinf(variable.lower.value) == np.isinf(variable.upper.value)).all())


def _label_axes(part: Part) -> range:
    """Return the axes of a variable along which regime labels can be swapped in unconstrained coordinates.

    These are all its axes if it is transformed entry by entry or is a simplex. For any other multivariate transform,
    such as that of a covariance matrix, they are only the batch axes.
    """
    rv = part.variable.rv
    if not part.variable.foreign or isinstance(part.transform, SimplexTransform):
        return range(rv.ndim)
    return range(rv.ndim - max(rv.owner.op.ndim_supp, 1))


def _series(variable: Variable) -> Iterator[Ids]:
    """Yield the slices of a latent variable that might each be one factor of a factor model.

    A factor's sign may be unidentified, so these slices are candidates in the search for sign symmetries of the
    posterior. The whole variable comes first, and then each slice along every axis that is short enough to index
    factors. A slice is given as an array of the ids of its entries in the expression graph.
    """
    ids = variable.leaves.ids
    yield ids
    for axis, length in enumerate(ids.shape):
        if 1 < length <= _MOST_LABELS:
            yield from np.moveaxis(ids, axis, 0)
