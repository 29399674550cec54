"""Rules that rewrite PyTensor's array operations as the scalar arithmetic that the samplers compile.

The tables of rules are an allow-list, keyed by the exact class of an operation, since a subclass may compute something
else. A rule returns None where it does not apply.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor import gradient
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.raise_op import Assert, CheckAndRaise
from pytensor.sparse import math as sparse_math
from pytensor.tensor import basic, elemwise, extra_ops, special
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_latent import _compat, limits
from pymc_latent.graph import matrices, stable
from pymc_latent.graph.algebra import ldl
from pymc_latent.graph.errors import OverLimit
from pymc_latent.graph.expression import Expr, Floats, Graph
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.perform import is_real, perform, retyped
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.bessel import LogScaledBessel
from pymc_latent.kernels.expression.lookup import LookUp
from pymc_latent.kernels.linalg.solve import Solve

_LONGEST_PRODUCT = 8  # more factors than this, none negative, are multiplied in logs
_SYMMETRIC = ("sym", "symmetric", "pos", "positive definite")  # what a solver may be told of its matrix

Rule = Callable[[Graph, Any, list[Any]], list[Expr] | None]


def _require(limit: limits.Limit, count: int) -> None:
    if not limit.allows(count):
        raise OverLimit(limit)


def logical_not(x: Expr) -> Expr:
    return x.apply(ops.EQ, 0.0)


def where(condition: Expr, yes: Any, no: Any) -> Expr:
    return condition.apply(ops.WHEN, yes) + logical_not(condition).apply(ops.WHEN, no)


def picked(table: Expr, index: Expr) -> Expr:
    """Return an expression for table[..., index], where `index` is symbolic, such as a discrete variable.

    The look-up is written as the sum over k of table[..., k] times the indicator that `index` equals k.
    """
    return reduce(operator.add, (index.apply(ops.EQ, k).apply(ops.WHEN, table[..., k]) for k in range(table.shape[-1])))


def maximum(x: Expr, y: Any) -> Expr:
    return x.apply(ops.MAX, y)


def minimum(x: Expr, y: Expr) -> Expr:
    return -maximum(-x, -y)


def _power(x: Expr, y: Expr) -> Expr:
    exponents = np.unique(y.value)
    simple = {1: lambda: x, 2: lambda: x * x, 3: lambda: x * x * x, 0.5: lambda: stable.sqrt(x)}
    if y.known.all() and exponents.size == 1 and (rule := simple.get(abs(exponents[0]))):
        return (rule() if exponents[0] > 0 else 1 / rule()).broadcast(np.broadcast_shapes(x.shape, y.shape))
    return stable.power(x, y)


def _floor_divide(x: Expr, y: Expr) -> Expr:
    return (x / y).apply(ops.FLOOR)


def _clip(x: Expr, low: Expr, high: Expr) -> Expr:
    """Clip x to [low, high]. As in PyTensor, the lower limit is tested first, so it wins if the limits cross."""
    if (low.value <= high.value).all() and low.known.all() and high.known.all():
        return minimum(maximum(x, low), high)
    return where(x.apply(ops.LT, low), low, where(high.apply(ops.LT, x), high, x))


def _arctanh(x: Expr) -> Expr:
    plain = (x.apply(ops.LOG1P) - (-x).apply(ops.LOG1P)) * 0.5
    return Expr(x.graph, np.where(x.op == ops.TANH, x.a.ids, plain.ids))


def _log_scaled_bessel(orders: Floats, x: Expr) -> Expr:
    """Return log(exp(-x) I_v(x)) for vectors of constant orders v ≥ 0 and of x ≥ 0."""

    def pullback(x: Expr, results: Expr, adjoints: Expr) -> Expr:
        """Return the adjoint of x, from the recurrence I_v' = I_(v+1) + v I_v / x."""
        slope = (_log_scaled_bessel(orders + 1, x) - results).apply(ops.EXPM1) + x.graph(orders).apply(ops.RATIO, x)
        return adjoints.apply(ops.WHEN, adjoints * slope)

    frame = LogScaledBessel(orders=orders, inputs=np.zeros(x.size), outputs=np.zeros(x.size))
    return x.graph.call(frame, x, x.size, pullback)


def _scaled_bessel(order: Expr, x: Expr) -> Expr | None:
    """Return exp(-|x|) I_v(x), or None unless the orders v are constant and at least zero."""
    if not (order.known & (order.value >= 0)).all():
        return None
    shape = np.broadcast_shapes(order.shape, x.shape)
    orders, x = order.broadcast(shape).ravel().value, x.broadcast(shape).ravel()
    value = _log_scaled_bessel(orders, stable.absolute(x)).exp()
    if not x.non_negative.all():
        sign_if_negative = np.where(orders % 1 == 0, 1 - 2 * (orders % 2), np.nan)
        value = value * where(x.apply(ops.LT, 0.0), sign_if_negative, 1.0)
    return value.reshape(shape)


def _unary(op: int) -> Callable[[Expr], Expr]:
    return lambda x: x.apply(op)


_ELEMENTWISE: dict[type, Callable[..., Any]] = {
    ps.Add: lambda *xs: reduce(stable.add, xs),
    ps.Sub: stable.subtract,
    ps.Neg: operator.neg,
    ps.Mul: lambda *xs: reduce(stable.multiply, xs),
    ps.TrueDiv: stable.divide,
    ps.Reciprocal: lambda x: stable.divide(x.graph(1.0), x),
    ps.IntDiv: _floor_divide,
    ps.Mod: lambda x, y: x - y * _floor_divide(x, y),
    ps.Pow: _power,
    ps.Sqr: lambda x: x * x,
    ps.Sqrt: stable.sqrt,
    ps.Abs: stable.absolute,
    ps.Sign: _unary(ops.SIGN),
    ps.Floor: _unary(ops.FLOOR),
    ps.Ceil: lambda x: -(-x).apply(ops.FLOOR),
    ps.Identity: lambda x: x,
    ps.Second: lambda x, y: y.broadcast(np.broadcast_shapes(x.shape, y.shape)),
    ps.Exp: _unary(ops.EXP),
    ps.Exp2: lambda x: (x * math.log(2)).exp(),
    ps.Expm1: _unary(ops.EXPM1),
    ps.Sigmoid: _unary(ops.SIGMOID),
    ps.Log: stable.log,
    ps.Log2: lambda x: stable.log(x) / math.log(2),
    ps.Log10: lambda x: stable.log(x) / math.log(10),
    ps.Log1p: stable.log1p,
    ps.Log1mexp: stable.log1mexp,
    ps.Softplus: stable.softplus,
    ps.GammaLn: _unary(ops.GAMMALN),
    ps.Erf: _unary(ops.ERF),
    ps.Erfc: _unary(ops.ERFC),
    ps.Erfcx: _unary(ops.ERFCX),
    ps.Sin: _unary(ops.SIN),
    ps.Cos: _unary(ops.COS),
    ps.Tan: lambda x: x.apply(ops.SIN) / x.apply(ops.COS),
    ps.ArcTan: _unary(ops.ARCTAN),
    ps.ArcTan2: lambda x, y: x.apply(ops.ARCTAN2, y),
    ps.Psi: _unary(ops.DIGAMMA),
    ps.Ive: _scaled_bessel,
    ps.Tanh: _unary(ops.TANH),
    ps.Cosh: lambda x: (x.exp() + (-x).exp()) * 0.5,
    ps.Sinh: lambda x: (x.apply(ops.EXPM1) - (-x).apply(ops.EXPM1)) * 0.5,
    ps.ArcTanh: _arctanh,
    ps.Maximum: maximum,
    ps.Minimum: minimum,
    ps.Clip: _clip,
    ps.LT: lambda x, y: x.apply(ops.LT, y),
    ps.GT: lambda x, y: y.apply(ops.LT, x),
    ps.LE: lambda x, y: x.apply(ops.LE, y),
    ps.GE: lambda x, y: y.apply(ops.LE, x),
    ps.EQ: lambda x, y: x.apply(ops.EQ, y),
    ps.NEQ: lambda x, y: logical_not(x.apply(ops.EQ, y)),
    ps.IsNan: lambda x: logical_not(x.apply(ops.EQ, x)),
    ps.IsInf: lambda x: x.apply(ops.ABS).apply(ops.EQ, np.inf),
    ps.Switch: where,
}
# The rules for these operations when their result is boolean.
_LOGICAL: dict[type, Callable[..., Expr]] = {
    ps.AND: operator.mul,
    ps.OR: maximum,
    ps.XOR: _ELEMENTWISE[ps.NEQ],
    ps.Invert: logical_not,
    ps.Add: lambda *xs: reduce(maximum, xs),
}


def _cast(x: Expr, source: str, target: str) -> Expr:
    if target == "bool" and source != "bool":
        return logical_not(logical_not(x))
    if "int" in target and "float" in source:
        return x.apply(ops.SIGN) * x.apply(ops.ABS).apply(ops.FLOOR)
    return x


def _scalar_rule(node: Any) -> Callable[..., Expr] | None:
    kind, dtype = type(getattr(node.op, "scalar_op", node.op)), node.outputs[0].type.dtype
    if kind is ps.Cast:
        return lambda x: _cast(x, node.inputs[0].type.dtype, dtype)
    return (dtype == "bool" and _LOGICAL.get(kind)) or _ELEMENTWISE.get(kind)


def _elementwise(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    rule = _scalar_rule(node)
    return None if rule is None or (result := rule(*map(graph, inputs))) is None else [result]


def fold(rule: Callable[..., Expr], x: Expr) -> Expr:
    """Reduce the last axis of `x` with a binary function, pairing halves so that the depth is logarithmic."""
    while (n := x.shape[-1]) > 1:
        paired = rule(x[..., : n // 2], x[..., n // 2 : n // 2 * 2])
        x = Expr(x.graph, np.concatenate([paired.ids, x.ids[..., n // 2 * 2 :]], axis=-1))
    return x[..., 0]


def _along_last(array: Ids, axes: Any) -> Ids:
    """Move `axes` of an array (all of them if None) to the end, and flatten them into one axis."""
    axes = np.atleast_1d(range(array.ndim) if axes is None else axes).astype(int)
    array = np.moveaxis(array, axes, range(-len(axes), 0))
    kept = array.shape[: array.ndim - len(axes)]
    return array.reshape(*kept, math.prod(array.shape[len(kept) :]))


def _positions(x: Expr) -> Ids:
    return np.arange(x.size).reshape(x.shape)


def sum_last(x: Expr) -> Expr:
    size = math.prod(x.shape[:-1])
    return x.ravel().sum_by(np.repeat(np.arange(size), x.shape[-1]), size).reshape(x.shape[:-1])


def _reduce(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    x = Expr(graph, _along_last(inputs[0].ids, node.op.axis))
    kind = type(node.op.scalar_op)
    if kind is ps.Add:
        return [sum_last(x)]
    if kind is ps.Mul and x.shape[-1] > _LONGEST_PRODUCT and x.non_negative.all() and "float" in node.outputs[0].dtype:
        return [sum_last(stable.log(x)).exp()]
    rule = _scalar_rule(node)
    return None if rule is None or not x.shape[-1] else [fold(rule, x)]


def _rearrange(graph: Graph, node: Any, inputs: list[Any], data: list[int]) -> list[Expr] | None:
    """Translate a PyTensor operation that only rearranges entries, such as a reshape, into the expression graph.

    The operation is run once on the entries' node numbers in place of their values, so it costs nothing while sampling.
    `data` lists the positions of the inputs whose entries are rearranged. Returns None if any other input, such as an
    index, depends on the model's variables.
    """
    if any(isinstance(value, Expr) for k, value in enumerate(inputs) if k not in data):
        return None
    numbers = [graph(v).ids.astype(np.float64) if k in data else v for k, v in enumerate(inputs)]
    return [Expr(graph, out) for out in perform(retyped(node, data), numbers)]


def _index(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    varying = [k for k in range(1, len(inputs)) if isinstance(inputs[k], Expr)]
    if not varying:
        return _rearrange(graph, node, inputs, [0])
    if len(varying) > 1 or node.inputs[varying[0]].type.dtype == "bool":
        return None
    return _look_up(graph(inputs[0]), node, inputs, varying[0])


def _look_up(table: Expr, node: Any, inputs: list[Any], which: int) -> list[Expr] | None:
    """Translate indexing by a random variable, as in `mu[s]`, into the sum Σₖ [s == k] mu[k].

    `table` is the indexed array, and the random index is input number `which` of the PyTensor node. The operation is
    run on test indices to learn which entries of `table` it selects. Returns None if the index is the bound of a slice.
    """
    index, positions = inputs[which], _positions(table).astype(np.float64)

    def selected(probe: Any) -> Ids:
        """Return the flat positions in `mu` that an indexing like `mu[s]` picks, when the random index s is `probe`."""
        arguments = [positions, *inputs[1:which], np.broadcast_to(probe, index.shape)[()], *inputs[which + 1 :]]
        return np.asarray(perform(retyped(node, [0]), arguments)[0], np.int64)

    first, last = selected(0), selected(-1)
    if first.shape != last.shape or not first.size:
        return None  # it is a bound of a slice
    if (first == last).all():
        return [table.ravel()[first]]
    if (second := selected(1)).shape != first.shape:
        return None
    stride = int((second - first).flat[0])
    length = int((last - first).flat[0]) // stride + 1
    # Find which entry of the index selects each entry of the result, one base-`length` digit at a time.
    follows, unit = np.zeros(first.shape, np.int64), 1
    while unit < index.size:
        follows += unit * (selected(_positions(index) // unit % length) - first) // stride
        unit *= length
    if not limits.LOOKUP.allows(length):
        found = _look_up_by_kernel(table.ravel(), index.ravel()[follows].ravel(), first.ravel(), stride, length)
        return [found.reshape(first.shape)]
    index = (index + index.apply(ops.LT, 0.0) * length).ravel()[follows]
    return [picked(table.ravel()[first[..., None] + stride * np.arange(length)], index)]


def _look_up_by_kernel(table: Expr, index: Expr, first: Ids, stride: int, length: int) -> Expr:
    """Return table[first + stride * index] for vectors, where each index may take any of `length` values."""
    graph = table.graph

    def call(values: Expr, results: int, pullback: Any = None) -> Expr:
        arrays = {"inputs": np.zeros(index.size + values.size), "outputs": np.zeros(results)}
        frame = LookUp(first=first, stride=stride, length=length, transposed=pullback is None, **arrays)
        return graph.call(frame, graph.join([index, values]), results, pullback)

    def pullback(_: Expr, __: Expr, adjoints: Expr) -> Expr:
        return graph.join([graph(np.zeros(index.size)), call(adjoints, table.size)])

    return call(table, index.size, pullback)


def _assign(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    """Rewrite PyTensor's `set_subtensor` or `inc_subtensor` as a scalar expression for each entry of its result.

    The expressions are added to `graph`, the graph of scalar operations that the compiled samplers evaluate. Increments
    at a repeated index accumulate. Returns None if that cannot be done, as when an index depends on the model's
    variables.
    """
    if node.op.set_instead_of_inc:
        return _rearrange(graph, node, inputs, [0, 1])
    base, change = graph(inputs[0]), graph(inputs[1])
    empty, ones = np.zeros(base.shape), np.ones(change.shape)
    counts = _rearrange(graph, node, [empty, ones, *inputs[2:]], [0, 1])
    placed = _rearrange(graph, node, [empty, change, *inputs[2:]], [0, 1])
    if counts is None or placed is None:
        return None
    if (counts[0].ids <= 1).all():
        return [base + placed[0]]
    if (targets := _targets(node, _positions(base), inputs[2:])) is None:
        return None
    return [base + change.broadcast(targets.shape).sum_by(targets, base.size).reshape(base.shape)]


def _targets(node: Any, positions: Ids, indices: list[Any]) -> Ids | None:
    """For PyTensor's `x[indices] += y`, return the position in x to which each entry of y is added.

    A position may occur several times, and its increments then accumulate. `node` is the `inc_subtensor` operation.
    `positions` has the shape of x and numbers its entries, and the result is `positions[indices]`. The result is None
    if the operation ignores duplicate indices, or has a slice other than `:`.
    """
    pattern = getattr(node.op, "idx_list", range(len(indices)))  # without one, slices are inputs too
    if getattr(node.op, "ignore_duplicates", False) or any(isinstance(i, slice) and i != slice(None) for i in pattern):
        return None
    return np.asarray(positions[tuple(i if isinstance(i, slice) else indices[i] for i in pattern)])


def matrix_product(graph: Graph, x: Any, y: Any) -> Expr:
    """Return x @ y with NumPy's semantics, where each operand is an expression or a dense or sparse constant."""
    if (matrix := _without_batch(x, _count(y, -2))) is not None:
        other = graph(y)
        return _moved(matrices.multiply(matrix, _moved(other, -2, 0)), 0, -2)
    if (matrix := _without_batch(y, _count(x, -1))) is not None:
        other = graph(x)
        return _moved(matrices.multiply(matrix.T, _moved(other, -1, 0)), 0, -1)
    x, y = graph(x), graph(y)
    product = (x[None] if len(x.shape) == 1 else x) @ (y[:, None] if len(y.shape) == 1 else y)
    return product if min(len(x.shape), len(y.shape)) > 1 else product.reshape(x.shape[:-1] + y.shape[1:])


def _count(value: Any, axis: int) -> int:
    """Return the number of vectors along `axis` in the array `value`: its size divided by that axis's length.

    When a constant matrix multiplies `value`, this is the number of matrix-vector products needed. The result is 1
    unless `value` is a symbolic array with several axes.
    """
    return value.size // max(value.shape[axis], 1) if isinstance(value, Expr) and len(value.shape) > 1 else 1


def _without_batch(value: Any, vectors: int) -> Any:
    """Return an operand of a matrix product as a 2-D array if it is a large or sparse constant matrix, or else None.

    Such a matrix is multiplied as a whole, and is not expanded into a symbolic operation for each entry. Leading batch
    axes of length one are dropped. `vectors` is the number of vectors that the matrix will multiply, which counts
    towards its size.
    """
    if isinstance(value, np.ndarray) and value.ndim > 2 and value.size == math.prod(value.shape[-2:]):
        value = value.reshape(value.shape[-2:])
    return value if matrices.is_large(value, vectors) else None


def _moved(x: Expr, source: int, target: int) -> Expr:
    return Expr(x.graph, np.moveaxis(x.ids, source, target)) if len(x.shape) > 1 else x


def _cumulative(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr]:
    axis = node.op.axis or 0
    ids = np.moveaxis(inputs[0].ids.ravel() if node.op.axis is None else inputs[0].ids, axis, -1)
    running = accumulate(operator.add if node.op.mode == "add" else stable.multiply, Expr(graph, ids))
    return [Expr(graph, np.moveaxis(running.ids, -1, axis))]


def accumulate(rule: Callable[[Expr, Expr], Expr], x: Expr) -> Expr:
    """Apply an associative binary function `rule` cumulatively along x's last axis, as `cumsum` does addition.

    The result is symbolic. It is built as a parallel prefix scan (Brent and Kung 1982), so an axis of length n takes
    about 2n scalar applications of `rule`, in 2 log n vectorised stages.
    """
    if (n := x.shape[-1]) < 2:
        return x
    result = x.copy()
    result.ids[..., 1::2] = accumulate(rule, rule(x[..., : n - 1 : 2], x[..., 1::2])).ids
    result.ids[..., 2::2] = rule(result[..., 1 : n - 1 : 2], x[..., 2::2]).ids
    return result


def _check(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr]:
    """Translate a PyTensor assertion into an expression that makes the sampler reject any point where it fails.

    A failed check of a distribution's parameters gives -inf, and any other failed assertion gives NaN.
    """
    value, valid = graph(inputs[0]), reduce(operator.mul, map(graph, inputs[1:]))
    if type(node.op) is CheckParameterValue:
        return [valid.apply(ops.CHECKED, value)]
    return [value + logical_not(valid).apply(ops.WHEN, np.nan)]


def _branches(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    """Translate an `ifelse` as a switch, provided that its two branches have the same shapes."""
    condition, *values = map(graph, inputs)
    pairs = list(zip(values[: len(node.outputs)], values[len(node.outputs) :], strict=True))
    return [where(condition, yes, no) for yes, no in pairs] if all(a.shape == b.shape for a, b in pairs) else None


def _softmax(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr]:
    x, positions = (_along_last(a, node.op.axis) for a in (inputs[0].ids, _positions(inputs[0])))
    weights = (Expr(graph, x) - fold(maximum, Expr(graph, x))[..., None]).exp()
    shares = weights / sum_last(weights)[..., None]
    shares = stable.log(shares) if type(node.op) is special.LogSoftmax else shares
    return [shares.ravel()[np.argsort(positions, axis=None)].reshape(inputs[0].shape)]


def _cholesky(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    _require(limits.MATRIX, inputs[0].shape[-1])
    lower, pivots = ldl(inputs[0] if node.op.lower else inputs[0].transposed)
    root = lower * pivots.sqrt()[..., None, :]
    return [root if node.op.lower else root.transposed]


def _is_positive_definite(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr]:
    _require(limits.MATRIX, inputs[0].shape[-1])
    _, pivots = ldl(inputs[0].transposed)  # as SciPy's factorisation does, this reads the upper triangle
    return [fold(operator.mul, graph(0.0).apply(ops.LT, pivots))]


def _solve(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    matrix, kind = graph(inputs[0]), type(node.op)
    n = matrix.shape[-1]
    other = graph(np.eye(n) if kind is _compat.MatrixInverse else inputs[1])
    if kind is _compat.SolveTriangular:
        matrix = Expr(graph, np.tril(matrix.ids) if node.op.lower else np.triu(matrix.ids))
        if node.op.unit_diagonal:
            np.fill_diagonal(matrix.ids, ops.ONE)
    elif kind is _compat.Solve and node.op.assume_a in _SYMMETRIC:  # only one triangle is read
        lower = matrix.ids if node.op.lower else matrix.ids.T
        matrix = Expr(graph, np.where(np.tri(n, dtype=bool), lower, lower.T))
    elif kind is _compat.Solve and node.op.assume_a not in ("gen", "general"):
        return None
    solution, _ = solve(matrix, other)
    return [solution]


def solve(matrix: Expr, other: Expr) -> tuple[Expr, Expr]:
    """Return the expressions X = A⁻¹ B and det A, for A = `matrix` (n, n) and B = `other` (n, ...)."""
    graph, n = matrix.graph, matrix.shape[-1]

    def pullback(arguments: Expr, results: Expr, adjoints: Expr) -> Expr:
        """Return the adjoints of A and B, given those of X = A⁻¹ B and det A.

        B's adjoint is A'⁻¹ times X's, and A's is minus that times X'. The derivative of det A is det A A'⁻¹.
        """
        transposed, X = arguments[: n * n].reshape((n, n)).transposed, results[:-1].reshape((n, -1))
        of_other, _ = solve(transposed, adjoints[:-1].reshape((n, -1)))
        of_matrix = -(of_other @ X.transposed)
        if adjoints.ids[-1] != ops.ZERO:
            of_matrix = of_matrix + adjoints[-1] * results[-1] * solve(transposed, graph(np.eye(n)))[0]
        return graph.join([of_matrix, of_other])

    frame = Solve(n=n, inputs=np.zeros(n * n + other.size), outputs=np.zeros(other.size + 1))
    results = graph.call(frame, graph.join([matrix, other]), other.size + 1, pullback)
    return results[:-1].reshape(other.shape), results[-1]


def inverted(matrix: Expr) -> Expr | None:
    """Return A if every matrix in `matrix` (..., n, n) is the A⁻¹ that one call of `solve` computed, and else None."""
    graph, n = matrix.graph, matrix.shape[-1]
    if (matrix.op != ops.OUTPUT).any():
        return None
    head = int(matrix.a.ids.flat[0])
    frame = graph.calls[head].frame
    if type(frame) is not Solve or frame.n != n or (matrix.ids != head + 1 + np.arange(n * n).reshape(n, n)).any():
        return None
    A, B = graph.vector(head)[: n * n], graph.vector(head)[n * n :]
    return A.reshape((n, n)) if B.known.all() and np.array_equal(B.value, np.eye(n).ravel()) else None


def _determinant(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr]:
    _, determinant = solve(inputs[0], graph(np.zeros(inputs[0].shape[-1])))
    return [determinant]


def _moves(*data: int) -> Rule:
    return lambda graph, node, inputs: _rearrange(graph, node, inputs, list(data))


def _joins(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    return _rearrange(graph, node, inputs, [k for k, v in enumerate(node.inputs) if v.type.ndim > 0])


_SPARSE_PRODUCTS = (sparse_math.Dot, sparse_math.StructuredDot)
_VIEWS = (ViewOp, gradient.ZeroGrad, gradient.DisconnectedGrad, gradient.GradClip, gradient.GradScale, DeepCopyOp)
_BY_GROUP: dict[tuple[type, ...], Rule] = {
    (elemwise.Elemwise, ps.Cast, *_ELEMENTWISE, *_LOGICAL): _elementwise,
    (elemwise.CAReduce, pt.math.Sum, pt.math.Prod, pt.math.Max, pt.math.Min, pt.math.All, pt.math.Any): _reduce,
    (elemwise.DimShuffle, Reshape, basic.Alloc, basic.ExtractDiag, basic.Split, extra_ops.Repeat): _moves(0),
    (extra_ops.FillDiagonal,): _moves(0, 1),
    (basic.Join, _compat.BlockDiagonal): _joins,
    (basic.MakeVector,): lambda graph, node, inputs: [graph.join(map(graph, inputs))],
    (*_VIEWS, SpecifyShape, basic.ScalarFromTensor, basic.TensorFromScalar): lambda graph, node, inputs: inputs[:1],
    _compat.INDEXING: _index,
    _compat.ASSIGNING: _assign,
    (pt.math.Dot, *_SPARSE_PRODUCTS): lambda graph, node, inputs: [matrix_product(graph, *inputs)],
    (extra_ops.CumOp,): _cumulative,
    (CheckAndRaise, Assert, CheckParameterValue): _check,
    (_compat.IfElse,): _branches,
    (special.Softmax, special.LogSoftmax): _softmax,
    (_compat.Cholesky,): _cholesky,
    _compat.DEFINITENESS_TESTS: _is_positive_definite,
    (_compat.Det,): _determinant,
    (_compat.Solve, _compat.SolveTriangular, _compat.MatrixInverse): _solve,
}
_RULES = {kind: rule for kinds, rule in _BY_GROUP.items() for kind in kinds}


def translate_operation(graph: Graph, node: Any, inputs: list[Any]) -> list[Expr] | None:
    """Express the outputs of one PyTensor operation in the scalar arithmetic that the samplers compile.

    `node` is the application of the operation, and `inputs` holds its arguments, of which at least one is symbolic. The
    result has an array of symbolic scalars in `graph` for each output. Returns None if the operation is not supported,
    and raises `OverLimit` if it is too large.
    """
    rule = _RULES.get(type(node.op))
    # An input without a dtype is a slice or a None among indices.
    arrays = [v for v in (*node.inputs, *node.outputs) if hasattr(v.type, "dtype")]
    if type(node.op) in _SPARSE_PRODUCTS and "complex" not in node.outputs[0].dtype:
        arrays = node.outputs
    return rule(graph, node, inputs) if rule and all(map(is_real, arrays)) else None
