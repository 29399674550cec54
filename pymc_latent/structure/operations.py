"""PyTensor's operations, written in the scalar graph. A rule returns None where it does not apply."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from pymc_latent.kernels import tape
from pymc_latent.kernels.solve import Solve
from pymc_latent.structure.algebra import ldl
from pymc_latent.structure.graph import Expr, Graph
from pymc_latent.structure.perform import in_double, perform

_LARGEST_LOOKUP = 64  # a table with more rows, indexed by a variable, is looked up in Python
_LARGEST_CUMSUM = 300  # a cumulative sum has a number of terms that grows with the square of this
LARGEST_MATRIX = 100  # a factorisation has a number of nodes that grows with the cube of this


def logical_not(x: Expr) -> Expr:
    return x.apply(tape.EQ, 0.0)


def where(condition: Expr, yes: Any, no: Any) -> Expr:
    return condition.apply(tape.WHEN, yes) + logical_not(condition).apply(tape.WHEN, no)


def maximum(x: Expr, y: Any) -> Expr:
    return x.apply(tape.MAX, y)


def minimum(x: Expr, y: Expr) -> Expr:
    return -maximum(-x, -y)


def _power(x: Expr, y: Expr) -> Expr:
    exponents = np.unique(y.value)
    simple = {1: lambda: x, 2: lambda: x * x, 3: lambda: x * x * x, 0.5: x.sqrt}
    if y.known.all() and exponents.size == 1 and (rule := simple.get(abs(exponents[0]))):
        return (rule() if exponents[0] > 0 else 1 / rule()).broadcast(np.broadcast_shapes(x.shape, y.shape))
    return x.apply(tape.POW, y)


def _divide(x: Expr, y: Expr) -> Expr:
    exact = y.known.all() and (np.abs(np.frexp(y.value)[0]) == 0.5).all()
    return x * (1 / y.value) if exact else x / y


def _floor_divide(x: Expr, y: Expr) -> Expr:
    return (x / y).apply(tape.FLOOR)


def _unary(op: int) -> Callable[[Expr], Expr]:
    return lambda x: x.apply(op)


_SAME_NAME = "Exp Log Sqrt Abs Sign Log1p Expm1 Sigmoid Softplus Tanh Sin Cos ArcTan Floor GammaLn Erf Erfc Erfcx"
_ELEMENTWISE: dict[str, Callable[..., Expr]] = {
    **{name: _unary(getattr(tape, name.upper())) for name in _SAME_NAME.split()},
    "Add": lambda *xs: reduce(operator.add, xs),
    "Mul": lambda *xs: reduce(operator.mul, xs),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "TrueDiv": _divide,
    "IntDiv": _floor_divide,
    "Mod": lambda x, y: x - y * _floor_divide(x, y),
    "Reciprocal": lambda x: 1 / x,
    "Pow": _power,
    "Sqr": lambda x: x * x,
    "Identity": lambda x: x,
    "Second": lambda x, y: y.broadcast(np.broadcast_shapes(x.shape, y.shape)),
    "Ceil": lambda x: -(-x).apply(tape.FLOOR),
    "Log2": lambda x: x.log() / math.log(2),
    "Log10": lambda x: x.log() / math.log(10),
    "Log1mexp": lambda x: (-x.apply(tape.EXPM1)).log(),
    "Tan": lambda x: x.apply(tape.SIN) / x.apply(tape.COS),
    "Cosh": lambda x: (x.exp() + (-x).exp()) * 0.5,
    "Sinh": lambda x: (x.apply(tape.EXPM1) - (-x).apply(tape.EXPM1)) * 0.5,
    "ArcTanh": lambda x: (x.apply(tape.LOG1P) - (-x).apply(tape.LOG1P)) * 0.5,
    "Maximum": maximum,
    "Minimum": minimum,
    "Clip": lambda x, low, high: minimum(maximum(x, low), high),
    "LT": lambda x, y: x.apply(tape.LT, y),
    "GT": lambda x, y: y.apply(tape.LT, x),
    "LE": lambda x, y: x.apply(tape.LE, y),
    "GE": lambda x, y: y.apply(tape.LE, x),
    "EQ": lambda x, y: x.apply(tape.EQ, y),
    "NEQ": lambda x, y: logical_not(x.apply(tape.EQ, y)),
    "IsNan": lambda x: logical_not(x.apply(tape.EQ, x)),
    "IsInf": lambda x: x.apply(tape.ABS).apply(tape.EQ, np.inf),
    "Switch": where,
}
_LOGICAL: dict[str, Callable[..., Expr]] = {"AND": operator.mul, "OR": maximum, "Invert": logical_not}


def _cast(x: Expr, source: str, target: str) -> Expr:
    if target == "bool" and source != "bool":
        return logical_not(logical_not(x))
    if "int" in target and "float" in source:
        return x.apply(tape.SIGN) * x.apply(tape.ABS).apply(tape.FLOOR)
    return x


def _scalar_rule(node: Any) -> Callable[..., Expr] | None:
    name = type(getattr(node.op, "scalar_op", node.op)).__name__
    if name == "Cast":
        return lambda x: _cast(x, node.inputs[0].type.dtype, node.outputs[0].type.dtype)
    if node.outputs[0].type.dtype == "bool" and name in (*_LOGICAL, "Add"):
        return _LOGICAL.get(name, lambda *xs: reduce(maximum, xs))
    return _ELEMENTWISE.get(name.removeprefix("Scalar"))


def _elementwise(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    rule = _scalar_rule(node)
    return None if rule is None else [rule(*map(graph, inputs))]


def fold(rule: Callable[..., Expr], x: Expr) -> Expr:
    """Reduce the last axis with a binary rule, by halves."""
    while (n := x.shape[-1]) > 1:
        paired = rule(x[..., : n // 2], x[..., n // 2 : n // 2 * 2])
        x = Expr(x.graph, np.concatenate([paired.ids, x.ids[..., n // 2 * 2 :]], axis=-1))
    return x[..., 0]


def _reduce(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    ids = inputs[0].ids
    axes = tuple(range(ids.ndim)) if node.op.axis is None else node.op.axis
    ids = np.moveaxis(ids, axes, range(-len(axes), 0))
    kept = ids.shape[: ids.ndim - len(axes)]
    x = Expr(graph, ids.reshape(*kept, math.prod(ids.shape[len(kept) :])))
    if type(node.op.scalar_op).__name__ == "Add":
        size = math.prod(kept)
        return [x.ravel().sum_by(np.repeat(np.arange(size), x.shape[-1]), size).reshape(kept)]
    rule = _scalar_rule(node)
    return None if rule is None or not x.shape[-1] else [fold(rule, x)]


def _rearrange(graph: Graph, node: Any, inputs: list[Any], data: list[int]) -> list[Expr] | None:
    """An operation that only moves the entries of its `data` inputs is run on their node numbers."""
    if any(isinstance(value, Expr) for k, value in enumerate(inputs) if k not in data):
        return None
    numbers = [graph(v).ids.astype(np.float64) if k in data else v for k, v in enumerate(inputs)]
    return [Expr(graph, out) for out in perform(in_double(node, data), numbers)]


def _index(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    if not any(isinstance(value, Expr) for value in inputs[1:]):
        return _rearrange(graph, node, inputs, [0])
    table, index = graph(inputs[0]), inputs[-1]
    if len(inputs) != 2 or node.inputs[1].type.dtype == "bool" or table.shape[0] > _LARGEST_LOOKUP:
        return None
    probe = (np.arange(index.size).reshape(index.shape) + 1) % min(table.shape)
    positions = np.arange(table.size, dtype=np.float64).reshape(table.shape)
    if not np.array_equal(perform(in_double(node, [0]), [positions, probe])[0], positions[probe]):
        return None  # it is not a lookup on the first axis
    index = (index + index.apply(tape.LT, 0.0) * table.shape[0])[(..., *[None] * (len(table.shape) - 1))]
    return [reduce(operator.add, (index.apply(tape.EQ, k).apply(tape.WHEN, table[k]) for k in range(table.shape[0])))]


def _assign(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    if node.op.set_instead_of_inc:
        return _rearrange(graph, node, inputs, [0, 1])
    base, change = graph(inputs[0]), graph(inputs[1])
    empty, ones = np.zeros(base.shape), np.ones(change.shape)
    counts = _rearrange(graph, node, [empty, ones, *inputs[2:]], [0, 1])
    placed = _rearrange(graph, node, [empty, change, *inputs[2:]], [0, 1])
    return None if counts is None or placed is None or (counts[0].ids > 1).any() else [base + placed[0]]


def _dot(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr]:
    x, y = map(graph, inputs)
    product = (x[None] if len(x.shape) == 1 else x) @ (y[:, None] if len(y.shape) == 1 else y)
    return [product.reshape(x.shape[:-1] + y.shape[1:])]


def _cumsum(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    axis = node.op.axis or 0
    ids = np.moveaxis(inputs[0].ids.ravel() if node.op.axis is None else inputs[0].ids, axis, -1)
    if node.op.mode != "add" or ids.shape[-1] > _LARGEST_CUMSUM:
        return None
    sums = graph(np.tri(ids.shape[-1])) @ Expr(graph, ids[..., None])
    return [Expr(graph, np.moveaxis(sums.ids[..., 0], -1, axis))]


def _check(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr]:
    """A failed check gives -inf in a log-density and NaN elsewhere: the point is rejected either way."""
    valid = reduce(operator.mul, map(graph, inputs[1:]))
    failure = -np.inf if type(node.op).__name__ == "CheckParameterValue" else np.nan
    return [inputs[0] + logical_not(valid).apply(tape.WHEN, failure)]


def _softmax(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    x = inputs[0]
    if len(x.shape) > 1 and node.op.axis not in (-1, len(x.shape) - 1, (-1,), (len(x.shape) - 1,)):
        return None
    weights = (x - fold(maximum, x)[..., None]).exp()
    return [weights / fold(operator.add, weights)[..., None]]


def _cholesky(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    if inputs[0].shape[-1] > LARGEST_MATRIX:
        return None
    lower, pivots = ldl(inputs[0] if node.op.lower else inputs[0].transposed)
    root = lower * pivots.sqrt()[..., None, :]
    return [root if node.op.lower else root.transposed]


def _solve(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    matrix, name = graph(inputs[0]), type(node.op).__name__
    n = matrix.shape[-1]
    other = graph(np.eye(n) if name == "MatrixInverse" else inputs[1])
    if name == "SolveTriangular":
        matrix = Expr(graph, np.tril(matrix.ids) if node.op.lower else np.triu(matrix.ids))
        if node.op.unit_diagonal:
            np.fill_diagonal(matrix.ids, tape.ONE)
    elif name == "Solve" and node.op.assume_a not in ("gen", "general"):
        return None
    frame = Solve(n=n, inputs=np.zeros(n * n + other.size), outputs=np.zeros(other.size))
    return [graph.call(frame, graph.join([matrix, other]), other.size).reshape(other.shape)]


def _moves(*data: int) -> Callable[[Graph, Any, list[Any]], list[Expr] | None]:
    return lambda graph, node, inputs: _rearrange(graph, node, inputs, list(data))


def _joins(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    return _rearrange(graph, node, inputs, [k for k, v in enumerate(node.inputs) if v.type.ndim > 0])


_BY_GROUP: dict[str, Callable[[Graph, Any, list[Any]], list[Expr] | None]] = {
    "Elemwise ScalarOp": _elementwise,
    "CAReduce": _reduce,
    "DimShuffle Reshape Alloc ExtractDiag Split Repeat": _moves(0),
    "FillDiagonal": _moves(0, 1),
    "Join BlockDiagonal": _joins,
    "MakeVector": lambda graph, node, inputs: [graph.join(map(graph, inputs))],
    "ViewOp DeepCopyOp SpecifyShape ScalarFromTensor TensorFromScalar": lambda graph, node, inputs: inputs[:1],
    "Subtensor AdvancedSubtensor AdvancedSubtensor1": _index,
    "IncSubtensor AdvancedIncSubtensor AdvancedIncSubtensor1": _assign,
    "Dot": _dot,
    "CumOp": _cumsum,
    "CheckAndRaise": _check,
    "Softmax": _softmax,
    "Cholesky": _cholesky,
    "Solve SolveTriangular MatrixInverse": _solve,
}
# Classes are matched by name, since the modules that hold them differ between versions of PyTensor.
_RULES = {name: rule for names, rule in _BY_GROUP.items() for name in names.split()}


def translate_operation(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    """The outputs of a node with at least one input that varies, if there is a rule for it."""
    for cls in type(node.op).__mro__:
        if cls.__name__ in _RULES and cls.__module__.startswith("pytensor."):
            return _RULES[cls.__name__](graph, node, inputs)
    return None
