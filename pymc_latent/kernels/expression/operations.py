"""The table of the expression graph's operations, with the value, derivative and algebraic properties of each.

Graph node i has the value `op[i](memory[a[i]], memory[b[i]])`, with a[i], b[i] < i. A unary node has b[i] == a[i]. An
operation's code is its position in the table, and means nothing else.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from pymc_latent.kernels.rank import is_round_off
from pymc_latent.kernels.runtime.frame import inline
from pymc_latent.kernels.runtime.special import digamma, erfcx, exp, log, log1p, log_add_exp, log_ndtr, log_sub_exp

ZERO, ONE = 0, 1  # the first two nodes of every graph


class Operands(IntEnum):
    """The number of operands of an operation in the expression graph: none, one, two, or a list of pairs.

    It says how to interpret a graph node's two integer fields, `a` and `b`. They are normally the indices of the
    operands. For `EDGES`, as in a dot product, they are the start and stop of the node's pairs in the graph's arrays
    `left` and `right`.
    """

    NONE = 0
    ONE = 1
    TWO = 2
    EDGES = 3  # any number of pairs: the operands are left[a:b] and right[a:b]


class Form(IntEnum):
    """The category of a scalar operation, such as sum, product or exponential, for numerically stable rewriting.

    From the category and what is known of the operands, one can infer whether the result is non-negative, and whether
    its logarithm can be computed without overflow or underflow.
    """

    OTHER = 0
    NON_NEGATIVE = 1
    EXPONENTIAL = 2  # positive, and its logarithm can be computed directly, without overflow or underflow
    SUM = 3
    DIFFERENCE = 4
    PRODUCT = 5  # or a quotient
    ROOT = 6  # a fixed power, which is NaN for a negative operand
    POWER = 7  # a power of the first operand, which may be negative
    GATE = 8  # the second operand, or zero


@dataclass(frozen=True)
class Operation:
    """One operation of the expression graph, such as add or exp, with its value, derivative and algebraic properties.

    `derivative` takes expressions for the operands x and y and for the result v. It returns ∂v/∂x, or the pair (∂v/∂x,
    ∂v/∂y). It is None if the operation cannot be differentiated.
    """

    name: str
    value: Callable[[float, float], float] | None = None  # None unless it is elementwise
    derivative: Callable[[Any, Any, Any], Any] | None = None
    operands: Operands = Operands.ONE
    form: Form = Form.OTHER
    commutative: bool = False
    powers: tuple[float, float] | None = None  # (p, q), if scaling x by c and y by d scales the result by c^p d^q
    homogeneous: bool = False  # scaling both operands by c scales the result by c
    piecewise: bool = False  # it has a jump or a kink
    cheap: bool = False  # evaluating it costs less than copying its operands into arrays for SIMD
    vectorised: bool = False  # it calls no library function, so a loop over it compiles to SIMD instructions


TABLE: list[Operation] = []


def _row(
    name: str, value: Callable[[float, float], Any] | None = None, derivative: Any = None, **properties: Any
) -> int:
    """Register an operation, such as add or exp, for use in expression graphs, and return its integer code.

    The code is its index in `TABLE`. `value` is the scalar function that evaluates it, which is made callable from
    compiled code. `derivative` gives its symbolic derivatives, and `properties` are further fields of `Operation`.
    """
    if value is not None:
        value.__qualname__ = name  # compiled functions are linked by name
    TABLE.append(Operation(name, value and inline(value), derivative, **properties))
    return len(TABLE) - 1


def _binary(name: str, value: Callable[[float, float], Any], derivative: Any, **properties: Any) -> int:
    return _row(name, value, derivative, operands=Operands.TWO, **properties)


def _zeros(x: Any, y: Any, v: Any) -> tuple[float, float]:
    return 0.0, 0.0


def _power_derivative(x: Any, y: Any, v: Any) -> tuple[Any, Any]:
    return y.apply(WHEN, y * x.apply(POW, y - 1)), v.apply(WHEN, v * x.log())


def _log_ndtr_derivative(x: Any, y: Any, v: Any) -> Any:
    """Return the derivative of v = log Φ(x), which is φ(x) / Φ(x).

    Below x = -10⁴ it is taken as -x, because log φ(x) - log Φ(x) loses its precision to cancellation there.
    """
    far = x.apply(LT, -1e4)
    return far.apply(WHEN, -x) + (1 - far).apply(WHEN, (x * x * -0.5 - v).exp() * (1 / math.sqrt(2 * math.pi)))


def _pivot(left: float, variance: float) -> float:
    """Return a pivot of an LDL' factorisation, replaced by 0 if it is only round-off, or by NaN if it is negative.

    The pivot `left` is a variable's conditional variance given the earlier ones. `variance` is its unconditional
    variance, which sets the scale of the round-off.
    """
    return 0.0 if is_round_off(left, variance) else (left if left > 0 else math.nan)


LEAF = _row("leaf", operands=Operands.NONE)
CONST = _row("constant", operands=Operands.NONE)
# Σ memory[left[e]] memory[right[e]] over its edges.
DOT = _row("dot", operands=Operands.EDGES)
# A call of a kernel. Its edges are the arguments, and the OUTPUT nodes that follow it hold the results.
CALL = _row("call", operands=Operands.EDGES)
OUTPUT = _row("output")
# A vector that a constant matrix multiplies, with its entries as edges. One ROW node follows it for each row.
VECTOR = _row("vector", operands=Operands.EDGES)
ROW = _row("row")

_CHEAP: dict[str, Any] = {"cheap": True}
_SUM: dict[str, Any] = {"homogeneous": True, **_CHEAP}
_PRODUCT: dict[str, Any] = {"form": Form.PRODUCT, **_CHEAP}
ADD = _binary("add", lambda x, y: x + y, lambda x, y, v: (1.0, 1.0), form=Form.SUM, commutative=True, **_SUM)
SUB = _binary("subtract", lambda x, y: x - y, lambda x, y, v: (1.0, -1.0), form=Form.DIFFERENCE, **_SUM)
MUL = _binary("multiply", lambda x, y: x * y, lambda x, y, v: (y, x), commutative=True, powers=(1, 1), **_PRODUCT)
DIV = _binary("divide", lambda x, y: x / y, lambda x, y, v: (1 / y, v * (-1 / y)), powers=(1, -1), **_PRODUCT)
POW = _binary("power", lambda x, y: x**y, _power_derivative, form=Form.POWER)
SQRT = _row(
    "sqrt", lambda x, _: math.sqrt(x), lambda x, _, v: 0.5 / v, form=Form.ROOT, powers=(0.5, 0), vectorised=True
)
# The square of a standard deviation, which must be positive.
VARIANCE = _row(
    "variance",
    lambda x, _: x * x if x > 0 else math.nan,
    lambda x, _, v: 2 * x,
    form=Form.ROOT,
    powers=(2, 0),
    **_CHEAP,
)
RATIO: int = _binary(
    "ratio",
    lambda x, y: x / y if y != 0 else 0.0,
    lambda x, y, v: (y.apply(WHEN, 1 / y), -v.apply(RATIO, y)),
    powers=(1, -1),
    **_CHEAP,
)
PIVOT = _binary("pivot", _pivot, lambda x, y, v: (1.0, 0.0), **_SUM)

_PIECEWISE: dict[str, Any] = {"piecewise": True, **_CHEAP}
_TRUTH: dict[str, Any] = {"form": Form.NON_NEGATIVE, **_PIECEWISE}
ABS = _row(
    "abs", lambda x, _: abs(x), lambda x, _, v: x.apply(SIGN), form=Form.NON_NEGATIVE, powers=(1, 0), **_PIECEWISE
)
SIGN: int = _row("sign", lambda x, _: math.copysign(1.0, x) if abs(x) > 0 else x, _zeros, powers=(0, 0), **_PIECEWISE)
FLOOR = _row("floor", lambda x, _: np.floor(x), _zeros, **_PIECEWISE)
MAX = _binary(
    "maximum",
    lambda x, y: x if x > y or x != x else y,
    lambda x, y, v: (y.apply(LT, x), x.apply(LE, y)),
    commutative=True,
    homogeneous=True,
    **_PIECEWISE,
)
EQ = _binary("equal", lambda x, y: 1.0 if x == y else 0.0, _zeros, commutative=True, **_TRUTH)
LT: int = _binary("less", lambda x, y: 1.0 if x < y else 0.0, _zeros, **_TRUTH)
LE: int = _binary("at_most", lambda x, y: 1.0 if x <= y else 0.0, _zeros, **_TRUTH)
# y if the condition holds, else 0. Unlike a product with the condition, it drops the NaN of a branch not taken.
WHEN: int = _binary(
    "when",
    lambda condition, y: y if condition != 0 else 0.0,
    lambda x, y, v: (0.0, x.apply(WHEN, 1.0)),
    form=Form.GATE,
    powers=(0, 1),
    **_PIECEWISE,
)
# The log-density y if its parameters are valid, else -inf.
CHECKED = _binary("checked", lambda valid, y: y if valid != 0 else -math.inf, lambda x, y, v: (0.0, 1.0), **_PIECEWISE)

_ERF_SLOPE = 2 / math.sqrt(math.pi)  # at zero
EXP = _row("exp", lambda x, _: exp(x), lambda x, _, v: v, form=Form.EXPONENTIAL, vectorised=True)
SIGMOID: int = _row(
    "sigmoid",
    lambda x, _: 1 / (1 + exp(-x)),
    lambda x, _, v: v * (-x).apply(SIGMOID),
    form=Form.EXPONENTIAL,
    vectorised=True,
)
ERFC = _row("erfc", lambda x, _: math.erfc(x), lambda x, _, v: (-(x * x)).exp() * -_ERF_SLOPE, form=Form.EXPONENTIAL)
EXPM1 = _row("expm1", lambda x, _: math.expm1(x), lambda x, _, v: x.exp())
LOG = _row("log", lambda x, _: log(x), lambda x, _, v: 1 / x, vectorised=True)
LOG1P = _row("log1p", lambda x, _: log1p(x), lambda x, _, v: 1 / (1 + x), vectorised=True)
LOG_ADD_EXP = _binary(
    "log_add_exp",
    lambda x, y: log_add_exp(x, y),
    lambda x, y, v: ((x - v).exp(), (y - v).exp()),
    commutative=True,
    vectorised=True,
)
LOG_SUB_EXP = _binary("log_sub_exp", lambda x, y: log_sub_exp(x, y), lambda x, y, v: ((x - v).exp(), -(y - v).exp()))
LOG_NDTR = _row("log_ndtr", lambda x, _: log_ndtr(x), _log_ndtr_derivative)
ERF = _row("erf", lambda x, _: math.erf(x), lambda x, _, v: (-(x * x)).exp() * _ERF_SLOPE)
ERFCX = _row("erfcx", lambda x, _: erfcx(x), lambda x, _, v: 2 * x * v - _ERF_SLOPE, form=Form.NON_NEGATIVE)
GAMMALN = _row("gammaln", lambda x, _: math.lgamma(x), lambda x, _, v: x.apply(DIGAMMA))
DIGAMMA: int = _row("digamma", lambda x, _: digamma(x))
TANH = _row("tanh", lambda x, _: math.tanh(x), lambda x, _, v: 1 - v * v)
SIN = _row("sin", lambda x, _: math.sin(x), lambda x, _, v: x.apply(COS))
COS: int = _row("cos", lambda x, _: math.cos(x), lambda x, _, v: -x.apply(SIN))
ARCTAN = _row("arctan", lambda x, _: math.atan(x), lambda x, _, v: 1 / (1 + x * x))
ARCTAN2 = _binary("arctan2", lambda x, y: math.atan2(x, y), lambda x, y, v: (y / (x * x + y * y), -x / (x * x + y * y)))

# The table's columns, to be indexed by code in kernels and in NumPy alike.
ELEMENTWISE = np.array([row.value is not None for row in TABLE])
HAS_OPERANDS = np.array([row.operands != Operands.NONE for row in TABLE])
UNARY = np.array([row.operands == Operands.ONE for row in TABLE])
HAS_EDGES = np.array([row.operands == Operands.EDGES for row in TABLE])
COMMUTATIVE = np.array([row.commutative for row in TABLE])
HOMOGENEOUS = np.array([row.homogeneous for row in TABLE])
PIECEWISE = np.array([row.piecewise for row in TABLE])
CHEAP = np.array([row.cheap for row in TABLE])
FORMS = np.array([row.form for row in TABLE])
POWERS = np.array([row.powers or (math.nan, math.nan) for row in TABLE])
VECTORISED = np.array([row.vectorised for row in TABLE])
