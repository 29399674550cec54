"""Randomised testing of whether two expressions are equal for every value of the model's variables.

A rational function that is zero at a random point is almost surely zero everywhere (Schwartz 1980). That is not so for
a comparison, a table lookup or a sigmoid, each of which can be constant over a whole region. So here the result of
every non-algebraic operation is replaced by its own random number, and so is every input, continuous or discrete. An
equality that still holds does not rely on those values. One that needs a rule such as exp(a) exp(b) = exp(a + b) is
missed, and the model then only gets a slower sampler.

Values are compared up to round-off, in which a very large constant would hide a difference beside it, and a very small
one a difference that it multiplies. So those constants are replaced by random numbers too, whatever the data's units.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats, Graph
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.rank import is_round_off

_RANGE = (0.25, 0.75)  # of the random values: all are of similar size, and 1 - x is positive
_MODERATE = (1e-3, 1e3)  # the magnitudes of the constants that keep their values
_MIXERS = np.array([0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)  # of SplitMix64 (Steele, Lea and Flood 2014)
_RATIONAL: dict[int, Callable[[Floats, Floats], Floats]] = {
    ops.ADD: np.add,
    ops.SUB: np.subtract,
    ops.MUL: np.multiply,
    ops.DIV: np.divide,
    ops.VARIANCE: np.multiply,  # a unary node has its operand twice
    ops.RATIO: lambda x, y: np.where(y == 0, 0.0, x / y),
    ops.PIVOT: lambda left, variance: np.where(is_round_off(left, abs(variance)), 0.0, left),
}
_COMPUTED = (*_RATIONAL, ops.SQRT, ops.WHEN, ops.DOT, ops.VECTOR, ops.ROW)


def _moderated(constants: Floats) -> Floats:
    """Replace the very large and very small constants by random numbers, but keep zeros, infinities and signs.

    Extreme constants could hide a difference between two expressions in round-off. Each replacement is a hash of the
    constant's magnitude, so equal constants stay equal wherever they occur.
    """
    size, result = abs(constants), constants.astype(float)
    extreme = np.isfinite(size) & (size > 0) & ((size < _MODERATE[0]) | (size > _MODERATE[1]))
    bits = abs(result[extreme]).view(np.uint64)
    for mixer in _MIXERS:
        bits = (bits ^ (bits >> np.uint64(30))) * mixer
    result[extreme] = np.sign(result[extreme]) * np.interp(bits / 2.0**64, (0, 1), _RANGE)
    return result


class GenericPoint(State):
    """A random point at which to test whether two expressions are algebraically identical.

    Every input of the expression graph gets a random value, and so does the result of every non-algebraic operation,
    such as exp or a comparison. The argument `root`, 1 or -1, is the sign given to square roots. An identity must hold
    for both signs, or √(x²) would pass for x. `constants` maps the graph's constants to their values here.
    """

    def __init__(
        self, graph: Graph, root: float, rng: np.random.Generator, constants: Callable[[Floats], Floats]
    ) -> None:
        known, memory = graph.nodes.op[: len(graph)] == ops.CONST, rng.uniform(*_RANGE, len(graph))
        memory[known] = constants(graph.nodes.value[: len(graph)][known])
        super().__init__(graph, memory)
        self._root, self._rng, self._constants = root, rng, constants
        self._is_true = rng.uniform(*_RANGE, len(graph))  # replaces the 0 or 1 of each condition of a switch

    def moved(self, leaves: Expr, values: Any) -> "GenericPoint":
        """Return a copy of this random test point in which the expression-graph inputs `leaves` equal `values`.

        Evaluating an expression at both points tests whether it is invariant under that change. For such tests, the
        result of every non-algebraic operation, such as exp or a comparison, is replaced by a random number. In the
        copy, operations that depend on `leaves` get new random numbers, and all the others keep theirs.
        """
        other, same = GenericPoint(self.graph, self._root, self._rng, self._constants), ~self.graph.descendants(leaves)
        other.memory[same], other._is_true[same] = self.memory[same], self._is_true[same]
        other[leaves] = values
        return other

    def evaluate(self, expr: Expr) -> Floats:
        graph = self.graph
        given = ~np.isin(graph.nodes.op[: len(graph)], _COMPUTED)
        with np.errstate(all="ignore"):
            for nodes in graph.in_levels(graph.ancestors(expr, known=given)):
                if (op := nodes.op[0]) != ops.VECTOR:
                    self[nodes] = self._compute(op, nodes)
        return self[expr]

    def _compute(self, op: int, nodes: Expr) -> Floats:
        graph, memory = self.graph, self.memory
        if op == ops.DOT:
            left, right, owner = graph.operands(nodes.ids)
            return np.bincount(owner, memory[left] * memory[right], nodes.size).astype(float)
        if op == ops.ROW:
            values, heads = np.zeros(nodes.size), nodes.a.ids
            for head in np.unique(heads).tolist():
                own = heads == head
                rows = self._constants(graph.matrices[head][nodes.ids[own] - head - 1])
                values[own] = rows @ self[graph.vector(head)]
            return values
        if op == ops.WHEN:
            return self._is_true[nodes.a.ids] * self[nodes.b]
        if op == ops.SQRT:
            return self._root * np.sqrt(abs(self[nodes.a]))
        return _RATIONAL[op](self[nodes.a], self[nodes.b])


def generic_points(graph: Graph, true_constants: bool = False) -> list[GenericPoint]:
    """Return two random points at which to test numerically whether symbolic expressions are identical.

    Square roots are taken as positive at one point and as negative at the other, so that √(x²) does not pass for x. The
    points cannot evaluate expressions that are added to `graph` later. With `true_constants` no constant is replaced:
    such points can compute a number that an identity implies, but cannot prove the identity.
    """
    rng = np.random.default_rng(0)
    return [GenericPoint(graph, root, rng, np.asarray if true_constants else _moderated) for root in (1.0, -1.0)]
